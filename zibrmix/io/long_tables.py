"""Long tables, with a row for each sample and taxon, as phyloseq's psmelt writes."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from zibrmix.exceptions import FileFormatError
from zibrmix.io import cells
from zibrmix.io.attributes import add_note
from zibrmix.io.contents import Experiment
from zibrmix.io.formats.profilers import marked_rank
from zibrmix.io.grid import Grid
from zibrmix.io.lineages import RANKS, is_taxonomy_heading
from zibrmix.io.sources import check_size

# Headings without punctuation, the likeliest first.
_SAMPLES = ("sample", "sampleid|samplename|samples", "run|library|specimen")
_TAXA = (
    "function",
    "(?:otu|asv|feature)(?:id|name)?",
    "(?:taxon|taxa|clade|pathway|taxonomy)(?:id|name)?|name|variable",
    *reversed(RANKS),
)
_VALUES = (
    "taxonfunctionabun",
    "(?:read)?counts?|n?reads|numreads|newestreads|n|freq|frequency",
    "abundance|abund|value",
    "rel(?:ative)?ab(?:und(?:ance)?)?|proportion|percent(?:age)?|fraction",
)


@dataclass(frozen=True)
class LongColumns:
    """Where a long table has its samples, taxa and values."""

    sample: int
    taxon: int
    value: int


def find_long_columns(grid: Grid) -> LongColumns | None:
    """Recognise a long table by its headings, and by samples that repeat."""
    headings = [re.sub(r"[\W_]", "", heading.lower()) for heading in grid.header]

    def headed(patterns: tuple[str, ...]) -> list[int]:
        return [j for p in patterns for j, h in enumerate(headings) if re.fullmatch(p, h)]

    for sample in headed(_SAMPLES):
        taxa, values = (
            [j for j in headed(patterns) if not _follows(grid, j, sample)]
            for patterns in (_TAXA, _VALUES)
        )
        if not (taxa and values):
            continue
        pairs = {(row[sample], row[taxa[0]]) for row in grid.rows}
        # In a sample sheet, "sample" may be a type of sample, whose pairs repeat.
        is_long = len(pairs) > 0.9 * len(grid.rows) or headings[taxa[0]] == "function"
        if is_long and len({taxon for _, taxon in pairs}) < len(pairs):
            return LongColumns(sample, taxa[0], values[0])
    return None


def _follows(grid: Grid, column: int, key: int) -> bool:
    """Tell whether a column has one value for each of the key's."""
    seen: dict[str, str] = {}
    return all(seen.setdefault(row[key], row[column]) == row[column] for row in grid.rows)


def sample_sheet(grid: Grid, columns: LongColumns) -> Grid:
    """Return one row for each sample, with the columns that describe samples."""
    others = [
        j
        for j in range(len(grid.header))
        if j != columns.sample and _follows(grid, j, columns.sample)
    ]
    first: dict[str, int] = {}
    for i, row in enumerate(grid.rows):
        first.setdefault(row[columns.sample], i)
    sheet = grid.take_rows(list(first.values())).take_columns([columns.sample, *others])
    return replace(sheet, starts_with_names=True, is_paired=True)


def read_long(grid: Grid, columns: LongColumns, decimal: str | None) -> Experiment:
    """Return taxa by samples, with zero for the pairs that have no row."""
    mark = cells.find_decimal_mark(grid, [columns.value], decimal)
    numbers = cells.read_abundances(grid, [columns.value], mark)[:, 0]
    keys = []
    for j in (columns.taxon, columns.sample):
        names = [row[j] for row in grid.rows]
        if "" in names:
            raise FileFormatError(f"{grid.cell(names.index(''), j)}: the name is empty.")
        keys.append(pd.Index(names).factorize())
    (rows, taxa), (places, samples) = keys
    check_size(grid.path, n_cells=len(taxa) * len(samples))
    heading = grid.header[columns.value]
    # PICRUSt2 has a row for each taxon's part in a function.
    if heading != "taxon_function_abun":
        for i in np.flatnonzero(pd.Index(rows * len(samples) + places).duplicated())[:1]:
            raise FileFormatError(
                f"{grid.path}, line {grid.lines[i]}, is a duplicate: {taxa[rows[i]]!r} in "
                f"{samples[places[i]]!r} has an earlier row. Keep one, or add them up."
            )
    values = np.zeros((len(taxa), len(samples)))
    is_known = ~np.isnan(numbers)
    # A pair is missing only if none of its rows has a value.
    values[rows[~is_known], places[~is_known]] = np.nan
    values[rows[is_known], places[is_known]] = 0
    np.add.at(values, (rows[is_known], places[is_known]), numbers[is_known])
    table = pd.DataFrame(values, taxa, samples)
    add_note(table, f"Read {heading!r} of a long table; a pair with no row counts as zero.")
    of_taxa = [j for j in range(len(grid.header)) if _follows(grid, j, columns.taxon)]
    marked_rank(grid.take_columns(of_taxa))  # which refuses stacked ranks
    annotations = {
        grid.header[j]: {row[columns.taxon]: row[j] for row in grid.rows}
        for j in of_taxa
        if is_taxonomy_heading(grid.header[j])
    }
    return Experiment(table, sample_sheet(grid, columns), annotations)
