"""From a table on any scale to checked proportions, with a record of what was done."""

from collections.abc import Collection
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from zibrmix._arrays import Array
from zibrmix._checks import check_choice
from zibrmix._wording import list_some
from zibrmix.exceptions import DataError
from zibrmix.families.base import Family
from zibrmix.families.supports import AMOUNTS, NUMBERS
from zibrmix.io.attributes import add_note, annotate, annotations_of
from zibrmix.io.empty_cells import blanks_for_zeros, with_zeros
from zibrmix.io.lineages import is_taxonomy_heading
from zibrmix.io.ranks import is_stacked
from zibrmix.io.strangers import find_strangers
from zibrmix.io.taxonomy import at_rank, taxonomy_of
from zibrmix.taxa.matching import BY_ORDER, match_samples, with_row_names

_ACTIONS = {
    "counts": "divided by each sample's total",
    "percentages": "divided by 100",
    "proportions": "used as they are",
    "amounts": "used as they are",
}
_ROUNDING = 1.05  # how far rounded shares may add up beyond the whole


@dataclass(frozen=True)
class Abundances:
    """Proportions for the metadata's rows that have them."""

    proportions: Array  # samples by taxa
    taxa: list[Any]
    metadata: pd.DataFrame
    matched: Array  # the mask of those rows in the caller's metadata
    scale: str
    totals: Array  # of each sample, on that scale
    are_reads: bool  # whether the values were whole counts
    left_out: list[tuple[Any, str]]  # samples, each with the reason
    notes: list[str]
    cautions: list[str]  # notes that deserve a warning
    taxonomy: pd.DataFrame | None = None  # each taxon's names by rank
    rank: str | None = None  # that the taxa were added up to, or picked at


def read_abundances(
    table: pd.DataFrame,
    metadata: pd.DataFrame,
    scale: str | None,
    sample_column: str | None,
    covariates: Collection[str],
    taxonomy: Any = None,
    rank: str | None = None,
    not_taxa: Collection[Any] | None = None,
    empty: str | None = None,
    family: Family | None = None,
) -> Abundances:
    """Orient, check, match and normalise."""
    if family and family.takes_raw_tables:
        scale = scale or "amounts"
    support, are_shares = family and family.support, scale != "amounts"
    if table.empty or not len(metadata):
        raise DataError(
            f"The {'table' if table.empty else 'metadata'} has no rows or no columns."
        )
    table = with_row_names(table, metadata, sample_column)
    if not_taxa is not None:
        table = _without(table, not_taxa)
    is_wide = all(name in metadata for name in table.columns)
    not_features = covariates if is_wide else set(metadata.columns)
    if taxonomy is None and rank is not None:
        table = _with_own_ranks(table)
    others = table.columns.intersection(list(not_features))
    if empty == "zero":
        table = with_zeros(table, others)
    # Adding up hides most of the blanks.
    if empty is None and (blanks := blanks_for_zeros(table.drop(columns=others))):
        raise DataError(f"{blanks} If they are missing values, pass empty='missing'.")
    table = at_rank(table, rank, taxonomy, "The table", not_features)
    notes, rank = list(table.attrs.get("notes", [])), table.attrs.get("rank")
    names_by_rank = taxonomy_of(table)
    layout = table.attrs.get("metadata", {}).get("columns", [])
    match = match_samples(table, metadata, sample_column)
    table, cautions = _only_taxa(table.T if match.axis else table, metadata, covariates)
    table = _checked_values(table, is_signed=support is NUMBERS and not are_shares)
    if are_shares:
        table, cautions = _without_totals(table, cautions)
    proportions, totals, chosen = _normalise(table, scale, support in (AMOUNTS, NUMBERS))
    names_by_rank = _of_taxa(names_by_rank, table.columns)
    if not_taxa is None and are_shares:
        _refuse_strangers(
            table, names_by_rank, list(metadata.columns) if is_wide else layout
        )

    is_found = match.positions >= 0
    is_empty = (
        is_found
        & (totals[match.positions] == 0)
        & (chosen == "counts" or (are_shares and _is_whole(totals)))
    )
    is_extra = ~np.isin(np.arange(len(table)), match.positions)
    left_out = [(name, "not in the table") for name in match.names[~is_found]]
    left_out += [(name, "not in the metadata") for name in table.index[is_extra]]
    left_out += [(name, "no reads") for name in match.names[is_empty]]

    matched = (
        f"Matched {match.size} samples in the table's {('rows', 'columns')[match.axis]} "
        f"{match.how}."
    )
    span = " to ".join(
        dict.fromkeys(f"{total:.6g}" for total in (totals.min(), totals.max()))
    )
    read = (
        f"Values were {'given' if scale and are_shares else 'read'} as {chosen}, and "
        f"{_ACTIONS[chosen]}." + f" Sample totals: {span}." * are_shares
    )
    is_scale_doubtful = (
        not scale and chosen == "percentages" and np.median(totals) <= _ROUNDING
    )
    (cautions if match.how == BY_ORDER else notes).append(matched)
    (cautions if is_scale_doubtful else notes).append(read)
    if n_missing := int(np.isnan(proportions).sum()):
        cautions.append(
            f"{n_missing} values of the table are missing, and each drops its sample for "
            "that taxon. If they mean zero, pass empty='zero'."
        )
    kept = is_found & ~is_empty
    names = match.names[kept]
    rows = metadata[kept].set_axis(
        names if match.names is metadata.index else names.rename(None)
    )
    found = match.positions[kept]
    values = np.nan_to_num(table.to_numpy())
    are_reads = chosen == "counts" and bool((values == values.round()).all())
    return Abundances(
        proportions[found],
        list(table.columns),
        rows,
        kept,
        chosen,
        totals[found],
        are_reads,
        left_out,
        notes,
        cautions,
        names_by_rank,
        rank,
    )


