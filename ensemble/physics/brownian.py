"""Brownian motion on a surface z = h(x, y), projected on the plane.

    dR = D (b + g⁻¹ f) dt + √(2D) G dW     (Itô),     g = 1 + |∇h|²

These plain functions serve NumPy arrays and, compiled by Numba, single particles.
"""

import numpy as np

from ensemble.arrays import Value


def metric(hx: Value, hy: Value) -> Value:
    """Return the determinant of the metric, g = 1 + |∇h|²."""
    return 1 + hx * hx + hy * hy


def drift(hx: Value, hy: Value, hxx: Value, hyy: Value, hxy: Value) -> tuple[Value, Value]:
    """Return the drift b that curvature causes in the plane. It points along the slope."""
    along_slope = _downhill(metric(hx, hy), hx, hy, hxx, hyy, hxy)
    return hx * along_slope, hy * along_slope


def displacement(
    D_dt: float, wx: Value, wy: Value, hx: Value, hy: Value, hxx: Value, hyy: Value, hxy: Value
) -> tuple[Value, Value]:
    """Return the move of one straight step, DΔt b + G w, with the kick w = √(2DΔt) ξ.

    G = I - ∇h ∇hᵀ / (√g (1 + √g)) is the square root of the inverse metric.
    """
    g = metric(hx, hy)
    along_slope = D_dt * _downhill(g, hx, hy, hxx, hyy, hxy) - (hx * wx + hy * wy) / (np.sqrt(g) + g)
    return wx + hx * along_slope, wy + hy * along_slope


def kick_factors(hx: Value, hy: Value) -> tuple[float, Value]:
    """Return γ₀ and γ₁ of G = γ₀ I - γ₁ ∇h ∇hᵀ."""
    g = metric(hx, hy)
    return 1.0, 1 / (np.sqrt(g) + g)


def kick_sums(
    D_dt: float, wx: Value, wy: Value, hx: Value, hy: Value, level: Value, tilt: Value, control: Value
) -> tuple[Value, Value, Value, Value, Value]:
    """Return what a step adds to the running sums.

    That is the kick G w, and xx, yy and xy of its loss 2DΔt (I - GGᵀ).

    `level` and `tilt` are γ₀ and γ₁. `control` is any number of mean zero, and comes off the diagonal.
    """
    along_slope = tilt * (hx * wx + hy * wy)
    even = 2 * D_dt * (1 - level * level - control)
    sloped = 2 * D_dt * tilt * (2 * level - tilt * (hx * hx + hy * hy))
    kick_x, kick_y = level * wx - hx * along_slope, level * wy - hy * along_slope
    return kick_x, kick_y, even + sloped * hx * hx, even + sloped * hy * hy, sloped * hx * hy


def projected_force(hx: Value, hy: Value, fx: Value, fy: Value) -> tuple[Value, Value]:
    """Return g⁻¹ f, with the inverse metric I - ∇h ∇hᵀ / g."""
    lost = (hx * fx + hy * fy) / metric(hx, hy)
    return fx - hx * lost, fy - hy * lost


def _downhill(g: Value, hx: Value, hy: Value, hxx: Value, hyy: Value, hxy: Value) -> Value:
    """Return b/∇h = -[(1 + h_y²) h_xx + (1 + h_x²) h_yy - 2 h_x h_y h_xy] / g²."""
    return (hx * (hy * (hxy + hxy) - hx * hyy) - hy * hy * hxx - hxx - hyy) / (g * g)
