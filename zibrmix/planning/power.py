"""From the draws' p-values to power, its limits, and the chance of a discovery."""

import numpy as np
from scipy import special

from zibrmix._arrays import Array

_N_LISTS = 20  # for each draw
_CRITICAL = 1.96  # the limits are at 95%


def pilot_error(counts: Array, series: list[Array]) -> Array:
    """Return the standard error of the log of each taxon's noncentrality.

    The noncentrality goes as the root of the share of subjects that carry the taxon, over
    their standard deviation. Among m carriers, the log of that has the variance
    (kurtosis - 1) / 4m; abundances have a kurtosis of about 7.
    """
    carriers = np.sum([(counts[own] > 0).any(axis=0) for own in series], axis=0)
    carriers = np.maximum(carriers, 1)
    return np.sqrt(1.5 / carriers + (1 - carriers / len(series)) / (4 * carriers))


def power_limits(power: Array, n_sim: int, error: Array, alpha: float) -> Array:
    """Return limits that allow for the pilot's error and for that of the draws.

    Each power is taken to be a two-sided normal test's, at some noncentrality.
    """
    critical = -special.ndtri(alpha / 2)
    grid = np.linspace(0, critical + 6, 2000)
    curve = special.ndtr(grid - critical) + special.ndtr(-grid - critical)
    # With no miss or no hit, half of one keeps the noncentrality finite.
    bounded = power.clip(0.5 / n_sim, 1 - 0.5 / n_sim)
    noncentrality = np.interp(bounded, curve, grid)
    limits = []
    for side, simulated in zip((-1, 1), _wilson(power, n_sim), strict=True):
        moved = np.interp(noncentrality * np.exp(side * _CRITICAL * error), grid, curve)
        by_pilot = np.maximum(side * (moved - np.maximum(bounded, alpha)), 0)
        limits.append(power + side * np.hypot(by_pilot, simulated - power))
    return np.clip(limits, 0, 1)


def _wilson(share: Array, n: int) -> tuple[Array, Array]:
    extra = _CRITICAL**2 / n
    margin = np.sqrt(extra * (share * (1 - share) + extra / 4))
    return (share + extra / 2 - margin) / (1 + extra), (share + extra / 2 + margin) / (
        1 + extra
    )


def discovery_chances(
    pvalues: Array,
    weights: Array,
    share_changed: float,
    fdr: float,
    rng: np.random.Generator,
) -> Array:
    """Return each taxon's chance of Benjamini and Hochberg's list, if it changes.

    ``pvalues`` has a row for each draw, and each column stands for ``weights`` taxa. The
    other taxa that change take theirs from the same draw, and the rest are uniform. A
    taxon is listed if its p-value is within the threshold that the list would have with a
    p-value of zero in its place.
    """
    found = np.zeros(pvalues.shape[1])
    for row in pvalues:
        if not len(tested := row[~np.isnan(row)]):
            continue
        shares = weights[~np.isnan(row)]
        size = max(round(shares.sum()), 1)
        n_others = max(round(share_changed * size), 1) - 1
        lists = rng.random((_N_LISTS, size))
        lists[:, 0] = 0
        lists[:, 1 : n_others + 1] = rng.choice(
            tested, (_N_LISTS, n_others), p=shares / shares.sum()
        )
        steps = fdr * np.arange(1, size + 1) / size
        thresholds = (steps * (np.sort(lists) <= steps)).max(axis=1)
        found += (row <= thresholds[:, None]).mean(axis=0)
    return found / len(pvalues)