def _of_taxa(names: pd.DataFrame | None, taxa: pd.Index) -> pd.DataFrame | None:
    if names is None:
        return None
    names = names.reindex(taxa.map(str)).set_axis(taxa.rename("taxon"))
    names = names.mask(names == "")
    return names if names.notna().to_numpy().any() else None


def _with_own_ranks(table: pd.DataFrame) -> pd.DataFrame:
    """Move a frame's columns of taxonomy to where a file's would be."""
    own = [name for name in table.columns if is_taxonomy_heading(str(name))]
    if not own:
        return table
    numbers = table.drop(columns=own)
    annotate(numbers, annotations_of(table[own]))
    return numbers


def _without(table: pd.DataFrame, names: Collection[Any]) -> pd.DataFrame:
    names = [names] if isinstance(names, str) else list(names)
    if unknown := [n for n in names if n not in table.columns and n not in table.index]:
        raise DataError(f"not_taxa names {list_some(unknown)}, which the table lacks.")
    table = table.drop(index=names, columns=names, errors="ignore")
    if names:
        add_note(table, f"Left out {list_some(names, 20)}, as not taxa.")
    return table


def _refuse_strangers(
    table: pd.DataFrame, taxonomy: pd.DataFrame | None, layout: list[str]
) -> None:
    """Stop at columns that may not be taxa. `layout` has them among any metadata."""
    found = find_strangers(table)
    runs = [
        list(run)
        for is_taxon, run in groupby(layout, table.columns.__contains__)
        if is_taxon
    ]
    for run in sorted(runs, key=len)[:-1]:
        found = dict.fromkeys(run, "stands among the metadata") | found
    if taxonomy is not None:  # what has a parent is a taxon
        placed = taxonomy.index[taxonomy.notna().sum(axis=1) > 1]
        found = {name: reason for name, reason in found.items() if name not in placed}
    if found:
        name, reason = next(iter(found.items()))
        raise DataError(
            f"The table's {list_some(found, 20)} may not be taxa, and would enter each "
            f"sample's total: {name!r} {reason}. List what is not a taxon in not_taxa; an "
            "empty list says that all are taxa."
        )


def _only_taxa(
    table: pd.DataFrame, metadata: pd.DataFrame, covariates: Collection[str]
) -> tuple[pd.DataFrame, list[str]]:
    """Return the table without metadata, and cautions on columns that were not taxa."""
    for kind, labels in zip(("samples", "taxa"), table.axes, strict=True):
        if not labels.is_unique:
            raise DataError(
                f"The table has duplicate {kind}: "
                f"{list_some(labels[labels.duplicated()].unique())}."
            )
    others = [name for name in table.columns if name in metadata]
    if len(others) == table.shape[1]:  # the metadata are one wide frame, taxa and all
        others = [c for c in others if c in covariates or table[c].dtype.kind not in "iuf"]
    unused = [c for c in others if c not in covariates and table[c].dtype.kind in "iuf"]
    cautions = []
    if unused:
        cautions.append(
            f"Left out the table's columns {list_some(unused, 20)}, as metadata."
        )
    return table.drop(columns=others), cautions


