"""Predictive uncertainty: the error model, the training region and the predictive distribution."""
