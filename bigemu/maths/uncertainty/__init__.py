"""How large a model's errors are, where that is known, and the distribution of a prediction."""
