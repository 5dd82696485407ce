"""Reading a table of abundances."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from zibrmix._files import PathLike
from zibrmix._notes import Note, warn
from zibrmix._wording import list_some
from zibrmix.exceptions import FileFormatError
from zibrmix.io import cells
from zibrmix.io.attributes import CarriedSheet, add_note, annotate
from zibrmix.io.contents import Experiment
from zibrmix.io.detection import read_file
from zibrmix.io.empty_cells import blanks_for_zeros, check_empty, with_zeros
from zibrmix.io.formats import profilers
from zibrmix.io.grid import Grid, stored_like
from zibrmix.io.lineages import is_taxonomy_heading
from zibrmix.io.long_tables import find_long_columns, read_long
from zibrmix.io.metadata import read_sheet
from zibrmix.io.strangers import names_a_measurement
from zibrmix.io.taxonomy import at_rank, with_taxonomy

_DESCRIPTION = re.compile(
    r"[a-z]*confidence|sequence|(?:ncbi|clade)?tax(?:on|onomy)?ids?|ncbiid|taxonomylvl|"
    r"additionalspecies|descriptions?|remarks?|comments?|notes?"
)


def read_table(
    path: PathLike,
    *,
    rank: str | None = None,
    taxonomy: Any = None,
    row_names: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    empty: str = "missing",
) -> pd.DataFrame:
    """Read counts, percentages or proportions.

    Text, workbooks, and the files of QIIME 2, mothur, profilers, R and others are told by
    their content, and may be compressed. :doc:`/files` lists them.

    Parameters
    ----------
    path : str or path
    rank : str, optional
        A rank, such as ``"genus"``. Features are added up to it; from a table that stacks
        several ranks, it is picked. Unassigned reads stay in the totals.
    taxonomy : str, path or DataFrame, optional
        A file, a frame or a column of the table, with each feature's lineage or its names
        by rank. By default, the table's own.
    row_names : bool, optional
        Whether the first column holds names. Needed only if the file leaves it open.
    decimal : {".", ","}, optional
        The decimal mark, likewise.
    encoding : str, optional
        The encoding of a file that is not Unicode.
    sheet : str, optional
        The part of a file that has several: a workbook's sheet, an archive's member, an R
        object, an assay, a layer, or a label of mothur's.
    empty : {"missing", "zero"}
        What a cell with no value means, whether it is blank or says ``NA``.

    Returns
    -------
    pandas.DataFrame
        Numbers in the file's orientation, labelled with text. Taxonomy columns go to
        ``attrs["annotations"]``, and what was left out to ``attrs["notes"]``. A file's
        own metadata come along, for :func:`fit_taxa`.

    Raises
    ------
    FileFormatError
        With the cell or line, for duplicates, negative values and text among numbers.
    """
    table = load_table(path, row_names, decimal, encoding, sheet, empty)
    if caution := blanks_for_zeros(table):
        warn([Note("specification", f"{path}: {caution}")])
    return at_rank(table, rank, taxonomy, path, encoding=encoding)


def load_table(
    path: PathLike,
    row_names: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    empty: str = "missing",
    is_signed: bool = False,
) -> pd.DataFrame:
    """Read a table with all the ranks and strata that it has."""
    check_empty(empty)
    path = Path(path).expanduser()
    found = read_file(path, "table", encoding, sheet)
    other_roles = found.other_roles
    if isinstance(found, Grid):
        with cells.naming_a_second_header(found):
            found = replace(found, is_signed=is_signed)
            found = _by_layout(found, row_names, decimal, sheet, empty)
    else:
        _check_matrix(found.table, path, is_signed)
    table = (
        found.table.astype(float)
        if (found.table.dtypes != "float64").any()
        else found.table
    )
    if empty == "zero":
        table = with_zeros(table)
    annotate(table, found.annotations)
    samples = found.samples
    if "metadata" in other_roles:
        samples = read_sheet(path, encoding, None)
    if samples is not None and len(samples.header) > 1:
        table.attrs["metadata"] = CarriedSheet(samples)
    if "taxonomy" in other_roles:
        table = with_taxonomy(table, path, encoding)
    return cells.without_totals(table, (0, 1), path)


def _check_matrix(table: pd.DataFrame, path: Path, is_signed: bool) -> None:
    for kind, labels in zip(("row", "column"), table.axes, strict=True):
        cells.check_names(map(str, labels), lambda i: f"{path}, position {i + 1}", kind)
    values = table.to_numpy()
    for i, j in np.argwhere(((values < 0) & (not is_signed)) | np.isinf(values))[:1]:
        raise FileFormatError(
            f"{path}: the value of {table.index[i]!r} in {table.columns[j]!r} is negative "
            "or infinite. Give counts, percentages or proportions, not transformed values."
        )


def _by_layout(
    grid: Grid, row_names: bool | None, decimal: str | None, sheet: str | None, empty: str
) -> Experiment:
    if profilers.is_shared(grid):
        return _from_grid(profilers.shared_counts(grid, sheet), True, decimal, empty)
    if halves := profilers.split_bar_plot(grid):
        return Experiment(_from_grid(halves[0], True, decimal, empty).table, halves[1])
    if profilers.is_picrust_stratified(grid):
        return _functions(grid, decimal, empty)
    if columns := find_long_columns(grid):
        return read_long(grid, columns, decimal)
    if profilers.is_bracken(grid):
        grid = profilers.bracken_reads(grid)
    if row_names is None:
        grid = _with_feature_names(grid)
    rank = profilers.marked_rank(grid)
    found = _from_grid(grid, row_names, decimal, empty)
    if rank and not any(map(is_taxonomy_heading, found.annotations)):
        names = {name: name for name in found.table.index}
        return Experiment(found.table, None, {**found.annotations, rank: names})
    return found


def _with_feature_names(grid: Grid) -> Grid:
    """Give names to rows that start with ranks: their own, or else their lines."""
    has_ranks = len(grid.header) > 2 and all(map(is_taxonomy_heading, grid.header[:2]))
    if not has_ranks or len({row[0] for row in grid.rows}) == len(grid.rows):
        return grid
    names = [f"feature {line}" for line in grid.lines]
    for j, heading in enumerate(grid.header):
        own = [row[j] for row in grid.rows]
        if cells.names_identifiers(heading) and len(set(own)) == len(own):
            names = own
    rows = [
        stored_like(row, [name, *row]) for name, row in zip(names, grid.rows, strict=True)
    ]
    return Grid(
        grid.path,
        ["", *grid.header],
        rows,
        grid.lines,
        grid.first_column - 1,
        grid.delimiter,
    )


def _functions(grid: Grid, decimal: str | None, empty: str) -> Experiment:
    """Add up the strata of each of PICRUSt2's functions."""
    strata = _from_grid(
        grid.take_columns(list(range(1, len(grid.header)))), False, decimal, empty
    )
    functions = np.array([row[0] for row in grid.rows])
    table = strata.table.groupby(functions, sort=False).sum(min_count=1)
    add_note(table, f"Added {len(grid.rows)} strata up to {len(table)} functions.")
    return Experiment(table)


