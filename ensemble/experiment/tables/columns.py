"""What the columns of a table of spots are called, and the units that their names state."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from ensemble import limits
from ensemble.errors import EnsembleError
from ensemble.units import parse_unit

# In lower case and without punctuation. Of several in one table, the earliest here counts.
_NAMES = {
    "particle": "trackid trajectory trajectoryid particle particleid track tracknumber trackn "
    "trackno tracknr trackindex traj trajid trajectorynumber tid molecule moleculeid id",
    "frame": "frame frames framenumber frameno framenr frameid frameindex frameidx slice slicen timepoint",
    "time": "positiont time t timestamp",
    "x": "positionx x posx xpos xposition xcoordinate xcoord centroidx xcentroid",
    "y": "positiony y posy ypos yposition ycoordinate ycoord centroidy ycentroid",
}
_RANKS = {name: (role, rank) for role, names in _NAMES.items() for rank, name in enumerate(names.split())}
_BRACKETED = re.compile(r"(.*?)[(\[]([^()\[\]]*)[)\]]")
_SUFFIXED = re.compile(
    r"(.+?)[ _./]+(?:in )?([nuµμm]m|microns?|px|pix|pixels?|[uµμm]?s|sec|seconds|min)", re.I
)
_OUR_EXPORT = {"particle", "frame", "x", "y", "time", "membrane"}
USUAL = 'name the columns "particle", "frame", "x" and "y"'


class Spots(NamedTuple):
    """A table as its source holds it."""

    table: pd.DataFrame  # particle, x, y, and frame or time or both
    units: dict[str, str]  # by column, where the source states one
    exposure: float | None = None  # in seconds


class Columns(NamedTuple):
    places: dict[str, int]  # by role
    units: dict[str, str]
    is_export: bool  # of this package, whose further columns are the parameters of a run

    @property
    def lacking(self) -> list[str]:
        present = {*self.places, *(["frame"] if "time" in self.places else [])}
        return [role for role in ("particle", "frame", "x", "y") if role not in present]

    def drop_idle_times(self) -> None:
        """Beside frames, times without a unit tell nothing, and need not even be numbers."""
        if "frame" in self.places and not size_of(self.units.get("time", ""), "s"):
            self.places.pop("time", None)


def find_columns(names: Sequence[str]) -> Columns:
    if set(names) >= _OUR_EXPORT:
        parameters = [name for name in names[names.index("membrane") + 1 :] if name.isidentifier()]
        places = {name: names.index(name) for name in [*_NAMES, *parameters]}
        return Columns(places, {"x": "um", "y": "um", "time": "s"}, is_export=True)
    found: dict[str, list[tuple[tuple[bool, int], int, str]]] = {}
    for place, written in enumerate(names):
        name, unit = split_name(written)
        if known := _RANKS.get(re.sub(r"[\W_]", "", name.lower())):
            role, rank = known
            calibrated = size_of(unit, "s" if role == "time" else "um")
            found.setdefault(role, []).append(((not calibrated, rank), place, unit))
    columns = Columns({}, {}, is_export=False)
    for role, candidates in found.items():
        (merit, place, unit), *others = sorted(candidates)
        if others and others[0][0] == merit and not unit and {"x", "y"} <= set(found):
            raise EnsembleError(f"two columns are called {names[place]!r}; keep one of them")
        columns.places[role], columns.units[role] = place, unit
    return columns


def split_name(written: str) -> tuple[str, str]:
    """The name and the unit of "x (µm)", "x [µm]" or "x_um"."""
    written = written.strip()[:80]
    parts = _BRACKETED.fullmatch(written) or _SUFFIXED.fullmatch(written)
    return (parts[1], parts[2].strip()) if parts else (written, "")


def size_of(unit: str, wanted: str) -> float | None:
    """How many of `wanted` a stated unit is. None for pixels, frames and whatever else is no such unit."""
    try:
        # Headers come in capitals too, and ImageJ writes µ as an escape.
        parsed = parse_unit(unit.lower().replace("\\u00b5", "u"))
    except ValueError:
        return None
    return parsed.in_unit(wanted) if parsed[1:] == parse_unit(wanted)[1:] else None


def spots_of(table: pd.DataFrame, columns: Columns) -> Spots:
    """From a table whose columns are named by their roles."""
    if not columns.is_export:
        return Spots(table, columns.units)
    if swept := [name for name in table if name not in _NAMES and table[name].nunique() > 1]:
        raise EnsembleError(f"it holds several points of a sweep over {swept[0]}; select one of them")
    exposure = pd.to_numeric(table.exposure, errors="coerce").max() if "exposure" in table else 0
    return Spots(table, columns.units, float(exposure) if exposure >= 0 else None)


def check_rows(count: int) -> None:
    if count > limits.TRACK_ROWS:
        raise EnsembleError(f"it has more than the limit of {limits.TRACK_ROWS} spots; split it")
