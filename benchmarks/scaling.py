"""How the cost of a step and its memory grow with the lattice and the particles."""

import tracemalloc

import numpy as np

from benchmarks.timing import in_turn, our_step, system
from ensemble.wording import table_text

SIZES = (128, 1000), (256, 1000), (512, 1000), (1024, 1000), (256, 10_000), (1024, 10_000)


def main() -> None:
    our_step(system(64, 1000))  # so that no import counts as memory
    timers, peaks = [], []
    for lattice, particles in SIZES:
        tracemalloc.start()
        our_step(system(lattice, particles))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        timers.append(our_step(system(lattice, particles + 1)))  # a new stepper, timed without the tracing
    rows = [["N", "particles", "step (µs)", "ns / (N² log₂ N² + 100 particles)", "peak (MB)", "bytes / N²"]]
    for (lattice, particles), step, peak in zip(
        SIZES, np.median(in_turn(timers, 7), axis=1), peaks, strict=True
    ):
        work = lattice**2 * np.log2(lattice**2) + 100 * particles
        figures = (
            f"{1e6 * step:.0f}",
            f"{1e9 * step / work:.2f}",
            f"{peak / 1e6:.1f}",
            f"{peak / lattice**2:.0f}",
        )
        rows.append([str(lattice), str(particles), *figures])
    print(table_text(rows))
