"""A new model's inputs from an old one and a change such as ``. ~ . - time``."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

import pandas as pd

from zibrmix._wording import list_some, suggest
from zibrmix.exceptions import DataError, FormulaError
from zibrmix.families import find_family
from zibrmix.families.base import NO_ZERO_PART
from zibrmix.families.parts import ABUNDANCE, GROUPED_PARTS, ONE, PRECISION, PRESENCE
from zibrmix.families.supports import NUMBERS
from zibrmix.formula import syntax
from zibrmix.formula.groups import group_text, read_group_columns
from zibrmix.formula.plan import (
    default_random_terms,
    implied_presence,
    shares_offsets,
    texts_by_part,
)
from zibrmix.formula.specification import Dataset, Options, Specification
from zibrmix.formula.terms import Recipe, read_terms
from zibrmix.formula.weights import as_expression, exposure_offset, with_exposure


def update_inputs(
    spec: Specification,
    dataset: Dataset | None,
    source: pd.DataFrame | None,
    formula: str | None,
    data: Any,
    changes: Mapping[str, Any],
) -> tuple[Options, Any, Any, Any]:
    """Return the options, data, groups and subset of an updated model."""
    if spec.options.formula is None:
        raise FormulaError("Only a model made by from_formula can be updated.")
    changes = dict(changes)
    is_regrouped = "groups" in changes
    groups, subset = changes.pop("groups", spec.groups), changes.pop("subset", None)
    if unknown := changes.keys() - {field.name for field in fields(Options)}:
        raise TypeError(f"update() cannot change {unknown.pop()!r}.")
    family = changes.get("family", spec.options.family)
    zeros = changes.setdefault("zeros", _zeros_in(family, spec.options))
    if ONE not in [part.name for part in find_family(family).parts(NO_ZERO_PART)]:
        changes = {"ones": "error", "one_formula": None} | changes
    carried = spec.options.in_family(family)
    changes.setdefault("link", carried.link)
    changes.setdefault("power", carried.power)
    for name in ("weights", "exposure"):
        if not isinstance(changes.get(name), str | None):
            raise FormulaError(f"update() takes {name}= as the name of a column.")
    new = replace(spec.options, zeros=zeros, family=family)
    new = replace(new, formula=(text := update_formula(spec, formula or ". ~ .", new)))
    if "re_formula" in changes:
        text = _without_random_terms(new)
    elif _has_random_terms(new):
        changes["re_formula"] = None
        if not is_regrouped and spec.groups:
            groups = None  # the formula names them, and may have dropped one
    elif _has_random_terms(spec.options) or _has_random_terms(new, formula or "~ ."):
        changes["re_formula"] = "0"
    if PRESENCE not in new.formula_parts and (terms := spec.options.re_formula):
        changes.setdefault("re_formula", syntax.split_outside_brackets(terms, "|")[0])
    options = _keeping_exposure(
        replace(spec.options, formula=text, **changes), spec, formula
    )
    if data is not None:
        if groups is None and spec.grouped_by == ((),) and spec.random_terms:
            raise DataError(
                "The fit's groups were a vector, so pass groups= with the new data."
            )
        return options, data, groups, subset
    if dataset is None:
        raise DataError("The data of this fit were removed, so pass data=.")

    # The fit's own copies come first: the caller's frame may have changed since.
    frame, fitted_groups = dataset.with_groups(spec)
    if (
        groups is None
        and spec.grouped_by == ((),)
        and not _has_random_terms(replace(new, formula=text))
    ):
        groups = fitted_groups
    if source is not None:
        others = source.iloc[dataset.positions, ~source.columns.isin(frame.columns)]
        frame = pd.concat(
            [frame.reset_index(drop=True), others.reset_index(drop=True)], axis=1
        )
    return options, frame.set_axis(dataset.index), groups, subset


def _keeping_exposure(new: Options, old: Specification, change: str | None) -> Options:
    """Put the exposure's offset back, or a new one's, unless it is subtracted."""
    exposure = new.exposure
    if exposure != old.options.exposure and exposure:
        exposure = as_expression(exposure)
    if old.options.exposure:
        offset = syntax.normal_form(exposure_offset(old.options.exposure))
        asked = syntax.summands(syntax.split_formula(change or ". ~ .")[1][0])
        if ("-", offset) in [(sign, syntax.normal_form(body)) for sign, body in asked]:
            return replace(new, exposure=None)
        kept = syntax.summands(syntax.split_formula(new.formula)[1][0])
        if offset in [syntax.normal_form(body) for _, body in kept]:
            if exposure == old.options.exposure:
                return new
            text = exposure_offset(old.options.exposure)
            new = replace(new, formula=syntax.without_summands(new.formula, [text]))
    return with_exposure(new, exposure) if exposure else new


def _zeros_in(name: str, old: Options) -> str | None:
    """Return the ``zeros`` that keeps a model's treatment of them in another family."""
    family = find_family(name)
    # Cut points and the Tweedie give the zeros in a way of their own.
    if family.intercepts != find_family(old.family).intercepts:
        return None
    return old.zeros if family.support is not NUMBERS else None


