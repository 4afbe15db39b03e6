"""The motion of a particle under waves so fast that it feels only their average.

They add ξ to the slope p of the rest of the sheet, with <|ξ|²> = S. With P = p + ξ and g = 1 + |P|²,

    dR = D b̄ dt + √(2D ā) dW,     ā = E[I - P Pᵀ/g],     b̄_i = -E[P_i (δ_jk - P_j P_k/g)/g] H_jk

By symmetry, √ā = γ₀ I - γ₁ p pᵀ and b̄ = -p (β₁ tr H - β₂ p·Hp) + β₃ Hp. The five factors are smooth in
v = 1/√(1 + |p|²), and are kept as polynomials in 2v - 1, whose coefficients are small enough for single
precision. Like those of `brownian`, the plain functions here serve NumPy arrays and compiled vectors alike.
"""

from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from ensemble.arrays import Array, Value

DEGREE = 12


@lru_cache(maxsize=16)
def averaged_factors(variance: float) -> Array:
    """Fit γ₀, γ₁/v², β₁/v², β₂/v⁴ and β₃/v⁴ as polynomials, and return them as [factor, power]."""
    v = (1 + chebyshev.chebpts1(2 * DEGREE)) / 2
    p = np.sqrt(v**-2 - 1)
    along, across, bend_along, bend_across, twist = _means(p, variance)
    level, third = np.sqrt(across), 2 * twist / p
    factors = [
        level,
        (level - np.sqrt(along)) / (p * v) ** 2,
        bend_across / (p * v**2),
        ((bend_across - bend_along) / p - third) / (p**2 * v**4),
        third / v**4,
    ]
    return np.ascontiguousarray(polynomial.polyfit(2 * v - 1, np.transpose(factors), DEGREE).T)


def averaged_kick(factors: Array, hx: Value, hy: Value) -> tuple[Value, Value]:
    """Return γ₀ and γ₁, the factors of the averaged kick √ā."""
    v = 1 / np.sqrt(1 + hx * hx + hy * hy)
    return _factor(factors, 0, v), _factor(factors, 1, v) * v * v


def averaged_drift(
    factors: Array, hx: Value, hy: Value, hxx: Value, hyy: Value, hxy: Value
) -> tuple[Value, Value]:
    """Return the averaged drift b̄."""
    v2 = 1 / (1 + hx * hx + hy * hy)
    v, bend_x, bend_y = np.sqrt(v2), hxx * hx + hxy * hy, hxy * hx + hyy * hy
    downhill = v2 * (
        v2 * _factor(factors, 3, v) * (hx * bend_x + hy * bend_y) - _factor(factors, 2, v) * (hxx + hyy)
    )
    sideways = v2 * v2 * _factor(factors, 4, v)
    return hx * downhill + sideways * bend_x, hy * downhill + sideways * bend_y


def log_density(slope: Array, variance: float) -> Array:
    """Return ln ρ = ∫ b̄/ā - ln ā, of the particles' density ρ.

    It is exact on ridges under such waves, and nearly so on any shape.
    """
    angles = np.linspace(0, np.pi / 2, 400, endpoint=False)
    p = np.tan(angles)
    along, _, bend_along, _, _ = _means(p, variance)
    rise = -bend_along / along * (1 + p**2)
    integral = (np.cumsum(rise) - rise / 2) * angles[1]
    return np.interp(np.arctan(slope), angles, integral - np.log(along))


def _factor(factors: Array, which: int, v: Value) -> Value:
    centred = 2 * v - 1
    value = factors[which, DEGREE] * centred
    for power in range(DEGREE - 1, 0, -1):
        value = (value + factors[which, power]) * centred
    return value + factors[which, 0]


def _means(p: Array, variance: float) -> Array:
    """Return ā_nn, ā_tt, -b̄_n/H_nn, -b̄_n/H_tt and b̄_t/2H_nt, with n along the slope and t across it."""
    nodes, weights = np.polynomial.hermite.hermgauss(64)
    n, t = p[:, None, None] + np.sqrt(variance) * nodes[:, None], np.sqrt(variance) * nodes
    g = 1 + n**2 + t**2
    terms = (1 + t**2) / g, (1 + n**2) / g, n * (1 + t**2) / g**2, n * (1 + n**2) / g**2, n * t**2 / g**2
    return np.array(terms) @ weights @ weights / np.pi
