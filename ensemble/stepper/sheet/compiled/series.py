"""The Fourier series of a square lattice, summed at 16 points at a time.

A block holds the basis at 16 points as [axis, function, derivative, lane], x being axis 0. Values are
kept as [field, point], with the points padded to whole blocks.
"""

from math import pi

import numpy as np

from ensemble.arrays import Array
from ensemble.stepper.compiled.jit import kernel
from ensemble.stepper.compiled.lanes import (
    REGISTER,
    Vector,
    load,
    splat,
    splat_register,
    store,
)
from ensemble.stepper.compiled.random import cos_sin
from ensemble.stepper.noise import LANES
from ensemble.stepper.sheet.compiled.local import add_scaled, derivatives, locate, store_rows

FUNCTION = 3 * LANES  # the distance between two functions in a block


@kernel
def _store_wave(basis: Array, function: int, value: Vector, slope: Vector, k: float) -> None:
    store(basis, function * FUNCTION, value)
    store(basis, function * FUNCTION + LANES, slope)
    store(basis, function * FUNCTION + 2 * LANES, -k * k * value)


@kernel
def spectral_basis(points: Array, basis: Array) -> None:
    """Compute φ, φ', φ'' along one axis, from exp(i(l+1)θ) = exp(ilθ) exp(iθ). The Nyquist cosine stays 0."""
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
    """Interpolate the basis as (1 - μ) φ(i) + μ φ(i + 1).

    Bilinear interpolation is separable, so it needs no transform.
    """
    flat = basis.reshape(-1, LANES)
    for lane in range(len(points)):
        site, fraction = locate(points[lane], len(basis), len(basis))
        left, right = at_sites[site], at_sites[(site + 1) % len(basis)]
        for entry in range(len(flat)):
            flat[entry, lane] = left[entry] + np.float32(fraction) * (right[entry] - left[entry])


@kernel
def sum_derivatives(c: Array, block: Array, count: int, values: Array, first: int) -> None:
    """Compute Σ_p φ_p(y) Σ_q c[p, q] φ_q(x) and its derivatives, at the first `count` points of the block.

    Four rows share each load of the basis. Their twelve sums, the basis and one coefficient just fill the
    16 registers of AVX2, and are enough to keep the multipliers of AVX-512 busy.
    """
    along_x, along_y, last = block[0], block[1], len(c) - 1
    zero = splat_register(0)
    for part in range(0, count, REGISTER):
        h = hx = hy = hxx = hyy = hxy = zero
        for top in range(0, len(c), 4):
            rows = c[top], c[min(top + 1, last)], c[min(top + 2, last)], c[min(top + 3, last)]
            s = t = u = v = zero, zero, zero
            for q in range(len(c)):
                x = derivatives(along_x, q, part)
                s, t = add_scaled(s, rows[0][q], x), add_scaled(t, rows[1][q], x)
                u, v = add_scaled(u, rows[2][q], x), add_scaled(v, rows[3][q], x)
            for p in range(top, min(top + 4, len(c))):
                y0, y1, y2 = derivatives(along_y, p, part)
                h, hx, hxx = add_scaled((h, hx, hxx), y0, s)
                hy, hxy, hyy = hy + y1 * s[0], hxy + y1 * s[1], hyy + y2 * s[0]
                s, t, u = t, u, v
        store_rows(values, first + part, (h, hx, hy, hxx, hyy, hxy))
