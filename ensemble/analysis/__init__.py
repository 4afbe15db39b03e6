"""From the Dataset of a run to smaller Datasets, with a row for each `point` of the sweep.

Each function reads a few membranes at a time, so a file larger than memory works, as does any subset
that keeps its coordinates. A variable `<name>_error` is one standard error.
"""

from ensemble.analysis._diffusion import diffusion, msd
from ensemble.analysis._drift import drift_correlation
from ensemble.analysis._heights import height_spectrum, mode_correlation
from ensemble.analysis._predict import predict
from ensemble.analysis._theory import theory
from ensemble.analysis._tracks import tracks

__all__ = [
    "diffusion",
    "drift_correlation",
    "height_spectrum",
    "mode_correlation",
    "msd",
    "predict",
    "theory",
    "tracks",
]
