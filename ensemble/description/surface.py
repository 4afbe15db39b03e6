"""From the [surface] section to a checked height map in nanometres."""

import os
from collections.abc import Sequence
from typing import Annotated, Literal, NamedTuple, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from ensemble import limits
from ensemble.description.keys import Key
from ensemble.errors import EnsembleError, warn
from ensemble.formats.maps.reader import RawMap, read_map
from ensemble.formats.values import as_list, choice, flag, length_unit, pair, quantity
from ensemble.physics.modes import Array, squared_wavenumbers, to_heights
from ensemble.physics.system import Surface
from ensemble.units import parse_quantity, parse_unit

PLAUSIBLE_SLOPES = 1e-4, 3.0  # rms; a wrong prefix is a factor of 1000
SEAM = 3.0  # rms jump across a periodic edge, over that between neighbouring pixels


def _pixel_lengths(value: object) -> object:
    length = quantity("40 nm", absolute=True)
    return length(value) if as_list(value) is None else pair(length, "one length, or [x, y]")(value)


def _height_source(value: object) -> object:
    if not isinstance(value, str | os.PathLike) and not hasattr(value, "ndim"):
        raise ValueError("give the path of a height map or, in Python, a DataArray")
    return os.fspath(value) if isinstance(value, os.PathLike) else value


# fmt: off
class SurfaceKeys(TypedDict, total=False):
    file: Annotated[str | os.PathLike[str] | ArrayLike, Key(
        "a measured height map, relative to this file", "map.txt", _height_source, required=True)]
    pixel: Annotated[str | Sequence[str], Key(
        "one length, or [x, y]; by default what the file states", "40 nm", _pixel_lengths)]
    unit: Annotated[str, Key(
        "of the heights; by default what the file states", "nm", length_unit)]
    boundary: Annotated[Literal["mirror", "periodic"], Key(
        '"periodic" if the edges of the map meet', "mirror", choice("mirror", "periodic"), default="mirror")]
    remove_tilt: Annotated[bool, Key(
        "whether to subtract the best plane", False, flag, default=False)]
    smoothing: Annotated[str, Key(
        "the standard deviation of a Gaussian filter", "50 nm", sign="not negative", absolute=True,
        default="0 nm")]
# fmt: on


class HeightMap(NamedTuple):
    """A measured surface, in nanometres."""

    heights: Array
    pixel_x: float
    pixel_y: float
    mirror: bool

    def in_lattice_units(self, spacing: float | None = None) -> Surface:
        """The unit of length is `spacing`, in nm, and by default the width of a pixel."""
        unit = spacing or self.pixel_x
        return Surface(self.heights / unit, self.pixel_x / unit, round(self.pixel_y / unit, 10), self.mirror)


def prepare_surface(section: SurfaceKeys) -> HeightMap:
    name = section["file"] if isinstance(section["file"], str) else "the array"
    try:
        raw = read_map(section["file"])
    except EnsembleError as error:
        raise EnsembleError(f"surface.file: {error}") from None
    except Exception as error:  # each file format has its own ways to fail
        raise EnsembleError(f"surface.file: cannot use {name}: {' '.join(str(error).split())}") from None
    if len(missing := np.argwhere(~np.isfinite(raw.values))):
        places = ", ".join(f"({row + 1}, {column + 1})" for row, column in missing[:5])
        raise EnsembleError(
            f"surface.file: {name} has {len(missing)} missing pixel(s), first at (row, column) {places}, "
            "counted from 1; fill them in or crop them away"
        )
    height_map = HeightMap(
        raw.values * _unit(section, raw, name), *_pixel(section, raw, name), section["boundary"] == "mirror"
    )
    if not np.abs(height_map.heights).max() < 1e9 * min(height_map[1:3]) or not (
        1 / limits.MAGNITUDE
        < min(height_map[1:3])
        <= max(height_map[1:3])
        < 1e6 * min(height_map[1:3])
        < limits.MAGNITUDE
    ):
        raise EnsembleError("surface: the heights and pixels are far out of proportion; check unit and pixel")
    if section["remove_tilt"]:
        height_map = height_map._replace(heights=_without_tilt(height_map.heights))
    if width := parse_quantity(section["smoothing"]).in_unit("nm"):
        height_map = height_map._replace(heights=_smoothed(height_map, width))
    _warn_of_slips(height_map)
    return height_map


