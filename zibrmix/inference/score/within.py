"""The score test of any other term, whose column is reordered within each subject.

With the nuisance projected out of the column x, a subject's score is sum x_j e_j over its
rows. Other labels put the x_j in another order. What the subject's mean of x adds to the
score has no other order, and changes its sign instead.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from zibrmix._arrays import Array
from zibrmix._core.relabel import reordered_sums
from zibrmix.estimation.rank import inverse_root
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


@dataclass(frozen=True)
class _Pieces:
    """Independent pieces of the score along one direction, and the values of each."""

    atoms: Array
    sizes: Array  # the number of atoms of each piece
    observed: Array
    units: Array

    @classmethod
    def reordered(cls, rows: _Rows, direction: Array) -> "_Pieces":
        """Return a piece for each subject, with its sums in other orders."""
        series, x, e = rows.series, rows.columns @ direction, rows.residuals
        variances = series.totals((x * (rows.weighted @ direction)).sum(axis=1))
        # Sorted values give the same atoms, whatever the order of the rows.
        mixture = np.pi ** -np.arange(x.shape[1])
        x_order, e_order = (np.lexsort((v @ mixture, series.row_subjects)) for v in (x, e))
        atoms, starts = reordered_sums(
            x[x_order], e[e_order], series.starts, np.maximum(variances, 0)
        )
        observed = series.totals((x * e).sum(axis=1))
        return cls(atoms, np.diff(starts), observed, series.units)

    @classmethod
    def flipped(cls, values: Array) -> "_Pieces":
        """Return a piece for each unit whose value is not zero, with either sign."""
        units = np.flatnonzero(abs(values) > _NEGLIGIBLE)
        atoms = (values[units, None] * [1, -1]).ravel()
        return cls(atoms, np.full(len(units), 2), values[units], units)

    @classmethod
    def joined(cls, pieces: Sequence["_Pieces"]) -> "_Pieces":
        """Return them all."""
        fields = zip(*(vars(each).values() for each in pieces), strict=True)
        return cls(*map(np.concatenate, fields))

    @property
    def starts(self) -> Array:
        """Where each piece's atoms begin, and where the last end."""
        return np.concatenate([[0], self.sizes.cumsum()])

    def chance_of_extreme(self) -> float:
        """Return the tail exactly if every piece has its largest value, and else 0."""
        if self.observed.min() < -_NEGLIGIBLE:
            return 0.0
        gaps = self.atoms - self.observed.repeat(self.sizes)
        if gaps.max() > _NEGLIGIBLE:
            return 0.0
        ties = np.add.reduceat(gaps > -_NEGLIGIBLE, self.starts[:-1], dtype=float)
        return float(np.prod(np.maximum(ties, 1) / self.sizes))

    def fourth_cumulant(self) -> float:
        """Return that of the pieces' sum."""
        second, fourth = (
            np.add.reduceat(self.atoms**power, self.starts[:-1]) / self.sizes
            for power in (2, 4)
        )
        return float((fourth - 3 * second**2).sum())


def _dispersion(
    shares: Array, units: Array, point: Saddlepoint, normal_variance: float
) -> tuple[float, float]:
    """Return how much more the units scatter than reordered ones would, and its df.

    Series that drift do so, as do subjects who differ in their response.
    """
    means, variances = (
        np.bincount(units, each, len(shares)) for each in (point.means, point.variances)
    )
    excess = shares @ shares - means @ means - variances.sum()
    if not excess > 0:
        return 1.0, np.inf
    dispersion = 1 + excess / (variances.sum() + normal_variance + BLUR)
    n_units = variances.sum() ** 2 / max(variances @ variances, 1e-300)
    # Only the excess is estimated; the rest of the variance is known.
    return dispersion, max(n_units - 1, 1) * dispersion / max(dispersion - 1, 1e-12)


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

    each, normal_variance, first = [], 0.0, 0
    for part in parts:
        own = direction[first : first + len(part.variance)]
        each += [_Pieces.reordered(rows, own) for rows in part.rows]
        each.append(_Pieces.flipped(part.remainders @ own))
        normal_variance += own @ part.unseen @ own
        first += len(own)
    pieces, shares = _Pieces.joined(each), contributions @ direction
    point = Saddlepoint.at(length, pieces.atoms, pieces.starts, normal_variance)
    dispersion, df = _dispersion(shares, pieces.units, point, normal_variance)
    is_discrete = k == 1 and not normal_variance and dispersion < 1 + _NEGLIGIBLE
    floor = pieces.chance_of_extreme() if is_discrete else 0.0
    tail, statistic = floor or point.tail(dispersion, df), length**2 / dispersion
    if k == 1:
        pvalue = 2 * tail
    else:
        smooth = _smooth_pvalue(statistic, k, pieces.fourth_cumulant(), df)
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
