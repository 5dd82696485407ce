"""Which rows a model uses."""

import re
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from zibrmix._arrays import Array
from zibrmix._wording import list_some, name_rows
from zibrmix.exceptions import DataError
from zibrmix.formula import frames
from zibrmix.formula.expressions import evaluate
from zibrmix.formula.names import Names
from zibrmix.formula.specification import (
    complete_rows,
)


def select_subset(frame: pd.DataFrame, subset: Any) -> Array:
    """Return the mask of rows that a condition, a mask or index labels pick."""
    if subset is None:
        return np.ones(len(frame), dtype=bool)
    if isinstance(subset, str):
        return _evaluate_condition(frame, subset)
    if not types.is_list_like(subset):
        raise DataError("subset must be a condition, a mask or a list of index labels.")
    if types.infer_dtype(np.asarray(subset)) == "boolean":
        return frames.as_vector(subset, frame.index, "subset").to_numpy(
            dtype=bool, na_value=False
        )
    if len(subset) == len(frame) > 2 and set(subset) <= {0, 1}:
        raise DataError(
            "subset holds only 0 and 1. For a mask, convert it with .astype(bool)."
        )
    if unknown := [label for label in subset if label not in frame.index]:
        raise DataError(
            f"subset has labels that are not in the index: {list_some(unknown)}."
        )
    return frame.index.isin(subset)


def _evaluate_condition(frame: pd.DataFrame, text: str) -> Array:
    """As in R, a row where the condition reads a missing value is not picked."""
    names = Names(frame, {})
    condition = names.compile(text)
    asks_for_gaps = re.search(r"\b(is\.?na|notna|isnull|notnull)\(", text)
    rows = complete_rows({} if asks_for_gaps else names.columns, len(frame))
    columns = {
        name: column[rows].reset_index(drop=True) for name, column in names.columns.items()
    }
    answer = evaluate(condition, columns, {}, {})
    if not types.is_bool_dtype(answer) or np.shape(answer) != (rows.sum(),):
        raise DataError(f"The condition {text!r} must be true or false for each row.")
    rows[rows] = pd.array(answer, dtype="boolean").to_numpy(dtype=bool, na_value=False)
    return rows


def choose_rows(
    columns: frames.Columns, index: pd.Index, chosen: Array, missing: str
) -> Array:
    """Return the one mask of rows that serves the response, every design and the groups."""
    if not chosen.any():
        raise DataError(
            "The data have no rows." if not len(index) else "subset picks no rows."
        )
    rows = chosen & complete_rows(columns, len(index))
    if rows.sum() < chosen.sum() and (missing != "drop" or not rows.any()):
        gaps = {name: column.isna().to_numpy() & chosen for name, column in columns.items()}
        name = max(gaps, key=lambda key: gaps[key].sum())
        remedy = (
            "Use missing='drop' to leave such rows out."
            if rows.any()
            else "No row is complete."
        )
        raise DataError(f"{name!r} is missing in {name_rows(index, gaps[name])}. {remedy}")
    return rows
