"""The score test of any other term, whose column is reordered within each subject.

With the nuisance projected out of the column x, a subject's score is sum x_j e_j over its
rows. Other labels put the x_j in another order, which gives that score a law of mean zero.
In that law, the observed score has a *mirror image* of the other sign. The test lets each
unit have either value, with the chances that keep its mean at zero.

So the law keeps the size of each unit's score, which drift may have raised, and takes only
its skewness from the other orders. Where those are symmetric, it flips the signs.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from zibrmix._arrays import Array
from zibrmix._core.matrices import inverse_root
from zibrmix._core.relabel import mirror_images, reordered_sums
from zibrmix.estimation.row_scores import Series
from zibrmix.estimation.solution import block_diagonal
from zibrmix.inference.score.projection import (
    UnitScores,
    efficient_directions,
    with_nonzero_scores,
)
from zibrmix.inference.score.pvalues import BLUR, Evidence, Saddlepoint, pvalue_of_columns

_NEGLIGIBLE = 1e-7  # in standard deviations of the score


@dataclass(frozen=True)
class _Rows:
    """One part's columns and residuals, both less their subject's mean."""

    series: Series
    columns: Array  # rows by predictors by tested directions
    residuals: Array  # rows by predictors
    weighted: Array  # the columns times the residuals' covariance, by subject


@dataclass(frozen=True)
class RowScore:
    """One block's efficient score, by unit and by row."""

    contributions: Array  # each unit's, which add up to U
    rows: list[_Rows]
    remainders: Array  # of the contributions, which reordering does not change
    unseen: Array  # variance of U that the units do not show
    variance: Array
    sensitivity: Array


def row_score(
    units: UnitScores, tested: Array, by_row: Sequence[tuple[Series, Array]]
) -> RowScore | None:
    """Project the nuisance out of the tested directions; None if no score remains.

    ``by_row`` has each part's series, and its rows' approximate derivatives.
    """
    directions = efficient_directions(tested, units.nuisance, units.information)
    if not directions.size:
        return None
    if not (directions := with_nonzero_scores(directions, units.scores)).size:
        return None
    contributions = units.scores @ directions
    columns = [series.columns @ directions for series, _ in by_row]
    corrections = _corrections(contributions, by_row, columns)
    rows, remainders = [], contributions.copy()
    unseen = np.zeros((directions.shape[1],) * 2)
    if units.unseen is not None:
        unseen = directions.T @ units.unseen @ directions
    variance = unseen.copy()
    for (series, residuals), x in zip(by_row, columns, strict=True):
        e = residuals + (x @ corrections[series.row_units, :, None])[..., 0]
        x, e = series.centred(x), series.centred(e)
        spread = series.totals(e[:, :, None] * e[:, None])
        spread /= np.maximum(series.sizes - 1, 1)[:, None, None]
        weighted = spread[series.row_subjects] @ x
        variance += x.reshape(-1, len(variance)).T @ weighted.reshape(-1, len(variance))
        remainders -= series.by_unit((e[:, None] @ x)[:, 0], len(remainders))
        rows.append(_Rows(series, x, e, weighted))
    variance += remainders.T @ remainders
    information = units.information if units.observed is None else -units.observed.sum(0)
    sensitivity = directions.T @ information
    return RowScore(contributions, rows, remainders, unseen, variance, sensitivity)


def _corrections(
    contributions: Array, by_row: Sequence[tuple[Series, Array]], columns: Sequence[Array]
) -> Array:
    """Return the least change of e, as multiples of x, that gives each unit its score."""
    n_units, k = contributions.shape
    gaps, products = contributions.copy(), np.zeros((n_units, k, k))
    for (series, e), x in zip(by_row, columns, strict=True):
        gaps -= series.by_unit((e[:, None] @ x)[:, 0], n_units)
        products += series.by_unit(x.swapaxes(1, 2) @ x, n_units)
    ridge = 1e-10 * products.max() + 1e-100
    if k == 1:
        return gaps / (products[:, 0] + ridge)
    return np.linalg.solve(products + ridge * np.eye(k), gaps[..., None])[..., 0]


def _reordered(rows: _Rows, direction: Array) -> tuple[Array, Array]:
    """Return each subject's sum of products along a direction, and its mirror image."""
    series, x, e = rows.series, rows.columns @ direction, rows.residuals
    variances = series.totals((x * (rows.weighted @ direction)).sum(axis=1))
    # Sorted values give the same atoms, whatever the order of the rows.
    mixture = np.pi ** -np.arange(x.shape[1])
    x_order, e_order = (np.lexsort((v @ mixture, series.row_subjects)) for v in (x, e))
    atoms, starts = reordered_sums(
        x[x_order], e[e_order], series.starts, np.maximum(variances, 0)
    )
    observed = series.totals((x * e).sum(axis=1))
    return observed, mirror_images(atoms, starts, observed)


