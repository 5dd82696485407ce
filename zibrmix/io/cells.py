"""Reading cells as names, numbers or missing values."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd

from zibrmix._arrays import Array
from zibrmix.exceptions import FileFormatError
from zibrmix.io.attributes import add_note
from zibrmix.io.grid import Grid, StoredNumber

_INSDC_REASONS = (
    *("not applicable", "not available", "not collected", "not provided"),
    *("restricted access", "control sample", "sample group", "synthetic construct"),
    *("lab stock", "third party data", "data agreement established pre-2023"),
    *("endangered species", "human-identifiable"),
)
MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "null", "#n/a", "<na>", "missing"}
    | {f"missing:{space}{reason}" for reason in _INSDC_REASONS for space in ("", " ")}
    | {reason.replace(" ", gap) for reason in _INSDC_REASONS[:5] for gap in " _"}
)
# Among text, these could be levels.
_MISSING_AMONG_NUMBERS = MISSING | {
    "unknown",
    ".",
    "?",
    "-",
    "--",
    "\u2013",
    "\u2014",
}

_TOTAL = re.compile(
    r"(?:grand )?(?:totals?|sum)(?:[ _.]?(?:reads|counts?))?:?", re.IGNORECASE
)
_GROUPING = str.maketrans({"\u2212": "-", **dict.fromkeys(" '\u2019\xa0\u2009\u202f")})


def _number_pattern(mark: str, other: str) -> re.Pattern[str]:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{other} '\u2019\xa0\u2009\u202f][0-9]{{3}})+)"
    return re.compile(
        rf"[-+\u2212]?(?:{whole}(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][-+]?[0-9]+)?"
    )


_NUMBERS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_THINGS = "|".join(
    [
        "sample",
        "subject",
        "patient",
        "participant",
        "donor",
        "mouse",
        "animal",
        "specimen",
        "run",
        "barcode",
        "accession",
        "row",
        "taxon",
        "taxa",
        "tax",
        "otu",
        "asv",
        "feature",
        "clade",
        "function",
        "pathway",
    ]
)
_NAME_HEADING = re.compile(
    rf"(?:{_THINGS})?(?:s|ids?|names?|no|number|code)?|x|index|unnamed0"
)


def names_identifiers(heading: str) -> bool:
    """Tell whether a column's heading says that it holds names; an empty one does."""
    letters = re.sub(r"[\W_]", "", heading.lower())
    return bool(
        _NAME_HEADING.fullmatch(letters)
        or re.search(r"[ _.-](?i:id)$|[a-z]ID$|^(?i:id)[ _.-]", heading)
    )


