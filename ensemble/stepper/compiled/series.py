"""The Fourier series of a square lattice, summed at 16 points at a time.

A block holds the basis at 16 points as [axis, function, derivative, lane], x being axis 0. Values are
kept as [field, point], with the points padded to whole blocks.
"""

from math import pi

import numpy as np

from ensemble.physics.modes import Array
from ensemble.stepper.compiled.jit import kernel
from ensemble.stepper.compiled.lanes import Vector, load, splat, store
from ensemble.stepper.compiled.local import locate
from ensemble.stepper.compiled.random import cos_sin
from ensemble.stepper.noise import LANES

FUNCTION = 3 * LANES  # the distance between two functions in a block


@kernel
def _store_wave(basis: Array, function: int, value: Vector, slope: Vector, k: float) -> None:
    store(basis, function * FUNCTION, value)
    store(basis, function * FUNCTION + LANES, slope)
    store(basis, function * FUNCTION + 2 * LANES, -k * k * value)


@kernel
def spectral_basis(points: Array, basis: Array) -> None:
    """φ, φ', φ'' along one axis, from exp(i(l+1)θ) = exp(ilθ) exp(iθ). The Nyquist cosine stays 0."""
    sites = len(basis)
    for lane in range(len(points)):
        turns = points[lane] / sites
        basis[0, 0, lane] = turns - np.rint(turns)
    cos_step, sin_step = cos_sin(load(basis, 0))
    store(basis, 0, splat(1 / np.sqrt(sites)))
    cosine, sine = splat(np.sqrt(2 / sites)), splat(0)
    for wave in range(1, (sites + 1) // 2):
        cosine, sine = cosine * cos_step - sine * sin_step, sine * cos_step + cosine * sin_step
        k = 2 * pi / sites * wave
        _store_wave(basis, 2 * wave - 1, cosine, -k * sine, k)
        _store_wave(basis, 2 * wave, -1 * sine, -k * cosine, k)


@kernel
def bilinear_basis(points: Array, at_sites: Array, basis: Array) -> None:
    """(1 - μ) φ(i) + μ φ(i + 1). Bilinear interpolation is separable, so it needs no transform."""
    flat = basis.reshape(-1, LANES)
    for lane in range(len(points)):
        site, fraction = locate(points[lane], len(basis), len(basis))
        left, right = at_sites[site], at_sites[(site + 1) % len(basis)]
        for entry in range(len(flat)):
            flat[entry, lane] = left[entry] + np.float32(fraction) * (right[entry] - left[entry])


@kernel
def sum_derivatives(c: Array, block: Array, values: Array, first: int) -> None:
    """Σ_p φ_p(y) Σ_q c[p, q] φ_q(x) and its derivatives. Two rows share each load of the basis."""
    along_x, along_y, sites = block[0], block[1], len(c)
    h = hx = hy = hxx = hyy = hxy = splat(0)
    for upper in range(0, sites, 2):
        lower = min(upper + 1, sites - 1)
        upper_row, lower_row = c[upper], c[lower]
        u0 = u1 = u2 = l0 = l1 = l2 = splat(0)
        for q in range(sites):
            x0, x1, x2 = _derivatives(along_x, q)
            u, v = upper_row[q], lower_row[q]
            u0, u1, u2 = u0 + u * x0, u1 + u * x1, u2 + u * x2
            l0, l1, l2 = l0 + v * x0, l1 + v * x1, l2 + v * x2
        for p in range(upper, lower + 1):
            y0, y1, y2 = _derivatives(along_y, p)
            h, hx, hxx = h + y0 * u0, hx + y0 * u1, hxx + y0 * u2
            hy, hxy, hyy = hy + y1 * u0, hxy + y1 * u1, hyy + y2 * u0
            u0, u1, u2 = l0, l1, l2
    for field, value in enumerate((h, hx, hy, hxx, hyy, hxy)):
        store(values, field * values.shape[1] + first, value)


@kernel
def _derivatives(basis: Array, function: int) -> tuple[Vector, Vector, Vector]:
    start = function * FUNCTION
    return load(basis, start), load(basis, start + LANES), load(basis, start + 2 * LANES)
