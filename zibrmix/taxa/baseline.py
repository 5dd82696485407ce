"""Each sample's subject, and that subject's baseline samples."""

from typing import Any

import numpy as np
import pandas as pd

from zibrmix._arrays import Array
from zibrmix._wording import list_some
from zibrmix.exceptions import DataError
from zibrmix.formula.groups import group_columns, read_groups, row_labels
from zibrmix.formula.plan import plan_formula
from zibrmix.formula.selection import select_subset
from zibrmix.formula.specification import Options

BASELINE = "baseline"


def candidate_subjects(
    options: Options, metadata: pd.DataFrame, groups: Any, subject: Any
) -> dict[str, pd.Series]:
    """Return each sample's label in ``subject`` or, without it, in each grouping factor."""
    given, vectors = read_groups(groups if subject is None else subject, metadata)
    factors = plan_formula(options, given).grouped_by if subject is None else given[-1:]
    values = group_columns(factors, metadata, vectors)
    return {":".join(columns): row_labels(columns, values) for columns in factors}


def baseline_rows(
    metadata: pd.DataFrame, candidates: dict[str, pd.Series], condition: Any
) -> tuple[Array, Array]:
    """Return the mask of baseline rows, and each row's own ones, padded with -1."""
    if not candidates:
        raise DataError("baseline needs groups or subject=, the subject of each sample.")
    if BASELINE in metadata:
        raise DataError(f"The metadata already have a column {BASELINE!r}; rename it.")
    is_baseline = select_subset(metadata, condition)
    if is_baseline.all() or not is_baseline.any():
        raise DataError(
            f"The baseline condition holds for {'all' if is_baseline.any() else 'no'} "
            "samples."
        )
    subjects = candidates[_the_subject(candidates, is_baseline)]
    codes = pd.factorize(subjects)[0]
    rows = np.flatnonzero(is_baseline & (codes >= 0))
    places = pd.Series(rows).groupby(codes[rows]).cumcount().to_numpy()
    by_subject = np.full((codes.max() + 2, places.max(initial=0) + 1), -1)
    by_subject[codes[rows], places] = rows
    return is_baseline, by_subject[codes]


def baseline_means(values: Array, rows: Array) -> Array:
    """Average the known values at each sample's baseline ``rows``; NaN if it has none."""
    own = np.where(rows < 0, np.nan, values[rows])
    with np.errstate(invalid="ignore"):
        return np.nansum(own, axis=1) / (~np.isnan(own)).sum(axis=1)


def _the_subject(candidates: dict[str, pd.Series], is_baseline: Array) -> str:
    """Name the one factor that can be the subject, or ask."""
    if len(candidates) == 1:
        return next(iter(candidates))
    most_baselines, with_later_samples = {}, []
    for name, labels in candidates.items():
        counts = labels[is_baseline].value_counts()
        counts = counts[counts > 0]
        # A subject has later samples, and most often a single baseline one.
        if labels[~is_baseline].isin(counts.index).any():
            with_later_samples.append(name)
            if counts.median() < 2:
                most_baselines[name] = counts.max()
    most_baselines = most_baselines or dict.fromkeys(with_later_samples, 2)
    # A cage that holds several mice is not the subject, though most cages hold one.
    possible = [
        name
        for name, most in most_baselines.items()
        if most == 1
        or not any(
            _holds(candidates[name], candidates[o]) for o in most_baselines if o != name
        )
    ]
    if len(possible) != 1:
        names = list_some(possible or candidates)
        raise DataError(
            f"baseline needs each sample's subject, and the data do not settle which of "
            f"{names} that is. Name its column in subject=."
        )
    return possible[0]


def _holds(outer: pd.Series, inner: pd.Series) -> bool:
    return bool(outer.groupby(inner.to_numpy()).nunique().max() == 1)
