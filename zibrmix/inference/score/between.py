"""The score test of a comparison of units, whose labels are permuted.

The term is a_i times a pattern w within units: ``arm`` has w = 1, and ``arm:time`` has
time. In the symbols of docs/method.md, unit i has

- the *residual* r_i, its score for w;
- the *weight* d_i, its information for w;
- the *contrast* c_i, the residual of a_i on the other unit-level columns.

Then U = sum c_i r_i.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from zibrmix._arrays import Array
from zibrmix._core.matrices import inverse_root
from zibrmix._core.relabel import inflation_deviances
from zibrmix.inference.score.permutation import Labels, covariate_basis
from zibrmix.inference.score.projection import (
    UnitScores,
    efficient_directions,
    whitened,
    with_nonzero_scores,
)
from zibrmix.inference.score.pvalues import (
    Evidence,
    pvalue_of_columns,
    with_variance_ratio,
)
from zibrmix.inference.score.split import Split

_SLOPE_VARIANCES = np.r_[0, np.geomspace(0.03, 100, 12)]  # tau is averaged over these
_SLOPE_SHARES = _SLOPE_VARIANCES / (1 + _SLOPE_VARIANCES)
_LEAST_WEIGHT = 1e-6  # as a share of the largest; a unit with less has no information
_LEAST_VARIANCE = 0.5  # of the variance that the model expects; drift can lower it a little
_NEGLIGIBLE_SHARE = 1e-4  # of the information, for other coefficients to explain
_LEAST_SHARE = 0.01  # of the information, that other coefficients are taken to leave


@dataclass(frozen=True)
class Comparison:
    """A split hypothesis in one predictor, with its patterns as directions of theta."""

    split: Split
    pattern: Array
    other_patterns: Array
    is_bounded: bool  # whether a row's score has a limit on one side, as a zero's has


@dataclass(frozen=True)
class Residuals:
    """What each unit says of one predictor's pattern, whatever its label."""

    comparison: Comparison
    units: UnitScores
    pattern: Array  # directions of theta, free of the other patterns
    shrinkage: Array  # that multiplies a unit's score; 0 if it has no information
    information: Array  # before shrinkage
    slopes: Array  # minus the derivative of the units' scores in theta, one row each


def pattern_residuals(units: UnitScores, comparison: Comparison) -> Residuals | None:
    """Return the units' scores for a pattern, or None if they say nothing of it."""
    pattern = efficient_directions(
        comparison.pattern, comparison.other_patterns, units.information
    )
    if not pattern.size or not (pattern := with_nonzero_scores(pattern, units.scores)).size:
        return None
    slopes = (-pattern.T @ units.hessians).reshape(len(units.scores), -1)
    information = slopes @ pattern.T.ravel()
    is_informative = information > _LEAST_WEIGHT * information.max(initial=0)
    is_informative &= comparison.split.is_compared
    if not is_informative.any():
        return None
    shrinkage = is_informative.astype(float)
    if comparison.other_patterns.size:
        # Units differ in slope, which makes long series less telling.
        squares = ((units.scores[is_informative] @ pattern) ** 2).sum(axis=1)
        shrinkage[is_informative] = _slope_shrinkage(squares, information[is_informative])
    return Residuals(comparison, units, pattern, shrinkage, information, slopes)


def _slope_shrinkage(squares: Array, information: Array) -> Array:
    """Return 1 / (1 + tau d_i), if r_i has the variance d_i (1 + tau d_i).

    Each tau counts by its likelihood, so that the result changes smoothly with the data.
    """
    weights = information * (len(information) / information.sum())
    deviance = inflation_deviances(squares / weights, weights, _SLOPE_VARIANCES)
    likelihood = np.exp((deviance.min() - deviance) / 2)
    share = likelihood @ _SLOPE_SHARES / likelihood.sum()
    return 1 / (1 - share + share * weights)


@dataclass(frozen=True)
class _Regression:
    """One predictor's residuals and the labels, both regressed on the covariates."""

    residuals: Array
    contrasts: Array  # under the predictor's own weights
    sensitivity: Array
    variance_ratio: float
    statistic: float  # its own, with the residuals' variance
    credible: float  # the same, but no more than the model allows


