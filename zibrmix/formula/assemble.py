"""From a formula and a frame to a specification and its rows."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from zibrmix.estimation.control import check_choice
from zibrmix.estimation.problem import RANDOM_PARTS, Array
from zibrmix.exceptions import DataError, FormulaError
from zibrmix.formula import frames, syntax
from zibrmix.formula.expressions import Expression, evaluate, parse_expression
from zibrmix.formula.factors import Factor, learn_factor
from zibrmix.formula.functions import FUNCTIONS, RESERVED
from zibrmix.formula.response import ONES, numeric_response, prepare_response
from zibrmix.formula.specification import (
    Context,
    Dataset,
    Note,
    Options,
    Specification,
    code_groups,
    complete_rows,
    random_name,
)
from zibrmix.formula.terms import Recipe, build_matrix, make_recipe, read_terms

_NO_RANDOM_EFFECTS = Note(
    "specification",
    "No groups were given, so the model has no random effects and treats all rows as "
    "independent. Pass groups=, or re_formula='0' if that is meant.",
)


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
        listed = frames.list_some(sorted(named | ({group} if group else set())))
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


def resolve_groups(groups: Any, frame: pd.DataFrame) -> pd.Series | None:
    """Return each row's group, from a column's name or a vector."""
    if groups is None:
        return None
    if isinstance(groups, str):
        pieces = [
            p.strip() for p in groups.translate(str.maketrans("/+:*", ",,,,")).split(",")
        ]
        are_two = (
            groups not in frame and len(pieces) > 1 and all(p in frame for p in pieces)
        )
    elif isinstance(groups, list | tuple) and len(groups) != len(frame):
        are_two = all(np.ndim(g) or (isinstance(g, str) and g in frame) for g in groups)
        if are_two and len(groups) == 1:
            return resolve_groups(groups[0], frame)
    else:
        are_two = getattr(groups, "ndim", 1) == 2 and groups.shape[1] > 1
    if are_two and len(groups):
        raise FormulaError(f"groups names more than one factor. {syntax.ONE_GROUPING}")
    if isinstance(groups, str):
        return frames.get_column(frame, groups)
    return frames.as_vector(groups, frame.index, "groups")


def choose_rows(
    columns: frames.Columns, index: pd.Index, chosen: Array, missing: str
) -> Array:
    """Return the one mask of rows that serves the response, every design and the groups."""
    if not chosen.any():
        raise DataError(
            "The data have no rows." if not len(index) else "subset picks no rows."
        )
    rows = chosen & complete_rows(columns, len(index))
    if rows.sum() < chosen.sum() and (missing != "drop" or not rows.any()):
        gaps = {name: column.isna().to_numpy() & chosen for name, column in columns.items()}
        name = max(gaps, key=lambda key: gaps[key].sum())
        remedy = (
            "Use missing='drop' to leave such rows out."
            if rows.any()
            else "No row is complete."
        )
        raise DataError(
            f"{name!r} is missing in {frames.name_rows(index, gaps[name])}. {remedy}"
        )
    return rows


def _resolve_names(
    text: str,
    frame: pd.DataFrame,
    outer: Mapping[str, Any],
    given: frames.Columns,
    context: Context,
) -> Expression:
    """Compile an expression, and add what it reads to ``given`` and ``context``."""
    available = {
        *frame.columns,
        *(name for name in frame.index.names if isinstance(name, str)),
    }
    expression = parse_expression(text, available)
    for name in sorted(expression.names):
        value, is_called = outer.get(name), name in expression.called
        if not is_called and getattr(value, "shape", None) == (len(frame),):
            given[name] = frames.as_vector(value, frame.index, name)
        elif name in outer and text != name and _overrides(name, value, is_called):
            context[name] = value
        elif is_called and name not in FUNCTIONS:
            known = [key for key, function in FUNCTIONS.items() if callable(function)]
            raise FormulaError(
                f"{text} calls the unknown function {name!r}. {frames.suggest(name, known)}"
            )
        elif name not in FUNCTIONS or text == name:
            raise FormulaError(
                f"The data have no column {name!r}. {frames.suggest(name, frame.columns)}"
            )
    expression = parse_expression(text, available | given.keys())
    for name in expression.columns:
        if name not in given:
            given[name] = frames.get_column(frame, name)
    return expression


def _overrides(name: str, value: Any, is_called: bool) -> bool:
    """Tell whether the caller's value of a name is the one to use."""
    if name in RESERVED or value is FUNCTIONS.get(name, RESERVED):
        return False
    return callable(value) or not is_called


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


def _numbers_as_text(factors: Mapping[str, Factor]) -> list[Note]:
    notes = []
    for factor in factors.values():
        texts = [level for level in factor.levels or () if isinstance(level, str)]
        if len(texts) > 6 and "(" not in factor.text:
            is_number = pd.to_numeric(
                pd.Series(texts).str.replace(",", "."), errors="coerce"
            ).notna()
            if is_number.mean() > 0.7:
                notes.append(
                    Note(
                        "specification",
                        f"{factor.name!r} holds numbers stored as text, so it is a factor "
                        f"with {len(texts)} levels. Convert it with pandas.to_numeric, or "
                        f"write factor({factor.text}) if that is meant.",
                    )
                )
    return notes


