"""A block: parts that share random effects, standardised and packed for the kernels.

A block's own parameter vector, theta, has its coefficients, the entries of L by
column, and then its precision coefficients, all for standardised columns.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import logit

from zibrmix._arrays import Array
from zibrmix._core.kernel import Kernel
from zibrmix.estimation.problem import Layout, Problem, part_rows
from zibrmix.estimation.rank import column_norms, find_basis
from zibrmix.estimation.separation import Separation

_LARGEST_LOG_SHAPE = 23.0  # a shape of 1e10, where a log density errs by about 1e-5


def block_parts(layout: Layout) -> list[tuple[str, ...]]:
    """Split the model into the blocks whose likelihoods multiply."""
    labels = [
        {layout.clusters[a] for a in layout.effects_of(part)}
        for part in ("abundance", "presence")
    ]
    joined = [("abundance", "presence")] if labels[0] & labels[1] else []
    alone = [part for part in layout.sizes if part != "precision"]
    return [*joined, *((part,) for part in alone if not joined or part == "one")]


@dataclass(frozen=True)
class PackedPart:
    """One part as the kernel reads it; ``simd/sweeps.h`` explains the slots."""

    is_beta: bool
    starts: Array
    design: Array
    slot: Array
    parameter: Array
    values: Array  # rows of count, the two statistics, and the two offsets


@dataclass(frozen=True)
class Absorbers:
    """Fixed columns that equal a random column times a number for each subject."""

    levels: Array  # subjects by absorbers
    effect_directions: Array
    theta_directions: Array


@dataclass(frozen=True)
class _Pooled:
    """A part's rows by subject, with those of equal covariates merged."""

    codes: Array
    fixed: Array
    random: Array
    precision: Array
    values: Array


def _pool_rows(problem: Problem, part: str, rows: Array) -> _Pooled:
    design, is_beta = problem.design, part == "abundance"
    nothing = np.zeros((len(problem.y), 0))
    matrices = [
        design.fixed[part],
        design.random.get(part, nothing),
        design.fixed["precision"] if is_beta else nothing,
    ]
    offsets = [design.offsets[part], design.offsets["precision" if is_beta else part]]
    covariates = np.column_stack([*matrices, *offsets])[rows]
    codes, y = problem.codes[rows], problem.y[rows]

    # Any key puts equal rows side by side; rows are merged only if they are equal.
    key = (covariates * np.sqrt(np.arange(2, covariates.shape[1] + 2))).sum(axis=1)
    order = np.lexsort((key, codes))
    covariates, codes, y = covariates[order], codes[order], y[order]
    differs = np.ones(len(y), dtype=bool)
    differs[1:] = (codes[1:] != codes[:-1]) | (covariates[1:] != covariates[:-1]).any(
        axis=1
    )
    pool = np.cumsum(differs) - 1

    success = y > 0 if part == "presence" else y == 1
    statistics = (np.log(y), np.log1p(-y)) if is_beta else (success, ~success)
    count = np.bincount(pool)
    means = [np.bincount(pool, statistic) / count for statistic in statistics]
    covariates = covariates[differs]
    edges = np.cumsum([matrix.shape[1] for matrix in matrices])
    fixed, random, precision, pooled_offsets = np.split(covariates, edges, axis=1)
    values = np.vstack([count, *means, pooled_offsets.T])
    return _Pooled(codes[differs], fixed, random, precision, values)


def _standardise(matrix: Array, rotate: bool) -> tuple[Array, Array, Array]:
    """Return T with unit mean squares in matrix @ T, T's inverse, and the null space."""
    basis, root_n = find_basis(matrix), np.sqrt(max(len(matrix), 1))
    triangle = basis.triangle * np.sign(np.diag(basis.triangle))[:, None]
    triangle = (triangle if rotate else np.diag(column_norms(triangle))) / root_n
    identity = np.eye(matrix.shape[1])
    transform = identity[:, basis.kept] @ np.linalg.inv(triangle)
    if not basis.null.size:
        return transform, triangle, basis.null
    dropped = np.delete(identity, basis.kept, axis=0)
    aliases = basis.null / (dropped @ basis.null).sum(axis=0)
    return transform, triangle @ (identity - aliases @ dropped)[basis.kept], basis.null


