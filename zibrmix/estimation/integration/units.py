"""What an integral says of a block's units: their scores, and their posteriors."""

from dataclasses import replace

import numpy as np

from zibrmix._arrays import Array
from zibrmix.estimation.blocks.block import Block
from zibrmix.estimation.blocks.outer_block import OuterBlock
from zibrmix.estimation.integration.likelihood import Subjects, sharpened
from zibrmix.estimation.integration.outer_likelihood import OuterRule, Sets
from zibrmix.estimation.integration.outer_mode import subject_roots
from zibrmix.estimation.integration.rules import make_rule
from zibrmix.estimation.integration.serial import Paths, SerialGrid
from zibrmix.estimation.problem import Problem
from zibrmix.estimation.solution import Posterior, Units


def units_of(
    block: Block, problem: Problem, found: Subjects, grouping: int | None
) -> Units:
    """Share the score and Hessian among a grouping's levels, which hold the subjects.

    With None, they go to the levels of all groupings, numbered in turn.
    """
    if len(problem.groupings) == 1:
        return Units(block.subjects, found.scores, found.hessians)
    if grouping is None and not isinstance(block, OuterBlock):
        first = sum(problem.n_levels[: block.groupings[0]])
        return Units(first + block.subjects, found.scores, found.hessians)
    if (
        grouping is not None
        and (levels := block.summand_levels(problem, grouping)) is not None
    ):
        return Units.added_up(levels, found.scores, found.hessians)
    assert isinstance(block, OuterBlock) and isinstance(found, Sets) and found.inner
    if grouping is None:
        return _crossed_units(problem, block, found)
    # Outer effects link the levels, whose subjects are added up given those.
    levels = block.subject_levels(problem, grouping)
    assert levels is not None
    return Units.added_up(levels, *_in_theta(found.inner, _kernel_slopes(block, None)))


def _kernel_slopes(block: OuterBlock, sets: Sets | None) -> Array:
    """Differentiate each subject's parameters in theta; u follows its mode, if given."""
    p = block.n_params
    wide = np.zeros((block.n_sets, p + block.dimension, p))
    wide[:, :p] = np.eye(p)
    if sets is not None and sets.mode is not None:
        following = sets.mode.loading @ sets.mode.slopes
        wide[:, p:] = following
        wide[:, p:, block.outer_positions] += np.einsum(
            "jsab,sb->saj", block.patterns, sets.mode.u
        )
    return wide[block.subject_sets[:, None], block.wide_places]


def _in_theta(subjects: Subjects, slopes: Array) -> tuple[Array, Array]:
    scores = (subjects.scores[:, None] @ slopes)[:, 0]
    return scores, slopes.swapaxes(1, 2) @ subjects.hessians @ slopes


def _crossed_units(problem: Problem, block: OuterBlock, found: Sets) -> Units:
    """Count each subject, and each outer effect's draw from its prior, as a unit.

    A predicted effect is shrunk, and ``unseen`` is the variance that this hides.
    """
    starts = np.cumsum([0, *problem.n_levels])
    levels = [starts[block.groupings[0]] + block.subjects]
    assert found.inner and found.mode
    is_coefficient = ~np.isin(np.arange(block.n_params), block.positions["factor"])
    pieces = [_in_theta(found.inner, _kernel_slopes(block, found) * is_coefficient)]
    unseen = np.zeros((block.n_params, block.n_params))
    for factor in block.outer_factors:
        where = factor.sets[:, None], factor.places
        slopes = found.mode.slopes[where] * is_coefficient
        levels.append(starts[factor.grouping] + factor.levels)
        scores = -(found.z_means[where][:, None] @ slopes)[:, 0]
        pieces.append((scores, -slopes.swapaxes(1, 2) @ slopes))
        covariances = _by_level(found.z_covariances, factor.sets, factor.places)
        unseen += (slopes.swapaxes(1, 2) @ covariances @ slopes).sum(axis=0)
    if block.law.has_heavy_tails:
        unseen += _variance_within_levels(block, found)
    scores, hessians = (np.concatenate(each) for each in zip(*pieces, strict=True))
    return Units.added_up(np.concatenate(levels), scores, hessians, unseen)


