"""The answer of theory for a real patch, without a simulation."""

from typing import Any

import numpy as np
import xarray as xr

from ensemble.analysis.expectations import COLUMNS
from ensemble.description.checks import doubts
from ensemble.description.keys import in_unit
from ensemble.description.parameters import NANOMETRES_PER_MICROMETRE, PARAMETERS, Parameters, scales_of
from ensemble.description.sections import Quantity
from ensemble.description.systems import build_system, lattice_factor
from ensemble.errors import EnsembleError, warn
from ensemble.formats.values import Sign, quantity
from ensemble.physics.roughness import Roughness
from ensemble.physics.system import Sheet, System
from ensemble.physics.theory import annealed_ratio, crossover_length, frozen_ratio, slope_variance
from ensemble.units import Scales

WIDEST = 1e9  # patch over cutoff
NEAR_A_LIMIT = 0.1
_COLUMNS = COLUMNS | {
    "annealed_below": ("um^2/s", "D below which every wave relaxes before a particle has crossed it"),
    "regime": ("1", "which limit applies"),
    "true_diffusion_low": ("um^2/s", "true D behind the measured one, in the annealed limit"),
    "true_diffusion_high": ("um^2/s", "true D behind the measured one, in the frozen limit"),
}


def predict(
    *,
    kappa: Quantity,
    patch: Quantity,
    cutoff: Quantity,
    tension: Quantity = 0,
    measured: Quantity | None = None,
    viscosity: Quantity = "1 mPa*s",
    temperature: Quantity = "300 K",
) -> xr.Dataset:
    """The range of D_proj/D, from `frozen` to `annealed`, for a free membrane. Quantities are as in a study.

    patch: the side of the square of membrane that is free to fluctuate, as in "50 um".
    cutoff: half the shortest wavelength, about the membrane's thickness. It is a study's `spacing`.
    measured: a projected diffusion coefficient. The result then has the `regime` and the true D behind it.
    """
    spacing = _read("cutoff", cutoff, "5 nm")
    lattice = _read("patch", patch, "500 nm") / spacing
    if not 3 <= lattice <= WIDEST:
        raise EnsembleError(
            f"patch: it is {lattice:.3g} times the cutoff; make it 3 to {WIDEST:.0e} times as long"
        )
    values = {"lattice": round(lattice), "spacing": spacing, "is_frozen": False, "confinement": 0}
    values["temperature"] = _read("temperature", temperature, "300 K")
    scales = scales_of(round(lattice), spacing, values["temperature"])
    values["kappa"] = _read("kappa", kappa, "20 kT", scales)
    values["tension"] = _read("tension", tension, "0.01 mN/m", scales, "not negative")
    values["viscosity"] = _read("viscosity", viscosity, "1 mPa s", scales)
    membrane = build_system(Parameters.from_flat(values | {"particle_count": 1}, None)).sheet.membrane
    assert membrane
    for _, doubt in doubts(membrane, 0):
        warn(f"kappa: {doubt}")

    variance, unit = slope_variance(membrane), lattice_factor("diffusion", scales)
    found: dict[str, Any] = {"annealed": annealed_ratio(variance), "frozen": frozen_ratio(variance)}
    found["slope_variance"] = variance[0]
    found["annealed_below"] = membrane.rate(np.array(2 * np.pi / lattice) ** 2) * lattice**2 / 4 / unit
    if measured is not None:
        projected = _read("measured", measured, "1 um^2/s", scales)
        found["true_diffusion_low"], found["true_diffusion_high"] = (
            projected / found["annealed"],
            projected / found["frozen"],
        )
        diffusion = found["true_diffusion_low"] * unit
        found["crossover_length"] = (
            crossover_length(membrane, diffusion) * spacing / NANOMETRES_PER_MICROMETRE
        )
        frozenness = Roughness(System(Sheet(membrane=membrane), 1, diffusion)).frozenness
        found["regime"] = (
            "annealed"
            if frozenness < NEAR_A_LIMIT
            else "frozen"
            if frozenness > 1 - NEAR_A_LIMIT
            else "between"
        )
    variables = {
        name: ((), value, dict(zip(("units", "long_name"), _COLUMNS[name], strict=True)))
        for name, value in found.items()
    }
    inputs = {
        name: ((), values[name], {"units": PARAMETERS[name].key.unit})
        for name in ("kappa", "tension", "lattice", "spacing")
    }
    return xr.Dataset(variables, inputs)


def _read(
    name: str, value: Quantity, example: str, scales: Scales | None = None, sign: Sign = "positive"
) -> float:
    """In the unit of the example."""
    try:
        text = quantity(example, sign, absolute=not scales)(value)
    except ValueError as error:
        raise EnsembleError(f"{name}: {error}") from None
    return in_unit(text, example.split(" ", 1)[1], name, scales)
