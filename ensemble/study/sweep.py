"""From the lists of a study to the geometry of each point. Quantities become plain numbers here."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import product
from typing import Any

from ensemble.formats.values import in_unit
from ensemble.geometry.base import Geometry
from ensemble.geometry.waves import number_of
from ensemble.physics.spectrum import SpectrumTable
from ensemble.study import checks
from ensemble.study.keys import DECLARED, PARAMETER_UNITS
from ensemble.units import NM_PER_UM, NO_SCALES, Scales, scales_of


def sweep_of(study: Mapping[str, Any]) -> tuple[list[Geometry], list[str]]:
    """Return every combination, the last parameter changing fastest, and the names of those that sweep."""
    shared = checks.geometry_asked_for(study).from_study(study, PARAMETER_UNITS)
    written = {name: values for name in DECLARED if (values := _written(study, name))}
    swept = [name for name, values in written.items() if len(values) > 1]
    checks.require_possible_sweep(study, {name: written[name] for name in swept})
    geometries = [
        replace(shared, parameters=resolve(dict(zip(written, chosen, strict=True)), shared.scales))
        for chosen in product(*written.values())
    ]
    checks.require_distinct(geometries, written)
    return geometries, swept


def _written(study: Mapping[str, Any], name: str) -> tuple[object, ...]:
    """Return the values that the study gives a parameter: none, one or several."""
    section, key, declaration = DECLARED[name]
    value = study.get(section, {}).get(key)
    if value is None:
        return ()
    return value if declaration.sweeps and isinstance(value, tuple) else (value,)


def resolve(written: Mapping[str, object], scales: Scales = NO_SCALES) -> dict[str, Any]:
    """Convert one checked value for each parameter to the units of a result, and add what follows from them.

    A membrane sets kT, a and L itself. Without one, `scales` gives their values.
    """
    first = [name for name in written if DECLARED[name].key.absolute or name == "lattice"]
    numbers = {name: _number(name, written[name], NO_SCALES) for name in first}
    if "patch" in numbers:
        sites = numbers["patch"] * NM_PER_UM / numbers["cutoff"]
        checks.require_possible_patch(sites)
        numbers |= {"lattice": round(sites), "spacing": numbers["cutoff"]}
    if "lattice" in numbers:
        scales = scales_of(numbers["lattice"], numbers["spacing"], numbers["temperature"])
    numbers |= {name: _number(name, value, scales) for name, value in written.items() if name not in first}
    if "radius" in numbers:
        return {"spontaneous_curvature": 0.0, "rigidity": numbers["kappa"], "back_reaction": True} | numbers
    return numbers


def _number(name: str, written: object, scales: Scales) -> Any:
    if isinstance(written, tuple):  # the positions of tethers
        return [_number(name, item, scales) for item in written]
    if isinstance(written, str):
        return in_unit(written, DECLARED[name].key.unit, DECLARED[name].path, scales)
    return number_of(written) if isinstance(written, SpectrumTable) else written
