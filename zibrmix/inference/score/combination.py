"""Cauchy's combination of several score tests of one hypothesis.

A test of everything at once spends degrees of freedom on what may not change. The
combination (Liu and Xie, 2020) stays near the best of its tests, and its tail is right
however they are correlated.
"""

from collections.abc import Sequence

import numpy as np

_LARGEST_PVALUE = 0.99  # one of 1, as a discrete test gives, would veto all the others


def cauchy_combination(pvalues: Sequence[float]) -> float:
    """Return the upper tail at the mean of the p-values' Cauchy quantiles, without NaNs."""
    known = np.array([p for p in pvalues if not np.isnan(p)])
    if not known.size:
        return np.nan
    quantiles = 1 / np.tan(np.pi * known.clip(1e-300, _LARGEST_PVALUE))
    return float(np.arctan2(1, quantiles.mean()) / np.pi)
