"""The stepper of a sheet z = h(x, y). `reference.py` is its step in NumPy, and the place to start."""
