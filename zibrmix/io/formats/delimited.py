"""Delimited text: CSV, TSV and the output of R's ``write.table``."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any

from zibrmix.exceptions import FileFormatError
from zibrmix.io.grid import SPACES, Grid, PackedRow
from zibrmix.io.layout import SAMPLE_LINES, Line, is_qiime_heading, make_grid, usual_width
from zibrmix.io.sources import as_utf8, check_size

_DELIMITERS = ("\t", ";", ",", "|", " ")
_FENCE = re.compile(rb"^```\w*", re.MULTILINE)  # around a table copied from Markdown
_LONGEST_PARSED_LINE = 100_000  # below the csv module's limit on a field
_FEWEST_PACKED_CELLS = 12


def read_delimited(content: bytes, path: Path, role: str, encoding: str | None) -> Grid:
    """Read text with the delimiter that it declares, or else the one that fits."""
    text = as_utf8(content, path, encoding)
    text = _FENCE.sub(b"", text) if text.startswith(b"```") else text
    head = text[: 2**24].decode(errors="ignore")
    declared = re.match(r'"?sep=(.)"?[^\S\r\n]*[\r\n]', head)
    delimiter = declared[1] if declared else _find_delimiter(head, path)
    check_size(path, n_cells=text.count(delimiter.encode()))
    # R's write.table escapes quotes, and tab-separated files often do not quote at all.
    attempts: list[dict[str, Any]] = [{}]
    if b'\\"' in text:
        attempts.append({"escapechar": "\\"})
    if delimiter == "\t" and '"' not in head.lstrip().partition("\n")[0]:
        attempts.append({"quoting": csv.QUOTE_NONE})
    for quoting in attempts:
        try:
            lines = list(_text_lines(text, delimiter, quoting))
        except csv.Error as error:
            problem = str(error)
        else:
            if declared:
                lines = lines[1:]
            return make_grid(lines, path, delimiter, role)
    raise FileFormatError(f"{path} has a stray or unclosed quote near {problem}.")


def _text_lines(text: bytes, delimiter: str, quoting: dict[str, Any]) -> Iterator[Line]:
    source: Iterable[str] = io.TextIOWrapper(io.BytesIO(text), "utf-8")
    if delimiter == " ":
        source = (line.strip() + "\n" for line in source)
    # Spaces around a quoted field would hide its quotes.
    padding = re.compile(
        rf'"[ \xa0]+(?={re.escape(delimiter)}|$)' if delimiter != " " else "$^"
    )
    reader = csv.reader(
        (padding.sub('"', line) if '"' in line else line for line in source),
        delimiter=delimiter,
        skipinitialspace=True,
        strict=True,
        **quoting,
    )
    try:
        for cells in reader:
            cells = [cell.strip(SPACES) for cell in cells]
            if any(cells):
                is_long = len(cells) >= _FEWEST_PACKED_CELLS
                yield reader.line_num, PackedRow(cells) if is_long else cells
    except csv.Error as error:
        raise csv.Error(f"line {reader.line_num} ({error})") from None


def _find_delimiter(text: str, path: Path) -> str:
    """Take the delimiter that gives most lines one width, whatever titles come first."""
    lines = [*islice(filter(str.strip, io.StringIO(text, newline=None)), SAMPLE_LINES)]
    if not lines:
        raise FileFormatError(f"{path} is empty.")
    # QIIME 2's rows may be short, and so make no rectangle.
    if "\t" in lines[0] and is_qiime_heading(lines[0].partition("\t")[0]):
        return "\t"
    # Comments are prose, whose commas and spaces say nothing of the table.
    plain = [line for line in lines if not line.startswith("#")]
    lines = plain if len(plain) > 1 else lines
    best = max(_DELIMITERS, key=lambda delimiter: _evenness(lines, delimiter))
    if not _evenness(lines, best):
        raise FileFormatError(f"{path} has no table of two or more columns.")
    return best


def _evenness(lines: list[str], delimiter: str) -> float:
    widths = [_count_fields(line, delimiter) for line in lines]
    if (width := usual_width(widths)) < 2:
        return 0
    # R's write.table leaves the header one field short.
    first = widths.index(width)
    count = widths.count(width) + 0.9 * (first > 0 and widths[first - 1] == width - 1 > 1)
    return count / 2 if delimiter in " |" else count  # these also occur inside names


def _count_fields(line: str, delimiter: str) -> int:
    if len(line) >= _LONGEST_PARSED_LINE:
        return line.count(delimiter) + 1
    reader = csv.reader([line.strip("\n ")], delimiter=delimiter, skipinitialspace=True)
    return len(next(reader, []))
