"""Choose kernels, length scales, centres and patches from a sample of the rows."""
