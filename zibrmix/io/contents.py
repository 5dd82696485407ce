"""What a reader returns, and what readers of typed formats share."""

import datetime
import importlib
import re
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from zibrmix._wording import list_some
from zibrmix.exceptions import FileFormatError
from zibrmix.io.attributes import Annotations
from zibrmix.io.grid import SPACES, Grid, Row, StoredNumber
from zibrmix.io.sources import check_size

# A part's name has the first of these that it matches.
_ROLE_NAMES = {
    "taxonomy": r"taxonomy|tax[ _.-]?(?:table|tab|mat)|^tax$|lineage",
    "metadata": r"metadata|^meta\b|^samples?(?:$|\.)|mapping|design|"
    r"sample[ _.-]?(?:data|sheet|info)",
    "table": r"count|abundance|otu|asv|feature|^table\b|shared$",
}


@dataclass(frozen=True)
class Experiment:
    """A matrix of abundances, with what its file says of the samples and the features."""

    table: pd.DataFrame
    samples: Grid | None = None
    annotations: Annotations = field(default_factory=dict)
    other_roles: frozenset[str] = frozenset()  # that other parts of the file play


class SeveralPartsError(FileFormatError):
    """A file has several parts that could be meant."""

    def __init__(self, message: str, names: Collection[str] = ()) -> None:
        super().__init__(message)
        self.names = list(names)


def unreadable(path: Path, error: Exception) -> FileFormatError:
    """Explain a library's error, which seldom tells whose fault it is."""
    if isinstance(error, NotImplementedError):
        problem = f"uses what zibrmix cannot read: {error}"
    else:
        problem = f"could not be read ({error!r}). It may be cut off, or of a rare kind"
    return FileFormatError(
        f"{path} {problem}. If its own program opens it, export the table as CSV."
    )


def require(module: str, extra: str, path: Path, kind: str) -> Any:
    """Import an optional library, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise FileFormatError(
            f'{path} is {kind}. To read it, run `pip install "zibrmix[{extra}]"`, or '
            f'`pip install ".[{extra}]"` in a checkout.'
        ) from None


def choose(names: Collection[str], sheet: str | None, path: Path, kind: str) -> str:
    """Return the named one of a file's parts, or else the only one."""
    if sheet is None and len(names) == 1:
        return next(iter(names))
    if sheet is not None and sheet in names:
        return sheet
    if not names:
        raise FileFormatError(f"{path} has no {kind}.")
    advice = f"Pass sheet, one of {list_some(names, 20)}."
    if sheet is None:
        raise SeveralPartsError(f"{path} has several {kind}. {advice}", names)
    raise FileFormatError(f"{path} has no {kind} named {sheet!r}. {advice}")


def role_by_name(name: str) -> str | None:
    """Return the role that the name of a file's part suggests."""
    matching = (r for r, pattern in _ROLE_NAMES.items() if re.search(pattern, name, re.I))
    return next(matching, None)


def parts_by_role(names: Collection[str]) -> dict[str, str]:
    """Return the table and its companions, if the names of a file's parts tell them."""
    found = {role: name for name in names if (role := role_by_name(name))}
    # Any other part might be the table that is meant.
    return found if "table" in found and len(found) >= max(len(names), 2) else {}


def cell_text(value: Any) -> str:
    """Write a typed value as a cell."""
    if isinstance(value, str):
        return value.strip(SPACES)
    if value is None or (pd.api.types.is_scalar(value) and pd.isna(value)):
        return ""
    if isinstance(value, bool | np.bool_):
        return str(value)
    if isinstance(value, int | np.integer):
        return StoredNumber(value)
    if isinstance(value, float | np.floating):
        is_whole = float(value).is_integer() and abs(float(value)) < 2**53
        return StoredNumber(int(value) if is_whole else value)
    if isinstance(value, datetime.datetime):
        return value.replace(tzinfo=None).isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, datetime.timedelta):
        return cell_text(value / datetime.timedelta(days=1))
    if isinstance(value, list | np.ndarray):  # such as a lineage that was split
        return ";".join(map(cell_text, value))
    return str(value)


def paired_grid(samples: pd.DataFrame, path: Path, keeps_text: bool = True) -> Grid:
    """Return a container's sample sheet, whose index has the names in its own table."""
    grid = grid_of(samples.set_axis(samples.index.map(str)), path, keeps_text)
    return replace(grid, starts_with_names=True, is_paired=True)


def grid_of(frame: pd.DataFrame, path: Path, keeps_text: bool = True) -> Grid:
    """Return a typed frame as cells, so that every format is read by the same rules.

    Text stays text, unless the format has no other type.
    """
    check_size(path, n_cells=frame.size)
    header = [str(name).strip(SPACES) for name in frame.columns]
    columns = [column for _, column in frame.items()]
    if any(frame.index.names) or frame.index.dtype.kind not in "iu":
        header = [str(name or "") for name in frame.index.names] + header
        columns = [column for _, column in frame.index.to_frame().items()] + columns
    if not len(frame) or not header:
        raise FileFormatError(f"{path} has no rows or no columns.")
    cells = [[cell_text(value) for value in column] for column in columns]
    levels = {
        j: [cell_text(level) for level in column.cat.categories]
        for j, column in enumerate(columns)
        # Stata and SPSS may label a few values of a measurement.
        if column.dtype == "category" and "mixed" not in column.cat.categories.inferred_type
    }
    rows: list[Row] = [list(row) for row in zip(*cells, strict=True)]
    lines = list(range(1, len(rows) + 1))
    texts = frozenset(levels) | {
        j
        for j, column in enumerate(columns)
        if keeps_text and pd.api.types.infer_dtype(column.dropna()) == "string"
    }
    return Grid(path, header, rows, lines, 1, None, texts, literal=texts, levels=levels)
