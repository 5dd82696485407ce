"""How read depth enters each part of each family."""

from enum import Enum

from zibrmix.families import find_family
from zibrmix.families.parts import ABUNDANCE, PRECISION, PRESENCE
from zibrmix.formula.specification import Options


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
