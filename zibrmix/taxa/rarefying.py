"""How far to thin each sample, and the thinning itself."""

import zlib
from typing import Any

import numpy as np

from zibrmix._arrays import Array
from zibrmix.exceptions import DataError
from zibrmix.taxa.depth import Association
from zibrmix.taxa.ordering import canonical_order
from zibrmix.taxa.study import Study

# A shift of the reference can be a hundredfold. Thinning that far would leave no taxa.
MOST_FOR_A_REFERENCE = 8.0
_MOST_FOR_HYPERGEOMETRIC = 10**9 - 1  # NumPy's limit


def common_depth(depths: Array, rarefy: Any) -> float:
    """Return the depth asked for, or the least that is not far below all the others."""
    if not isinstance(rarefy, str | bool | np.bool_):
        if (depths >= rarefy).sum() < 3:
            raise DataError(
                f"Almost no sample has the {rarefy} reads that rarefy asks for."
            )
        return float(rarefy)
    return float(depths[depths >= np.quantile(depths, 0.05) / 3].min())


def depths_without_trend(
    study: Study, associations: list[Association], depths: Array
) -> tuple[Array, bool]:
    """Return the greatest depths that no longer go with the terms, and if some trend stays.

    With a reference, it is the reference's reads that must not go with them.
    """
    rows = study.dataset.positions
    trend, shift = np.zeros(len(rows)), np.zeros(len(rows))
    for each in associations:
        trend += each.columns @ each.slopes
        if (reference := study.references.get(each.term)) is not None:
            shift += each.columns @ reference.values
    excess = trend + shift
    most = np.ptp(trend) + np.log(MOST_FOR_A_REFERENCE)
    level = max(excess.min(), excess.max() - most)
    targets = depths.copy()
    targets[rows] = np.ceil(depths[rows] * np.exp(np.minimum(level - excess, 0)) - 1e-6)
    return targets, bool(level > excess.min())


def sample_order(study: Study, depths: Array, reads: Array) -> Array:
    """Return the samples that are used, baselines last, in an order that their data fix."""
    rows, keys = study.dataset.positions, [reads, depths]
    if (baselines := study.baseline_rows) is None:
        return rows[canonical_order(study.dataset, *(key[rows] for key in keys))]
    by_reads = np.lexsort([np.where(baselines < 0, -1, key[baselines]) for key in keys])
    baselines = np.take_along_axis(baselines, by_reads, axis=1)
    both = [key[each] for key in keys for each in (rows, baselines[:, -1])]
    order = canonical_order(study.dataset, *both)
    baselines = baselines[order]
    return np.array([*rows[order], *dict.fromkeys(baselines[baselines >= 0])])


def rarefied(
    study: Study, proportions: Array, totals: Array, depths: Array, targets: Array
) -> Array:
    """Return a taxon's proportions in a random ``targets`` of each sample's reads.

    ``totals`` are what the proportions are shares of.
    """
    is_thinned = (proportions > 0) & (targets < depths)
    reads = np.where(proportions > 0, np.round(proportions * totals).clip(1, depths), 0)
    if not is_thinned.any():
        return proportions
    rows = sample_order(study, depths, reads)
    rows = rows[is_thinned[rows]]
    drawn = draw_reads(reads[rows], depths[rows], targets[rows], study.settings.seed)
    thinned = proportions.copy()
    thinned[rows] = np.minimum(drawn / targets[rows] * (depths[rows] / totals[rows]), 1)
    return thinned


def draw_reads(reads: Array, depths: Array, targets: Array, seed: int) -> Array:
    """Draw ``targets`` of each sample's reads without replacement, and count the taxon's.

    The taxon's own reads fix its random stream, so that neither its name nor the other
    taxa matter.
    """
    reads, depths, targets = (each.astype("<i8") for each in (reads, depths, targets))
    rng = np.random.default_rng([seed, zlib.crc32(reads.tobytes())])
    if depths.max(initial=0) > _MOST_FOR_HYPERGEOMETRIC:
        return rng.binomial(reads, targets / depths)
    return rng.hypergeometric(reads, depths - reads, targets)