def _standardise_effects(matrix: Array, clusters: Array, rotate: bool) -> Array:
    """Return a lower triangular T that mixes only correlated effects."""
    transform = np.diag(np.sqrt(max(len(matrix), 1)) / column_norms(matrix))
    for label in set(clusters):
        members = np.flatnonzero(clusters == label)[::-1]
        if rotate and len(members) > 1:
            rotation = _standardise(matrix[:, members], rotate)[0]
            if rotation.shape[1] == len(members):
                transform[np.ix_(members, members)] = rotation
    return transform


class Block:
    """The kernel of a block, and the linear map from theta to the model's vector.

    Parameters
    ----------
    problem : Problem
    parts : tuple of str
        One entry of :func:`block_parts`.
    separation : Separation, optional
        Rows of the logistic part to leave out.
    rotate : bool
        Make the columns orthogonal. Otherwise they are only scaled.
    n_threads : int
    """

    def __init__(
        self,
        problem: Problem,
        parts: tuple[str, ...],
        separation: Separation | None = None,
        rotate: bool = True,
        n_threads: int = 1,
    ) -> None:
        self.parts, self.layout = parts, problem.layout
        self.effects = [a for part in parts for a in self.layout.effects_of(part)]
        self.q = len(self.effects)
        self._pooled: dict[str, _Pooled] = {}
        for part in parts:
            rows = part_rows(problem.y, part)
            if separation is not None and part != "abundance":
                rows[rows] = ~separation.rows
            self._pooled[part] = _pool_rows(problem, part, rows)
        seen = np.zeros(problem.n_groups, dtype=bool)
        for pooled in self._pooled.values():
            seen[pooled.codes] = True
        self.subjects = np.flatnonzero(seen)
        self._map_parameters(rotate)
        self.packed = [self._pack(part) for part in parts]
        self.kernel = Kernel(self.packed, self.q, self.n_params, n_threads)

    def _map_parameters(self, rotate: bool) -> None:
        layout = self.layout
        matrices = {part: pooled.fixed for part, pooled in self._pooled.items()}
        if "abundance" in self.parts:
            matrices["precision"] = self._pooled["abundance"].precision
        scalings = {part: _standardise(x, rotate) for part, x in matrices.items()}
        entries = [
            (b, a)
            for b in range(self.q)
            for a in range(b, self.q)
            if (self.effects[a], self.effects[b]) in layout.entries
        ]
        sizes = {part: scalings[part][0].shape[1] for part in self.parts}
        sizes["factor"] = len(entries)
        if "precision" in scalings:
            sizes["precision"] = scalings["precision"][0].shape[1]
        self.n_params = sum(sizes.values())
        stretches = np.split(np.arange(self.n_params), np.cumsum(list(sizes.values())))
        self.positions = dict(zip(sizes, stretches, strict=False))

        self.matrix = np.zeros((layout.n_params, self.n_params))
        self.inverse = np.zeros((self.n_params, layout.n_params))
        self.null = np.zeros((layout.n_params, 0))
        for part, (transform, inverse, null) in scalings.items():
            self.matrix[layout.slices[part], self.positions[part]] = transform
            self.inverse[self.positions[part], layout.slices[part]] = inverse
            embedded = np.eye(layout.n_params)[:, layout.slices[part]] @ null
            self.null = np.column_stack([self.null, embedded])
        self._map_factor(entries, rotate)

    def _map_factor(self, entries: list[tuple[int, int]], rotate: bool) -> None:
        layout, effects = self.layout, self.effects
        self.effect_transform = np.zeros((self.q, self.q))
        for part, pooled in self._pooled.items():
            own = self._own_effects(part)
            clusters = np.array(layout.clusters)[layout.effects_of(part)]
            self.effect_transform[np.ix_(own, own)] = _standardise_effects(
                pooled.random, clusters, rotate
            )
        self.effect_inverse = np.linalg.inv(self.effect_transform)
        self.factor_index = np.full((self.q, self.q), -1, dtype=np.intc)
        for position, (b, a) in zip(self.positions["factor"], entries, strict=True):
            self.factor_index[a, b] = position
            for other in (row for column, row in entries if column == b):
                index = layout.n_fixed + layout.entries.index((effects[other], effects[b]))
                self.matrix[index, position] = self.effect_transform[other, a]
                self.inverse[position, index] = self.effect_inverse[a, other]

    def _own_effects(self, part: str) -> Array:
        return np.flatnonzero([self.layout.effect_parts[a] == part for a in self.effects])

    def _standardised(self, matrix: Array, part: str) -> Array:
        return matrix @ self.matrix[self.layout.slices[part], self.positions[part]]

    def _pack(self, part: str) -> PackedPart:
        pooled, own = self._pooled[part], self._own_effects(part)
        random = pooled.random @ self.effect_transform[np.ix_(own, own)]
        slot, row = np.nonzero(self.factor_index[own].T >= 0)
        columns = [self._standardised(pooled.fixed, part), random[:, row]]
        slots = [np.zeros(columns[0].shape[1]), slot + 1]
        parameters = [self.positions[part], self.factor_index[own[row], slot]]
        if part == "abundance":
            columns.append(self._standardised(pooled.precision, "precision"))
            slots.append(np.full(columns[-1].shape[1], self.q + 1))
            parameters.append(self.positions["precision"])
        starts = np.append(pooled.codes.searchsorted(self.subjects), len(pooled.codes))
        return PackedPart(
            part == "abundance",
            starts,
            np.ascontiguousarray(np.hstack(columns)),
            np.concatenate(slots).astype(np.intc),
            np.concatenate(parameters).astype(np.intc),
            pooled.values,
        )

    @property
    def coefficient_positions(self) -> Array:
        """Positions in theta of the fixed effects, which REML integrates out."""
        return np.arange(sum(len(self.positions[part]) for part in self.parts))

    def _columns(self, part: str) -> Array:
        packed = self.packed[0 if part == "precision" else self.parts.index(part)]
        return packed.design[:, packed.parameter.searchsorted(self.positions[part])]

    def _project(self, part: str, target: Array) -> Array:
        """Return the coefficients whose predictor is nearest to a target."""
        columns = self._columns(part)
        return np.linalg.solve(columns.T @ columns, columns.T @ target)

    @cached_property
    def _shape_predictor(self) -> tuple[Array, Array]:
        _, log_y, log_1my, _, offset = self.packed[0].values
        return self._columns("precision"), offset + np.minimum(log_y, log_1my)

    def is_too_precise(self, theta: Array, margin: float = 0.0) -> bool:
        """Tell whether some row's Beta is so narrow that rounding spoils its density."""
        if "abundance" not in self.parts:
            return False
        columns, shift = self._shape_predictor
        log_shapes = columns @ theta[self.positions["precision"]] + shift
        return bool(log_shapes.max() + margin > _LARGEST_LOG_SHAPE)

    @cached_property
    def unit_precision(self) -> Array:
        """The change of coefficients that adds 1 to every log precision."""
        return self._project("precision", np.ones(len(self.packed[0].design)))

    def moment_start(self) -> Array:
        """Return a theta with a constant mean and precision, and no random effects."""
        theta = np.zeros(self.n_params)
        for part, packed in zip(self.parts, self.packed, strict=True):
            count, statistic, _, offset, precision_offset = packed.values
            values = np.exp(statistic) if packed.is_beta else 0.01 + 0.98 * statistic
            if not len(values):
                continue
            mean = np.clip(values @ count / count.sum(), 1e-100, 1 - 1e-15)
            theta[self.positions[part]] = self._project(part, logit(mean) - offset)
            if packed.is_beta:
                ceiling = mean * (1 - mean)
                phi = max(ceiling / max(values.var(), (0.1 * ceiling) ** 2) - 1, 0.5)
                target = np.log(phi) - precision_offset
                theta[self.positions["precision"]] = self._project("precision", target)
        return theta

    @cached_property
    def absorbed_columns(self) -> list[tuple[int, int, Array]]:
        """List each effect, a coefficient that can absorb its mean, and the levels."""
        found = []
        for part, pooled in self._pooled.items():
            subject = self.subjects.searchsorted(pooled.codes)
            for effect, random in zip(
                self._own_effects(part), pooled.random.T, strict=True
            ):
                sample = np.flatnonzero(random)
                levels = np.zeros((len(self.subjects), pooled.fixed.shape[1]))
                levels[subject[sample]] = pooled.fixed[sample] / random[sample, None]
                error = np.abs(levels[subject] * random[:, None] - pooled.fixed)
                exact = (error <= 1e-10 * np.abs(pooled.fixed)).all(axis=0)
                first = self.layout.slices[part].start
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
