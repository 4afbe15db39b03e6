"""The commands that need no run: `ensemble predict` and `ensemble surface`."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ensemble.cli.options import Json
from ensemble.errors import EnsembleError


def predict(
    patch: Annotated[str, Option(help='Side of the free patch, as in "50 um".')],
    kappa: Annotated[str | None, Option(help="Bending rigidity; a bare number is in kT.")] = None,
    spectrum: Annotated[
        Path | None, Option(metavar="FILE", help="A table of modes, in place of --kappa.")
    ] = None,
    cutoff: Annotated[str, Option(help="Half the shortest wavelength.")] = "5 nm",
    tension: Annotated[str, Option(help='As in "0.01 mN/m".')] = "0",
    measured: Annotated[str | None, Option(help='A measured D, as in "1 um^2/s".')] = None,
    viscosity: Annotated[str, Option(help="Of the solvent.")] = "1 mPa*s",
    temperature: Annotated[str, Option(help="It sets kT.")] = "300 K",
    confinement: Annotated[str, Option(help='By a support, as in "1e-5 kT/nm^4".')] = "0",
    wall_distance: Annotated[str | None, Option(help='To a wall below, as in "20 nm".')] = None,
    inner_viscosity: Annotated[str | None, Option(help="Below the membrane, if it differs.")] = None,
    as_json: Json = False,
) -> None:
    """Predict D_proj/D, and the true D behind a measured one."""
    from ensemble import analysis
    from ensemble.cli.printing import json_text, prediction_text

    found = analysis.predict(
        kappa=kappa,
        spectrum=spectrum,
        patch=patch,
        cutoff=cutoff,
        tension=tension,
        measured=measured,
        viscosity=viscosity,
        temperature=temperature,
        confinement=confinement,
        wall_distance=wall_distance,
        inner_viscosity=inner_viscosity,
    )
    print(json_text(found) if as_json else prediction_text(found))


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
    as_json: Json = False,
    plot: Annotated[
        Path | None, Option(metavar="FILE", help="Draw the map, the tensor and the curve.")
    ] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace an existing plot.")] = False,
) -> None:
    """Find the diffusion tensor of a height map."""
    from ensemble import analysis
    from ensemble.cli.outputs import PLOT_KINDS, require_free, save_plots
    from ensemble.cli.printing import surface_json, surface_text

    require_free("--plot", plot, PLOT_KINDS, overwrite=overwrite)
    with _in_terms_of_options():
        found = analysis.surface(
            file,
            pixel=pixel,
            unit=unit,
            channel=channel,
            boundary=boundary,
            smoothing=smoothing,
            remove_tilt=remove_tilt,
            fill=fill,
        )
    print(surface_json(found) if as_json else surface_text(found))
    if plot:
        from ensemble import plots

        save_plots(plot, partial(plots.surface, found), partial(plots.smoothing, found))


def _as_options(message: object) -> str:
    text = re.sub(r"^surface(\.file)?: ", "", str(message))
    text = re.sub(r"^surface\.", "--", text).replace("fill = true", "--fill")
    return re.sub(r"\b(pixel|unit|channel) = (?=[\"\d])", r"--\1 ", text)


@contextmanager
def _in_terms_of_options() -> Iterator[None]:
    """Reword errors and warnings, which name the keys of a study, so that they name the command's options."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            yield
    except EnsembleError as error:
        raise EnsembleError(_as_options(error)) from None
    finally:
        for each in caught:
            warnings.warn(_as_options(each.message), each.category, stacklevel=1)
