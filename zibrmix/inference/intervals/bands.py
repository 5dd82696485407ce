"""Effects with bands: intervals that hold together for all the pairs of one request.

Each test is inverted at the level of the largest of the t statistics, as in Dunnett's test.
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from functools import cache

import numpy as np
from scipy import optimize, special
from scipy.stats import qmc

from zibrmix._arrays import Array
from zibrmix.estimation.solution import BlockFit
from zibrmix.inference.fit import Fit
from zibrmix.inference.intervals.contrasts import Contrast, Key
from zibrmix.inference.intervals.effects import (
    EXTRAPOLATED,
    Effect,
    contrast_estimate,
    estimate_effect,
    on_linear_vector,
)
from zibrmix.inference.intervals.pairs import beyond_rows
from zibrmix.inference.parallel import slow_progress
from zibrmix.inference.score.target import NullValue
from zibrmix.inference.score.tests import ScoreTests

_N_DIRECTIONS, _N_GROUPS = 4096, 64
_LEAST_EIGENVALUE = 1e-6  # of a correlation matrix


def estimate_effects(
    tests: ScoreTests,
    predictor: str,
    contrasts: list[Contrast],
    alpha: float,
    null_values: Mapping[Key, NullValue] | None = None,
    show_progress: bool = False,
) -> dict[Key, Effect]:
    """Estimate those of the contrasts that a predictor has."""
    own = [each for each in contrasts if predictor in each.weights]
    families = defaultdict(list)
    for each in own:
        if each.pair:
            families[each.pair.request].append(each.weights[predictor])
    levels = {
        request: _band_level(tests.fit, predictor, weights, alpha)
        for request, weights in families.items()
    }
    effects = {
        each.key: estimate_effect(
            tests,
            predictor,
            each.weights[predictor],
            alpha,
            (null_values or {}).get(each.key),
            levels[each.pair.request] if each.pair else None,
        )
        for each in (slow_progress("Intervals", own) if show_progress else own)
    }
    if not (rows := tests.fit.layout.part_of(predictor).rows(tests.fit.data.y)).all():
        pairs = {each.key: each.pair for each in own if each.pair}
        marks = beyond_rows(list(pairs.values()), tests.fit.data, rows)
        for key, is_beyond in zip(pairs, marks, strict=True):
            if is_beyond and effects[key].status == "ok":
                effects[key] = replace(effects[key], status=EXTRAPOLATED)
    return effects


def _band_level(fit: Fit, predictor: str, weights: list[Array], alpha: float) -> float:
    """Return the level at which the intervals of some contrasts make a band."""
    estimates = np.array([contrast_estimate(fit, predictor, own) for own in weights])
    if (is_known := ~np.isnan(estimates)).sum() < 2:
        return alpha
    rows = np.array([on_linear_vector(fit, predictor, own) for own in weights])
    (block,) = (each for each in fit.solution.blocks if predictor in each.predictors)
    correlation = _correlation(block, (rows * np.isfinite(estimates)[:, None])[is_known])
    n_units = len(block.units.levels) if block.units else min(fit.problem.n_levels)
    return pointwise_level(correlation, max(n_units - 2, 2), alpha)


def _correlation(block: BlockFit, rows: Array) -> Array:
    """Return the correlation of some contrasts of the linear vector.

    The model misses drift, and the units' scatter is noisy, so each counts half. A row of
    zeros is taken to be independent of the others.
    """
    gradients = rows @ block.matrix
    covariance = gradients @ block.covariance @ gradients.T
    if block.units is not None:
        pulls = block.units.scores @ block.covariance @ gradients.T
        covariance = (covariance + pulls.T @ pulls) / 2
    covariance = np.nan_to_num(covariance)
    std_err = np.sqrt(np.maximum(covariance.diagonal(), 0))
    scale = np.divide(1, std_err, out=np.zeros(len(rows)), where=std_err > 0)
    correlation = covariance * np.outer(scale, scale)
    np.fill_diagonal(correlation, 1)
    return correlation


@cache
def _directions(rank: int) -> Array:
    """Return points that lie evenly on a sphere."""
    normals = special.ndtri(qmc.Sobol(rank, seed=0).random(_N_DIRECTIONS))
    return normals / np.linalg.norm(normals, axis=1, keepdims=True)


def pointwise_level(correlation: Array, df: float, alpha: float) -> float:
    """Return each test's level, if the chance that any rejects is to be alpha.

    In r dimensions, max |t|^2 is r F times the squared reach of the nearest contrast along
    a random direction, and the two are independent.
    """
    sizes, axes = np.linalg.eigh(correlation)
    root = (axes * np.sqrt(np.maximum(sizes, 0)))[:, sizes > _LEAST_EIGENVALUE]
    if (rank := root.shape[1]) < 2:
        return alpha
    reaches = np.sort(abs(_directions(rank) @ root.T).max(axis=1))
    squares = (reaches**2).reshape(_N_GROUPS, -1).mean(axis=1)

    def excess(log_level: float) -> float:
        critical = special.stdtrit(df, np.exp(log_level) / 2)
        return special.fdtrc(rank, df, critical**2 / squares / rank).mean() - alpha

    bonferroni, none = np.log(alpha / len(correlation)), np.log(alpha)
    if excess(bonferroni) >= 0 or excess(none) <= 0:
        return float(np.exp(bonferroni if excess(none) > 0 else none))
    return float(np.exp(optimize.brentq(excess, bonferroni, none, xtol=1e-4)))
