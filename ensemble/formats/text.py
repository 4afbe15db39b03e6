"""Text files as people save them."""

import codecs
from pathlib import Path

from ensemble.errors import EnsembleError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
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
    """The text with plain newlines, from UTF-8, UTF-16, UTF-32 or Windows-1252."""
    check_size(path, limit)
    try:
        data = path.read_bytes()
    except OSError as error:
        raise EnsembleError(f"cannot read {path}: {error.strerror}") from None
    if (text := decoded(data)) is None:
        raise EnsembleError(f"{path} is not text in UTF-8, UTF-16 or Windows-1252; save it as UTF-8")
    return text


def decoded(data: bytes) -> str | None:
    """As `read_text` gives it, or None if it is no text."""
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
