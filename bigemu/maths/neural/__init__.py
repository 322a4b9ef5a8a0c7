"""A small neural network whose last hidden layer gives a trend's functions, and its training."""
