"""What instruments report, and a user's own tracks."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from scipy.special import ive

from ensemble.errors import EnsembleError
from ensemble.geometry.height_map import map_dims
from ensemble.instruments.imaging import reading
from ensemble.plots.labels import axis_label, point_labels
from ensemble.plots.style import axes, colour, legend, points

WIDEST_RANGE, FEWEST_LAGS = 0.06, 5  # of the MSD that is drawn beside a model that fits
_FLAT: dict[str, Any] = {"linestyle": "--", "linewidth": 1}


def measured_diffusion(data: xr.Dataset, *, relative: bool = False, ax: Axes | None = None) -> Axes:
    """Draw the MSD of a user's tracks, beside the model's and the range that chance allows around that.

    The points share their tracks, and stray together at long lags. So where the model fits, the plot ends at
    the lag from which chance alone could move the MSD by 6%.

    relative: divide by the MSD of one population on a flat sheet, at all lags. That shows a slight bend.
    """
    _require(data, "flat_msd", "analysis.measured_diffusion")
    has_range = "model_msd_scatter" in data
    if has_range and data.model_fits and not relative:
        is_sure = 2 * data.model_msd_scatter <= WIDEST_RANGE * data.model_msd
        data = data.isel(lag=slice(max(FEWEST_LAGS, int(is_sure.values.cumprod().sum()))))
    ax, scale = axes(ax), abs(data.flat_msd.values) if relative else 1
    points(ax, data.lag.values, data.msd.values / scale, data.msd_error.values / scale, 0, label="measured")
    if (model := data.get("model_msd", data.get("shape_msd"))) is not None:  # older tables have the second
        ax.plot(data.lag, model / scale, color=colour(1), label=_model_label(data))
    if has_range:
        _range(ax, data.lag, data.model_msd / scale, data.model_msd_scatter / scale)
    if relative or data.sizes.get("population", 1) == 1:
        ax.plot(data.lag, data.flat_msd / scale, label="free diffusion on a plane", color="0.2", **_FLAT)
    if not relative:
        return _as_msd(ax, data)
    ax.set(xlabel=axis_label(data.lag), ylabel="MSD over that on the flat sheet", xlim=(0, None))
    ax.locator_params(axis="x", nbins=5)
    legend(ax)
    return ax


def steps(data: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw the distribution of the steps of a user's tracks, beside the model's."""
    _require(data, "step_density", "analysis.measured_diffusion")
    ax = axes(ax)
    points(ax, data.step.values, data.step_density.values, None, 0, label="measured")
    ax.plot(data.step, data.model_step_density, color=colour(1), label=_model_label(data))
    _range(ax, data.step, data.model_step_density, data.model_step_density_scatter)
    ax.set(xscale="log", xlabel=axis_label(data.step), ylabel=axis_label(data.step_density), ylim=(0, None))
    legend(ax)
    return ax


def _range(ax: Axes, x: xr.DataArray, model: xr.DataArray, scatter: xr.DataArray) -> None:
    label = "95% range of the model"
    ax.fill_between(
        x, model - 2 * scatter, model + 2 * scatter, color=colour(1), alpha=0.2, linewidth=0, label=label
    )


def _model_label(data: xr.Dataset) -> str:
    count = data.sizes.get("population", 1)
    label = (
        "model"
        + (f" of {count} populations" if count > 1 else "")
        + (" on the shape" if "shape_msd" in data else "")
    )
    return label if data.get("model_fits", True) else f"{label}, which fails"