def _regress(part: Residuals, labels: Labels) -> _Regression:
    """Weigh the units by their information, and compare the variance that this gives.

    A permutation spreads the information evenly over the labels. If the observed labels
    hold less of it, or other coefficients take some, the score varies less.
    """
    kept, units = labels.units, part.units
    shrinkage = part.shrinkage[kept, None]
    weights = part.information[kept, None] * shrinkage
    basis = covariate_basis(labels.covariates, labels.strata, weights[:, 0])
    residuals = units.scores[kept] @ part.pattern * shrinkage
    residuals -= weights * (basis @ (basis.T @ residuals))
    contrasts = labels.contrasts - basis @ (basis.T @ (labels.contrasts * weights))

    squares = (contrasts**2).sum(axis=1)
    left = weights.sum() - (weights[:, 0] ** 2 @ basis**2).sum()
    ratio = squares @ weights[:, 0] / max(left, 1e-300) * labels.df / contrasts.shape[1]
    shrunk, slopes = contrasts * shrinkage, part.slopes[kept]
    sensitivity = (shrunk.T @ slopes).reshape(-1, len(units.information))
    nuisance = whitened(units.nuisance, units.information)
    confounded = sensitivity @ nuisance
    share = np.vdot(confounded, confounded) / max(
        squares @ (weights * shrinkage)[:, 0], 1e-300
    )
    if share > _NEGLIGIBLE_SHARE:
        errors = units.scores @ (nuisance @ confounded.T)
        ratio *= max(
            1 - share, _share_left(contrasts, residuals, errors, kept), _LEAST_SHARE
        )
    if units.observed is not None:
        slopes = (-part.pattern.T @ units.observed[kept]).reshape(len(kept), -1)
        sensitivity = (shrunk.T @ slopes).reshape(sensitivity.shape)

    score = labels.contrasts.T @ residuals
    own = labels.df * ((score @ inverse_root(residuals.T @ residuals, 1e-9)) ** 2).sum()
    credible = own
    has_arm_in_null = part.comparison.is_bounded and part.comparison.other_patterns.size
    if has_arm_in_null or part.pattern.shape[1] > 1:
        if units.observed is not None:
            confounded = sensitivity @ whitened(units.nuisance, -units.observed.sum(axis=0))
        by_model = _model_statistic(score, shrunk, slopes, part.pattern, confounded)
        credible = min(own, by_model * ratio / _LEAST_VARIANCE)
    return _Regression(residuals, contrasts, sensitivity, ratio, own, credible)


def _share_left(contrasts: Array, residuals: Array, errors: Array, kept: Array) -> float:
    """Return the share of the units' scatter that the other coefficients' errors leave."""
    contributions = (contrasts[:, :, None] * residuals[:, None]).reshape(len(kept), -1)
    whole = np.vdot(contributions, contributions)
    left = whole - 2 * np.vdot(contributions, errors[kept]) + np.vdot(errors, errors)
    return min(float(left / max(whole, 1e-300)), 1.0)


def _model_statistic(
    score: Array, contrasts: Array, slopes: Array, pattern: Array, confounded: Array
) -> float:
    """Return U' I^-1 U, for the information I that the model expects.

    A null fit that uses the labels gives all zeros of one arm the same residual, and those
    of another arm another. Without events, the residuals then show too little variance.
    So they do at times that only one arm has, where the null fit follows that arm.
    """
    by_unit = slopes.reshape(len(slopes), pattern.shape[1], -1) @ pattern
    pairs = (contrasts[:, :, None] * contrasts[:, None]).reshape(len(slopes), -1)
    a, b = score.shape
    information = (pairs.T @ by_unit.reshape(len(slopes), -1)).reshape(a, a, b, b)
    information = (
        information.swapaxes(1, 2).reshape(a * b, a * b) - confounded @ confounded.T
    )
    return float(((score.ravel() @ inverse_root(information, 1e-9)) ** 2).sum())


def between_evidence(parts: Sequence[Residuals], labels: Labels) -> Evidence | None:
    """Test the parts together, under one permutation; None if the units are too few."""
    if labels.df <= max(labels.contrasts.shape[1], 1) or not labels.contrasts.size:
        return None
    fits = [_regress(part, labels) for part in parts]
    residuals = np.hstack([fit.residuals for fit in fits])
    whitener = inverse_root(residuals.T @ residuals, 1e-9)
    if not 0 < whitener.shape[1] < labels.df:
        return None
    residuals = residuals @ whitener
    correlations = labels.contrasts.T @ residuals
    length, k = float(np.vdot(correlations, correlations)) ** 0.5, correlations.size
    axis = correlations / length if length else np.full(correlations.shape, k**-0.5)
    if statistic := sum(fit.statistic for fit in fits):
        length *= np.sqrt(sum(fit.credible for fit in fits) / statistic)

    scale = np.sqrt(len(residuals))
    loadings = residuals @ axis.T * scale
    floor = labels.chance_of_extreme(loadings, length * scale) if k == 1 else 0.0
    tail = max(labels.tail(loadings, length * scale), floor)
    pvalue = (
        2 * tail
        if k == 1
        else pvalue_of_columns(labels.pillai_pvalue(residuals, length**2), tail, k)
    )

    shares, directions, sizes = np.zeros(len(parts[0].shrinkage)), [], []
    ends = np.cumsum([fit.residuals.shape[1] for fit in fits])
    for fit, end in zip(fits, ends, strict=True):
        directions.append(axis @ whitener[end - fit.residuals.shape[1] : end].T * scale)
        own = fit.residuals @ directions[-1].T
        shares[labels.units] += (fit.contrasts * own).sum(axis=1)
        sizes.append(np.vdot(own, own))
    evidence = Evidence(
        statistic=labels.df * length**2,
        pvalue=min(pvalue, 1.0),
        df=k,
        df_resid=labels.df - max(correlations.shape),
        direction=np.concatenate([direction.ravel() for direction in directions]),
        shares=shares,
        sensitivities=[fit.sensitivity for fit in fits],
        floor=min(2 * floor, 1.0),
    )
    ratio = np.dot(sizes, [fit.variance_ratio for fit in fits]) / sum(sizes)
    scaled = with_variance_ratio(evidence, max(ratio, 1e-12))
    # A smaller variance cannot make n units say more than n tosses of a coin.
    least = min(evidence.pvalue, 0.5 ** len(residuals))
    return replace(scaled, pvalue=max(scaled.pvalue, least))
