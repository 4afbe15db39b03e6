"""From checked text to the numbers of one point. Unit strings end here."""

from collections.abc import Mapping
from math import nan
from typing import cast

from ensemble import limits
from ensemble.description.keys import in_unit
from ensemble.description.parameters import (
    DECLARED,
    NANOMETRES_PER_MICROMETRE,
    MapLabel,
    Parameters,
    Value,
    scales_of,
)
from ensemble.errors import EnsembleError
from ensemble.units import Scales


def resolve(written: Mapping[str, object], surface: MapLabel | None = None) -> Parameters:
    """`written` has one checked value for each parameter that is given, by its flat name."""
    absolute = {
        name: cast(float, _value(name, value, Scales()))
        for name, value in written.items()
        if DECLARED[name].key.absolute or name == "lattice"
    }
    if "patch" in absolute:
        absolute |= {
            "lattice": _lattice(absolute["patch"], absolute["cutoff"]),
            "spacing": absolute["cutoff"],
        }
    if "spacing" in absolute:
        scales = scales_of(int(absolute["lattice"]), absolute["spacing"], absolute["temperature"])
    else:
        assert surface
        scales = scales_of(surface.columns, surface.pixel, nan)
    values = {name: _value(name, value, scales) for name, value in written.items()} | absolute
    if "radius" in values:
        values = {"spontaneous_curvature": 0.0, "rigidity": values["kappa"], "back_reaction": True} | values
    return Parameters.from_flat(values, surface)


def _lattice(patch: float, cutoff: float) -> int:
    sites = patch * NANOMETRES_PER_MICROMETRE / cutoff
    if not 3 <= round(sites) <= limits.PATCH:
        raise EnsembleError(
            f"membrane.patch: it is {sites:.3g} times the cutoff; "
            f"make it 3 to {limits.PATCH:.0e} times as long"
        )
    return round(sites)


def _value(name: str, written: object, scales: Scales) -> Value:
    if isinstance(written, tuple):
        return cast(Value, [_value(name, item, scales) for item in written])
    if isinstance(written, str):
        return in_unit(written, DECLARED[name].key.unit, DECLARED[name].path, scales)
    return cast(Value, written)
