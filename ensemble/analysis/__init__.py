"""From the Dataset of a run to smaller Datasets, with a row for each `point` of the sweep.

Each function reads a few membranes at a time, so a file larger than memory works, as does any subset
that keeps its coordinates. A variable `<name>_error` is one standard error.
"""

from ensemble.analysis.displacements import diffusion, msd
from ensemble.analysis.drift import drift_correlation
from ensemble.analysis.expectations import theory
from ensemble.analysis.export import tracks
from ensemble.analysis.heights import height_spectrum, mode_correlation
from ensemble.analysis.measured import measured_diffusion
from ensemble.analysis.prediction import predict
from ensemble.analysis.topography import surface

__all__ = [
    "diffusion",
    "drift_correlation",
    "height_spectrum",
    "measured_diffusion",
    "mode_correlation",
    "msd",
    "predict",
    "surface",
    "theory",
    "tracks",
]
