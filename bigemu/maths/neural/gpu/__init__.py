"""Training on a GPU through PyTorch. Only a fit that asks for a GPU imports this."""