def _describes_features(heading: str) -> bool:
    letters = re.sub(r"[\W_]", "", heading.lower())
    return is_taxonomy_heading(heading) or bool(_DESCRIPTION.fullmatch(letters))


def _is_all_text(grid: Grid, column: int) -> bool:
    if any(cells.is_number(row[column].removesuffix("%").strip()) for row in grid.rows):
        return False
    return not all(cells.is_missing_number(row[column]) for row in grid.rows)


def _name_column(grid: Grid) -> int | None:
    def holds_text(j: int) -> bool:
        return (
            sum(
                cells.parse_number(row[j], ".") is None and not cells.is_number(row[j])
                for row in grid.rows
            )
            > len(grid.rows) / 4
        )

    if cells.is_row_numbering(grid) and len(grid.header) > 2:
        is_distinct = len({row[1] for row in grid.rows}) == len(grid.rows)
        if cells.names_identifiers(grid.header[1]) or (holds_text(1) and is_distinct):
            return 1
    if cells.names_identifiers(grid.header[0]) or holds_text(0):
        return 0
    for j, heading in enumerate(grid.header):
        if (
            cells.names_identifiers(heading)
            and cells.parse_number(grid.rows[0][j], ".") is None
            and holds_text(j)
        ):
            return j
    first = [row[0] for row in grid.rows]
    if cells.are_dotted_names(first):
        return 0
    for j, heading in enumerate(grid.header):
        is_text = not _describes_features(heading) and _is_all_text(grid, j)
        if is_text and len({row[j] for row in grid.rows}) == len(grid.rows):
            return j
    # Fractions before columns of counts, such as 1.10 and 1.11, may be names too.
    may_be_names = all(map(str.isdigit, first)) or (
        len(grid.header) > 2 and all(all(map(str.isdigit, row[1:])) for row in grid.rows)
    )
    if len(set(first)) < len(first) or not may_be_names:
        return None
    if any(re.fullmatch(r"0\d+", cell) for cell in first):
        return 0
    raise FileFormatError(
        f"{grid.path}: the first column, {grid.header[0]!r}, could be names or counts. "
        "Pass row_names=True or False, or head it 'sample' or 'taxon'."
    )


