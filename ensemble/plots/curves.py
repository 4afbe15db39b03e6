"""The results of `ensemble.analysis` as curves with error bars."""

import warnings
from collections.abc import Callable, Iterator

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator

from ensemble import analysis
from ensemble.errors import EnsembleError, EnsembleWarning
from ensemble.plots.labels import axis_label, point_labels, swept, typeset
from ensemble.plots.style import NEUTRAL, PALE_BAR, axes, colour, legend, points, series_styles, thinned
from ensemble.results.heights import NOT_FREE

WINDOWS_SHOWN = 4  # of the MSD, in units of the fit's last lag; beyond, there is little but noise
_WINDOW: dict = PALE_BAR | {"solid_capstyle": "butt"}


def msd(
    data: xr.Dataset, *, fit: xr.Dataset | None = None, relative: bool = False, ax: Axes | None = None
) -> Axes:
    """Draw the MSD with a band of one standard error, its fitted window, and 4Dt as on a flat sheet.

    fit: what `analysis.diffusion` returns. The curves then end a few windows later. A result is fitted by
        default; to see all its lags, pass `analysis.msd(result)` alone.
    relative: divide by 4Dt, on a logarithmic lag. That parts the curves of stiff membranes.
    """
    table, ax = analysed(data, "msd", analysis.msd), axes(ax)
    if "diffusion" not in table.coords:
        raise EnsembleError("the dataset has no particles, and so no MSD; plot its heights")
    if fit is not None or "msd" not in data:
        fit = analysed(data if fit is None else fit, "ratio", analysis.diffusion)
        if point_labels(fit) != point_labels(table):
            raise EnsembleError("fit: its points are not those of the MSD; analyse the same dataset for both")
        fit = fit if "window_end" in fit else None  # a closed shape has no slope to fit
    if fit is not None:
        end = float(fit.window_end.max())
        table = table.sel(lag=slice(1.001 * np.clip(WINDOWS_SHOWN * end, end, max(end, table.lag[-1] / 3))))
    table = table.isel(lag=table.lag > 0) if relative else table
    lags, flat = table.lag.values, 4 * table["diffusion"] * table.lag
    if relative:
        table, flat = table.assign(msd=table.msd / flat, msd_error=table.msd_error / flat), flat / flat
    marked = thinned(len(lags) + 1, 12) - 1 if relative else np.arange(0, len(lags), -(-len(lags) // 12))
    for series, style, curve in _series(ax, table):
        values, errors, hue = curve.msd.values, curve.msd_error.values, style["color"]
        points(ax, lags, values, None, series, linestyle="-", linewidth=1, markevery=list(marked), **style)
        ax.fill_between(lags, values - errors, values + errors, color=hue, alpha=0.2, linewidth=0)
        if fit is not None:
            first, last = fit.window_start.item(series), fit.window_end.item(series)
            within = (lags >= 0.999 * first) & (lags <= 1.001 * last)
            ax.plot(lags[within], values[within], color=hue, **_WINDOW)
    if fit is not None:
        ax.plot([], [], color=NEUTRAL, label="fitted window", **_WINDOW)
    for index, line in enumerate(np.unique(flat.transpose("point", "lag"), axis=0)):
        ax.plot(lags, line, "k--", linewidth=1, label=None if index else "flat sheet")
    ax.ticklabel_format(scilimits=(-2, 3), useMathText=True, useOffset=False)
    if relative:
        ax.set_xscale("log")
        _label_decades(ax)
    ax.set(xlabel=axis_label(table.lag), ylabel="MSD / $4Dt$" if relative else axis_label(table.msd, "MSD"))
    legend(ax)
    return ax


def height_spectrum(data: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw the spectrum, with the expected one as a line where the membrane is free."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", NOT_FREE, EnsembleWarning)  # no fit is shown
        table, ax = analysed(data, "spectrum", analysis.height_spectrum), axes(ax)
    shown = np.r_[0, thinned(table.sizes["k"], 60)]
    for series, style, curve in _series(ax, table.isel(k=shown)):
        points(ax, curve.k.values, curve.spectrum.values, curve.spectrum_error.values, series, **style)
        ax.plot(curve.k, curve.expected_spectrum, color=style["color"], linewidth=1)
    if table.expected_spectrum.notnull().any():
        ax.plot([], [], color=NEUTRAL, linewidth=1, label="expected")
    ax.set(xscale="log", yscale="log", xlabel=axis_label(table.k))
    _label_decades(ax)
    ax.set_ylabel(axis_label(table.spectrum, r"$\langle |h_k|^2 \rangle / A$"))
    legend(ax)
    return ax


def mode_correlation(data: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw each mode's correlation against the lag over its relaxation time, from theory if that applies."""
    table, ax = analysed(data, "correlation", analysis.mode_correlation), axes(ax)
    is_sweep = table.sizes["point"] > 1  # then the colour tells the point, and the marker alone the mode
    for series, label in enumerate(point_labels(table)):
        curves = table.isel(point=series)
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
                color=colour(series if is_sweep else mode),
                label=None if series else f"k = {curve.k:.3g} {typeset(curve.k.units)[1:]}",
            )
        if is_sweep:
            ax.plot([], [], color=colour(series), linewidth=5, label=label)
    ax.plot([0, 3], np.exp([0, -3]), "k", linewidth=1, label=r"$\exp(-t/\tau_k)$")
    ax.set(yscale="log", ylim=(0.02, 1.2), xlabel=r"$t/\tau_k$")
    ax.set_ylabel(r"$\langle h_k(t)\,h_k^*(0) \rangle / \langle |h_k|^2 \rangle$")
    legend(ax)
    return ax


def drift_correlation(data: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw <b_x b_x> with full markers, and <b_y b_y> with open ones."""
    table, ax = analysed(data, "correlation_x", analysis.drift_correlation), axes(ax)
    for series, style, curve in _series(ax, table):
        curve = curve.isel(lag=thinned(int((curve.lag <= curve.max_lag).sum())))
        for name, options in (
            ("correlation_x", style),
            ("correlation_y", style | {"markerfacecolor": "none", "label": None}),
        ):
            points(ax, curve.lag.values, curve[name].values, curve[f"{name}_error"].values, series, **options)
    ax.plot([], [], "ko", markersize=4, markerfacecolor="none", label="full: $i = x$; open: $i = y$")
    ax.set(xscale="log", xlabel=axis_label(table.lag))
    _label_decades(ax)
    ax.set_ylabel(axis_label(table.correlation_x, r"$\langle b_i(t)\,b_i(0) \rangle$"))
    legend(ax)
    return ax


def analysed(data: xr.Dataset, variable: str, analyse: Callable[[xr.Dataset], xr.Dataset]) -> xr.Dataset:
    """Return a table with the dimension `point`, from a result or from what the analysis made of it."""
    table = data if variable in getattr(data, "data_vars", ()) else analyse(data)
    if "point" in table.dims:
        return table
    labels = {
        name: ("point", [value.item()], value.attrs) for name, value in table.coords.items() if not value.ndim
    }
    return table.expand_dims("point").assign_coords(labels)


def _series(ax: Axes, table: xr.Dataset) -> Iterator[tuple[int, dict, xr.Dataset]]:
    """Yield the curve of each point. Its colour tells the first swept key, and its marker the others."""
    names = swept(table)
    for series, style in enumerate(
        series_styles(ax, point_labels(table, names[:1]), point_labels(table, names[1:]))
    ):
        yield series, style, table.isel(point=series)


def _label_decades(ax: Axes) -> None:
    """Label a logarithmic x axis at its decades, and at 2 and 5 too if it spans fewer than two."""
    is_short = np.ptp(np.log10(ax.get_xlim())) < 2
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if is_short else (1,)))
    ax.xaxis.set_major_formatter(lambda value, _: typeset(f"{value:g}"))
    ax.tick_params(axis="x", which="minor", labelbottom=False)
