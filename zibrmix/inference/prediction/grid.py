"""The values that a model's variables take, and emmeans' reference grid of them."""

from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from zibrmix._wording import suggest
from zibrmix.exceptions import FormulaError
from zibrmix.formula.dates import as_times, is_time
from zibrmix.formula.factors import factor_values
from zibrmix.formula.specification import Specification

MOST_LEVELS = 30  # of a numeric variable that enters in steps


def check_variable(spec: Specification, name: str) -> None:
    """Raise unless the model reads that column."""
    if name not in (variables := spec.variables()):
        raise FormulaError(
            f"The model has no variable {name!r}. {suggest(str(name), variables)}"
        )


def levels_of(spec: Specification, name: str, column: pd.Series) -> list[Any] | None:
    """Return a discrete variable's values, the reference first, or None if continuous."""
    factors = [f for f in spec.factors.values() if name in f.variables]
    values = column.drop_duplicates()
    is_number = column.dtype.kind in "iuf" or is_time(column)
    if is_number and len(values) > 2 and not any(f.levels for f in factors):
        return None
    if is_number and len(values) > MOST_LEVELS:
        return None
    for factor in factors:
        if factor.levels and factor.variables == (name,):
            columns = {name: values.reset_index(drop=True)}
            order = factor_values(factor, columns, values.index, spec.context)
            return list(values.iloc[np.argsort(order, kind="stable")])
    return list(values.sort_values())


def reference_grid(
    frame: pd.DataFrame, levels: Mapping[str, list[Any] | None]
) -> pd.DataFrame:
    """Cross some variables' levels. One that has none is held at its mean."""
    axes = {name: own or [as_times(frame[name]).mean()] for name, own in levels.items()}
    return pd.DataFrame(list(product(*axes.values())), columns=list(axes))


def with_values(frame: pd.DataFrame, values: Mapping[str, Any]) -> pd.DataFrame:
    """Return the frame with some variables set to one value in every row."""
    return frame.assign(**{name: [value] * len(frame) for name, value in values.items()})
