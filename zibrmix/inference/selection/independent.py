"""The log-likelihood of each set of rows that all the models take to be independent."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from zibrmix._arrays import Array
from zibrmix._core.sets import linked_sets
from zibrmix.estimation.blocks.block import Block
from zibrmix.estimation.blocks.outer_block import OuterBlock, make_block
from zibrmix.estimation.integration.likelihood import sharpened
from zibrmix.estimation.integration.rules import make_rule
from zibrmix.estimation.random_terms import Grouping
from zibrmix.inference.fit import Fit
from zibrmix.inference.hypotheses.comparison import check_comparable


@dataclass(frozen=True)
class Partition:
    """The largest number of units that no model's grouping links."""

    n_units: int
    labels: list[Array]  # each row's unit, in each fit's own order of rows
    _known: dict[Any, Array] = field(default_factory=dict)  # subsets share their blocks

    @classmethod
    def of(cls, fits: Sequence[Fit], orders: Sequence[Array] | None = None) -> "Partition":
        """Find it. ``orders`` says where the first fit's rows stand in each fit."""
        orders = orders or [check_comparable(fits[0], fit) for fit in fits]
        distinct = {
            codes.tobytes(): codes
            for fit, order in zip(fits, orders, strict=True)
            for codes in (grouping.codes[order] for grouping in fit.data.groupings)
        }
        first, *others = distinct.values() or [orders[0]]
        starts = np.cumsum([codes.max() + 1 for codes in (first, *others)])
        ends = [codes + start for codes, start in zip(others, starts, strict=False)]
        n_units, units = linked_sets(
            np.tile(first, 1 + len(others)), np.concatenate([first, *ends]), starts[-1]
        )
        return cls(n_units, [units[first][np.argsort(order)] for order in orders])

    def in_block(self, number: int, fit: Fit, block: Block, linear: Array) -> Array:
        """Return each unit's log-likelihood in one block of the fit with that number."""
        control = None if fit.settings.control.is_exact else fit.settings.control
        rule = make_rule(block, control=control)
        point = sharpened(rule, rule(block.inverse @ linear))
        if not point.is_finite:
            return np.full(self.n_units, np.nan)
        values = (point.subjects or rule.differentiate(point.theta)).values
        grouping = fit.problem.groupings[block.groupings[0]]
        units = _by_level(self.labels[number], grouping)[block.subjects]
        if isinstance(block, OuterBlock):
            units = _by_level(units, Grouping(range(block.n_sets), block.subject_sets))
        return np.bincount(units, values, self.n_units)

    def log_likelihoods(self, number: int, fit: Fit) -> Array:
        """Return each unit's at the estimates."""
        total = np.zeros(self.n_units)
        for each in fit.solution.blocks:
            if (key := (each.parts, each.llf, each.theta.tobytes())) not in self._known:
                block = make_block(fit.problem, each.parts)
                self._known[key] = self.in_block(number, fit, block, fit.solution.linear)
            total += self._known[key]
        return total


def _by_level(labels: Array, grouping: Grouping) -> Array:
    found = np.zeros(len(grouping.levels), dtype=np.intp)
    found[grouping.codes] = labels
    return found


def error_of_sum(terms: Array) -> Array:
    """Return the standard error of each row's sum of independent terms."""
    n = terms.shape[1]
    return np.sqrt(n * terms.var(axis=1, ddof=1)) if n > 1 else np.full(len(terms), np.nan)
