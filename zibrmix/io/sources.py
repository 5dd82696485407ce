"""From a path to bytes or text, within the size limit."""

import bz2
import gzip
import io
import json
import lzma
import re
import zlib
from pathlib import Path
from typing import Any

from zibrmix._notes import Note, warn
from zibrmix.exceptions import FileFormatError

MOST_BYTES = 2**30
MOST_CELLS = 200_000_000

_NOT_A_TABLE = "has NUL bytes, so it is not a text table, nor of another known format."
_COMPRESSIONS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip,
    rb"BZh[1-9]1AY&SY": bz2,
    rb"\xfd7zXZ\x00": lzma,
}
# Signs of UTF-8 or of another code page. Western accents come singly, within words.
_NOT_WINDOWS_1252 = re.compile(
    rb"[\x80-\xff]{3}|[\xc2-\xc5][\x80-\xbf]|[\x81\x8d\x8f\x90\x9d]"
    rb"|[A-Za-z][\x82\x84\x86-\x8a\x8e\x9f\xa1-\xa9\xb9\xbc-\xbf][a-z]"
)


def check_size(path: Path, n_bytes: int = 0, n_cells: int = 0) -> None:
    """Refuse a table beyond the limits."""
    if n_bytes > MOST_BYTES or n_cells > MOST_CELLS:
        raise FileFormatError(
            f"{path} is too large: the limit is {MOST_BYTES / 2**30:g} GiB uncompressed "
            f"and {MOST_CELLS:,} cells. Filter out rare taxa, or collapse them to a "
            "higher rank."
        )


def read_bytes(path: Path) -> bytes:
    """Return a file's content. Its size is checked before memory is taken."""
    check_size(path, path.stat().st_size)
    with path.open("rb") as file:
        content = file.read(MOST_BYTES + 1) if not path.is_file() else file.read()
    check_size(path, len(content))
    return content


def decompress(content: bytes, path: Path) -> bytes:
    """Undo gzip, bzip2 or xz. The result is measured before memory is taken for it."""
    for signature, codec in _COMPRESSIONS.items():
        if not re.match(signature, content):
            continue
        try:
            size = 0
            with codec.open(io.BytesIO(content)) as stream:
                while chunk := stream.read(2**22):
                    check_size(path, size := size + len(chunk))
            return codec.decompress(content)
        except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
            raise FileFormatError(f"{path} is truncated or damaged: {error}.") from error
    return content


def as_utf8(content: bytes, path: Path, encoding: str | None) -> bytes:
    """Return text as UTF-8, with no copy if it is plain already."""
    if content.isascii() and not (encoding or b"\x00" in content or b"\x1a" in content):
        return content
    marked = json.detect_encoding(content)  # by a byte-order mark, or by the NUL bytes
    name = encoding if encoding and marked == "utf-8" else marked
    try:
        text = content.decode(name)
    except LookupError:
        raise FileFormatError(f"{encoding!r} is not the name of an encoding.") from None
    except UnicodeError as error:
        if b"\x00" in content and name == "utf-8":
            raise FileFormatError(f"{path} {_NOT_A_TABLE}") from None
        if encoding or name != "utf-8":
            raise FileFormatError(f"{path} is not valid {name}: {error}.") from None
        text = _as_windows_1252(content, path, getattr(error, "start", 0))
    if "\x00" in (text := text.lstrip("\ufeff").rstrip("\x1a\x00")):
        raise FileFormatError(f"{path} {_NOT_A_TABLE}")
    return text.encode()


def _as_windows_1252(content: bytes, path: Path, first_bad: int) -> str:
    """Read what Excel saves in Western Europe, with a warning that shows a word."""
    if _NOT_WINDOWS_1252.search(content):
        line = len(content[: first_bad + 1].splitlines())
        raise FileFormatError(
            f"{path} is mostly UTF-8, but line {line} is not. Save it as UTF-8, or pass "
            "encoding."
        )
    text = content.decode("cp1252")
    word = re.findall(r"\w*[^\x00-\x7f]\w*", text[max(first_bad - 40, 0) : first_bad + 40])[
        0
    ]
    note = f"{path} is not UTF-8, and was read as Windows-1252. If {word!r} looks wrong, "
    warn([Note("specification", f"{note}pass its encoding.")])
    return text
