"""Brownian motion at a seam, where two copies of a map that is not periodic meet.

The slope across a seam is the same on both sides, but the slope p along it jumps, and with it the seam's own
length element ℓ = √(1 + p²). The distance from the seam is then a skew Brownian motion: a path that
touches it leaves to either side with odds in the ratio of their ℓ. That keeps the density √g.
"""

import numpy as np

from ensemble.arrays import Value


def on_map(point: Value, edge: Value, size: Value) -> Value:
    """Return the same place on the copy of the map that begins at `edge`."""
    return point - size * np.floor((point - edge) / size)


def seam_shift(
    D_dt: float, start: Value, end: Value, across: Value, here: Value, beyond: Value, uniform: Value
) -> tuple[Value, Value]:
    """Return how far to move the end of a step that ignored the seam: away from the seam, and along it.

    `start` > 0 and `end` are the distances from the seam, and `across` is the slope in their direction.
    `here` and `beyond` are the slopes along it. An end on the side of smaller ℓ changes sides with the chance

        |ℓ_beyond - ℓ_here|/(ℓ_beyond + ℓ_here) × the chance that the path touched the seam
    """
    length_here, length_beyond = np.sqrt(1 + here * here), np.sqrt(1 + beyond * beyond)
    mobility_here, lean_here = _conormal(across, here)
    touched = np.exp(-np.maximum(start * end, 0) / (D_dt * mobility_here))
    chance = touched * np.sign(end) * (length_beyond - length_here) / (length_beyond + length_here)
    side = np.sign(end) * np.copysign(1.0, uniform - chance)
    mobility, lean = _conormal(across, (here + beyond + side * (here - beyond)) / 2)
    final = side * np.abs(end) * np.sqrt(mobility / mobility_here)
    return final - end, final * lean - end * lean_here


def _conormal(across: Value, along: Value) -> tuple[Value, Value]:
    """Return gⁿⁿ and gⁿᵗ/gⁿⁿ.

    The second says how a line that meets the seam at right angles on the sheet leans in the plane.
    """
    squared_length = 1 + along * along
    return squared_length / (squared_length + across * across), -across * along / squared_length