def _from_grid(
    grid: Grid, row_names: bool | None, decimal: str | None, empty: str
) -> Experiment:
    if row_names is None:
        key = _name_column(grid)
    elif row_names:
        key = 0
    else:
        key = None
    first = 1 if key == 1 and cells.is_row_numbering(grid) else 0
    others = [j for j in range(first, len(grid.header)) if j != key]
    described = {j for j in others if _describes_features(grid.header[j])}
    texts = [j for j in others if j not in described and _is_all_text(grid, j)]
    annotations = described.union(texts)
    columns = [
        j
        for j in others
        if j not in annotations and (grid.header[j] or any(row[j] for row in grid.rows))
    ]
    if not columns:
        raise FileFormatError(
            f"{grid.path} has no columns of abundances: {list_some(grid.header)} are names "
            "or text. If it is a taxonomy, pass it as taxonomy."
        )
    headings = [grid.header[j] for j in columns]
    cells.check_names(
        headings,
        lambda k: f"{grid.path}, column {grid.column_number(columns[k])}",
        "column",
    )
    index = None
    if key is not None:
        index = pd.Index([row[key] for row in grid.rows], name=grid.header[key] or None)
        cells.check_names(index, lambda i: f"{grid.path}, line {grid.lines[i]}", "row")
    values = cells.read_abundances(
        grid, columns, cells.find_decimal_mark(grid, columns, decimal)
    )
    if empty != "zero" and (is_blank := np.isnan(values).all(axis=1)).any():
        raise FileFormatError(
            f"{grid.cell(int(is_blank.argmax()), 0)}: the row has no values. Remove it, "
            "or pass empty='zero' if empty cells mean zero."
        )
    table = pd.DataFrame(values, index, headings, copy=False)
    if texts:
        left_out = list_some((grid.header[j] for j in texts), 20)
        add_note(table, f"Left out the columns {left_out} of {grid.path}, as text.")
    by_column = {
        grid.header[j]: dict(zip(table.index, (row[j] for row in grid.rows), strict=True))
        for j in sorted(annotations)
    }
    # With samples in rows, such columns make the file its own sample sheet.
    is_sheet = bool(texts) or any(map(names_a_measurement, headings))
    return Experiment(table, grid if is_sheet else None, by_column)
