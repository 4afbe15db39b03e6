"""The model of the experiment: beside saspt on the same mixtures, and its cost as the tracks grow."""

import sys
import tracemalloc
from time import process_time

import matplotlib
import matplotlib.cm
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks.timing import BUILD
from ensemble.analysis import measured_diffusion
from ensemble.wording import table_text

sys.path.append(str(BUILD.parent / "tests"))
from experiments import FRAME_TIME, ROD, experiment, flat, rod

DIFFUSIONS, SHARES, MOLECULES, SETS = (0.25, 2.0), (0.65, 0.35), 4000, 3


def saspt(table: pd.DataFrame) -> np.ndarray:
    """Each D and the slow share, from its spectrum, which is split half-way between the true values."""
    from saspt import RBME, StateArray

    spots = table.rename(columns={"particle": "trajectory", "x (um)": "x", "y (um)": "y"})
    found = StateArray.from_detections(
        spots[["trajectory", "frame", "x", "y"]], RBME, pixel_size_um=1.0, frame_interval=FRAME_TIME
    )
    spectrum, grid = found.posterior_occs.sum(axis=1), found.diff_coefs
    is_slow = grid < np.sqrt(np.prod(DIFFUSIONS))
    return np.r_[
        [np.average(grid[part], weights=spectrum[part]) for part in (is_slow, ~is_slow)],
        spectrum[is_slow].sum(),
    ]


def ours(table: pd.DataFrame, is_blurred: bool, shape: str | None) -> np.ndarray:
    found = measured_diffusion(table, exposure="10 ms" if is_blurred else "0 ms", shape=shape)
    return np.r_[found.population_diffusion[[0, -1]], found.population_fraction[0]]


def timed(function, *arguments):
    began = process_time()
    return np.r_[function(*arguments), process_time() - began]


def beside_saspt() -> None:
    rows = [["tracks", "by", "slow D", "fast D", "slow share", "CPU (s)"]]
    truth = np.r_[DIFFUSIONS, SHARES[0]]
    for name, walk, shape, is_blurred in (
        ("flat", flat, None, False),
        ("flat, blurred", flat, None, True),
        ("rod, blurred", rod, ROD, True),
    ):
        tables = [
            experiment(seed, walk, DIFFUSIONS, SHARES, MOLECULES, 11, is_blurred=is_blurred)
            for seed in range(SETS)
        ]
        found = np.array([[timed(saspt, table), timed(ours, table, is_blurred, shape)] for table in tables])
        for tool, runs in zip(("saspt", "ours"), found.swapaxes(0, 1), strict=True):
            slow, fast, share = np.sqrt(np.mean((runs[:, :3] - truth) ** 2, axis=0)) / [*DIFFUSIONS, 1]
            rows.append(
                [name, tool, f"{slow:.1%}", f"{fast:.1%}", f"{share:.3f}", f"{np.median(runs[:, 3]):.1f}"]
            )
    print(f"rms errors over {SETS} sets\n{table_text(rows)}\n")


def growth() -> None:
    rows = [["spots on a rod", "CPU (s)", "peak of the arrays (MB)"]]
    for molecules in 625, 6250, 62_500:
        table = experiment(0, rod, (0, 0.3), (0.3, 0.7), molecules)
        seconds = timed(ours, table, True, ROD)[-1]
        tracemalloc.start()
        ours(table, True, ROD)
        rows.append([f"{len(table):,}", f"{seconds:.1f}", f"{tracemalloc.get_traced_memory()[1] / 1e6:.0f}"])
        tracemalloc.stop()
    print(table_text(rows))


def main() -> None:
    threadpool_limits(1)
    ours(experiment(0, rod, molecules=50), True, ROD)  # compiles
    if (BUILD / "saspt").exists():
        sys.path.append(str(BUILD / "saspt"))
        matplotlib.cm.get_cmap = (
            matplotlib.colormaps.get_cmap
        )  # which saspt imports, and Matplotlib has dropped
        beside_saspt()
    else:
        print("saspt is not in build/saspt; `make build/saspt` installs it there")
    growth()
