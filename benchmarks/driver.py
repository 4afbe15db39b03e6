"""The driver under many short membranes. It needs 12 GB of disk in the temporary folder."""

import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter

from ensemble.wording import bytes_text, table_text

STUDY = 'duration = "1 ms"\n[membrane]\nlattice = 8\nkappa = 20\n[particles]\ndiffusion = "1 um^2/s"'
# The command, which then reports on its own process. The scheduler is part of it.
MEASURED = """
import atexit, os
from ensemble.cli.main import main
peak = lambda: next(line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM"))
atexit.register(lambda: print(peak(), *os.times()[:2]))
main()
"""


def measure(membranes: int) -> tuple[float, float, float, float, int]:
    """Seconds; the driver's CPU seconds, its own and the kernel's; its peak bytes and those of the file."""
    with TemporaryDirectory() as folder:
        (study := Path(folder, "study.toml")).write_text(f"replicas = {membranes}\n{STUDY}")
        began = perf_counter()
        done = subprocess.run([sys.executable, "-c", MEASURED, "run", study], capture_output=True, check=True)
        kibibytes, *busy = map(float, done.stdout.splitlines()[-1].split())
        return perf_counter() - began, *busy, 1024 * kibibytes, study.with_suffix(".nc").stat().st_size


def main() -> None:
    measure(2)  # compiles
    found = {membranes: measure(membranes) for membranes in (1000, 10_000)}
    rows = [["membranes", "time (s)", "driver's CPU (s)", "kernel's for it (s)", "driver's peak", "file"]]
    for membranes, (*seconds, peak, size) in found.items():
        rows.append(
            [str(membranes), *(f"{each:.1f}" for each in seconds), bytes_text(peak), bytes_text(size)]
        )
    rows.append(["ratio", *(f"{many / few:.2f}" for few, many in zip(*found.values(), strict=True))])
    print(table_text(rows))
    print(
        "\nper second of its CPU the driver takes in, "
        f"writes and analyses {10_000 / sum(found[10_000][1:3]):.0f} membranes"
    )
