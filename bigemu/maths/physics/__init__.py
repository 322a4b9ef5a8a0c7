"""What makes predictions physically possible: bounds, linear laws, and a state stepped in time."""
