"""The kinds of value that users write in a study, or pass to a function or a command.

Each check returns the value in a form fit for JSON, or raises ValueError with a message for the user.
"""

import re
from collections.abc import Callable
from math import inf, isnan
from numbers import Real
from typing import Any, Literal, SupportsFloat

import numpy as np

from ensemble import limits
from ensemble.errors import EnsembleError
from ensemble.units import NO_SCALES, ParsedQuantity, Scales, parse_quantity, parse_unit

Quantity = str | SupportsFloat  # text with a unit, a bare number, or a quantity of Pint or Astropy
Check = Callable[[Any], Any]
Sign = Literal["positive", "not negative", "any"]
_WHOLE = r"\s*\d{1,30}(\.0*)?(\.?\d*[eE]\+?\d\d?)?\s*"


def quantity(example: str, sign: Sign = "positive", *, absolute: bool = False) -> Check:
    """Make a check for a number with a unit like the example's. An `absolute` one cannot use kT, a or L."""
    wanted = parse_quantity(example)
    unit = example.split(" ", 1)[1]

    def check(value: Any) -> str:
        text = _as_text(value)
        given = parse_quantity(text)
        if not any(given.dimension) and re.fullmatch(r"[-+\d.eE\s]+", text):
            if given.size != 0 and unit != "kT":
                raise ValueError(f'{text} needs a unit, as in "{text} {unit}"')
            text = f"{text} {unit}"
        elif given.dimension != wanted.dimension:
            raise ValueError(f'{text!r} has the wrong dimension; write something like "{example}"')
        if absolute and any(given.scales):
            raise ValueError(f'{text!r} cannot use kT, a or L here; write something like "{example}"')
        _check_sign(text, given, sign)
        return text

    return check


def whole_number(least: int, most: int) -> Check:
    def check(value: Any) -> int:
        number: Any = value
        if isinstance(value, str) and re.fullmatch(_WHOLE, value, re.ASCII):
            number = int(value) if value.strip().isdigit() else float(value)
        is_number = isinstance(number, Real) and not isinstance(number, bool)
        if not is_number or not abs(number) < inf or number != number // 1:
            raise ValueError(f"{_short(value)} is not a whole number; write one from {least} to {most}")
        if not least <= int(number) <= most:
            raise ValueError(f"{_short(value)} is outside the limits; write a number from {least} to {most}")
        return int(number)

    return check


def flag(value: Any) -> bool:
    if str(value).strip().lower() not in ("true", "false"):
        raise ValueError(f"{_short(value)} is neither true nor false; write one of them")
    return str(value).strip().lower() == "true"


def choice(*options: str) -> Check:
    def check(value: Any) -> str:
        if not isinstance(value, str) or value.strip().lower() not in options:
            raise ValueError(f"{_short(value)} is not a choice; write {' or '.join(map(repr, options))}")
        return value.strip().lower()

    return check


def length_unit(value: Any) -> str:
    if not isinstance(value, str) or parse_unit(value)[1:] != parse_unit("m")[1:]:
        raise ValueError(f'{_short(value)} is not a unit of length; write something like "nm"')
    return value


def pair(check: Check, meaning: str) -> Check:
    def check_both(value: Any) -> tuple[Any, ...]:
        if as_list(value) is None or len(value) != 2:
            raise ValueError(f"write {meaning}")
        return tuple(check(item) for item in value)

    return check_both


def pixel_lengths(value: Any) -> Any:
    """Check the side of a pixel, or its two sides as [x, y] or as in "40 nm x 80 nm"."""
    length = quantity("40 nm", absolute=True)
    if (
        isinstance(value, str)
        and len(sides := re.split(r"(?<=[^\d\s.])\s*[x×,]\s*(?=[\d.])", value[:400])) > 1
    ):
        value = sides
    return length(value) if as_list(value) is None else pair(length, "one length, or [x, y]")(value)


def factor(value: Any) -> float:
    if (
        not isinstance(value, Real)
        or isinstance(value, bool)
        or not 1 / limits.MAGNITUDE < float(value) < limits.MAGNITUDE
    ):
        raise ValueError(f"{_short(value)} is not a factor; write a plain number above zero, as in 0.1")
    return float(value)


