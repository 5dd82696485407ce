"""Reading a table of abundances."""

from pathlib import Path

import numpy as np
import pandas as pd

from zibrmix._arrays import Array
from zibrmix._files import PathLike
from zibrmix.exceptions import FileFormatError
from zibrmix.io import cells
from zibrmix.io.formats import read_abundances
from zibrmix.io.grid import Grid
from zibrmix.io.ranks import RANKS, choose_rank

_ANNOTATIONS = frozenset(
    {
        *RANKS,
        "domain",
        "taxonomy",
        "taxon",
        "lineage",
        "consensuslineage",
        "consensus lineage",
        "confidence",
        "sequence",
        "ncbi_tax_id",
        "clade_taxid",
        "taxid",
        "taxonomy_id",
        "taxonomy_lvl",
        "additional_species",
    }
)


def read_table(
    path: PathLike,
    *,
    rank: str | None = None,
    row_names: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read counts, percentages or proportions.

    CSV, TSV, xlsx, BIOM, QIIME 2 exports, merged MetaPhlAn tables and the output of R's
    ``write.table`` are told by their content, and may be compressed with gzip.

    Parameters
    ----------
    path : str or path
    rank : str, optional
        The rank to keep, such as ``"genus"``, from a table that stacks several.
    row_names : bool, optional
        Whether the first column holds names. Needed only if the file leaves it open.
    decimal : {".", ","}, optional
        The decimal mark, likewise.
    encoding : str, optional
        The encoding of a file that is not Unicode.
    sheet : str, optional
        The sheet of a workbook that has several.

    Returns
    -------
    pandas.DataFrame
        Numbers in the file's orientation, labelled with text. Taxonomy columns go to
        ``attrs["annotations"]``, and what was left out to ``attrs["notes"]``.

    Raises
    ------
    FileFormatError
        With the cell or line, for duplicates, negative values and text among numbers.
    """
    path = Path(path).expanduser()
    table = read_abundances(path, encoding, sheet)
    if isinstance(table, Grid):
        table = _from_grid(table, row_names, decimal)
    return choose_rank(cells.without_totals(table, (0, 1), path), rank, path)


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
    if len(set(first)) < len(first) or not all(cell.isdigit() for cell in first):
        return None
    if any(len(cell) > 1 and cell.startswith("0") for cell in first):
        return 0
    raise FileFormatError(
        f"{grid.path}: the first column, {grid.header[0]!r}, could be names or counts. "
        "Pass row_names=True or False, or head it 'sample' or 'taxon'."
    )


def _from_grid(grid: Grid, row_names: bool | None, decimal: str | None) -> pd.DataFrame:
    if row_names is None:
        key = _name_column(grid)
    elif row_names:
        key = 0
    else:
        key = None
    first = 1 if key == 1 and cells.is_row_numbering(grid) else 0
    others = [j for j in range(first, len(grid.header)) if j != key]
    annotations = [j for j in others if grid.header[j].lower() in _ANNOTATIONS]
    columns = [
        j
        for j in others
        if j not in annotations and (grid.header[j] or any(row[j] for row in grid.rows))
    ]
    if not columns:
        raise FileFormatError(f"{grid.path} has no columns of abundances.")
    headings = [grid.header[j] for j in columns]
    cells.check_names(
        headings,
        lambda k: f"{grid.path}, column {columns[k] + grid.first_column}",
        "column",
    )
    index = None
    if key is not None:
        index = pd.Index([row[key] for row in grid.rows], name=grid.header[key] or None)
        cells.check_names(index, lambda i: f"{grid.path}, line {grid.lines[i]}", "row")
    values = _numbers(grid, columns, cells.find_decimal_mark(grid, columns, decimal))
    if (empty := np.isnan(values).all(axis=1)).any():
        raise FileFormatError(
            f"{grid.cell(int(empty.argmax()), 0)}: the row has no values. Remove it."
        )
    table = pd.DataFrame(values, index, headings)
    if annotations:
        table.attrs["annotations"] = {
            grid.header[j]: dict(
                zip(table.index, (row[j] for row in grid.rows), strict=True)
            )
            for j in annotations
        }
    return table


def _numbers(grid: Grid, columns: list[int], mark: str) -> Array:
    values = np.empty((len(grid.rows), len(columns)))
    for i, row in enumerate(grid.rows):
        texts = [row[j] for j in columns]
        try:
            if mark != "." or "_" in "".join(texts):
                raise ValueError("not for Python's float")
            values[i] = list(map(float, texts))
        except ValueError:
            numbers = [cells.parse_number(text, mark) for text in texts]
            if None in numbers:
                j = columns[numbers.index(None)]
                raise FileFormatError(
                    f"{grid.cell(i, j)}: {row[j]!r} is not a number. Correct it, write NA "
                    "if it is missing, or remove the column if it is metadata, not "
                    "abundances."
                ) from None
            values[i] = numbers
    for i, k in np.argwhere((values < 0) | np.isinf(values))[:1]:
        raise FileFormatError(
            f"{grid.cell(i, columns[k])}: {grid.rows[i][columns[k]]} is negative or "
            "infinite. Give counts, percentages or proportions, not transformed values."
        )
    return values
