"""What a fit tells its user about the data, and about what limits the model."""
