"""`ensemble tracks` on large tables, and with a shape."""

import json
import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import pandas as pd

POINTS = 20  # of a track
UNITS = "--frame-time", "10 ms", "--pixel", "1 um", "--exposure", "0 ms"


class Cost(NamedTuple):
    seconds: float  # of CPU
    megabytes: float
    found: dict


def command(*arguments: object) -> Cost:
    line = [sys.executable, "-m", "ensemble", "tracks", *map(str, arguments), *UNITS, "--json"]
    with subprocess.Popen(line, stdout=subprocess.PIPE) as process:
        found = json.load(process.stdout)
        usage = os.wait4(process.pid, 0)[2]
    return Cost(usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024, found)


def write_table(path: Path, rows: int, copies: int = 1, further_columns: int = 0) -> Path:
    """Free walks at D = 1 µm²/s, in no order. A digit before their numbers tells the copies apart."""
    random, tracks = np.random.default_rng(1), rows // POINTS
    x, y = random.normal(0, 0.02**0.5, (2, tracks, POINTS)).cumsum(axis=2).reshape(2, -1) + 50
    particle, frame = np.indices((tracks, POINTS)).reshape(2, -1)
    spots = pd.DataFrame({"particle": particle + 10**6, "frame": frame + particle % 5000, "x": x, "y": y})
    header, lines = spots.sample(frac=1, random_state=1).to_csv(index=False).split("\n", 1)
    with path.open("w") as file:
        file.write(header + "".join(f",feature{column}" for column in range(further_columns)))
        for copy in range(copies):
            ending = ",113.42622950819" * further_columns
            file.writelines(f"\n{copy}{line}{ending}" for line in lines.splitlines())
    return path


def write_shape(folder: Path) -> Path:
    """A rough map of 256² pixels of 40 nm, with an rms slope of 0.8."""
    k = np.hypot(*np.meshgrid(*[2 * np.pi * np.fft.fftfreq(256)] * 2))
    heights = np.fft.ifft2(
        np.fft.fft2(np.random.default_rng(1).normal(size=k.shape)) * np.exp(-4 * k**2)
    ).real
    np.savetxt(
        folder / "map.txt", heights * 0.8 * 40 / np.sqrt(np.mean(np.hypot(*np.gradient(heights)) ** 2))
    )
    (folder / "shape.toml").write_text('[surface]\nfile = "map.txt"\npixel = "40 nm"\nunit = "nm"\n')
    return folder / "shape.toml"


def main() -> None:
    with TemporaryDirectory() as name:
        folder, costs = Path(name), {}
        for label, options in {
            "a million rows": {},
            "a million rows of 20 columns": {"further_columns": 16},
            "ten million rows": {"copies": 10},
        }.items():
            costs[label] = command(write_table(folder / "spots.csv", 10**6, **options))
        shape = "--shape", write_shape(folder)
        command(write_table(folder / "spots.csv", 200), *shape)  # compiles the kernels, if need be
        costs["100,000 rows on a map of 256²"] = last = command(
            write_table(folder / "spots.csv", 10**5), *shape
        )
    for label, cost in costs.items():
        print(f"ensemble tracks, {label}: {cost.seconds:.1f} s of CPU, {cost.megabytes:.0f} MB")
    growth = costs["ten million rows"].seconds / costs["a million rows"].seconds
    print(f"ten million rows over one million: {growth:.1f}")
    print(f"D_proj/D on the map: {last.found['ratio']:.4f} ± {last.found['ratio_error']:.4f}")


if __name__ == "__main__":
    main()
