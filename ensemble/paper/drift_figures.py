"""Figures 6 to 9: the curvature drift, with the paper's bilinear interpolation."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ensemble.paper.results import Results
from ensemble.paper.studies import DIFFUSIONS, FROZEN_DIFFUSIONS
from ensemble.paper.style import TRUE_D, diffusion_label, kappa_label, with_title
from ensemble.plots.style import colour, legend, points, thinned

CORRELATION = r"$\langle b_i(t)\,b_i(0) \rangle$ (1/a²)"


def moving_correlations(results: Results, figure: Figure) -> None:
    figure.set_size_inches(6.4, 8.5)
    figure.suptitle("Drift on moving membranes; x full, y open; bilinear", fontsize="medium")
    for point, ax in enumerate(figure.subplots(2)):
        inset = _inset(ax, "$t$ (µs)")
        for series, (diffusion, table) in enumerate(zip(DIFFUSIONS, results.moving_drifts, strict=True)):
            curve = table.isel(point=point)
            _correlations(ax, curve, 1e6, series, diffusion_label(diffusion))
            _correlations(inset, curve, 1e6, series, None, markersize=2)
        ax.set(xlim=(-0.01, 0.5), xlabel="$t$ (µs)", ylabel=CORRELATION)
        ax.set_title(kappa_label(point + 1), fontsize="medium")
        inset.set(xscale="log", yscale="log", ylim=(2e-5, 0.05))
        legend(ax, loc="upper left", bbox_to_anchor=(0.12, 1))


def frozen_correlations(results: Results, figure: Figure) -> None:
    ax = with_title(figure, r"Drift on frozen membranes; x full, y open; $\kappa = 1\,kT$; bilinear")
    inset = _inset(ax, "$t$ (µs)")
    for series, (diffusion, curve) in enumerate(zip(FROZEN_DIFFUSIONS, results.frozen_drifts, strict=True)):
        _correlations(ax, curve, diffusion, series + 1, diffusion_label(diffusion))
        _correlations(inset, curve, 1e6, series + 1, None, markersize=2)
    fit, reach = results.frozen_drifts[0], np.linspace(0, 2, 200) ** 2
    label = rf"$C\,e^{{-\sqrt{{4Dt}}/\zeta}}$, $\zeta = {fit.zeta:.2f}\,a$"
    ax.plot(
        reach,
        float(fit.amplitude) * np.exp(-np.sqrt(4 * reach) / float(fit.zeta)),
        "k",
        linewidth=1,
        label=label,
    )
    ax.set(xlabel="$Dt$ (a²)", ylabel=CORRELATION)
    inset.set(xscale="log")
    legend(ax, loc="upper left", bbox_to_anchor=(0.08, 1))


def displacements(results: Results, figure: Figure) -> None:
    ax = with_title(figure, r"MSD by the drift alone; $\kappa = 1\,kT$; bilinear")
    for series, (diffusion, table) in enumerate(zip(DIFFUSIONS, results.moving_drifts, strict=True)):
        curve = table.isel(point=0).interp(lag=np.linspace(0, 3e-6, 16))
        time, error = (
            1e9 * values.values / (4 * diffusion) for values in (curve.drift_msd, curve.drift_msd_error)
        )
        points(
            ax,
            1e6 * curve.lag.values,
            time,
            error,
            series,
            label=diffusion_label(diffusion),
            linestyle="-",
            linewidth=1,
        )
    ax.set(xlabel="$t$ (µs)", ylabel=r"$\langle \Delta R^2_\mathrm{drift} \rangle / 4D$ (ns)")
    legend(ax)


def contributions(results: Results, figure: Figure) -> None:
    ax = with_title(
        figure, r"The drift integral $\frac{D}{2} \int \langle b(t) \cdot b(0) \rangle\,dt$; bilinear"
    )
    for point in 0, 1:
        values, errors = (
            np.array([table[name][point] for table in results.moving_drifts])
            for name in ("contribution", "contribution_error")
        )
        points(
            ax,
            np.array(DIFFUSIONS),
            values,
            errors,
            point,
            label=kappa_label(point + 1),
            linestyle=":",
        )
    frozen = results.frozen_drifts[0]
    ax.axhline(
        float(frozen.fitted_contribution),
        color=colour(0),
        linestyle="--",
        linewidth=1,
        label=r"frozen, $\kappa = 1\,kT$: $C\zeta^2/2$",
    )
    ax.set(xscale="log", xlabel=TRUE_D, ylabel=r"$D_\mathrm{proj,drift}/D$")
    legend(ax, loc="center left")


def _inset(ax: Axes, label: str) -> Axes:
    inset = ax.inset_axes((0.58, 0.45, 0.4, 0.51))
    inset.set_xlabel(label, fontsize="small", labelpad=0)
    inset.tick_params(labelsize="x-small")
    return inset


def _correlations(
    ax: Axes, curve: xr.Dataset, scale: float, series: int, label: str | None, **style: float
) -> None:
    curve = curve.isel(lag=np.r_[0, thinned(int((curve.lag <= curve.max_lag).sum()))])
    for name, options in ("correlation_x", {"label": label}), ("correlation_y", {"markerfacecolor": "none"}):
        points(
            ax,
            scale * curve.lag.values,
            curve[name].values,
            curve[f"{name}_error"].values,
            series,
            **options,
            **style,
        )
