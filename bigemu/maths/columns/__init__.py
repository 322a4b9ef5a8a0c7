"""Maps between the user's input and output columns and the units that a model works in."""
