"""Compact letter displays, by Piepho's (2004) insertion and absorption."""

from collections.abc import Iterable
from string import ascii_letters

import numpy as np

from zibrmix._arrays import Array


def compact_letters(means: Array, differing: Iterable[tuple[int, int]]) -> list[str]:
    """Give two means a common letter unless they differ. The lowest has the first."""
    groups = {frozenset(np.flatnonzero(~np.isnan(means)).tolist())}
    for pair in differing:
        spoilt = {group for group in groups if group.issuperset(pair)}
        groups -= spoilt
        halves = {group - {one} for group in spoilt for one in pair}
        groups |= {half for half in halves if not any(half < g for g in groups | halves)}
    ordered = sorted(groups, key=lambda group: sorted(means[list(group)]))
    rounds, places = np.divmod(range(len(ordered)), len(ascii_letters))
    names = ["." * n + ascii_letters[k] for n, k in zip(rounds, places, strict=True)]
    return [
        "".join(name for name, group in zip(names, ordered, strict=True) if i in group)
        for i in range(len(means))
    ]
