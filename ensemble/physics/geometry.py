"""Brownian motion on a surface z = h(x, y), projected on the plane.

    dR = D (b + g⁻¹ f) dt + √(2D) G dW     (Itô),     g = 1 + |∇h|²

These plain functions serve NumPy arrays and, compiled by Numba, single particles.
"""

from typing import Any

import numpy as np

Value = Any  # a float or an array of them


def metric(hx: Value, hy: Value) -> Value:
    """g = 1 + |∇h|²"""
    return 1 + hx * hx + hy * hy


def drift(hx: Value, hy: Value, hxx: Value, hyy: Value, hxy: Value) -> tuple[Value, Value]:
    """b, which points along the slope"""
    downhill = _downhill(metric(hx, hy), hx, hy, hxx, hyy, hxy)
    return hx * downhill, hy * downhill


def displacement(
    hop: float, wx: Value, wy: Value, hx: Value, hy: Value, hxx: Value, hyy: Value, hxy: Value
) -> tuple[Value, Value]:
    """hop·b + G w, with hop = DΔt and the kick w = √(2DΔt) ξ.

    G = I - ∇h ∇hᵀ / (√g (1 + √g)) is the square root of the inverse metric.
    """
    g = metric(hx, hy)
    along_slope = hop * _downhill(g, hx, hy, hxx, hyy, hxy) - (hx * wx + hy * wy) / (np.sqrt(g) + g)
    return wx + hx * along_slope, wy + hy * along_slope


def projected_force(hx: Value, hy: Value, fx: Value, fy: Value) -> tuple[Value, Value]:
    """g⁻¹ f, with the inverse metric I - ∇h ∇hᵀ / g"""
    lost = (hx * fx + hy * fy) / metric(hx, hy)
    return fx - hx * lost, fy - hy * lost


def _downhill(g: Value, hx: Value, hy: Value, hxx: Value, hyy: Value, hxy: Value) -> Value:
    """b/∇h = -[(1 + h_y²) h_xx + (1 + h_x²) h_yy - 2 h_x h_y h_xy] / g²"""
    return (hx * (hy * (hxy + hxy) - hx * hyy) - hy * hy * hxx - hxx - hyy) / (g * g)
