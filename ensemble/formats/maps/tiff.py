"""TIFF: plain, with ImageJ's or OME's calibration, or as the container of an instrument."""

from functools import partial
from math import prod
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from ensemble import limits
from ensemble.formats.maps.channels import (
    Channel,
    MapError,
    RawMap,
    as_matrix,
    check_shape,
    check_unpacked,
    damaged,
    nanometres,
    pixel_in_nanometres,
)
from ensemble.formats.maps.instruments import instrument_channels

INSTRUMENT_TAGS = {50434: "ps", 0x8042: "jpk"}  # Park's heights, and the width of JPK's scan
PICTURE = "it is a picture, whose values are colours and not heights; use the instrument's own file"
STRAIGHT_LINE = 0  # ImageJ's number of that calibration function


def tiff_channels(path: Path) -> list[Channel]:
    """Return a channel for each plane of each image."""
    with _opened(path) as tiff:
        for tag, kind in INSTRUMENT_TAGS.items():
            if tag in tiff.pages.first.tags:
                _require_last_page(tiff)
                return instrument_channels(path, kind)
        unit = _value_unit(tiff)
        channels = []
        for number, series in enumerate(tiff.series):
            page = series.keyframe
            if page.samplesperpixel > 1 or (page.photometric == tifffile.PHOTOMETRIC.PALETTE and not unit):
                continue
            planes = prod(_shape(series)[:-2])
            if planes > limits.MAP_SIDE:
                raise MapError(f"it holds {planes} images; save the heights alone")
            names = _names(tiff, number)
            channels += [
                Channel(
                    names[plane] if len(names) == planes else "", unit, partial(_load, path, number, plane)
                )
                for plane in range(planes)
            ]
        if not channels:
            raise MapError(PICTURE) if tiff.series else damaged("it has no image")
        return channels


def _shape(series: tifffile.TiffPageSeries) -> tuple[int, ...]:
    """Return the shape without a last axis of one channel, as in (rows, columns, 1)."""
    return series.shape[:-1] if series.shape[-1] == 1 and series.ndim > 2 else series.shape


def _opened(path: Path) -> tifffile.TiffFile:
    return tifffile.TiffFile(path, _multifile=False)  # the other files of an OME set stay shut


def _require_last_page(tiff: tifffile.TiffFile) -> None:
    """Refuse a broken chain of pages. The library would end it there, and a channel would be lost unseen."""
    tiff.filehandle.seek(tiff.pages.next_page_offset or 0)
    if tiff.filehandle.read(tiff.tiff.offsetsize) != bytes(tiff.tiff.offsetsize):
        raise damaged("an image is missing")


def _load(path: Path, number: int, plane: int) -> RawMap:
    with _opened(path) as tiff:
        series = tiff.series[number]
        page = series.keyframe
        check_shape(shape := _shape(series)[-2:])
        check_unpacked(max(series.nbytes, prod(page.chunks) * series.dtype.itemsize))
        for each in series:  # the library would give zeros for what is not there
            ends = np.add(each.dataoffsets, each.databytecounts) if each else []
            if len(ends) < prod(page.chunked) or max(ends) > tiff.filehandle.size:
                raise damaged("a part of its image is missing")
        values = as_matrix(series.asarray().reshape(-1, *shape)[plane])
        if no_data := page.tags.get("GDAL_NODATA"):  # as text, often with fewer digits than a float has
            rounding = 1e-5 if series.dtype.kind == "f" else 0
            values[np.isclose(values, float(no_data.value), rtol=rounding, atol=0)] = np.nan
        raw = _calibrated(RawMap(values, stated_pixel(tiff, number)), tiff.imagej_metadata or {})
        if series.dtype.itemsize == 1 and not _value_unit(tiff):
            doubt = (
                "has 8 bits a pixel, like a picture; unless its greys are heights, use the instrument's file"
            )
            return raw._replace(doubts=(*raw.doubts, doubt))
        return raw


def _calibrated(raw: RawMap, imagej: dict[str, Any]) -> RawMap:
    """Apply ImageJ's calibration, height = c0 + c1 · value, or doubt one of another kind."""
    function, offset, factor = imagej.get("cf"), imagej.get("c0", 0), imagej.get("c1", 1)
    if function == STRAIGHT_LINE and factor and nanometres(_unescaped(imagej.get("vunit"))):
        return raw._replace(values=raw.values + offset / factor, factor=factor)
    if function is None or (function, factor) == (STRAIGHT_LINE, 1):
        return raw
    return raw._replace(
        doubts=("calibrates its values in a way that is not used; save it as 32-bit heights",)
    )


def _value_unit(tiff: tifffile.TiffFile) -> str | None:
    imagej = tiff.imagej_metadata or {}
    unit = _unescaped(imagej.get("vunit"))
    return unit if nanometres(unit) and imagej.get("cf", STRAIGHT_LINE) == STRAIGHT_LINE else None


def stated_pixel(tiff: tifffile.TiffFile, number: int) -> tuple[float, float] | None:
    """Return the pixel that OME or ImageJ states.

    The resolution of a plain TIFF is that of a printer, and is left alone.
    """
    if (pixels := _ome_pixels(tiff, number)) is not None:
        x, y = (float(pixels.get(f"PhysicalSize{axis}", 0)) for axis in "XY")
        return pixel_in_nanometres(x, y, *(pixels.get(f"PhysicalSize{axis}Unit", "um") for axis in "XY"))
    imagej, tags = tiff.imagej_metadata or {}, tiff.pages.first.tags
    resolutions = [tags.valueof(f"{axis}Resolution", (0, 1)) for axis in "XY"]
    x, y = (length / count if count else 0 for count, length in resolutions)
    unit = imagej.get("unit")
    return pixel_in_nanometres(x, y, _unescaped(unit), _unescaped(imagej.get("yunit", unit)))


def _names(tiff: tifffile.TiffFile, number: int) -> list[str]:
    if (pixels := _ome_pixels(tiff, number)) is not None:
        return [channel.get("Name", "") for channel in pixels.findall("{*}Channel")]
    labels = (tiff.imagej_metadata or {}).get("Labels", [])
    return [label.partition("\n")[0] for label in ([labels] if isinstance(labels, str) else labels)]


def _ome_pixels(tiff: tifffile.TiffFile, number: int) -> ElementTree.Element | None:
    if not tiff.ome_metadata:
        return None
    return ElementTree.fromstring(tiff.ome_metadata).findall("{*}Image/{*}Pixels")[number]


def _unescaped(unit: object) -> str:
    return str(unit).replace("\\u00B5", "µ").replace("\\u00C5", "Å").replace("\\u212B", "Å")
