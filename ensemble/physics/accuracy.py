"""How far the slope of the MSD in a window may lie from the long-time D_proj/D, and the best window.

All of it comes from theory and the size of the run. A window chosen by the data would bias the error bar.
"""

from functools import cached_property

import numpy as np
from scipy.special import stdtr, stdtrit

from ensemble.physics.modes import Array
from ensemble.physics.roughness import Roughness
from ensemble.physics.settling import settling
from ensemble.physics.system import System
from ensemble.physics.theory import annealed_ratio

CONFIDENCE = 0.95
MARGIN = 1.25  # on the rest of the fall
TYPICAL_REACH = 1.7  # standard errors, from the range of the bias to an end of the interval
WINDOWS_PER_RUN = 4  # at the least


class Accuracy:
    """Of a system that was stepped with a bias in the given range, and saved at the given interval."""

    def __init__(self, system: System, bias: tuple[float, float], step: float, interval: float) -> None:
        self._system, self.bias, self._step, self._interval = system, bias, step, interval
        self._settling = settling(system)
        # A protein that cannot bend the membrane is sped up, so its slope may rise as well as fall.
        riding = system.sheet.springs(anchored=False)
        self._may_rise = bool(riding and not riding.acts_on_membrane and system.sheet.moving)

    @property
    def step_bias(self) -> float:
        """The end of its range that is further from 0."""
        return max(self.bias, key=abs)

    @cached_property
    def weight(self) -> float:
        """Of the quiet estimator's control: the square of the share of a kick that lasts."""
        return float(np.clip(1 - self._settling.falls.sum() / self._short_time, 0, 1) ** 2)

    def unsettled(self, first: Array | float, last: Array | float) -> Array:
        """How far the slope between these frames may yet fall."""
        return MARGIN * self._settling.left(first * self._interval, last * self._interval)

    def systematic(self, first: int, last: int) -> tuple[float, float]:
        """The least and the most by which that slope may exceed the truth."""
        rest = float(self.unsettled(first, last))
        return min(0.0, self.bias[0]) - (rest if self._may_rise else 0), max(0.0, self.bias[1]) + rest

    def variance(self, first: Array | int, *, quiet: bool, jitter: float = 0.0) -> Array:
        """Of the slope from this frame to twice that, times the number of particles and frames. Roughly.

        `jitter` is the square of a camera's noise over D times the interval.
        """
        walk = 2.7 * first + (0.3 + 2 * jitter) / first + (jitter / first) ** 2
        if not quiet:
            return np.asarray(walk * self._short_time**2)
        drifting = 1 - self.weight + 2 * abs(self.step_bias)
        return np.asarray(walk * drifting + (1 - self._short_time) ** 2 * self._step / self._interval)

    def window(self, frames: int, tracks: float, *, quiet: bool, jitter: float = 0.0) -> tuple[int, int]:
        """The one with the narrowest interval to expect. It leaves out lag 0, which hides any offset."""
        if frames < 3:
            return 0, 1
        first = np.unique(np.geomspace(1, latest_start(frames), 60).round().astype(int))
        error = np.sqrt(self.variance(first, quiet=quiet, jitter=jitter) / (tracks * (frames - 2 * first)))
        best = int(first[np.argmin(TYPICAL_REACH * error + self.unsettled(first, 2 * first) / 2)])
        return best, 2 * best

    @cached_property
    def _short_time(self) -> float:
        return annealed_ratio(Roughness(self._system).slope_variance + self._system.sheet.averaged_slopes)


def latest_start(frames: int) -> int:
    """Of a default window."""
    return max(1, (frames - 1) // (2 * WINDOWS_PER_RUN))


def margins(error: float, samples: int, systematic: tuple[float, float]) -> tuple[float, float]:
    """How far the interval reaches below an estimate and above it.

    It covers the truth wherever the bias lies in its range. A wide range needs only one-sided tails beyond
    its ends (Imbens and Manski's interval): the reach z solves T(z + range/error) - T(-z) = 95%.
    """
    least, most = systematic
    if not error > 0:
        return error + most, error - least
    reaches = np.linspace(stdtrit(samples - 1, CONFIDENCE), stdtrit(samples - 1, (1 + CONFIDENCE) / 2), 50)
    covered = stdtr(samples - 1, reaches + (most - least) / error) - stdtr(samples - 1, -reaches)
    reach = float(np.interp(CONFIDENCE, covered, reaches)) * error
    return reach + most, reach - least