def sweep(check: Check, listed: Check) -> Check:
    """Extend a check of one value to a list of them, which `listed` tells from a single one."""

    def check_each(value: Any) -> Any:
        values = listed(value)
        if values is None:
            return check(value)
        if not 0 < len(values) <= limits.SWEEP_POINTS:
            raise ValueError(f"a list needs from 1 to {limits.SWEEP_POINTS} values, not {len(values)}")
        return tuple(check(item) for item in values)

    return check_each


def as_list(value: Any) -> Any:
    """Return a sequence as it is, with its unit if it has one, or None for a single value."""
    return value if isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0 else None


def split_unit(value: Any) -> tuple[Any, str | None]:
    """Return the plain numbers of a value or an array, and its unit if it carries one."""
    if hasattr(value, "dims"):  # xarray, perhaps around one of the others
        numbers, unit = split_unit(value.data)
        return np.asarray(numbers), unit or value.attrs.get("units")
    if hasattr(value, "magnitude"):  # Pint
        return value.magnitude, f"{value.units:~C}"
    if hasattr(value, "unit") and hasattr(value, "value"):  # Astropy
        return value.value, str(value.unit)
    return value, None


def _as_text(value: Any) -> str:
    if isinstance(value, str):
        return value.strip()
    if getattr(value, "ndim", 0) == 0:
        number, unit = split_unit(value)
        if unit:
            return f"{float(number)!r} {unit}"
        if isinstance(number, Real | np.ndarray) and not isinstance(number, bool):
            return str(number)
    raise ValueError(f"{_short(value)} is not a quantity; write one number and its unit, in quotes")


def _check_sign(text: str, given: ParsedQuantity, sign: Sign) -> None:
    if sign == "positive" and given.size <= 0:
        raise ValueError(f"{text!r} must be above zero")
    if sign == "not negative" and given.size < 0:
        raise ValueError(f"{text!r} cannot be negative")


def _short(value: Any) -> str:
    text = " ".join(repr(value).split())
    return text if len(text) <= 40 else text[:37] + "..."


def in_unit(text: str, unit: str, name: str, scales: Scales = NO_SCALES) -> float:
    """Convert a checked quantity to a number of `unit`. An error calls it `name`."""
    try:
        number = parse_quantity(text).in_unit(unit, scales)
    except ArithmeticError:
        number = inf
    if isnan(number):
        raise EnsembleError(
            f"{name}: {text!r} uses kT, a or L, which this study does not set; use other units"
        )
    if parse_quantity(text).size and not 1 / limits.MAGNITUDE < abs(number) < limits.MAGNITUDE:
        raise EnsembleError(
            f"{name}: {text!r} is far outside any physical range; check the number and its unit"
        )
    return number


def argument(value: object, name: str, unit: str, example: str, sign: Sign = "positive") -> float:
    """Check an argument that must carry a unit like the example's, and convert it to a number of `unit`."""
    return in_unit(checked(name, value, quantity(example, sign, absolute=True)), unit, name)


def checked(name: str, value: object, check: Check) -> Any:
    """Apply a check, and put `name` before its complaint."""
    try:
        return check(value)
    except ValueError as error:
        raise EnsembleError(f"{name}: {error}") from None


def seconds(value: object, name: str) -> float:
    """Check a lag, which is a number of seconds or a quantity such as "10 us", and return it in seconds."""
    return argument(f"{value} s" if isinstance(value, Real) else value, name, "s", "10 us", "not negative")


def depth_range(value: Any) -> tuple[float, float]:
    """Check the two heights between which spots are seen, and return them in µm."""
    check = pair(quantity("150 nm", "any", absolute=True), 'two heights, as in ("0 nm", "150 nm")')
    low, high = (in_unit(end, "um", "depth") for end in checked("depth", value, check))
    if not 0 <= low < high:
        raise EnsembleError(
            "depth: give two rising heights above the shape's lowest point, as in "
            '"0 nm" "150 nm" for TIRF, or "300 nm" "700 nm" for the middle of a rod that is 1 um wide'
        )
    return low, high
