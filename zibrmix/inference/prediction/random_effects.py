"""The posterior of the random effects, by level and for rows that name their levels."""

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from zibrmix._arrays import Array
from zibrmix.estimation.solution import Posterior, Solution
from zibrmix.formula.specification import require_data
from zibrmix.inference.fit import Fit

NEW_LEVEL, MISSING_LEVEL = -1, -2


@dataclass(frozen=True)
class LevelEffects:
    """One grouping's effects on the user's scale."""

    grouping: int
    effects: tuple[int, ...]
    names: list[str]
    prior_covariance: Array


def constant_effects(fit: Fit, grouping: int) -> list[int]:
    """List a grouping's effects that have one value for each level, as no process does."""
    layout = fit.layout
    effects = layout.effects_over(grouping)
    return [a for a in effects if layout.effect_terms[a] not in layout.serial_terms]


def level_effects(fit: Fit) -> list[LevelEffects]:
    """Describe the effects of each grouping; one with none if there are no groups."""
    factor, found = fit.layout.factor(fit.solution.linear), []
    for grouping in range(len(fit.solution.n_levels)):
        effects = constant_effects(fit, grouping)
        names = [fit.structure.effect_names[a] for a in effects]
        found.append(
            LevelEffects(
                grouping, tuple(effects), names, factor[effects] @ factor[effects].T
            )
        )
    return found


def posterior_effects(fit: Fit, grouping: int) -> tuple[Any, Array, Array]:
    """Return a grouping's levels, and each one's posterior mean and covariance."""
    groupings, posterior = (
        require_data(fit.dataset).groupings,
        fit.solution.posteriors[grouping],
    )
    if not groupings:
        return [], np.zeros((0, 0)), np.zeros((0, 0, 0))
    effects = np.ix_(constant_effects(fit, grouping), posterior.effects)
    factor = fit.layout.factor(fit.solution.linear)[effects]
    covariances = factor @ posterior.covariances @ factor.T
    return groupings[grouping].levels, posterior.means @ factor.T, covariances


def _at(values: Array, levels: Array, new: Any) -> Array:
    extra = np.empty((2, *values.shape[1:]))
    extra[MISSING_LEVEL], extra[NEW_LEVEL] = np.nan, new
    return np.concatenate([values, extra])[levels]


def row_means(solution: Solution, levels: list[Array], move: Array | None = None) -> Array:
    """Return each row's posterior mean of z, after a move in theta."""
    z = np.zeros((len(levels[0]), solution.layout.q))
    for posterior, rows in zip(solution.posteriors, levels, strict=True):
        means = (
            posterior.means if move is None else posterior.means + move @ posterior.slopes
        )
        z[:, posterior.effects] = _at(means, rows, 0.0)
    return z


def row_variances(solution: Solution, levels: list[Array], slopes: Array) -> Array:
    """Return the posterior variance of each row's ``slopes @ z``."""
    variances = np.zeros(len(slopes))
    for posterior, rows in zip(solution.posteriors, levels, strict=True):
        spread = _at(posterior.covariances, rows, np.eye(len(posterior.effects)))
        chosen = slopes[:, posterior.effects]
        variances += np.einsum("ia,iab,ib->i", chosen, spread, chosen)
    # A cage's effect and its mice's explain the same data, so their errors are opposed.
    for block in solution.blocks:
        linked = [
            linked_errors(piece, levels[piece.grouping], slopes)
            for piece in block.posteriors
            if piece.sets is not None
        ]
        for (sets, roots), (other_sets, other_roots) in combinations(linked, 2):
            is_shared = (sets == other_sets) & (sets >= 0)
            variances += 2 * is_shared * (roots * other_roots).sum(axis=1)
    return np.maximum(variances, 0)


def linked_errors(piece: Posterior, rows: Array, slopes: Array) -> tuple[Array, Array]:
    """Return each row's set, or -1, and its loading on the set's standardised errors."""
    assert piece.sets is not None and piece.roots is not None
    found = np.minimum(piece.levels.searchsorted(rows), len(piece.levels) - 1)
    sets = np.where(piece.levels[found] == rows, piece.sets[found], -1)
    return sets, (slopes[:, None, piece.effects] @ piece.roots[found])[:, 0]
