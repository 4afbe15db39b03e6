"""Membranes as chains of short Dask tasks, on any cluster."""
