"""Inverse problems: find the inputs that explain some observed outputs."""
