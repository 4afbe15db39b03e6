"""The true D behind tracks on a known shape.

The estimator is a sum of products of steps, so its mean over filmed paths follows from their MSD, for the
very gaps and lengths of the user's tracks. Noise drops out of it.
"""

from collections.abc import Callable
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import brentq

from ensemble.arrays import Array
from ensemble.errors import EnsembleError
from ensemble.experiment.film import LAGS, Film
from ensemble.formats.result import KICKS, POSITIONS
from ensemble.formats.text import read_toml
from ensemble.geometry.sheet import SheetGeometry
from ensemble.numerics.accuracy import settling
from ensemble.numerics.blur import filmed_msd
from ensemble.numerics.estimator import squared_distances
from ensemble.numerics.statistics import Batches
from ensemble.numerics.timestep import TOLERATED_BIAS
from ensemble.physics.cell import long_time_tensor, solve
from ensemble.predictions.height_map import doubts
from ensemble.study.study import Study, plan_of

SECONDS = 0.5, 20.0  # of a core, for a first look at the ratio and then for the result
PRECISE = 1e-3  # a relative error of the simulation that is small enough, as is an eighth of the user's
PATTERN_SPOTS = 2**17  # enough to show the gaps and lengths of the tracks
LOWEST_RATIO = 1e-3  # of D_proj/D, down to which the true D is searched for
NUDGE = 0.02  # of the true D, for the derivative of the measured one
SECTIONS = "membrane", "surface", "tethers"
PARTICLES = 64  # of a replica
FEWEST_REPLICAS, MOST_REPLICAS = 16, 256
SAVES_PER_FRAME = 8
FEWEST_STEPS = 64  # of a replica
LAGS_PER_RUN, MOST_LAGS_PER_RUN = 4, 64  # a replica is so many times as long as the longest measured lag
FEWEST_SAVES = 32  # up to that lag
SAVE_SECONDS = 3e-5  # that the MSD costs for each save, fitted like the cost of a step
MOST_SAVES = 2**13  # of a replica
SETTLED = 5e-4  # of D_proj/D that is still to fall
Shape = Study | str | PathLike[str]


def shape_sections(shape: Shape) -> dict[str, Any]:
    if isinstance(shape, Study):
        keys = shape.model_dump(exclude_unset=True)
    elif isinstance(shape, str | PathLike):
        path = Path(shape).expanduser()
        try:
            keys = {key.strip().lower(): value for key, value in read_toml(path).items()}
        except EnsembleError as error:
            if path.suffix.lower() == ".toml" or not path.is_file():
                raise
            remedy = f'for a map, write one with the lines [surface] and file = "{path.name}"'
            raise EnsembleError(f"shape: {path} is not a study file; {remedy}") from error
        if isinstance(surface := keys.get("surface"), dict):
            for key, file in surface.items():
                if key.strip().lower() == "file" and isinstance(file, str):
                    surface[key] = path.parent / Path(file).expanduser()
    else:
        raise EnsembleError(f"shape: give a Study or the path of a study file, not a {type(shape).__name__}")
    return {name: keys[name] for name in SECTIONS if keys.get(name) is not None}