def _without_totals(
    table: pd.DataFrame, cautions: list[str]
) -> tuple[pd.DataFrame, list[str]]:
    """Keep each read from entering its sample's total twice."""
    values = table.to_numpy()
    if is_stacked(table.T):
        raise DataError(
            "The table stacks several ranks. Pick one with read_table(path, rank=...)."
        )
    sums = np.nansum(values, axis=0)
    largest = int(sums.argmax())
    if np.count_nonzero(sums) > 2 and np.allclose(
        2 * values[:, largest], np.nansum(values, axis=1), rtol=1e-4, atol=0
    ):
        cautions.append(
            f"Left out {table.columns[largest]!r}, which is the total of the other taxa."
        )
        table = table.drop(columns=table.columns[largest])
    return table, cautions


def _normalise(
    table: pd.DataFrame, scale: str | None, takes_amounts: bool
) -> tuple[Array, Array, str]:
    """Return the proportions, each sample's total, and the scale."""
    values = table.to_numpy()
    # Sorting makes the totals the same whatever the order of the taxa.
    totals = np.nansum(np.sort(np.ascontiguousarray(values), axis=1), axis=1)
    if scale == "amounts" and not takes_amounts:
        raise DataError(
            "scale='amounts' needs family='lognormal', 'gamma', 'tweedie' or 'gaussian'."
        )
    is_neither = np.nan_to_num(values % 1).any() and totals.max() > _ROUNDING
    if scale == "amounts" or (scale is None and takes_amounts and is_neither):
        return values, totals, "amounts"
    scale = _guess_scale(values, totals, table.columns) if scale is None else scale
    check_choice("scale", scale, tuple(_ACTIONS))
    if scale == "counts":
        proportions = values / np.where(totals > 0, totals, 1)[:, None]
    else:
        proportions = values / (100 if scale == "percentages" else 1)
    for i, j in np.argwhere(proportions > 1 + 1e-9)[:1]:
        raise DataError(
            f"{table.columns[j]!r} is {values[i, j]:g} in sample {table.index[i]!r}, too "
            f"large for {scale}. Check scale."
        )
    return np.minimum(proportions, 1), totals, scale


def _checked_values(table: pd.DataFrame, is_signed: bool) -> pd.DataFrame:
    if any(dtype.kind not in "iuf" for dtype in table.dtypes):
        numbers = table.astype(object).apply(pd.to_numeric, errors="coerce")
        for i, j in np.argwhere((numbers.isna() & table.notna()).to_numpy())[:1]:
            raise DataError(
                f"The table has {table.iat[i, j]!r} for {table.columns[j]!r} in sample "
                f"{table.index[i]!r}, which is not a number. Keep only abundances in it."
            )
        table = numbers
    values = table.to_numpy(dtype=float, na_value=np.nan)
    for i, j in np.argwhere(((values < 0) & (not is_signed)) | np.isinf(values))[:1]:
        raise DataError(
            f"The table has {values[i, j]:g} for {table.columns[j]!r} in sample "
            f"{table.index[i]!r}. Abundances cannot be negative or infinite."
        )
    if not np.nan_to_num(values).any():
        raise DataError("The table has no abundance above zero.")
    return pd.DataFrame(values, table.index, table.columns)


def _is_whole(totals: Array) -> bool:
    """Tell whether the table holds whole communities, so that a total of 0 is no sample."""
    filled = totals[totals > 0]
    return any(
        bool((np.abs(filled / whole - 1) < _ROUNDING - 1).all()) for whole in (1, 100)
    )


def _guess_scale(values: Array, totals: Array, taxa: pd.Index) -> str:
    known = np.nan_to_num(values)
    is_whole = (known == known.round()).all(axis=0)
    if is_whole.all():
        return "counts"
    if totals.max() <= _ROUNDING:
        return "proportions"
    strangers = is_whole & (known.max(axis=0) > 1)
    if strangers.any() and known[:, ~strangers].sum(axis=1).max() <= _ROUNDING:
        raise DataError(
            f"The table holds proportions, except for {list_some(taxa[strangers])}. Remove "
            "what is not a taxon, or pass scale."
        )
    if totals.max() > 100 * _ROUNDING:
        return "counts"
    if known.max() <= 1:
        raise DataError(
            f"No value is above 1, but a sample adds up to {totals.max():.3g}. Pass "
            "scale='proportions' or scale='percentages'."
        )
    return "percentages"
