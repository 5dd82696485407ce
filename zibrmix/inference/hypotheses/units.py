"""Which levels count as independent, for robust covariances and for each term's test."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import gammaln

from zibrmix._arrays import Array
from zibrmix.estimation.random_terms import (
    constant_columns,
    outermost,
    parent_levels,
)
from zibrmix.formula.specification import Dataset, Specification
from zibrmix.inference.hypotheses.terms import Hypothesis, variables_of

FEWEST_UNITS = 6  # with fewer, no way to flip their signs has a probability below 5%
_FEWEST_LABELLINGS = 21  # the same, of any way to relabel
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
    codes = _codes(dataset, variables)
    return bool(constant_columns(codes, dataset.groupings[position])[1].any())


def _codes(dataset: Dataset, variables: Iterable[str]) -> Array:
    columns = [pd.factorize(dataset.columns[name])[0] for name in variables]
    return np.column_stack(columns or [np.zeros(len(dataset.y))])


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


def too_few_texts(
    spec: Specification, dataset: Dataset, hypotheses: list[Hypothesis]
) -> list[str]:
    """Say which terms have too few units for any p-value below 5%, and what would do."""
    texts = []
    for term, hypothesis in {h.term: h for h in hypotheses}.items():
        units = choose_units(spec, dataset, hypothesis)
        variables = variables_of(spec, hypothesis)
        n_labellings, is_within = 2.0 ** min(units.n_levels - 1, 100), False
        if units.grouping is not None:
            grouping = dataset.groupings_or_rows[units.grouping]
            labels, is_constant = constant_columns(_codes(dataset, variables), grouping)
            is_within = not is_constant.any()
            if is_constant.all():
                n_labellings = min(n_labellings, _count_partitions(labels))
        if n_labellings >= _FEWEST_LABELLINGS:
            continue
        if units.n_levels == 1:
            texts.append(f"One series gives no score test of {term}: use drop1().")
            continue
        text = (
            f"The test of {term} rests on only {units.n_levels} levels of {units.name}: "
            "too few for it to reject, however large the effect."
        )
        if is_within:
            text += (
                f" If {term} was randomised within them, make them fixed blocks: write "
                f"'~ factor({units.name}) + {term}', with test={term!r} and "
                f"re_formula='0', and without {units.name} among the groups."
            )
        texts.append(text)
    return texts


def _count_partitions(labels: Array) -> float:
    """Count the ways to divide units into groups of the sizes that their labels have."""
    sizes = np.unique(labels, axis=0, return_counts=True)[1]
    if sizes.max() == 1:  # doses, say, whose order matters
        return np.inf
    repeats = np.r_[sizes, np.bincount(sizes)]
    return float(
        np.exp(min(gammaln(len(labels) + 1) - gammaln(repeats + 1).sum(), 100)).round()
    )
