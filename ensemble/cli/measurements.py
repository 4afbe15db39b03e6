"""What instruments and tracks give, as text and as JSON."""

import json
from collections.abc import Sequence
from math import floor, isfinite, log10

import numpy as np
import xarray as xr

from ensemble.analysis.groups import varying
from ensemble.wording import table_text, with_unit


def as_json(table: xr.Dataset) -> str:
    """An object, or a list with one for each point of a sweep. Curves are lists, and NaN is null."""

    def plain(row: xr.Dataset) -> dict[str, object]:
        arrays = {str(name): variable.values for name, variable in row.variables.items()}
        return {
            name: (np.where(np.isfinite(each), each, None) if each.dtype.kind == "f" else each).tolist()  # type: ignore[call-overload]
            for name, each in arrays.items()
        }

    if "point" not in table.dims:
        return json.dumps(plain(table), indent=2)
    return json.dumps([plain(table.isel(point=point)) for point in range(table.sizes["point"])], indent=2)


def measured(value: float, error: float) -> str:
    """To two digits of the error."""
    if not (isfinite(value) and error > 0 and isfinite(error)):
        return f"{value:.4g}" if isfinite(value) else "-"
    decimals = min(12, max(0, 1 - floor(log10(error))))
    return f"{value:z.{decimals}f} ± {error:.{decimals}f}"


def sweep_text(table: xr.Dataset, headings: dict[str, str], labels: Sequence[str] = ()) -> str:
    """A row for each point and each value of the coordinates `labels`, with the variables of `headings`."""
    labels = [*varying(table), *labels]
    errors = [f"{name}_error" for name in headings]
    frame = table[[*headings, *errors]].to_dataframe().reset_index()
    titles = {name: name.replace("_", " ") for name in labels} | headings
    rows = [
        [
            f"{title} ({table[name].attrs.get('units', '1')})".removesuffix(" (1)")
            for name, title in titles.items()
        ]
    ]
    for row in frame.to_dict("records"):
        cells = [with_unit(row[name], "1", 5) for name in labels]
        rows.append([*cells, *(measured(row[name], row[f"{name}_error"]) for name in headings)])
    return table_text(rows)


def tracks_text(found: xr.Dataset) -> str:
    def value(name: str) -> str:
        return (
            f"{measured(found[name].item(), found[f'{name}_error'].item())} {found[name].units}".removesuffix(
                " 1"
            )
        )

    def with_interval(name: str) -> str:
        return f"{value(name)}   (95%: {found[f'{name}_low']:.4g} to {found[f'{name}_high']:.4g})"

    times = f"a frame each {1e3 * found.frame_time:g} ms, exposed for {1e3 * found.exposure:g} ms"
    rows = [
        ["tracks", f"{found.tracks.item()}, with {found.steps.item()} steps; {times}"],
        ["D_proj", with_interval("projected_diffusion")],
        *([f"D_{element}", value(f"diffusion_{element}")] for element in ("xx", "yy", "xy")),
        ["noise", value("noise")],
    ]
    if "true_diffusion" in found:
        rows += [["D_proj/D", value("ratio")], ["true D", with_interval("true_diffusion")]]
    note = found.note.item()
    return table_text(rows) + (f"\nnote: {note}" if note else "")
