"""A block with several grouping factors.

The finest factor's levels are its subjects, whose effects the kernel integrates out. The
other factors' effects are *outer* ones, b = Lambda u with u standard normal, and to the
kernel they are coefficients that differ between subjects. Levels that share subjects
form a connected *set*; sets are independent, and all are padded to one dimension.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from zibrmix._arrays import Array
from zibrmix._core.kernel import Kernel
from zibrmix._core.plain import without_effects
from zibrmix._core.sets import Loadings, add_by_set, linked_sets
from zibrmix.estimation.blocks.block import Block, PackedPart, block_groupings
from zibrmix.estimation.blocks.process import Process
from zibrmix.estimation.blocks.separation import Separation
from zibrmix.estimation.problem import Problem
from zibrmix.exceptions import ZIBRError
from zibrmix.families.laws import Law
from zibrmix.families.parts import Part

_MOST_CELLS = 2**25  # of any one array, which is then 256 MB


@dataclass(frozen=True)
class InnerBlock:
    """What a rule needs to integrate over the subjects' own effects."""

    kernel: Kernel
    subjects: Array
    q: int
    closed_form: Callable[..., list[Array]] | None
    law: Law
    is_mixture: bool
    is_binary: bool
    process: Process | None


@dataclass(frozen=True)
class OuterFactor:
    """Where the effects of one outer grouping stand among the sets."""

    grouping: int
    levels: Array  # those with rows in the block
    effects: Array  # positions among the block's
    sets: Array  # of each level
    places: Array  # by level and effect, within the set


def _rank_within(labels: Array) -> Array:
    """Number the items that share each label, in their order."""
    order = np.argsort(labels, kind="stable")
    ranks = np.empty(len(labels), dtype=np.intp)
    ranks[order] = np.arange(len(labels)) - labels[order].searchsorted(labels[order])
    return ranks


