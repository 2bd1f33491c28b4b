"""Where a tensor lives, in memory or in Dask chunks, and the passes over it."""
