"""Learn the trend: the training of its neural network, and the rows that it trains on."""
