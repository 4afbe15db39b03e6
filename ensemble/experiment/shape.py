"""The true D behind tracks on a known shape.

The estimator is a sum of products of steps, so its mean over filmed paths follows from their MSD, for the
very gaps and lengths of the user's tracks. Noise drops out of it.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

from ensemble.arrays import Array
from ensemble.errors import EnsembleError
from ensemble.experiment.blur import filmed_msd
from ensemble.experiment.film import LAGS, Film
from ensemble.experiment.paths import FEWEST_REPLICAS, Shape, ShapePaths, shape_sections
from ensemble.experiment.steps import Steps
from ensemble.numerics.statistics import Batches
from ensemble.numerics.timestep import TOLERATED_BIAS
from ensemble.physics.cell import solve
from ensemble.predictions.height_map import doubts

SECONDS = 0.5, 20.0  # of a core, for a first look at the ratio and then for the result
PRECISE = 1e-3  # a relative error of the simulation that is small enough, as is an eighth of the user's
PATTERN_SPOTS = 2**17  # enough to show the gaps and lengths of the tracks
LOWEST_RATIO = 1e-3
NUDGE = 0.02


class Match:
    """Finds the D at which paths with a given MSD, filmed as the user's were, give the user's estimate."""

    def __init__(self, film: Film, lags: Array) -> None:
        self.D_dt, self.D_dt_error = map(float, film.estimate(lambda moments: moments.diffusion))  # D_proj Δt
        if not self.D_dt > 2 * self.D_dt_error:
            raise EnsembleError(
                "shape: no motion stands out from the noise, so there is no true D; leave it out"
            )
        every = 1 + len(film.tracks) // PATTERN_SPOTS
        chosen = film.tracks % every == film.lengths.argmax() % every
        self._expected = Steps(film.tracks[chosen], film.frames[chosen]).expectation()
        self._squares = film.estimate(lambda moments: moments.mean_square)[0]
        self._blur, self._lags = film.blur, lags

    def of_curve(self, msd: Callable[[Array], Array]) -> Array:
        """The true DΔt, d ln(measured)/d ln(true), two bends, and the MSD with the user's mean step."""

        def filmed(true: float) -> Callable[[Array], Array]:
            return lambda frames: filmed_msd(lambda times: msd(true * times), frames, self._blur)

        def excess(true: float) -> float:
            return float(self._expected(filmed(true)).diffusion) / self.D_dt - 1

        low, high = self.D_dt / 2, self.D_dt / LOWEST_RATIO
        if not excess(low) < 0 < excess(high):
            raise EnsembleError("shape: no D gives such paths on this shape; check its units")
        true = brentq(excess, low, high, xtol=1e-9 * self.D_dt)
        response = (excess(true * (1 + NUDGE)) - excess(true * (1 - NUDGE))) / (2 * NUDGE)
        expected = self._expected(filmed(true))
        noise = self._squares - expected.mean_square
        return np.r_[true, response, expected.turning / self.D_dt, filmed(true)(self._lags) + noise]

    def of_paths(self, paths: ShapePaths) -> tuple[Array, Array]:
        """The same with errors, from as many replicas as the user's own error warrants."""
        batches = Batches(paths.replicas, paths.D_t.shape, most=2 * FEWEST_REPLICAS)
        for done in range(1, paths.replicas + 1):
            batches.add(np.array([done]), paths.msd(done)[None])
            if done == paths.replicas or (done >= FEWEST_REPLICAS and done.bit_count() == 1):
                values, errors = batches.estimate(
                    lambda means: np.array([self.of_curve(paths.curve(msd)) for msd in means])
                )
                if errors[0] / values[0] < max(PRECISE, self.D_dt_error / self.D_dt / 8):
                    break
        return values, errors


def on_shape(film: Film, shape: Shape, lags: Array) -> tuple[dict, list[str]]:
    """The further variables of the result, and notes on whether the shape explains the MSD's bend."""
    sections, match = shape_sections(shape), Match(film, lags)
    true = match.D_dt
    for seconds in SECONDS:
        paths = ShapePaths(sections, true / film.frame_time, film.frame_time, LAGS * film.stride, seconds)
        values, errors = match.of_paths(paths)
        true, response = values[:2]

    ratio = match.D_dt / true
    of_shape = np.hypot(errors[0] / true, (TOLERATED_BIAS + paths.doubt) / ratio)
    error = true * np.hypot(match.D_dt_error / match.D_dt / response, of_shape)
    bends, bend_errors = film.bends()
    differs = film.stands_out(
        bends - values[2:4], np.sqrt(bend_errors**2 + errors[2:4] ** 2 + TOLERATED_BIAS**2)
    )
    found = film.interval("true_diffusion", true / film.frame_time, error / film.frame_time) | {
        "ratio": ratio,
        "ratio_error": ratio * np.hypot(match.D_dt_error / match.D_dt * (1 / response - 1), of_shape),
        "shape_bend": values[2],
        "shape_bend_error": errors[2],
        "shape_msd": values[4:],
        "shape_explains": not differs.any(),
    }
    notes = [_verdict(bool(film.stands_out(bends, bend_errors).any()), (bends - values[2:4])[differs])]
    if paths.surface:
        notes += (f"surface: {doubt}" for doubt in doubts(paths.surface, solve(paths.surface), paths.spacing))
    return found, notes


def _verdict(is_bent: bool, differences: Array) -> str:
    if len(differences):
        way = "down" if differences[0] < 0 else "up"
        return (
            f"the shape does not explain the MSD, which bends {way} from that of plain diffusion on it, "
            "so the true D is in doubt"
        )
    if is_bent:
        return "the shape explains the bend of the MSD"
    return "the MSD has no clear bend, and agrees with plain diffusion on the shape"
