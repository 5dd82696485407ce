"""P-values from the law of a score under other labels. docs/method.md has the formulas.

The score U has k columns, and the variance V under that law. Its statistic is
Q = U' V^-1 U. Along the *direction* V^-1 U / sqrt(Q), the score is a single number of
unit variance, whose observed value is sqrt(Q). Its tail comes from a saddlepoint.
"""

from dataclasses import dataclass, replace
from math import exp, inf, log, sqrt

import numpy as np
from scipy.special import cython_special as special  # quicker for single numbers

from zibrmix._arrays import Array
from zibrmix._core.relabel import saddlepoint

# The variance of a normal term that is added to the law, which then has a saddlepoint
# even at its edge. It also hides differences among residuals that are only rounding.
BLUR = 0.002
_LEAST_SCORE = 1e-3  # at zero, the saddlepoint's formula is 0 / 0
_LEAST_PVALUE = 1e-300


@dataclass(frozen=True)
class Evidence:
    """What a score says against its hypothesis."""

    statistic: float
    pvalue: float
    df: int
    df_resid: float  # of the t or F law that the p-value resembles
    direction: Array
    shares: Array  # each unit's, of the score along the direction
    sensitivities: list[Array]  # minus the derivative of each part's score in theta
    floor: float = 0.0  # the least p-value, if no other labels give a larger score


@dataclass(frozen=True)
class Saddlepoint:
    """A law, tilted so that its mean is the observed score."""

    likelihood_root: float  # the signed root of the likelihood-ratio statistic
    wald: float  # the tilt over its standard error
    means: Array  # of each piece of the score, once tilted
    variances: Array

    @classmethod
    def at(
        cls,
        observed: float,
        atoms: Array,
        chances: Array,
        features: Array,
        normal_variance: float = 0.0,
    ) -> "Saddlepoint":
        """Tilt a sum of independent pieces and a normal term, whose variance is 1 in all.

        Each piece is one of its row of ``atoms``. Each column may have standardised
        ``features``, whose totals are held fixed, as a permutation holds them.
        """
        tilt, rate, log_determinant, means, variances = saddlepoint(
            atoms, chances, features, normal_variance + BLUR, max(observed, _LEAST_SCORE)
        )
        log_determinant -= features.shape[1] * log(len(atoms))
        wald = tilt * exp(log_determinant / 2)
        return cls(sqrt(2 * max(rate, 1e-300)), max(wald, 1e-300), means, variances)

    def tail(self, dispersion: float, df: float = inf) -> float:
        """Return the upper tail at Barndorff-Nielsen's r*, in a t law with that df.

        The dispersion divides the log-likelihood, as if each piece had that many copies.
        """
        root = self.likelihood_root / sqrt(dispersion)
        corrected = root + log(self.wald / self.likelihood_root) / root
        return float(special.stdtr(float(min(df, 1e12)), -corrected))


def pvalue_of_columns(smooth_pvalue: float, tail: float, k: int) -> float:
    """Return the p-value of several columns, from a smooth law for Q and from the tail.

    A smooth law overlooks that a few rows can line up by chance. That chance is the tail
    along one direction, and a chi-square law at -2 log(tail) counts the other directions.
    """
    return max(
        smooth_pvalue, float(special.chdtrc(float(k), -2 * log(max(tail, _LEAST_PVALUE))))
    )


def _f_statistic(evidence: Evidence) -> float:
    """Return the F statistic that has the evidence's p-value."""
    k, df = evidence.df, evidence.df_resid
    left = special.betaincinv(df / 2, k / 2, max(evidence.pvalue, 1e-100))
    return float((1 / max(left, 1e-200) - 1) * df / k)


def with_variance_ratio(evidence: Evidence, ratio: float) -> Evidence:
    """Return the evidence if the score's variance is ``ratio`` times the law's."""
    if abs(ratio - 1) < 1e-9:
        return evidence
    root = sqrt(_f_statistic(evidence))
    # A skewed law sets even a score of zero off its median, and that must not be magnified.
    scaled = root if ratio > 1 else min(root, sqrt(evidence.statistic / evidence.df))
    root += scaled * (ratio**-0.5 - 1)
    pvalue = special.fdtrc(float(evidence.df), float(evidence.df_resid), root**2)
    return replace(
        evidence,
        statistic=evidence.statistic / ratio,
        pvalue=max(float(pvalue), evidence.floor),
    )


def with_errors(evidence: Evidence, errors: Array, other_variance: float) -> Evidence:
    """Return the evidence once each unit's error is taken from its share of the score."""
    if not (f_statistic := _f_statistic(evidence)) > 0:
        return evidence
    variance = evidence.shares.sum() ** 2 / (evidence.df * f_statistic)
    # Shares that have this variance give its covariance with the errors.
    centred = evidence.shares - evidence.shares.mean()
    if (size := np.linalg.norm(centred)) > 1e-9:
        whole = ((centred * sqrt(variance) / size - errors) ** 2).sum()
    else:
        whole = variance + errors @ errors
    ratio = (whole + other_variance) / max(variance, 1e-200)
    return with_variance_ratio(evidence, max(ratio, 1e-12))
