"""Everything that runs on Dask: the passes, the centres, clusters, progress and checkpoints."""
