"""From any source of spots to tidy tracks in micrometres and seconds."""

from os import PathLike
from pathlib import Path
from typing import TextIO, TypeAlias

import numpy as np
import pandas as pd

from ensemble import limits
from ensemble.arrays import Array
from ensemble.errors import EnsembleError, warn
from ensemble.experiment.tables.clock import frame_interval, frames_of_times, whole_frames
from ensemble.experiment.tables.columns import Spots, size_of
from ensemble.experiment.tables.table import read_frame, read_table
from ensemble.experiment.tables.trackmate import read_xml
from ensemble.formats.text import check_size, encodings
from ensemble.formats.values import argument

HEAD_BYTES = 2**16
Source: TypeAlias = str | PathLike[str] | pd.DataFrame


def read_tracks(source: Source, *, frame_time: str | None = None, pixel: str | None = None) -> pd.DataFrame:
    """A tracker's spots, with the columns `particle`, `frame`, `x` and `y` (µm) and `time` (s), in order.

    source: a file of TrackMate (CSV or XML), trackpy, Mosaic or `ensemble analyze --tracks`, any other table
        with the usual names of columns, or a DataFrame.
    frame_time: as in "10 ms". It is needed unless the source has times with a unit.
    pixel: the length of one unit of x and y, as in "0.11 um". It is needed unless the source states theirs.

    Spots without a track or a position are left out. `attrs["notes"]` says what else was found.
    """
    interval = None if frame_time is None else argument(frame_time, "frame_time", "s", "10 ms")
    length = None if pixel is None else argument(pixel, "pixel", "um", "0.11 um")
    if isinstance(source, pd.DataFrame):
        name, notes = "the DataFrame", list(source.attrs.get("notes", ()))
    elif isinstance(source, str | PathLike):
        source = Path(source).expanduser()
        check_size(source, limits.TRACK_FILE_BYTES)
        name, notes = str(source), []
    else:
        raise EnsembleError(f"tracks come as a path or a DataFrame, not as a {type(source).__name__}")
    try:
        with np.errstate(all="ignore"):
            spots = read_frame(source) if isinstance(source, pd.DataFrame) else _read_file(source)
            return _tidy(spots, interval, length, notes)
    except EnsembleError as error:
        raise EnsembleError(f"{name}: {error}") from None
    except OSError as error:
        raise EnsembleError(f"cannot read {name}: {error.strerror}") from None


