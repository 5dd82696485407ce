"""From a text file or a workbook to a header and rows of trimmed text."""

import csv
import datetime
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

from clevercsv.consistency import ConsistencyDetector
from clevercsv.dialect import SimpleDialect

from zibrmix._wording import list_some
from zibrmix.exceptions import FileFormatError
from zibrmix.io.sources import check_size, decode

Line = tuple[int, list[str]]

_DELIMITERS = ("\t", ";", ",", "|", " ")
_SAMPLE_LINES = 60
_SPACES = " \t\r\n\xa0\u2009\u202f\u200b\u3000\ufeff"


@dataclass(frozen=True)
class Grid:
    """A rectangle of text. ``header[0]`` is empty if the file leaves it out."""

    path: Path
    header: list[str]
    rows: list[list[str]]
    lines: list[int]  # the file's line, or the sheet's row, of each row
    first_column: int  # the file's column of the first cell, from 1
    delimiter: str | None  # None for a workbook
    declared_text: frozenset[int] = frozenset()  # columns that QIIME 2 calls categorical

    def cell(self, row: int, column: int) -> str:
        """Say where a cell is."""
        place = f"line {self.lines[row]}, column {column + self.first_column}"
        return f"{self.path}, {place} ({self.rows[row][0]!r}, {self.header[column]!r})"


def read_grid(content: bytes, path: Path, encoding: str | None, sheet: str | None) -> Grid:
    """Tell the kind of file by its content, never by its name."""
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise FileFormatError(
            f"{path} is an old or encrypted Excel workbook. Save it as xlsx or CSV."
        )
    if content.startswith(b"PK\x03\x04"):
        return _frame(_workbook_lines(content, path, sheet), path, None)
    text = decode(content, path, encoding)
    declared = re.match(r'"?sep=(.)"?[^\S\r\n]*[\r\n]', text)
    delimiter = declared[1] if declared else _find_delimiter(text, path)
    check_size(path, n_cells=text.count(delimiter))
    # R's write.table escapes quotes, and tab-separated files often do not quote at all.
    attempts: list[dict[str, Any]] = [{}, *[{"escapechar": "\\"}] * ('\\"' in text)]
    if delimiter == "\t" and '"' not in text.lstrip().partition("\n")[0]:
        attempts.append({"quoting": csv.QUOTE_NONE})
    for quoting in attempts:
        try:
            lines = list(_text_lines(text, delimiter, quoting))
        except csv.Error as error:
            problem = str(error)
        else:
            return _frame(lines[bool(declared) :], path, delimiter)
    raise FileFormatError(f"{path} has a stray or unclosed quote near {problem}.")


def _text_lines(text: str, delimiter: str, quoting: dict[str, Any]) -> Iterator[Line]:
    source: Iterable[str] = io.StringIO(text, newline=None)
    if delimiter == " ":
        source = (line.strip() + "\n" for line in source)
    # Spaces around a quoted field would hide its quotes.
    padding = re.compile(
        rf'"[ \xa0]+(?={re.escape(delimiter)}|$)' if delimiter != " " else "$^"
    )
    reader = csv.reader(
        (padding.sub('"', line) for line in source),
        delimiter=delimiter,
        skipinitialspace=True,
        strict=True,
        **quoting,
    )
    try:
        for cells in reader:
            cells = [cell.strip(_SPACES) for cell in cells]
            if any(cells):
                yield reader.line_num, cells
    except csv.Error as error:
        raise csv.Error(f"line {reader.line_num} ({error})") from None


def _find_delimiter(text: str, path: Path) -> str:
    """Take the delimiter that gives a rectangle; CleverCSV decides between several."""
    lines = list(
        islice(
            (line for line in io.StringIO(text[: 2**24], newline=None) if line.strip()),
            _SAMPLE_LINES,
        )
    )
    scores = {}
    for delimiter in _DELIMITERS:
        widths = [
            len(
                next(
                    csv.reader(
                        [line.strip("\n ")[:100_000]],
                        delimiter=delimiter,
                        skipinitialspace=True,
                    ),
                    [],
                )
            )
            if len(line) < 100_000
            else line.count(delimiter) + 1
            for line in lines
        ]
        width = _usual(widths)
        if width > 1:
            # R's write.table leaves the header one field short.
            first = widths.index(width)
            fits = (
                widths.count(width)
                + (first > 0 and widths[first - 1] == width - 1 > 1) * 0.9
            )
            scores[delimiter] = fits * (0.5 if delimiter in " |" else 1)
    if not scores:
        raise FileFormatError(
            f"{path} has no table of two or more columns." if lines else f"{path} is empty."
        )
    best = [
        delimiter for delimiter, score in scores.items() if score == max(scores.values())
    ]
    if len(best) == 1 or "\t" in best:
        return best[0]
    dialects = [SimpleDialect(delimiter, '"', "") for delimiter in best]
    sample = "\n".join(line.rstrip("\n")[:2000] for line in lines[-10:])
    judged = ConsistencyDetector(skip=False).compute_consistency_scores(sample, dialects)
    return max(dialects, key=lambda dialect: judged[dialect].T or 0).delimiter


def _usual(widths: list[int]) -> int:
    counts = Counter(widths)
    return max(counts, key=lambda width: (counts[width] * (width > 1), width), default=0)