def _has_random_terms(options: Options, change: str | None = None) -> bool:
    """Tell whether a formula, or a change to it, has any in abundance or presence."""
    texts = syntax.split_formula(change or options.formula)[1]
    return any(
        syntax.as_random_term(body)
        for part, text in zip(options.formula_parts, texts, strict=False)
        for _, body in syntax.summands(text)
        if part in GROUPED_PARTS
    )


def _without_random_terms(options: Options) -> str:
    """Return the formula without those that ``re_formula`` replaces."""
    response, texts = syntax.split_formula(options.formula)
    kept = [
        syntax.extract_random_terms(text)[0] if part in GROUPED_PARTS else text
        for part, text in zip(options.formula_parts, texts, strict=False)
    ]
    return f"{response} ~ {' | '.join(kept)}"


def update_formula(spec: Specification, change: str, new: Options) -> str:
    """Apply ``change``. Without a bar it applies to abundance and presence alike.

    An offset that it adds to a count stays out of presence, as in a formula with no bar.
    ``new`` has the new model's family and zeros, whose parts may differ from the old's.
    """
    old_response, old_texts = syntax.split_formula(spec.options.formula)
    response, texts = syntax.split_formula(change)
    old = texts_by_part(spec.options, old_texts)
    has_bar = max(len(old_texts), len(texts)) > 1
    new = replace(new, formula=f"~ 1{' | 1' * has_bar}")
    parts = new.formula_parts
    if len(texts) > len(parts):
        raise FormulaError(f"{change!r} has more parts than the model: {list_some(parts)}.")
    changes = {PRESENCE: implied_presence(new, texts[0]), PRECISION: "."}
    changes |= dict(zip(parts, texts, strict=False))
    if _has_random_terms(new, change) and not _has_random_terms(spec.options):
        old = _with_implied_terms(spec, old, change)
    # A part that the old model lacks starts from the terms of its abundance.
    sources = {part: part if part in old else ABUNDANCE for part in parts}
    edits = [(sources[part], old[sources[part]], changes[part]) for part in parts]
    _check_subtractions(spec, edits)
    updated = [
        _update_part(spec, *edit, part in old or shares_offsets(new))
        for part, edit in zip(parts, edits, strict=True)
    ]
    if updated[-1] == "1":
        # For counts, the bar itself may be what asks for the zero part.
        needs_bar = replace(new, formula="~ 1").zero_part != new.zero_part
        is_implied = PRESENCE not in parts or updated[1] == implied_presence(
            new, updated[0]
        )
        updated = updated[: 1 if is_implied and not needs_bar else -1]
    return f"{old_response if response in ('', '.') else response} ~ {' | '.join(updated)}"


def formula_of_recipes(spec: Specification, recipes: Mapping[str, Recipe]) -> str:
    """Write a model's formula with other fixed terms in abundance and presence."""
    response, texts = syntax.split_formula(spec.options.formula)
    old, written = texts_by_part(spec.options, texts), []
    for part in spec.options.formula_parts:
        if part in GROUPED_PARTS:
            terms = _term_texts(spec, recipes[part])
            written.append(_write_part(terms, syntax.extract_random_terms(old[part])[1]))
        elif old[part] != "1":
            written.append(old[part])
    return f"{response} ~ {' | '.join(written)}"


