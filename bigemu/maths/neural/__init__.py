"""A small dense network that learns a trend's functions, and its optimiser."""