def assemble(
    options: Options, data: Any, groups: Any, subset: Any, outer: Mapping[str, Any]
) -> tuple[Specification, Dataset]:
    """Learn a model's designs. Without a response in the formula, y is left empty."""
    frame, plan = frames.as_frame(data), plan_formula(options, groups)
    if not len(frame):
        raise DataError("The data have no rows.")
    given: frames.Columns = {}
    context = Context()
    response = (
        _resolve_names(plan.response, frame, outer, given, context)
        if plan.response
        else None
    )
    subjects = resolve_groups(plan.group or groups, frame)
    if plan.is_inline and groups is not None and not isinstance(groups, str):
        _check_same_grouping(subjects, resolve_groups(groups, frame))
    others = [
        c
        for c in frame.columns
        if c not in {*given, plan.group, getattr(groups, "name", None)}
    ]
    fixed = {part: read_terms(text, others) for part, text in plan.fixed.items()}
    random = {
        p: [read_terms(term.terms, others) for term in own]
        for p, own in plan.random.items()
    }
    term_lists = [*fixed.values(), *(terms for own in random.values() for terms in own)]
    texts = {
        syntax.normal_form(t): t
        for terms in term_lists[::-1]
        for term in terms
        for t in term
    }
    if response and plan.response in texts.values():
        raise FormulaError(
            f"The response {plan.response} also stands on the right of the ~."
        )
    expressions = {
        key: _resolve_names(text, frame, outer, given, context)
        for key, text in texts.items()
    }

    chosen = frames.select_subset(frame, subset)
    checked = given if subjects is None else {**given, plan.group or "groups": subjects}
    rows = choose_rows(checked, frame.index, chosen, options.missing)
    index = frame.index[rows]
    columns = {name: frames.take_rows(column, rows) for name, column in given.items()}
    name = plan.response.strip("`") if plan.response.count("`") == 2 else plan.response
    y = np.full(len(index), np.nan)
    if response:
        values = evaluate(response, columns, context, {})
        values = frames.as_vector(values, pd.RangeIndex(len(index)), f"The response {name}")
        y = prepare_response(
            numeric_response(values, name, index), name, index, options.ones
        )
    codes, labels = code_groups(None if subjects is None else subjects[rows], plan.group)

    learnt = {
        key: learn_factor(e, columns, index, context) for key, e in expressions.items()
    }
    factors = {key: factor for key, (factor, _) in learnt.items()}
    recipes = {part: make_recipe(terms, factors) for part, terms in fixed.items()}
    clusters = _add_random_recipes(recipes, plan, random, factors, options.re_cov)
    notes = _numbers_as_text(factors)
    if subjects is None and options.re_formula is None:
        notes.append(_NO_RANDOM_EFFECTS)
    constant = (
        recipes["precision"].columns == ["Intercept"] and not recipes["precision"].offsets
    )
    spec = Specification(
        options,
        name,
        plan.group,
        recipes,
        factors,
        clusters,
        constant,
        context,
        tuple(notes),
    )
    values = {key: value for key, (_, value) in learnt.items()}
    matrices, offsets = build_matrices(spec, values, len(index))
    n_dropped = int(chosen.sum() - rows.sum())
    return spec, Dataset(
        y, codes, labels, index, columns, matrices, offsets, n_dropped, np.flatnonzero(rows)
    )


def build_matrices(
    spec: Specification, values: Mapping[str, Array], n_rows: int
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Return every recipe's matrix and offset; equal recipes share theirs."""
    built = {
        r: build_matrix(r, spec.factors, values, n_rows) for r in set(spec.recipes.values())
    }
    for name, recipe in spec.recipes.items():
        if repeated := {c for c in recipe.columns if recipe.columns.count(c) > 1}:
            raise FormulaError(
                f"The {name.replace('_', ' ')} terms give the column {repeated.pop()!r} "
                "twice."
            )
    return (
        {name: built[recipe][0] for name, recipe in spec.recipes.items()},
        {name: built[recipe][1] for name, recipe in spec.recipes.items()},
    )


def _add_random_recipes(
    recipes: dict[str, Recipe],
    plan: Plan,
    random: dict[str, list[list[tuple[str, ...]]]],
    factors: Mapping[str, Factor],
    re_cov: str,
) -> dict[str, tuple[int, ...]]:
    shapes = {}
    for part, term_lists in random.items():
        own = [make_recipe(terms, factors) for terms in term_lists]
        if any(recipe.offsets for recipe in own):
            raise FormulaError("An offset cannot be a random effect.")
        if terms := tuple(term for recipe in own for term in recipe.terms):
            recipes[random_name(part)] = Recipe(terms)
            pairs = zip(own, plan.random[part], strict=True)
            shapes[part] = [
                (len(recipe.columns), term.correlated) for recipe, term in pairs
            ]
    return label_clusters(shapes, re_cov)


def _check_same_grouping(named: Any, given: Any) -> None:
    if not np.array_equal(pd.factorize(named)[0], pd.factorize(given)[0]):
        raise FormulaError(
            f"groups differs from the formula's grouping. {syntax.ONE_GROUPING}"
        )
