"""Faster versions of a few operations: direct BLAS calls, and loops compiled by Numba."""
