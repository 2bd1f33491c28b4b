"""The arrays that readers give: stored, converted to floats, in Dask chunks, or with their source."""
