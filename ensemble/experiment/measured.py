"""D and the localisation noise from a user's own tracks."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from ensemble.arrays import Array
from ensemble.errors import EnsembleError
from ensemble.experiment import notes
from ensemble.experiment.artefacts import Artefacts
from ensemble.experiment.film import Film
from ensemble.experiment.steps import Moments
from ensemble.experiment.tables.clock import AGREEING, JITTER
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
    "diffusion_fast": ("um^2/s", "D along the fast axis"),
    "diffusion_slow": ("um^2/s", "D along the slow axis"),
    "angle": ("degree", "of the fast axis, from x toward y"),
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
    "frame_time": ("s", "time between frames, or that of a typical step"),
    "even_times": ("1", "whether all frames are equally far apart"),
    "exposure": ("s", "exposure of a frame"),
    "note": ("1", "what to know about this estimate"),
}


def measured_diffusion(
    tracks: Source | xr.Dataset, *, exposure: str | None = None, shape: "Shape | None" = None
) -> xr.Dataset:
    """Estimate D_proj, its tensor, the noise and the MSD of tracks, as `read_tracks` or a camera gives them.

    This is the covariance estimator, which blur, noise, gaps and uneven times do not bias. For a mixture of
    molecules, D_proj is the mean over all steps. Errors come from the scatter between tracks. `note` names
    doubtful units, artefacts of tracking, and the departures from free diffusion that docs/tracks.md lists.

    exposure: as in "8 ms"; by default the whole frame time. It changes the noise, and D_proj where fast
        molecules leave shorter tracks than slow ones.
    shape: a study or its file, of which [membrane], [surface] and [tethers] count. It adds `true_diffusion`,
        the D whose paths on that shape, filmed alike, give this D_proj, and `shape_explains`.
    """
    if isinstance(tracks, xr.Dataset):
        tracks = export.tracks(tracks)
    tracks = read_tracks(tracks, frame_time=_known_frame_time(tracks))
    stated = tracks.attrs["exposure"]
    if exposure is not None:
        stated = argument(exposure, "exposure", "s", "8 ms", "not negative")
    with np.errstate(all="ignore"):
        film, artefacts, remarks = _film_of(tracks, _exposure_of(tracks, stated))
        lags, msd, msd_error = film.msd()
        found = _estimates(film, lags) | {"msd": msd, "msd_error": msd_error}
        odd, bend, others = notes.departures(film, artefacts)
        doubts = list(notes.unit_doubt(film, artefacts))
        remarks += [notes.assumed_exposure(film)] if stated is None else []
    found["is_free"] = not (odd or bend)
    if shape is not None:
        from ensemble.experiment.shape import on_shape  # the simulator takes longer to load than a table

        more, on_the_shape = on_shape(film, shape, lags)
        found |= more
        bend = on_the_shape if more["shape_explains"] else bend + on_the_shape
    every_note = [*doubts, *odd, *bend, *others, *remarks]
    found["note"] = "; ".join(every_note)
    return _dataset(found, lags * film.frame_time).assign_attrs(notes=every_note)


def _exposure_of(table: pd.DataFrame, stated: float | None) -> float:
    """Check the exposure that is stated, or else return the longest that the times allow."""
    frame_time = table.attrs["frame_time"]
    if stated is not None:
        if stated > frame_time * (1 + (AGREEING if table.attrs["even_times"] else JITTER)):
            raise EnsembleError(
                f"exposure: {stated:g} s is longer than the frame time, {frame_time:g} s; check both"
            )
        return min(stated, frame_time)
    if table.attrs["even_times"]:
        return frame_time
    steps = np.diff(table.time)[table.particle.to_numpy()[1:] == table.particle.to_numpy()[:-1]]
    shortest = float(np.quantile(steps, 0.01))
    return shortest if shortest < (1 - JITTER) * frame_time else frame_time


def _film_of(table: pd.DataFrame, exposure: float) -> tuple[Film, Artefacts, list[str]]:
    """Make the film of the spots that were really seen. Also return remarks on how it was made."""
    film, remarks = Film(table, exposure), list(table.attrs["notes"])
    artefacts = Artefacts(film)
    if len(filled := artefacts.filled_spots()):
        remarks.insert(
            0,
            f"{len(filled)} spots are interpolated or repeat the last position, as where a tracker fills "
            "gaps, and are left out",
        )
        film = Film(table.drop(index=filled), exposure)
        artefacts = Artefacts(film)
    if film.is_cut:
        remarks.append("few tracks hold most of the steps, so the errors come from pieces of tracks")
    return film, artefacts, remarks


def _known_frame_time(tracks: Source) -> str | None:
    """Repeat a frame time of one second, or the table's times would be taken for frame numbers."""
    is_second = isinstance(tracks, pd.DataFrame) and tracks.attrs.get("frame_time") == 1
    return "1 s" if is_second else None


def noise_of(variance: float, error: float) -> dict[str, float]:
    """Convert s² in µm² to the noise in nm. The error stays finite where the noise is lost in it."""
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
    axes, axis_errors, found["angle"] = film.axes()
    for name, value, value_error in zip(("fast", "slow"), axes, axis_errors, strict=True):
        found |= {f"diffusion_{name}": value, f"diffusion_{name}_error": value_error}
    variance, variance_error = map(float, film.estimate(lambda moments: moments.noise_variance))
    found |= noise_of(variance, variance_error)
    bends, bend_errors = film.bends()
    return found | {
        "bend": bends[0],
        "bend_error": bend_errors[0],
        "flat_msd": 4 * diffusion * film.frame_time * (lags - film.blur / 3) + 4 * variance,
        "tracks": np.count_nonzero(film.lengths),
        "steps": film.lengths.sum(),
        "frame_time": film.frame_time,
        "even_times": film.is_even,
        "exposure": film.exposure,
    }


def _dataset(found: dict, lags: Array) -> xr.Dataset:
    variables = {
        name: (("lag",)[: np.ndim(value)], value, attrs_of(name, COLUMNS)) for name, value in found.items()
    }
    return xr.Dataset(variables, {"lag": ("lag", lags, {"units": "s", "long_name": "lag time"})})
