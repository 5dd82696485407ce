"""The layouts in which profilers, mothur and QIIME 2 write text."""

from collections import Counter
from dataclasses import replace

from zibrmix._wording import list_some
from zibrmix.exceptions import FileFormatError
from zibrmix.io.contents import choose
from zibrmix.io.grid import Grid, stored_like
from zibrmix.io.layout import is_qiime_heading
from zibrmix.io.lineages import RANKS, is_lineage

_RANK_HEADINGS = ("taxonomy_lvl", "lvl_type", "taxlevel", "rank", "taxrank", "tax_rank")


def is_bracken(grid: Grid) -> bool:
    """Tell whether each sample has a column of reads and one of fractions."""
    reads = {name[:-4] for name in grid.header if name.endswith("_num")}
    return bool(reads) and {f"{name}_frac" for name in reads} <= set(grid.header)


def bracken_reads(grid: Grid) -> Grid:
    """Keep each sample's reads, and tell equal names apart by their taxon IDs."""
    grid = grid.take_columns(
        [j for j, name in enumerate(grid.header) if not name.endswith("_frac")]
    )
    counts = Counter(row[0] for row in grid.rows)
    rows = grid.rows
    if grid.header[1] == "taxonomy_id":
        rows = [
            row
            if counts[row[0]] == 1
            else stored_like(row, [f"{row[0]} ({row[1]})", *row[1:]])
            for row in rows
        ]
    header = [name.removesuffix("_num") for name in grid.header]
    return replace(grid, header=header, rows=rows)


def is_picrust_stratified(grid: Grid) -> bool:
    """Tell whether rows are the parts that sequences have in functions."""
    return grid.header[0] in ("function", "pathway") and "sequence" in grid.header[1:3]


def marked_rank(grid: Grid) -> str | None:
    """Return the rank of the rows, if a column gives it, and refuse a mixture."""
    for j, heading in enumerate(grid.header):
        if heading.lower() not in _RANK_HEADINGS:
            continue
        marks = sorted({row[j].lower() for row in grid.rows})
        is_numbered = all(mark.isdigit() for mark in marks) and heading != "taxlevel"
        if len(marks) > 1 and not is_numbered:
            raise FileFormatError(
                f"{grid.path} stacks several ranks: {heading!r} has {list_some(marks)}. "
                "Keep the rows of one, or remove that column if no row contains another."
            )
        return next((rank for rank in RANKS if marks[0] in (rank, RANKS[rank])), None)
    return None


def is_shared(grid: Grid) -> bool:
    """Tell whether a table starts with mothur's three columns."""
    start = [heading.lower() for heading in grid.header[:3]]
    return (
        len(start) == 3 and start[:2] == ["label", "group"] and start[2].startswith("num")
    )


def shared_counts(grid: Grid, sheet: str | None) -> Grid:
    """Return samples by OTUs, for the given label or else the only one."""
    labels = dict.fromkeys(row[0] for row in grid.rows)
    label = choose(labels, sheet if len(labels) > 1 else None, grid.path, "labels")
    rows = [i for i, row in enumerate(grid.rows) if row[0] == label]
    counts = grid.take_rows(rows).take_columns([1, *range(3, len(grid.header))])
    return replace(counts, starts_with_names=True)


def without_comments(grid: Grid) -> Grid:
    """Drop the rows that start with #, which under QIIME 2's headings are comments."""
    rows = [i for i, row in enumerate(grid.rows) if not row[0].startswith("#")]
    return grid.take_rows(rows) if rows and is_qiime_heading(grid.header[0]) else grid


def split_bar_plot(grid: Grid) -> tuple[Grid, Grid] | None:
    """Return the counts and the metadata of a level-N.csv, or None for another table."""
    taxa = [
        j for j, name in enumerate(grid.header) if is_lineage(name) or name == "Unassigned"
    ]
    if grid.header[0] != "index" or not taxa or taxa != list(range(1, len(taxa) + 1)):
        return None
    grid = replace(grid, starts_with_names=True, is_paired=True)
    others = range(len(taxa) + 1, len(grid.header))
    return grid.take_columns([0, *taxa]), grid.take_columns([0, *others])
