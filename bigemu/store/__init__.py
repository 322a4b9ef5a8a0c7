"""The model format, its versions and its lock."""
