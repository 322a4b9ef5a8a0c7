"""Run jobs on Dask: passes over the data, clusters, checkpoints and progress.

A pass is a map-reduce over every row, and its tasks are submitted in batches called waves. This
package knows nothing of Gaussian processes.
"""
