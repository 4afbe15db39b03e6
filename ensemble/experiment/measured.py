"""All that a user's own tracks tell: D_proj and the noise, the populations, the true D and a verdict."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from ensemble.arrays import Array
from ensemble.errors import EnsembleError
from ensemble.experiment import notes
from ensemble.experiment.artefacts import Artefacts
from ensemble.experiment.film import Film
from ensemble.experiment.model.answer import Model, Setting
from ensemble.experiment.model.fit import MOST_POPULATIONS
from ensemble.experiment.model.naming import Shape
from ensemble.experiment.steps import Moments
from ensemble.experiment.tables.clock import AGREEING, JITTER
from ensemble.experiment.tables.reader import Source, read_tracks
from ensemble.formats.result import attrs_of
from ensemble.formats.values import argument, checked, depth_range, flag, whole_number
from ensemble.results import export
from ensemble.units import NM_PER_UM

FEW_STEPS = 2000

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
    "population_diffusion": (
        "um^2/s",
        "D of each population: the true one with a shape, and else the projected",
    ),
    "population_fraction": ("1", "share of the molecules"),
    "population_noise": ("nm", "localisation noise of each population"),
    "is_immobile": ("1", "whether the population's D cannot be told from 0"),
    "mobile_diffusion": ("um^2/s", "mean D of the molecules that move"),
    "model_fits": ("1", "whether no test of the model fails"),
    "verdict": ("1", "in what the model agrees with the tracks, or does not"),
    "model_msd": ("um^2", "MSD of the model"),
    "step": ("um", "length of a step"),
    "step_density": ("1", "share of the steps per decade"),
    "model_step_density": ("1", "share of the model's steps per decade"),
    "true_diffusion": ("um^2/s", "diffusion coefficient within the membrane, the mean over the molecules"),
    "ratio": ("1", "D_proj/D at this frame time"),
    "shape_bend": ("1", "bend of the model on the shape"),
    "shape_msd": ("um^2", "MSD of the model on the shape"),
    "shape_explains": ("1", "whether no test of the model on the shape fails"),
    "tracks": ("1", "tracks with at least one step"),
    "steps": ("1", "steps between successive spots"),
    "frame_time": ("s", "time between frames, or that of a typical step"),
    "even_times": ("1", "whether all frames are equally far apart"),
    "exposure": ("s", "exposure of a frame"),
    "note": ("1", "what to know about this estimate"),
}


def measured_diffusion(
    tracks: Source | xr.Dataset,
    *,
    exposure: str | None = None,
    shape: Shape | None = None,
    populations: int | None = None,
    depth: Sequence[str] | None = None,
    search_radius: str | None = None,
    registered: bool = False,
) -> xr.Dataset:
    """Find D_proj, the populations and the true D of tracks, as `read_tracks` or a camera gives them.

    D_proj and its tensor come from the covariance estimator, which blur, noise, gaps and uneven times do not
    bias. For a mixture of molecules it is the mean over all steps. A model of the whole experiment is then
    fitted to the tracks, and tested against them. It gives `population_diffusion` and `population_fraction`,
    slowest first, with `model_fits` and a `verdict`. `note` names doubtful units, artefacts and assumptions.

    exposure: as in "8 ms"; by default the whole frame time.
    shape: a study or its file, a map's file, "cell.obj unit=um", "rod radius=0.5um length=3um", or a dict of
        a study's sections. The populations' D is then the true one, and `true_diffusion` is their mean.
    populations: how many to fit. By default, as many as the tracks demand, up to three.
    depth: as in ("0 nm", "150 nm"). Spots were seen only this far above the shape's lowest point.
    search_radius: as in "0.4 um". The tracker linked no longer step.
    registered: whether the tracks have the map's or the mesh's own x and y.
    """
    if isinstance(tracks, xr.Dataset):
        tracks = export.tracks(tracks)
    tracks = read_tracks(tracks, frame_time=_known_frame_time(tracks))
    stated = tracks.attrs["exposure"]
    if exposure is not None:
        stated = argument(exposure, "exposure", "s", "8 ms", "not negative")
    setting = Setting(
        shape,
        None
        if populations is None
        else checked("populations", populations, whole_number(1, MOST_POPULATIONS)),
        None if depth is None else depth_range(depth),
        None if search_radius is None else argument(search_radius, "search_radius", "um", "0.4 um"),
        checked("registered", registered, flag),
        knows_exposure=stated is not None,
    )
    with np.errstate(all="ignore"):
        film, artefacts, remarks = _film_of(tracks, _exposure_of(tracks, stated))
        lags, msd, msd_error = film.msd()
        found = _estimates(film, lags) | {"msd": msd, "msd_error": msd_error}
        odd, bend, others = notes.departures(film, artefacts, knows_radius=bool(setting.search_radius))
        doubts = list(notes.unit_doubt(film, artefacts))
        remarks += [notes.assumed_exposure(film)] if stated is None else []
        model = Model(film, setting, lags)
        found |= model.variables()
        assumptions = list(model.notes())
    # A bend of the MSD is a fault only where neither a shape nor a search radius could cause it.
    may_bend = shape is not None or bool(setting.search_radius)
    has_fault = bool({*odd, *([] if may_bend else bend)} - {notes.NO_MOTION})
    faults = model.verdict.faults or (["the notes below name a fault"] if has_fault else [])
    verdict = _verdict_text(faults, model.verdict.tested, int(film.lengths.sum()))
    found |= {"is_free": not (odd or bend), "model_fits": not faults, "verdict": verdict}
    found |= {} if shape is None else {"shape_explains": not faults}
    failure = [verdict] if model.verdict.faults else []
    every_note = [*doubts, *odd, *([] if may_bend else bend), *failure, *others, *assumptions, *remarks]
    found["note"] = "; ".join(every_note)
    return _dataset(found, lags * film.frame_time).assign_attrs(notes=every_note)


def _verdict_text(faults: list[str], tested: list[str], steps: int) -> str:
    if faults:
        return f"the model does not explain the tracks, so its numbers are in doubt: {'; '.join(faults)}"
    if not tested:
        return "the tracks are too few to test the model"
    agreeing = " and ".join(filter(None, [", ".join(tested[:-1]), tested[-1]]))
    few = ", but so few steps would show only a gross fault" if steps < FEW_STEPS else ""
    return f"the model agrees with the tracks in {agreeing}{few}"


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
    def dims(name: str) -> tuple[str, ...]:
        is_of_populations = name.startswith("population_") or name == "is_immobile"
        dim = "population" if is_of_populations else "step" if "step" in name else "lag"
        return (dim,)[: np.ndim(found[name])]

    variables = {name: (dims(name), value, attrs_of(name, COLUMNS)) for name, value in found.items()}
    return xr.Dataset(variables, {"lag": ("lag", lags, {"units": "s", "long_name": "lag time"})})
