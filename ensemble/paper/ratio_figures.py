"""Figures 1 to 5 and 10: the membrane, and D_proj/D."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ensemble import analysis, plots
from ensemble.paper.results import Results
from ensemble.paper.studies import DIFFUSIONS, WINDOW
from ensemble.paper.style import KAPPA, TRUE_D, diffusion_label, with_title
from ensemble.physics.system import Membrane
from ensemble.physics.theory import annealed_ratio, frozen_ratio, paper_ratio, slope_variance
from ensemble.plots.ratios import RATIO
from ensemble.plots.style import LIMITS, colour, legend, points

TENSE = r"$\kappa = 5\,kT$, $\sigma L^2 = 500\,kT$"
IN_WINDOW = rf"slope of the MSD from $Dt = {WINDOW[0]}$ to ${WINDOW[1]}\,a^2$"


def spectrum(results: Results, figure: Figure) -> None:
    table = results.analysed("spectrum", analysis.height_spectrum)
    ax = plots.height_spectrum(table, ax=with_title(figure, f"Height spectrum; {TENSE}"))
    legend(ax, loc="upper right")
    curve, inset = table.isel(point=0, k=slice(None, None, 10)), ax.inset_axes((0.13, 0.12, 0.36, 0.36))
    inverse = 1 / (curve.k**2 * curve.spectrum)
    points(
        inset,
        curve.k.values**2,
        inverse.values,
        (inverse * curve.spectrum_error / curve.spectrum).values,
        0,
        markersize=2,
    )
    inset.plot(curve.k**2, 1 / (curve.k**2 * curve.expected_spectrum), "k", linewidth=0.8)
    inset.set_xlabel("$k^2$ (1/a²)", fontsize="small", labelpad=0)
    inset.set_ylabel(r"$A / k^2 \langle |h_k|^2 \rangle$ (1/a²)", fontsize="small", labelpad=0)
    inset.tick_params(labelsize="x-small")


def relaxation(results: Results, figure: Figure) -> None:
    table = results.analysed("relaxation", analysis.mode_correlation, waves=[2, 3, 4, 5])
    plots.mode_correlation(table, ax=with_title(figure, f"Relaxation of the modes; {TENSE}"))


def displacements(results: Results, figure: Figure) -> None:
    ax = with_title(figure, r"MSD from one origin; $\sigma = 0$, $D = 10^5\,a^2$/s")
    table = results.analysed("tensions", analysis.msd, origins="first")
    table = table.isel(point=(table.tension == 0) & table.kappa.isin([1, 2, 5]), lag=slice(None, None, 25))
    milliseconds = 1e3 * table.lag.values
    for series in range(table.sizes["point"]):
        curve = table.isel(point=series)
        time, error = (
            1e3 * values.values / (4 * float(curve.diffusion)) for values in (curve.msd, curve.msd_error)
        )
        slope = milliseconds @ time / (milliseconds @ milliseconds)
        points(
            ax, milliseconds, time, error, series, label=rf"$\kappa = {curve.kappa:g}\,kT$, slope {slope:.2f}"
        )
        ax.plot(milliseconds, slope * milliseconds, color=colour(series), linewidth=1)
    ax.plot(milliseconds, milliseconds, "k--", label="flat sheet")
    ax.set(xlabel="$t$ (ms)", ylabel=r"$\langle \Delta R^2 \rangle / 4D$ (ms)")
    legend(ax)


def tensions(results: Results, figure: Figure) -> None:
    ax = with_title(figure, r"Rigidity and tension; $D = 10^5\,a^2$/s")
    table = results.analysed("tensions", analysis.diffusion)
    for series, tension in enumerate((0, 500)):
        curve = table.isel(point=(table.tension > 0) == bool(tension))
        points(
            ax,
            curve.kappa.values,
            curve.ratio.values,
            curve.ratio_error.values,
            series,
            label=rf"$\sigma L^2 = {tension}\,kT$",
        )
        _theory_lines(ax, tension, colour(series), ["annealed", "paper"], labelled=not series)
    legend(ax)


def diffusions(results: Results, figure: Figure) -> None:
    ax, table = (
        with_title(figure, rf"Five values of $D$; $\sigma = 0$; {IN_WINDOW}"),
        results.ratios("rigidities"),
    )
    for series, diffusion in enumerate(DIFFUSIONS):
        curve = table.isel(point=np.isclose(table.diffusion, diffusion))
        points(
            ax,
            curve.kappa.values,
            curve.ratio.values,
            curve.ratio_error.values,
            series,
            label=diffusion_label(diffusion),
        )
    _theory_lines(ax, 0, "k", ["annealed", "frozen", "paper"], labelled=True)
    legend(ax)


def crossover(results: Results, figure: Figure) -> None:
    ax = with_title(figure, f"Faster particles lose more; {IN_WINDOW}")
    beyond = 6 * max(DIFFUSIONS)
    for series, kappa in enumerate((1, 2)):
        curve, frozen = (
            table.isel(point=table.kappa == kappa) for table in (results.precise, results.precise_frozen)
        )
        points(
            ax,
            curve.diffusion.values,
            curve.ratio.values,
            curve.ratio_error.values,
            series,
            label=rf"$\kappa = {kappa}\,kT$",
            linestyle=":",
        )
        points(
            ax,
            np.array([beyond]),
            frozen.ratio.values,
            frozen.ratio_error.values,
            series,
            markerfacecolor="none",
        )
        for limit, text in ("annealed", "annealed"), ("frozen", "frozen, at long times"):
            ax.axhline(float(curve[limit][0]), color=colour(series), **LIMITS[limit])
            ax.text(
                0.17,
                float(curve[limit][0]) + 0.001,
                text,
                color=colour(series),
                fontsize="small",
                transform=ax.get_yaxis_transform(),
            )
    ax.set(xscale="log", xlabel=TRUE_D, ylabel=RATIO, ylim=(0.795, 0.915))
    ax.set_xticks([1e4, 1e5, 1e6, 1e7, beyond], ["$10^4$", "$10^5$", "$10^6$", "$10^7$", "frozen"])
    ax.tick_params(axis="x", which="minor", bottom=False)
    legend(ax, loc="center right", bbox_to_anchor=(1, 0.58))


def _theory_lines(ax: Axes, tension: float, line_colour: str, names: list[str], *, labelled: bool) -> None:
    membranes = [Membrane(50, kappa, tension / 50**2, 1.0) for kappa in np.geomspace(0.9, 55, 40)]
    lines = {
        "annealed": (
            [annealed_ratio(slope_variance(each)) for each in membranes],
            "annealed",
            LIMITS["annealed"],
        ),
        "frozen": ([frozen_ratio(slope_variance(each)) for each in membranes], "frozen", LIMITS["frozen"]),
        "paper": (
            list(map(paper_ratio, membranes)),
            "the paper's formula",
            {"linestyle": ":", "linewidth": 1.2},
        ),
    }
    for values, label, style in (lines[name] for name in names):
        ax.plot(
            [each.kappa for each in membranes],
            values,
            color=line_colour,
            label=label if labelled else None,
            **style,
        )
    ax.set(xscale="log", xlabel=KAPPA, ylabel=RATIO)
