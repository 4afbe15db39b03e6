"""Fluorescence correlation spectroscopy."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from ensemble.arrays import Array
from ensemble.instruments.decay import COLUMNS, Decay, sizes_of
from ensemble.instruments.run import Run
from ensemble.instruments.spots import Spots
from ensemble.numerics.statistics import Batches

_COLUMNS = COLUMNS | {
    "correlation": ("1", "G(τ)/G(0)"),
    "intercept": ("s", "half-time of the diffusion law at a waist of 0"),
    "effective_diffusion": ("um^2/s", "D from the slope of the diffusion law"),
}


def fcs(
    dataset: xr.Dataset, *, waist: str | Sequence[str], spots: int | Sequence[Sequence[str]] | None = None
) -> xr.Dataset:
    """The `correlation` in a spot of the profile exp(-2r²/w²), averaged over its place, for each waist w.

        G(τ)/G(0) = <exp(-|ΔR(τ)|²/w²)>,     apparent_diffusion = w² / 4 half_time

    Several waists also give the diffusion law, half_time = intercept + w²/4 effective_diffusion.

    spots: on a fixed surface, places as in [("0.5 um", "1 um")], or a number n for a map of n × n places.
        Each then has its own curve, along the dimension `spot`.
    """
    waists = sizes_of(waist, "waist")
    decay = Decay(run := Run(dataset), waists, flat_half_time=1)
    axes = {"waist": (waists, "um", "waist of the spot")}
    if spots is None:
        curves = [decay.averaged(group, lambda squares: np.exp(-squares)) for group in run.groups]
    else:
        places = Spots(run, spots)
        curves = [places.curves(decay, group) for group in run.groups]
        axes["spot"] = np.arange(len(places.x)), "1", "number of the spot"
    decay.require_resolved(curves)
    rows = list(map(decay.row, run.groups, curves))
    for row, batches in zip(rows, curves, strict=True):
        row["correlation"], row["correlation_error"] = row.pop("curve"), row.pop("curve_error")
        if spots is None and len(waists) > 1:
            row |= _diffusion_law(decay, batches)
    table = run.table(rows, _COLUMNS, **axes, lag=(decay.lags, "s", "lag time"))
    return table if spots is None else places.label(table)


def _diffusion_law(decay: Decay, batches: Batches) -> dict[str, Array]:
    """By least squares. The waists see the same paths, and the jackknife allows for that."""
    fit = np.linalg.pinv(np.vander(decay.sizes**2 / 4, 2))
    (slope, intercept), (slope_error, error) = batches.estimate(lambda means: decay.half_times(means) @ fit.T)
    return {
        "intercept": intercept,
        "intercept_error": error,
        "effective_diffusion": 1 / slope,
        "effective_diffusion_error": slope_error / slope**2,
    }
