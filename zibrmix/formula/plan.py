"""What a formula and its options ask for, before any data are read."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

from zibrmix._checks import check_choice
from zibrmix._wording import list_some
from zibrmix.estimation.random_terms import RandomTerm
from zibrmix.exceptions import FormulaError
from zibrmix.families import find_family
from zibrmix.families.base import HURDLE, INFLATE, NO_ZERO_PART
from zibrmix.families.parts import (
    GROUPED_PARTS,
    ONE,
    POWER,
    PRECISION,
    PRESENCE,
    RANDOM_PARTS,
)
from zibrmix.families.supports import PROPORTIONS
from zibrmix.formula import syntax
from zibrmix.formula.advice import CENSORING_ADVICE, WEIGHTS_ADVICE, misplaced_exposure
from zibrmix.formula.groups import GroupColumns, group_text, read_group_columns
from zibrmix.formula.response import ONES
from zibrmix.formula.serial import asked_by_option
from zibrmix.formula.specification import (
    Options,
)
from zibrmix.formula.terms import read_terms
from zibrmix.formula.trials import split_response

_MOST_FACTORS = 5  # a longer list of groups is a vector of labels


@dataclass(frozen=True)
class Plan:
    """A formula taken apart."""

    response: str
    trials: str | None
    fixed: dict[str, str]
    grouped_by: tuple[GroupColumns, ...]
    random: dict[tuple[str, int], list[syntax.RandomTerm]]  # by part and grouping
    # By part, with its grouping; None stands for that of the subjects.
    serial: dict[str, tuple[int | None, syntax.RandomTerm]]


def checked_options(options: Options) -> Options:
    """Refuse unknown or contradictory options, and give the family its own name."""
    check_choice("re_cov", options.re_cov, ("block", "diagonal", "full"))
    family = options.distribution
    check_choice("ones", options.ones, ONES)
    check_choice("missing", options.missing, ("drop", "raise", "none"))
    if options.one_formula is not None and options.ones != "inflate":
        raise FormulaError("A formula for exact ones needs ones='inflate'.")
    check_choice("zeros", options.zero_part, (HURDLE, INFLATE, NO_ZERO_PART))
    if options.zero_part not in family.zeros:
        asked = "A bar in the formula asks for a zero part. " * (options.zeros is None)
        raise FormulaError(
            f"{asked}family={family.name!r} takes zeros="
            f"{' or '.join(map(repr, family.zeros))}, not {options.zero_part!r}. With "
            "zeros='none', the terms after one bar are those of the precision."
        )
    has_ones = any(part.name == ONE for part in family.parts(options.zero_part))
    if options.ones != "error" and not has_ones:
        raise FormulaError(f"ones= does not apply to family={family.name!r}.")
    link = None if family.link == family.links[0] else family.link.name
    power = None if options.power is None else float(options.power)
    return replace(options, family=family.name, link=link, power=power)


def shares_offsets(options: Options) -> bool:
    """Tell whether presence takes the offsets of abundance along with its terms.

    That of a count or an amount is an exposure, which says nothing of presence.
    """
    return find_family(options.family).support is PROPORTIONS


def implied_presence(options: Options, abundance: str) -> str:
    """Return the presence part that a formula with no bar stands for."""
    return abundance if shares_offsets(options) else syntax.without_offsets(abundance)


def texts_by_part(options: Options, texts: Sequence[str]) -> dict[str, str]:
    """Give each predictor its side of the bars, or its default."""
    parts, family = options.formula_parts, find_family(options.family)
    if len(texts) > len(parts):
        raise FormulaError(
            "With zeros='none' there is no presence part: write 'y ~ mean | precision'."
        )
    by_part = dict(zip(parts, texts, strict=False))
    if PRESENCE in parts and PRESENCE not in by_part:
        by_part[PRESENCE] = implied_presence(options, texts[0])
    by_part.setdefault(PRECISION, "1")
    if by_part[PRECISION] != "1" and not family.has_precision:
        raise FormulaError(f"family={family.name!r} has no precision to give a formula.")
    return by_part


def _right_side(text: Any, role: str, most_parts: int) -> list[str]:
    if not isinstance(text, str):
        raise FormulaError(f"{role} must be text such as '1 + time', not {text!r}.")
    parts = syntax.split_outside_brackets(text.strip().removeprefix("~"), "|")
    if len(parts) > most_parts or not all(parts):
        raise FormulaError(
            f"{role} takes {'one or two parts' if most_parts > 1 else 'one part'}."
        )
    return parts


def plan_formula(options: Options, groups: Sequence[GroupColumns]) -> Plan:
    """Split a formula, and settle where its random effects come from."""
    assert options.formula is not None
    response, texts = syntax.split_formula(options.formula)
    if len(syntax.split_outside_brackets(response, "|")) > 1 and (
        added := re.search(r"\b(cens|trunc|weights)\(", response)
    ):
        advice = WEIGHTS_ADVICE if added[1] == "weights" else CENSORING_ADVICE
        raise FormulaError(f"{response}: {advice}")
    if misplaced := misplaced_exposure(response, texts):
        raise FormulaError(misplaced)
    response, trials = split_response(response, find_family(options.family))
    group_names = [name for columns in groups for name in columns]
    syntax.refuse_bare_random_term(texts, group_names)
    by_part = texts_by_part(options, texts)
    if options.ones == "inflate":
        by_part[ONE] = _right_side(options.one_formula or "1", "one_formula", 1)[0]
    split = {part: syntax.extract_random_terms(text) for part, text in by_part.items()}
    fixed = {part: text for part, (text, _) in split.items()}
    fixed |= dict.fromkeys(options.distribution.intercepts, "1")
    written = {part: split[part][1] for part in RANDOM_PARTS if part in split}
    if POWER in fixed and written[PRECISION]:
        raise FormulaError(
            f"family={options.family!r} takes no random effect in its precision, since its "
            "series would have to be summed at every node."
        )
    grouped_by, random = _plan_random_terms(options, groups, written)
    serial = _plan_processes(options, grouped_by, random)
    ordinary = {key: [t for t in terms if not t.process] for key, terms in random.items()}
    random = {key: terms for key, terms in ordinary.items() if terms}
    return Plan(response, trials, fixed, grouped_by, random, serial)


def _plan_processes(
    options: Options,
    grouped_by: Sequence[GroupColumns],
    random: dict[tuple[str, int], list[syntax.RandomTerm]],
) -> dict[str, tuple[int | None, syntax.RandomTerm]]:
    """Return each part's serial term: the formula's own, or that of ``serial=``."""
    serial: dict[str, tuple[int | None, syntax.RandomTerm]] = {}
    for (part, grouping), terms in random.items():
        for term in (term for term in terms if term.process):
            if part in serial:
                raise FormulaError(
                    f"A part can have one serial process, within one factor; {term} gives "
                    "a second. For mice numbered within cages, write cage:mouse."
                )
            serial[part] = grouping, term
    if (asked := asked_by_option(options)) is None:
        return serial
    if serial:
        raise FormulaError(
            "Give a serial process in the formula or in serial=, not in both."
        )
    if not grouped_by:
        raise FormulaError("serial= needs groups=, the subject of each row.")
    return {part: (None, asked) for part in GROUPED_PARTS if part in options.formula_parts}


def _plan_random_terms(
    options: Options,
    groups: Sequence[GroupColumns],
    written: dict[str, list[syntax.RandomTerm]],
) -> tuple[tuple[GroupColumns, ...], dict[tuple[str, int], list[syntax.RandomTerm]]]:
    """Return the grouping factors, and each one's terms in each part.

    Terms written in abundance or presence replace those that ``groups=`` would give.
    """
    terms = [
        (part, columns, term)
        for part in written
        for term in written[part]
        for columns in read_group_columns(term.group)
    ]
    named = {frozenset(columns): columns for _, columns, _ in terms}
    given: Sequence[GroupColumns] = ()
    if any(part in GROUPED_PARTS for part, _, _ in terms):
        _refuse_unused_arguments(options, groups, named)
    else:
        if named and () in groups:  # the vector is checked against that column later
            if len(named) > 1:
                raise FormulaError(
                    "With several grouping factors, groups must name columns."
                )
            groups = list(named.values())
        given = tuple({frozenset(columns): columns for columns in groups}.values())
        defaults = default_random_terms(options, groups)
        terms[:0] = [
            (part, columns, defaults[part]) for part in defaults for columns in given
        ]

    factors: dict[frozenset[str], GroupColumns] = {frozenset(each): each for each in given}
    random: dict[tuple[str, int], list[syntax.RandomTerm]] = {}
    for part, columns, term in terms:
        factors.setdefault(frozenset(columns), columns)
        random.setdefault((part, list(factors).index(frozenset(columns))), []).append(term)
    order = sorted(random, key=lambda key: (RANDOM_PARTS.index(key[0]), key[1]))
    return tuple(factors.values()), {key: random[key] for key in order}


def _refuse_unused_arguments(
    options: Options, groups: Sequence[GroupColumns], named: Collection[frozenset[str]]
) -> None:
    if options.re_formula is not None:
        raise FormulaError(
            "Give random effects in the formula or in re_formula, not in both."
        )
    if extra := [":".join(g) for g in groups if g and frozenset(g) not in named]:
        raise FormulaError(
            f"groups names {list_some(extra)}, which has no random term in the formula. "
            f"Add (1 | {extra[0]}) there, or leave out groups."
        )


def default_random_terms(
    options: Options, groups: Sequence[GroupColumns]
) -> dict[str, syntax.RandomTerm]:
    """Return the random term that each factor of ``groups=`` gets in each part."""
    default = "1" if groups else "0"
    re_formula = default if options.re_formula is None else options.re_formula
    parts = [part for part in GROUPED_PARTS if part in options.formula_parts]
    texts = _right_side(re_formula, "re_formula", 2)
    names_a_group = len(texts) > 1 and (texts[1],) in groups
    if names_a_group or any(syntax.extract_random_terms(text)[1] for text in texts):
        raise FormulaError(
            "re_formula lists the terms alone, as in '1 + time'; its bar separates "
            "abundance from presence. Name the subjects in groups=."
        )
    if len(texts) > len(parts):
        raise FormulaError("The model has no presence part, so re_formula takes no bar.")
    pairs = zip(parts, (texts[0], texts[-1]), strict=False)
    terms = {
        part: syntax.RandomTerm(text, "") for part, text in pairs if read_terms(text, [])
    }
    if terms and not groups:
        raise FormulaError("re_formula needs groups=, the subject of each row.")
    return terms


def make_random_terms(
    shapes: dict[tuple[str, int], list[tuple[int, bool]]], re_cov: str
) -> tuple[RandomTerm, ...]:
    """Settle which effects are correlated.

    ``shapes`` has, for each part and grouping, the number of columns in each of its
    brackets and whether they are correlated.
    """
    terms, next_cluster = [], 0
    for (part, grouping), brackets in shapes.items():
        clusters: list[int] = []
        for size, is_correlated in brackets:
            if re_cov == "full" and (len(brackets) > 1 or not is_correlated):
                raise FormulaError(
                    "re_cov='full' correlates all random effects, but || and separate "
                    "random terms keep some apart. Write one (terms | subject) in each "
                    "part."
                )
            if re_cov == "full":
                clusters += [grouping] * size
            elif re_cov == "diagonal" or not is_correlated:
                clusters += range(next_cluster, next_cluster + size)
            else:
                clusters += [next_cluster] * size
            next_cluster += size
        terms.append(RandomTerm(part, grouping, tuple(clusters)))
    return tuple(terms)


def with_intercepts_of_groups(options: Options, groups: Any) -> Options:
    """Write out the intercepts of ``groups=`` in a formula that has only processes."""
    response, texts = syntax.split_formula(options.formula)
    n_grouped = len(options.formula_parts) - 1  # all but the precision
    terms = [t for text in texts[:n_grouped] for t in syntax.extract_random_terms(text)[1]]
    if groups is None or not terms or not all(term.process for term in terms):
        return options
    names = [groups] if isinstance(groups, str) else groups
    if (
        not isinstance(names, list | tuple)
        or len(names) > _MOST_FACTORS
        or not all(isinstance(n, str) for n in names)
    ):
        names = [terms[0].group]  # a vector, which is checked against that column later
    names = [n if re.search("[/:+`]", n) else syntax.quote_name(n) for n in names]
    factors = [group_text(each) for name in names for each in read_group_columns(name)]
    added = "".join(f" + (1 | {factor})" for factor in factors)
    texts[:n_grouped] = [text + added for text in texts[:n_grouped]]
    return replace(options, formula=f"{response} ~ {' | '.join(texts)}".strip())
