"""The dataset, its netCDF file, and the checkpoints that lead to it.

docs/reference/results.md has the format of the file, and docs/methods/architecture.md that of the others.
"""
