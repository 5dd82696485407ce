"""Reading a sample sheet, or any table of mixed columns."""

import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from zibrmix._files import PathLike
from zibrmix._notes import Note, warn
from zibrmix._wording import suggest
from zibrmix.exceptions import DataError, FileFormatError
from zibrmix.io import cells
from zibrmix.io.formats import read_grid
from zibrmix.io.grid import Grid

_SAMPLE_HEADING = re.compile(r"#?\s*sample[ _.-]?(id|name)?", re.IGNORECASE)


def read_metadata(
    path: PathLike,
    *,
    sample_column: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a sample sheet, from the text and xlsx formats of :func:`read_table`.

    Parameters
    ----------
    path : str or path
    sample_column : str, optional
        The column of sample names. By default it is one headed like ``sample_id``, or
        else the first, if that holds distinct names.
    decimal, encoding, sheet
        As in :func:`read_table`.

    Returns
    -------
    pandas.DataFrame
        Indexed by the sample names as text, if there are any. Values with leading
        zeros, such as ``007``, stay text in any column.

    Raises
    ------
    FileFormatError
        With the line, for duplicate samples.

    Warns
    -----
    SpecificationWarning
        With the cell, for text among numbers. That column stays text, and
        :func:`fit_taxa` refuses to use it as it is.
    """
    path = Path(path).expanduser()
    grid = read_grid(path, encoding, sheet)
    key = _find_sample_column(grid, sample_column)
    frame = _typed_frame(grid, key, decimal)
    if key is not None:
        names = [row[key] for row in grid.rows]
        cells.check_names(names, lambda i: f"{path}, line {grid.lines[i]}", "sample")
        frame.index = pd.Index(names, name=grid.header[key] or None)
    return cells.without_totals(frame, (0,), path)


def read_data(
    path: PathLike, decimal: str | None, encoding: str | None, sheet: str | None
) -> pd.DataFrame:
    """Read every column, with rows labelled by their line in the file."""
    path = Path(path).expanduser()
    grid = read_grid(path, encoding, sheet)
    frame = _typed_frame(grid, None, decimal)
    frame.index = pd.Index(grid.lines)
    return frame


def _find_sample_column(grid: Grid, given: str | None) -> int | None:
    if given is not None:
        if given not in grid.header:
            raise FileFormatError(
                f"{grid.path} has no column {given!r}. {suggest(given, grid.header)}"
            )
        return grid.header.index(given)
    first = [row[0] for row in grid.rows]
    distinct = len(set(first)) / len(first)
    headed = [
        j for j, heading in enumerate(grid.header) if _SAMPLE_HEADING.fullmatch(heading)
    ]
    distinct_names = [
        j
        for j, heading in enumerate(grid.header)
        if heading
        and cells.names_identifiers(heading)
        and len({row[j] for row in grid.rows}) == len(first)
    ]
    # A column headed "sample" with few values is a type of sample, such as stool.
    if headed and (
        not distinct_names or len({row[headed[0]] for row in grid.rows}) > 0.7 * len(first)
    ):
        return headed[0]
    if distinct_names and (headed or cells.is_row_numbering(grid)):
        return distinct_names[0]
    is_named = cells.names_identifiers(grid.header[0]) or not all(
        map(cells.is_number, first)
    )
    return 0 if not grid.header[0] or (is_named and distinct > 0.7) else None


def _typed_frame(grid: Grid, key: int | None, decimal: str | None) -> pd.DataFrame:
    columns = {
        j: [row[j] for row in grid.rows]
        for j, heading in enumerate(grid.header)
        if j != key and (heading or any(row[j] for row in grid.rows))
    }
    headings = {j: grid.header[j] or f"column {j + grid.first_column}" for j in columns}
    cells.check_names(
        headings.values(),
        lambda k: f"{grid.path}, column {list(columns)[k] + grid.first_column}",
        "column",
    )
    numeric = [
        j
        for j, texts in columns.items()
        if j not in grid.declared_text and _is_numeric(texts, headings[j])
    ]
    mark = cells.find_decimal_mark(grid, numeric, decimal)
    typed = {}
    spoilt = {}
    for j, texts in columns.items():
        numbers = (
            [cells.parse_number(text, mark) for text in texts] if j in numeric else [None]
        )
        if None not in numbers:
            values = np.array(numbers, dtype=float)
            typed[headings[j]] = (
                values.astype(np.int64)
                if (values == values.round()).all() and abs(values).max() < 2**53
                else values
            )
            continue
        typed[headings[j]] = _as_text(texts, f"{grid.path}: {headings[j]!r}")
        if j in numeric:
            spoilt[j] = [i for i, number in enumerate(numbers) if number is None]
    if len(spoilt) > 1 and all(rows == [0] for rows in spoilt.values()):
        raise FileFormatError(
            f"{grid.path}, line {grid.lines[0]}, has text above columns of numbers. Keep "
            "one header line, with no title or units beside it."
        )
    frame = pd.DataFrame(typed, pd.RangeIndex(len(grid.rows)))
    for j, (i, *_) in spoilt.items():
        text = f"{grid.cell(i, j)}: {grid.rows[i][j]!r} is text among numbers."
        warn([Note("specification", f"{text} The column stays text.")])
        frame.attrs.setdefault("text_among_numbers", {})[headings[j]] = text
    return frame


def _is_numeric(texts: list[str], heading: str) -> bool:
    """Tell whether a column is meant as numbers, even if some cells are not."""
    known = [text for text in texts if not cells.is_missing_number(text)]
    numbers = [text for text in known if cells.is_number(text)]
    if any(re.fullmatch(r"0\d+|\d{16,}", text) for text in numbers):
        return False
    if len(heading) > 1 and cells.names_identifiers(heading):
        return all(text.isdigit() for text in known)
    if not numbers:
        return not known
    limits = [
        text for text in known if text[0] in "<>" and cells.is_number(text[1:].strip())
    ]
    return len(numbers) + len(limits) > len(known) / 2


def _as_text(texts: list[str], column: str) -> Any:
    missing = cells.MISSING | ({".", "?", "--"} if "+" in texts else {".", "?", "--", "-"})
    values = [np.nan if text.lower() in missing else text for text in texts]
    if doubtful := {"-", "null"} & missing & set(texts):
        text = (
            f"{column} has {doubtful.pop()!r}, read as missing. If it is a level, rename "
            "it."
        )
        warn([Note("specification", text)])
    levels = {value for value in values if isinstance(value, str)}
    if {level.lower() for level in levels} == {"true", "false"}:
        truths = [
            value.lower() == "true" if isinstance(value, str) else None for value in values
        ]
        return pd.array(truths, dtype="boolean") if None in truths else truths
    spellings: dict[str, str] = {}
    for level in sorted(levels):
        plain = unicodedata.normalize("NFKC", level).casefold().rstrip(".")
        if spellings.setdefault(plain, level) != level:
            text = (
                f"{column} has both {spellings[plain]!r} and {level!r}, which count as "
                "different."
            )
            warn([Note("specification", text)])
            break
    return values


def refuse_spoilt_columns(frame: pd.DataFrame, used: Iterable[str]) -> None:
    """Raise if a reader found text among a used column's numbers, and it is still there."""
    for name in used:
        found = frame.attrs.get("text_among_numbers", {}).get(name)
        if found and frame[name].dtype.kind == "O":
            raise DataError(
                f"{found} Correct it, or write factor({name}) to use it as levels."
            )
