"""The `numba` backend: the step of `reference.py` as small compiled kernels."""
