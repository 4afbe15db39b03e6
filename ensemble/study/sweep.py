"""From the lists of a study to the parameters of each point."""

from collections.abc import Iterator
from itertools import product
from math import isclose, isqrt, prod
from typing import Any

from ensemble import limits
from ensemble.errors import EnsembleError
from ensemble.study.parameters import PARAMETERS, HeightMap, Values, scales
from ensemble.study.sections import Sections
from ensemble.units import parse_quantity


def sweep_points(study: Sections, height_map: HeightMap | None) -> tuple[list[Values], list[str]]:
    """Every combination, the last parameter changing fastest, and the names of those that are swept."""
    written = {name: values for name in PARAMETERS if (values := _written(study, name))}
    swept = [name for name, values in written.items() if len(values) > 1]
    count = prod(map(len, written.values()))
    keys = ", ".join(PARAMETERS[name].key for name in swept)
    if count > limits.SWEEP_POINTS:
        raise EnsembleError(
            f"{keys}: the sweep has {count} points; the limit is {limits.SWEEP_POINTS}, so split it"
        )
    if count * study.replicas > limits.MEMBRANES:
        raise EnsembleError(
            f"replicas: {count * study.replicas} membranes in all; "
            f"the limit is {limits.MEMBRANES}, so split the study"
        )
    combinations = product(*written.values())
    points = [_resolve(dict(zip(written, chosen, strict=True)), study, height_map) for chosen in combinations]
    _refuse_repeats(points, written)
    return points, swept


def _written(study: Sections, name: str) -> tuple[Any, ...]:
    section, key = PARAMETERS[name].key.split(".")
    value = getattr(getattr(study, section), key, None)
    return value if isinstance(value, tuple) else () if value is None else (value,)


def _resolve(written: dict[str, Any], study: Sections, height_map: HeightMap | None) -> Values:
    values: dict[str, Any] = {}
    if height_map:
        values = {"lattice": height_map.heights.shape[1], "spacing": height_map.pixel_x, "is_frozen": True}
    # The order of the parameters puts the lattice, spacing and temperature before those that use them.
    for name, value in written.items():
        key, unit, _ = PARAMETERS[name]
        values[name] = in_unit(value, unit, values, key) if isinstance(value, str) else value
    if "radius" in values:
        values = {"spontaneous_curvature": 0.0, "rigidity": values["kappa"], "back_reaction": True} | values
    if study.tethers and study.tethers.positions:
        values["tether_positions"] = list(_tether_positions(study.tethers.positions, values))
    if "tether_spacing" in values:
        _check_mesh(values["lattice"] * values["spacing"], values["tether_spacing"])
    return values


def in_unit(text: str, unit: str, values: Values, key: str) -> float:
    try:
        value = parse_quantity(text).in_unit(unit, scales(values) if "spacing" in values else (1, 1, 1))
    except ArithmeticError:
        value = float("inf")
    if value != 0 and not 1 / limits.MAGNITUDE < abs(value) < limits.MAGNITUDE:
        raise EnsembleError(
            f"{key}: {text!r} is far outside any physical range; check the number and its unit"
        )
    return value


def _tether_positions(positions: tuple[tuple[str, str], ...], values: Values) -> Iterator[list[float]]:
    side, seen = values["lattice"] * values["spacing"], set()
    for position in positions:
        point = [in_unit(text, "nm", values, "tethers.positions") for text in position]
        if (place := tuple(round(coordinate / side % 1, 9) % 1 for coordinate in point)) in seen:
            raise EnsembleError(
                f"tethers.positions: {list(position)} repeats a point of the periodic patch; remove it"
            )
        seen.add(place)
        yield point


def _check_mesh(side: float, spacing: float) -> None:
    count = max(1, round(side / spacing))
    if count > isqrt(limits.TETHERS):
        raise EnsembleError(
            f"tethers.spacing: this makes {count**2} tethers; the limit is {limits.TETHERS}, so widen it"
        )
    if not isclose(count * spacing, side, rel_tol=1e-5):
        raise EnsembleError(
            f"tethers.spacing: {spacing:g} nm does not divide the periodic patch of {side:g} nm; "
            f'"{side / count:.7g} nm" does'
        )


def _refuse_repeats(points: list[Values], written: dict[str, tuple[Any, ...]]) -> None:
    """Two equal points would share their random numbers, and pass for twice the evidence."""
    first_seen: dict[tuple[Any, ...], tuple[int, ...]] = {}
    for values, indices in zip(
        points, product(*(range(len(axis)) for axis in written.values())), strict=True
    ):
        earlier = first_seen.setdefault(tuple(values[name] for name in written), indices)
        for name, old, new in zip(written, earlier, indices, strict=True):
            if old != new:
                raise EnsembleError(
                    f"{PARAMETERS[name].key}: {written[name][new]!r} repeats a value; remove it"
                )
