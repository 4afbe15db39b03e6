"""The mean squared displacement, and the diffusion tensor from its slope."""

from collections.abc import Iterator, Sequence
from typing import Any, Literal

import numpy as np
import xarray as xr
from scipy.special import stdtrit

from ensemble.analysis.arguments import seconds
from ensemble.analysis.expectations import PREDICTIONS, predictions
from ensemble.analysis.groups import Group, Sweep
from ensemble.analysis.statistics import over_tracks, squared_displacement
from ensemble.errors import EnsembleError
from ensemble.physics.modes import Array
from ensemble.physics.roughness import Roughness

SETTLED = 3e-3  # of D_proj/D that is still to fall, by an estimate on the safe side
FEW = 4
_COLUMNS = PREDICTIONS | {
    "ratio": ("1", "D_proj/D"),
    "ratio_low": ("1", "lower end of the 95% interval of D_proj/D"),
    "ratio_high": ("1", "upper end of the 95% interval of D_proj/D"),
    "projected_diffusion": ("um^2/s", "projected diffusion coefficient"),
    "ratio_xx": ("1", "D_xx/D"),
    "ratio_yy": ("1", "D_yy/D"),
    "ratio_xy": ("1", "D_xy/D"),
    "root_determinant": ("1", "√det of the tensor over D"),
    "window_start": ("s", "first lag of the fit"),
    "window_end": ("s", "last lag of the fit"),
    "membranes": ("1", "membranes analysed"),
    "linear": ("1", "whether the MSD is linear in the window"),
    "note": ("1", "what to know about this estimate"),
}
_ESTIMATED = "ratio", "ratio_xx", "ratio_yy", "ratio_xy", "root_determinant"


def msd(dataset: xr.Dataset, *, origins: Literal["all", "first"] = "all") -> xr.Dataset:
    """<|R(t + lag) - R(t)|²> in the plane, over `all` times t by FFT, or from the `first` as in the paper."""
    if origins not in ("all", "first"):
        raise EnsembleError(f"origins: {origins!r} is not a choice; write 'all' or 'first'")
    sweep = Sweep(dataset, "x", "y")
    lags = sweep.lags("time")

    def measure(paths: Array) -> Array:
        return (squared_displacement(paths) if origins == "all" else (paths - paths[..., :1]) ** 2).sum(
            axis=0
        )

    rows = [over_tracks(group, ("x", "y"), measure, lags.shape)[0].estimate() for group in sweep.groups]
    columns = {"msd": ("um^2", "mean squared displacement in the plane")}
    return sweep.table(
        [{"msd": value, "msd_error": error} for value, error in rows], columns, lag=(lags, "s", "lag time")
    )


def diffusion(dataset: xr.Dataset, *, window: Sequence[Any] | None = None) -> xr.Dataset:
    """D_proj/D as `ratio`, with its error, 95% interval and tensor, beside the predictions that apply.

        D_proj = [MSD(t₂) - MSD(t₁)] / 4(t₂ - t₁)

    window: (t₁, t₂), in seconds or as in ("2 us", "10 us"). The slope falls with the lag for as long as a
        particle remembers the surface, while its error grows. The default is the earliest window that
        theory expects to be within 0.003 of the long-time value, or within the noise of a small run.

    `linear` is false where the slope is still falling, and `note` says what to bear in mind.
    """
    sweep = Sweep(dataset, "x", "y")
    lags = sweep.lags("time")
    given = None if window is None else _frames_of(window, lags)
    return sweep.table([_estimate(group, lags, given) for group in sweep.groups], _COLUMNS)


