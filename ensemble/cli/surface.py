"""`ensemble surface`."""

import json
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from ensemble.errors import EnsembleError
from ensemble.wording import table_text, with_error

if TYPE_CHECKING:
    import xarray as xr


def surface(
    file: Annotated[Path, Argument(metavar="MAP", help="An instrument's file, a TIFF, a text or an array.")],
    pixel: Annotated[
        str | None, Option(help='As in "40 nm", or "40 nm x 80 nm". Default: the file\'s.')
    ] = None,
    unit: Annotated[str | None, Option(help="Of the heights, as in nm. Default: the file's.")] = None,
    channel: Annotated[str | None, Option(help="A name, or a number from 0. Default: the height.")] = None,
    boundary: Annotated[str, Option(help="periodic, if the edges of the map meet.")] = "mirror",
    smoothing: Annotated[str, Option(help="The standard deviation of a Gaussian filter.")] = "0 nm",
    remove_tilt: Annotated[bool, Option("--remove-tilt", help="Subtract the best plane.")] = False,
    fill: Annotated[bool, Option("--fill", help="Mend missing pixels and spikes.")] = False,
    as_json: Annotated[bool, Option("--json", help="Print JSON.")] = False,
    plot: Annotated[
        Path | None, Option(metavar="FILE", help="Draw the map, the tensor and the curve.")
    ] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace an existing plot.")] = False,
) -> None:
    """Find the diffusion tensor of a height map."""
    from ensemble import analysis
    from ensemble.cli.outputs import PLOT_KINDS, require_free, save_plots

    require_free("--plot", plot, PLOT_KINDS, overwrite=overwrite)
    sides = re.split(r"(?<=[^\d\s.])\s*[x×,]\s*(?=[\d.])", pixel or "")
    with _in_terms_of_options():
        found = analysis.surface(
            file,
            pixel=sides if len(sides) > 1 else pixel,
            unit=unit,
            channel=channel,
            boundary=boundary,
            smoothing=smoothing,
            remove_tilt=remove_tilt,
            fill=fill,
        )
    print(_json(found) if as_json else _text(found))
    if plot:
        from ensemble import plots

        save_plots(plot, partial(plots.surface, found), partial(plots.smoothing, found))


def _as_options(message: object) -> str:
    text = re.sub(r"^surface(\.file)?: ", "", str(message))
    text = re.sub(r"^surface\.", "--", text).replace("fill = true", "--fill")
    return re.sub(r"\b(pixel|unit|channel) = (?=[\"\d])", r"--\1 ", text)


@contextmanager
def _in_terms_of_options() -> Iterator[None]:
    """The reader speaks of the keys of a study."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            yield
    except EnsembleError as error:
        raise EnsembleError(_as_options(error)) from None
    finally:
        for each in caught:
            warnings.warn(_as_options(each.message), each.category, stacklevel=1)


def _json(found: "xr.Dataset") -> str:
    from ensemble.cli.tables import records

    scalars = records(found.drop_dims(["x", "y", "smoothing"]))[0]
    curve = found.drop_vars([*scalars, "height", "x", "y"]).rename_dims(smoothing="point")
    layout = {"rows": found.sizes["y"], "columns": found.sizes["x"]}
    layout |= {f"pixel_{axis}": found[axis].item(1) for axis in "xy"}
    read = {key: found.attrs[key] for key in ("channel", "channels", "filled", "boundary")}
    return json.dumps(scalars | layout | read | {"curve": records(curve.dropna("point"))}, indent=2)


def _text(found: "xr.Dataset") -> str:
    def ratio(name: str) -> str:
        return with_error(round(float(found[name]), 4) + 0.0)

    size = (
        f"{found.sizes['x']} x {found.sizes['y']} pixels of {found.x.item(1):.6g} x {found.y.item(1):.6g} nm"
    )
    rows = [
        ["map", f"{size}, heights over {float(found.height.max() - found.height.min()):.6g} nm"],
        ["channel", found.choice or found.channel],
        ["D_proj/D", f"{ratio('ratio')} at long times, {ratio('ratio_short_time')} at short times"],
        ["tensor", ", ".join(f"{axes} {ratio(f'ratio_{axes}')}" for axes in ("xx", "xy", "yy"))],
        ["fast axis", f"{ratio('ratio_fast')} at {float(found.angle):.1f}° from x"],
        ["slow axis", ratio("ratio_slow")],
        ["area scaling", ratio("area_scaling")],
    ]
    curve = [["smoothing (nm)", "D_proj/D", "fast", "slow", ""]]
    for at, width in enumerate(found.smoothing.values):
        ratios = (with_error(found[f"smoothed_ratio{axis}"].item(at)) for axis in ("", "_fast", "_slow"))
        curve.append([f"{width:.4g}", *ratios, "as above" if width == found.applied_smoothing else ""])
    return f"{table_text([row for row in rows if row[1]])}\n\n{table_text(curve)}"
