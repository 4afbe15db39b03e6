"""Whole commands, from the start of Python to its exit."""

import json
import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter

import numpy as np

from benchmarks.timing import Timer, baseline, in_turn

PAPER = Path(__file__).parents[1] / "examples" / "paper.toml"
PAPER_STEPS = 100 * 2_000_000
TRIVIAL = 'replicas = 2\nduration = "2 us"\n[membrane]\nkappa = 20\n[particles]\ndiffusion = "1 um^2/s"'
LOOPBACK = {
    "threads_per_worker": 1,
    "dashboard_address": None,
    "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
}
# As few and as short membranes as give the paper's case an error under 0.001, with the same step and frames.
ENOUGH = {"replicas = 100": "replicas = 12", '"2 ms"': '"0.6 ms"\nsave_every = "2 us"'}
WINDOW = "0 us", "4 us"
TURNS = 3


def python(*arguments: object, remove: Path | None = None, one_core: bool = False) -> Timer:
    def pin() -> None:
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])

    def seconds() -> float:
        if remove:
            remove.unlink(missing_ok=True)
        command, began = [sys.executable, *map(str, arguments)], perf_counter()
        subprocess.run(command, check=True, capture_output=True, preexec_fn=pin if one_core else None)
        return perf_counter() - began

    return seconds


def main() -> None:
    with TemporaryDirectory() as folder:
        trivial, out = Path(folder, "trivial.toml"), Path(folder, "run.nc")
        trivial.write_text(TRIVIAL)

        def run(study: Path, *options: object, one_core: bool = False) -> Timer:
            return python("-m", "ensemble", "run", study, "-o", out, *options, remove=out, one_core=one_core)

        run(trivial)()  # compiles
        bare = python("-c", f"import distributed\ndistributed.LocalCluster(**{LOOPBACK}).close()")
        helps, bares, trivials = in_turn([python("-m", "ensemble", "--help"), bare, run(trivial)], TURNS)
        print(f"ensemble --help: {np.median(helps):.2f} s")
        print(f"a trivial run: {np.median(trivials):.2f} s; a bare LocalCluster: {np.median(bares):.2f} s")

        text = PAPER.read_text()
        for old, new in ENOUGH.items():
            text = text.replace(old, new)
        (enough := Path(folder, "enough.toml")).write_text(text)
        step, least = in_turn([baseline(50, 25), run(enough, one_core=True)], 2 * TURNS + 1)
        _against_the_baseline("to an error of 0.001", least, step, out)
        timers = [run(PAPER, one_core=True), run(PAPER, "--workers", 1), run(PAPER, "--workers", 2)]
        step, core, one, two = in_turn([baseline(50, 25), *timers], TURNS)
        _against_the_baseline("whole", core, step, out)
        (long := Path(folder, "long.toml")).write_text(PAPER.read_text().replace('"2 ms"', '"10 ms"'))
        longer = in_turn([run(long, "--workers", 1), run(long, "--workers", 2)], 1)
    _compare("the whole command", one, two)
    _compare("five times as long", *longer)


def _against_the_baseline(name: str, core: np.ndarray, step: np.ndarray, result: Path) -> None:
    command = [sys.executable, "-m", "ensemble", "analyze", result, "--json", "--window", *WINDOW]
    (found,) = json.loads(subprocess.check_output(command))
    print(
        f"the paper's case, {name}: {found['ratio']:.5f} ± {found['ratio_error']:.5f}\n"
        f"  on one core: {np.median(core):.1f} s, {np.median(PAPER_STEPS * step / core):.0f} times less than "
        f"the baseline's {PAPER_STEPS * np.median(step):.0f} s, extrapolated to its {PAPER_STEPS:.0e} steps"
    )


def _compare(name: str, one: np.ndarray, two: np.ndarray) -> None:
    print(
        f"  {name}: one worker {np.median(one):.1f} s, two {np.median(two):.1f} s, "
        f"ratio {np.median(one / two):.2f}"
    )
