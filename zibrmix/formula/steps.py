"""The steps of ``ar1()`` when its time is a factor: one from each level to the next."""

import re
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from zibrmix._arrays import Array
from zibrmix._wording import list_some, plain_label

STEPS = "ar1_steps"  # the function that the time is wrapped in


def time_name(text: str) -> str:
    """Return a time as the formula has it."""
    return text[len(STEPS) + 1 : -1] if text.startswith(f"{STEPS}(") else text


def _numbers(labels: Sequence[Any]) -> list[float] | None:
    """Return the numbers that labels are, or that alone tell them apart, as in week10."""
    if all(isinstance(label, Real) for label in labels):
        return [*map(float, labels)]
    for number in (r"\d+(?:\.\d+)?", r"-?\d+(?:\.\d+)?"):
        found = [re.fullmatch(rf"(\D*?)({number})(\D*)", str(label)) for label in labels]
        if None not in found:
            words = {(each[1], each[3]) for each in found if each}
            if len(words) == 1 and words.pop()[0] != "-":
                return [float(each[2]) for each in found if each]
    return None


def ordered_levels(values: pd.Series, declared: Sequence[Any] | None) -> list[Any]:
    """Return all levels in order of time, even those that have no rows."""
    if declared is None and isinstance(values.dtype, pd.CategoricalDtype):
        declared = list(values.cat.categories)
        is_by_default = not values.cat.ordered and declared == sorted(declared)
    else:
        is_by_default = declared is None
    given = sorted(values.unique()) if declared is None else declared
    labels = [plain_label(label) for label in given]
    if is_by_default and (numbers := _numbers(labels)):
        return [labels[j] for j in np.argsort(numbers, kind="stable")]
    is_text = any(isinstance(x, str) and not re.match(r"\d{4}-\d\d", x) for x in given)
    if declared is None and is_text and len(labels) > 2:
        raise ValueError(
            f"ar1() cannot tell the order in time of {list_some(labels)}. Give it, as in "
            "ar1(factor(visit, levels=c('pre', 'mid', 'post')) | subject)"
        )
    return labels


def positions(values: pd.Series, levels: list[Any]) -> Array:
    """Return each value's step. Numbered levels go on at the pace of their last two."""
    codes, found = pd.factorize(values)
    steps = []
    for label in map(plain_label, found):
        if label in levels:
            steps.append(levels.index(label))
            continue
        *known, number = _numbers([*levels, label]) or [np.nan]
        ahead = (number - known[-1]) / (known[-1] - known[-2]) if len(known) > 1 else np.nan
        if not (ahead > 0 and np.isclose(ahead, round(ahead))):
            raise ValueError(f"{label!r} is no step of a series of {list_some(levels, 12)}")
        steps.append(len(levels) - 1 + round(ahead))
    return np.array(steps, dtype=float)[codes]