def _mirrored(
    parts: Sequence[RowScore], directions: Sequence[Array], shares: Array
) -> Array:
    """Return each unit's mirror image, in the ratio of its pieces that have its sign.

    A piece that reordering does not change has its negative as its image.
    """
    units, pieces = [], []
    for part, direction in zip(parts, directions, strict=True):
        units += [np.arange(len(shares)), *(rows.series.units for rows in part.rows)]
        remainders = part.remainders @ direction
        pieces += [
            (remainders, -remainders),
            *(_reordered(r, direction) for r in part.rows),
        ]
    unit, (values, images) = np.concatenate(units), np.concatenate(pieces, axis=1)
    agrees = values * shares[unit] > 0
    own, other = (np.bincount(unit, each * agrees) for each in (values, images))
    return shares * np.divide(other, own, out=-np.ones(len(shares)), where=own != 0)


def _dispersion(
    shares: Array, point: Saddlepoint, normal_variance: float
) -> tuple[float, float]:
    """Return how much more the units scatter than the law lets them, and its df.

    They do if a rare exposure raises some subjects and lowers others.
    """
    excess = shares @ shares - point.means @ point.means - point.variances.sum()
    dispersion = 1 + excess / (point.variances.sum() + normal_variance + BLUR)
    if dispersion < 1 + 1e-4:
        return 1.0, np.inf
    n_units = (shares @ shares) ** 2 / (shares**4).sum()
    # Only the excess is estimated; the rest of the variance is known.
    return dispersion, 3 * n_units * dispersion / (dispersion - 1)


def _smooth_pvalue(statistic: float, k: int, fourth_cumulant: float, df: float) -> float:
    """Refer Q to chi-square, or to the Beta law that matches a lighter tail."""
    if fourth_cumulant < -1e-9:
        most = max(-6 / fourth_cumulant - 2, k + 2)
        pvalue = special.betainc((most - k) / 2, k / 2, max(1 - statistic / most, 0))
        statistic = special.chdtri(k, max(pvalue, 1e-300))
    return float(special.fdtrc(k, min(df, 1e12), statistic / k))


def within_evidence(parts: Sequence[RowScore]) -> Evidence | None:
    """Test the parts together; None if the units are too few."""
    contributions = np.hstack([part.contributions for part in parts])
    whitener = inverse_root(block_diagonal([part.variance for part in parts]), 1e-9)
    n_units = np.count_nonzero(abs(contributions).max(axis=1) > _NEGLIGIBLE)
    if not (k := whitener.shape[1]) or n_units < 2:
        return None
    score = contributions.sum(axis=0) @ whitener
    length = float(np.linalg.norm(score))
    direction = whitener @ (score / length if length else np.full(k, k**-0.5))

    ends = np.cumsum([len(part.variance) for part in parts])
    directions = np.split(direction, ends[:-1])
    shares = contributions @ direction
    is_used = abs(shares) > _NEGLIGIBLE
    atoms = np.column_stack([shares, _mirrored(parts, directions, shares)])[is_used]
    unseen = sum(d @ part.unseen @ d for part, d in zip(parts, directions, strict=True))
    if not (variance := unseen - atoms[:, 0] @ atoms[:, 1]) > 0:
        return None
    atoms, length, unseen = atoms / variance**0.5, length / variance**0.5, unseen / variance
    chances = abs(atoms[:, ::-1]) / abs(atoms).sum(axis=1, keepdims=True)

    point = Saddlepoint.at(length, atoms, chances, np.zeros((2, 0)), unseen)
    dispersion, df = _dispersion(atoms[:, 0], point, unseen)
    tail, statistic, floor = point.tail(dispersion, df), length**2 / dispersion, 0.0
    if k == 1 and not unseen and atoms[:, 0].min() > 0:  # no other labels give more
        floor = float(chances[atoms[:, 0] ** 2 > BLUR / 10, 0].prod() ** (1 / dispersion))
    if k == 1:
        pvalue = 2 * max(tail, floor)
    else:
        second, fourth = ((chances * atoms**power).sum(axis=1) for power in (2, 4))
        smooth = _smooth_pvalue(statistic, k, (fourth - 3 * second**2).sum(), df)
        pvalue = pvalue_of_columns(smooth, tail, k)
    return Evidence(
        statistic=statistic,
        pvalue=min(pvalue, 1.0),
        df=k,
        df_resid=max(n_units - k, 1),
        direction=direction,
        shares=shares,
        sensitivities=[part.sensitivity for part in parts],
        floor=min(2 * floor, 1.0),
    )
