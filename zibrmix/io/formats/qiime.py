"""QIIME 2's metadata files, and the tables of its bar plots."""

from dataclasses import replace

from zibrmix.io.grid import Grid
from zibrmix.io.layout import is_qiime_heading
from zibrmix.io.lineages import is_lineage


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
