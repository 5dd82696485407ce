"""Picking a file's format, by its content and never by its name."""

from dataclasses import replace
from pathlib import Path

from zibrmix.exceptions import FileFormatError, ZIBRError, ZIBRWarning
from zibrmix.io.contents import Experiment, unreadable
from zibrmix.io.formats.anndata import is_anndata, is_hdf5, open_hdf5, read_anndata
from zibrmix.io.formats.archives import is_zip, read_member
from zibrmix.io.formats.biom import is_biom_json, read_biom_hdf5, read_biom_json
from zibrmix.io.formats.delimited import read_delimited
from zibrmix.io.formats.r_data import is_r_data, read_r_data
from zibrmix.io.formats.statistics import (
    is_parquet,
    is_spss,
    is_stata,
    read_parquet,
    read_spss,
    read_stata,
)
from zibrmix.io.formats.workbooks import is_xls, read_workbook, read_xls
from zibrmix.io.grid import Grid
from zibrmix.io.sources import decompress, read_bytes

_MOST_NESTED = 4


def read_file(
    path: Path, role: str, encoding: str | None, sheet: str | None
) -> Grid | Experiment:
    """Read a file of any format, for the role of table, metadata or taxonomy."""
    content = read_bytes(path)
    other_roles: frozenset[str] = frozenset()
    for _ in range(_MOST_NESTED):
        content = decompress(content, path)
        if not is_zip(content):
            break
        if (member := read_member(content, path, role, sheet)) is None:
            return read_workbook(content, path, role, sheet)
        content, sheet = member.content, member.sheet
        other_roles |= member.other_roles
    else:
        raise FileFormatError(f"{path} has archives within archives. Unpack it.")
    try:
        found = _read_signed(content, path, role, encoding, sheet)
    except (ZIBRError, ZIBRWarning, MemoryError):
        raise
    except UnicodeError as error:
        raise FileFormatError(
            f"{path} has text that is not UTF-8. Pass encoding."
        ) from error
    except Exception as error:  # each library raises many kinds
        raise unreadable(path, error) from error
    # Text has no signature, so it comes last.
    found = found or read_delimited(content, path, role, encoding)
    return replace(found, other_roles=found.other_roles | other_roles)


def _read_signed(
    content: bytes, path: Path, role: str, encoding: str | None, sheet: str | None
) -> Grid | Experiment | None:
    if is_hdf5(content):
        with open_hdf5(content, path) as file:
            if is_anndata(file):
                return read_anndata(file, path, sheet)
            return read_biom_hdf5(file, path)
    if is_biom_json(content):
        return read_biom_json(content, path)
    if is_r_data(content):
        return read_r_data(content, path, role, encoding, sheet)
    if is_xls(content):
        return read_xls(content, path, role, sheet)
    if is_parquet(content):
        return read_parquet(content, path)
    if is_stata(content):
        return read_stata(content, path)
    if is_spss(content):
        return read_spss(content, path)
    return None
