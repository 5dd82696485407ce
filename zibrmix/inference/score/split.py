"""Splitting a hypothesis into labels of the units, times a pattern within the units."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import null_space

from zibrmix._arrays import Array
from zibrmix.estimation.random_terms import constant_columns, parent_levels
from zibrmix.estimation.rank import orthonormal
from zibrmix.formula.terms import Recipe
from zibrmix.inference.fit import Fit


@dataclass(frozen=True, eq=False)
class Split:
    """A hypothesis such as ``arm:time``, as unit-level columns times a pattern."""

    labels: Array  # arm, with a row for each unit
    is_compared: Array  # False for the units of a third arm, in a contrast of two
    covariates: Array  # 1, and age if the model also has age:time
    strata: Array | None  # each unit's level of the next grouping out
    pattern: Array  # time, as combinations of the design's columns
    other_patterns: Array  # which the labels also multiply, and which are not tested

    @cached_property
    def of_units(self) -> tuple[bytes, ...]:
        """What it says of the units, which the times along a curve have in common."""
        strata = b"" if self.strata is None else self.strata.tobytes()
        return self.labels.round(12).tobytes(), self.covariates.round(12).tobytes(), strata


def split_hypothesis(
    fit: Fit, predictor: str, weights: Array, grouping: int
) -> Split | None:
    """Split the hypothesis that ``weights @ coefficients`` is zero.

    Return None if it is not a comparison of units, or the design lacks its margins.
    """
    recipe, matrix = fit.spec.recipes[predictor], fit.data.matrices[predictor]
    by_unit, is_constant = constant_columns(matrix, fit.problem.groupings[grouping])
    intercept = next((recipe.positions(t)[0] for t in recipe.terms if not t.factors), None)
    if intercept is None:
        return None
    products = _products(recipe, matrix, is_constant, intercept)
    used = np.flatnonzero(weights.any(axis=0))
    factors = [pair for pair, column in products.items() if column in used]
    arms, used_patterns = sorted({a for a, _ in factors}), {w for _, w in factors}
    if len(factors) < len(used) or intercept in arms:
        return None
    patterns = sorted({w for _, w in products if all((a, w) in products for a in arms)})
    if not used_patterns <= set(patterns):
        return None
    table = weights[:, [[products[a, w] for w in patterns] for a in arms]]
    if (axes := _factorise(table)) is None:
        return None

    of_arms, of_patterns = axes
    labels = by_unit[:, arms] @ of_arms
    siblings = by_unit[:, arms] @ null_space(of_arms.T)
    same_terms = [
        j
        for term in recipe.terms
        if set(arms) & set(recipe.positions(term))
        for j in recipe.positions(term)
        if j not in arms
    ]
    covariates = sorted({a for a, w in products if w in used_patterns} - set(arms))
    identity = np.eye(matrix.shape[1])
    other_patterns = identity[:, patterns] @ null_space(of_patterns.T)
    if intercept not in used_patterns:  # time is then centred within each arm
        other_patterns = np.c_[other_patterns, identity[:, is_constant]]
    return Split(
        labels / np.sqrt((labels**2).mean(axis=0)).clip(1e-300),
        _is_compared(labels, np.c_[siblings, by_unit[:, same_terms]]),
        orthonormal(np.c_[by_unit[:, covariates], siblings]) * np.sqrt(len(labels)),
        _strata(fit, grouping),
        identity[:, patterns] @ of_patterns,
        other_patterns,
    )


def _products(
    recipe: Recipe, matrix: Array, is_constant: Array, intercept: int
) -> dict[tuple[int, int], int]:
    """Map a unit-level column and a column of a pattern to the column of their product."""
    positions = {frozenset(t.factors): list(recipe.positions(t)) for t in recipe.terms}
    constant_factors = {
        key
        for term, columns in positions.items()
        if is_constant[columns].all()
        for key in term
    }
    # Columns with the same sum under random weights are the same.
    probe = np.random.default_rng(0).normal(size=len(matrix))
    products: dict[tuple[int, int], int] = {}
    for term, columns in positions.items():
        between, within = term & constant_factors, term - constant_factors
        if is_constant[columns].all():
            products |= {(j, intercept): j for j in columns}
        elif not between:
            products |= {(intercept, j): j for j in columns}
        elif {between, within} <= positions.keys():
            left, right = positions[between], positions[within]
            sums = matrix[:, left].T * probe @ matrix[:, right]
            for j in columns:
                gaps = abs(sums - probe @ matrix[:, j])
                a, w = np.unravel_index(gaps.argmin(), gaps.shape)
                if gaps[a, w] <= 1e-9 * (abs(probe) @ abs(matrix[:, j])):
                    products[left[a], right[w]] = j
    return products


def _factorise(table: Array) -> tuple[Array, Array] | None:
    """Return axes for the arms and the patterns, if the weights span all their products."""
    of_arms, of_patterns = (
        orthonormal(np.moveaxis(table, axis, 0).reshape(table.shape[axis], -1))
        for axis in (1, 2)
    )
    if of_arms.shape[1] * of_patterns.shape[1] != len(table):
        return None
    # A single column's score then has the sign of its contrast.
    if of_arms[:, 0] @ table[0] @ of_patterns[:, 0] < 0:
        of_patterns = -of_patterns
    return of_arms, of_patterns


def _is_compared(labels: Array, siblings: Array) -> Array:
    """Mask the units, less those whose labels a factor's other columns fit exactly."""
    if not siblings.size:
        return np.ones(len(labels), dtype=bool)
    others = orthonormal(np.c_[np.ones(len(labels)), siblings])
    contrast = labels - others @ (others.T @ labels)
    return abs(contrast).max(axis=1) > 1e-8 * abs(contrast).max()


def _strata(fit: Fit, grouping: int) -> Array | None:
    groupings = fit.problem.groupings
    parents = [
        parent_levels(groupings[grouping], other)
        for other in groupings
        if len(other.levels) < len(groupings[grouping].levels)
    ]
    return max((each for each in parents if each is not None), key=np.max, default=None)
