"""Finding the header and the rows among a file's titles, comments and margins."""

import re
from collections import Counter
from pathlib import Path

from zibrmix.exceptions import FileFormatError
from zibrmix.io.grid import Grid

Line = tuple[int, list[str]]  # its number in the file, and its cells

SAMPLE_LINES = 60


def usual_width(widths: list[int]) -> int:
    """Return the commonest width above one; the widest, if several tie."""
    counts = Counter(width for width in widths if width > 1)
    if not counts:
        return max(widths, default=0)
    return max(counts, key=lambda width: (counts[width], width))


def make_grid(lines: list[Line], path: Path, delimiter: str | None) -> Grid:
    """Find the header under any title or comments, and check that the rest is square."""
    width = usual_width([len(cells) for _, cells in lines[:SAMPLE_LINES]])
    filled = usual_width([sum(map(bool, cells)) for _, cells in lines[:SAMPLE_LINES]])
    first = _find_header(lines, width, filled)
    if first is None or first == len(lines) - 1:
        raise FileFormatError(f"{path} has no header with rows under it.")
    header = lines[first][1]
    body: list[Line] = []
    declared_types: list[str] = []
    for number, cells in lines[first + 1 :]:
        if cells[0].lower() == "#q2:types":
            declared_types = cells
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
    start = used[0]
    stop = used[-1] + 1
    if any(header[width:]):
        raise FileFormatError(
            f"{path}, line {lines[first][0]}: the header has more fields than the rows."
        )
    is_short = len(header) < width
    header = (header + [""] * width)[start:stop]
    if is_short and header[0] and not header[-1]:
        header = ["", *header[:-1]]  # R's write.table
    rows = [cells if stop - start == width else cells[start:stop] for _, cells in body]
    declared_text = frozenset(
        j for j, kind in enumerate(declared_types) if kind.lower() == "categorical"
    )
    grid = Grid(
        path,
        header,
        rows,
        [number for number, _ in body],
        start + 1,
        delimiter,
        declared_text,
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
                bool(following)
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