def _variance_within_levels(block: OuterBlock, found: Sets) -> Array:
    """Return what the score's variance gains if an outer level's subjects still agree.

    A law for counts can take the differences between those levels for its own noise, and
    fit their variance as zero. The products of the subjects' scores still show them.
    """
    assert found.inner and found.mode
    p, mode, scores = block.n_params, found.mode, found.inner.scores[:, block.local]
    totals, squares = np.zeros((2, block.n_sets, block.dimension))
    where = block.subject_sets[:, None], block.local_places
    np.add.at(totals, where, scores)
    np.add.at(squares, where, scores**2)
    # Each parameter as a move of the outer effects, less the share that they absorb.
    rows = mode.conditional.hessians[:, p:]
    moves = np.linalg.pinv(rows[..., p:], 1e-10, hermitian=True) @ rows[..., :p]
    moves = (moves + mode.loading @ mode.slopes)[..., block.coefficient_positions]
    sizes, axes = np.linalg.eigh(
        np.einsum("sj,sja,sjb->ab", totals**2 - squares, moves, moves)
    )
    variance = np.zeros((p, p))
    variance[: len(axes), : len(axes)] = axes * np.maximum(sizes, 0) @ axes.T
    return variance


def _by_level(matrices: Array, sets: Array, places: Array) -> Array:
    return matrices[sets[:, None, None], places[:, :, None], places[:, None]]


def _posterior_root(found: Sets) -> Array:
    """Sampled covariances of many effects are noisy, so only their scales are used."""
    assert found.mode
    root = found.mode.root
    variances = np.diagonal(found.z_covariances, axis1=1, axis2=2)
    return root * np.sqrt(variances / (root**2).sum(axis=2))[:, :, None]


def paths_of(block: Block, theta: Array) -> Paths:
    """Return the posterior of a block's serial process."""
    rule = make_rule(block)
    point = sharpened(rule, rule(theta))
    if isinstance(rule, SerialGrid):
        return Paths.from_moments(*rule.moments(theta))
    assert isinstance(rule, OuterRule)
    return _averaged_paths(rule, point.subjects)


def _averaged_paths(rule: OuterRule, found: Sets) -> Paths:
    block, inner, mode = rule.block, rule.inner, found.mode
    assert mode and block.process and isinstance(inner, SerialGrid)
    owners = block.process.points_at(mode.theta[block.process.rho_position]).owners
    sets = block.subject_sets[owners]
    moments = sum(
        weights[sets, None] * inner.moments(thetas)[0]
        for weights, thetas in rule.weighted_nodes(mode)
    )
    slopes = inner.moments(mode.thetas)[1][:, None]
    outer = (mode.loading @ _posterior_root(found))[
        sets[:, None], block.local_places[owners]
    ]
    paths = Paths.from_moments(
        np.asarray(moments), (slopes @ _kernel_slopes(block, found)[owners])[:, 0]
    )
    return replace(paths, sets=sets, roots=(slopes[..., block.local] @ outer)[:, 0])


def posteriors_of(block: Block, found: Subjects) -> list[Posterior]:
    """Return the posterior of the effects of each of a block's groupings."""
    if not isinstance(block, OuterBlock):
        moments = found.z_means, found.z_covariances, found.z_slopes
        own = Posterior(block.groupings[0], block.subjects, tuple(block.effects), *moments)
        return [own] if block.q else []
    assert isinstance(found, Sets)
    effects = np.array(block.effects, dtype=int)
    if found.inner is None or found.mode is None:
        return []
    root = _posterior_root(found)
    slopes = _kernel_slopes(block, found).swapaxes(1, 2) @ found.inner.z_slopes
    posteriors = [
        Posterior(
            block.groupings[0],
            block.subjects,
            tuple(effects[block.inner_effects].tolist()),
            found.inner.z_means,
            found.inner.z_covariances,
            slopes,
            block.subject_sets,
            subject_roots(block, found.mode, root),
        )
    ]
    for factor in block.outer_factors:
        where = factor.sets[:, None], factor.places
        posteriors.append(
            Posterior(
                factor.grouping,
                factor.levels,
                tuple(effects[factor.effects].tolist()),
                found.z_means[where],
                _by_level(found.z_covariances, factor.sets, factor.places),
                found.z_slopes.swapaxes(1, 2)[where].swapaxes(1, 2),
                factor.sets,
                root[where],
            )
        )
    return posteriors
