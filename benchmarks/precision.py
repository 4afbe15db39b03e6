"""What the quiet estimator gains, and how long a precision takes."""

from time import perf_counter

import numpy as np

import ensemble
from benchmarks.timing import in_turn, our_step, system
from ensemble import analysis
from ensemble.wording import bytes_text, table_text

TURNS = 7
PRECISE = [(15, 10, "10 um^2/s", 2e-4), (50, 20, "1e7 a^2/s", 1e-4), (50, 20, "1e7 a^2/s", 5e-5)]


def gains() -> None:
    """The plain estimator need not pay for the running sums."""
    rows = [["κ (kT)", "plain error", "quiet error", "cost of the sums", "gain at equal work"]]
    summing, bare = in_turn([our_step(system(50, 25), sums_kicks=sums) for sums in (True, False)], TURNS)
    cost = np.median(summing / bare)
    for kappa in 1, 5, 20:
        keys = {"membrane": {"kappa": kappa}, "particles": {"diffusion": "10 um^2/s"}}
        result = ensemble.run(
            ensemble.Study(replicas=100, duration="1 ms", save_every="2 us", seed=1, **keys), progress=False
        )
        plain, quiet = (
            analysis.diffusion(result, window=(0, 4e-6), estimator=way).ratio_error.item()
            for way in ("plain", "quiet")
        )
        rows.append(
            [str(kappa), f"{plain:.2g}", f"{quiet:.2g}", f"{cost:.3f}", f"{plain / quiet / cost**0.5:.1f}"]
        )
    print(table_text(rows))


def precisions() -> None:
    rows = [["N", "κ", "D", "precision", "time (s)", "size", "interval", "frozen", "crossover", "annealed"]]
    for lattice, kappa, diffusion, precision in PRECISE:
        began, sheet = perf_counter(), {"lattice": lattice, "kappa": kappa}
        study = ensemble.Study(
            precision=precision, seed=1, membrane=sheet, particles={"diffusion": diffusion}
        )
        result = ensemble.run(study, progress=False)
        found = analysis.diffusion(result).isel(point=0)
        rows.append([str(lattice), str(kappa), diffusion, f"{precision:g}", f"{perf_counter() - began:.1f}"])
        rows[-1] += [bytes_text(result.nbytes), f"{found.ratio_low:.6f} to {found.ratio_high:.6f}"]
        rows[-1] += [f"{found[name]:.6f}" for name in ("frozen", "crossover", "annealed")]
    print(table_text(rows))


def main() -> None:
    gains()
    print()
    precisions()
