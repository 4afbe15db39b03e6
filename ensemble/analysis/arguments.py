"""Quantities that users pass to the analysis."""

from numbers import Real
from typing import Any

from ensemble.errors import EnsembleError
from ensemble.formats.values import quantity
from ensemble.units import parse_quantity


def seconds(value: Any, name: str) -> float:
    """From a number of seconds, or a quantity such as "10 us"."""
    try:
        check = quantity("10 us", "not negative", absolute=True)
        return parse_quantity(check(f"{value} s" if isinstance(value, Real) else value)).in_unit("s")
    except ValueError as error:
        raise EnsembleError(f"{name}: {error}") from None
