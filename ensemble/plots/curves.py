"""The results of `ensemble.analysis` as curves with error bars."""

from collections.abc import Callable, Iterator
from itertools import product

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ensemble import analysis
from ensemble.analysis.groups import point_labels, varying
from ensemble.errors import EnsembleError
from ensemble.plots.style import LIMITS, axes, axis_label, colour, legend, points, thinned, typeset

RATIO = r"$D_\mathrm{proj}/D$"
TENSOR = {"root_determinant": r"$\sqrt{\det}$", "ratio_xx": "$xx$", "ratio_yy": "$yy$"}


def diffusion(data: xr.Dataset, *, x: str | None = None, ax: Axes | None = None) -> Axes:
    """D_proj/D against the parameter `x`, by default the first that is swept, with the predictions.

    On a measured surface it shows D_xx, D_yy and √det of the tensor, which area scaling predicts.
    """
    table, ax = _analysed(data, "ratio", analysis.diffusion), axes(ax)
    swept = varying(table)
    x = x or next(iter(swept), "kappa" if "kappa" in table.coords else "diffusion")
    if x not in table.coords:
        raise EnsembleError(
            f"x: the dataset has no parameter {x!r}; choose from {', '.join(map(str, table.coords))}"
        )
    others = table.drop_vars([x, "time_step"], errors="ignore")
    labels = np.array(point_labels(others))
    limits = [name for name in LIMITS if table[name].notnull().any()]
    shown = {"ratio": ""} if "kappa" in table.coords else TENSOR
    for series, (label, quantity) in enumerate(product(dict.fromkeys(labels), shown)):
        curve = table.isel(point=labels == label).sortby(x)
        points(
            ax,
            curve[x].values * 1.0,
            curve[quantity].values,
            curve[f"{quantity}_error"].values,
            series,
            label=", ".join(filter(None, [shown[quantity], typeset(label)])) or "simulated",
        )
        for name in limits if quantity in ("ratio", "root_determinant") else []:
            dash: dict = {"marker": "_", "markersize": 24} if curve[name].count() == 1 else {}
            ax.plot(curve[x] * 1.0, curve[name], color=colour(series), **LIMITS[name], **dash)
    for name in limits:
        ax.plot([], [], color="0.3", label=name.replace("_", " "), **LIMITS[name])
    if table[x].min() > 0 and table[x].max() >= 10 * table[x].min():
        ax.set_xscale("log")
    else:
        ax.locator_params(axis="x", nbins=5)
    ax.set(xlabel=axis_label(table[x]), ylabel=RATIO)
    legend(ax)
    return ax


def msd(data: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """The MSD with a band of one standard error, and 4Dt as on a flat sheet."""
    table, ax = _analysed(data, "msd", analysis.msd), axes(ax)
    for series, label, curve in _series(table):
        markers = max(1, table.sizes["lag"] // 12)
        points(
            ax,
            curve.lag.values,
            curve.msd.values,
            None,
            series,
            label=label,
            linestyle="-",
            markevery=markers,
        )
        ax.fill_between(
            curve.lag,
            curve.msd - curve.msd_error,
            curve.msd + curve.msd_error,
            color=colour(series),
            alpha=0.25,
            linewidth=0,
        )
    for index, true in enumerate(np.unique(table["diffusion"]) if "diffusion" in table.coords else []):
        ax.plot(table.lag, 4 * true * table.lag, "k--", linewidth=1, label=None if index else "flat sheet")
    ax.set(xlabel=axis_label(table.lag), ylabel=axis_label(table.msd, "MSD"))
    ax.ticklabel_format(scilimits=(-2, 3), useMathText=True)
    legend(ax)
    return ax


def height_spectrum(data: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """The spectrum, with kT/E_k as a line."""
    table, ax = _analysed(data, "spectrum", analysis.height_spectrum), axes(ax)
    shown = np.r_[0, thinned(table.sizes["k"], 60)]
    for series, label, curve in _series(table.isel(k=shown)):
        points(ax, curve.k.values, curve.spectrum.values, curve.spectrum_error.values, series, label=label)
        if curve.expected_spectrum.notnull().all():
            ax.plot(
                curve.k,
                curve.expected_spectrum,
                color=colour(series),
                linewidth=1,
                label=None if series else "$kT/E_k$",
            )
    ax.set(xscale="log", yscale="log", xlabel=axis_label(table.k))
    ax.tick_params(axis="x", which="minor", labelbottom=False)
    ax.set_ylabel(axis_label(table.spectrum, r"$\langle |h_k|^2 \rangle / A$"))
    legend(ax)
    return ax


def mode_correlation(data: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Each mode's correlation against the lag over its relaxation time, from theory if that applies."""
    table, ax = _analysed(data, "correlation", analysis.mode_correlation), axes(ax)
    swept = table.sizes["point"] > 1  # then the colour tells the point, and the marker alone the mode
    for series, label, curves in _series(table):
        for mode in range(table.sizes["k"]):
            curve = curves.isel(k=mode)
            scaled = (curve.lag / curve.expected_relaxation_time.fillna(curve.relaxation_time)).values
            shown = np.flatnonzero(scaled <= 3)
            shown = shown[:: max(1, len(shown) // 12)]
            points(
                ax,
                scaled[shown],
                curve.correlation.values[shown],
                curve.correlation_error.values[shown],
                mode,
                color=colour(series if swept else mode),
                label=None if series else f"k = {curve.k:.3g} {typeset(curve.k.units[1:])}",
            )
        if swept:
            ax.plot([], [], color=colour(series), linewidth=5, label=label)
    ax.plot([0, 3], np.exp([0, -3]), "k", linewidth=1, label=r"$\exp(-t/\tau_k)$")
    ax.set(yscale="log", ylim=(0.02, 1.2), xlabel=r"$t/\tau_k$")
    ax.set_ylabel(r"$\langle h_k(t)\,h_k^*(0) \rangle / \langle |h_k|^2 \rangle$")
    legend(ax, loc="lower left")
    return ax


def drift_correlation(data: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """<b_x b_x> with full markers, and <b_y b_y> with open ones."""
    table, ax = _analysed(data, "correlation_x", analysis.drift_correlation), axes(ax)
    for series, label, curve in _series(table):
        curve = curve.isel(lag=thinned(int((curve.lag <= curve.max_lag).sum())))
        for name, options in (
            ("correlation_x", {"label": label}),
            ("correlation_y", {"markerfacecolor": "none"}),
        ):
            points(ax, curve.lag.values, curve[name].values, curve[f"{name}_error"].values, series, **options)
    ax.plot([], [], "ko", markersize=4, markerfacecolor="none", label="full: $i = x$; open: $i = y$")
    ax.set(xscale="log", xlabel=axis_label(table.lag))
    ax.tick_params(axis="x", which="minor", labelbottom=False)
    ax.set_ylabel(axis_label(table.correlation_x, r"$\langle b_i(t)\,b_i(0) \rangle$"))
    legend(ax)
    return ax


def _analysed(data: xr.Dataset, variable: str, analyse: Callable[[xr.Dataset], xr.Dataset]) -> xr.Dataset:
    table = data if variable in data else analyse(data)
    if "point" in table.dims:
        return table
    labels = {
        name: ("point", [value.item()], value.attrs) for name, value in table.coords.items() if not value.ndim
    }
    return table.expand_dims("point").assign_coords(labels)


def _series(table: xr.Dataset) -> Iterator[tuple[int, str, xr.Dataset]]:
    for series, label in enumerate(point_labels(table)):
        yield series, typeset(label) or "simulated", table.isel(point=series)
