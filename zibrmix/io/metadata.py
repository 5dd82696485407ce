"""Reading a sample sheet, or any table of mixed columns."""

import re
import unicodedata
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from zibrmix._dates import Doubt, read_dates
from zibrmix._files import PathLike
from zibrmix._notes import Note, warn
from zibrmix._wording import list_some, suggest
from zibrmix.exceptions import DataError, FileFormatError
from zibrmix.io import cells
from zibrmix.io.attributes import CarriedSheet, SharedDict
from zibrmix.io.contents import Experiment, grid_of
from zibrmix.io.detection import read_file
from zibrmix.io.formats import profilers
from zibrmix.io.grid import Grid
from zibrmix.io.layout import is_qiime_heading
from zibrmix.io.long_tables import find_long_columns, sample_sheet

_SAMPLE_HEADING = re.compile(r"#?\s*sample[ _.-]?(id|name)?", re.IGNORECASE)
_MOST_COLUMNS = 100_000


def read_metadata(
    path: PathLike,
    *,
    sample_column: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    dayfirst: bool | None = None,
) -> pd.DataFrame:
    """Read a sample sheet, from any of the formats of :func:`read_table`.

    Parameters
    ----------
    path : str or path
    sample_column : str, optional
        The column of sample names. By default it is one headed like ``sample_id``, or
        else the first, if that holds distinct names.
    decimal, encoding, sheet
        As in :func:`read_table`.
    dayfirst : bool, optional
        Whether ``01/03/2021`` is in March. Needed only if no date of a column shows it.

    Returns
    -------
    pandas.DataFrame
        Indexed by the sample names as text, if there are any. Values with leading
        zeros, such as ``007``, stay text in any column. Dates are ``datetime64``, and
        factors keep the order of their levels.

    Raises
    ------
    FileFormatError
        With the line, for duplicate samples.

    Warns
    -----
    SpecificationWarning
        With the cell, for text among numbers and for dates in doubt. That column stays
        text, and :func:`fit_taxa` refuses to use it as it is.
    """
    frame = load_metadata(path, sample_column, decimal, encoding, sheet, dayfirst)
    warn_of_doubts(frame, frame.columns)
    return frame


def warn_of_doubts(frame: pd.DataFrame, used: Iterable[Any]) -> None:
    """Say what a reader doubted in the columns that are used, and forget the others."""
    doubts = frame.attrs.pop("doubts", {})
    warn(Note("specification", text) for name in used for text in doubts.get(name, ()))


def load_metadata(
    path: PathLike,
    sample_column: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    dayfirst: bool | None = None,
) -> pd.DataFrame:
    """Read a sample sheet, and keep its doubts for :func:`warn_of_doubts`."""
    grid = read_sheet(Path(path).expanduser(), encoding, sheet)
    if halves := profilers.split_bar_plot(grid):
        grid = halves[1]
    elif columns := find_long_columns(grid):
        grid = sample_sheet(grid, columns)
    return _sample_frame(grid, sample_column, decimal, dayfirst)


def carried_metadata(
    table: Any,
    sample_column: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
) -> pd.DataFrame:
    """Return the sample sheet that came in a table's own file."""
    carried = getattr(table, "attrs", {}).get("metadata")
    if not isinstance(carried, CarriedSheet):
        raise DataError("The table holds no metadata of its own. Give a sample sheet too.")
    return _sample_frame(carried.grid, sample_column, decimal, dayfirst)


def read_sheet(path: Path, encoding: str | None, sheet: str | None) -> Grid:
    """Return the cells of a file's metadata."""
    found = read_file(path, "metadata", encoding, sheet)
    if not isinstance(found, Experiment):
        return found
    if found.samples is None and found.annotations:
        raise FileFormatError(f"{path} holds abundances, but no metadata of the samples.")
    return found.samples or grid_of(found.table, path)


def _sample_frame(
    grid: Grid, sample_column: str | None, decimal: str | None, dayfirst: bool | None
) -> pd.DataFrame:
    path, grid = grid.path, profilers.without_comments(grid)
    key = _find_sample_column(grid, sample_column)
    with cells.naming_a_second_header(grid):
        frame = _typed_frame(grid, key, decimal, dayfirst)
        if key is not None:
            names = [row[key] for row in grid.rows]
            cells.check_names(names, lambda i: f"{path}, line {grid.lines[i]}", "sample")
            frame.index = pd.Index(names, name=grid.header[key] or None)
            if grid.is_paired:
                own = dict(zip(names, (row[0] for row in grid.rows), strict=True))
                frame.attrs["pairing"] = SharedDict(heading=frame.index.name, names=own)
    return cells.without_totals(frame, (0,), path)


