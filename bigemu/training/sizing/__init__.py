"""Forecast the memory and the time that a planned fit needs, without reading a row."""
