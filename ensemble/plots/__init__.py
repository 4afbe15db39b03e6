"""Labelled plots. Each draws on `ax`, or on a new figure, and returns the axes.

Each takes the Dataset of a run, or what the function of the same name in `ensemble.analysis` made of it.
"""

from ensemble.plots.curves import diffusion, drift_correlation, height_spectrum, mode_correlation, msd
from ensemble.plots.picture import membrane

__all__ = ["diffusion", "drift_correlation", "height_spectrum", "membrane", "mode_correlation", "msd"]
