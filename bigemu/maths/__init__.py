"""Kernels, sums, solves, tuning, patches and calibration. No Dask and no I/O."""
