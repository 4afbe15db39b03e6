"""The types of arrays in annotations, and a way to go through a large one in pieces."""

from collections.abc import Iterator
from typing import Any

from numpy.typing import NDArray

Array = NDArray  # of any type: the steppers work in single precision, the theory in double
Value = Any  # a float, an array or a compiled vector, for formulas that serve all three
Pair = tuple[Value, Value]


def blocks(count: int, size: int) -> Iterator[slice]:
    """Split `range(count)` into slices of at most `size`."""
    return (slice(start, min(count, start + size)) for start in range(0, count, size))
