"""The estimates of `--dry-run` against what whole commands take."""

import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter, sleep

import psutil

import ensemble
from benchmarks.driver import TINY
from ensemble.wording import table_text

SHORT = 'duration = "1 ms"\n[membrane]\nlattice = 8\nkappa = 20\n[particles]\ndiffusion = "1 um^2/s"'
EXAMPLES = "paper", "surface", "tethered"


def taken(study: Path, out: Path) -> tuple[float, float]:
    """The CPU seconds of all its processes, and the wall seconds."""
    began, cpu = perf_counter(), {}
    command = [sys.executable, "-m", "ensemble", "run", study, "-o", out]
    with psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as driver:
        while driver.poll() is None:
            with suppress(psutil.Error):
                cpu |= {each.pid: sum(each.cpu_times()[:2]) for each in [driver, *driver.children(True)]}
            sleep(0.1)
    return sum(cpu.values()), perf_counter() - began


def main() -> None:
    rows = [["study", "core time (s)", "estimate over it", "wall time (s)", "estimate over it"]]
    with TemporaryDirectory() as folder:
        studies = [Path(__file__).parents[1] / "examples" / f"{name}.toml" for name in EXAMPLES]
        for name, replicas, text in ("tiny", 10_000, TINY), ("short", 1000, SHORT):
            studies.append(Path(folder, f"{name}.toml"))
            studies[-1].write_text(f"replicas = {replicas}\n{text}")
        for study in studies:
            said = ensemble.Study.from_file(study).estimate()
            core, wall = taken(study, Path(folder, f"{study.stem}.nc"))
            figures = core, said.core_time / core, wall, said.wall_time / wall
            rows.append([study.stem, *(f"{figure:.2f}" for figure in figures)])
    print(table_text(rows))
