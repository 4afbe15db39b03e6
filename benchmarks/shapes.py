"""Closed shapes: core time to an error of MSD/4Dt beside Smoldyn, and the cost of making a large mesh ready.

Our walks are strands of 16 particles, as a run has them, and their time includes their start.
"""

import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from time import process_time

import numpy as np

from benchmarks.smoldyn_models import (
    Trial,
    has_smoldyn,
    mean_and_error,
    mesh_model,
    print_trials,
    rod_model,
    their_trial,
    walks,
)
from ensemble.numerics.scheme import Scheme
from ensemble.numerics.shape_step import Curvature
from ensemble.physics.capsule import Capsule
from ensemble.physics.mesh import Mesh
from ensemble.stepper.shape.compiled import CompiledCapsuleStepper, CompiledMeshStepper
from ensemble.study.plan import STRAND_PARTICLES
from ensemble.wording import table_text
from tests import mesh_files, meshes

ERROR, FRAME = 0.002, 0.1  # the lag, as D × time
STRANDS, OUR_FRAMES = 200, 1000
THEIR_PARTICLES, THEIR_FRAMES = 40_000, 11
READY = """
import sys, time
import ensemble.formats.meshes.reader, ensemble.stepper.shape.compiled
from ensemble.study.study import Study, plan_of
began = time.perf_counter()
study = Study(duration="1 ms", shape={"file": sys.argv[1], "unit": "um"}, particles={"diffusion": "1 um^2/s"})
point = plan_of(study).points[0]
point.geometry.stepper(point.scheme, 16)
print(time.perf_counter() - began, [line.split()[1] for line in open("/proc/self/status") if "VmHWM" in line][0])
"""


def ratios(paths: np.ndarray) -> np.ndarray:
    return np.mean(np.diff(paths[:, :2], axis=0) ** 2, axis=(0, 1)) / (2 * FRAME)


def ours(shape: Capsule | Mesh, steps: int, label: str = "") -> Trial:
    kind = CompiledMeshStepper if isinstance(shape, Mesh) else CompiledCapsuleStepper
    stepper = kind(shape, Scheme(FRAME / steps, steps), STRAND_PARTICLES, 1.0)
    stepper.advance(stepper.start(np.random.SeedSequence(0)), 1)  # compiles
    began = process_time()
    starts = (stepper.start(np.random.SeedSequence(strand)) for strand in range(STRANDS))
    samples = np.array([ratios(stepper.advance(state, OUR_FRAMES * steps + 1)[1]) for state in starts])
    seconds = process_time() - began
    each = 1e9 * seconds / (samples.size * OUR_FRAMES * steps)
    bias = Curvature.of(shape).largest_bias(FRAME / steps)
    return Trial(f"{steps} steps{label}, {each:.0f} ns each", seconds, *mean_and_error(samples), bias)


def beside_smoldyn(
    name: str, shape: Capsule | Mesh, model: str, exact: float, their_steps: list[int]
) -> None:
    automatic, theirs = Curvature.of(shape).steps_per(FRAME), []
    own = [ours(shape, automatic, ", automatic")]
    runs = walks(model, THEIR_PARTICLES, FRAME, THEIR_FRAMES, [FRAME / steps for steps in their_steps])
    for steps, (paths, seconds) in zip(their_steps, runs, strict=True):
        each = 1e9 * seconds / (THEIR_PARTICLES * (THEIR_FRAMES - 1) * steps)
        theirs.append(
            their_trial(f"Smoldyn, {steps} steps, {each:.0f} ns each", seconds, ratios(paths), exact)
        )
    own += [ours(shape, round(share * automatic)) for share in (0.5, 0.7)]
    print(f"{name}: MSD/4Dt is {exact:.4f}")
    print_trials(theirs + own, (ERROR,))
    best, at_automatic = min(trial.time_to(ERROR) for trial in theirs), own[0].time_to(ERROR)
    fastest = min(trial.time_to(ERROR) for trial in own)
    print(
        f"at least {best / at_automatic:.0f} times as fast at the automatic step, {best / fastest:.0f} "
        "at the best\n"
    )


def large_meshes() -> None:
    rows = [["file", "triangles", "seconds", "peak memory (MB)"]]
    sizes = [
        ("binary.ply", 250_000),
        ("binary.ply", 4_000_000),
        *((name, 10**6) for name in mesh_files.USUAL),
    ]
    with TemporaryDirectory() as folder:
        for name, triangles in sizes:
            line = np.linspace(0, 10, round((triangles / 2) ** 0.5) + 1)
            mesh_files.write(
                path := Path(folder, name), *meshes.grid(line, line, np.outer(np.sin(line), np.sin(line)))
            )
            printed = subprocess.run(
                [sys.executable, "-c", READY, path], capture_output=True, check=True
            ).stdout
            seconds, kilobytes = map(float, printed.split())
            rows.append([name, f"{triangles:,}", f"{seconds:.1f}", f"{kilobytes * 1.024e-3:.0f}"])
    print(table_text(rows))


def main() -> None:
    if has_smoldyn():
        rod, bumpy = Capsule(0.5, 3.0), Mesh(*meshes.bumpy())
        exact = sum(rod.msd(FRAME)) / (4 * FRAME)
        beside_smoldyn("a rod", rod, rod_model(0.5, 3.0, THEIR_PARTICLES), exact, [8, 16, 32, 64, 128])
        exact = meshes.converged_msd(*meshes.bumpy(), [FRAME])[:2].sum() / (4 * FRAME)
        model = mesh_model(bumpy, THEIR_PARTICLES, bumpy.areas)
        beside_smoldyn("5,120 bumpy triangles", bumpy, model, exact, [2, 4, 6, 10])
    large_meshes()
