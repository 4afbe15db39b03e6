"""How the slope of the MSD falls to its long-time value, as a sum of exponentials in the lag.

It falls for as long as a particle remembers the sheet: through the thermal waves, the fixed shape, and the
dimple of a protein. This chooses the fit window, and says what is left of the fall there.
"""

from typing import NamedTuple

import numpy as np

from ensemble.physics.cell import solve
from ensemble.physics.crossover import softened_fall
from ensemble.physics.modes import Array
from ensemble.physics.proteins import ProteinResponse
from ensemble.physics.surface import conductance_spectrum
from ensemble.physics.system import Surface, System


class Settling(NamedTuple):
    rates: Array
    falls: Array  # of D_proj/D

    def left(self, first: Array | float, last: Array | float) -> Array:
        """What is yet to fall, on average between two lags."""
        early, span = (np.multiply.outer(lag, self.rates) for lag in (first, np.subtract(last, first)))
        return np.maximum(0, (np.exp(-early) * -np.expm1(-span) / span) @ self.falls)


def settling(system: System) -> Settling:
    sheet, diffusion = system.sheet, system.diffusion
    parts = []
    if sheet.membrane:
        fall = softened_fall(sheet, diffusion)
        parts.append([fall.rates, fall.later])
        if springs := sheet.springs(anchored=False):
            protein = ProteinResponse(sheet.membrane, springs)
            drags = protein.drags(diffusion)
            slowing = 1 + drags.sum()
            parts.append([protein.rates + diffusion * protein.k2 / slowing, drags / slowing])
    if sheet.surface:
        parts.append(_on_surface(sheet.surface, diffusion))
    return Settling(*np.hstack(parts))


def _on_surface(surface: Surface, diffusion: float) -> list[Array]:
    """The whole fall is the cell problem's. Each pattern of the conductance fades as D_slow p²."""
    tensors, (p2, power) = solve(surface), conductance_spectrum(surface)
    whole = np.trace(tensors.short_time - tensors.long_time) / 2
    slowest = max(np.linalg.eigvalsh(tensors.long_time)[0], 1e-6)
    return [diffusion * slowest * p2, whole * power / (power.sum() or 1)]
