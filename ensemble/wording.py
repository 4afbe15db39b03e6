"""Numbers in words and in tables."""

from collections.abc import Iterable, Sequence
from math import floor, inf, isfinite, log10

PLAIN_POWERS = range(-4, 5)  # of ten, of the numbers that are written out
MOST_DECIMALS = 12


def with_unit(value: float | bool, unit: str, digits: int = 6) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:.{digits}g} {unit}".removesuffix(" 1")


def with_error(value: float, error: float = float("nan")) -> str:
    """Write a value and its error to four decimals, or to as many as the error needs.

    A dash stands for NaN.
    """
    if not isfinite(value):
        return "-"
    decimals = max(4, -floor(log10(error))) if error > 0 else 4
    return f"{value:.{decimals}f}" + (f" ± {error:.{decimals}f}" if isfinite(error) else "")


def to_its_error(value: float, error: float) -> str:
    """Write a measured value with two digits of its error, as in `0.431 ± 0.012` or `(3.66 ± 0.24)e+06`."""
    if not (isfinite(value) and 0 < error < inf):
        return with_digits(value, 4) if isfinite(value) else "-"
    power, decimals = _scale_of(value, error)
    text = f"{value / 10.0**power:z.{decimals}f} ± {error / 10.0**power:.{decimals}f}"
    return f"({text})e{power:+03d}" if power else text


def interval_text(low: float, high: float, error: float) -> str:
    """Write the ends of an interval with as many digits as `to_its_error` gives its middle."""
    if not (isfinite(high - low) and 0 < error < inf):
        return "-"
    power, decimals = _scale_of((low + high) / 2, error)
    return " to ".join(
        f"{end / 10.0**power:z.{decimals}f}" + (f"e{power:+03d}" if power else "") for end in (low, high)
    )


def _scale_of(value: float, error: float) -> tuple[int, int]:
    """Return the power of ten to take out, which is 0 for ordinary sizes, and the decimals to keep."""
    size, last_digit = floor(log10(max(abs(value), error))), floor(log10(error)) - 1
    power = 0 if size in PLAIN_POWERS and last_digit < 2 else size
    return power, min(MOST_DECIMALS, max(0, power - last_digit))


def with_digits(value: float, digits: int) -> str:
    """Round to so many significant digits, and use a power of ten only for very large or small numbers."""
    return f"{float(f'{value:.{digits}g}'):zg}"


def time_text(seconds: float) -> str:
    """Write a time of an experiment in s, ms or us."""
    unit, size = ("s", 1) if seconds >= 1 else ("us", 1e-6) if 0 < seconds < 1e-4 else ("ms", 1e-3)
    return f"{with_digits(seconds / size, 4)} {unit}"


def true_decimals(half_width: float) -> int:
    """Count the decimals that an interval bears out.

    That is the first digit of its half-width, and after 1 or 2 the second.
    """
    return max(2, -floor(log10(half_width / 3))) if half_width > 0 else 4


def listed(items: Iterable[str], last: str = "and") -> str:
    """Join items as in `a, b and c`."""
    *others, final = items
    return f"{', '.join(others)} {last} {final}" if others else final


def table_text(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("   ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def bytes_text(count: float) -> str:
    for unit in "B", "kB", "MB", "GB", "TB":
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} PB"


def seconds_text(seconds: float) -> str:
    for unit, size in ("years", 3.156e7), ("days", 86400), ("h", 3600), ("min", 60):
        if seconds >= 2 * size:
            return f"{seconds / size:.0f} {unit}" if seconds >= 10 * size else f"{seconds / size:.1f} {unit}"
    return f"{seconds:.0f} s" if seconds >= 10 else f"{seconds:.1f} s"
