"""Text files as people save them, and TOML with errors that point at the line and guess at the slip."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any

from ensemble.errors import EnsembleError
from ensemble.limits import STUDY_FILE_BYTES

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SLIPS = (
    (r"[“”„‘’]", 'use plain quotes, as in "10 nm"'),
    (r"=\s*[-+]?\d+,\d", "write a decimal point, not a comma, or put a list in [brackets]"),
    (r'=\s*".*\\', "write a path with / or in 'single quotes'"),
    (
        r"=\s*\[?\s*([-+]?[\d.]+(e[-+]?\d+)?\s*[^\d\s,.\]#e]|[^\W\d])",
        'put text and quantities in quotes, as in "10 nm"',
    ),
)


def check_size(path: Path, limit: int) -> None:
    if not path.is_file():
        problem = "is not a plain file" if path.exists() else "does not exist"
        raise EnsembleError(f"{path} {problem}; check the path")
    if path.stat().st_size > limit:
        raise EnsembleError(
            f"{path} is larger than the limit of {limit / 2**20:g} MiB; check that it is the right file"
        )


def read_text(path: Path, limit: int) -> str:
    """Return the text with plain newlines, from UTF-8, UTF-16, UTF-32 or Windows-1252."""
    check_size(path, limit)
    try:
        data = path.read_bytes()
    except OSError as error:
        raise EnsembleError(f"cannot read {path}: {error.strerror}") from None
    if (text := decoded(data)) is None:
        raise EnsembleError(f"{path} is not text in UTF-8, UTF-16 or Windows-1252; save it as UTF-8")
    return text


def decoded(data: bytes) -> str | None:
    """Decode bytes as `read_text` does, or return None if they are no text."""
    for encoding in encodings(data):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return (
                text.lstrip("\ufeff")
                .rstrip("\x1a")
                .replace("\r\n", "\n")
                .replace("\r", "\n")
                .replace("\xa0", " ")
            )
    return None


def encodings(data: bytes) -> list[str]:
    if marked := [encoding for mark, encoding in _MARKS if data.startswith(mark)]:
        return marked[:1]
    # Without a mark, UTF-16 shows in the zero half of each ASCII character.
    start = data[:400]
    if start[1::2].count(0) > len(start) / 3:
        return ["utf-16-le"]
    if start[::2].count(0) > len(start) / 3:
        return ["utf-16-be"]
    return ["utf-8", "cp1252"]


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
