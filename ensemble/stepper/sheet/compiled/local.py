"""The local kernels of `sheet/fields.py`: values at points from the nodes of a transform."""

from typing import NamedTuple

import numpy as np

from ensemble.arrays import Array
from ensemble.stepper.compiled.jit import kernel
from ensemble.stepper.compiled.lanes import Vector, load, splat, store, transpose
from ensemble.stepper.noise import LANES
from ensemble.stepper.sheet.fields import SPLINE_POLYNOMIALS, SPLINE_WIDTH
from ensemble.stepper.sheet.transform import HALO

Triple = tuple[Vector, Vector, Vector]  # a function and its first two derivatives
_HALF = SPLINE_WIDTH // 2
_SQUARE = LANES * LANES
_PIECES = SPLINE_POLYNOMIALS.astype(np.float32)


class SplineScratch(NamedTuple):
    """These are the spline's buffers for a block of 16 points."""

    cells: Array  # (axis, point)
    fractions: Array  # (axis, point)
    levels: Array  # (point,)
    weights: Array  # (axis, node × derivative × point)
    lines: Array  # (derivative along y, point, node along x), and then transposed


@kernel
def add_scaled(sums: Triple, factor: Vector, terms: Triple) -> Triple:
    return sums[0] + factor * terms[0], sums[1] + factor * terms[1], sums[2] + factor * terms[2]


@kernel
def locate(point: float, cells: int, length: float) -> tuple[np.int32, float]:
    """Return a point's periodic cell and the fraction of it.

    A point that blew up must not index out of bounds.
    """
    turns = point / length
    scaled = (turns - np.floor(turns)) * cells
    if not 0 <= scaled < cells:
        scaled = 0.0
    return np.int32(scaled), scaled - np.int32(scaled)


@kernel
def spline_values(nodes: Array, size: Array, points: Array, scratch: SplineScratch, values: Array) -> None:
    """Compute Σ_i B(x - i) Σ_j B(y - j) nodes[j, i] and its derivatives.

    The lanes run over the points, except in the inner sum, where they run along a row of nodes.
    """
    cells = nodes.shape[2] - HALO, nodes.shape[1] - HALO
    per_x, per_y = cells[0] / size[0], cells[1] / size[1]
    for first in range(0, points.shape[1], LANES):
        count = min(LANES, points.shape[1] - first)
        for axis in range(2):
            along, cell, fraction = points[axis, first:], scratch.cells[axis], scratch.fractions[axis]
            for lane in range(count):
                cell[lane], fraction[lane] = locate(along[lane], cells[axis], size[axis])
            _spline_weights(load(fraction, 0) - 0.5, scratch.weights[axis])
        _sum_along_y(nodes, count, scratch)
        h = hx = hy = hxx = hyy = hxy = splat(0)
        for i in range(SPLINE_WIDTH):
            x = _triple(scratch.weights, 3 * i * LANES, LANES)
            y0, y1, y2 = _triple(scratch.lines, i * LANES, _SQUARE)
            h, hx, hxx = add_scaled((h, hx, hxx), y0, x)
            hy, hxy, hyy = hy + y1 * x[0], hxy + y1 * x[1], hyy + y2 * x[0]
        slopes = h + load(scratch.levels, 0), hx * per_x, hy * per_y
        curvatures = hxx * per_x**2, hyy * per_y**2, hxy * (per_x * per_y)
        for field, value in enumerate(slopes + curvatures):
            store(values, field * values.shape[1] + first, value)


@kernel
def _triple(array: Array, start: int, distance: int) -> Triple:
    return load(array, start), load(array, start + distance), load(array, start + 2 * distance)


@kernel
def _spline_weights(offset: Vector, weights: Array) -> None:
    """Compute B, B' and B'' for the twelve nodes.

    Opposite nodes share the even and the odd part of a polynomial.
    """
    square = offset * offset
    for order in range(3):
        for node in range(_HALF):
            even, odd = splat(_PIECES[order, -2, node]), splat(_PIECES[order, -1, node])
            for power in range(SPLINE_WIDTH - 4, -1, -2):
                even = even * square + _PIECES[order, power, node]
                odd = odd * square + _PIECES[order, power + 1, node]
            opposite = odd * offset - even if order == 1 else even - odd * offset
            store(weights, (3 * node + order) * LANES, even + odd * offset)
            store(weights, (3 * (SPLINE_WIDTH - 1 - node) + order) * LANES, opposite)


@kernel
def _sum_along_y(nodes: Array, count: int, scratch: SplineScratch) -> None:
    stride, weights = nodes.shape[2], scratch.weights[1]
    for lane in range(count):
        corner = scratch.cells[1, lane] * stride + scratch.cells[0, lane]
        # Subtracting the local height keeps the weights' rounding out of the derivatives.
        scratch.levels[lane] = level = nodes.flat[corner + _HALF * (stride + 1)]
        sums = splat(0), splat(0), splat(0)
        for j in range(SPLINE_WIDTH):
            line = load(nodes, corner + j * stride) - level
            at = 3 * j * LANES + lane
            sums = add_scaled(sums, line, (weights[at], weights[at + LANES], weights[at + 2 * LANES]))
        for order in range(3):
            store(scratch.lines, order * _SQUARE + lane * LANES, sums[order])
    for order in range(3):
        transpose(scratch.lines, order * _SQUARE)


@kernel
def bilinear_values(nodes: Array, size: Array, points: Array, values: Array) -> None:
    """Compute (1 - ν) [(1 - μ) f₀₀ + μ f₁₀] + ν [(1 - μ) f₀₁ + μ f₁₁] for each field f."""
    for point in range(points.shape[1]):
        i, u = locate(points[0, point], nodes.shape[2] - HALO, size[0])
        j, v = locate(points[1, point], nodes.shape[1] - HALO, size[1])
        for field in range(len(nodes)):
            below = (1 - u) * nodes[field, j, i] + u * nodes[field, j, i + 1]
            above = (1 - u) * nodes[field, j + 1, i] + u * nodes[field, j + 1, i + 1]
            values[field, point] = (1 - v) * below + v * above
