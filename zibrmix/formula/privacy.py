"""A model without what its formula's constants say of single subjects."""

import re
from collections.abc import Mapping
from dataclasses import replace
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from zibrmix._wording import plain_label
from zibrmix.formula.context import Context
from zibrmix.formula.factors import CATEGORIES
from zibrmix.formula.specification import Dataset, Specification
from zibrmix.formula.syntax import mentions


def without_subjects(spec: Specification, dataset: Dataset) -> Specification:
    """Leave out look-up tables, and whatever the formula uses with the subjects' labels."""
    grouping_columns = {name for columns in spec.grouped_by for name in columns}
    labels = {plain_label(label) for each in dataset.groupings for label in each.levels}
    texts = {label for label in labels if isinstance(label, str)}
    n_subjects = min(
        (len(each.levels) for each in dataset.groupings), default=len(dataset.y)
    )

    def is_private(name: str, value: Any) -> bool:
        if callable(value) or isinstance(value, ModuleType):
            return False
        users = [factor for factor in spec.factors.values() if mentions(factor.text, name)]
        if any(grouping_columns & set(factor.variables) for factor in users):
            return True
        if any(re.search(rf"(?<![\w.]){re.escape(name)}\s*[\[.]", f.text) for f in users):
            return True
        if isinstance(value, Mapping | pd.Series | pd.DataFrame | set | frozenset):
            return True
        items = np.array(value, dtype=object).ravel()
        return len(items) >= max(n_subjects, 10) or any(
            isinstance(item, str) and item in texts for item in items
        )

    kept = {
        name: value for name, value in spec.context.items() if not is_private(name, value)
    }
    factors = dict(spec.factors)
    for key, factor in spec.factors.items():
        if grouping_columns & factor.state.get(CATEGORIES, {}).keys():
            categories = {
                n: v
                for n, v in factor.state[CATEGORIES].items()
                if n not in grouping_columns
            }
            factors[key] = replace(factor, state={**factor.state, CATEGORIES: categories})
    return replace(spec, factors=factors, context=Context(kept, spec.context.trust))