def _write_part(terms: Sequence[tuple[str, ...]], random: list[syntax.RandomTerm]) -> str:
    texts = [":".join(term) for term in terms if term]
    lead = [] if texts and () in terms else ["1" if () in terms else "0"]
    return " + ".join([*lead, *texts, *map(str, dict.fromkeys(random))])


def _with_implied_terms(
    spec: Specification, texts: dict[str, str], change: str
) -> dict[str, str]:
    """Write out the random terms that ``groups=`` and ``re_formula`` gave."""
    names = [group_text(columns) for columns in spec.given_groups]
    implied = default_random_terms(spec.options, spec.given_groups)
    if implied and names == [""]:
        raise FormulaError(
            f"The fit's groups were a vector, so {change!r} cannot keep their random "
            "effects. Change them with re_formula=, or fit with a column of groups."
        )
    return texts | {
        part: " + ".join([texts[part], *(str(replace(term, group=name)) for name in names)])
        for part, term in implied.items()
    }


def _single_factors(terms: list[syntax.RandomTerm]) -> list[syntax.RandomTerm]:
    """Write ``a/b`` as its two factors, so that either can be removed."""
    return [
        replace(term, group=group_text(columns))
        for term in terms
        for columns in read_group_columns(term.group)
    ]


def _term_texts(spec: Specification, recipe: Recipe) -> list[tuple[str, ...]]:
    keys = [term.factors for term in recipe.terms] + [(key,) for key in recipe.offsets]
    return [tuple(spec.factors[key].text for key in term) for term in keys]


def _identity(term: syntax.RandomTerm) -> tuple[object, ...]:
    columns = frozenset(read_group_columns(term.group)[0])
    return frozenset(read_terms(term.terms, [])), columns, term.correlated, term.process


def _update_part(
    spec: Specification, part: str, old_text: str, change: str, keeps_offsets: bool
) -> str:
    old = [
        term
        for term in _term_texts(spec, spec.recipes[part])
        if keeps_offsets or not any(map(syntax.is_offset, term))
    ]
    dot = f"({' + '.join(':'.join(term) for term in old if term) or 1})"
    fixed: list[str] = []
    random: list[syntax.RandomTerm] = []
    for sign, body in syntax.summands(change):
        if term := syntax.as_random_term(body):
            named = _single_factors([term])
            random = [old for old in random if _identity(old) not in map(_identity, named)]
            if sign == "+":
                random += named
            continue
        if (expanded := syntax.replace_dot(body, dot)) != body:
            random += _single_factors(syntax.extract_random_terms(old_text)[1])
            expanded = "" if expanded == "(1)" else expanded
            fixed.insert(0, "" if () in old else "+ 0")
        fixed.append(f"{sign} {expanded}" if expanded else "")
    terms = read_terms(" ".join(fixed).strip().removeprefix("+") or "1", [])
    return _write_part(terms, random)


def _check_subtractions(spec: Specification, edits: list[tuple[str, str, str]]) -> None:
    """Refuse to subtract what is not there: the refit would be the same model."""
    effective: dict[str, bool] = {}
    for part, old_text, change in edits:
        old = {
            frozenset(map(syntax.normal_form, term))
            for term in _term_texts(spec, spec.recipes[part])
        }
        old_random = [
            *map(_identity, _single_factors(syntax.extract_random_terms(old_text)[1]))
        ]
        for sign, body in syntax.summands(change):
            if sign == "+":
                if not syntax.as_random_term(body):
                    terms = read_terms(body, spec.variables([part]))
                    old |= {frozenset(map(syntax.normal_form, term)) for term in terms}
            elif term := syntax.as_random_term(body):
                effective[body] = (
                    effective.get(body, False) or _identity(term) in old_random
                )
            elif body not in ("0", "1", "."):
                gone = {
                    frozenset(map(syntax.normal_form, t)) for t in read_terms(body, []) if t
                }
                effective[body] = effective.get(body, False) or bool(gone & old)
    for body in (body for body, found in effective.items() if not found):
        labels = {
            term.label: 0 for part, _, _ in edits for term in spec.recipes[part].terms
        }
        advice = (
            "Change random effects with re_formula=."
            if "|" in body
            else suggest(body, labels)
        )
        raise FormulaError(f"The formula has no term {body} to remove. {advice}")
