"""Limits on input, well above real use. docs/reference/studies.md lists them."""

LATTICE = 4096
PARTICLES = 1_000_000
TETHERS = 2500
SWEEP_POINTS = 10_000
MEMBRANES = 1_000_000
FRAMES = 10_000_000
STUDY_FILE_BYTES = 2**20
MAP_SIDE = 4096
MAP_FILE_BYTES = 2**29
MESH_TRIANGLES = 5_000_000
MESH_FILE_BYTES = 2**31
MAGNITUDE = 1e30  # of any quantity in the units of the result, and the inverse for those that are not 0
TRACK_FILE_BYTES = 2**32
TRACK_ROWS = 50_000_000
SHEET_FILE_BYTES = 2**24
SHEET_ROWS = 50_000
SPECTRA = 1000  # in a sweep; each has at most SHEET_ROWS
LABEL_PIXELS = 2**26
PATCH = 10**9  # over its cutoff
PRECISIONS = 1e-5, 0.5  # below, the interpolation and single precision would count
