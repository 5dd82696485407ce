"""Each sample's reads, which turn a taxon's proportions back into counts."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from zibrmix._arrays import Array

_KEPT = "_kept"


@dataclass(frozen=True)
class Reads:
    """The reads of every matched sample."""

    totals: Array  # what the proportions are shares of
    depths: Array  # all of its reads, some of which the table may lack
    name: str  # of the depths, in formulas

    @property
    def kept_name(self) -> str:
        """The name, in formulas, of the share of the reads that rarefying kept."""
        return self.name + _KEPT

    def counts(self, proportions: Array, rows: Array) -> Array:
        """Return a taxon's reads in some samples: at least 1 wherever it is present."""
        nearest = np.round(proportions[rows] * self.totals[rows])
        is_present = proportions[rows] > 0
        return np.where(is_present, np.clip(nearest, 1, self.depths[rows]), nearest)

    def thinned(self, depths: Array) -> "Reads":
        """Return the reads after rarefying to those depths."""
        is_thinned = depths < self.depths
        kept = np.divide(depths, self.depths, np.ones(len(depths)), where=is_thinned)
        return Reads(
            self.totals * kept, np.where(is_thinned, depths, self.depths), self.name
        )


@dataclass(frozen=True)
class Unthinned:
    """The data before rarefying, for a model that allows for depth by itself."""

    reads: Reads
    taxa: tuple[str, ...]
    proportions: Array  # taxa by samples

    def counts(self, taxon: str, rows: Array) -> Array:
        """Return a taxon's reads in some samples."""
        return self.reads.counts(self.proportions[self.taxa.index(taxon)], rows)


def depth_name(taken: Collection[object]) -> str:
    """Return a name for the depths that no column or taxon has."""
    name = "read_depth"
    while name in taken or name + _KEPT in taken:
        name += "_"
    return name
