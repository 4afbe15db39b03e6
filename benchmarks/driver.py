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
import atexit, time
from ensemble.cli.main import main
peak = lambda: next(line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM"))
atexit.register(lambda: print(peak(), time.process_time()))
main()
"""


def measure(membranes: int) -> tuple[float, float, float, int]:
    """Seconds, the driver's CPU seconds, its peak bytes and those of the file."""
    with TemporaryDirectory() as folder:
        (study := Path(folder, "study.toml")).write_text(f"replicas = {membranes}\n{STUDY}")
        began = perf_counter()
        done = subprocess.run([sys.executable, "-c", MEASURED, "run", study], capture_output=True, check=True)
        kibibytes, busy = map(float, done.stdout.splitlines()[-1].split())
        return perf_counter() - began, busy, 1024 * kibibytes, study.with_suffix(".nc").stat().st_size


def main() -> None:
    measure(2)  # compiles
    found = {membranes: measure(membranes) for membranes in (1000, 10_000)}
    rows = [["membranes", "time (s)", "driver's CPU (s)", "driver's peak", "file"]]
    for membranes, (seconds, busy, peak, size) in found.items():
        rows.append([str(membranes), f"{seconds:.1f}", f"{busy:.1f}", bytes_text(peak), bytes_text(size)])
    rows.append(["ratio", *(f"{many / few:.2f}" for few, many in zip(*found.values(), strict=True))])
    print(table_text(rows))
    print(
        "\nper second of its CPU the driver takes in, "
        f"writes and analyses {10_000 / found[10_000][1]:.0f} membranes"
    )