class ShapePaths:
    """These are paths at one D, simulated in this process. Their times are given as D·t in µm².

    Where the shape stands still, they depend on that product alone. `seconds` is what all replicas may cost
    together. It is modelled and not timed, so that results repeat.
    """

    def __init__(
        self, sections: dict[str, Any], diffusion: float, frame_time: float, frames: int, seconds: float
    ) -> None:
        interval = f"{frame_time / SAVES_PER_FRAME:.12g} s"
        particles: Any = {"count": PARTICLES, "diffusion": f"{diffusion:.12g} um^2/s"}
        plan = plan_of(Study(**sections, particles=particles, duration=interval, save_every=interval))
        if len(plan.points) > 1:
            raise EnsembleError(f"shape: the study sweeps {plan.swept[0]}; give one value")
        sheet, scheme = plan.points[0].geometry, plan.points[0].scheme
        assert isinstance(sheet, SheetGeometry)
        system = sheet.system(scheme.resolved_lattice)
        self._settling, self._frame_time = settling(system), frame_time
        self.surface, self.spacing = system.sheet.surface, sheet.spacing(scheme.resolved_lattice)  # in nm
        self._long_time = np.nan
        if self.surface and not system.sheet.membrane:
            self._long_time = np.trace(long_time_tensor(self.surface)) / 2

        # In steps: the length of a replica, and the longest lag that is measured and not extrapolated.
        affordable = seconds / (sheet.step_seconds(scheme, PARTICLES) + SAVE_SECONDS / scheme.steps_per_frame)
        wanted = frames * SAVES_PER_FRAME * scheme.steps_per_frame
        length = max(
            FEWEST_STEPS,
            min(max(LAGS_PER_RUN * wanted, affordable / MOST_REPLICAS), affordable / FEWEST_REPLICAS),
        )
        horizon = min(wanted, length / LAGS_PER_RUN)
        shortest = max(FEWEST_STEPS / LAGS_PER_RUN, length / MOST_LAGS_PER_RUN)
        while horizon > shortest and self._unsettled(horizon / 4 * scheme.time_step) < SETTLED:
            horizon /= 2
        between = int(np.clip(horizon / FEWEST_SAVES, 1, scheme.steps_per_frame))
        self._steps = int(min(length, MOST_SAVES * between))
        self.replicas = int(np.clip(affordable / self._steps, FEWEST_REPLICAS, MOST_REPLICAS))
        self._stepper = sheet.stepper(replace(scheme, steps_per_frame=between), PARTICLES)
        self._times = np.arange(int(horizon / between) + 1) * between * scheme.time_step
        self.D_t, self._sheet = diffusion * self._times, sheet

    def _unsettled(self, time: float) -> float:
        return float(self._settling.left(time, 2 * time))

    @property
    def doubt(self) -> float:
        """Return by how much D_proj/D may be off, where a frame lasts longer than the measured lags."""
        if self._times[-1] >= 2 * self._frame_time:
            return 0.0
        return self._unsettled(
            self._times[-1] / 2 if np.isnan(self._long_time) else max(self._frame_time, self._times[-1])
        )

    def msd(self, replica: int) -> Array:
        """Simulate one replica, and return its MSD at `D_t` in µm², by the quiet estimator."""
        frames = self._stepper.advance(self._stepper.start(np.random.SeedSequence(replica)), self._steps + 1)[
            1
        ]
        if not np.isfinite(frames).all():
            raise EnsembleError("shape: the paths blew up; smooth the map, or check the study's units")
        tracks = self._sheet.tracks(self._stepper, frames, [*POSITIONS, *KICKS])
        values = np.array([tracks[name].T for name in ("x", "y", *KICKS)])
        sums, counts = squared_distances(values, 2 * self.D_t[1], weight=1, from_first=False)
        return (sums.sum(axis=0) / counts.sum(axis=0))[: len(self.D_t)]

    def curve(self, msd: Array) -> Callable[[Array], Array]:
        """Extend an MSD to any D·t. Past the last lag, its slope nears that of a fixed surface as 1/t."""
        D_t, half = self.D_t, len(msd) // 2
        last = (msd[-1] - msd[half]) / (D_t[-1] - D_t[half])
        final = last if np.isnan(self._long_time) else 4 * self._long_time
        tail = (last - final) * (D_t[-1] - D_t[half]) / np.log(D_t[-1] / D_t[half])

        def at(D_dt: Array) -> Array:
            beyond = np.maximum(D_dt, D_t[-1])
            return np.interp(D_dt, D_t, msd) + final * (beyond - D_t[-1]) + tail * np.log(beyond / D_t[-1])

        return at


class Match:
    """This finds the D at which paths with a given MSD, filmed like the user's, give that D_proj."""

    def __init__(self, film: Film, lags: Array) -> None:
        self.D_dt, self.D_dt_error = map(float, film.estimate(lambda moments: moments.diffusion))  # D_proj Δt
        if not self.D_dt > 2 * self.D_dt_error:
            raise EnsembleError(
                "shape: no motion stands out from the noise, so there is no true D; leave it out"
            )
        every = 1 + len(film.tracks) // PATTERN_SPOTS
        chosen = film.tracks % every == film.lengths.argmax() % every
        self._expected = film.steps(chosen).expectation()
        self._squares = film.estimate(lambda moments: moments.mean_square)[0]
        self._blur, self._lags = film.blur, lags

    def of_curve(self, msd: Callable[[Array], Array]) -> Array:
        """Return the true DΔt, d ln(measured)/d ln(true), two bends, and the MSD with the user's noise."""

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
        """Return the same with errors, from as many replicas as the user's own error warrants."""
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
    """Return further variables of the result, and notes on whether the shape explains the MSD's bend."""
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
