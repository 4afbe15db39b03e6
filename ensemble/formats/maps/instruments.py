"""The files of scanning probe microscopes and profilers, through SurfaceTopography."""

import re
import warnings
import zipfile
from functools import partial
from pathlib import Path
from typing import Any

from ensemble.formats.maps.channels import (
    Channel,
    MapError,
    RawMap,
    as_matrix,
    check_shape,
    check_unpacked,
    nanometres,
    pixel_in_nanometres,
)

INSTALL = 'pip install "membrane-ensemble[formats]"'
MAKERS = {
    "di": "Bruker",
    "ezd": "Nanosurf",
    "gwy": "Gwyddion",
    "ibw": "Igor",
    "jpk": "JPK",
    "ps": "Park",
    "wsxm": "WSxM",
}
# Plain arrays, whose rows the library takes for x, and what it unpacks before it knows the size.
LEFT_OUT = {"asc", "xyz", "npy", "npz", "mat", "nc", "h5", "hgt", "mnt", "poir", "zon"}
UNKNOWN = "it is neither text nor a format that is known"


def instrument_channels(path: Path, kind: str | None = None) -> list[Channel]:
    """List the channels of an instrument's file.

    `kind` is the library's name of the format, if the first bytes have told it.
    """
    try:
        with warnings.catch_warnings(action="ignore", category=ImportWarning):  # that it runs without MPI
            from SurfaceTopography.IO import open_topography
    except ImportError:
        cause = f"{MAKERS[kind]}'s format needs an extra" if kind else f"{UNKNOWN} without an extra"
        raise MapError(f"{cause}; install it with: {INSTALL}") from None
    kind = kind or _detected(path)
    try:
        reader = open_topography(str(path), format=kind)
        channels = [_channel(reader, info) for info in reader.channels if info.dim == 2]
    except Exception as error:  # each of its readers has its own ways to fail
        raise _unreadable(kind, error) from None
    return channels + (_gwyddions_others(path, channels) if kind == "gwy" else [])


def _detected(path: Path) -> str:
    """Name the format by the file's first bytes or, for one that they do not mark, by its suffix."""
    from SurfaceTopography.IO import MagicMatch, readers

    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            check_unpacked(sum(member.file_size for member in archive.infolist()))
    with path.open("rb") as file:
        start = file.read(512)
    for reader in readers:
        match, has_suffix = reader.can_read(start), path.suffix[1:].lower() in reader.file_extensions()
        if reader.format() not in LEFT_OUT and (
            match == MagicMatch.YES or (match == MagicMatch.MAYBE and has_suffix)
        ):
            return reader.format()
    raise MapError(f"{UNKNOWN}; if it is whole, export the heights as a text matrix, .gsf or .npy")


def _channel(reader: Any, info: Any) -> Channel:
    # The library gives a pair of units where the values are no lengths, and else converts them to one.
    lateral, unit = (info.unit[0], "counts") if isinstance(info.unit, tuple) else (info.unit, info.data_unit)
    general = info.info.get("raw_metadata", {}).get("General Info", {})  # where WSxM names its channel
    name = general.get("Acquisition channel") or info.name or ""
    return Channel(name, lateral if nanometres(unit) else unit, partial(_load, reader, info, lateral))


def _load(reader: Any, info: Any, lateral: str | None) -> RawMap:
    columns, rows = map(int, info.nb_grid_pts)
    check_shape((rows, columns))
    width, height = info.physical_sizes or (0, 0)
    try:
        heights = info.topography(physical_sizes=None if info.physical_sizes else (1, 1)).heights()
    except Exception as error:
        raise _unreadable(reader.format(), error) from None
    return RawMap(
        as_matrix(heights.T), pixel_in_nanometres(width / columns, height / rows, lateral), factor=1.0
    )


def _gwyddions_others(path: Path, known: list[Channel]) -> list[Channel]:
    """List the channels of a .gwy file that hold no lengths, which the library passes over."""

    def refuse() -> RawMap:
        raise MapError("the values of that channel are not lengths; choose the height")

    titles = re.findall(rb"/\d+/data/title\0s([^\0]*)", path.read_bytes())
    names = {channel.name for channel in known}
    others = (name for title in titles if (name := title.decode(errors="replace")) not in names)
    return [Channel(name, "counts", refuse) for name in others]


def _unreadable(kind: str, error: Exception) -> MapError:
    return MapError(
        f"it is a damaged or cut {MAKERS.get(kind, kind)} file, or one without heights "
        f"({str(error)[:120] or type(error).__name__}); copy it again, or export the height channel"
    )
