"""Write rows to Zarr, Parquet or CSV, block by block, under a hidden name until complete."""