def _unit(section: SurfaceKeys, raw: RawMap, name: str) -> float:
    """Nanometres per value."""
    try:
        stated = parse_unit(length_unit(raw.unit)).in_unit("nm")
    except ValueError:
        stated = None
    if "unit" not in section:
        if not stated:
            found = (
                f"gives its values in {raw.unit!r}, not a length"
                if raw.unit
                else "does not state its height unit"
            )
            raise EnsembleError(f'surface.unit: {name} {found}; add it, as in unit = "nm"')
        return stated
    given = parse_unit(section["unit"]).in_unit("nm")
    if stated and stated != given:
        warn(f"surface.unit: {section['unit']!r} overrides {raw.unit!r}, which {name} states")
    return given


def _pixel(section: SurfaceKeys, raw: RawMap, name: str) -> tuple[float, float]:
    if "pixel" not in section:
        if not raw.pixel:
            raise EnsembleError(
                f'surface.pixel: {name} does not state its pixel length; add it, as in pixel = "40 nm"'
            )
        return float(f"{raw.pixel[0]:.12g}"), float(f"{raw.pixel[1]:.12g}")
    sides = [section["pixel"]] * 2 if isinstance(section["pixel"], str) else section["pixel"]
    x, y = (parse_quantity(side).in_unit("nm") for side in sides)
    if raw.pixel and not np.allclose(raw.pixel, (x, y), rtol=1e-2):
        warn(
            f"surface.pixel: {x:g} x {y:g} nm overrides {raw.pixel[0]:g} x {raw.pixel[1]:g} nm, "
            f"which {name} states"
        )
    return x, y


def _without_tilt(heights: Array) -> Array:
    """Less the least-squares plane, which on a full grid separates by axis. The mean height stays."""
    y, x = (np.arange(sites) - (sites - 1) / 2 for sites in heights.shape)
    return heights - x * (heights.mean(0) @ x / (x @ x)) - (y * (heights.mean(1) @ y / (y @ y)))[:, None]


def _smoothed(height_map: HeightMap, width: float) -> Array:
    """Convolved with a Gaussian of this standard deviation, under the map's own boundary."""
    surface, (rows, columns) = height_map.in_lattice_units(), height_map.heights.shape
    damping = np.exp(-squared_wavenumbers(surface.grid) * min(width / height_map.pixel_x, 1e9) ** 2 / 2)
    smooth = to_heights(surface.coefficients() * damping, surface.grid)[:rows, :columns]
    return smooth * height_map.pixel_x + height_map.heights.mean()


def _warn_of_slips(height_map: HeightMap) -> None:
    heights, pixel_x, pixel_y, mirror = height_map
    step_y, step_x = (np.sqrt(np.mean(np.diff(heights, axis=axis) ** 2)) for axis in (0, 1))
    slope = np.hypot(step_x / pixel_x, step_y / pixel_y)
    if slope and not PLAUSIBLE_SLOPES[0] < slope < PLAUSIBLE_SLOPES[1]:
        warn(f"surface: the rms slope is {slope:.2g}, which looks like a unit mistake; check unit and pixel")
    seam_y, seam_x = (np.sqrt(np.mean((lines[0] - lines[-1]) ** 2)) for lines in (heights, heights.T))
    if not mirror and max(seam_y, seam_x) > SEAM * max(step_y, step_x):
        warn('surface.boundary: the edges of the map do not meet, so "periodic" adds a cliff; use "mirror"')
