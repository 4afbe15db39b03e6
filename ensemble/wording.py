"""Numbers in words and in tables."""

from collections.abc import Sequence
from math import floor, isfinite, log10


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
    """Write a measured value with two digits of its error."""
    if not (isfinite(value) and error > 0 and isfinite(error)):
        return f"{value:.4g}" if isfinite(value) else "-"
    decimals = min(12, max(0, 1 - floor(log10(error))))
    return f"{value:z.{decimals}f} ± {error:.{decimals}f}"


def true_decimals(half_width: float) -> int:
    """Count the decimals that an interval bears out.

    That is the first digit of its half-width, and after 1 or 2 the second.
    """
    return max(2, -floor(log10(half_width / 3))) if half_width > 0 else 4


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
