"""Spots from delimited text or from a DataFrame."""

import csv
import re
import warnings
from itertools import islice
from typing import NamedTuple, TextIO

import numpy as np
import pandas as pd

from ensemble.errors import EnsembleError
from ensemble.experiment.tables.columns import (
    USUAL,
    Columns,
    Spots,
    check_rows,
    find_columns,
    split_name,
    spots_of,
)

HEAD_LINES = 200  # that are searched for the header, and show the layout
LONGEST_LINE = 2**16
BLOCK_CELLS = 2**21  # parsed at once
_SEPARATORS = "\t", ";", ",", "|", " "
_MISSING = ["", "nan", "na", "n/a", "#n/a", "none", "null", "-", "<na>"]
_NOT_NUMBERS = "particle", "is_frozen", "is_bilinear", "back_reaction"


class Layout(NamedTuple):
    columns: Columns
    separator: str
    decimal: str
    header_lines: int
    width: int


def read_table(file: TextIO) -> Spots:
    layout = _layout(list(islice(iter(lambda: file.readline(LONGEST_LINE), ""), HEAD_LINES)))
    # Text takes several times as long to parse as numbers, so each attempt takes only as much as it must.
    for as_text in [], ["particle"]:
        try:
            return spots_of(_parse(file, layout, as_text), layout.columns)
        except (ValueError, OverflowError):
            continue
    return spots_of(_parse(file, layout, list(layout.columns.places)), layout.columns)


def read_frame(frame: pd.DataFrame) -> Spots:
    """Units may also stand in `attrs["units"]`, by column, as `read_tracks` leaves them."""
    stated = frame.attrs
    check_rows(len(frame))
    if levels := [name for name in frame.index.names if name and name not in frame]:
        frame = frame.reset_index(levels)
    frame = frame.reset_index(drop=True)
    columns = find_columns(list(map(str, frame.columns)))
    if columns.lacking:
        raise EnsembleError(f"it has no column for {' or '.join(columns.lacking)}; {USUAL}")
    if isinstance(stated.get("units"), dict):
        columns.units.update(stated["units"])
    if "time" in columns.places and (times := frame.iloc[:, columns.places["time"]]).dtype.kind == "m":
        frame.isetitem(columns.places["time"], times.dt.total_seconds())
        columns.units["time"] = "s"
    columns.drop_idle_times()
    table = pd.DataFrame({role: frame.iloc[:, place] for role, place in columns.places.items()}, copy=False)
    spots = spots_of(_as_numbers(table, "row", 1), columns)
    return spots._replace(exposure=stated.get("exposure", spots.exposure))


def _layout(lines: list[str]) -> Layout:
    header, separator, columns = _header(lines)
    names = _cells(lines[header], separator)
    rows = [_cells(line, separator) for line in lines[header + 1 :]]
    labels = _rows_of_labels(rows, columns)
    columns.drop_idle_times()
    rows = [row for row in rows[labels:] if any(row)]
    if not rows:
        raise EnsembleError("it has a header and no spots; export the tracks again")
    if separator != "," and all(len(row) == len(names) + 1 and row[-1] for row in rows):
        # R gives its row names no heading.
        columns = columns._replace(places={role: place + 1 for role, place in columns.places.items()})
        names = ["", *names]
    for row in rows:
        if any(row[len(names) :]):
            raise _too_wide(header + 2 + [_cells(line, separator) for line in lines[header + 1 :]].index(row))
    positions = "".join("".join(row[columns.places[axis] :][:1]) for row in rows for axis in "xy")
    decimal = "," if positions.count(",") > positions.count(".") else "."
    return Layout(columns, separator, decimal, header + 1 + labels, max(map(len, [names, *rows])))


def _rows_of_labels(rows: list[list[str]], columns: Columns) -> int:
    """How many rows under the header hold no numbers. Their units, as TrackMate's, go to `columns`."""
    for count, row in enumerate(rows):
        cells = {role: "".join(row[place : place + 1]) for role, place in columns.places.items()}
        if any(re.match(r"[-+−]?[.,]?\d", cell) for role, cell in cells.items() if role != "particle"):
            return count
        for role, cell in cells.items():
            unit = cell if re.fullmatch(r"[nuµμm]m|microns?|m?s|sec", cell) else split_name(cell)[1]
            columns.units[role] = unit or columns.units.get(role, "")
    return len(rows)


