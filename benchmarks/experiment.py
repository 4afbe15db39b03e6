"""`ensemble experiment` on cells of 1,000 tracks: its time on two workers, and the memory of its driver."""

import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from time import monotonic, sleep

import numpy as np
import psutil

from benchmarks.timing import BUILD
from ensemble.wording import table_text

sys.path.append(str(BUILD.parent / "tests"))
from experiments import ROD, experiment, rod

KINDS = {"one population": ((0.5,), (1,)), "30% immobile": ((0, 0.5), (0.3, 0.7))}


def write_cells(folder: Path, cells: int, kind: str) -> None:
    """Write two conditions of rods, whose D varies by 15%."""
    (diffusions, shares), rows = KINDS[kind], ["file,condition"]
    for cell, factor in enumerate(np.random.default_rng(0).lognormal(0, 0.15, cells)):
        spots = experiment(cell, rod, factor * np.array(diffusions), shares, molecules=1000)
        spots.round(4).to_csv(folder / f"{cell}.csv", index=False)
        rows.append(f"{cell}.csv,{'ab'[cell % 2]}")
    (folder / "sheet.csv").write_text("\n".join(rows))


def timed(folder: Path) -> tuple[float, float]:
    """Return the command's seconds, and the most MB that its own process held."""
    options = "--shape", ROD, "--exposure", "10 ms", "--workers", "2"
    command = sys.executable, "-m", "ensemble", "experiment", "sheet.csv", "-o", "results", *options
    began, most = monotonic(), 0
    driver = psutil.Popen(command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    while driver.poll() is None:
        with suppress(psutil.Error):
            most = max(most, driver.memory_info().rss)
        sleep(0.1)
    assert driver.returncode == 0
    return monotonic() - began, most / 1e6


def main() -> None:
    rows = [["tracks", "cells", "time (s)", "driver (MB)", "again (s)"]]
    for kind, cells in (
        ("one population", 2),
        ("30% immobile", 200),
        ("one population", 200),
        ("one population", 2000),
    ):
        with TemporaryDirectory() as name:
            write_cells(Path(name), cells, kind)  # the first two compile
            (seconds, memory), (again, _) = timed(Path(name)), timed(Path(name))
        rows.append([kind, f"{cells:,}", f"{seconds:.0f}", f"{memory:.0f}", f"{again:.0f}"])
    print(table_text(rows))
