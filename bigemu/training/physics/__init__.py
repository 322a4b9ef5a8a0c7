"""The stages of a fit that check its bounds, find its laws, and judge it by its rollouts."""
