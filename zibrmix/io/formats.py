"""Picking a file's format, by its content and never by its name."""

from pathlib import Path

import pandas as pd

from zibrmix.io.biom import is_biom, read_biom
from zibrmix.io.delimited import read_delimited
from zibrmix.io.grid import Grid
from zibrmix.io.sources import read_bytes
from zibrmix.io.workbooks import is_workbook, read_workbook


def read_grid(path: Path, encoding: str | None, sheet: str | None) -> Grid:
    """Read a file of any format that can hold mixed columns."""
    return _parse_grid(read_bytes(path), path, encoding, sheet)


def read_abundances(
    path: Path, encoding: str | None, sheet: str | None
) -> Grid | pd.DataFrame:
    """Read a file of any format. Those made for abundances give a finished table."""
    content = read_bytes(path)
    if is_biom(content):
        return read_biom(content, path)
    return _parse_grid(content, path, encoding, sheet)


def _parse_grid(
    content: bytes, path: Path, encoding: str | None, sheet: str | None
) -> Grid:
    if is_workbook(content):
        return read_workbook(content, path, sheet)
    # Text has no signature, so it comes last.
    return read_delimited(content, path, encoding)
