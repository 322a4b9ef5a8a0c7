"""Every source becomes one thing: named columns in row blocks."""
