"""The laws of the response: each part of the model, and the family that it follows."""

from zibrmix._checks import check_choice
from zibrmix.families.base import ProportionFamily
from zibrmix.families.beta import Beta
from zibrmix.families.logitnormal import LogitNormal

FAMILIES: dict[str, ProportionFamily] = {
    family.name: family for family in [Beta(), LogitNormal()]
}
# Its coefficients are differences in log odds, on one scale for rare and common taxa.
LINEAR_FAMILY = LogitNormal.name


def find_family(name: str) -> ProportionFamily:
    """Return the family of that name, or list the known ones."""
    check_choice("family", name, tuple(FAMILIES))
    return FAMILIES[name]
