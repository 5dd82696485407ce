"""A part's rows as the kernels take them: pooled by subject, and standardised."""

from dataclasses import dataclass

import numpy as np

from zibrmix._arrays import Array
from zibrmix._core.pools import merge_rows
from zibrmix.estimation.problem import Problem
from zibrmix.estimation.rank import column_norms, find_basis, quick_triangle
from zibrmix.families.laws import N_STATISTICS
from zibrmix.families.parts import Part


@dataclass(frozen=True)
class Pools:
    """Each pool stands for the rows that share a subject, a weight and all covariates."""

    codes: Array  # of the subjects
    other_codes: Array  # a column for each of the block's other groupings
    fixed: dict[str, Array]  # by predictor
    random: dict[str, Array]  # by predictor, for those with random effects
    count: Array
    statistics: Array  # one row for each of the law's
    offsets: Array  # a row for each of the part's kernel_predictors
    times: Array  # of the part's serial process, in order within each subject; else empty
    unit: float  # of the part's own predictor, as the kernels see it


def pool_rows(
    problem: Problem, part: Part, groupings: list[int], kept: Array | None
) -> Pools:
    """Pool a part's rows, or those that are ``kept``. The subjects' grouping is first."""
    design, rows = problem.design, part.rows(problem.y).nonzero()[0]
    response = problem.response(part)
    if kept is not None:
        rows, response = rows[kept], response[kept]
    with_effects = [name for name in part.predictors if name in design.random]
    matrices = [design.fixed[name] for name in part.predictors]
    matrices[1:1] = [design.random[name] for name in with_effects]
    offsets = [predictor_offset(problem, part, name) for name in part.kernel_predictors]
    # In other units, y and eta shrink alike, and the precision grows by the square.
    if (unit := part.law.unit(problem.response(part), offsets[0])) != 1:
        names = [part.name, *with_effects, *part.predictors[1:]]
        pairs = zip(names, matrices, strict=True)
        matrices = [each / unit if name == part.name else each for name, each in pairs]
        response = response / unit
        offsets = [offsets[0] / unit, offsets[1] + 2 * np.log(unit)]
    codes, *others = (problem.groupings[position].codes for position in groupings)
    vectors = [vector[None] for vector in (*offsets, *others)]
    columns = np.concatenate([*(matrix.T for matrix in matrices), *vectors])
    columns, codes = columns.take(rows, axis=1), codes[rows].astype(np.intp, copy=False)
    weights = (
        np.ones((0, len(rows))) if problem.weights is None else problem.weights[None, rows]
    )
    keys = np.concatenate([columns, part.pooling_keys(response), weights])
    times, points = np.zeros(0), codes
    if part.name in design.times:  # each subject's rows at one time are pooled in turn
        times = design.times[part.name][rows]
        distinct, ranks = np.unique(times, return_inverse=True)
        points = codes * len(distinct) + ranks
    order, pool, firsts = merge_rows(np.ascontiguousarray(keys), points)

    count = np.bincount(pool)
    statistics = np.zeros((N_STATISTICS, len(count)))
    for row, values in enumerate(part.law.statistics(response[order], pool)):
        statistics[row] = values
    statistics[-1] -= np.log(unit)  # the log Jacobian
    rest, pieces = columns.take(firsts, axis=1).T, []
    for matrix in matrices:
        pieces.append(rest[:, : matrix.shape[1]])
        rest = rest[:, matrix.shape[1] :]
    random = {name: pieces.pop(1) for name in with_effects}
    fixed = dict(zip(part.predictors, pieces, strict=True))
    other_codes, pool_offsets = rest[:, len(offsets) :], rest[:, : len(offsets)].T
    return Pools(
        codes[firsts],
        other_codes.astype(np.intp),
        fixed,
        random,
        count * weights[0, firsts] if len(weights) else count,
        statistics,
        pool_offsets,
        times[firsts] if times.size else times,
        unit,
    )


def predictor_offset(problem: Problem, part: Part, predictor: str) -> Array:
    """Return the offset of one of a part's kernel predictors, on all rows."""
    if predictor in part.predictors:
        return problem.design.offsets[predictor]
    return np.full(len(problem.y), part.absent_value(predictor))


def standardise(matrix: Array, rotate: bool) -> tuple[Array, Array, Array]:
    """Return T with unit mean squares in matrix @ T, T's inverse, and the null space."""
    root_n = max(len(matrix), 1) ** 0.5
    if rotate and (found := quick_triangle(matrix)):
        return found[1] * root_n, found[0] / root_n, np.zeros((matrix.shape[1], 0))
    basis = find_basis(matrix)
    triangle = basis.triangle * np.sign(np.diag(basis.triangle))[:, None]
    triangle = (triangle if rotate else np.diag(column_norms(triangle))) / root_n
    identity = np.eye(matrix.shape[1])
    transform = identity[:, basis.kept] @ np.linalg.inv(triangle)
    if not basis.null.size:
        return transform, triangle, basis.null
    dropped = np.delete(identity, basis.kept, axis=0)
    aliases = basis.null / (dropped @ basis.null).sum(axis=0)
    return transform, triangle @ (identity - aliases @ dropped)[basis.kept], basis.null


def standardise_effects(
    matrix: Array, clusters: list[int], rotate: bool
) -> tuple[Array, Array]:
    """Return a lower triangular T that mixes only correlated effects, and its inverse."""
    root_n = max(len(matrix), 1) ** 0.5
    if rotate and len(set(clusters)) == 1 and (found := quick_triangle(matrix[:, ::-1])):
        return found[1][::-1, ::-1] * root_n, found[0][::-1, ::-1] / root_n
    transform = np.diag(root_n / column_norms(matrix))
    for label in set(clusters):
        members = np.flatnonzero(np.equal(clusters, label))[::-1]
        if rotate and len(members) > 1:
            rotation = standardise(matrix[:, members], rotate)[0]
            if rotation.shape[1] == len(members):
                transform[np.ix_(members, members)] = rotation
    return transform, np.linalg.inv(transform)
