"""Labelled plots. Each but `movie` draws on `ax`, or on a new figure, and returns the axes.

Each takes the Dataset of a run, or what the function of the same name in `ensemble.analysis` made of it.
"""

from ensemble.plots.conditions import cells
from ensemble.plots.curves import drift_correlation, height_spectrum, mode_correlation, msd
from ensemble.plots.measurements import camera, diffusion_law, fcs, fcs_map, frap, measured_diffusion, steps
from ensemble.plots.picture import membrane, movie
from ensemble.plots.ratios import diffusion
from ensemble.plots.topography import smoothing, surface

__all__ = [
    "camera",
    "cells",
    "diffusion",
    "diffusion_law",
    "drift_correlation",
    "fcs",
    "fcs_map",
    "frap",
    "height_spectrum",
    "measured_diffusion",
    "membrane",
    "mode_correlation",
    "movie",
    "msd",
    "smoothing",
    "steps",
    "surface",
]
