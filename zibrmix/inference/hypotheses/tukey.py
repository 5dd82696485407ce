"""The upper tail of the studentized range, with its relative accuracy kept far out.

SciPy's is one less an integral, and so is noise below about 1e-10.
"""

import numpy as np
from scipy import special, stats

from zibrmix._arrays import Array

_OFFSETS = np.linspace(-9, 9, 121)


def _normal_tail(ranges: Array, n_means: int) -> Array:
    """Return the chance that the range of some standard normals exceeds each value."""
    top = ranges[:, None] / 2 + _OFFSETS  # the largest of them
    log_below = special.log_ndtr(top)
    share_far = np.exp(special.log_ndtr(top - ranges[:, None]) - log_below)
    with np.errstate(divide="ignore"):
        any_far = -np.expm1((n_means - 1) * np.log1p(-np.minimum(share_far, 1)))
    density = n_means * np.exp(stats.norm.logpdf(top) + (n_means - 1) * log_below)
    return (density * any_far).sum(axis=1) * (_OFFSETS[1] - _OFFSETS[0])


def tukey_pvalue(statistic: float, n_means: int, df: float) -> float:
    """Return the corrected p-value of a t statistic."""
    observed = np.sqrt(2) * abs(statistic)
    if np.isinf(df):
        return min(float(_normal_tail(np.array([observed]), n_means)[0]), 1.0)
    # Integrate over the log of the estimated scale, about where the tail has its mass.
    centre = -0.5 * np.log1p(statistic**2 / df)
    logs = centre + np.linspace(-9 / np.sqrt(df) - 25 / df, 9 / np.sqrt(df), 400)
    scales = np.exp(logs)
    weights = stats.chi.pdf(scales * np.sqrt(df), df) * scales * np.sqrt(df)
    tail = weights @ _normal_tail(observed * scales, n_means) * (logs[1] - logs[0])
    return min(float(tail), 1.0)