def read_data(
    path: PathLike,
    decimal: str | None,
    encoding: str | None,
    sheet: str | None,
    dayfirst: bool | None = None,
) -> pd.DataFrame:
    """Read every column, with rows labelled by their line in the file."""
    path = Path(path).expanduser()
    grid = profilers.without_comments(read_sheet(path, encoding, sheet))
    with cells.naming_a_second_header(grid):
        frame = _typed_frame(grid, None, decimal, dayfirst)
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
    is_labelled = not grid.header[0] and not cells.is_row_numbering(grid)
    is_design = grid.header[0] == "group" and distinct == 1  # as mothur heads samples
    if (
        grid.starts_with_names
        or (is_design and not any(map(_SAMPLE_HEADING.fullmatch, grid.header)))
        or (
            distinct == 1
            and (cells.are_dotted_names(first) or (is_labelled and grid.delimiter is None))
        )
    ):
        return 0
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
    if headed and len({row[headed[0]] for row in grid.rows}) < len(first):
        # A sample that was sequenced twice has one name, and two runs.
        for j in distinct_names:
            if grid.header[j].lower() == "run" or is_qiime_heading(grid.header[j]):
                return j
    if (
        headed
        and not distinct_names
        and (other := _names_beside(grid, headed[0])) is not None
    ):
        return other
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


def _names_beside(grid: Grid, headed: int) -> int | None:
    """Find the samples' names, if the column headed "sample" repeats as a visit does."""
    n_rows = len(grid.rows)
    n_values = len({row[headed] for row in grid.rows})
    # Under the first heading, or one like sample_id, a few repeats are a mistake.
    is_plain = grid.header[headed].lower() == "sample"
    if n_values == n_rows or (
        (headed == 0 or not is_plain) and not 1 < n_values <= n_rows / 2
    ):
        return None
    for j in range(len(grid.header)):
        texts = {row[j] for row in grid.rows} - {""}
        are_codes = j == 0 and all(map(str.isdigit, texts))
        if len(texts) == n_rows and (are_codes or not any(map(cells.is_number, texts))):
            return j
    return None


def _typed_frame(
    grid: Grid, key: int | None, decimal: str | None, dayfirst: bool | None
) -> pd.DataFrame:
    if len(grid.header) > _MOST_COLUMNS:
        raise FileFormatError(
            f"{grid.path} has {len(grid.header):,} columns, and the limit for a sample "
            f"sheet is {_MOST_COLUMNS:,}. Give abundances as a table of their own."
        )
    columns = {
        j: [row[j] for row in grid.rows]
        for j, heading in enumerate(grid.header)
        if j != key and (heading or any(row[j] for row in grid.rows))
    }
    headings = {j: grid.header[j] or f"column {grid.column_number(j)}" for j in columns}
    cells.check_names(
        headings.values(),
        lambda k: f"{grid.path}, column {grid.column_number(list(columns)[k])}",
        "column",
    )
    dates = {
        j: read_dates(
            [None if cells.is_missing_number(text) else text for text in texts],
            headings[j],
            dayfirst,
        )
        for j, texts in columns.items()
        if not cells.names_identifiers(headings[j])
    }
    numeric = {
        j
        for j, texts in columns.items()
        if dates.get(j) is None
        and j not in grid.declared_text
        and (j in grid.declared_numbers or _is_numeric(texts, headings[j]))
    }
    mark = cells.find_decimal_mark(grid, sorted(numeric), decimal)
    typed = {}
    spoilt = {}
    doubts: dict[str, list[str]] = {heading: [] for heading in headings.values()}
    for j, texts in columns.items():
        if isinstance(dates.get(j), pd.DatetimeIndex):
            typed[headings[j]] = dates[j]
            continue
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
        place = f"{grid.path}: {headings[j]!r}"
        if j in grid.literal:
            labels = [text or np.nan for text in texts]
        else:
            labels = _as_text(texts)
            doubts[headings[j]] += _doubtful_blanks(texts, place)
        doubts[headings[j]] += _doubtful_spellings(labels, place)
        if j in grid.levels and dates.get(j) is None:
            labels = _as_factor(labels, grid.levels[j])
        typed[headings[j]] = labels
        if j in numeric:
            spoilt[j] = [i for i, number in enumerate(numbers) if number is None]
    if len(spoilt) > 1 and all(rows == [0] for rows in spoilt.values()):
        raise cells.second_header_error(grid)
    frame = pd.DataFrame(typed, pd.RangeIndex(len(grid.rows)))
    for j, (i, *_) in spoilt.items():
        text = f"{grid.cell(i, j)}: {grid.rows[i][j]!r} is text among numbers."
        if spoilt[j] == [0]:
            text += " If that is a row of units or a second header row, remove it."
        doubts[headings[j]].append(f"{text} The column stays text.")
        frame.attrs.setdefault("text_among_numbers", {})[headings[j]] = text
        parsed = {str(cell): cells.parse_number(cell, mark) for cell in columns[j]}
        frame.attrs.setdefault("numbers_in_text", SharedDict())[headings[j]] = {
            cell: number for cell, number in parsed.items() if number is not None
        }
    for j, doubt in dates.items():
        if isinstance(doubt, Doubt):
            cell = f"{grid.cell(doubt.row, j)}: {grid.rows[doubt.row][j]!r}"
            text = f"{cell} {doubt.problem}. {doubt.remedy}"
            doubts[headings[j]].append(f"{text}. The column stays text.")
            frame.attrs.setdefault("doubtful_dates", {})[headings[j]] = text
    frame.attrs["doubts"] = SharedDict(doubts)
    return frame


