"""One membrane through time, on either backend. Nothing here knows of Dask, files or units."""
