"""The runs behind the figures. docs/validation.md says where they depart from the paper's."""

from typing import Any

DIFFUSIONS = 1e4, 1e5, 1e6, 5e6, 1e7  # a²/s
FROZEN_DIFFUSIONS = 1e5, 1e6, 5e6, 1e7
RIGIDITIES = [1, 2, 5, 10, 20, 50]
WINDOW = 1, 3  # D·lag in a², at which ratios for different D are compared
DRIFT_INTERVALS = 40e-9, 20e-9, 5e-9, 4e-9, 2.5e-9  # s; they resolve both the modes and the passage
QUICK_SHARE = 10


def name(kind: str, diffusion: float) -> str:
    return f"{kind}-D{diffusion:.0e}".replace("+0", "")


def studies() -> dict[str, dict[str, Any]]:
    """Keywords of `Study`, by the name of the result."""
    tense = {"kappa": 5, "tension": "500 kT/L^2"}
    found = {
        "spectrum": _study(250, 1e-6, 1, tense, save_height_every="1 us"),
        "relaxation": _study(40, 0.5e-6, 400, tense, save_height_every="0.5 us"),
        "tensions": _study(100, 5e-6, 400, {"kappa": RIGIDITIES, "tension": [0, "500 kT/L^2"]}, 1e5),
    }
    for diffusion, interval in zip(DIFFUSIONS, DRIFT_INTERVALS, strict=True):
        found[name("rigidities", diffusion)] = _study(
            100, 1 / diffusion, 100, {"kappa": RIGIDITIES}, diffusion
        )
        found[name("precise", diffusion)] = _precise({"kappa": [1, 2]}, diffusion)
        found[name("drift", diffusion)] = _drift(24, interval, 2000, {"kappa": [1, 2]}, diffusion, "bilinear")
    found["precise-frozen"] = _precise({"kappa": [1, 2], "frozen": True}, 1e5)
    frozen = {"kappa": 1, "frozen": True}
    for diffusion in FROZEN_DIFFUSIONS:
        found[name("frozen", diffusion)] = _drift(100, 0.025 / diffusion, 640, frozen, diffusion, "bilinear")
    found["frozen-spectral"] = _drift(100, 0.025 / 1e5, 640, frozen, 1e5, "spectral")
    for diffusion in 1e5, 1e7:
        bilinear = {"interpolation": "bilinear"}
        found[name("bilinear", diffusion)] = _study(
            100, 1 / diffusion, 100, {"kappa": 1}, diffusion, numerics=bilinear
        )
    # With one seed, equal points of different studies would share their random numbers.
    return {key: {**study, "seed": 2007 + number} for number, (key, study) in enumerate(found.items())}


def _study(
    replicas: int,
    interval: float,
    intervals: int,
    membrane: dict[str, Any],
    diffusion: float = 0,
    count: int = 25,
    **more: Any,
) -> dict[str, Any]:
    return {
        "replicas": replicas,
        "duration": f"{intervals * interval:.12g} s",
        "save_every": f"{interval:.12g} s",
        "membrane": {"lattice": 50, "spacing": "10 nm", "viscosity": "2.4e-7 kT*s/a^3", **membrane},
        "particles": {"count": count, "diffusion": f"{diffusion} a^2/s"} if diffusion else {"count": 0},
        **more,
    }


def _precise(membrane: dict[str, Any], diffusion: float) -> dict[str, Any]:
    """Enough for an error under 0.002. The compiled stepper moves 32 particles for the price of 25."""
    return _study(320, 1 / diffusion, 150, membrane, diffusion, count=32)


def _drift(
    replicas: int,
    interval: float,
    intervals: int,
    membrane: dict[str, Any],
    diffusion: float,
    interpolation: str,
) -> dict[str, Any]:
    return _study(
        replicas,
        interval,
        intervals,
        membrane,
        diffusion,
        save=["drift"],
        numerics={"interpolation": interpolation},
    )
