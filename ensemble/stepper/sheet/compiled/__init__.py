"""The step of a sheet, compiled by Numba."""
