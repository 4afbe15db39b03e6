"""A step of weak order two on a sheet that stands still, which reads the sheet twice.

    ΔR = (1 - DΔt K/6) (γ(1) - γ(0))

γ is the geodesic that starts with the kick, γ' = G w, and obeys γ'' = -∇h (γ'ᵀ H γ')/g. A walk along
geodesics is of first order; the factor, with the Gaussian curvature K at the step's end, removes that error.

A shape is (h_x, h_y, h_xx, h_yy, h_xy). These plain functions serve NumPy arrays and compiled vectors alike.
"""

import numpy as np

from ensemble.arrays import Pair, Value
from ensemble.physics.brownian import drift, kick_factors, kick_sums, metric

Shape = tuple[Value, Value, Value, Value, Value]


def halfway(kick: Pair, here: Shape) -> Pair:
    """Return γ(½) - γ(0) ≈ γ'/2 + γ''/8, where the step reads the sheet a second time."""
    velocity = launched(kick, here)
    turn = acceleration(velocity, here)
    return 0.5 * velocity[0] + 0.125 * turn[0], 0.5 * velocity[1] + 0.125 * turn[1]


def geodesic_move(D_dt: float, kick: Pair, here: Shape, there: Shape) -> Pair:
    """Return ΔR, with γ(1) - γ(0) ≈ γ'(0) + γ''(0)/6 + γ''(½)/3 and `there` the shape at `halfway`."""
    velocity = launched(kick, here)
    first = acceleration(velocity, here)
    second = acceleration(transported(velocity, here, there), there)
    # Now the middle is known better, and so are its slopes.
    missed_x, missed_y = (second[0] - first[0]) * (1 / 24), (second[1] - first[1]) * (1 / 24)
    hx, hy, hxx, hyy, hxy = there
    middle = hx + hxx * missed_x + hxy * missed_y, hy + hxy * missed_x + hyy * missed_y, hxx, hyy, hxy
    second = acceleration(transported(velocity, here, middle), middle)
    dx = velocity[0] + (first[0] + 2 * second[0]) * (1 / 6)
    dy = velocity[1] + (first[1] + 2 * second[1]) * (1 / 6)
    # The two limits act only on a spike that the step cannot resolve.
    farthest = 4 * (kick[0] * kick[0] + kick[1] * kick[1]) + D_dt
    held = np.sqrt(farthest / np.maximum(dx * dx + dy * dy, farthest))
    focusing = D_dt / 6 * (2 * gaussian_curvature(middle) - gaussian_curvature(here))
    factor = held * (1 - np.minimum(np.maximum(focusing, -0.5), 0.5))
    return factor * dx, factor * dy


def geodesic_sums(
    D_dt: float, kick: Pair, here: Shape, control: Value
) -> tuple[Value, Value, Value, Value, Value]:
    """Return `kick_sums` for the kick G w + γ''/2 - DΔt b, which has mean zero and follows the step further.

    What it adds to G w is uncorrelated with it, and has the square 2 hop² (b bᵀ - 2K ∇h ∇hᵀ/g).
    """
    hx, hy, hxx, hyy, hxy = here
    level, tilt = kick_factors(hx, hy)
    x, y, xx, yy, xy = kick_sums(D_dt, kick[0], kick[1], hx, hy, level, tilt, control)
    turn, (bx, by) = acceleration((x, y), here), drift(hx, hy, hxx, hyy, hxy)
    twice, bowl = 2 * D_dt * D_dt, 2 * gaussian_curvature(here) / metric(hx, hy)
    return (
        x + 0.5 * turn[0] - D_dt * bx,
        y + 0.5 * turn[1] - D_dt * by,
        xx - twice * (bx * bx - bowl * hx * hx),
        yy - twice * (by * by - bowl * hy * hy),
        xy - twice * (bx * by - bowl * hx * hy),
    )


def launched(kick: Pair, shape: Shape) -> Pair:
    """Return the velocity with which the geodesic starts, γ' = G w."""
    along_slope = kick_factors(shape[0], shape[1])[1] * (shape[0] * kick[0] + shape[1] * kick[1])
    return kick[0] - shape[0] * along_slope, kick[1] - shape[1] * along_slope


def acceleration(velocity: Pair, shape: Shape) -> Pair:
    """Return the acceleration in the plane that keeps a path on the sheet, γ'' = -∇h (γ'ᵀ H γ')/g."""
    (u, v), (hx, hy, hxx, hyy, hxy) = velocity, shape
    bend = (u * (hxx * u + 2 * hxy * v) + hyy * v * v) * (-1 / metric(hx, hy))
    return hx * bend, hy * bend


def transported(velocity: Pair, here: Shape, there: Shape) -> Pair:
    """Turn a velocity V in space as the normal turns from n₀ to n₁, to V - (V·n₁)(n₀ + n₁)/(1 + n₀·n₁)."""
    (u, v), (px, py), (qx, qy) = velocity, here[:2], there[:2]
    up_here, up_there = 1 / np.sqrt(metric(px, py)), 1 / np.sqrt(metric(qx, qy))
    lifted = up_there * ((px - qx) * u + (py - qy) * v) / (1 + up_here * up_there * (1 + px * qx + py * qy))
    return u + lifted * (up_here * px + up_there * qx), v + lifted * (up_here * py + up_there * qy)


def gaussian_curvature(shape: Shape) -> Value:
    """Return K = (h_xx h_yy - h_xy²)/g²."""
    hx, hy, hxx, hyy, hxy = shape
    g = metric(hx, hy)
    return (hxx * hyy - hxy * hxy) / (g * g)
