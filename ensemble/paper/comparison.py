"""The numbers that the paper states, beside ours."""

import xarray as xr

from ensemble import analysis
from ensemble.paper.results import Results
from ensemble.paper.studies import DIFFUSIONS, WINDOW
from ensemble.physics.system import Membrane
from ensemble.physics.theory import paper_ratio
from ensemble.wording import table_text, with_error

SOFT = Membrane(lattice=50, kappa=1, tension=0, viscosity=2.4e-7)


def comparison(results: Results) -> str:
    frozen = (
        results.frozen_drifts[0],
        results.analysed("frozen-spectral", analysis.drift_correlation).isel(point=0),
    )
    soft = results.precise.isel(point=results.precise.kappa == 1)
    ratios = (
        results.ratios("bilinear", [1e5, 1e7]),
        soft.isel(point=[DIFFUSIONS.index(1e5), DIFFUSIONS.index(1e7)]),
    )
    rows = [
        ["at κ = 1 kT, σ = 0", "paper", "bilinear", "spectral"],
        ["ζ of the drift on frozen membranes (a)", "1.0", *(_value(table, "zeta") for table in frozen)],
        ["drift contribution, Cζ²/2", "0.015", *(_value(table, "fitted_contribution") for table in frozen)],
        ["drift contribution, by the integral", "", *(_value(table, "contribution") for table in frozen)],
        ["reduction of D at D = 1e5 a²/s", "", *(_reduction(table.isel(point=0)) for table in ratios)],
        [
            "largest reduction, at D = 1e7 a²/s",
            "about 20%",
            *(_reduction(table.isel(point=1)) for table in ratios),
        ],
        [
            "the same by the paper's formula",
            "",
            *(f"{100 * (1 - paper_ratio(SOFT, way)):.1f}%" for way in ("bilinear", "spectral")),
        ],
    ]
    tenth = [[f"D_proj/D for D·lag = {WINDOW[0]} to {WINDOW[1]} a², spectral", "κ = 1 kT", "κ = 2 kT"]]
    tenth.append(["annealed limit", *map(with_error, results.precise.annealed.values[:2])])
    for index, diffusion in enumerate(DIFFUSIONS):
        tenth.append([f"D = {diffusion:.0e} a²/s".replace("+0", ""), *_ratios(results.precise, 2 * index)])
    tenth.append(["frozen membranes", *_ratios(results.precise_frozen, 0)])
    tenth.append(["frozen limit, at long times", *map(with_error, results.precise.frozen.values[:2])])
    return f"{table_text(tenth)}\n\n{table_text(rows)}"


def _value(row: xr.Dataset, name: str) -> str:
    return with_error(float(row[name]), float(row[f"{name}_error"]))


def _ratios(table: xr.Dataset, first: int) -> list[str]:
    return [_value(table.isel(point=point), "ratio") for point in (first, first + 1)]


def _reduction(row: xr.Dataset) -> str:
    return f"{100 * (1 - row.ratio):.1f}% ± {100 * row.ratio_error:.1f}%"