def camera(data: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw the MSD of filmed paths, with the line that their D_proj, blur and noise give on a flat sheet."""
    table, ax = data if "flat_msd" in data else reading(data), axes(ax)
    for series, label in enumerate(point_labels(table)):
        curve = table.isel(point=series)
        points(
            ax, curve.lag.values, curve.msd.values, curve.msd_error.values, series, label=label or "filmed"
        )
        ax.plot(curve.lag, curve.flat_msd, color=colour(series), **_FLAT)
    ax.plot([], [], label="flat sheet with the same D and noise", color="0.2", **_FLAT)
    return _as_msd(ax, table)


def fcs(data: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw the correlation for each waist, with that of a flat sheet at the true D.

    For several spots, it shows their mean and their spread.
    """
    _require(data, "correlation", "instruments.fcs")
    if "spot" in data.dims:
        data = data.assign(
            correlation=data.correlation.mean("spot"), correlation_error=data.correlation.std("spot")
        )
    flat = 1 / (1 + 4 * data["diffusion"] * data.lag / data.waist**2)
    return _curves(axes(ax), data.assign(flat=flat), "correlation", "waist", "w")


def frap(data: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw the recovery for each radius, with that of a flat sheet at the true D."""
    _require(data, "recovery", "instruments.frap")
    z = data.disc_radius**2 / (2 * data["diffusion"] * data.lag)
    return _curves(axes(ax), data.assign(flat=ive(0, z) + ive(1, z)), "recovery", "disc_radius", "r")


def diffusion_law(data: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw the half-time of FCS against the squared waist, with the fitted line down to its intercept."""
    _require(data, "intercept", "instruments.fcs with several waists")
    ax, ends = axes(ax), np.array([0, data.waist.max() ** 2])
    for series, label in enumerate(point_labels(data)):
        law = data.isel(point=series)
        intercept = f"intercept {1e3 * law.intercept:.2g} ± {1e3 * law.intercept_error:.2g} ms"
        text = ", ".join(filter(None, [label, intercept]))
        points(ax, law.waist.values**2, law.half_time.values, law.half_time_error.values, series, label=text)
        ax.plot(
            ends,
            law.intercept.item() + ends / (4 * law.effective_diffusion.item()),
            color=colour(series),
            linewidth=1,
        )
    for index, true in enumerate(np.unique(data["diffusion"])):
        ax.plot(ends, ends / (4 * true), label=None if index else "flat sheet, true D", color="0.2", **_FLAT)
    ax.set(xlabel="waist² (µm²)", ylabel=axis_label(data.half_time), xlim=(0, None))
    legend(ax)
    return ax


def fcs_map(data: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw the apparent D at each spot, over the contours of the surface, for the first point and waist."""
    _require(data, "spot_x", "instruments.fcs with spots")
    one, ax = data.isel(point=0, waist=0, missing_dims="ignore"), axes(ax)
    columns, rows = np.unique(one.spot_x), np.unique(one.spot_y)
    if min(len(columns), len(rows)) > 2 and len(columns) * len(rows) == one.sizes["spot"]:
        values = one.apparent_diffusion.sortby(["spot_y", "spot_x"]).values.reshape(len(rows), -1)
        shown = ax.pcolormesh(columns, rows, values)
    else:
        shown = ax.scatter(one.spot_x, one.spot_y, 120, one.apparent_diffusion, edgecolors="k", zorder=3)  # type: ignore[assignment]
    if np.ptp(one.surface.values):
        y, x = map_dims(one)
        ax.contour(
            one[x], one[y], one.surface.transpose(y, x), 6, colors="0.6", linewidths=0.5, linestyles="-"
        )
    ax.figure.colorbar(shown, ax=ax, label=axis_label(one.apparent_diffusion, "apparent D"), shrink=0.85)
    ax.set(xlabel="x (µm)", ylabel="y (µm)", aspect="equal", title=f"waist {1e3 * one.waist:g} nm")
    return ax


def _curves(ax: Axes, table: xr.Dataset, name: str, size: str, symbol: str) -> Axes:
    table, labels = table.isel(lag=slice(1, None)), point_labels(table)
    for series, (point, place) in enumerate(np.ndindex(len(labels), table.sizes[size])):
        curve = table.isel({"point": point, size: place})
        label = ", ".join(filter(None, [labels[point], f"{symbol} = {1e3 * curve[size]:g} nm"]))
        points(ax, curve.lag.values, curve[name].values, curve[f"{name}_error"].values, series, label=label)
        ax.plot(curve.lag, curve.flat, color=colour(series), **_FLAT)
    ax.plot([], [], label="flat sheet, true D", color="0.2", **_FLAT)
    ax.set(xscale="log", xlabel=axis_label(table.lag), ylabel=axis_label(table[name]), ylim=(0, 1))
    ax.tick_params(axis="x", which="minor", labelbottom=False)
    legend(ax)
    return ax


def _as_msd(ax: Axes, table: xr.Dataset) -> Axes:
    ax.set(xlabel=axis_label(table.lag), ylabel=axis_label(table.msd, "MSD"), xlim=(0, None), ylim=(0, None))
    ax.ticklabel_format(scilimits=(-3, 3), useMathText=True)
    ax.locator_params(axis="x", nbins=5)
    legend(ax, loc="upper left")
    return ax


def _require(data: xr.Dataset, variable: str, source: str) -> None:
    if not isinstance(data, xr.Dataset) or variable not in data.variables:
        raise EnsembleError(f"this plot needs {variable!r}; give it what {source} returns")
