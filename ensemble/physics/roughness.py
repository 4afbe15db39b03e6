"""How rough a sheet is to a particle, and how much of that outlasts its passage.

These are estimates, good to a factor of about two. They choose the automatic time step, and are never
reported as a result.
"""

import numpy as np

from ensemble.physics.proteins import ProteinResponse
from ensemble.physics.surface import surface_averages
from ensemble.physics.system import System
from ensemble.physics.theory import annealed_ratio, frozen_ratio, metric_average, mode_slopes, modes


class Roughness:
    def __init__(self, system: System) -> None:
        surface, membrane = system.sheet.surface, system.sheet.membrane
        self.protein, measured_drift, spectra = None, 0.0, []
        if membrane:
            k2 = modes(membrane.lattice).k2
            spectra.append([k2, mode_slopes(membrane), membrane.relaxing(k2)])
            if springs := membrane.springs(anchored=False):
                self.protein = ProteinResponse(membrane, springs)
        if surface:
            _, measured_drift, k2, slopes = surface_averages(surface)
            spectra.append([k2, slopes, np.zeros_like(k2)])
        k2, slopes, relaxing = np.hstack(spectra)
        self.slope_variance = variance = float(slopes.sum())
        shares, passing = slopes / variance if variance else slopes, system.diffusion * k2
        frozen_shares = shares * np.divide(
            passing, passing + 2 * relaxing, out=np.ones_like(k2), where=relaxing > 0
        )
        self.frozenness = float(frozen_shares.sum())  # 0 in the annealed limit, 1 on a frozen surface
        self._fall = max(0.0, annealed_ratio(variance) - frozen_ratio(variance)) * self.frozenness
        # <|b|²> of an isotropic Gaussian surface, whose curvatures are independent of its slopes
        gaussian = (
            slopes @ k2 * metric_average(lambda g: (g - 1) * (3 + 2 * g + 3 * g**2) / (8 * g**4), variance)
        )
        self.squared_drift = max(measured_drift, float(gaussian))

    def geometric_fall(self) -> float:
        """How far D_proj/D lies below the annealed value, through the shape alone."""
        return self._fall
