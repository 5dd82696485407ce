"""Which levels count as independent, for robust covariances and for each term's test."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from zibrmix.estimation.random_terms import (
    constant_columns,
    outermost,
    parent_levels,
)
from zibrmix.formula.specification import Dataset, Specification
from zibrmix.inference.hypotheses.terms import Hypothesis, variables_of

FEWEST_UNITS = 6  # with fewer, no arrangement of them has a chance below 5%
_ENOUGH_UNITS = 10


@dataclass(frozen=True)
class UnitChoice:
    """The units of one test."""

    grouping: int | None  # None for the levels of all groupings, which are crossed
    name: str
    n_levels: int  # that limit what the test can show


def unit_labels(dataset: Dataset) -> pd.Index:
    """Label the units of the robust covariances."""
    if not dataset.groupings:
        return dataset.index
    if (position := outermost(dataset.groupings)) is not None:
        return dataset.groupings[position].levels
    pairs = [
        (each.levels.name, label) for each in dataset.groupings for label in each.levels
    ]
    return pd.MultiIndex.from_tuples(pairs, names=["factor", "level"])


def unit_name(spec: Specification, grouping: int | None) -> str:
    """Name the units that are a grouping's levels, or those of all groupings."""
    if grouping is None:
        return " and ".join(spec.grouping_names)
    return (spec.grouping_names[grouping] or "groups") if spec.grouped_by else "rows"


def _is_called_for(
    spec: Specification, dataset: Dataset, hypothesis: Hypothesis, position: int
) -> bool:
    """Tell whether one of a term's variables is constant, or has a slope, there."""
    variables = set(variables_of(spec, hypothesis))
    designs = [term.design_name for term in spec.random_terms if term.grouping == position]
    if designs and variables & set(spec.variables(designs)):
        return True
    codes = np.column_stack(
        [pd.factorize(dataset.columns[name])[0] for name in variables]
        or [np.zeros(len(dataset.y))]
    )
    return bool(constant_columns(codes, dataset.groupings[position])[1].any())


def choose_units(
    spec: Specification, dataset: Dataset, hypothesis: Hypothesis
) -> UnitChoice:
    """Return the outermost grouping that a term calls for.

    A term that calls for none gets the outermost with enough levels, as they may drift.
    """
    groupings = dataset.groupings
    if len(groupings) < 2:
        return UnitChoice(0, unit_name(spec, 0), len(unit_labels(dataset)))
    sizes = [len(each.levels) for each in groupings]
    coarse_first = sorted(range(len(groupings)), key=sizes.__getitem__)
    # The units must hold the subjects of every part, or scores cannot be shared out.
    subjects = {coarse_first[-1]}
    for part in {term.part for term in spec.random_terms}:
        used = {term.grouping for term in spec.random_terms if term.part == part}
        subjects.add(max(sorted(used), key=sizes.__getitem__))
    possible = [
        k
        for k in coarse_first
        if all(parent_levels(groupings[j], groupings[k]) is not None for j in subjects)
    ]
    called = [k for k in coarse_first if _is_called_for(spec, dataset, hypothesis, k)]
    holding = [
        k
        for k in possible
        if all(parent_levels(groupings[j], groupings[k]) is not None for j in called)
    ]
    if not holding:
        return UnitChoice(
            None, unit_name(spec, None), sizes[called[0]] if called else max(sizes)
        )
    enough = [k for k in holding if sizes[k] >= _ENOUGH_UNITS and not called]
    chosen = enough[0] if enough else holding[-1]
    return UnitChoice(chosen, unit_name(spec, chosen), sizes[chosen])


def too_few_text(term: str, units: UnitChoice) -> str | None:
    """Say if a term's units are too few for its test to be of use."""
    if units.n_levels >= FEWEST_UNITS:
        return None
    return (
        f"The test of {term} rests on only {units.n_levels} levels of {units.name}: "
        "too few for it to reject, however large the effect."
    )
