"""D_proj/D beside its predictions."""

from itertools import product
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from scipy.interpolate import CubicSpline

from ensemble import analysis
from ensemble.arrays import Array
from ensemble.errors import EnsembleError
from ensemble.geometry.waves import has_membrane
from ensemble.plots.curves import analysed
from ensemble.plots.labels import axis_label, categories, point_labels, swept, typeset
from ensemble.plots.style import LIMITS, NEUTRAL, PALE_BAR, axes, colour, legend, points, series_styles
from ensemble.study.keys import PARAMETERS
from ensemble.wording import with_error

RATIO = r"$D_\mathrm{proj}/D$"
HIGHER_ORDERS = "estimated higher orders"
MOST_TICKS = 7
VISIBLE_BAND = 0.01  # of the range of the values
_BAND: dict = {"alpha": 0.15, "linewidth": 0}
PREDICTIONS = {
    "annealed": "annealed limit (fast waves)",
    "frozen": "frozen limit (static waves)",
    "crossover": "second-order theory",
    "protein_slowing": r"drag of its dimple, $1/(1 + D\zeta)$",
}
_TENSOR = {  # the label of each, and its value as solved from the map
    "ratio": ("mean", "frozen"),
    "ratio_xx": ("$xx$", "frozen_xx"),
    "ratio_yy": ("$yy$", "frozen_yy"),
    "ratio_xy": ("$xy$", "frozen_xy"),
    "root_determinant": (r"$\sqrt{\det}$", "area_scaling"),
}


