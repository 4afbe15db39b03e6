"""Quantities that users pass to functions and commands."""

from numbers import Real

from ensemble import limits
from ensemble.errors import EnsembleError
from ensemble.formats.values import Sign, quantity
from ensemble.units import parse_quantity


def in_unit(value: object, name: str, unit: str, example: str, sign: Sign = "positive") -> float:
    """The argument `name`, which must carry a unit like the example's, as a number of `unit`."""
    try:
        number = parse_quantity(quantity(example, sign, absolute=True)(value)).in_unit(unit)
    except ValueError as error:
        raise EnsembleError(f"{name}: {error}") from None
    if (number or sign == "positive") and not 1 / limits.MAGNITUDE < abs(number) < limits.MAGNITUDE:
        raise EnsembleError(f"{name}: this is far outside any physical range; check the number and its unit")
    return number


def seconds(value: object, name: str) -> float:
    """A lag, from a number of seconds or a quantity such as "10 us"."""
    return in_unit(f"{value} s" if isinstance(value, Real) else value, name, "s", "10 us", "not negative")
