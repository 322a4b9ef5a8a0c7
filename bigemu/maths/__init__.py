"""The numerical core: kernels, least-squares solves, tuning and error models. No Dask and no I/O.

A "network" is an RBF network: a weighted sum of r kernels on fixed centres, plus a trend. Neural
networks are always called so. The symbols (X, N, Φ, A, H, W, λ, σ²) are those of docs/method.md,
which also names the paper whose equation numbers are cited. Shapes use n for rows, p for input
coordinates, k for outputs, r for centres and q for trend functions. Below `Model`, X is in the
model's coordinates (after the input maps) and N holds the standardised outputs.
"""
