"""The MSD of plain diffusion on a shape, simulated in this process at a bounded cost."""

from collections.abc import Callable
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ensemble.arrays import Array
from ensemble.errors import EnsembleError
from ensemble.formats.result import KICKS, POSITIONS
from ensemble.formats.text import read_toml
from ensemble.geometry.sheet import SheetGeometry
from ensemble.numerics.accuracy import settling
from ensemble.numerics.estimator import squared_distances
from ensemble.physics.cell import long_time_tensor
from ensemble.study.study import Study, plan_of

SECTIONS = "membrane", "surface", "tethers"
PARTICLES = 64  # of a replica
FEWEST_REPLICAS, MOST_REPLICAS = 16, 256
SAVES_PER_FRAME = 8
SAVE_SECONDS = 3e-5  # that the MSD costs for each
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
    """Paths at one D. Times are given as D·t in µm², on which alone they depend where the shape stands still.

    seconds: what all replicas may cost together. It is estimated and not timed, so that results repeat.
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
        length = max(64, min(max(4 * wanted, affordable / MOST_REPLICAS), affordable / FEWEST_REPLICAS))
        horizon = min(wanted, length / 4)
        while horizon > max(16, length / 64) and self._unsettled(horizon / 4 * scheme.time_step) < SETTLED:
            horizon /= 2
        between = int(np.clip(horizon / 32, 1, scheme.steps_per_frame))
        self._steps = int(min(length, MOST_SAVES * between))
        self.replicas = int(np.clip(affordable / self._steps, FEWEST_REPLICAS, MOST_REPLICAS))
        self._stepper = sheet.stepper(replace(scheme, steps_per_frame=between), PARTICLES)
        self._times = np.arange(int(horizon / between) + 1) * between * scheme.time_step
        self.D_t, self._sheet = diffusion * self._times, sheet

    def _unsettled(self, time: float) -> float:
        return float(self._settling.left(time, 2 * time))

    @property
    def doubt(self) -> float:
        """By how much D_proj/D may be off, where a frame lasts longer than the measured lags."""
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
        """The MSD at any D·t. Past the measured lags, its slope nears that of a fixed surface as 1/t."""
        D_t, half = self.D_t, len(msd) // 2
        last = (msd[-1] - msd[half]) / (D_t[-1] - D_t[half])
        final = last if np.isnan(self._long_time) else 4 * self._long_time
        tail = (last - final) * (D_t[-1] - D_t[half]) / np.log(D_t[-1] / D_t[half])

        def at(D_dt: Array) -> Array:
            beyond = np.maximum(D_dt, D_t[-1])
            return np.interp(D_dt, D_t, msd) + final * (beyond - D_t[-1]) + tail * np.log(beyond / D_t[-1])

        return at
