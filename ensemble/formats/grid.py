"""The entries of a small table as text: from a CSV or a workbook as people save it, and back into a CSV."""

import csv
import datetime
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from io import StringIO
from pathlib import Path
from typing import Any

from ensemble import limits
from ensemble.errors import EnsembleError
from ensemble.formats.text import check_size, read_text

Grid = list[list[str]]
ZIP, OLD_WORKBOOK = b"PK\3\4", b"\xd0\xcf\x11\xe0"
FORMULA = r"[=+\-@]"  # how a spreadsheet knows one


def grids_of(path: Path) -> Iterator[Grid]:
    """Yield the ways to read a file: each sheet of a workbook, or a text with each likely separator."""
    check_size(path, limits.SHEET_FILE_BYTES)
    with path.open("rb") as file:
        head = file.read(4)
    try:
        if head in (ZIP, OLD_WORKBOOK):
            with warnings.catch_warnings(action="ignore"):  # on styles and extensions that are not read
                grids = list(_of_workbook(path) if head == ZIP else _of_old_workbook(path))
        else:
            text = read_text(path, limits.SHEET_FILE_BYTES)
            grids = [
                list(csv.reader(StringIO(text), delimiter=each, skipinitialspace=True)) for each in ",;\t"
            ]
    except EnsembleError:
        raise
    except Exception as error:  # the libraries have many ways to fail
        cause = " ".join(str(error).split())[:80] or type(error).__name__
        raise EnsembleError(f"{path} cannot be read ({cause}); save it as CSV or .xlsx") from None
    return ([list(map(entry_text, row)) for row in grid] for grid in grids)


def entry_text(entry: Any) -> str:
    """Write an entry on one line, without the apostrophe that kept it from being a formula."""
    if isinstance(entry, float):
        return repr(float(entry)).removesuffix(".0")
    if isinstance(entry, datetime.datetime):
        return entry.isoformat(" ").removesuffix(" 00:00:00")
    text = "" if entry is None else re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", str(entry)).strip()
    return re.sub(f"^'(?={FORMULA})", "", text)


def as_text(entry: str) -> str:
    """Keep a spreadsheet from taking an entry for a formula."""
    return f"'{entry}" if re.match(FORMULA, entry) else entry


def encoding_for(names: Iterable[str]) -> str:
    """Mark a CSV as UTF-8 only where Excel would garble its names, as the mark trips some scripts."""
    return "utf-8" if all(map(str.isascii, names)) else "utf-8-sig"


def check_unpacked(workbook: Path) -> None:
    with zipfile.ZipFile(workbook) as archive:
        check_unpacked_size(sum(member.file_size for member in archive.infolist()))


def check_unpacked_size(size: int) -> None:
    if size > limits.TRACK_FILE_BYTES:
        raise EnsembleError(
            f"it unpacks to more than the limit of {limits.TRACK_FILE_BYTES / 2**20:g} MiB; split it"
        )


def _of_workbook(path: Path) -> Iterator[list[list[Any]]]:
    """Take each formula's stored value or, where there is none, its text."""
    import openpyxl

    check_unpacked(path)
    with path.open("rb") as file:  # by its path, the library would judge it by its suffix
        books = [openpyxl.load_workbook(file, data_only=each, keep_links=False) for each in (True, False)]
    for stored, written in zip(*(book.worksheets for book in books), strict=True):
        ends = {
            "max_row": min(stored.max_row, limits.SHEET_ROWS + 100),
            "max_col": min(stored.max_column, 100),
        }
        grid = [
            [
                formula.value if one.value is None and one.data_type == "n" else one.value
                for one, formula in zip(*rows, strict=True)
            ]
            for rows in zip(stored.iter_rows(**ends), written.iter_rows(**ends), strict=True)
        ]
        merged = [
            (each.min_row - 1, each.max_row, each.min_col - 1, each.max_col)
            for each in stored.merged_cells.ranges
        ]
        yield _unmerged(grid, merged)


def _of_old_workbook(path: Path) -> Iterator[list[list[Any]]]:
    import xlrd

    for sheet in xlrd.open_workbook(path, logfile=StringIO(), formatting_info=True).sheets():
        yield _unmerged(list(map(sheet.row_values, range(sheet.nrows))), sheet.merged_cells)


def _unmerged(grid: list[list[Any]], merged: list[tuple[int, int, int, int]]) -> list[list[Any]]:
    """Give each row of a merged range its entry, unless that row is empty."""
    for top, bottom, left, right in merged:
        for row in filter(any, grid[top:bottom]):
            row[left:right] = grid[top][left : left + 1] * len(row[left:right])
    return grid
