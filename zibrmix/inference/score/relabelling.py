"""The two ways to relabel: flipping the units' scores, and shuffling the columns."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from zibrmix._arrays import Array
from zibrmix._core.relabel import flip
from zibrmix.estimation.problem import Problem
from zibrmix.estimation.random_terms import Grouping, constant_columns
from zibrmix.estimation.rank import orthonormal
from zibrmix.formula.specification import Dataset

N_DRAWS = 2048
_LEAST_POOL = 30_000
_FEWEST_DRAWS = 256  # that a response adds to a pool
_MOST_FLIPPED = 256  # more units are flipped in bundles, which are independent too


@dataclass(frozen=True)
class Arrangement:
    """A grouping's levels, and the rows of each, in the order that the draws meet them."""

    units: Array
    rows: Array
    starts: Array  # of each unit's rows, and where the last end


class UnitDesign:
    """A predictor's columns, split into what differs between units and within them."""

    def __init__(self, matrix: Array, grouping: Grouping, order: Arrangement) -> None:
        self.order, sizes = order, order.starts[1:] - order.starts[:-1]
        by_unit, is_constant = constant_columns(matrix, grouping)
        constant = by_unit.take(order.units, axis=0)[:, is_constant]
        basis = orthonormal(np.hstack([np.ones((len(sizes), 1)), constant]))
        columns, self.n_unit_columns = matrix.take(order.rows, axis=0), basis.shape[1]
        self.products = columns.T @ columns
        self.means = np.add.reduceat(columns, order.starts[:-1]) / sizes[:, None]
        self.within = columns - self.means.repeat(sizes, axis=0)
        # The share of the means that the units' own columns explain, and the rest.
        self.explained = basis @ (basis.T @ self.means)
        self.unexplained = columns - self.explained.repeat(sizes, axis=0)


class Relabelling:
    """The draws that all the tests of one response share.

    They meet the rows in an order that the data fix, so that neither sorting, nor names,
    nor a factor's coding changes a p-value.
    """

    def __init__(self, dataset: Dataset, seed: int, n_draws: int = N_DRAWS) -> None:
        self.seed, self.n_draws = seed, n_draws
        self._dataset, self._groupings = dataset, dataset.groupings_or_rows
        self._arrangements: dict[int, Arrangement] = {}
        self._designs: dict[tuple[int, bytes], UnitDesign] = {}

    @cached_property
    def _keys(self) -> Array:
        """Return a number for each row, which only interchangeable rows share.

        The response decides, so that other models of it meet nearly the same draws.
        """
        dataset = self._dataset
        keys = np.sin(np.unique(dataset.y, return_inverse=True)[1] + 1.0)
        company = sum(_totals(keys, each)[each.codes] for each in self._groupings)
        # Fitted values tell the design's rows apart, however its columns are coded.
        bases = [orthonormal(each) for each in dataset.matrices.values() if each.size]
        fitted = sum(basis @ (keys @ basis) for basis in bases)
        others = [*dataset.offsets.values(), dataset.trials, dataset.weights]
        rest = sum(np.sin(each) for each in others if each is not None)
        return keys + 1e-2 * company + 1e-6 * fitted + 1e-10 * rest

    def arrangement(self, grouping: int) -> Arrangement:
        """Arrange the levels of a grouping."""
        if grouping not in self._arrangements:
            own = self._groupings[grouping]
            units = _totals(self._keys, own).argsort()
            places = units.argsort()[own.codes]
            starts = np.append(0, np.bincount(places).cumsum())
            rows = np.lexsort((self._keys, places))
            self._arrangements[grouping] = Arrangement(units, rows, starts)
        return self._arrangements[grouping]

    def design(self, problem: Problem, predictor: str, grouping: int) -> UnitDesign:
        """Arrange a predictor's columns. Parts mostly have the same ones."""
        matrix = problem.design.fixed[predictor]
        if (key := (grouping, matrix.tobytes())) not in self._designs:
            order = self.arrangement(grouping)
            self._designs[key] = UnitDesign(matrix, self._groupings[grouping], order)
        return self._designs[key]

    def units(self, grouping: int | None) -> Array:
        """Order the units. With None, they are the levels of all groupings in turn."""
        if grouping is not None:
            return self.arrangement(grouping).units
        return np.concatenate(
            [_totals(self._keys, each) for each in self._groupings]
        ).argsort()

    def flip(
        self,
        scores: Array,
        others: Array,
        overlaps: Array,
        unseen: Array | None,
        out: Array,
    ) -> None:
        """Fill the squares and scatters under random signs; the first draw flips nothing.

        The arrays are those of the kernel. A normal term has the variance ``unseen``.
        """
        if (n := len(scores)) > _MOST_FLIPPED:
            firsts = np.arange(_MOST_FLIPPED) * n // _MOST_FLIPPED
            scores, others, overlaps = (
                np.add.reduceat(each, firsts) for each in (scores, others, overlaps)
            )
        noise = None
        if unseen is not None:
            sizes, axes = np.linalg.eigh(unseen)
            normals = np.random.default_rng(self.seed).normal(size=(len(sizes), N_DRAWS))
            # Axes that point toward the score do not depend on the columns' coding.
            roots = axes * np.copysign(sizes.clip(0) ** 0.5, scores.sum(axis=0) @ axes)
            noise = np.zeros((self.n_draws + 1, len(sizes)))
            noise[1:] = (roots @ normals[:, : self.n_draws]).T
        flip(scores, others, overlaps, _signs(self.seed), noise, out[0], out[1])
        if unseen is not None:
            out[1] += unseen.trace()


def draws_for_each(n_responses: int) -> int:
    """Return how many draws each response adds to a pool."""
    wanted = 2 ** (_LEAST_POOL // max(n_responses, 1)).bit_length()
    return min(max(wanted, _FEWEST_DRAWS), N_DRAWS)


def _totals(keys: Array, grouping: Grouping) -> Array:
    return np.bincount(grouping.codes, np.cos(3 * keys + 1), len(grouping.levels))


@lru_cache(maxsize=2)
def _signs(seed: int) -> Array:
    """Return a row of bits for each draw, after one of zeros for the observed signs.

    The first 2^j draws hold all signs of j units. Beyond eight, the first 256 are random.
    """
    bits = np.random.default_rng(seed).integers(2, size=(_MOST_FLIPPED, N_DRAWS))
    draws = np.arange(N_DRAWS)
    for j in range(N_DRAWS.bit_length() - 1):
        bits[j] = (draws >> j & 1) ^ bits[j, draws % min(2**j, _FEWEST_DRAWS)]
    flips = np.vstack([np.zeros(_MOST_FLIPPED, int), bits.T])
    return np.ascontiguousarray(np.packbits(flips, axis=1, bitorder="little"))