class OuterBlock(Block):
    """A block whose kernel gives the likelihood for given outer effects."""

    def _make_kernel(self, n_threads: int) -> None:
        owners = np.array([self.layout.effect_terms[a].grouping for a in self.effects])
        self.inner_effects = np.flatnonzero(owners == self.groupings[0])
        self.outer_effects = np.flatnonzero(owners != self.groupings[0])
        self._find_sets(owners)
        columns, subjects, places = self._outer_columns()

        # The kernel's parameters: coefficients, outer effects, inner L, the rest.
        inner_index = self.factor_index[np.ix_(self.inner_effects, self.inner_effects)]
        self.outer_positions = np.setdiff1d(self.positions["factor"], inner_index)
        self.shared_positions = np.setdiff1d(np.arange(self.n_params), self.outer_positions)
        k, width = len(self.coefficient_positions), next(iter(columns.values())).shape[1]
        self.local = slice(k, k + width)
        self._in_kernel = np.full(self.n_params, -1)
        numbers = np.arange(len(self.shared_positions))
        self._in_kernel[self.shared_positions] = numbers + width * (numbers >= k)
        self.local_places = np.zeros((len(self.subjects), width), dtype=np.intp)
        self.local_places[subjects, _rank_within(subjects)] = places

        # With outer intercepts alone, in one predictor, a subject feels only their sum.
        first, *others = columns.values()
        self.has_one_shift = not others and first.size > 0 and not np.ptp(first)

        packed = [self._pack_given(part, columns) for part in self.parts]
        q, n_params = len(self.inner_effects), len(self.shared_positions) + width
        self.kernel = Kernel(packed, q, n_params, n_threads)
        self._make_process(packed[0], self._in_kernel)
        self.inner = InnerBlock(
            self.kernel,
            self.subjects,
            q,
            self.closed_form,
            self.law,
            self.is_mixture,
            self.is_binary,
            self.process,
        )
        self._prepare_sums()

    def _find_sets(self, owners: Array) -> None:
        pools = self.pools.values()
        subjects = self.subjects.searchsorted(np.concatenate([p.codes for p in pools]))
        codes = np.vstack([p.other_codes for p in pools]).T
        found = [np.unique(column, return_inverse=True) for column in codes]
        starts = np.cumsum([len(self.subjects), *(len(levels) for levels, _ in found)])
        ends = np.concatenate(
            [start + rows for start, (_, rows) in zip(starts, found, strict=False)]
        )
        self.n_sets, sets = linked_sets(np.tile(subjects, len(found)), ends, starts[-1])
        self.subject_sets = sets[: len(self.subjects)]

        self.outer_factors, filled = [], np.zeros(self.n_sets, dtype=np.intp)
        for k, grouping in enumerate(self.groupings[1:]):
            effects, level_sets = (
                np.flatnonzero(owners == grouping),
                sets[starts[k] : starts[k + 1]],
            )
            first = filled[level_sets] + len(effects) * _rank_within(level_sets)
            places = first[:, None] + np.arange(len(effects))
            filled += len(effects) * np.bincount(level_sets, minlength=self.n_sets)
            self.outer_factors.append(
                OuterFactor(grouping, found[k][0], effects, level_sets, places)
            )
        self.dimension = max(int(filled.max(initial=0)), 1)

    def _outer_columns(self) -> tuple[dict[str, Array], Array, Array]:
        """Give each subject a column for each outer effect that it meets, by predictor.

        Also return the subject and the place of those effects, in the columns' order.
        """
        entries = []
        for part, name in (
            (part, name) for part, p in self.pools.items() for name in p.random
        ):
            pools, (effects, random) = self.pools[part], self._random_columns(part, name)
            subjects = self.subjects.searchsorted(pools.codes)
            for factor, codes in zip(self.outer_factors, pools.other_codes.T, strict=True):
                places = factor.places[factor.levels.searchsorted(codes)]
                for j in np.flatnonzero(np.isin(factor.effects, effects)):
                    values = random[:, effects.searchsorted(factor.effects[j])]
                    entries.append((name, subjects * self.dimension + places[:, j], values))
        keys = np.unique(np.concatenate([key for _, key, _ in entries]))
        subjects, places = np.divmod(keys, self.dimension)
        ranks = _rank_within(subjects)
        width = int(ranks.max(initial=0)) + 1
        self._check_size(width)
        columns = {name: np.zeros((len(key), width)) for name, key, _ in entries}
        for name, key, values in entries:
            columns[name][np.arange(len(key)), ranks[keys.searchsorted(key)]] = values
        return columns, subjects, places

    def _check_size(self, width: int) -> None:
        n_rows = sum(len(pools.codes) for pools in self.pools.values())
        largest = max(
            n_rows * width,
            len(self.subjects) * (self.n_params + width) ** 2,
            self.n_sets * (self.n_params + self.dimension) ** 2,
        )
        if largest > _MOST_CELLS:
            raise ZIBRError(
                f"The design is too large to integrate: {self.dimension} effects of the "
                f"coarser grouping factors are linked, and one subject meets {width}. "
                "Leave out a crossed factor or its slopes, or merge its levels."
            )

    def _pack_given(self, part: Part, outer_columns: dict[str, Array]) -> PackedPart:
        index = self.factor_index[:, self.inner_effects]
        index = np.where(index >= 0, self._in_kernel[index], -1)
        pieces = []
        for name in part.predictors:
            pieces.append(
                self._fixed_piece(part, name, self._in_kernel[self.positions[name]])
            )
            if name in outer_columns:
                used = np.flatnonzero(outer_columns[name].any(axis=0))
                slots = [(part.kernel_predictors.index(name), 0)] * len(used)
                parameters = (self.local.start + used).tolist()
                pieces.append((outer_columns[name].T[used], slots, parameters))
            if name in self.pools[part].random:
                pieces.append(self._factor_piece(part, name, index))
        return self._join(part, pieces)

    def _prepare_sums(self) -> None:
        """Find where each of a subject's parameters stands in its set's (theta, b)."""
        self.wide_places = np.empty((len(self.subjects), self.kernel.n_params), np.intp)
        self.wide_places[:, self._in_kernel[self.shared_positions]] = self.shared_positions
        self.wide_places[:, self.local] = self.n_params + self.local_places
        width = self.n_params + self.dimension
        self._wide_index = self.subject_sets[:, None] * width + self.wide_places

        # Lambda is linear in theta; these are its derivatives in the outer positions.
        shape = (len(self.outer_positions), self.n_sets, self.dimension, self.dimension)
        self.patterns = np.zeros(shape)
        self.place_effects = np.zeros(
            (self.n_sets, self.dimension, len(self.outer_effects))
        )
        for factor in self.outer_factors:
            effects = self.outer_effects.searchsorted(factor.effects)
            self.place_effects[factor.sets[:, None], factor.places, effects] = 1
            index = self.factor_index[np.ix_(factor.effects, factor.effects)]
            for a, b in np.argwhere(index >= 0):
                j = self.outer_positions.searchsorted(index[a, b])
                self.patterns[j, factor.sets, factor.places[:, a], factor.places[:, b]] = 1
        sets, rows, columns, j = map(
            np.array, self.patterns.transpose(1, 2, 3, 0).nonzero()
        )
        starts = sets.searchsorted(np.arange(self.n_sets + 1))
        positions = self.outer_positions[j]
        self.loadings = Loadings(
            starts, rows, columns, positions, self.dimension, self.n_params
        )

    def without_effects(self, theta: Array) -> tuple[float, Array, Array]:
        """Return the log-likelihood, score and Hessian with all random effects at zero."""
        shared, places = self.shared_positions, self._in_kernel[self.shared_positions]
        inner = np.zeros(self.kernel.n_params)
        inner[places] = theta[shared]
        skipped = []
        if self.left_out is not None:
            skipped = np.flatnonzero(self.left_out[self.subject_sets]).tolist()
        value, inner_score, inner_hessian = without_effects(self.kernel, inner, skipped)
        score, hessian = np.zeros(len(theta)), np.zeros((len(theta), len(theta)))
        score[shared] = inner_score[places]
        hessian[np.ix_(shared, shared)] = inner_hessian[np.ix_(places, places)]
        return value, score, hessian

    def summand_levels(self, problem: Problem, grouping: int) -> Array | None:
        """Return the level that holds each set, if one does."""
        if (levels := self.subject_levels(problem, grouping)) is None:
            return None
        by_set = np.empty(self.n_sets, dtype=np.intp)
        by_set[self.subject_sets] = levels
        return by_set if (by_set[self.subject_sets] == levels).all() else None

    def loading(self, theta: Array) -> Array:
        """Return each set's Lambda."""
        by_position = self.patterns.reshape(len(self.patterns), -1)
        return (theta[self.outer_positions] @ by_position).reshape(self.patterns.shape[1:])

    def kernel_thetas(self, theta: Array, outer: Array) -> Array:
        """Return each subject's parameters, given each set's b, at one node or several."""
        nodes = outer.shape[:-2]
        wide = np.empty((*nodes, self.n_sets, self.n_params + self.dimension))
        wide[..., : self.n_params], wide[..., self.n_params :] = theta, outer
        return wide.reshape(*nodes, -1).take(self._wide_index, axis=-1)

    def sum_values(self, values: Array) -> Array:
        """Add up the subjects of each set, at one node or several."""
        if values.ndim == 1:
            return np.bincount(self.subject_sets, values, self.n_sets)
        places = self.subject_sets + self.n_sets * np.arange(len(values))[:, None]
        sums = np.bincount(places.ravel(), values.ravel(), len(values) * self.n_sets)
        return sums.reshape(len(values), self.n_sets)

    def sum_squares(self, vectors: Array) -> Array:
        """Add up the outer products of the vectors of each set's subjects."""
        if self.n_sets == 1:
            return (vectors.T @ vectors)[None]
        places = np.tile(np.arange(vectors.shape[1]), (len(vectors), 1))
        squares = vectors[:, :, None] * vectors[:, None]
        width = vectors.shape[1]
        return add_by_set(vectors, squares, places, self.subject_sets, self.n_sets, width)[
            1
        ]

    def sum_derivatives(self, scores: Array, hessians: Array) -> tuple[Array, Array]:
        """Return each set's score and Hessian in (theta, b), node after node."""
        width = self.n_params + self.dimension
        return add_by_set(
            scores, hessians, self.wide_places, self.subject_sets, self.n_sets, width
        )


def make_block(
    problem: Problem,
    parts: tuple[Part, ...],
    separations: Mapping[str, Separation] | None = None,
    rotate: bool = True,
    n_threads: int = 1,
) -> Block:
    """Return the kind of block that the parts' grouping factors call for."""
    kind = OuterBlock if len(block_groupings(problem, parts)) > 1 else Block
    return kind(problem, parts, separations, rotate, n_threads)