def are_dotted_names(texts: Sequence[str]) -> bool:
    """Tell whether numbers are Qiita's names: a study's number, a point and a code."""
    matches = [re.fullmatch(r"(\d{3,5})\.\d{5,}", text) for text in texts]
    studies = {match[1] for match in matches if match}
    return all(matches) and 0 < len(studies) <= max(1, len(set(texts)) // 10)


def is_row_numbering(grid: Grid) -> bool:
    """Tell whether the first column looks like the row numbers that R writes."""
    return not grid.header[0] and all(
        re.fullmatch(r"[1-9]\d*|0", row[0]) for row in grid.rows
    )


def is_missing_number(cell: str) -> bool:
    """Tell whether a cell among numbers is missing. A lower-case "none" may mean zero."""
    return cell == "None" or cell.lower() in _MISSING_AMONG_NUMBERS


def is_number(cell: str) -> bool:
    """Tell whether a cell is a number under either decimal mark."""
    return any(pattern.fullmatch(cell) for pattern in _NUMBERS.values())


def parse_number(cell: str, mark: str) -> float | None:
    """Return a cell's value: NaN if it is missing, and None if it is text."""
    if isinstance(cell, StoredNumber):
        return float(cell)
    if _NUMBERS[mark].fullmatch(cell):
        plain = cell.replace("," if mark == "." else ".", "").replace(mark, ".")
        return float(plain.translate(_GROUPING))
    return float("nan") if is_missing_number(cell) else None


def find_decimal_mark(grid: Grid, columns: Sequence[int], given: str | None) -> str:
    """Take the mark from a cell that only one mark can read; refuse to guess at 1,234."""
    if given is not None:
        if given not in _NUMBERS:
            raise FileFormatError(f"decimal must be '.' or ',', not {given!r}.")
        return given
    doubtful = []
    for i, texts in enumerate(grid.cells_in(columns)):
        if not any(mark in "".join(texts) for mark in _NUMBERS):
            continue
        for j, cell in zip(columns, texts, strict=True):
            if ("." in cell or "," in cell) and not isinstance(cell, StoredNumber):
                marks = [
                    mark for mark, pattern in _NUMBERS.items() if pattern.fullmatch(cell)
                ]
                if len(marks) == 1:
                    return marks[0]
                if marks:
                    doubtful.append((i, j))
    # Where a point is the custom, only whole numbers beside 1.234 cast doubt on it.
    mixed = {
        j
        for j in {j for _, j in doubtful}
        if any(row[j].strip("0").isdigit() for row in grid.rows)
    }
    for i, j in doubtful:
        if "," in grid.rows[i][j] or grid.delimiter == ";" or j in mixed:
            raise FileFormatError(
                f"{grid.cell(i, j)}: {grid.rows[i][j]!r} could have a decimal mark or a "
                "thousands separator. Pass decimal, '.' or ','."
            )
    return "."


def without_totals(table: pd.DataFrame, axes: Sequence[int], path: Path) -> pd.DataFrame:
    """Drop a spreadsheet's sums, which would halve every proportion."""
    for axis in axes:
        for label in [name for name in table.axes[axis] if _TOTAL.fullmatch(str(name))]:
            text = (
                f"Left out the {('row', 'column')[axis]} {label!r} of {path}, as a total."
            )
            table = table.drop(label, axis=axis)
            add_note(table, text, warning=True)
    return table


def check_names(names: Iterable[str], place: Callable[[int], str], kind: str) -> None:
    """Refuse empty and repeated names."""
    seen: dict[str, int] = {}
    for position, name in enumerate(names):
        if not name:
            raise FileFormatError(f"{place(position)}: the {kind} name is empty.")
        if seen.setdefault(name, position) != position:
            earlier = place(seen[name]).rsplit(", ", 1)[-1]
            raise FileFormatError(
                f"{place(position)}: the {kind} name {name!r} is a duplicate of {earlier}. "
                "Remove or rename one."
            )


def read_abundances(grid: Grid, columns: list[int], mark: str) -> Array:
    """Return columns as numbers, and refuse text and negative values."""
    values = np.empty((len(grid.rows), len(columns)))
    for i, texts in enumerate(grid.cells_in(columns)):
        try:
            if mark != "." or "_" in "".join(texts):
                raise ValueError("not for Python's float")
            values[i] = list(map(float, texts))
        except ValueError:
            numbers = [parse_number(text, mark) for text in texts]
            if None in numbers:
                j = columns[numbers.index(None)]
                raise FileFormatError(
                    f"{grid.cell(i, j)}: {grid.rows[i][j]!r} is not a number. Correct it, "
                    "write NA "
                    "if it is missing, or remove the column if it is metadata, not "
                    "abundances."
                ) from None
            values[i] = numbers
    least = np.finfo(float).min if grid.is_signed else 0
    if np.fmin.reduce(values, None) < least or np.fmax.reduce(values, None) == np.inf:
        i, k = np.argwhere((values < least) | np.isinf(values))[0]
        raise FileFormatError(
            f"{grid.cell(i, columns[k])}: {grid.rows[i][columns[k]]} is negative or "
            "infinite. Give counts, percentages or proportions, not transformed values; "
            "only a study with family='gaussian' takes negative ones."
        )
    return values


def second_header_error(grid: Grid) -> FileFormatError:
    """Say that the first row belongs to the header."""
    return FileFormatError(
        f"{grid.path}, line {grid.lines[0]}, has text above columns of numbers, as a row "
        "of units or a second header row does. Keep one header row."
    )


@contextmanager
def naming_a_second_header(grid: Grid) -> Iterator[None]:
    """Replace an error about one cell or name, if a row of units may have caused it."""
    try:
        yield
    except FileFormatError:
        name, *first = grid.rows[0]
        above_numbers = [
            cell
            for cell, last in zip(first, grid.rows[-1][1:], strict=True)
            if is_number(last) and not is_missing_number(cell)
        ]
        is_unnamed = not name or name.lower().startswith("unit") or names_identifiers(name)
        n_needed = 1 if is_unnamed else 2
        if len(above_numbers) >= n_needed and not any(map(is_number, above_numbers)):
            raise second_header_error(grid) from None
        raise
