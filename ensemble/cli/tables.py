"""The results of the analysis as text and as JSON."""

import json
from math import isfinite
from typing import Any

import xarray as xr

from ensemble.analysis.groups import varying
from ensemble.wording import table_text, with_error, with_unit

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
    measured = "kappa" not in table.coords
    names = varying(table) or ([] if measured else ["kappa"])
    units = [table[name].attrs.get("units", "1") for name in names]
    estimates = {"ratio": "D_proj/D"}
    if measured:
        estimates |= {
            "ratio_xx": "D_xx/D",
            "ratio_yy": "D_yy/D",
            "ratio_xy": "D_xy/D",
            "root_determinant": "√det",
        }
    limits = [
        name
        for name in (["area_scaling"] if measured else ["annealed", "frozen"])
        if table[name].notnull().any()
    ]
    notes = [note for note in dict.fromkeys(table.note.values.tolist()) if note]
    head = [name if unit == "1" else f"{name} ({unit})" for name, unit in zip(names, units, strict=True)]
    rows = [[*head, *estimates.values(), *(name.replace("_", " ") for name in limits), "lags (s)", ""]]
    for row in records(table):
        cells = [with_unit(row[name], "1", 5) for name in names]
        cells += [with_error(row[name], row[f"{name}_error"]) for name in estimates]
        cells += [with_error(row[name]) for name in limits]
        window = f"{row['window_start']:.3g} to {row['window_end']:.3g}"
        rows.append([*cells, window, f"[{notes.index(row['note']) + 1}]" if row["note"] else ""])
    return "\n".join([table_text(rows), *(f"[{number}] {note}" for number, note in enumerate(notes, 1))])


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
    rows.append(["crossover", f"at a wavelength of {length:.3g} um" if isfinite(length) else "none"])
    rows.append(["true D", f"{found['true_diffusion_low']:.5g} to {found['true_diffusion_high']:.5g} um^2/s"])
    return table_text(rows)
