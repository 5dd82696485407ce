"""A block: parts that share random effects, standardised and packed for the kernels.

A block's own parameter vector, theta, has its fixed effects, the entries of L by
column, and then its other predictors' coefficients, all for standardised columns. The
parameter of a serial process comes last.
"""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import numpy as np

from zibrmix._arrays import Array
from zibrmix._core.kernel import Kernel
from zibrmix._core.matrices import largest_predictor, largest_size
from zibrmix._core.plain import without_effects
from zibrmix._core.steps import Restriction
from zibrmix.estimation.blocks.pooling import (
    Pools,
    pool_rows,
    standardise,
    standardise_effects,
)
from zibrmix.estimation.blocks.process import Process
from zibrmix.estimation.blocks.separation import Separation
from zibrmix.estimation.problem import Layout, Problem
from zibrmix.estimation.random_terms import finest, parent_levels
from zibrmix.families.laws import Law
from zibrmix.families.parts import PRECISION, Form, Part

_LARGEST_LOG_SHARPNESS = 23.0  # 1e10, where a log density errs by about 1e-5
_SUSPECT_LOGIT = 3.0


def block_parts(layout: Layout) -> list[tuple[Part, ...]]:
    """Split the model into the blocks whose likelihoods multiply."""
    clusters = {
        part: {layout.cholesky.clusters[a] for a in layout.effects_in((part,))}
        for part in layout.parts
    }
    blocks: list[set[Part]] = []
    for part in layout.parts:
        linked = [b for b in blocks if any(clusters[part] & clusters[other] for other in b)]
        blocks = [*(b for b in blocks if b not in linked), {part}.union(*linked)]
    ordered = [tuple(part for part in layout.parts if part in block) for block in blocks]
    return sorted(ordered, key=lambda parts: layout.parts.index(parts[0]))


def may_hide_separation(part: Part) -> bool:
    """Tell whether a fit can gain too little from separated rows to take them far out."""
    return part.law.can_separate and (part.law.has_precision or part.form != Form.AS_IS)


def block_groupings(problem: Problem, parts: tuple[Part, ...]) -> list[int]:
    """List the groupings of a block's effects. The first, the finest, has its subjects."""
    used = {
        problem.layout.effect_terms[a].grouping for a in problem.layout.effects_in(parts)
    }
    process = problem.layout.process_of(parts)
    subjects = process.grouping if process else finest(problem.groupings, used or None)
    return [subjects, *sorted(used - {subjects})]


# Which of a part's kernel_predictors a column feeds, and times which effect, from 1 up.
Slot = tuple[int, int]
# Some of a design's columns, as rows, with their slots and parameters.
Piece = tuple[Array, list[Slot], list[int]]


@dataclass(frozen=True)
class PackedPart:
    """One part as the kernel reads it; see ``Rows`` in ``simd/sweeps.h``."""

    density: str
    link: int
    has_precision: bool
    form: int
    starts: Array
    slot: list[Slot]
    parameter: list[int]
    columns: Array  # one row each: the count, the statistics, the offsets, the design

    @classmethod
    def of(
        cls,
        part: Part,
        starts: Array,
        slot: list[Slot],
        parameter: list[int],
        columns: Array,
    ) -> "PackedPart":
        """Describe a part's distribution, beside its rows."""
        law = part.law
        kind = law.density, law.link_number, law.has_precision, part.form
        return cls(*kind, starts, slot, parameter, columns)


@dataclass(frozen=True)
class Absorbers:
    """Fixed columns that equal a random column times a number for each subject."""

    levels: Array  # subjects by absorbers
    effect_directions: Array
    theta_directions: Array


