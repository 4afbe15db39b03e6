"""How rough a sheet is to a particle, and how much of that outlasts its passage.

At short lags the slope of the MSD is the annealed one. It then falls toward the frozen one, as far as the
modes outlast the particle's passage. These are estimates, good to a factor of about two. They choose the
time step and the fit window, and are never reported as a result.
"""

import numpy as np

from ensemble.physics.proteins import ProteinResponse
from ensemble.physics.surface import surface_averages
from ensemble.physics.system import System
from ensemble.physics.theory import annealed_ratio, frozen_ratio, metric_average, mode_slopes, modes


class Roughness:
    def __init__(self, system: System) -> None:
        surface, membrane, self._diffusion = system.sheet.surface, system.sheet.membrane, system.diffusion
        self.protein, measured_drift, spectra = None, 0.0, []
        if membrane:
            k2 = modes(membrane.lattice).k2
            spectra.append([k2, mode_slopes(membrane), membrane.relaxing(k2)])
            if springs := membrane.springs(anchored=False):
                self.protein = ProteinResponse(membrane, springs)
        if surface:
            _, _, measured_drift, k2, slopes = surface_averages(surface)
            spectra.append([k2, slopes, np.zeros_like(k2)])
        k2, slopes, relaxing = np.hstack(spectra)
        self.slope_variance = variance = float(slopes.sum())
        self._shares = slopes / variance if variance else slopes
        passing = self._diffusion * k2
        self._rates = passing + relaxing
        self._frozen_shares = self._shares * np.divide(
            passing, passing + 2 * relaxing, out=np.ones_like(k2), where=relaxing > 0
        )
        self.frozenness = float(self._frozen_shares.sum())  # 0 in the annealed limit, 1 on a frozen surface
        self._gap = max(0.0, annealed_ratio(variance) - frozen_ratio(variance))
        # <|b|²> of an isotropic Gaussian surface, whose curvatures are independent of its slopes
        gaussian = (
            slopes @ k2 * metric_average(lambda g: (g - 1) * (3 + 2 * g + 3 * g**2) / (8 * g**4), variance)
        )
        self.squared_drift = max(measured_drift, float(gaussian))

    def geometric_fall(self, lag: float = 0.0) -> float:
        """How far the slope of MSD/4D has yet to fall after this lag, through the shape alone."""
        remembered = np.exp(-self._rates * lag)
        return self._gap * float(self._frozen_shares @ remembered) * float(self._shares @ remembered)

    def unsettled(self, first: float, last: float) -> float:
        """The same on average between two lags, and with the pull of a protein's own deformation."""
        # The nodes crowd toward the first lag, as the fall may be over long before the last.
        nodes = (np.arange(8) + 0.5) / 8
        lags = first + (last - first) * nodes**4
        falls = np.array([self.geometric_fall(lag) for lag in lags])
        if self.protein:
            drags = self.protein.drags(self._diffusion)
            falls += np.exp(-np.outer(lags, self._rates)) @ drags / (1 + drags.sum())
        return float(np.average(falls, weights=nodes**3))
