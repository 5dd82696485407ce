"""Grouping factors: how they are named, each row's label, and the usual slips."""

import re
from collections.abc import Collection, Mapping, Sequence
from functools import reduce
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from zibrmix._arrays import Array
from zibrmix._notes import Note
from zibrmix._wording import list_some, plain_label
from zibrmix.estimation.random_terms import (
    Grouping,
    RandomTerm,
    constant_columns,
    parent_levels,
)
from zibrmix.exceptions import DataError, FormulaError
from zibrmix.formula import frames, syntax
from zibrmix.formula.terms import Recipe, read_terms

# The columns whose combinations are a factor's levels; none for a vector of labels.
GroupColumns = tuple[str, ...]

_COLUMN = rf"{syntax.NAME}|`[^`]*`"
_FEW_LEVELS = 5


def read_group_columns(text: str) -> list[GroupColumns]:
    """Read what follows a bar: ``a``, ``a:b``, ``a/b`` or ``factor(a)``."""
    found = []
    for term in filter(None, read_terms(text, [])):
        columns: list[str] = []
        for factor in term:
            call = re.fullmatch(
                r"(?:factor|as\.factor|C|interaction|gr)\s*\((.*)\)", factor
            )
            names = syntax.split_outside_brackets(call[1], ",") if call else [factor]
            if not all(re.fullmatch(_COLUMN, name) for name in names):
                raise FormulaError(
                    f"Cannot group by {factor}. Name columns, as in subject, cage/mouse or "
                    "cage:mouse; make anything else a column first."
                )
            columns += [name.strip("`") for name in names]
        found.append(tuple(dict.fromkeys(columns)))
    if not found:
        raise FormulaError(f"{text!r} names no column to group by.")
    return found


def group_text(columns: GroupColumns) -> str:
    """Write a factor as it would follow a bar."""
    return ":".join(map(syntax.quote_name, columns))


def read_groups(
    groups: Any, frame: pd.DataFrame
) -> tuple[list[GroupColumns], frames.Columns]:
    """Return the factors of ``groups=``, and the labels of those that are vectors."""
    if groups is None:
        return [], {}
    if isinstance(groups, str):
        is_formula = groups not in (*frame, *frame.index.names) and re.search(
            "[/:+(`]", groups
        )
        return read_group_columns(groups) if is_formula else [(groups,)], {}
    if getattr(groups, "ndim", 1) == 2 and groups.shape[1] > 1:
        is_frame = isinstance(groups, pd.DataFrame)
        groups = (
            [groups[name] for name in groups] if is_frame else list(np.asarray(groups).T)
        )
    elif not _lists_factors(groups, frame):
        return [()], {"": frames.as_vector(groups, frame.index, "groups")}
    if len(groups) == 1:
        return read_groups(groups[0], frame)

    factors, vectors = [], {}
    for number, item in enumerate(groups, 1):
        if isinstance(item, str):
            factors += read_groups(item, frame)[0]
            continue
        name = str(getattr(item, "name", None) or f"group{number}")
        labels = frames.as_vector(item, frame.index, "groups")
        if name in vectors or (name in frame and not frame[name].equals(labels)):
            name = f"group{number}"
        vectors[name] = labels
        factors.append((name,))
    return factors, vectors


def _lists_factors(groups: Any, frame: pd.DataFrame) -> bool:
    if not isinstance(groups, list | tuple) or len(groups) in (0, len(frame)):
        return False
    is_short = len(groups) <= 3 or any(isinstance(g, str) and g in frame for g in groups)
    return all(np.ndim(g) or (isinstance(g, str) and is_short) for g in groups)


def group_columns(
    factors: Sequence[GroupColumns], frame: pd.DataFrame, vectors: frames.Columns
) -> frames.Columns:
    """Return each column that the factors read; a lone vector has the empty name."""
    names = dict.fromkeys(name for columns in factors for name in columns or ("",))
    return {
        name: vectors[name] if name in vectors else frames.get_column(frame, name)
        for name in names
    }


def _label_text(label: Any) -> str:
    label = plain_label(label)
    whole = isinstance(label, float) and label.is_integer()
    return str(int(label) if whole else label).replace("\\", "\\\\").replace(":", "\\:")


def row_labels(columns: GroupColumns, values: Mapping[str, pd.Series]) -> pd.Series:
    """Return each row's label. Those of ``a:b`` are joined by colons, as in lme4."""
    first, *others = (values[name] for name in columns or ("",))
    if not others:
        return first
    pieces, is_known = [], np.ones(len(first), dtype=bool)
    for each in (first, *others):
        is_mixed = each.dtype == object and pd.api.types.infer_dtype(each) != "string"
        if is_mixed:  # such labels may not be hashable
            each = each.map(_label_text, na_action="ignore")
        codes, levels = pd.factorize(each)
        texts = [level if is_mixed else _label_text(level) for level in levels]
        pieces.append(np.array([*texts, ""], dtype=object)[codes])
        is_known &= codes >= 0
    joined = reduce(lambda left, right: left + ":" + right, pieces)
    return pd.Series(np.where(is_known, joined, np.nan), first.index, dtype=object)


