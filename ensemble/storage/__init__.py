"""The dataset, its netCDF file, and the checkpoints that lead to it.

docs/reference/results.md has the format of the file, and docs/methods/architecture.md that of the others.
"""

import os

# HDF5's locks fail on some Lustre and NFS mounts. A result is never changed in place, so it needs none.
os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")
