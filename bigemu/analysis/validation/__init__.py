"""Measure an emulator's errors and intervals, and put the result into words."""
