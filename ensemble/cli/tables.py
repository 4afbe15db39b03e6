"""The results of the analysis as text and as JSON."""

import json
from math import ceil, floor, isfinite
from typing import Any

import xarray as xr

from ensemble.analysis.groups import varying
from ensemble.wording import table_text, true_decimals, with_error, with_unit

_TENSOR = {"ratio_xx": "D_xx/D", "ratio_yy": "D_yy/D", "ratio_xy": "D_xy/D", "root_determinant": "√det"}
_SOLVED = "frozen", "frozen_xx", "frozen_yy", "frozen_xy", "area_scaling"
_LIMITS = "annealed", "crossover", "frozen", "protein_slowing"
_REGIMES = {
    "annealed": "annealed: the waves that matter relax before a particle has crossed them",
    "between": "between the two: short waves are annealed, and long ones outlast the particle's passage",
    "frozen": "frozen: a particle crosses the waves that matter before they relax",
}


def records(table: xr.Dataset) -> list[dict[str, Any]]:
    """Plain values, a dict for each point."""
    count = table.sizes.get("point", 1)
    columns = {
        str(name): table[name].values.reshape(count).tolist() for name in [*table.coords, *table.data_vars]
    }
    return [{name: column[point] for name, column in columns.items()} for point in range(count)]


def json_text(table: xr.Dataset) -> str:
    """What is NaN or absent is null, such as the kappa of a measured surface."""
    rows = [
        {"kappa": None}
        | {
            name: None if isinstance(value, float) and not isfinite(value) else value
            for name, value in row.items()
        }
        for row in records(table)
    ]
    return json.dumps(rows if "point" in table.dims else rows[0], indent=2)


def diffusion_text(table: xr.Dataset) -> str:
    has_membrane = "kappa" in table.coords
    names = varying(table) or (["kappa"] if has_membrane else [])
    names += [name for name in ["resolved_lattice"] if name in table.coords and name not in names]
    units = [table[name].attrs.get("units", "1") for name in names]
    tensor = _TENSOR if "surface_id" in table.coords or not has_membrane else {}
    limits = [name for name in _LIMITS if has_membrane and table[name].notnull().any()]
    notes = [note for note in dict.fromkeys(table.note.values.tolist()) if note]
    head = [name if unit == "1" else f"{name} ({unit})" for name, unit in zip(names, units, strict=True)]
    head += ["D_proj/D", "95% interval", *tensor.values(), *(name.replace("_", " ") for name in limits)]
    rows = [[*head, "lags (s)", ""]]
    for row in records(table):
        decimals = true_decimals((row["ratio_high"] - row["ratio_low"]) / 2)
        cells = [with_unit(row[name], "1", 5) for name in names]
        cells += [_estimate(row, "ratio", decimals), _interval(row, decimals)]
        cells += [_estimate(row, name, decimals) for name in tensor]
        cells += [f"{row[name]:.{max(4, decimals)}f}" if isfinite(row[name]) else "-" for name in limits]
        window = f"{row['window_start']:.3g} to {row['window_end']:.3g}"
        rows.append([*cells, window, f"[{notes.index(row['note']) + 1}]" if row["note"] else ""])
        if isfinite(row["frozen_xx"]):
            solved = [with_error(row[name]) for name in _SOLVED]
            rows.append([*[""] * len(names), solved[0], "(solved)", *solved[1:], *[""] * (len(limits) + 2)])
    return "\n".join([table_text(rows), *(f"[{number}] {note}" for number, note in enumerate(notes, 1))])


def _estimate(row: dict[str, Any], name: str, decimals: int) -> str:
    """The error is rounded up, so that it never shows as 0."""
    value, error = row[name], row[f"{name}_error"]
    if not isfinite(error):
        return with_error(value)
    return f"{value:.{decimals}f} ± {ceil(error * 10**decimals) / 10**decimals:.{decimals}f}"


def _interval(row: dict[str, Any], decimals: int) -> str:
    """Rounded outward."""
    low, high, scale = row["ratio_low"], row["ratio_high"], 10**decimals
    if not isfinite(high - low):
        return "-"
    return f"{floor(low * scale) / scale:.{decimals}f} to {ceil(high * scale) / scale:.{decimals}f}"


def prediction_text(prediction: xr.Dataset) -> str:
    found = records(prediction)[0]
    rows = [
        ["D_proj/D", f"{found['frozen']:.4f} (frozen) to {found['annealed']:.4f} (annealed)"],
        ["rms slope", f"{found['slope_variance'] ** 0.5:.3g}"],
    ]
    if "regime" not in found:
        limit = f"annealed on every scale for D below {found['annealed_below']:.3g} um^2/s"
        return table_text([*rows, ["limit", limit], ["true D", "give --measured"]])
    length = found["crossover_length"]
    rows.append(["limit", _REGIMES[found["regime"]]])
    rows.append(
        [
            "slow waves",
            f"waves longer than {float(f'{length:.3g}'):g} um outlast the particle's passage"
            if isfinite(length)
            else "none",
        ]
    )
    doubt = max(found["crossover_doubt"], 1e-5)
    decimals, digits = true_decimals(doubt), true_decimals(doubt) + 1
    rows.append(["at this D", f"D_proj/D = {found['crossover']:.{decimals}f}"])
    limits = f"the limits give {found['true_diffusion_low']:.5g} to {found['true_diffusion_high']:.5g}"
    rows.append(["true D", f"{found['true_diffusion']:.{min(5, digits)}g} um^2/s; {limits}"])
    return table_text(rows)
