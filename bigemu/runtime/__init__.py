"""Dask: passes, waves, clusters, checkpoints and progress. It knows nothing of GPs."""
