"""The families of the response. Each module here that defines a named one adds it."""

import pkgutil
from dataclasses import replace
from importlib import import_module

from zibrmix._checks import UnsupportedError
from zibrmix.exceptions import ZIBRError
from zibrmix.families.base import Family
from zibrmix.families.supports import (
    AMOUNTS,
    COUNTS,
    NUMBERS,
    PROPORTIONS,
    SUCCESSES,
    Support,
)


def _find_families() -> dict[str, Family]:
    found = {}
    for module in pkgutil.iter_modules(__path__):
        for value in vars(import_module(f"{__name__}.{module.name}")).values():
            is_family = isinstance(value, type) and issubclass(value, Family)
            if is_family and "name" in vars(value):
                found[value.name] = value()
    return dict(sorted(found.items()))


FAMILIES = _find_families()
_BY_ALIAS = {alias: family for family in FAMILIES.values() for alias in family.aliases}
# R's families that we do not have, each with the nearest that we do.
_ELSEWHERE = {
    ("quasipoisson",): "For a variance in proportion to the mean, use family='nbinom1'. "
    "For values that are not whole numbers, use family='tweedie'.",
    ("compois",): "For counts that vary less than Poisson's do, use family='genpois'.",
    ("truncated_nbinom1",): "Use family='nbinom1' with zeros='hurdle'.",
    ("truncated_genpois",): "Use family='genpois' with zeros='hurdle'.",
    ("quasibinomial",): "For proportions that may be 0 or 1, use family='ordbeta'. For "
    "successes out of known trials, use family='betabinomial'.",
    ("zero_one_inflated_beta", "BEINF", "BEINF1", "BEOI", "zoib"): "For proportions with "
    "exact ones, use family='beta' with ones='inflate', and give the ones their terms in "
    "one_formula.",
    ("zero_inflated_poisson", "zi.poisson", "ZIP", "zip"): "Use family='poisson' with "
    "zeros='inflate'.",
    ("zero_inflated_negbinomial", "zi.negative.binomial", "ZINBI", "zinb"): "Use "
    "family='negbin' with zeros='inflate'.",
    ("zero_inflated_binomial", "zi.binomial", "ZIBI"): "Use family='binomial' with "
    "zeros='inflate'.",
    ("zero_inflated_beta_binomial", "ZIBB", "zibb"): "Use family='betabinomial' with "
    "zeros='inflate'.",
    ("truncated_poisson", "hurdle_poisson", "hurdle.poisson", "ZAP"): "Use "
    "family='poisson' with zeros='hurdle'.",
    ("truncated_nbinom2", "hurdle_negbinomial", "hurdle.negative.binomial", "ZANBI"): "Use "
    "family='negbin' with zeros='hurdle'.",
    ("NBII",): "Use family='nbinom1'. Its dispersion is sigma of gamlss's NBII.",
    ("NBI",): "Use family='negbin'. Its theta is 1 / sigma of gamlss's NBI.",
    ("hurdle_lognormal", "hurdle.lognormal"): "Use family='lognormal' with zeros='hurdle'.",
    ("hurdle_gamma", "ziGamma", "ZAGA"): "Use family='gamma' with zeros='hurdle'.",
    ("inverse.gaussian", "IG", "weibull", "exponential"): "For amounts above zero, use "
    "family='gamma' or 'lognormal'.",
    ("t_family", "student", "skewnormal", "skew_normal", "quasi"): "Use family='gaussian', "
    "whose score tests do not need the errors to be normal.",
}


def find_family(name: str, link: str | None = None, power: float | None = None) -> Family:
    """Return a family, with its own link unless another is named."""
    family = _named(name) if power is None else _named(name).with_power(power)
    if link is None or link == family.link.name:
        return family
    if link in (links := links_of(family)):
        return replace(family, link=family.links[links.index(link)])
    raise UnsupportedError(
        f"link={link!r}: family={family.name!r} takes {' or '.join(map(repr, links))}. For "
        "effects on another scale, use get_margeff() or marginal_means()."
    )


def links_of(family: Family) -> list[str]:
    """Name the links that a family can have."""
    return [link.name for link in family.links]


def _named(name: str) -> Family:
    """Return the family of that name, or of R's name for it; or list the known ones."""
    if isinstance(name, str) and name in FAMILIES:
        return FAMILIES[name]
    plain = name.removesuffix("()") if isinstance(name, str) else ""
    if family := FAMILIES.get(plain) or _BY_ALIAS.get(plain):
        return family
    advice = "".join(f" {text}" for names, text in _ELSEWHERE.items() if plain in names)
    kinds = (PROPORTIONS, COUNTS, SUCCESSES, AMOUNTS, NUMBERS)
    listed = ", ".join(repr(each.name) for kind in kinds for each in families_for(kind))
    raise ZIBRError(f"family must be one of {listed}, not {name!r}.{advice}")


def families_for(support: Support) -> list[Family]:
    """List the families of one kind of response."""
    return [family for family in FAMILIES.values() if family.support is support]
