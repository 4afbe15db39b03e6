"""The local kernels of `sheet/fields.py`: values at points from the nodes of a transform."""

from typing import NamedTuple

import numpy as np

from ensemble.arrays import Array
from ensemble.stepper.compiled.jit import kernel
from ensemble.stepper.compiled.lanes import (
    REGISTER,
    Vector,
    gather_four,
    load_register,
    splat_register,
    store,
)
from ensemble.stepper.noise import LANES
from ensemble.stepper.sheet.transform import HALO

Triple = tuple[Vector, Vector, Vector]  # a function and its first two derivatives


class SplineArrays(NamedTuple):
    nodes: Array
    size: tuple[float, float]  # the periods along x and y
    offsets: tuple[int, ...]  # of a point's rows of nodes; their number, the width, is known to the compiler
    pieces: Array  # of `fields.spline_polynomials`
    corners: Array  # (padded point,): the index of its first node
    fractions: Array  # (axis, padded point), of its cell
    weights: Array  # (axis, node, derivative, lane)


class BilinearArrays(NamedTuple):
    nodes: Array
    size: tuple[float, float]


@kernel
def add_scaled(sums: Triple, factor: Vector, terms: Triple) -> Triple:
    return sums[0] + factor * terms[0], sums[1] + factor * terms[1], sums[2] + factor * terms[2]


@kernel
def locate(point: float, cells: int, length: float) -> tuple[np.int32, float]:
    """Return a point's periodic cell and the fraction of it.

    A point that blew up must not index out of bounds.
    """
    turns = point * (1 / length)
    scaled = (turns - np.floor(turns)) * cells
    if not 0 <= scaled < cells:
        scaled = 0.0
    return np.int32(scaled), scaled - np.int32(scaled)


def spline_values(spline: SplineArrays, points: Array, values: Array) -> None:
    """Compute Σ_j B(y - j) Σ_i B(x - i) nodes[j, i] and its derivatives, with a point in each lane."""
    nodes, size, offsets, pieces, corners, fractions, weights = spline
    columns, rows, width = nodes.shape[2] - HALO, nodes.shape[1] - HALO, len(offsets)
    for point in range(points.shape[1]):
        column, fractions[0, point] = locate(points[0, point], columns, size[0])
        row, fractions[1, point] = locate(points[1, point], rows, size[1])
        corners[point] = row * np.uint32(columns + HALO) + column
    per_x, per_y, zero = columns / size[0], rows / size[1], splat_register(0)
    for first in range(0, points.shape[1], REGISTER):
        for axis in range(2):
            _spline_weights(pieces, width, load_register(fractions[axis], first) - 0.5, weights[axis])
        # Subtracting the local height keeps the weights' rounding out of the derivatives.
        level = gather_four(nodes, corners, first, offsets[width // 2] + width // 8 * 4)[width // 2 % 4]
        h = hx = hy = hxx = hyy = hxy = zero
        for j in range(width):
            line = zero, zero, zero
            for i in range(0, width, 4):
                run = gather_four(nodes, corners, first, offsets[j] + i)
                for k in range(4):
                    line = add_scaled(line, run[k] - level, derivatives(weights, i + k, 0))
            y0, y1, y2 = derivatives(weights, width + j, 0)
            h, hx, hxx = add_scaled((h, hx, hxx), y0, line)
            hy, hxy, hyy = hy + y1 * line[0], hxy + y1 * line[1], hyy + y2 * line[0]
        slopes = h + level, hx * per_x, hy * per_y
        curvatures = hxx * (per_x * per_x), hyy * (per_y * per_y), hxy * (per_x * per_y)
        store_rows(values, first, slopes + curvatures)


@kernel
def derivatives(basis: Array, function: int, lane: int) -> Triple:
    """Load a register of each from an array [function, derivative, lane]."""
    start = 3 * function * LANES + lane
    return (
        load_register(basis, start),
        load_register(basis, start + LANES),
        load_register(basis, start + 2 * LANES),
    )


@kernel
def store_rows(rows: Array, first: int, vectors: tuple[Vector, ...]) -> None:
    for row in range(len(vectors)):
        store(rows, row * rows.shape[1] + first, vectors[row])


@kernel
def _spline_weights(pieces: Array, width: int, offset: Vector, weights: Array) -> None:
    """Compute B, B' and B'' for the nodes. Opposite ones share the even and the odd part of a polynomial."""
    square, flat = offset * offset, pieces.flat
    for order in range(3):
        for node in range(width // 2):
            lowest = order * width * width + node
            even = splat_register(flat[lowest + (width - 2) * width])
            odd = splat_register(flat[lowest + (width - 1) * width])
            for power in range(width - 4, -1, -2):
                even = even * square + flat[lowest + power * width]
                odd = odd * square + flat[lowest + (power + 1) * width]
            opposite = odd * offset - even if order == 1 else even - odd * offset
            store(weights, (3 * node + order) * LANES, even + odd * offset)
            store(weights, (3 * (width - 1 - node) + order) * LANES, opposite)


def bilinear_values(lattice: BilinearArrays, points: Array, values: Array) -> None:
    """Compute (1 - ν) [(1 - μ) f₀₀ + μ f₁₀] + ν [(1 - μ) f₀₁ + μ f₁₁] for each field f."""
    nodes, size = lattice
    for point in range(points.shape[1]):
        i, u = locate(points[0, point], nodes.shape[2] - HALO, size[0])
        j, v = locate(points[1, point], nodes.shape[1] - HALO, size[1])
        for field in range(len(nodes)):
            below = (1 - u) * nodes[field, j, i] + u * nodes[field, j, i + 1]
            above = (1 - u) * nodes[field, j + 1, i] + u * nodes[field, j + 1, i + 1]
            values[field, point] = (1 - v) * below + v * above
