"""From the lists of a study to the parameters of each point."""

from collections.abc import Mapping
from itertools import product
from math import isclose, isqrt, prod
from typing import cast

from ensemble import limits
from ensemble.description.parameters import DECLARED, MapLabel, Parameters
from ensemble.description.resolving import resolve
from ensemble.description.sections import StudyKeys
from ensemble.errors import EnsembleError


def sweep_points(study: StudyKeys, surface: MapLabel | None) -> tuple[list[Parameters], list[str]]:
    """Every combination, the last parameter changing fastest, and the names of those that are swept."""
    written = {name: values for name in DECLARED if (values := _written(study, name))}
    swept = [name for name, values in written.items() if len(values) > 1]
    count, replicas = prod(map(len, written.values())), study.get("replicas", 1)
    keys = ", ".join(DECLARED[name].path for name in swept)
    if count > limits.SWEEP_POINTS:
        raise EnsembleError(
            f"{keys}: the sweep has {count} points; the limit is {limits.SWEEP_POINTS}, so split it"
        )
    if count * replicas > limits.MEMBRANES:
        raise EnsembleError(
            f"replicas: {count * replicas} membranes in all; "
            f"the limit is {limits.MEMBRANES}, so split the study"
        )
    points = [
        resolve(dict(zip(written, chosen, strict=True)), surface) for chosen in product(*written.values())
    ]
    for point in points:
        _check_tethers(point)
    _refuse_repeats(points, written)
    return points, swept


def _written(study: StudyKeys, name: str) -> tuple[object, ...]:
    section, key, declaration = DECLARED[name]
    value = cast(Mapping[str, object], study.get(section, {})).get(key)
    if value is None:
        return ()
    return value if declaration.sweeps and isinstance(value, tuple) else (value,)


def _check_tethers(point: Parameters) -> None:
    tethers, side, seen = point.tethers or {}, point.lattice * point.spacing, set()
    for x, y in tethers.get("positions", ()):
        if (place := tuple(round(coordinate / side % 1, 9) % 1 for coordinate in (x, y))) in seen:
            raise EnsembleError(
                f"tethers.positions: ({x:g} nm, {y:g} nm) repeats a point of the periodic patch; remove it"
            )
        seen.add(place)
    if "spacing" in tethers:
        _check_mesh(side, tethers["spacing"])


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


def _refuse_repeats(points: list[Parameters], written: dict[str, tuple[object, ...]]) -> None:
    """Two equal points would share their random numbers, and pass for twice the evidence."""
    first_seen: dict[str, tuple[int, ...]] = {}
    for point, indices in zip(points, product(*(range(len(axis)) for axis in written.values())), strict=True):
        earlier = first_seen.setdefault(repr(point), indices)
        for name, old, new in zip(written, earlier, indices, strict=True):
            if old != new:
                raise EnsembleError(
                    f"{DECLARED[name].path}: {written[name][new]!r} repeats a value; remove it"
                )
