"""TOML files, with errors that point at the line and guess at the slip."""

import re
import tomllib
from pathlib import Path
from typing import Any

from ensemble.errors import EnsembleError
from ensemble.formats.text import read_text
from ensemble.limits import STUDY_FILE_BYTES

_SLIPS = (
    (r"[“”„‘’]", 'use plain quotes, as in "10 nm"'),
    (r"=\s*[-+]?\d+,\d", "write a decimal point, not a comma, or put a list in [brackets]"),
    (r'=\s*".*\\', "write a path with / or in 'single quotes'"),
    (
        r"=\s*\[?\s*([-+]?[\d.]+(e[-+]?\d+)?\s*[^\d\s,.\]#e]|[^\W\d])",
        'put text and quantities in quotes, as in "10 nm"',
    ),
)


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path, STUDY_FILE_BYTES)
    # The parser takes quadratic time over a long dotted key, and nothing here nests deeper than two.
    if re.search(r"""^[ \t\[]*(?:[\w"' -]+\.){20}""", text, re.MULTILINE):
        raise EnsembleError(f"{path} has a key that nests too deeply; check that it is the right file")
    try:
        return tomllib.loads(re.sub(r"(?m)(?<==)[ \t]*(?i:true|false)\b", lambda word: word[0].lower(), text))
    except (ValueError, RecursionError) as error:
        found = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(found[1]) - 1 if found else -1].strip()[:80]
        remedy = next((remedy for slip, remedy in _SLIPS if re.search(slip, line)), "check the TOML syntax")
        cause = "Nested too deeply" if isinstance(error, RecursionError) else str(error)[:120]
        raise EnsembleError(f"{path}: cannot read `{line}`: {cause}; {remedy}") from None
