"""Fluorescence recovery after photobleaching."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from ensemble.arrays import Array
from ensemble.instruments.decay import COLUMNS, Decay, sizes_of
from ensemble.instruments.run import Run

FLAT_HALF_TIME = 0.894591  # over r²/4D: where exp(-z) [I₀(z) + I₁(z)] is a half, with z = r²/2Dt


def frap(dataset: xr.Dataset, *, radius: str | Sequence[str]) -> xr.Dataset:
    """The `recovery` of a uniformly bleached disc, averaged over its place, for one radius or several.

        recovery(t) = 1 - <overlap of the disc with itself, shifted by ΔR(t)>

    `apparent_diffusion` is the D that has the same `half_time` on a flat sheet, 0.2236 radius²/half_time.
    """
    radii = sizes_of(radius, "radius")
    decay = Decay(run := Run(dataset), radii, FLAT_HALF_TIME)
    curves = [decay.averaged(group, _overlap) for group in run.groups]
    decay.require_resolved(curves)
    rows = list(map(decay.row, run.groups, curves))
    for row in rows:
        row["recovery"], row["recovery_error"] = 1 - row.pop("curve"), row.pop("curve_error")
    columns = COLUMNS | {"recovery": ("1", "recovered share of the fluorescence")}
    return run.table(
        rows,
        columns,
        disc_radius=(radii, "um", "radius of the bleached disc"),
        lag=(decay.lags, "s", "time after bleaching"),
    )


def _overlap(squares: Array) -> Array:
    """(2/π) (arccos u - u √(1 - u²)), with u = |ΔR|/2r"""
    u2 = np.minimum(squares / 4, 1)
    return 2 / np.pi * (np.arccos(np.sqrt(u2)) - np.sqrt(u2 * (1 - u2)))
