"""The driver under very many tiny membranes."""

import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter, sleep
from typing import NamedTuple

from ensemble.wording import bytes_text, table_text

TINY = """duration = "10 us"
save_every = "1 us"
[membrane]
lattice = 8
kappa = 20
[particles]
count = 4
diffusion = "1 um^2/s"
"""
# The command, which then reports on its own process. The scheduler is part of it.
MEASURED = """
import atexit, os
from ensemble.cli.main import main
peak = lambda: next(line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM"))
atexit.register(lambda: print(peak(), sum(os.times()[:2])))
main()
"""


class Measured(NamedTuple):
    seconds: float
    driver_seconds: float  # of CPU
    peak_bytes: float
    most_files: int  # in the folder of checkpoints


def measure(membranes: int) -> Measured:
    with TemporaryDirectory() as folder:
        Path(folder, "study.toml").write_text(f"replicas = {membranes}\n{TINY}")
        command = [sys.executable, "-c", MEASURED, "run", "study.toml", "--workers", "2"]
        began, files = perf_counter(), 0
        with subprocess.Popen(
            command, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
        ) as driver:
            while driver.poll() is None:
                sleep(0.1)
                files = max(files, sum(len(names) for *_, names in os.walk(Path(folder, "study.nc.parts"))))
            kibibytes, busy = map(float, driver.stdout.read().splitlines()[-1].split())
        return Measured(perf_counter() - began, busy, 1024 * kibibytes, files)


def main() -> None:
    measure(2)  # compiles
    new, few, many = map(measure, (5000, 10_000, 100_000))
    rows = [["tiny membranes", "time (s)", "driver's CPU (s)", "driver's peak", "most files"]]
    for name, found in ("5,000", new), ("10,000", few), ("100,000", many):
        seconds = f"{found.seconds:.1f}", f"{found.driver_seconds:.1f}"
        rows.append([name, *seconds, bytes_text(found.peak_bytes), str(found.most_files)])
    rows.append(["100,000 over 10,000", *(f"{a / max(b, 1e-9):.2f}" for a, b in zip(many, few, strict=True))])
    print(table_text(rows))
