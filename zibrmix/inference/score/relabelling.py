"""The two ways to relabel: flipping the units' scores, and shuffling the columns."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from zibrmix._arrays import Array
from zibrmix._core.relabel import reordered_scores, shuffled_sums
from zibrmix.estimation.random_terms import Grouping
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

    @cached_property
    def sizes(self) -> Array:
        """Each unit's number of rows."""
        return np.diff(self.starts)

    def totals(self, values: Array) -> Array:
        """Add up arranged rows by unit."""
        return np.add.reduceat(values, self.starts[:-1])

    def means(self, columns: Array) -> Array:
        """Average arranged rows by unit."""
        return self.totals(columns) / self.sizes[:, None]

    def spread(self, values: Array) -> Array:
        """Give each arranged row its unit's value."""
        return values.repeat(self.sizes, axis=0)


class Relabelling:
    """The draws that all the tests of one response share.

    They meet the rows in an order that the data fix, so that neither sorting, nor names,
    nor a factor's coding changes a p-value.
    """

    def __init__(self, dataset: Dataset, seed: int) -> None:
        self.seed, self._dataset, self._groupings = seed, dataset, dataset.groupings_or_rows
        self._arrangements: dict[int, Arrangement] = {}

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

    def units(self, grouping: int | None) -> Array:
        """Order the units. With None, they are the levels of all groupings in turn."""
        if grouping is not None:
            return self.arrangement(grouping).units
        return np.concatenate(
            [_totals(self._keys, each) for each in self._groupings]
        ).argsort()

    def flipped(
        self, scores: Array, others: Array, overlaps: Array, unseen: Array
    ) -> tuple[Array, Array]:
        """Return the sums under random signs, k by draws, and the scatter of each.

        The first draw flips nothing. After a flip, the other coefficients are fitted again
        by one Newton step: ``others`` has the units' whitened scores for them, and
        ``overlaps`` is units by those by k. A normal term has the variance ``unseen``.
        """
        n, p, k = overlaps.shape
        if n > _MOST_FLIPPED:
            firsts = np.arange(_MOST_FLIPPED) * n // _MOST_FLIPPED
            scores, others, overlaps = (
                np.add.reduceat(each, firsts) for each in (scores, others, overlaps)
            )
        columns = np.hstack([scores, others, (overlaps @ scores[..., None])[..., 0]])
        totals = columns.T @ _signs(self.seed)[: len(scores)]
        sums, steps, slopes = totals[:k], totals[k : k + p], totals[k + p :]
        bends = np.tensordot(overlaps, overlaps, ([0, 2], [0, 2]))
        scatters = np.vdot(scores, scores) + (steps * (bends @ steps - 2 * slopes)).sum(
            axis=0
        )
        if unseen.any():
            sizes, axes = np.linalg.eigh(unseen)
            normals = np.random.default_rng(self.seed).normal(size=(k, N_DRAWS))
            # Axes that point toward the score do not depend on the columns' coding.
            sums[:, 1:] += (
                axes * np.copysign(sizes.clip(0) ** 0.5, sums[:, 0] @ axes) @ normals
            )
        return sums, scatters + unseen.trace()

    def shuffled(
        self,
        labels: Array,
        residuals: Array,
        weights: Array,
        within: tuple[Array, Array, Array] | None,
    ) -> tuple[Array, Array]:
        """Return those of the other draws: labels permuted among units, and rows within.

        ``within`` has the columns less their units' labels, the rows' residuals, and the
        units' starts.
        """
        table = None if within is None else reordered_scores(*within, self.seed)
        return shuffled_sums(labels, residuals, weights, table, N_DRAWS, self.seed)


def draws_for_each(n_responses: int) -> int:
    """Return how many draws each response adds to a pool."""
    wanted = 2 ** (_LEAST_POOL // max(n_responses, 1)).bit_length()
    return min(max(wanted, _FEWEST_DRAWS), N_DRAWS)


def _totals(keys: Array, grouping: Grouping) -> Array:
    return np.bincount(grouping.codes, np.cos(3 * keys + 1), len(grouping.levels))


@lru_cache(maxsize=2)
def _signs(seed: int) -> Array:
    """Return signs, units by draws, after a column of the observed ones.

    The first 2^j draws hold all signs of j units. Beyond eight, the first 256 are random.
    """
    bits = np.random.default_rng(seed).integers(2, size=(_MOST_FLIPPED, N_DRAWS))
    draws = np.arange(N_DRAWS)
    for j in range(N_DRAWS.bit_length() - 1):
        bits[j] = (draws >> j & 1) ^ bits[j, draws % min(2**j, _FEWEST_DRAWS)]
    return np.c_[np.ones(_MOST_FLIPPED), 1.0 - 2 * bits]
