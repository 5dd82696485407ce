"""What a formula and its options ask for, before any data are read."""

from dataclasses import dataclass
from typing import Any

from zibrmix._checks import check_choice
from zibrmix._wording import list_some
from zibrmix.estimation.problem import RANDOM_PARTS
from zibrmix.exceptions import FormulaError
from zibrmix.formula import syntax
from zibrmix.formula.response import ONES
from zibrmix.formula.specification import (
    Options,
)
from zibrmix.formula.terms import read_terms


@dataclass(frozen=True)
class Plan:
    """A formula taken apart."""

    response: str
    fixed: dict[str, str]
    random: dict[str, list[syntax.RandomTerm]]
    group: str | None
    is_inline: bool  # whether the random terms stand in the formula


def check_options(options: Options) -> None:
    """Refuse unknown or contradictory options."""
    check_choice("re_cov", options.re_cov, ("block", "diagonal", "full"))
    check_choice("ones", options.ones, ONES)
    check_choice("missing", options.missing, ("drop", "raise", "none"))
    if options.one_formula is not None and options.ones != "inflate":
        raise FormulaError("A formula for exact ones needs ones='inflate'.")


def _right_side(text: Any, role: str, most_parts: int) -> list[str]:
    if not isinstance(text, str):
        raise FormulaError(f"{role} must be text such as '1 + time', not {text!r}.")
    parts = syntax.split_outside_brackets(text.strip().removeprefix("~"), "|")
    if len(parts) > most_parts or not all(parts):
        raise FormulaError(
            f"{role} takes {'one or two parts' if most_parts > 1 else 'one part'}."
        )
    return parts


def plan_formula(options: Options, groups: Any) -> Plan:
    """Split a formula, and settle where its random effects come from."""
    check_options(options)
    assert options.formula is not None
    response, texts = syntax.split_formula(options.formula)
    group = groups if isinstance(groups, str) else None
    syntax.refuse_bare_random_term(texts, group)
    by_part = dict(zip(("abundance", "presence", "precision"), texts, strict=False))
    by_part = {"presence": texts[0], "precision": "1", **by_part}
    if options.ones == "inflate":
        by_part["one"] = _right_side(options.one_formula or "1", "one_formula", 1)[0]
    split = {part: syntax.extract_random_terms(text) for part, text in by_part.items()}
    fixed = {part: text for part, (text, _) in split.items()}
    random = {part: split[part][1] for part in RANDOM_PARTS}
    if refused := [part for part in split if split[part][1] and part not in RANDOM_PARTS]:
        raise FormulaError(f"The {refused[0]} part cannot have random effects.")

    named = {term.group.strip("`") for terms in random.values() for term in terms}
    if len(named | ({group} if group else set())) > 1:
        listed = list_some(sorted(named | ({group} if group else set())))
        raise FormulaError(f"The model groups by {listed}. {syntax.ONE_GROUPING}")
    if named and options.re_formula is not None:
        raise FormulaError(
            "Give random effects in the formula or in re_formula, not in both."
        )
    if named:
        return Plan(response, fixed, random, named.pop(), is_inline=True)

    default = "0" if groups is None else "1"
    texts = _right_side(
        default if options.re_formula is None else options.re_formula, "re_formula", 2
    )
    if group in texts[1:] or any(syntax.extract_random_terms(text)[1] for text in texts):
        raise FormulaError(
            "re_formula lists the terms alone, as in '1 + time'; its bar separates "
            "abundance from presence. Name the subjects in groups=."
        )
    for part, text in zip(RANDOM_PARTS, (texts[0], texts[-1]), strict=True):
        if read_terms(text, []):
            if groups is None:
                raise FormulaError("re_formula needs groups=, the subject of each row.")
            random[part] = [syntax.RandomTerm(text, group or "")]
    return Plan(response, fixed, random, group, is_inline=False)


def label_clusters(
    terms: dict[str, list[tuple[int, bool]]], re_cov: str
) -> dict[str, tuple[int, ...]]:
    """Label correlated effects alike, given each random term's size and correlation."""
    independent = any(len(own) > 1 or not all(c for _, c in own) for own in terms.values())
    if re_cov == "full" and independent:
        raise FormulaError(
            "re_cov='full' correlates all random effects, but || and separate random terms "
            "keep some apart. Write one (terms | subject) in each part."
        )
    clusters, label = {}, 0
    for part, own in terms.items():
        labels: list[int] = []
        for size, correlated in own:
            apart = re_cov == "diagonal" or not correlated
            labels += [0 if re_cov == "full" else label + i * apart for i in range(size)]
            label += size
        clusters[part] = tuple(labels)
    return clusters
