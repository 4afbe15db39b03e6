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
    """b = -∇h [(1 + h_y²) h_xx + (1 + h_x²) h_yy - 2 h_x h_y h_xy] / g²"""
    g = metric(hx, hy)
    downhill = (2 * hx * hy * hxy - (1 + hy * hy) * hxx - (1 + hx * hx) * hyy) / (g * g)
    return hx * downhill, hy * downhill


def projected_kick(hx: Value, hy: Value, wx: Value, wy: Value) -> tuple[Value, Value]:
    """G w, with G = I - ∇h ∇hᵀ / (√g (1 + √g)), the square root of the inverse metric"""
    g = metric(hx, hy)
    lost = (hx * wx + hy * wy) / (np.sqrt(g) + g)
    return wx - hx * lost, wy - hy * lost


def projected_force(hx: Value, hy: Value, fx: Value, fy: Value) -> tuple[Value, Value]:
    """g⁻¹ f, with the inverse metric I - ∇h ∇hᵀ / g"""
    lost = (hx * fx + hy * fy) / metric(hx, hy)
    return fx - hx * lost, fy - hy * lost
