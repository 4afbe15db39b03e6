"""Spots from TrackMate's XML: a saved session, or its export of tracks."""

from array import array
from typing import TextIO
from xml.parsers import expat

import numpy as np
import pandas as pd

from ensemble.errors import EnsembleError
from ensemble.experiment.tables.columns import Spots, check_rows

BLOCK_CHARACTERS = 2**22


class Collector:
    """Keeps the numbers of each element as the parser meets it, and builds no tree."""

    def __init__(self) -> None:
        self.spots = array("d")  # an identifier, frame, time, x and y for each
        self.links = array("d")  # a spot's identifier and its track
        self.shown: set[int] | None = None  # the tracks that passed the session's filters
        self.track, self.interval = -1, np.nan
        self.length_unit = self.time_unit = ""

    def start(self, element: str, values: dict[str, str]) -> None:
        match element:
            case "Spot":
                time = values.get("POSITION_T", "nan")
                spot = values["ID"], values["FRAME"], time, values["POSITION_X"], values["POSITION_Y"]
                self.spots.extend(map(float, spot))
            case "Edge":
                for end in "SPOT_SOURCE_ID", "SPOT_TARGET_ID":
                    self.links.extend((float(values[end]), self.track))
            case "Track":
                self.track = int(values["TRACK_ID"])
            case "FilteredTracks":
                self.shown = set()
            case "TrackID" if self.shown is not None:
                self.shown.add(int(values["TRACK_ID"]))
            case "Model":
                self.length_unit, self.time_unit = values.get("spatialunits", ""), values.get("timeunits", "")
            case "detection":
                number, frame = len(self.spots), float(values["t"])
                self.spots.extend(
                    (number, frame, frame * self.interval, float(values["x"]), float(values["y"]))
                )
                self.links.extend((number, self.track))
            case "particle":
                self.track += 1
            case "Tracks":
                self.length_unit, self.time_unit = values.get("spaceUnits", ""), values.get("timeUnits", "")
                self.interval = float(values.get("frameInterval", "nan"))


def read_xml(file: TextIO) -> Spots:
    found, parser = Collector(), expat.ParserCreate("utf-8")
    parser.StartElementHandler, parser.EntityDeclHandler = found.start, _refuse_entity
    try:
        text = file.read(BLOCK_CHARACTERS).lstrip()
        while text:
            parser.Parse(text)
            check_rows(len(found.spots) // 5)
            text = file.read(BLOCK_CHARACTERS)
        parser.Parse("", True)
    except (expat.ExpatError, KeyError, ValueError, OverflowError) as error:
        cause = f"an element lacks {error}" if isinstance(error, KeyError) else str(error).split(":")[0]
        raise EnsembleError(
            f"it is damaged, or not TrackMate's XML, at line {parser.CurrentLineNumber} ({cause}); "
            "export the tracks again"
        ) from None
    if not found.spots:
        raise EnsembleError("this XML holds no spots of TrackMate; save its session, or export its tracks")
    spots = pd.DataFrame(np.reshape(found.spots, (-1, 5)), columns=["spot", "frame", "time", "x", "y"])
    links = pd.DataFrame(np.reshape(found.links, (-1, 2)), columns=["spot", "particle"]).drop_duplicates(
        "spot"
    )
    table = spots.merge(links, how="left", on="spot")
    if found.shown is not None:
        table = table[table.particle.isin(found.shown) | table.particle.isna()]
    return Spots(table, {"x": found.length_unit, "y": found.length_unit, "time": found.time_unit})


def _refuse_entity(*_: object) -> None:
    raise EnsembleError("this XML declares entities, which no tracker does; export the tracks again")