def _as_factor(labels: Any, levels: list[str]) -> Any:
    """Keep the file's order of levels, since the first is the reference."""
    present = {label for label in labels if isinstance(label, str)}
    if not present:
        return labels
    return pd.Categorical(
        labels, [level for level in dict.fromkeys(levels) if level in present]
    )


def _is_numeric(texts: list[str], heading: str) -> bool:
    """Tell whether a column is meant as numbers, even if some cells are not."""
    known = [text for text in texts if not cells.is_missing_number(text)]
    numbers = [text for text in known if cells.is_number(text)]
    if any(re.fullmatch(r"0\d+|\d{16,}", text) for text in numbers):
        return False
    if cells.are_dotted_names(known) and len(set(map(len, known))) == 1:
        return False
    if len(heading) > 1 and cells.names_identifiers(heading):
        return all(text.isdigit() for text in known)
    if not numbers:
        return not known
    limits = [
        text for text in known if text[0] in "<>" and cells.is_number(text[1:].strip())
    ]
    return len(numbers) + len(limits) > len(known) / 2


def _missing_marks(texts: list[str]) -> Collection[str]:
    return cells.MISSING | ({".", "?", "--"} if "+" in texts else {".", "?", "--", "-"})


def _doubtful_blanks(texts: list[str], column: str) -> list[str]:
    # A genotype may be null, Na is sodium, and Nan is a name.
    missing = _missing_marks(texts)
    doubtful = {
        text
        for text in texts
        if text.lower() in missing
        and (text.lower() in ("-", "null") or text in ("Na", "Nan"))
    }
    if not doubtful:
        return []
    listed = list_some(sorted(doubtful))
    return [f"{column} has {listed}, read as missing. If it is a level, rename it."]


def _as_text(texts: list[str]) -> Any:
    missing = _missing_marks(texts)
    values = [np.nan if text.lower() in missing else text for text in texts]
    levels = {value for value in values if isinstance(value, str)}
    if {level.lower() for level in levels} == {"true", "false"}:
        truths = [
            value.lower() == "true" if isinstance(value, str) else None for value in values
        ]
        return pd.array(truths, dtype="boolean") if None in truths else truths
    return values


def _doubtful_spellings(labels: Iterable[Any], column: str) -> list[str]:
    spellings: dict[str, str] = {}
    for level in sorted({label for label in labels if isinstance(label, str)}):
        plain = unicodedata.normalize("NFKC", level).casefold().rstrip(".")
        if (first := spellings.setdefault(plain, level)) != level:
            return [f"{column} has both {first!r} and {level!r}, which count as different."]
    return []


def refuse_spoilt_columns(frame: pd.DataFrame, used: Iterable[str]) -> None:
    """Raise if a reader could not read a used column, and it is still text."""
    for name in used:
        found = frame.attrs.get("text_among_numbers", {}).get(name)
        if found and frame[name].dtype.kind == "O":
            raise DataError(
                f"{found} Correct it, or write factor({name}) to use it as levels."
            )
        found = frame.attrs.get("doubtful_dates", {}).get(name)
        if found and frame[name].dtype.kind == "O":
            raise DataError(f"{found}, or write factor({name}) to use it as levels.")
