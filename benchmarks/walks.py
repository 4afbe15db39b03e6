"""Core time to a given error: on the egg carton beside Smoldyn, and for a protein's slowing.

Each setting runs once, for its cost and its variance. The time to a total error ε is then
cost × standard error² / (ε² - bias²). Smoldyn's bias is taken two standard errors nearer to zero than it was
measured, and ours as the most that the rule states, so the ratios are lower bounds.
"""

import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from time import process_time
from typing import NamedTuple

import numpy as np

from benchmarks.timing import BUILD, egg_carton, protein_example, quiet_ratios, slopes
from ensemble.numerics.scheme import Scheme
from ensemble.numerics.timestep import StepRule
from ensemble.physics.system import System
from ensemble.stepper.sheet.compiled.stepper import NumbaStepper
from ensemble.wording import table_text

EXACT = 0.586262
FRAME, FRAMES = 3.0, 5  # as D × time; the slope of the MSD is taken between one frame and two
MESHES, SMOLDYN_STEPS, SMOLDYN_PARTICLES = (6, 8, 12, 24), (0.3, 0.2, 0.1), 50_000
OUR_STEPS = 0.2, 0.15, 0.12, 0.1, 0.075, 0.06, 0.05, 0.04
ERRORS = 0.01, 0.002


class Trial(NamedTuple):
    setting: str
    seconds: float
    ratio: float
    error: float
    bias: float

    def time_to(self, error: float) -> float:
        return self.seconds * self.error**2 / (error**2 - self.bias**2) if self.bias < error else np.inf


def _mean(samples: np.ndarray) -> tuple[float, float]:
    return samples.mean(), samples.std(ddof=1) / np.sqrt(samples.size)


def smoldyn(squares: int) -> list[Trial]:
    trials = []
    with TemporaryDirectory() as folder:
        arguments = folder, squares, SMOLDYN_PARTICLES, FRAME, FRAMES, *SMOLDYN_STEPS
        command = [sys.executable, Path(__file__).with_name("smoldyn_walk.py"), *map(str, arguments)]
        environment = os.environ | {"PYTHONPATH": str(BUILD / "smoldyn")}
        subprocess.run(command, env=environment, capture_output=True, check=True)
        for step in SMOLDYN_STEPS:
            with np.load(f"{folder}/{step}.npz") as run:
                (ratio, error), seconds = _mean(slopes(run["paths"], FRAME)), float(run["seconds"])
            bias = max(0, abs(ratio - EXACT) - 2 * error)
            trials.append(Trial(f"Smoldyn, {squares}² squares, DΔt = {step}", seconds, ratio, error, bias))
    return trials


def ours(
    system: System, walk: str, frame: float, count: int, frames: int, replicas: int, quiet: bool
) -> Trial:
    """With `count` steps in a frame, which is a time."""
    rule, step = StepRule(system, "exact", walk), frame / count
    stepper = NumbaStepper(system, Scheme(step, count, rule.warm_up_steps(step), sums_kicks=quiet, walk=walk))
    quiet_ratios(stepper, 0, 3)  # compiles
    began = process_time()
    samples = np.array([quiet_ratios(stepper, replica, frames) for replica in range(replicas)])
    setting = f"{walk}, {'quiet' if quiet else 'plain'}, DΔt = {stepper.D_dt:.2g}"
    return Trial(setting, process_time() - began, *_mean(samples), max(np.abs(rule.bias_range(step))))


def _print(trials: list[Trial], errors: tuple[float, ...]) -> None:
    rows = [["setting", "ran (s)", "D_proj/D", *(f"to ±{error} (s)" for error in errors)]]
    for trial in trials:
        times = (f"{trial.time_to(error):.3g}" for error in errors)
        rows.append([trial.setting, f"{trial.seconds:.2f}", f"{trial.ratio:.4f} ± {trial.error:.4f}", *times])
    print(table_text(rows), end="\n\n", flush=True)


def automatic_steps() -> None:
    carton, costs = egg_carton(32), []
    for walk, frames in ("straight", 200), ("geodesic", 5000):
        count = StepRule(carton, "exact", walk).steps_per(FRAME)
        stepper = NumbaStepper(carton, Scheme(FRAME / count, count, sums_kicks=True, walk=walk))
        state = stepper.advance(stepper.start(np.random.SeedSequence(0)), 1)[0]
        began = process_time()
        stepper.advance(state, frames * count)
        costs.append((process_time() - began) / frames)
        print(f"{walk}, DΔt = {stepper.D_dt:.2g}: {1e9 * costs[-1] / count / 32:.0f} ns a particle and step")
    print(f"at its automatic step, the geodesic walk is {costs[0] / costs[1]:.0f} times as fast\n")


def beside_smoldyn() -> None:
    theirs, quiet, plain = [], [], []
    for squares, steps in zip(MESHES, np.split(np.array(OUR_STEPS), len(MESHES)), strict=True):  # in turns
        theirs += smoldyn(squares)
        for step in steps:
            run = egg_carton(4096), "geodesic", FRAME, round(FRAME / step), FRAMES, 10
            quiet.append(ours(*run, quiet=True))
            plain.append(ours(*run, quiet=False))
    _print(theirs + quiet + plain, ERRORS)
    for error in ERRORS:
        best = [min(trial.time_to(error) for trial in trials) for trials in (theirs, quiet, plain)]
        print(
            f"to ±{error}: at least {best[0] / best[1]:.1f} times as fast as Smoldyn, "
            f"and {best[0] / best[2]:.1f} times from positions alone"
        )


def protein() -> None:
    system, frame = protein_example(), 5e-7
    count = StepRule(system, "exact").steps_per(frame)
    plain, quiet = (ours(system, "straight", frame, count, 100, 120, quiet) for quiet in (False, True))
    print("\nthe protein of examples/protein.toml, at 0.2/nm")
    _print([plain, quiet], ERRORS[:1])
    print(f"the running sums save a factor of {plain.time_to(ERRORS[0]) / quiet.time_to(ERRORS[0]):.0f}")


def main() -> None:
    automatic_steps()
    if (BUILD / "smoldyn").exists():
        beside_smoldyn()
    else:
        print("Smoldyn is not in build/smoldyn; `make build/smoldyn` installs it there, with Python 3.11")
    protein()