class Block:
    """The kernel of a block, and the linear map from theta to the model's vector.

    Parameters
    ----------
    problem : Problem
    parts : tuple of Part
        One entry of :func:`block_parts`.
    separations : dict, optional
        By predictor, rows of its part to leave out.
    rotate : bool
        Make the columns orthogonal. Otherwise they are only scaled.
    n_threads : int
    """

    restriction: Restriction | None = None
    process: Process | None = None
    left_out: Array | None = None  # terms of the likelihood's sum that it skips

    def __init__(
        self,
        problem: Problem,
        parts: tuple[Part, ...],
        separations: Mapping[str, Separation] | None = None,
        rotate: bool = True,
        n_threads: int = 1,
    ) -> None:
        self.parts, self.layout, self._is_rotated = parts, problem.layout, rotate
        self.effects = self.layout.effects_in(parts)
        self.q = len(self.effects)
        self.groupings = block_groupings(problem, parts)
        grouping = problem.groupings[self.groupings[0]]
        self.pools: dict[Part, Pools] = {}
        for part in parts:
            left = [
                s.rows for name, s in (separations or {}).items() if name in part.locations
            ]
            kept = ~np.any(left, axis=0) if left else None
            self.pools[part] = pool_rows(problem, part, self.groupings, kept)
        self.is_binary = problem.is_binary(parts[0])
        self.locations = [name for part in parts for name in part.locations]
        seen = np.zeros(len(grouping.levels) + 1, dtype=bool)
        seen[-1] = True  # where the last subject's rows end
        for pools in self.pools.values():
            seen[pools.codes] = True
        self._subject_bounds = seen.nonzero()[0]
        self.subjects = self._subject_bounds[:-1]
        self._map_parameters(rotate)
        self._make_kernel(n_threads)

    def _make_kernel(self, n_threads: int) -> None:
        packed = [self._pack(part) for part in self.parts]
        self.kernel = Kernel(packed, self.q, self.n_params, n_threads)
        self._make_process(packed[0], np.arange(self.n_params))

    def _make_process(self, packed: PackedPart, in_kernel: Array) -> None:
        if term := self.layout.process_of(self.parts):
            positions = int(self.positions["rho"][0]), self.diagonal[-1]
            times = self.pools[self.parts[0]].times
            self.process = Process(
                term.rho, packed, times, self.kernel, positions, in_kernel
            )

    def under(self, restriction: Restriction) -> "Block":
        """Return a smaller model that shares this block's kernel and its theta."""
        smaller = copy.copy(self)
        smaller.restriction = restriction
        return smaller

    def _map_parameters(self, rotate: bool) -> None:
        layout = self.layout
        scalings = {
            name: standardise(matrix, rotate)
            for pools in self.pools.values()
            for name, matrix in pools.fixed.items()
        }
        entries = [
            (b, a)
            for b in range(self.q)
            for a in range(b, self.q)
            if (self.effects[a], self.effects[b]) in layout.cholesky.entries
        ]
        sizes = {name: scalings[name][0].shape[1] for name in self.locations}
        sizes["factor"] = len(entries)
        sizes |= {name: transform.shape[1] for name, (transform, _, _) in scalings.items()}
        if term := layout.process_of(self.parts):
            sizes["rho"] = 1
        self.n_params = sum(sizes.values())
        self.positions, self._stretches, first = {}, {}, 0
        for name, size in sizes.items():
            self.positions[name] = np.arange(first, first + size)
            self._stretches[name] = slice(first, first + size)
            first += size

        self.matrix = np.zeros((layout.n_params, self.n_params))
        self.inverse = np.zeros((self.n_params, layout.n_params))
        self.null = np.zeros((layout.n_params, 0))
        for name, (transform, inverse, null) in scalings.items():
            self.matrix[layout.slices[name], self._stretches[name]] = transform
            self.inverse[self._stretches[name], layout.slices[name]] = inverse
            if null.size:
                embedded = np.eye(layout.n_params)[:, layout.slices[name]] @ null
                self.null = np.column_stack([self.null, embedded])
        self._map_factor(entries, rotate)
        if term:
            self.matrix[layout.rho_position(term), -1] = 1
            self.inverse[-1, layout.rho_position(term)] = 1

    def _map_factor(self, entries: list[tuple[int, int]], rotate: bool) -> None:
        layout, effects = self.layout, self.effects
        self.effect_transform = np.zeros((self.q, self.q))
        self.effect_inverse = np.zeros((self.q, self.q))
        for pools in self.pools.values():
            for name, random in pools.random.items():
                own = self._effects_of(name)
                clusters = [layout.cholesky.clusters[a] for a in effects[own]]
                self.effect_transform[own, own], self.effect_inverse[own, own] = (
                    standardise_effects(random, clusters, rotate)
                )
        self.factor_index = np.full((self.q, self.q), -1, dtype=np.intc)
        for position, (b, a) in zip(self.positions["factor"], entries, strict=True):
            self.factor_index[a, b] = position
            for other in (row for column, row in entries if column == b):
                index = layout.n_fixed + layout.cholesky.entries.index(
                    (effects[other], effects[b])
                )
                self.matrix[index, position] = self.effect_transform[other, a]
                self.inverse[position, index] = self.effect_inverse[a, other]
        self.diagonal: list[int] = self.factor_index.diagonal().tolist()

    def _effects_of(self, predictor: str) -> slice:
        own = self.layout.effects_of(predictor)
        first = self.effects.index(own[0])
        return slice(first, first + len(own))

    def _random_columns(self, part: Part, predictor: str) -> tuple[Array, Array]:
        """Return a predictor's effects, and their standardised columns on its pools."""
        effects = self._effects_of(predictor)
        transform = self.effect_transform[effects, effects]
        return np.arange(self.q)[effects], self.pools[part].random[predictor] @ transform

    def _pack(self, part: Part) -> PackedPart:
        pieces = []
        for name in part.predictors:
            pieces.append(self._fixed_piece(part, name, self.positions[name]))
            if name in self.pools[part].random:
                pieces.append(self._factor_piece(part, name, self.factor_index))
        return self._join(part, pieces)

    def _fixed_piece(self, part: Part, predictor: str, parameters: Array) -> Piece:
        slot = part.kernel_predictors.index(predictor), 0
        return self.columns[predictor].T, [slot] * len(parameters), parameters.tolist()

    def _factor_piece(self, part: Part, predictor: str, index: Array) -> Piece:
        """Give a column to each entry of L; ``index`` has their parameters, or -1."""
        effects, random = self._random_columns(part, predictor)
        by_effect, k = index[effects].T, part.kernel_predictors.index(predictor)
        multiplied, rows = np.nonzero(by_effect >= 0)
        slots = [(k, effect + 1) for effect in multiplied.tolist()]
        return random.T.take(rows, axis=0), slots, by_effect[multiplied, rows].tolist()

    def _join(self, part: Part, pieces: list[Piece]) -> PackedPart:
        pools = self.pools[part]
        designs, slots, parameters = zip(*pieces, strict=True)
        columns = [pools.count[None], pools.statistics, pools.offsets, *designs]
        joined = np.empty((sum(map(len, columns)), len(pools.count)))
        return PackedPart.of(
            part,
            pools.codes.searchsorted(self._subject_bounds),
            list(chain(*slots)),
            list(chain(*parameters)),
            np.concatenate(columns, out=joined),
        )

    @cached_property
    def columns(self) -> dict[str, Array]:
        """Each predictor's standardised columns, on its part's pools."""
        return {
            name: matrix @ self.matrix[self.layout.slices[name], self._stretches[name]]
            for pools in self.pools.values()
            for name, matrix in pools.fixed.items()
        }

    @property
    def coefficient_positions(self) -> Array:
        """Positions in theta of the fixed effects, which REML integrates out."""
        return np.arange(sum(len(self.positions[name]) for name in self.locations))

    @cached_property
    def closed_form(self) -> Callable[..., list[Array]] | None:
        """The kernel that integrates this block exactly, if there is one."""
        return (
            self.parts[0].law.closed_form
            if self.layout.has_closed_form(self.parts)
            else None
        )

    @property
    def subject_effects(self) -> list[int]:
        """Those of its effects that belong to its subjects; a process comes last."""
        terms = self.layout.effect_terms
        return [a for a in self.effects if terms[a].grouping == self.groupings[0]]

    @property
    def random_predictors(self) -> list[str]:
        """The predictors that have random effects."""
        return [name for pools in self.pools.values() for name in pools.random]

    @property
    def is_mixture(self) -> bool:
        """Whether a zero can come from either of two sources."""
        return self.parts[0].form == Form.INFLATED

    @property
    def law(self) -> Law:
        """The law of its first part."""
        return self.parts[0].law

    def without_effects(self, theta: Array) -> tuple[float, Array, Array]:
        """Return the log-likelihood, score and Hessian with all random effects at zero."""
        skipped = [] if self.left_out is None else np.flatnonzero(self.left_out).tolist()
        return without_effects(self.kernel, theta, skipped)

    def subject_levels(self, problem: Problem, grouping: int) -> Array | None:
        """Return the level of a grouping that holds each subject; None unless nested."""
        if grouping == self.groupings[0]:
            return self.subjects
        parents = parent_levels(
            problem.groupings[self.groupings[0]], problem.groupings[grouping]
        )
        return None if parents is None else parents[self.subjects]

    def summand_levels(self, problem: Problem, grouping: int) -> Array | None:
        """Return the level that holds each term of the likelihood's sum, if one does."""
        return self.subject_levels(problem, grouping)

    def may_separate(self, theta: Array) -> bool:
        """Tell whether some logit is far out, as those of separated rows would be."""
        for part, pools in self.pools.items():
            if part.law.can_separate and not may_hide_separation(part):
                fixed = self.columns[part.name] @ theta[self._stretches[part.name]]
                logits = part.law.link.to_own(fixed + pools.offsets[0])
                if abs(logits).max(initial=0) > _SUSPECT_LOGIT:
                    return True
        return False

    def largest_factor(self, theta: Array) -> float:
        """Return the largest entry of L, in size."""
        factor = self._stretches["factor"]
        return largest_size(theta, factor.start, factor.stop)

    def largest_factor_of(self, predictor: str, theta: Array) -> float:
        """Return the largest in the rows of one predictor's effects."""
        if predictor not in self.random_predictors:
            return 0.0
        index = self.factor_index[self._effects_of(predictor)]
        return float(abs(theta[index[index >= 0]]).max())

    def project(self, predictor: str, target: Array | float) -> Array:
        """Return the coefficients whose predictor is nearest to a target."""
        columns = self.columns[predictor]
        target = np.zeros(len(columns)) + target
        if self._is_rotated:
            return target @ columns / len(columns)
        return np.linalg.solve(columns.T @ columns, columns.T @ target)

    @cached_property
    def _log_sharpness_offset(self) -> Array:
        pools = self.pools[self.parts[0]]
        return pools.offsets[1] + self.layout.family.log_sharpness(pools.statistics)

    def mean_log_precision(self, theta: Array) -> float:
        """Return the log precision, averaged over the pools."""
        pools = self.pools[self.parts[0]]
        values = self.columns[PRECISION] @ theta[self._stretches[PRECISION]]
        return float((values + pools.offsets[1]).sum() / max(len(values), 1))

    def is_too_precise(self, theta: Array, margin: float = 0.0) -> bool:
        """Tell whether some row's density is so narrow that rounding spoils it."""
        if PRECISION not in self.positions:
            return False
        columns, first = self.columns[PRECISION], self._stretches[PRECISION].start
        sharpest = largest_predictor(columns, theta, first, self._log_sharpness_offset)
        return sharpest + margin > _LARGEST_LOG_SHARPNESS

    def moment_start(self) -> Array:
        """Return a theta with a constant mean and precision, and no random effects."""
        theta = np.zeros(self.n_params)
        for part, pools in self.pools.items():
            if not len(pools.count):
                continue
            values = part.moment_start(pools.statistics, pools.count, pools.offsets[0])
            for name in part.predictors:
                target = values[name] - pools.offsets[part.kernel_predictors.index(name)]
                theta[self.positions[name]] = self.project(name, target)
        if self.process:
            theta[self.process.rho_position] = self.process.start()
        return theta

    @cached_property
    def absorbed_columns(self) -> list[tuple[int, int, Array]]:
        """List each effect, a coefficient that can absorb its mean, and the levels."""
        found = []
        for pools, name in ((p, name) for p in self.pools.values() for name in p.random):
            subject, fixed = self.subjects.searchsorted(pools.codes), pools.fixed[name]
            for effect, random in enumerate(
                pools.random[name].T, self._effects_of(name).start
            ):
                sample = np.flatnonzero(random)
                levels = np.zeros((len(self.subjects), fixed.shape[1]))
                levels[subject[sample]] = fixed[sample] / random[sample, None]
                error = np.abs(levels[subject] * random[:, None] - fixed)
                exact = (error <= 1e-10 * np.abs(fixed)).all(axis=0)
                first = self.layout.slices[name].start
                found += [
                    (effect, first + j, levels[:, j])
                    for j in np.flatnonzero(exact & levels.any(axis=0))
                ]
        return found

    def absorbers(self) -> Absorbers:
        """Return the directions of parameter expansion."""
        effects = [effect for effect, _, _ in self.absorbed_columns]
        coefficients = [index for _, index, _ in self.absorbed_columns]
        levels = [level for _, _, level in self.absorbed_columns]
        return Absorbers(
            np.ascontiguousarray(np.reshape(levels, (len(levels), len(self.subjects))).T),
            np.ascontiguousarray(self.effect_inverse[:, effects].T),
            np.ascontiguousarray(self.inverse[:, coefficients].T),
        )
