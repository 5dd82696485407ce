"""Planting a fold change in real counts, by leaving out reads at random.

A read that is kept with chance p is just what a taxon p times as abundant would give, with
its zeros and its noise. No read can be added, so a rise is a fall of the other samples.
"""

import numpy as np

from zibrmix._arrays import Array


def chances_kept(
    fold_change: float, exposure: Array, most: Array | float = 1.0, depth_ratio: float = 1.0
) -> Array:
    """Return each sample's chance to keep a read, for a ratio of fold_change^exposure.

    ``most`` is the largest exposure that any sample has at the same time. A rise first
    uses up the reads that a lower depth leaves spare.
    """
    highest = depth_ratio * max(fold_change, 1.0) ** most
    return np.minimum(depth_ratio * fold_change**exposure / np.maximum(highest, 1), 1)


def thin(counts: Array, chances: Array, rng: np.random.Generator) -> Array:
    """Keep each read with its sample's chance. Samples are in rows, and NaNs stay."""
    counts = np.asarray(counts)
    whole = np.nan_to_num(counts).astype(np.int64)
    kept = rng.binomial(whole, np.reshape(chances, (-1, 1)[: counts.ndim]))
    return np.where(np.isnan(counts), np.nan, kept) if np.isnan(counts).any() else kept