def _workbook_lines(content: bytes, path: Path, sheet: str | None) -> list[Line]:
    import openpyxl  # slow to import, and needed for workbooks alone

    try:
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        sheet = book.sheetnames[sheet] if isinstance(sheet, int) else sheet
        visible = [
            page for page in book.worksheets if page.sheet_state == "visible" or sheet
        ]
        pages = {
            page.title: _sheet_lines(page, path)
            for page in visible
            if sheet in (None, page.title)
        }
    except FileFormatError:
        raise
    except Exception as error:  # openpyxl raises many kinds
        raise FileFormatError(
            f"{path} is not a readable xlsx workbook ({error}). If it is a QIIME 2 "
            "artifact, run `qiime tools export` first."
        ) from error
    tables = [
        name
        for name, lines in pages.items()
        if sum(len(cells) > 1 for _, cells in lines) > 1
    ]
    if len(tables) != 1:
        raise FileFormatError(
            f"{path} has {'several' if tables else 'no'} sheets with a "
            f"table{f' named {sheet!r}' if sheet else ''}. Pass sheet, one of "
            f"{list_some(book.sheetnames, 20)}."
        )
    width = max(len(cells) for _, cells in pages[tables[0]])
    check_size(path, n_cells=width * len(pages[tables[0]]))
    return [
        (number, cells + [""] * (width - len(cells))) for number, cells in pages[tables[0]]
    ]


def _sheet_lines(page: Any, path: Path) -> list[Line]:
    page.reset_dimensions()  # other programs write wrong ones
    lines, n_cells = [], 0
    for number, row in enumerate(page.iter_rows(), 1):
        check_size(path, n_cells=(n_cells := n_cells + len(row)))
        cells = [_cell_text(cell) for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            lines.append((number, cells))
    return lines


def _cell_text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if type(value) is int and re.fullmatch("00+", cell.number_format):
        return str(value).zfill(len(cell.number_format))
    return "" if value is None else str(value).strip(_SPACES)


def _frame(source: Iterable[Line], path: Path, delimiter: str | None) -> Grid:
    """Find the header under any title or comments, and check that the rest is square."""
    lines = list(source)
    width = _usual([len(cells) for _, cells in lines[:_SAMPLE_LINES]])
    filled = _usual([sum(map(bool, cells)) for _, cells in lines[:_SAMPLE_LINES]])
    first = _find_header(lines, width, filled)
    if first is None or first == len(lines) - 1:
        raise FileFormatError(f"{path} has no header with rows under it.")
    header, body, declared = lines[first][1], [], list[str]()
    for number, cells in lines[first + 1 :]:
        if cells[0].lower() == "#q2:types":
            declared = cells
        elif not _is_comment(cells, header):
            if len(cells) < width or any(cells[width:]):
                raise FileFormatError(
                    f"{path}, line {number}, has {len(cells)} fields where the other "
                    f"lines have {width}. Look for a note, a stray {delimiter!r}, or a "
                    "cut-off file."
                )
            body.append((number, cells[:width] if len(cells) > width else cells))
    if not body:
        raise FileFormatError(f"{path} has no header with rows under it.")

    def is_used(j: int) -> bool:
        return any(cells[j] for _, cells in body) or any(header[j : j + 1])

    used = [j for j in range(width) if is_used(j)]
    start, stop = used[0], used[-1] + 1
    if any(header[width:]):
        raise FileFormatError(
            f"{path}, line {lines[first][0]}: the header has more fields than the rows."
        )
    is_short, header = len(header) < width, (header + [""] * width)[start:stop]
    if is_short and header[0] and not header[-1]:
        header = ["", *header[:-1]]  # R's write.table
    rows = [cells if stop - start == width else cells[start:stop] for _, cells in body]
    text = frozenset(j for j, kind in enumerate(declared) if kind.lower() == "categorical")
    grid = Grid(
        path, header, rows, [number for number, _ in body], start + 1, delimiter, text
    )
    for i, row in enumerate(rows):
        if row[1:] == header[1:] and not all(
            re.fullmatch(r"[\d.]*", cell) for cell in row[1:]
        ):
            raise FileFormatError(
                f"{path}, line {grid.lines[i]}, repeats the header. Remove it."
            )
    return grid


def _is_comment(cells: list[str], header: list[str]) -> bool:
    # MetaPhlAn 2 repeats one word across a line that starts with #SampleID.
    is_blank = len(set(cells[1:])) <= 1 and not any(map(_starts_a_number, cells[1:]))
    return cells[0].startswith("#") and (len(cells) != len(header) or is_blank)


def _starts_a_number(cell: str) -> bool:
    return bool(re.match(r"[-+.\d]", cell))


def _find_header(lines: list[Line], width: int, filled: int) -> int | None:
    for i, (_, cells) in enumerate(lines):
        count = sum(map(bool, cells))
        is_title = len(cells) < width - 1 or count < min(filled - 1, max(2, filled / 2))
        following = lines[i + 1][1] if i + 1 < len(lines) else []
        # Of several full lines that start with #, the last is the header.
        is_comment = cells[0].startswith("#") and (
            len(cells) < width
            or (
                following[:1] != []
                and following[0].startswith("#")
                and following[0].lower() != "#q2:types"
                and sum(map(bool, following)) >= count
                and not all(re.fullmatch(r"[\d.]*", cell) for cell in following[1:])
            )
        )
        heads_text = (
            count == 1 and bool(cells[0]) and not any(map(_starts_a_number, following[1:]))
        )
        if not (is_title or is_comment or heads_text):
            return i
    return None
