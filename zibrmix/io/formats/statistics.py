"""Files of one typed table: Stata, SPSS and Parquet."""

import io
import re
from pathlib import Path
from typing import Any

import pandas as pd

from zibrmix.io import sources
from zibrmix.io.contents import grid_of, require
from zibrmix.io.grid import Grid
from zibrmix.io.sources import check_size

# Before Stata 13: the release, the byte order, and a file type of 1.
_SIGNATURE = re.compile(rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\x00")


def is_stata(content: bytes) -> bool:
    """Tell whether a file starts as Stata's do."""
    return bool(_SIGNATURE.match(content))


def read_stata(content: bytes, path: Path) -> Grid:
    """Read dates as dates, and labelled values as levels in the order of their codes."""
    return grid_of(pd.read_stata(io.BytesIO(content)), path)


def is_spss(content: bytes) -> bool:
    """Tell whether a file starts as SPSS's do."""
    return content.startswith((b"$FL2", b"$FL3"))


def read_spss(content: bytes, path: Path) -> Grid:
    """Read labelled values as levels, and declared missing values as missing."""
    read = require("pyreadstat", "spss", path, "an SPSS file").read_sav
    _, about = read(io.BytesIO(content), metadataonly=True)
    row_bytes = sum(about.variable_storage_width.values())
    n_rows = about.number_rows or 0
    sources.check_size(path, n_rows * row_bytes, n_rows * about.number_columns)
    # The header need not give the number of rows.
    most_rows = min(
        sources.MOST_BYTES // row_bytes, sources.MOST_CELLS // about.number_columns
    )
    frame, about = read(io.BytesIO(content), row_limit=0 if n_rows else most_rows + 1)
    sources.check_size(path, len(frame) * row_bytes, frame.size)
    for name, labels in about.variable_value_labels.items():
        if frame[name].dropna().isin(list(labels)).all():
            levels = list(dict.fromkeys(labels[code] for code in sorted(labels)))
            frame[name] = pd.Categorical(frame[name].map(labels), levels)
    return grid_of(frame, path)


def is_parquet(content: bytes) -> bool:
    """Tell whether a file starts and ends as Parquet does."""
    return content.startswith(b"PAR1") and b"\x00" in content[:200]


def read_parquet(content: bytes, path: Path) -> Grid:
    """Read the columns, and any index that pandas saved."""
    parquet = require("pyarrow.parquet", "parquet", path, "a Parquet file")
    file = parquet.ParquetFile(io.BytesIO(content))
    about = file.metadata
    groups = [about.row_group(i) for i in range(about.num_row_groups)]
    n_bytes = sum(group.total_byte_size for group in groups)
    n_values = sum(g.column(j).num_values for g in groups for j in range(g.num_columns))
    check_size(path, n_bytes, max(n_values, about.num_rows * about.num_columns))
    # Repeated text is stored once, so it is measured before it is spelled out.
    leaves = [file.schema.column(j).path for j in range(about.num_columns)]
    coded = parquet.ParquetFile(io.BytesIO(content), read_dictionary=leaves).read()
    for column in coded.columns:
        n_bytes += sum(map(_spelled_out_size, column.chunks))
    check_size(path, n_bytes)
    frame = file.read().to_pandas()
    # Only 0, 1, 2 and so on is pandas' own numbering.
    if frame.index.dtype.kind in "iu" and not frame.index.equals(pd.RangeIndex(len(frame))):
        frame.index = frame.index.map(str)
    return grid_of(frame, path)


def _spelled_out_size(array: Any) -> int:
    """Return the length of an array's coded text, also within lists and structs."""
    if hasattr(array, "dictionary"):
        lengths = pd.Series(array.dictionary.to_pylist(), dtype=object).map(len)
        return int(lengths.to_numpy()[array.indices.drop_null().to_numpy()].sum())
    if hasattr(array, "values"):
        return _spelled_out_size(array.values)
    return sum(map(_spelled_out_size, array.flatten())) if array.type.num_fields else 0
