"""Predictions for the modes that a run had."""

import numpy as np
import xarray as xr

from ensemble.analysis.groups import Group, Sweep
from ensemble.description.parameters import NANOMETRES_PER_MICROMETRE
from ensemble.description.systems import build_system
from ensemble.physics import theory as formulas
from ensemble.physics.surface import surface_averages
from ensemble.physics.system import Membrane

ISOTROPIC = 0.02  # the mean of the tensor then exceeds the root of its determinant by under 0.001
PREDICTIONS = {
    "annealed": ("1", "D_proj/D if the membrane is much faster than the particle"),
    "frozen": ("1", "D_proj/D if the surface stands still, at long times"),
    "area_scaling": ("1", "√det of the tensor over D on a measured surface: projected over true area"),
}
COLUMNS = PREDICTIONS | {
    "paper": ("1", "D_proj/D by the formula of the 2007 paper"),
    "slope_variance": ("1", "mean squared slope"),
    "fastest_relaxation": ("s", "shortest relaxation time of a mode"),
    "slowest_relaxation": ("s", "longest relaxation time of a mode"),
    "crossing_time": ("s", "time to diffuse across the patch, L²/4D"),
    "crossover_length": ("um", "wavelength above which a wave outlasts the particle's passage"),
}


def theory(dataset: xr.Dataset) -> xr.Dataset:
    """The `annealed`, `frozen` and `paper` predictions of D_proj/D, the time scales and the crossover length.

    What does not apply is NaN: the closed forms hold for neither tethers nor curvature-coupled proteins.
    """
    sweep = Sweep(dataset)
    return sweep.table(
        [dict.fromkeys(COLUMNS, np.nan) | predictions(group) | _scales(group) for group in sweep.groups],
        COLUMNS,
    )


def predictions(group: Group) -> dict[str, float]:
    found = dict.fromkeys(PREDICTIONS, np.nan)
    # Bilinear slopes and curvatures are not those of any one surface, so area scaling does not hold.
    is_true_surface = group.interpolation == "spectral"
    if membrane := free_membrane(group):
        variance = formulas.slope_variance(membrane, group.interpolation)
        found["annealed"] = formulas.annealed_ratio(variance)
        found["frozen"] = formulas.frozen_ratio(variance) if is_true_surface else np.nan
    elif group.height_map and not group.membrane and is_true_surface:
        averages = surface_averages(group.height_map.in_lattice_units())
        found["area_scaling"] = 1 / averages.area
        found["frozen"] = 1 / averages.area if averages.anisotropy < ISOTROPIC else np.nan
    return found


def free_membrane(group: Group) -> Membrane | None:
    """With the averaged modes too, if it is all there is to the sheet and no springs act."""
    is_plain = group.has_free_modes and not group.parameters.surface
    return build_system(group.parameters).sheet.membrane if is_plain else None


def _scales(group: Group) -> dict[str, float]:
    parameters, found = group.parameters, {}
    diffusion = build_system(parameters).diffusion
    if diffusion:
        found["crossing_time"] = parameters.lattice**2 / (4 * diffusion)
    if membrane := free_membrane(group):
        rates = membrane.rate(formulas.modes(membrane.lattice, group.interpolation).k2)
        found["paper"] = formulas.paper_ratio(membrane, group.interpolation)
        found["slope_variance"] = formulas.slope_variance(membrane, group.interpolation).mean()
        if not membrane.frozen:
            found["fastest_relaxation"], found["slowest_relaxation"] = 1 / rates.max(), 1 / rates.min()
        if diffusion and not membrane.frozen:
            length = formulas.crossover_length(membrane, diffusion)
            found["crossover_length"] = length * parameters.spacing / NANOMETRES_PER_MICROMETRE
    return found
