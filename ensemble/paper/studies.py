"""The runs behind the figures. docs/methods/paper.md says where they depart from the paper's.

Users keep these runs. A study that changes needs a new name, or it would conflict with the old file.
"""

from typing import Any

from ensemble.physics.spectrum import Helfrich
from ensemble.physics.system import Membrane
from ensemble.physics.theory import annealed_ratio, frozen_ratio, slope_variance

DIFFUSIONS = 1e4, 1e5, 1e6, 5e6, 1e7  # a²/s
FROZEN_DIFFUSIONS = 1e5, 1e6, 5e6, 1e7
RIGIDITIES = [1, 2, 5, 10, 20, 50]
WINDOW = 1, 3  # D·lag in a², at which ratios for different D are compared
DRIFT_INTERVALS = 40e-9, 20e-9, 5e-9, 4e-9, 2.5e-9  # s; they resolve both the modes and the passage
_MEMBRANE = {"lattice": 50, "spacing": "10 nm", "viscosity": "2.4e-7 kT*s/a^3"}

# Long-time values cost several times less than on the paper's lattice, and their curve is much the same.
CROSSOVER_LATTICE = 17
CROSSOVER = {  # for each κ: the precision as a share of the gap between the limits, and the values of D
    1: (0.07, (1e4, 1e5, 1e6, 1e7, 1e8)),
    2: (0.08, (1e4, 1e5, 1e6, 1e7)),
    5: (0.08, (3e4, 3e5, 3e6, 3e7)),
    10: (0.1, (1e5, 1e6, 3e6, 1e7, 3e7)),
    20: (0.1, (1e5, 1e6, 3e6, 1e7, 3e7)),
}


def name(kind: str, diffusion: float) -> str:
    return f"{kind}-D{diffusion:.0e}".replace("+0", "")


def crossover_name(kappa: float, diffusion: float) -> str:
    return name(f"crossover-kappa{kappa}", diffusion)


def free_membrane(lattice: int, kappa: float, tension: float = 0) -> Membrane:
    """Make a membrane in the paper's solvent, for the theory. The tension is σL²."""
    return Membrane(lattice, Helfrich(kappa, tension / lattice**2), viscosity=2.4e-7)


def studies() -> dict[str, dict[str, Any]]:
    """Return the keywords of `Study`, by the name of the result.

    Each has its own seed, or they would share noise.
    """
    tense, frozen = {"kappa": 5, "tension": "500 kT/L^2"}, {"kappa": 1, "frozen": True}
    both_tensions = {"kappa": RIGIDITIES, "tension": [0, "500 kT/L^2"]}
    found = {
        "spectrum": _study(2007, 250, 1e-6, 1, tense, save_height_every="1 us"),
        "relaxation": _study(2008, 40, 0.5e-6, 400, tense, save_height_every="0.5 us"),
        "ratio-tensions": _study(3000, 16, 5e-6, 200, both_tensions, 1e5),
        "ratio-frozen": _study(3001, 160, 1e-5, 50, {"kappa": [1, 2], "frozen": True}, 1e5),
        "frozen-spectral": _drift(2030, 100, 0.025 / 1e5, 640, frozen, 1e5, "spectral"),
    }
    for index, (diffusion, interval) in enumerate(zip(DIFFUSIONS, DRIFT_INTERVALS, strict=True)):
        found[name("ratio", diffusion)] = _study(
            3010 + index, 40, 1 / diffusion, 100, {"kappa": RIGIDITIES}, diffusion
        )
        found[name("drift", diffusion)] = _drift(
            2012 + 3 * index, 24, interval, 2000, {"kappa": [1, 2]}, diffusion, "bilinear"
        )
    for seed, diffusion in enumerate(FROZEN_DIFFUSIONS, 2026):
        found[name("frozen", diffusion)] = _drift(
            seed, 100, 0.025 / diffusion, 640, frozen, diffusion, "bilinear"
        )
    for seed, diffusion in enumerate((1e5, 1e7), 3020):
        found[name("ratio-bilinear", diffusion)] = _study(
            seed, 16, 1 / diffusion, 60, {"kappa": 1}, diffusion, numerics={"interpolation": "bilinear"}
        )
    for kappa, (share, diffusions) in CROSSOVER.items():
        found |= {crossover_name(kappa, each): _long_time(kappa, each, share) for each in diffusions}
    return found


def _long_time(kappa: float, diffusion: float, share: float) -> dict[str, Any]:
    variance = slope_variance(free_membrane(CROSSOVER_LATTICE, kappa))
    return {
        "seed": 3030,  # no two of these have the same point
        "precision": float(f"{share * (annealed_ratio(variance) - frozen_ratio(variance)):.2g}"),
        "membrane": _MEMBRANE | {"lattice": CROSSOVER_LATTICE, "kappa": kappa},
        "particles": {"count": 32, "diffusion": f"{diffusion} a^2/s"},
    }


def _study(
    seed: int,
    replicas: int,
    interval: float,
    intervals: int,
    membrane: dict[str, Any],
    diffusion: float = 0,
    count: int = 32,  # the compiled stepper moves 32 particles for the price of 25
    **more: Any,
) -> dict[str, Any]:
    return {
        "seed": seed,
        "replicas": replicas,
        "duration": f"{intervals * interval:.12g} s",
        "save_every": f"{interval:.12g} s",
        "membrane": _MEMBRANE | membrane,
        "particles": {"count": count, "diffusion": f"{diffusion} a^2/s"} if diffusion else {"count": 0},
        **more,
    }


def _drift(
    seed: int,
    replicas: int,
    interval: float,
    intervals: int,
    membrane: dict[str, Any],
    diffusion: float,
    interpolation: str,
) -> dict[str, Any]:
    return _study(
        seed,
        replicas,
        interval,
        intervals,
        membrane,
        diffusion,
        count=25,
        save=["drift"],
        numerics={"interpolation": interpolation},
    )
