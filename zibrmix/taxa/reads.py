"""A study's reads, and how their depth enters each part of each family."""

from collections.abc import Collection
from dataclasses import dataclass
from enum import Enum

import numpy as np

from zibrmix._arrays import Array
from zibrmix.families import find_family
from zibrmix.families.parts import ABUNDANCE, PRECISION, PRESENCE
from zibrmix.formula.specification import Options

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


class Role(Enum):
    """What a part of the model does about depth."""

    OFFSET = "offset"  # log depth, or the user's own offset, is in its predictor
    TRIALS = "trials"
    THINNING = "thinning"  # it cannot allow for depth, so depth must not follow a term


def depth_roles(options: Options) -> dict[str, Role]:
    """Return the role of depth in abundance, and in any other part that it moves.

    A count's mean is in proportion to depth, whether or not its law is right. A proportion
    cannot fall below one read, which no term allows for.

    The chance of any read rises with depth at a rate that differs among taxa, so no offset
    serves a hurdle. Inflation would be free of depth if the counts' law were exact, but it
    takes up the zeros that the law misses, and shallow samples have more of those.

    Where the variance is in proportion to the mean, deeper samples have a larger
    dispersion, and one dispersion for all would bias the means.
    """
    family = find_family(options.family)
    support = family.support
    if not support.is_discrete:
        roles = {ABUNDANCE: Role.THINNING}
    else:
        roles = {ABUNDANCE: Role.TRIALS if support.has_trials else Role.OFFSET}
    if family.dispersion_follows_depth:
        roles[PRECISION] = Role.THINNING
    if PRESENCE in options.formula_parts:
        roles[PRESENCE] = Role.THINNING
    return roles
