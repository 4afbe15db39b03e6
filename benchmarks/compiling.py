"""The wait for the compiler, in a new process with an empty cache, for each kind of stepper."""

import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from time import process_time

import numpy as np

from ensemble.study.study import Study, plan_of
from ensemble.wording import table_text

MAP = {"file": np.random.default_rng(0).normal(size=(16, 16)), "pixel": "10 nm", "unit": "nm"}
TETRAHEDRON = "OFF\n4 4 0\n0 0 0\n1 0 0\n0 1 0\n0 0 1\n3 0 2 1\n3 0 1 3\n3 1 2 3\n3 0 3 2\n"
SMALL, LARGE = {"kappa": 20, "lattice": 16}, {"kappa": 20, "lattice": 128}
KINDS = {
    "a free membrane": {"membrane": SMALL},
    "a large one": {"membrane": LARGE},
    "a protein": {"membrane": SMALL, "particles": {"count": 1, "radius": "10 nm"}},
    "a map": {"surface": MAP},
    "a map with all waves averaged": {
        "surface": MAP,
        "membrane": {"kappa": 20, "patch": "100 nm", "cutoff": "5 nm"},
    },
    "a large tethered membrane on a map": {
        "surface": MAP,
        "membrane": LARGE,
        "tethers": {"spacing": "0.5 L", "stiffness": "1 pN/nm"},
    },
    "a rod": {"shape": {"kind": "rod", "radius": "0.5 um", "length": "3 um"}},
    "a mesh": {"shape": {"file": "mesh.off", "unit": "um"}},
}


def first_step(kind: str) -> float:
    particles = {"count": 100, "diffusion": "1 um^2/s"} | KINDS[kind].get("particles", {})
    keys = {"replicas": 1, "duration": "20 ms", "save_every": "10 ms"}
    (point,) = plan_of(Study(**keys | KINDS[kind] | {"particles": particles})).points
    stepper = point.geometry.stepper(point.scheme, point.geometry.count)
    state, began = stepper.start(np.random.SeedSequence(0)), process_time()
    stepper.advance(state, 1)
    return process_time() - began


def main() -> None:
    rows = [["stepper", "compiling (s)"]]
    for kind in KINDS:
        seconds = []
        for _ in range(3):
            with TemporaryDirectory() as folder:
                Path(folder, "mesh.off").write_text(TETRAHEDRON)
                environment = os.environ | {"NUMBA_CACHE_DIR": folder}
                seconds.append(
                    float(
                        subprocess.check_output([sys.executable, __file__, kind], cwd=folder, env=environment)
                    )
                )
        rows.append([kind, f"{np.median(seconds):.1f}"])
    print(table_text(rows))


if __name__ == "__main__":
    print(first_step(sys.argv[1]))
