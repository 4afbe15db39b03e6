"""From the [surface] section to a checked height map in nanometres."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Annotated, Literal, TypedDict, cast

import numpy as np
from numpy.typing import ArrayLike

from ensemble.description.keys import Key, keys_of
from ensemble.errors import EnsembleError, warn
from ensemble.formats.maps.reader import Scan, channel_label, height_source, pixel_lengths, read_scan
from ensemble.formats.values import choice, flag, length_unit
from ensemble.physics.modes import Array, squared_wavenumbers, to_heights
from ensemble.physics.system import Surface
from ensemble.units import parse_quantity

SEAM = 3.0  # rms jump across a periodic edge, over that between neighbouring pixels


# fmt: off
class SurfaceKeys(TypedDict, total=False):
    file: Annotated[str | os.PathLike[str] | ArrayLike, Key(
        "a measured height map, relative to this file", "map.txt", height_source, required=True)]
    channel: Annotated[str | int, Key(
        "a name, or a number from 0; by default the height", "Height", channel_label)]
    pixel: Annotated[str | Sequence[str], Key(
        "one length, or [x, y]; by default what the file states", "40 nm", pixel_lengths)]
    unit: Annotated[str, Key(
        "of the heights; by default what the file states", "nm", length_unit)]
    boundary: Annotated[Literal["mirror", "periodic"], Key(
        '"periodic" if the edges of the map meet', "mirror", choice("mirror", "periodic"), default="mirror")]
    fill: Annotated[bool, Key(
        "whether to mend missing pixels and spikes", False, flag, default=False)]
    remove_tilt: Annotated[bool, Key(
        "whether to subtract the best plane", False, flag, default=False)]
    smoothing: Annotated[str, Key(
        "the standard deviation of a Gaussian filter", "50 nm", sign="not negative", absolute=True,
        default="0 nm")]
# fmt: on


@dataclass(frozen=True, eq=False)
class HeightMap:
    """A measured surface, in nanometres."""

    heights: Array
    pixel_x: float
    pixel_y: float
    mirror: bool
    choice: str = ""  # which of its file's channels it is, if there are several
    _surfaces: dict[float, Surface] = field(
        default_factory=dict, init=False, repr=False
    )  # a sweep shares them

    def in_lattice_units(self, spacing: float | None = None) -> Surface:
        """The unit of length is `spacing`, in nm, and by default the width of a pixel."""
        unit = spacing or self.pixel_x
        if unit not in self._surfaces:
            pixels = self.pixel_x / unit, round(self.pixel_y / unit, 10)
            self._surfaces[unit] = Surface(self.heights / unit, *pixels, self.mirror)
        return self._surfaces[unit]

    def smoothed(self, width: float) -> "HeightMap":
        """Convolved with a Gaussian of this standard deviation, under the map's own boundary."""
        if not width:
            return self
        surface, (rows, columns) = self.in_lattice_units(), self.heights.shape
        damping = np.exp(-squared_wavenumbers(surface.grid) * min(width / self.pixel_x, 1e9) ** 2 / 2)
        smooth = to_heights(surface.coefficients() * damping, surface.grid)[:rows, :columns]
        return replace(self, heights=smooth * self.pixel_x + self.heights.mean())


def prepare_surface(section: SurfaceKeys) -> HeightMap:
    return unsmoothed_map(scan_of(section), section).smoothed(smoothing_of(section))


def checked_keys(**given: object) -> SurfaceKeys:
    """The section from keywords, of which None is one that was left out."""
    section = {}
    for name, key in keys_of(SurfaceKeys).items():
        try:
            is_left_out = given[name] is None and not key.required
            section[name] = key.default if is_left_out else key.checked(given[name])
        except ValueError as error:
            raise EnsembleError(f"surface.{name}: {error}") from None
    return cast(SurfaceKeys, section)


def scan_of(section: SurfaceKeys) -> Scan:
    return read_scan(
        section["file"], section.get("channel"), section.get("pixel"), section.get("unit"), section["fill"]
    )


def smoothing_of(section: SurfaceKeys) -> float:
    return parse_quantity(section["smoothing"]).in_unit("nm")


def unsmoothed_map(scan: Scan, section: SurfaceKeys) -> HeightMap:
    heights = _without_tilt(scan.heights) if section["remove_tilt"] else scan.heights
    mirror = section["boundary"] == "mirror"
    if not mirror and _has_a_cliff(heights):
        warn('surface.boundary: the edges of the map do not meet, so "periodic" adds a cliff; use "mirror"')
    return HeightMap(heights, scan.pixel_x, scan.pixel_y, mirror, scan.choice)


def _without_tilt(heights: Array) -> Array:
    """Less the least-squares plane, which on a full grid separates by axis. The mean height stays."""
    y, x = (np.arange(sites) - (sites - 1) / 2 for sites in heights.shape)
    return heights - x * (heights.mean(0) @ x / (x @ x)) - (y * (heights.mean(1) @ y / (y @ y)))[:, None]


def _has_a_cliff(heights: Array) -> bool:
    steps = max(np.mean(np.diff(heights, axis=axis) ** 2) for axis in (0, 1))
    return max(np.mean((lines[0] - lines[-1]) ** 2) for lines in (heights, heights.T)) > SEAM**2 * steps