def _read_file(path: Path) -> Spots:
    with _open_text(path) as file:
        head = file.read(HEAD_BYTES // 4)
        if "\0" in head:
            raise EnsembleError("it is not text; save the table as CSV")
        file.seek(0)
        return read_xml(file) if head.lstrip().startswith("<") else read_table(file)


def _open_text(path: Path) -> TextIO:
    """The start decides the encoding. Numbers are the same in all that could be mistaken for each other."""
    with path.open("rb") as file:
        head = file.read(HEAD_BYTES)
    choices = encodings(head)
    fitting = (each for each in choices if "\ufffd" not in head.decode(each, "replace")[:-1])
    encoding = next(fitting, choices[-1])
    return path.open(encoding="utf-8-sig" if encoding == "utf-8" else encoding, errors="replace")


def _tidy(spots: Spots, frame_time: float | None, pixel: float | None, notes: list[str]) -> pd.DataFrame:
    scales, second = _lengths(spots.units, pixel), size_of(spots.units.get("time", ""), "s")
    clock = "frame" if "frame" in spots.table else "time"
    codes, labels = _track_codes(spots.table.particle)
    columns = {
        name: spots.table[name].to_numpy(float, na_value=np.nan)
        for name in ("x", "y", "frame", "time")
        if name in spots.table
    }
    x, y, when = columns["x"], columns["y"], columns[clock]
    rows = np.flatnonzero((codes >= 0) & ~np.isnan(x) & ~np.isnan(y))
    if not np.isfinite(when[rows]).all():
        track = labels[codes[rows[~np.isfinite(when[rows])][0]]]
        raise EnsembleError(f"a spot of track {track} has no {clock}; mend or remove it")
    if not (np.maximum(abs(x), abs(y))[rows] * max(scales) < limits.MAGNITUDE).all():
        raise EnsembleError("a position is infinite, or far outside any physical range; remove it")
    if untracked := np.count_nonzero(codes < 0) - np.count_nonzero((codes < 0) & np.isnan(x)):
        notes.append(f"{untracked} spots belong to no track, and are left out")

    rows = rows[_order(codes[rows], when[rows])]
    if clock == "frame":
        frames = whole_frames(when[rows])
    else:
        frames = frames_of_times(when[rows], np.diff(codes[rows]) == 0)
    single = _single_spots(codes[rows], frames, x[rows], y[rows], labels, notes)
    rows, frames = rows[single], frames[single]
    linked = np.diff(codes[rows]) == 0
    if not linked.any():
        raise EnsembleError(
            "no track has two spots; link the spots, and check the column that names their track"
        )
    times = columns["time"][rows] * second if second and "time" in columns else None
    frame_time = frame_interval(frames, times, linked, frame_time, notes)
    tidy = {
        "particle": labels[codes[rows]],
        "frame": frames,
        "x": x[rows] * scales[0],
        "y": y[rows] * scales[1],
    }
    tracks = pd.DataFrame(tidy | {"time": frames * frame_time}, copy=False)
    tracks.attrs = {
        "units": {"x": "um", "y": "um", "time": "s"},
        "frame_time": frame_time,
        "exposure": spots.exposure,
        "notes": list(dict.fromkeys(notes)),
    }
    return tracks


def _lengths(units: dict[str, str], pixel: float | None) -> tuple[float, float]:
    """Micrometres for a unit of x and of y."""
    x, y = (size_of(units.get(axis, ""), "um") for axis in "xy")
    if x and y:
        if pixel and pixel != x:
            warn(f"pixel: it is not used, as the table states its positions in {units['x']}")
        return x, y
    if x or y:
        raise EnsembleError("only one of x and y states a length as its unit; name both alike")
    if not pixel:
        found = (
            f"its positions are in {units['x'][:20]!r}" if units.get("x") else "it states no unit of length"
        )
        raise EnsembleError(
            f'{found}; give the length of one unit, as in pixel="0.11 um" or --pixel "0.11 um" '
            '("1 um" for micrometres)'
        )
    return pixel, pixel


def _track_codes(particles: pd.Series) -> tuple[Array, pd.Index]:
    """A place in the sorted labels for each spot. It is -1 for no label or a negative one: no track."""
    codes, labels = pd.factorize(particles, sort=True)
    numbers = pd.to_numeric(labels.to_numpy(), errors="coerce")
    codes = np.where(np.r_[numbers < 0, True][codes], -1, codes)
    is_whole = labels.dtype.kind == "f" and (abs(labels.to_numpy()) < 2**53).all() and not (labels % 1).any()
    return codes, labels.astype(np.int64) if is_whole else labels


def _order(codes: Array, when: Array) -> Array:
    """By track, then by time. One key of integers sorts several times as fast as two keys."""
    ranks, values = pd.factorize(when, sort=True)
    keys = codes * len(values) + ranks
    return np.arange(len(keys)) if (np.diff(keys) >= 0).all() else np.argsort(keys)


def _single_spots(
    codes: Array, frames: Array, x: Array, y: Array, labels: pd.Index, notes: list[str]
) -> Array:
    """Which spots stay: a repeated row once, and none of a track that is in two places at a time."""
    again = np.flatnonzero((np.diff(codes) == 0) & (np.diff(frames) == 0)) + 1
    kept = np.ones(len(codes), bool)
    if not len(again):
        return kept
    kept[again] = False
    if len(apart := again[(x[again] != x[again - 1]) | (y[again] != y[again - 1])]):
        split = np.isin(codes, codes[apart])
        found = f"track {labels[codes[apart[0]]]} has a spot twice in frame {frames[apart[0]]}"
        if split.mean() > 0.5:
            raise EnsembleError(
                f"{found}, and most tracks are like it; give each movie its own table, "
                "or track without splitting and merging"
            )
        kept &= ~split
        note = f"{found}; {len(np.unique(codes[apart]))} such tracks are left out"
    else:
        note = f"{len(again)} rows repeat a spot, which is then twice in a frame; each is counted once"
    warn(note)
    notes.append(note)
    return kept