def _header(lines: list[str]) -> tuple[int, str, Columns]:
    """The first line that names the columns, its separator and the columns."""
    if not "".join(lines).strip():
        raise EnsembleError("it is empty; export the tracks again")
    closest = find_columns([])
    for number, line in enumerate(lines):
        for separator in _SEPARATORS:
            columns = find_columns(_cells(line, separator))
            if not columns.lacking:
                return number, separator, columns
            closest = min(closest, columns, key=lambda each: len(each.lacking))
    if closest.lacking == ["particle"]:
        raise EnsembleError(f"it has no column for the track; link the spots first, or {USUAL}")
    raise EnsembleError(
        f"it has no column for {' or '.join(closest.lacking)}; export the spots of the tracks, or {USUAL}"
    )


def _cells(line: str, separator: str) -> list[str]:
    line = line.strip("\r\n").removeprefix("#").replace("\0", "?")
    if separator == " ":
        line = re.sub(r" (?=[(\[])", "", " ".join(line.split()))
    return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]


def _parse(file: TextIO, layout: Layout, as_text: list[str]) -> pd.DataFrame:
    """Raises ValueError if a column that is not `as_text` holds more than plain numbers."""
    file.seek(0)
    for _ in range(layout.header_lines):
        file.readline(LONGEST_LINE)
    places = layout.columns.places
    # pandas notices a row that is too wide only if it reads every column. One byte of the others is cheap.
    kinds: dict[int, object] = dict.fromkeys(range(layout.width), "S1")
    kinds |= {place: object if role in as_text else float for role, place in places.items()}
    blocks, count = [], 0
    try:
        with warnings.catch_warnings(action="ignore", category=pd.errors.ParserWarning):
            for block in pd.read_csv(
                file,
                sep=r"\s+" if layout.separator == " " else layout.separator,
                decimal=layout.decimal,
                names=range(layout.width),
                index_col=False,
                dtype=kinds,
                skipinitialspace=True,
                skip_blank_lines=False,
                chunksize=max(1, BLOCK_CELLS // layout.width),
                low_memory=False,
            ):
                check_rows(count := count + len(block))
                table = pd.DataFrame({role: block[place] for role, place in places.items()})
                if not as_text and table.particle.abs().max() >= 2**53:
                    raise OverflowError("these numbers of tracks are too long for floats")
                blocks.append(_as_numbers(table, "line", layout.header_lines + 1))
    except pd.errors.ParserError as error:
        if line := re.search(r"fields in line (\d+)", str(error)):
            raise _too_wide(int(line[1]) + layout.header_lines) from None
        raise EnsembleError(
            "a quotation mark is never closed, or the file is damaged; save it again"
        ) from None
    return pd.concat(blocks)


def _too_wide(line: int) -> EnsembleError:
    return EnsembleError(
        f"line {line} has more values than the header has names; "
        "mend it, or separate by semicolons if numbers have decimal commas"
    )


def _as_numbers(table: pd.DataFrame, place: str, first: int) -> pd.DataFrame:
    """The index counts the rows, and its 0 is the line or row (`place`) with the number `first`."""
    for role in table:
        column = table[role]
        if column.dtype.kind in "iufb":
            continue
        text = column.astype("string").str.strip()
        text = text.mask(text.str.lower().isin(_MISSING))
        if role in _NOT_NUMBERS:
            table[role] = text.astype(object)
            continue
        numbers = pd.to_numeric(text.str.replace(",", ".").str.replace("−", "-"), errors="coerce")
        if (wrong := numbers.isna() & text.notna()).any():
            row = wrong.idxmax()
            raise EnsembleError(
                f"{place} {row + first} has {text[row][:30]!r} for {role}, which is no plain number; "
                "mend or remove it"
            )
        table[role] = numbers.to_numpy(float, na_value=np.nan)
    return table
