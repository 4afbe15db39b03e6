"""D and the localisation noise from a user's own tracks."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from ensemble.arrays import Array
from ensemble.errors import EnsembleError
from ensemble.experiment.film import Film
from ensemble.experiment.notes import bend, odd_steps
from ensemble.experiment.steps import Moments
from ensemble.experiment.tables.reader import Source, read_tracks
from ensemble.formats.result import attrs_of
from ensemble.formats.values import argument
from ensemble.results import export
from ensemble.units import NM_PER_UM

if TYPE_CHECKING:
    from ensemble.experiment.shape import Shape

COLUMNS = {
    "projected_diffusion": ("um^2/s", "projected diffusion coefficient"),
    "diffusion_xx": ("um^2/s", "D_xx"),
    "diffusion_yy": ("um^2/s", "D_yy"),
    "diffusion_xy": ("um^2/s", "D_xy"),
    "noise": ("nm", "localisation noise on each axis"),
    "velocity_x": ("um/s", "mean velocity along x"),
    "velocity_y": ("um/s", "mean velocity along y"),
    "bend": ("1", "relative change of the MSD's slope after its second frame"),
    "msd": ("um^2", "mean squared displacement in the plane"),
    "flat_msd": ("um^2", "MSD of free diffusion on a flat sheet, filmed alike"),
    "is_free": ("1", "whether the steps look like those of free diffusion"),
    "true_diffusion": ("um^2/s", "diffusion coefficient within the membrane"),
    "ratio": ("1", "D_proj/D at this frame time"),
    "shape_bend": ("1", "bend of plain diffusion on the shape, filmed alike"),
    "shape_msd": ("um^2", "MSD of plain diffusion on the shape, filmed alike"),
    "shape_explains": ("1", "whether the bend agrees with that on the shape"),
    "tracks": ("1", "tracks with at least one step"),
    "steps": ("1", "steps between successive spots"),
    "frame_time": ("s", "time between frames"),
    "exposure": ("s", "exposure of a frame"),
    "note": ("1", "what to know about this estimate"),
}


def measured_diffusion(
    tracks: Source | xr.Dataset, *, exposure: str | None = None, shape: "Shape | None" = None
) -> xr.Dataset:
    """D_proj, its tensor, the noise and the MSD of tracks, as `read_tracks` or a camera gives them.

        D_proj = (<Δx²> + 2 <Δx Δx'>) / 2<n>Δt

    Δx is a step over n frames and Δx' the next one. Blur, noise and gaps do not bias this estimator. Errors
    come from the scatter between tracks, and `note` says when the steps are not those of free diffusion.

    exposure: as in "8 ms"; by default the whole frame time. It changes the noise, and not D_proj.
    shape: a study or its file, of which [membrane], [surface] and [tethers] count. It adds `true_diffusion`,
        the D whose paths on that shape, filmed alike, give this D_proj, and `shape_explains`.
    """
    if isinstance(tracks, xr.Dataset):
        tracks = export.tracks(tracks)
    table = read_tracks(tracks, frame_time=_known_frame_time(tracks))
    notes, frame_time, seconds = (table.attrs[name] for name in ("notes", "frame_time", "exposure"))
    if exposure is not None:
        seconds = argument(exposure, "exposure", "s", "8 ms", "not negative")
    elif seconds is None:
        seconds = frame_time
        notes.append("the exposure was not given, and is taken to fill the frame time")
    if seconds > frame_time * (1 + 1e-6):
        raise EnsembleError(
            f"exposure: {seconds:g} s is longer than the frame time, {frame_time:g} s; check both"
        )
    film = Film(table, seconds)
    if film.is_cut:
        notes.append("few tracks hold most of the steps, so the errors come from pieces of tracks")
    lags, msd, msd_error = film.msd()
    with np.errstate(all="ignore"):
        found = _estimates(film, lags) | {"msd": msd, "msd_error": msd_error}
        odd, bent = list(odd_steps(film)), list(bend(film))
    found["is_free"] = not (odd or bent)
    if shape is not None:
        from ensemble.experiment.shape import on_shape

        more, notes_on_shape = on_shape(film, shape, lags)
        found |= more
        bent = notes_on_shape if more["shape_explains"] else bent + notes_on_shape
    return _dataset(found | {"note": "; ".join([*odd, *bent, *notes])}, lags * frame_time)


def _known_frame_time(tracks: Source) -> str | None:
    """A frame time of one second, once accepted, must not be taken for frame numbers again."""
    is_second = isinstance(tracks, pd.DataFrame) and tracks.attrs.get("frame_time") == 1
    return "1 s" if is_second else None


def noise_of(variance: float, error: float) -> dict[str, float]:
    """In nm, from s² in µm². The error stays finite where the noise is lost in it."""
    noise = np.sqrt(max(variance, 0))
    return {
        "noise": NM_PER_UM * noise,
        "noise_error": NM_PER_UM * (np.sqrt(noise**2 + error) - noise),
    }


def _estimates(film: Film, lags: Array) -> dict:
    def rates(moments: Moments) -> Array:
        return np.array([moments.diffusion, *moments.tensor, *moments.velocity]) / film.frame_time

    (diffusion, *values), (error, *errors) = film.estimate(rates)
    found: dict = film.interval("projected_diffusion", diffusion, error)
    names = "diffusion_xx", "diffusion_yy", "diffusion_xy", "velocity_x", "velocity_y"
    for name, value, value_error in zip(names, values, errors, strict=True):
        found |= {name: value, f"{name}_error": value_error}
    variance, variance_error = map(float, film.estimate(lambda moments: moments.noise_variance(film.blur)))
    found |= noise_of(variance, variance_error)
    bends, bend_errors = film.bends()
    return found | {
        "bend": bends[0],
        "bend_error": bend_errors[0],
        "flat_msd": 4 * diffusion * film.frame_time * (lags - film.blur / 3) + 4 * variance,
        "tracks": np.count_nonzero(film.lengths),
        "steps": film.lengths.sum(),
        "frame_time": film.frame_time,
        "exposure": film.exposure,
    }


def _dataset(found: dict, lags: Array) -> xr.Dataset:
    variables = {
        name: (("lag",)[: np.ndim(value)], value, attrs_of(name, COLUMNS)) for name, value in found.items()
    }
    return xr.Dataset(variables, {"lag": ("lag", lags, {"units": "s", "long_name": "lag time"})})
