"""D_proj/D against the lag, for a geometry that has no long-time value, such as a closed shape."""

from collections.abc import Iterator
from math import log10

import numpy as np
import xarray as xr

from ensemble.arrays import Array
from ensemble.numerics.accuracy import margins
from ensemble.numerics.blur import filmed_msd
from ensemble.numerics.estimator import SlopeEstimator
from ensemble.results.groups import DEPTH_NOTE, Cell, Group, Sweep, over_tracks

FEW = 30  # tracks, below which their skewed squares make the interval too narrow
_COLUMNS = {
    "ratio": ("1", "D_proj/D at this lag, MSD/4Dt"),
    "ratio_xx": ("1", "MSD along x, over 2Dt"),
    "ratio_yy": ("1", "MSD along y, over 2Dt"),
    "ratio_xy": ("1", "<Δx Δy>, over 2Dt"),
    "exact": ("1", "exact MSD/4Dt"),
    "projected_diffusion": ("um^2/s", "projected diffusion coefficient at this lag, MSD/4t"),
    "step_bias": ("1", "by how much the time step may have raised D_proj/D; below 0, lowered"),
    "membranes": ("1", "membranes analysed"),
    "note": ("1", "what to know about this estimate"),
}


def ratio_by_lag(sweep: Sweep, lags: Array, window: tuple[int, int] | None) -> xr.Dataset:
    """Tabulate it at 1, 2, 5, 10, ... frames within the window, and at its ends."""
    first, last = window or (1, len(lags) - 1)
    round_numbers = np.outer(10 ** np.arange(int(log10(last)) + 1), [1, 2, 5]).ravel()
    frames = np.unique(np.clip([first, *round_numbers, last], max(1, first), last))
    rows = [_row(group, frames.tolist(), lags[1]) for group in sweep.groups]
    return sweep.table(rows, _COLUMNS, lag=(lags[frames], "s", "lag time"))


def _row(group: Group, frames: list[int], interval: float) -> dict[str, Cell]:
    geometry, lags, exposure = group.geometry, np.multiply(frames, interval), group.labels.get("exposure", 0)
    estimator = SlopeEstimator([0, *frames], group.diffusion, interval, 1, exposure, group.noise_variance)

    def derive(means: Array) -> Array:
        xx, yy, xy = np.stack([estimator.tensor(means, 0, lag) for lag in frames], axis=-1)
        return np.stack([(xx + yy) / 2, xx, yy, xy], axis=1)

    batches, membranes = over_tracks(group, ("x", "y"), estimator.measure, estimator.shape)
    values, errors = batches.estimate(derive)
    row: dict[str, Cell] = {}
    for name, value, error in zip(("ratio", "ratio_xx", "ratio_yy", "ratio_xy"), values, errors, strict=True):
        row |= {name: value, f"{name}_error": error}
    ratios, errors = values[0], errors[0]
    biases = [
        geometry.msd_bias(group.scheme, *pair) or (np.nan, np.nan) for pair in zip(lags, ratios, strict=True)
    ]
    below, above = np.transpose(
        [margins(error, len(batches), bias) for error, bias in zip(errors, biases, strict=True)]
    )
    exact = filmed_msd(geometry.exact_msd, lags, exposure) / (4 * group.diffusion * (lags - exposure / 3))
    return row | {
        "ratio_low": ratios - below,
        "ratio_high": ratios + above,
        "exact": np.nan * exact if group.has_depth else exact,
        "projected_diffusion": ratios * group.diffusion,
        "projected_diffusion_error": errors * group.diffusion,
        "step_bias": np.array([max(bias, key=abs) for bias in biases]),
        "membranes": membranes,
        "note": "; ".join(_notes(group, len(batches), bool(np.isfinite(biases).any()))),
    }


def _notes(group: Group, tracks: int, knows_bias: bool) -> Iterator[str]:
    if not tracks:
        yield "a row of dashes has no particles, or none that are unmasked and within any depth"
    elif tracks < FEW:
        yield f"an interval from under {FEW} tracks is too narrow at long lags; run more particles"
    if tracks and not knows_bias:
        yield "the bias of the time step is not known, so there is no interval"
    if group.is_filmed:
        yield (
            "a film's blur and noise are taken out of its MSD; the camera's own D_proj, as trackers "
            "have it, is the slope from one frame to two"
        )
    if group.has_depth:
        yield DEPTH_NOTE
    yield from group.geometry.caveats()
