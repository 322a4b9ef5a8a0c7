"""Bounded samples and summaries of rows, which can be merged in any order."""