def _estimate(group: Group, lags: Array, given: tuple[int, int] | None) -> dict[str, Any]:
    memory = Roughness(group.system) if group.system and len(group.particles) else None
    first, last = given or _default_window(memory, lags, len(group.rows) * len(group.particles))
    later = min(4 * last, len(lags) - 1)
    true_diffusion = group.parameters.diffusion

    def measure(paths: Array) -> Array:
        """xx, yy and xy in the window, and how much the slope differs after it"""
        start, end, after = (
            _second_moments(paths, lag) / (2 * true_diffusion) for lag in (first, last, later)
        )
        tensor = (end - start) / (lags[last] - lags[first])
        change = (after - end) / (lags[later] - lags[last]) - tensor if later > last else 0 * tensor
        return np.column_stack([*tensor, change[:2].mean(axis=0)])

    def derive(means: Array) -> Array:
        xx, yy, xy, change = means.T
        return np.column_stack([(xx + yy) / 2, xx, yy, xy, np.sqrt(xx * yy - xy**2), change])

    batches, membranes = over_tracks(group, ("x", "y"), measure, (4,))
    values, errors = batches.estimate(derive)
    row: dict[str, Any] = {}
    for name, value, error in zip(_ESTIMATED, values, errors, strict=False):
        row |= {name: value, f"{name}_error": error}
    reach = stdtrit(len(batches) - 1, 0.975) * errors[0]
    expected = memory.unsettled(lags[first], lags[last]) if memory else 0
    seen = abs(values[-1]) > stdtrit(len(batches) - 1, 0.9995) * errors[-1]
    # On a moving membrane a rest that is lost in the noise is not worth a word.
    linear = not (seen or expected > np.fmax(SETTLED, errors[0] * (not group.labels["is_frozen"])))
    return row | {
        "ratio_low": values[0] - reach,
        "ratio_high": values[0] + reach,
        "projected_diffusion": values[0] * true_diffusion,
        "projected_diffusion_error": errors[0] * true_diffusion,
        **predictions(group),
        "window_start": lags[first],
        "window_end": lags[last],
        "membranes": membranes,
        "linear": linear,
        "note": "; ".join(_notes(group, membranes, len(batches), linear)),
    }


def _second_moments(paths: Array, lag: int) -> Array:
    """<Δx²>, <Δy²> and <ΔxΔy> of each track"""
    dx, dy = paths[..., lag:] - paths[..., : paths.shape[-1] - lag]
    return np.array([np.vecdot(dx, dx), np.vecdot(dy, dy), np.vecdot(dx, dy)]) / dx.shape[-1]


def _default_window(memory: Roughness | None, lags: Array, tracks: int) -> tuple[int, int]:
    """From theory and the size of the run. A window chosen by the data would bias the error bar."""
    first, last = 0, min(2, len(lags) - 1)
    while memory and first < (longest := (len(lags) - 1) // 8):
        error = np.sqrt((2.7 * first or 1.5) / (tracks * len(lags)))  # of a random walk
        if memory.unsettled(lags[first], lags[last]) <= max(error / 2, min(SETTLED, 4 * error)):
            break
        first = min(longest, first + 1 + first // 4)
        last = 2 * first
    return first, last


def _frames_of(window: Sequence[Any], lags: Array) -> tuple[int, int]:
    if isinstance(window, str) or not hasattr(window, "__len__") or len(window) != 2:
        raise EnsembleError('window: give two lags, as in ("2 us", "10 us")')
    first, last = (round(min(seconds(lag, "window") / lags[1], len(lags))) for lag in window)
    if not first < last < len(lags):
        raise EnsembleError(
            f"window: give two rising lags up to {lags[-1]:g} s, at least {lags[1]:g} s apart"
        )
    return first, last


def _notes(group: Group, membranes: int, batches: int, linear: bool) -> Iterator[str]:
    if batches == 0:
        yield "there are no particles, or all are masked"
    elif batches == 1:
        yield "one track on one membrane gives no error; run more replicas"
    elif membranes == 1 and group.parameters.membrane:
        yield "the error of one membrane comes from its particles alone, and is too small; run more replicas"
    elif batches < FEW:
        yield f"an error from under {FEW} samples may be far off; run more replicas"
    if not linear:
        yield "the MSD is not yet linear in the window, so this is not the long-time value"