def _number_labels(labels: pd.Series, name: str | None) -> tuple[Array, pd.Index]:
    if labels.dtype == np.int64:  # the usual kind, for which NumPy is much faster
        numbers, codes = np.unique(labels.values, return_inverse=True)
        return codes, pd.Index(numbers, name=name)
    try:
        codes, levels = pd.factorize(labels, sort=True)
    except TypeError:
        codes, levels = pd.factorize(
            labels.map(lambda v: tuple(v) if type(v) is list else v)
        )
    return codes, pd.Index(levels.tolist(), name=name, tupleize_cols=False)


def make_grouping(
    labels: pd.Series, rows: Array, name: str | None, fewest: int = 2
) -> Grouping:
    """Number the levels in sorted order, so that the order of rows does not matter."""
    codes, levels = _number_labels(labels if rows.all() else labels[rows], name)
    if len(levels) < fewest:
        raise DataError(
            f"The groups{f' {name!r}' if name else ''} have the single value "
            f"{list_some(levels)}. A mixed model needs several subjects: check the "
            "column, or leave that factor out; re_formula='0' fits no random effects."
        )
    return Grouping(levels, codes)


def make_groupings(
    factors: Sequence[GroupColumns],
    values: Mapping[str, pd.Series],
    rows: Array,
    fewest: int,
) -> tuple[Grouping, ...]:
    """Return each factor on the rows of the fit, with at least ``fewest`` levels."""
    return tuple(
        make_grouping(row_labels(columns, values), rows, ":".join(columns) or None, fewest)
        for columns in factors
    )


def check_groupings(
    factors: Sequence[GroupColumns],
    groupings: Sequence[Grouping],
    terms: Sequence[RandomTerm],
    fixed: Mapping[str, Collection[frozenset[str]]],
) -> list[Note]:
    """Refuse factors that cannot be told apart, and note those that look like slips.

    ``fixed`` has, for each part, the columns of each term that consists of factors alone.
    """
    crossings, used = [], sorted({term.grouping for term in terms})
    for a, b in combinations(used, 2):
        parts = [{term.part for term in terms if term.grouping == k} for k in (a, b)]
        if parts[0] & parts[1]:
            has_cells = any(set(each) == {*factors[a], *factors[b]} for each in factors)
            crossings += _pair_notes(groupings[a], groupings[b], has_cells)
    notes = crossings[:1]  # one slip crosses a factor with all the others
    few = [
        f"{groupings[k].levels.name!r} has only {len(groupings[k].levels)} levels"
        for k in used
        if len(groupings[k].levels) < _FEW_LEVELS and len(groupings) > 1
    ]
    if few:
        text = (
            f"{' and '.join(few)}, too few to estimate their variance well. Consider a "
            "fixed effect instead."
        )
        notes.append(Note("specification", text))
    for k in used:
        name = groupings[k].levels.name
        if any(t.grouping == k and frozenset(factors[k]) in fixed[t.part] for t in terms):
            text = (
                f"{name!r} is both a fixed term and a grouping factor. The fixed term "
                "takes all differences between its levels, so keep only one of the two."
            )
            notes.append(Note("specification", text))
    return notes


def _pair_notes(first: Grouping, second: Grouping, has_cells: bool) -> list[Note]:
    nested = [
        parent_levels(*pair) is not None for pair in ((first, second), (second, first))
    ]
    if all(nested):
        raise FormulaError(
            f"{first.levels.name!r} and {second.levels.name!r} group the rows alike, so "
            "their variances cannot be told apart. Keep one of them."
        )
    n_cells = len(np.unique(first.codes * len(second.levels) + second.codes))
    is_full = n_cells >= 0.5 * len(first.levels) * len(second.levels)
    if any(nested) or has_cells or not is_full or len(first.codes) < 2 * n_cells:
        return []
    inner, outer = (
        each.levels.name for each in sorted((second, first), key=lambda g: len(g.levels))
    )
    text = (
        f"The same labels of {inner!r} recur in the levels of {outer!r}, so the two are "
        "fitted as crossed. If those are different individuals that share a number, write "
        f"{outer}/{inner}, with the factor that holds the other first. If they are "
        f"crossed, consider adding {outer}:{inner} for the repeated rows."
    )
    return [Note("specification", text)]


def slope_notes(
    terms: Sequence[RandomTerm],
    recipes: Mapping[str, Recipe],
    matrices: Mapping[str, Array],
    groupings: Sequence[Grouping],
) -> list[Note]:
    """Note random slopes, beside an intercept, of columns that never vary within levels."""
    texts = []
    for term in terms:
        matrix, names = matrices[term.design_name], recipes[term.design_name].columns
        if len(names) < 2 or not (is_intercept := np.ptp(matrix, axis=0) == 0).any():
            continue
        grouping = groupings[term.grouping]
        is_constant = constant_columns(matrix, grouping)[1] & ~is_intercept
        where = (
            f"the levels of {grouping.levels.name!r}" if len(groupings) > 1 else "subjects"
        )
        texts += [
            f"{names[j]!r} never varies within {where}, so it can have no random slope: "
            "its variance cannot be told from the intercept's. Keep it as a fixed term."
            for j in np.flatnonzero(is_constant)
        ]
    return [Note("unidentified", text) for text in dict.fromkeys(texts)]
