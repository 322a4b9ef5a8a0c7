"""Readers of the formats that store named arrays: Zarr, HDF5, NetCDF, NumPy and MATLAB."""
