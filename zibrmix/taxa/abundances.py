"""From a table on any scale to checked proportions, with a record of what was done."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from zibrmix.estimation.control import check_choice
from zibrmix.estimation.problem import Array
from zibrmix.exceptions import DataError
from zibrmix.formula.frames import as_frame, list_some
from zibrmix.io.ranks import is_stacked
from zibrmix.taxa.matching import match_samples

SCALES = ("counts", "percentages", "proportions")
_ROUNDING = 1.05  # how far rounded shares may add up beyond the whole


@dataclass(frozen=True)
class Abundances:
    """Proportions for the metadata's rows that have them."""

    proportions: Array  # samples by taxa
    taxa: list[Any]
    metadata: pd.DataFrame
    matched: Array  # the mask of those rows in the caller's metadata
    scale: str
    left_out: list[tuple[Any, str]]  # samples, each with the reason
    notes: list[str]


def read_abundances(
    table: Any,
    metadata: pd.DataFrame,
    scale: str | None,
    sample_column: str | None,
    covariates: Collection[str],
) -> Abundances:
    """Orient, check, match and normalise."""
    table = table if isinstance(table, pd.DataFrame) else as_frame(table, "table")
    if table.empty or not len(metadata):
        raise DataError(
            f"The {'table' if table.empty else 'metadata'} has no rows or no columns."
        )
    notes = list(table.attrs.get("notes", []))
    table = _with_row_names(table)
    match = match_samples(table, metadata, sample_column)
    table = table.T if match.axis else table
    for kind, labels in zip(("samples", "taxa"), table.axes, strict=True):
        if not labels.is_unique:
            raise DataError(
                f"The table has duplicate {kind}: {list_some(labels[labels.duplicated()])}."
            )
    shared = [
        c
        for c in table.columns
        if c in metadata and (c in covariates or table[c].dtype.kind not in "iuf")
    ]
    if shared:
        table = table.drop(columns=shared)
        notes.append(
            f"Left out the table's columns {list_some(shared, 20)}, which are metadata."
        )
    values = _checked_values(table)
    if is_stacked(table.T):
        raise DataError(
            "The table stacks several ranks. Pick one with read_table(path, rank=...)."
        )

    # Sorting makes the totals the same whatever the order of the taxa.
    totals = np.nansum(np.sort(np.ascontiguousarray(values), axis=1), axis=1)
    if scale is not None:
        check_choice("scale", scale, SCALES)
    chosen = scale or _guess_scale(values, totals)
    divisor = {
        "counts": np.where(totals > 0, totals, 1)[:, None],
        "percentages": 100.0,
    }.get(chosen, 1.0)
    proportions = values / divisor
    for i, j in np.argwhere(proportions > 1 + 1e-9)[:1]:
        raise DataError(
            f"{table.columns[j]!r} is {values[i, j]:g} in sample {table.index[i]!r}, too "
            f"large for {chosen}. Check scale."
        )

    is_found = match.positions >= 0
    is_empty = (
        is_found
        & (totals[match.positions] == 0)
        & (chosen == "counts" or _is_whole(totals))
    )
    is_extra = ~np.isin(np.arange(len(table)), match.positions)
    left_out = [(name, "not in the table") for name in match.names[~is_found]]
    left_out += [(name, "not in the metadata") for name in table.index[is_extra]]
    left_out += [(name, "no reads") for name in match.names[is_empty]]
    action = {
        "counts": "divided by each sample's total",
        "percentages": "divided by 100",
    }.get(chosen, "used as they are")
    span = " to ".join(
        dict.fromkeys(f"{total:.6g}" for total in (totals.min(), totals.max()))
    )
    notes += [
        f"Matched {match.size} samples in the table's {('rows', 'columns')[match.axis]} "
        f"{match.how}.",
        f"Values were {'given' if scale else 'read'} as {chosen}, and {action}. Sample "
        f"totals: {span}.",
    ]
    if n_missing := int(np.isnan(values).sum()):
        notes.append(
            f"{n_missing} values are missing; each sample is left out for that taxon alone."
        )
    kept = is_found & ~is_empty
    rows = metadata[kept].set_axis(
        match.names[kept].rename(None)
        if match.names is not metadata.index
        else match.names[kept]
    )
    return Abundances(
        np.minimum(proportions[match.positions[kept]], 1),
        list(table.columns),
        rows,
        kept,
        chosen,
        left_out,
        notes,
    )


def _with_row_names(table: pd.DataFrame) -> pd.DataFrame:
    """Take a leading column of text for the names of unnamed rows."""
    is_numbered = table.index.name is None and table.index.dtype.kind in "iu"
    first = table.iloc[:, 0]
    if is_numbered and first.map(lambda value: isinstance(value, str)).all():
        return table.iloc[:, 1:].set_axis(pd.Index(first))
    return table


def _checked_values(table: pd.DataFrame) -> Array:
    if any(dtype.kind not in "iuf" for dtype in table.dtypes):
        numbers = table.astype(object).apply(pd.to_numeric, errors="coerce")
        for i, j in np.argwhere((numbers.isna() & table.notna()).to_numpy())[:1]:
            raise DataError(
                f"The table has {table.iat[i, j]!r} for {table.columns[j]!r} in sample "
                f"{table.index[i]!r}, which is not a number. Keep only abundances in it."
            )
        table = numbers
    values = table.to_numpy(dtype=float, na_value=np.nan)
    for i, j in np.argwhere((values < 0) | np.isinf(values))[:1]:
        raise DataError(
            f"The table has {values[i, j]:g} for {table.columns[j]!r} in sample "
            f"{table.index[i]!r}. Abundances cannot be negative or infinite."
        )
    if not np.nan_to_num(values).any():
        raise DataError("The table has no abundance above zero.")
    return values


def _is_whole(totals: Array) -> bool:
    """Tell whether the table holds whole communities, so that a total of 0 is no sample."""
    filled = totals[totals > 0]
    return any(
        bool((np.abs(filled / whole - 1) < _ROUNDING - 1).all()) for whole in (1, 100)
    )


def _guess_scale(values: Array, totals: Array) -> str:
    known = values[~np.isnan(values)]
    if (known == known.round()).all() or totals.max() > 100 * _ROUNDING:
        return "counts"
    if totals.max() <= _ROUNDING:
        return "proportions"
    if known.max() <= 1:
        raise DataError(
            f"No value is above 1, but a sample adds up to {totals.max():.3g}. Pass "
            "scale='proportions' or scale='percentages'."
        )
    return "percentages"
