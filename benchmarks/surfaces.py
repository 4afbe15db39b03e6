"""The tensor of a height map by the solver, against simulated particles. All times are CPU."""

import json
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from scipy import fft

from benchmarks.commands import LOOPBACK
from ensemble.wording import table_text

SIDES = 512, 1024, 2048, 4096
PIXEL = 0.04  # µm; D is 1 µm²/s
PRECISION = 0.002
KEYS = {"pixel": "40 nm", "unit": "nm"}
# A child's own peak is only in /proc: its resource usage starts from its parent's.
REPORT = """
import atexit, json, re, sys, time
def peak():
    return int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1000
report = []
atexit.register(lambda: print(json.dumps([*report, time.process_time(), peak()])))
"""
COMMAND = "from ensemble.cli.main import main\nmain()"
ANALYSE = f"""
import numpy as np
from ensemble import analysis
analysis.surface(np.zeros((8, 8)), **{KEYS})  # so that no import is timed
began = time.process_time()
found = analysis.surface(sys.argv[1], **{KEYS})
report.append(time.process_time() - began)
report += map(float, [found.ratio_xx, found.ratio_short_time - found.ratio, found.solver_error])
"""
SIMULATE = f"""
import distributed, ensemble
def run(duration):
    keys = dict(surface=dict(file=sys.argv[1], **{KEYS}), particles=dict(count=400, diffusion="1 um^2/s"))
    study = ensemble.Study(duration=duration, save_every="20 ms", seed=1, **keys)
    began = time.process_time()
    return ensemble.run(study, client=client, progress=False), time.process_time() - began
in_this_process = dict(n_workers=1, processes=False, protocol="tcp://", host="127.0.0.1")
with distributed.LocalCluster(**in_this_process, **{LOOPBACK}) as cluster:
    with distributed.Client(cluster) as client:
        (_, _), (_, setting_up), (result, whole) = run("40 ms"), run("40 ms"), run("20 s")
lag = float(sys.argv[2])
found = ensemble.analysis.diffusion(result, window=(lag, 3 * lag))
report += whole - setting_up, found.ratio_xx.item(), found.ratio_xx_error.item()
"""


def folds(side: int) -> np.ndarray:
    """In nm: random folds about 40 pixels across, with finer ones on them, of rms slope 0.8."""
    spectrum = (1 + 40**2 * _squared_frequencies(side)[:, : side // 2 + 1]) ** -1.5
    heights = fft.irfft2(fft.rfft2(np.random.default_rng(0).normal(size=(side, side))) * spectrum)
    return heights * 1000 * PIXEL * 0.8 / np.sqrt(2 * np.mean(np.diff(heights) ** 2))


def _squared_frequencies(side: int) -> np.ndarray:
    return np.add.outer(fft.fftfreq(side) ** 2, fft.fftfreq(side) ** 2)


def earliest_lag(heights: np.ndarray, gap: float) -> float:
    """In s. From it to three times it, the MSD's slope is within half the precision of its long-time value.

    The `gap` from the short-time value closes as Σ |μ_k|² exp(-Dk²t), with μ as in the cell problem.
    """
    along_y, along_x = np.gradient(heights, 1000 * PIXEL)
    mu = (along_x + 1j * along_y) ** 2 / (1 + np.sqrt(1 + along_x**2 + along_y**2)) ** 2
    weights = np.abs(fft.fft2(mu).ravel()[1:]) ** 2
    rates = (2 * np.pi / PIXEL) ** 2 * _squared_frequencies(len(heights)).ravel()[1:]
    for lag in 0.02 * np.arange(1, 200):
        left = (np.exp(-rates * lag) - np.exp(-3 * rates * lag)) / (2 * rates * lag)
        if gap * np.average(left, weights=weights) < PRECISION / 2:
            break
    return float(lag)


def python(code: str, *arguments: object) -> list[float]:
    """What the code reports, then all its seconds and its peak in MB."""
    command = [sys.executable, "-c", REPORT + code, *map(str, arguments)]
    return json.loads(subprocess.check_output(command).splitlines()[-1])


def main() -> None:
    rows, results = [["map", "analysis.surface (s)", "ns / (pixels log₂ pixels)", "peak (MB)", "error"]], {}
    with TemporaryDirectory() as folder:
        for side in SIDES:
            np.save(path := Path(folder, f"{side}.npy"), folds(side))
            seconds, _, _, error, _, peak = results[side] = python(ANALYSE, path)
            unit = 1e9 * seconds / (side**2 * np.log2(side**2))
            rows.append([f"{side}²", f"{seconds:.2f}", f"{unit:.0f}", f"{peak:.0f}", f"{error:.0e}"])
        print(table_text(rows), flush=True)

        path, (solving, exact, gap, *_) = Path(folder, "512.npy"), results[512]
        command, peak = python(COMMAND, "surface", path, *(f"--{key}={KEYS[key]}" for key in KEYS))
        print(f"\nensemble surface, 512²: {command:.1f} s and {peak:.0f} MB; D_xx/D = {exact:.4f}")

        lag = earliest_lag(np.load(path), gap)
        stepping, ratio, error, *_ = python(SIMULATE, path, lag)
    needed = stepping * (error / PRECISION) ** 2
    print(f"particles, lags of {lag:.2f} to {3 * lag:.2f} s: {ratio:.4f} ± {error:.4f} in {stepping:.1f} s")
    print(f"so one standard error of {PRECISION} takes them {needed:.0f} s:")
    print(f"{needed / solving:.0f} times analysis.surface, and {needed / command:.0f} times the command")
