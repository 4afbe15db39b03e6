"""What a camera, FCS and FRAP would report of the paths in a result.

Each reads a few membranes at a time. A variable `<name>_error` is one standard error.
"""

from ensemble.instruments.fluorescence import fcs, frap
from ensemble.instruments.imaging import camera

__all__ = ["camera", "fcs", "frap"]
