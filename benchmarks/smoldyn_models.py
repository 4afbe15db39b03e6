"""Surfaces as Smoldyn takes them, with D = 1, and the core time that a walk needs to reach a given error.

Each setting runs once, for its cost and its variance. The time to a total error ε is then
cost × standard error² / (ε² - bias²).
"""

import os
import subprocess
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np

from benchmarks.timing import BUILD
from ensemble.physics.mesh import Mesh
from ensemble.wording import table_text

PANELS = 100  # of one surface, since Smoldyn looks their names up one by one
MISSING = "Smoldyn is not in build/smoldyn; `make build/smoldyn` installs it there, with Python 3.11"


class Trial(NamedTuple):
    setting: str
    seconds: float
    ratio: float
    error: float
    bias: float

    def time_to(self, error: float) -> float:
        return self.seconds * self.error**2 / (error**2 - self.bias**2) if self.bias < error else np.inf


def mean_and_error(samples: np.ndarray) -> tuple[float, float]:
    return samples.mean(), samples.std(ddof=1) / np.sqrt(samples.size)


def print_trials(trials: list[Trial], errors: tuple[float, ...]) -> None:
    rows = [["setting", "ran (s)", "D_proj/D", *(f"to ±{error} (s)" for error in errors)]]
    for trial in trials:
        times = (f"{trial.time_to(error):.3g}" for error in errors)
        rows.append([trial.setting, f"{trial.seconds:.2f}", f"{trial.ratio:.4f} ± {trial.error:.4f}", *times])
    print(table_text(rows), end="\n\n", flush=True)


def has_smoldyn() -> bool:
    if not (is_there := (BUILD / "smoldyn").exists()):
        print(MISSING)
    return is_there


def _model(reach: float, lines: list[str]) -> str:
    box = [f"boundaries {axis} {-reach} {reach}" for axis in range(3)]
    # Nothing collides, so finer boxes would only slow the set-up.
    return "\n".join(["dim 3", "random_seed 1", "species A", "difc A(all) 1", *box, "boxsize 100", *lines])


def mesh_model(mesh: Mesh, particles: int, weights: np.ndarray) -> str:
    """Particles start on the triangles in proportion to these weights."""
    lines, corners = [], mesh.vertices[mesh.triangles].reshape(-1, 9)
    for first in range(0, len(corners), PANELS):
        panels = (
            f"panel tri {' '.join(map(str, panel))} t{own}"
            for own, panel in enumerate(corners[first : first + PANELS])
        )
        lines += [f"start_surface s{first // PANELS}", *panels, "end_surface"]
    for side in np.flatnonzero(~mesh.is_open):
        (surface, own) = divmod(side // 3, PANELS)
        (other_surface, other) = divmod(mesh.twins[side] // 3, PANELS)
        lines.append(f"surface s{surface} neighbors t{own} s{other_surface}:t{other}")
    counts = np.random.default_rng(0).multinomial(particles, weights / weights.sum())
    lines += [
        f"surface_mol {counts[each]} A(up) s{each // PANELS} tri t{each % PANELS}"
        for each in np.flatnonzero(counts)
    ]
    return _model(abs(mesh.vertices).max() + 1, lines)


def rod_model(radius: float, length: float, particles: int) -> str:
    end = length / 2 - radius
    panels = [
        f"panel cyl {-end} 0 0 {end} 0 0 {radius} 20 1 body",
        f"panel hemi {-end} 0 0 {radius} 1 0 0 20 10 left",
        f"panel hemi {end} 0 0 {radius} -1 0 0 20 10 right",
    ]
    neighbours = ["neighbors body left right", "neighbors left body", "neighbors right body"]
    start = f"surface_mol {particles} A(up) rod all all"
    return _model(length, ["start_surface rod", *panels, *neighbours, "end_surface", start])


def walks(
    model: str, particles: int, frame: float, frames: int, steps: Sequence[float]
) -> Iterator[tuple[np.ndarray, float]]:
    """Yield for each step the paths as [frame, axis, particle], and the seconds that they took."""
    with TemporaryDirectory() as folder:
        Path(folder, "model.txt").write_text(model)
        arguments = map(str, (folder, particles, frame, frames, *steps))
        command = [sys.executable, Path(__file__).with_name("smoldyn_walk.py"), *arguments]
        subprocess.run(
            command, env=os.environ | {"PYTHONPATH": str(BUILD / "smoldyn")}, capture_output=True, check=True
        )
        for step in steps:
            with np.load(f"{folder}/{step}.npz") as run:
                yield run["paths"], float(run["seconds"])