def diffusion(data: xr.Dataset, *, x: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw D_proj/D against the parameter `x`, by default the first that is swept, with the predictions.

    A thin bar is one standard error. A pale one is the 95% interval of the long-time value, which allows
    for bias too. Several curves show the theory between the two limits, and one curve the limits too.

    A single point on a measured surface shows its whole tensor, and a sweep shows D_xx and
    D_yy, each with the value that is solved from the map. A closed shape has a curve against the lag.
    """
    table, ax = analysed(data, "ratio", analysis.diffusion), axes(ax)
    if "lag" in table.dims:
        if x not in (None, "lag"):
            raise EnsembleError("x: on a closed shape D_proj/D is drawn against the lag; leave x out")
        return _by_lag(ax, table)
    if x is not None and (x not in table.coords or table[x].dims != ("point",)):
        raise EnsembleError(
            f"x: the dataset has no parameter {x!r}; choose from {', '.join(map(str, table.coords))}"
        )
    has_map = "surface_id" in table.coords or not has_membrane(table.coords)
    if has_map and not x and table.sizes["point"] == 1:
        _tensor(ax, table.isel(point=0))
    else:
        x = x or _first_axis(table)
        _sweep(ax, table, x, ["ratio", "ratio_xx", "ratio_yy"] if has_map else ["ratio"])
    if table.ratio_low.notnull().any():
        ax.plot([], [], "|", color=colour(0), alpha=0.35, markersize=10, mew=7, label="95% interval")
    ax.ticklabel_format(axis="y", useOffset=False)
    legend(ax)
    return ax


def _by_lag(ax: Axes, table: xr.Dataset) -> Axes:
    lags = table.lag.values
    for series, label in enumerate(point_labels(table)):
        curve = table.isel(point=series)
        _estimates(ax, lags, curve, "ratio", series, label=label or "simulated")
        if len(lags) > 2 and curve.exact.notnull().all():
            fine = np.geomspace(lags[0], lags[-1], 100)
            logarithm = CubicSpline(np.log(lags), np.log(curve.exact.values))(np.log(fine))
            ax.plot(fine, np.exp(logarithm), color=colour(series), linewidth=1)
    if len(lags) > 2 and table.exact.notnull().any():
        ax.plot([], [], color=NEUTRAL, linewidth=1, label="exact")
    ax.set(xscale="log", xlabel=axis_label(table.lag), ylabel=f"{RATIO} = MSD / $4Dt$", ylim=(0, 1))
    legend(ax)
    return ax


def _sweep(ax: Axes, table: xr.Dataset, x: str, shown: list[str]) -> None:
    places = _x_axis(ax, table[x])
    others = [name for name in swept(table) if name != x]
    if "spectrum_id" in others and _stands_for_spectra(table, x):
        others.remove("spectrum_id")
    labels = np.array(point_labels(table, others))
    curves = list(product(dict.fromkeys(labels), shown))
    parts = [_TENSOR[name][0] if len(shown) > 1 else "" for _, name in curves]
    if len(shown) > 1 or len(others) < 2:
        styles = series_styles(ax, [label for label, _ in curves], parts)
    else:
        firsts = table.isel(point=np.sort(np.unique(labels, return_index=True)[1]))
        styles = series_styles(ax, point_labels(firsts, others[:1]), point_labels(firsts, others[1:]))
    keys = {}
    for series, ((label, name), style) in enumerate(zip(curves, styles, strict=True)):
        chosen = np.flatnonzero(labels == label)
        chosen = chosen[np.argsort(places[chosen])]
        curve, at = table.isel(point=chosen), places[chosen]
        _estimates(ax, at, curve, name, series, **style)
        solved = _TENSOR[name][1] if len(shown) > 1 else ""
        known = [each for each in ([solved] if solved else PREDICTIONS) if curve[each].notnull().any()]
        if len(curves) > 1 and "crossover" in known:  # three lines for each curve would hide the data
            known = [each for each in known if each not in ("annealed", "frozen")]
        for prediction in known:
            kind = "frozen" if solved else prediction
            keys[kind] = "solved from the map" if solved else PREDICTIONS[kind]
            _prediction(ax, at, curve, prediction, kind, style["color"] if len(curves) > 1 else NEUTRAL)
    for kind, text in keys.items():
        ax.plot([], [], color=NEUTRAL, label=text, **LIMITS[kind])
    if "crossover" in keys and table.crossover_doubt.max() > VISIBLE_BAND * np.ptp(ax.get_ylim()):
        ax.fill_between([], [], color=NEUTRAL, label=HIGHER_ORDERS, **_BAND)
    ax.set_ylabel(RATIO)


def _first_axis(table: xr.Dataset) -> str:
    """Prefer a quantity to a category. Beside a spectrum, a rigidity is no axis."""
    names = swept(table)
    kinds = [name for name in names if categories(table[name])]
    quantities = [name for name in names if name not in kinds]
    if "spectrum_id" in names:
        quantities = [name for name in quantities if table[name].notnull().all()]
    return next(iter(quantities + kinds), "kappa" if "kappa" in table.coords else "spectrum_id")


def _stands_for_spectra(table: xr.Dataset, x: str) -> bool:
    """Tell whether the user has added this coordinate, as an activity, and it tells the spectra apart."""
    pairs = set(zip(table[x].values, table.spectrum_id.values, strict=True))
    return x not in (*PARAMETERS, *swept(table)) and len(pairs) == len(set(table[x].values))


def _x_axis(ax: Axes, parameter: xr.DataArray) -> Array:
    """Set up the x axis, and return the place of each point. What is not on a scale is evenly spaced."""
    values, words = parameter.values.astype(float), categories(parameter)
    if str(parameter.name).endswith("_id"):  # a digest has no order of its own
        values = np.array([values.tolist().index(each) if each == each else -1.0 for each in values])
    ticks, first, order = np.unique(values, return_index=True, return_inverse=True)
    names = [typeset(f"{tick:.4g}") if np.isfinite(tick) else "none" for tick in ticks]
    ax.set_xlabel("" if words else axis_label(parameter))
    if words or len(ticks) == 1 or np.isnan(ticks[-1]):
        ax.set_xticks(range(len(ticks)), [words[index] for index in first] if words else names)
        ax.set_xlim(-0.5, len(ticks) - 0.5)
        return order.astype(float)
    if is_wide := ticks[0] > 0 and ticks[-1] >= 10 * ticks[0]:
        ax.set_xscale("log")
    spread = np.log(ticks) if is_wide else ticks
    if np.diff(spread).min() > np.ptp(spread) / MOST_TICKS:
        ax.set_xticks(ticks, names)
        ax.tick_params(axis="x", which="minor", labelbottom=False)
    elif not is_wide:
        ax.locator_params(axis="x", nbins=5)
    return values


def _estimates(ax: Axes, at: Array, curve: xr.Dataset, name: str, series: int, **style: Any) -> None:
    points(ax, at, curve[name].values, curve[f"{name}_error"].values, series, zorder=3, **style)
    if name == "ratio":
        hue = style.get("color", colour(series))
        ax.vlines(at, curve.ratio_low, curve.ratio_high, color=hue, zorder=1, **PALE_BAR)


def _prediction(ax: Axes, at: Array, curve: xr.Dataset, name: str, kind: str, hue: str) -> None:
    """Draw a prediction as a line through the points where it applies, or else as a level stroke at each."""
    known = curve[name].notnull().values
    at, values, doubts = at[known], curve[name].values[known], curve.crossover_doubt.values[known]
    if not ax.get_autoscalex_on():  # evenly spaced
        at = (at[:, None] + [-0.35, 0.35, np.nan]).ravel()
        values, doubts = np.repeat(values, 3), np.repeat(doubts, 3)
    stroke: dict = {"marker": "_", "markersize": 20} if len(at) == 1 else {}
    ax.plot(at, values, color=hue, **LIMITS[kind], **stroke)
    if name == "crossover":
        ax.fill_between(at, values, values + doubts, color=hue, **_BAND)


def _tensor(ax: Axes, row: xr.Dataset) -> None:
    for place, (name, (_, solved)) in enumerate(_TENSOR.items()):
        _estimates(
            ax, np.array([place]), row.expand_dims("point"), name, 0, label=None if place else "simulated"
        )
        if np.isfinite(row[solved]):
            label = None if place else "solved from the map"
            ends, level = [place - 0.35, place + 0.35], [float(row[solved])] * 2
            ax.plot(ends, level, color=NEUTRAL, label=label, **LIMITS["frozen"])
        value, error = float(row[name]), float(row[f"{name}_error"])
        text = with_error(value, error).replace("-", "−").replace(" ± ", "\n± ")
        beneath: dict = {"textcoords": "offset points", "ha": "center", "va": "top", "fontsize": "small"}
        ax.annotate(text, (place, value), (0, -7), **beneath)
    ax.set_xticks(range(len(_TENSOR)), [label for label, _ in _TENSOR.values()])
    ax.margins(y=0.17)
    ax.set(xlabel="part of the tensor", ylabel=RATIO, xlim=(-0.5, len(_TENSOR) - 0.5))
