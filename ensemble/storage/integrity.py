"""Whether a result's file still holds what was written.

Each chunk has the library's checksum. That does not notice a chunk that is lost, nor every attribute, so the
coordinates and attributes have checksums of ours too.
"""

import json
from typing import Any
from zlib import crc32

import numpy as np

from ensemble.arrays import blocks
from ensemble.formats.result import UNWRITTEN
from ensemble.storage.record import Record

UNREADABLE = OSError, RuntimeError, LookupError, AttributeError, TypeError, ValueError  # from the library
READ_VALUES = 2**19


def checksums(file: Any, small: list[str]) -> dict[str, int]:
    """Checksum the values of these variables, and every attribute as `variable:attribute`."""
    holders = {"": file, **file.variables}
    attributes = [f"{name}:{attribute}" for name, holder in holders.items() for attribute in holder.ncattrs()]
    return {name: _checksum(file, name) for name in small + attributes}


def damaged_label(file: Any) -> str | None:
    """Name the first coordinate or attribute that is not as it was written. A copy has nothing to go by."""
    if "restart" not in file.groups:
        return None
    file.set_auto_maskandscale(False)
    name = "restart"
    try:
        if file.format_version == 1:
            return _at_odds_with(Record.from_bytes(file["restart/record"][:].tobytes(), "it"), file)
        for name, checksum in json.loads(file["restart/checksums"][:].tobytes()).items():
            if _checksum(file, name) != checksum:
                return name
    except UNREADABLE:
        return name
    return None


def damaged_bulk(file: Any) -> str | None:
    """Name the first variable with a chunk that is unreadable or lost. It reads the whole file."""
    for name, variable in file.variables.items():
        try:
            if variable.ndim > 2 and variable.size and _has_lost_chunk(variable):
                return name
        except UNREADABLE:
            return name
    return None


def _has_lost_chunk(variable: Any) -> bool:
    variable.set_auto_maskandscale(False)
    chunk = variable.chunking()
    rows = chunk[0] * max(1, READ_VALUES * variable.shape[0] // variable.size // chunk[0])
    return any(
        np.any(variable[block, second, third] == UNWRITTEN)
        for block in blocks(variable.shape[0], rows)
        for second in blocks(variable.shape[1], chunk[1])
        for third in blocks(variable.shape[2], chunk[2])
    )


def _checksum(file: Any, name: str) -> int:
    variable, _, attribute = name.partition(":")
    if attribute:
        return crc32(str((file[variable] if variable else file).getncattr(attribute)).encode())
    return crc32(file[variable][:].astype("<f8").tobytes())


def _at_odds_with(record: Record, file: Any) -> str | None:
    """Name the first coordinate that contradicts the record. Format 1 has no checksums for them."""
    places, replicas = record.locate(file["membrane"][:])
    points, frame = record.points.values(), record.save_every
    by_point = {name: [point.values[name] for point in points] for name in next(iter(points)).values}
    by_point["time_step"] = [frame / point.scheme["steps_per_frame"] for point in points]
    by_point["is_bilinear"] = [point.scheme["interpolation"] == "bilinear" for point in points]
    expected = {
        name: np.array(values)[places]
        for name, values in by_point.items()
        if name in file.variables and file[name].dimensions == ("membrane",)
    }
    expected |= {
        "replica": replicas,
        "time": frame * np.arange(record.frames),
        "particle": np.arange(len(file.dimensions["particle"])),
    }
    return next(
        (name for name, values in expected.items() if not np.allclose(file[name][:], values, 1e-11, 0)), None
    )
