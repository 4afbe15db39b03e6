"""Predictions for the sheet that a run had."""

import numpy as np
import xarray as xr

from ensemble.analysis.groups import Group, Sweep
from ensemble.description.parameters import NANOMETRES_PER_MICROMETRE
from ensemble.description.systems import build_system
from ensemble.physics import theory as formulas
from ensemble.physics.cell import long_time_tensor, solve
from ensemble.physics.crossover import crossover_ratio
from ensemble.physics.proteins import ProteinResponse
from ensemble.physics.system import Membrane, Surface

PREDICTIONS = {
    "annealed": ("1", "D_proj/D if the membrane is much faster than the particle"),
    "frozen": ("1", "D_proj/D if the surface stands still, at long times"),
    "crossover": ("1", "D_proj/D between those limits, at long times"),
    "crossover_doubt": ("1", "about how far the second-order formula for it may be too low"),
    "area_scaling": ("1", "√det of the tensor over D on a measured surface: projected over true area"),
    "frozen_xx": ("1", "D_xx/D on a measured surface, at long times"),
    "frozen_yy": ("1", "D_yy/D on a measured surface, at long times"),
    "frozen_xy": ("1", "D_xy/D on a measured surface, at long times"),
    "protein_slowing": ("1", "1/(1 + Dζ): D_proj/D of a protein that drags its dimple along"),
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
    """The predictions of D_proj/D, the time scales and the crossover length. What does not apply is NaN.

    A free membrane has `annealed`, `frozen`, `crossover` and `paper`, a measured surface `frozen` and its
    tensor, and a single protein `protein_slowing`.
    """
    sweep = Sweep(dataset)
    return sweep.table(
        [dict.fromkeys(COLUMNS, np.nan) | predictions(group) | _scales(group) for group in sweep.groups],
        COLUMNS,
    )


def predictions(group: Group) -> dict[str, float]:
    found, diffusion = dict.fromkeys(PREDICTIONS, np.nan), build_system(group.parameters).diffusion
    # Bilinear slopes and curvatures are not those of any one surface, so only their plain average is known.
    is_spectral = group.scheme.interpolation == "spectral"
    if membrane := _free_membrane(group):
        variance = formulas.slope_variance(membrane, group.scheme.interpolation)
        found["annealed"] = formulas.annealed_ratio(variance)
        if is_spectral:
            found["frozen"] = formulas.frozen_ratio(variance)
        if is_spectral and diffusion:
            found["crossover"], found["crossover_doubt"] = crossover_ratio(membrane, diffusion)
    elif group.height_map and not group.membrane and is_spectral:
        found |= _on_surface(group.height_map.in_lattice_units())
    elif group.membrane and (springs := group.membrane.springs(anchored=False)):
        is_alone = group.parameters.count == 1 and not group.parameters.tethers
        slowing = ProteinResponse(group.membrane, springs).slowing(diffusion)
        found["protein_slowing"] = slowing if is_alone else np.nan
    return found


def _on_surface(surface: Surface) -> dict[str, float]:
    (xx, xy), (_, yy) = long_time_tensor(surface)
    tensor = {"frozen": (xx + yy) / 2, "frozen_xx": xx, "frozen_yy": yy, "frozen_xy": xy}
    return tensor | {"area_scaling": 1 / solve(surface).area}


def _free_membrane(group: Group) -> Membrane | None:
    """With the averaged modes too, if it is all there is to the sheet and no springs act."""
    is_plain = group.has_free_modes and not group.parameters.surface
    return build_system(group.parameters).sheet.membrane if is_plain else None


def _scales(group: Group) -> dict[str, float]:
    parameters, interpolation, found = group.parameters, group.scheme.interpolation, {}
    diffusion = build_system(parameters).diffusion
    if diffusion:
        found["crossing_time"] = parameters.lattice**2 / (4 * diffusion)
    if membrane := _free_membrane(group):
        rates = membrane.rate(formulas.modes(membrane.lattice, interpolation).k2)
        found["paper"] = formulas.paper_ratio(membrane, interpolation)
        found["slope_variance"] = formulas.slope_variance(membrane, interpolation).mean()
        if not membrane.frozen:
            found["fastest_relaxation"], found["slowest_relaxation"] = 1 / rates.max(), 1 / rates.min()
        if diffusion and not membrane.frozen:
            length = formulas.crossover_length(membrane, diffusion)
            found["crossover_length"] = length * parameters.spacing / NANOMETRES_PER_MICROMETRE
    return found
