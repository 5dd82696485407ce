"""From a formula and a frame to a specification and its rows."""

from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from zibrmix._arrays import Array
from zibrmix._notes import Note
from zibrmix.estimation.random_terms import Grouping, RandomTerm, random_name
from zibrmix.exceptions import DataError, FormulaError, ZIBRError
from zibrmix.families.parts import ABUNDANCE, PRECISION, PRESENCE
from zibrmix.formula import frames, limits, syntax
from zibrmix.formula.expressions import Expression, parse_expression
from zibrmix.formula.factors import Factor, learn_factor
from zibrmix.formula.groups import (
    GroupColumns,
    check_groupings,
    group_columns,
    make_grouping,
    make_groupings,
    read_groups,
    row_labels,
    slope_notes,
)
from zibrmix.formula.names import Names
from zibrmix.formula.offsets import offset_notes
from zibrmix.formula.plan import Plan, checked_options, make_random_terms, plan_formula
from zibrmix.formula.response import (
    Observed,
    evaluate_response,
    no_trials_note,
    numeric_response,
    read_response,
)
from zibrmix.formula.selection import (
    choose_rows,
    select_subset,
)
from zibrmix.formula.serial import check_serial_terms, time_terms, with_serial_terms
from zibrmix.formula.specification import Dataset, Options, Specification, complete_rows
from zibrmix.formula.steps import STEPS
from zibrmix.formula.terms import (
    ONLY_INTERCEPT,
    Recipe,
    Terms,
    build_matrix,
    make_recipe,
    read_terms,
    with_factors,
)
from zibrmix.formula.weights import read_weights, weights_note

_NO_RANDOM_EFFECTS = Note(
    "specification",
    "No groups were given, so the model has no random effects and treats all rows as "
    "independent. Pass groups=, or re_formula='0' if that is meant.",
)


def assemble(
    options: Options, data: Any, groups: Any, subset: Any, outer: Mapping[str, Any]
) -> tuple[Specification, Dataset]:
    """Learn a model's designs. Without a response in the formula, y is left empty."""
    options, frame = checked_options(options), frames.as_frame(data)
    given, vectors = read_groups(groups, frame)
    plan = plan_formula(options, given)
    if not len(frame):
        raise DataError("The data have no rows.")
    build = partial(_assemble, options, frame, groups, given, vectors, subset, outer)
    spec, dataset = build(plan)
    # Without zeros there is no presence part, and gaps in its variables must cost no rows.
    if plan.response and dataset.n_dropped and dataset.y.all() and PRESENCE in plan.fixed:
        with suppress(ZIBRError):
            wider = build(replace(plan, fixed=plan.fixed | {PRESENCE: "1"}))
            if wider[1].y.all() and wider[1].n_dropped < dataset.n_dropped:
                spec, dataset = wider
    return spec, dataset


def _assemble(
    options: Options,
    frame: pd.DataFrame,
    groups: Any,
    given: list[GroupColumns],
    vectors: frames.Columns,
    subset: Any,
    outer: Mapping[str, Any],
    plan: Plan,
) -> tuple[Specification, Dataset]:
    chosen = select_subset(frame, subset)
    frame = frames.with_chosen_numbers(frame, chosen)
    names = Names(frame, outer)
    response = names.compile(plan.response) if plan.response else None
    total = names.compile(plan.trials) if plan.trials else None
    weighing = names.compile(options.weights) if options.weights else None
    labels = group_columns(plan.grouped_by, frame, vectors)
    if () in given and () not in plan.grouped_by:
        _check_same_grouping(plan, labels, vectors[""])
    taken = {*names.columns, *labels, getattr(groups, "name", None)}
    fixed, random, texts = _expand_terms(
        plan, [c for c in names.headings if c not in taken]
    )
    times = {
        part: read_terms(time_terms(term, frame), [])
        for part, (_, term) in plan.serial.items()
    }
    texts |= {syntax.normal_form(time[0][0]): time[0][0] for time in times.values()}
    expressions = {key: names.compile(text) for key, text in texts.items()}

    checked = names.columns | {name or "groups": each for name, each in labels.items()}
    rows = choose_rows(checked, frame.index, chosen, options.missing)
    name = plan.response.strip("`") if plan.response.count("`") == 2 else plan.response
    context, notes = names.context, []

    def read(expression: Expression, text: str) -> pd.Series:
        own = {c: frames.take_rows(names.columns[c], rows) for c in expression.columns}
        return evaluate_response(expression, text, own, frame.index[rows], context)

    def numbers(expression: Expression, text: str) -> Array:
        return numeric_response(read(expression, text), text, frame.index[rows])

    n_complete = int(rows.sum())
    if weighing:
        rows[rows] = (
            read_weights(read(weighing, weighing.text), weighing.text, frame.index[rows])
            > 0
        )
    n_zero = n_complete - int(rows.sum())
    if response and total:
        is_empty = (numbers(total, total.text) == 0) & (numbers(response, name) == 0)
        if is_empty.any() and not is_empty.all():
            notes.append(no_trials_note(frame.index[rows], is_empty))
            rows[rows] = ~is_empty
    index = frame.index if rows.all() else frame.index[rows]
    # One column's labels are kept as its levels; several must be kept as they are.
    stored = names.columns | labels if len(labels) > 1 else names.columns
    columns = {name: frames.take_rows(column, rows) for name, column in stored.items()}

    weights = numbers(weighing, weighing.text) if weighing else None
    observed = Observed(np.full(len(index), np.nan), None, weights, [])
    if response:
        values = evaluate_response(response, name, columns, index, context)
        trials = numbers(total, total.text) if total else None
        observed = read_response(values, trials, weights, name, index, options)
    notes += observed.notes
    as_trials = weights is not None and observed.weights is None
    if weighing:
        notes.append(weights_note(weighing.text, as_trials, n_zero))
    # A process alone can be that of a single series.
    fewest = 1 if plan.serial and not plan.random else 2
    groupings = make_groupings(plan.grouped_by, labels, rows, fewest)

    def learn(expression: Expression) -> tuple[Factor, Array]:
        state = outer.get(STEPS, {}).get(expression.text)
        if expression.text.startswith(STEPS) and not state:  # also from rows that go
            own = {name: names.columns[name] for name in expression.columns}
            known = chosen & complete_rows(own, len(frame))
            own = {name: frames.take_rows(column, known) for name, column in own.items()}
            state = learn_factor(expression, own, frame.index[known], context)[0].state
        return learn_factor(expression, columns, index, context, state)

    learnt = {key: learn(expression) for key, expression in expressions.items()}
    factors = {key: factor for key, (factor, _) in learnt.items()}
    recipe_of = cache(partial(make_recipe, factors=factors, n_rows=len(index)))
    recipes = {part: recipe_of(terms) for part, terms in fixed.items()}
    fixed_factors = {part: _factor_terms(recipes[part], factors) for part in recipes}
    random_terms = _add_random_recipes(recipes, plan, random, recipe_of, options.re_cov)
    _check_size(recipes, groupings)
    notes += _numbers_as_text(factors) + _presence_notes(plan, recipes.get(PRESENCE))
    notes += check_groupings(plan.grouped_by, groupings, random_terms, fixed_factors)
    all_terms = with_serial_terms(random_terms, plan.serial, groupings)
    for term in (term for term in all_terms if term not in random_terms):
        recipes[term.design_name] = recipe_of(times[term.part])
    if not groupings and options.re_formula is None:
        notes.append(_NO_RANDOM_EFFECTS)
    has_random_precision = any(term.part == PRECISION for term in random_terms)
    constant = recipes[PRECISION] == ONLY_INTERCEPT and not has_random_precision
    spec = Specification(
        options,
        name,
        plan.grouped_by,
        recipes,
        factors,
        all_terms,
        constant,
        context,
        tuple(notes),
        as_trials,
    )
    n_dropped = int(chosen.sum() - rows.sum()) - n_zero
    values = {key: value for key, (_, value) in learnt.items()}
    return make_model(
        spec, observed, groupings, index, columns, values, n_dropped, np.flatnonzero(rows)
    )


def make_model(
    spec: Specification,
    observed: Observed,
    groupings: tuple[Grouping, ...],
    index: pd.Index,
    columns: frames.Columns,
    values: Mapping[str, Array],
    n_dropped: int,
    positions: Array,
) -> tuple[Specification, Dataset]:
    """Build the designs from the factors' ``values``, and note what looks like a slip."""
    matrices, offsets = _build_matrices(spec, values, len(index))
    dataset = Dataset(
        observed.y,
        groupings,
        index,
        columns,
        matrices,
        offsets,
        n_dropped,
        positions,
        observed.trials,
        observed.weights,
    )
    check_serial_terms(spec, dataset)
    ordinary = tuple(term for term in spec.random_terms if term not in spec.serial_terms)
    notes = slope_notes(ordinary, spec.recipes, matrices, groupings)
    notes += offset_notes(spec, dataset)
    return replace(spec, notes=tuple(dict.fromkeys([*spec.notes, *notes]))), dataset


def on_rows(
    spec: Specification, dataset: Dataset, rows: Array, new: frames.Columns
) -> tuple[Specification, Dataset]:
    """Learn a model's factors again, on some of its rows and with some new columns."""
    index, factors, values = dataset.index[rows], {}, {}
    columns = {n: frames.take_rows(c, rows) for n, c in (dataset.columns | new).items()}
    for key, old in spec.factors.items():
        state = old.state if STEPS in old.text else None  # the steps span all rows
        expression = parse_expression(old.text, old.variables)
        factors[key], values[key] = learn_factor(
            expression, columns, index, spec.context, state
        )
    recipes = {name: with_factors(recipe, factors) for name, recipe in spec.recipes.items()}
    random_terms = []
    for term in spec.random_terms:  # a random slope may have lost a level
        before, after = spec.recipes[term.design_name], recipes[term.design_name]
        pairs = zip(before.terms, after.terms, strict=True)
        kept = [j for old, now in pairs for j in before.positions(old)[: len(now.columns)]]
        random_terms.append(term if after == before else term.keeping(tuple(kept)))
    groupings = tuple(
        make_grouping(dataset.labels(k), rows, each.levels.name, min(len(each.levels), 2))
        for k, each in enumerate(dataset.groupings)
    )
    weights = None if dataset.weights is None else dataset.weights[rows]
    return make_model(
        replace(spec, factors=factors, recipes=recipes, random_terms=tuple(random_terms)),
        Observed(dataset.y[rows], None, weights, []),
        groupings,
        index,
        columns,
        values,
        dataset.n_dropped + int((~rows).sum()),
        dataset.positions[rows],
    )


def _check_same_grouping(plan: Plan, labels: frames.Columns, given: pd.Series) -> None:
    codes = pd.factorize(given)[0]
    named = (pd.factorize(row_labels(columns, labels))[0] for columns in plan.grouped_by)
    if not any(np.array_equal(codes, each) for each in named):
        raise FormulaError(
            "groups differs from the formula's grouping. Make it a column, and give it a "
            "random term there."
        )


def _factor_terms(recipe: Recipe, factors: Mapping[str, Factor]) -> list[frozenset[str]]:
    """List the columns of each term that consists of factors alone."""
    return [
        frozenset(name for key in term.factors for name in factors[key].variables)
        for term in recipe.terms
        if term.factors and all(factors[key].levels for key in term.factors)
    ]


def _expand_terms(
    plan: Plan, others: list[str]
) -> tuple[dict[str, Terms], dict[tuple[str, int], list[Terms]], dict[str, str]]:
    """Return the fixed terms, each random term's terms, and the text of every factor."""
    read = cache(partial(read_terms, others=others))  # parts often have the same text
    fixed = {part: read(text) for part, text in plan.fixed.items()}
    random = {
        key: [read(term.terms) for term in terms] for key, terms in plan.random.items()
    }
    texts: dict[str, str] = {}
    for terms in chain(fixed.values(), *random.values()):
        for text in chain(*terms):
            texts.setdefault(syntax.normal_form(text), text)
    if plan.response in texts.values():
        raise FormulaError(
            f"The response {plan.response} also stands on the right of the ~."
        )
    return fixed, random, texts


def _check_size(recipes: Mapping[str, Recipe], groupings: tuple[Grouping, ...]) -> None:
    n_subjects = max((len(grouping.levels) for grouping in groupings), default=0)
    for recipe in recipes.values():
        if widest := max(recipe.terms, key=lambda term: len(term.columns), default=None):
            limits.check_hessians(widest.label, len(recipe.columns), n_subjects)


def _presence_notes(plan: Plan, presence: Recipe | None) -> list[Note]:
    """Note the spellings that mean something else in glmmTMB's ziformula."""
    has_dot = {part: syntax.has_dot(text) for part, text in plan.fixed.items()}
    texts = [
        f"After a bar, the dot means every other column of the data, and not the same "
        f"terms as before. For those, write them out{advice}."
        for part, advice in ((PRESENCE, ", or leave out the bar"), (PRECISION, ""))
        if has_dot.get(part) and not has_dot[ABUNDANCE]
    ]
    if presence and not presence.terms and not presence.offsets:
        texts.append(
            "A presence part of 0 fixes the probability of presence at one half; it does "
            "not remove that part. Write '| 1' to estimate it. For a model without it, "
            "pass zeros='none', and fit the non-zero rows alone, as with subset='y > 0'."
        )
    return [Note("specification", text) for text in texts]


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


def _build_matrices(
    spec: Specification, values: Mapping[str, Array], n_rows: int
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Return every recipe's matrix and offset; equal recipes share theirs."""
    built = {
        r: build_matrix(r, spec.factors, values, n_rows) for r in set(spec.recipes.values())
    }
    for name, recipe in spec.recipes.items():
        if repeated := [c for c, n in Counter(recipe.columns).items() if n > 1]:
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
    random: dict[tuple[str, int], list[Terms]],
    recipe_of: Callable[[Terms], Recipe],
    re_cov: str,
) -> tuple[RandomTerm, ...]:
    shapes = {}
    for key, term_lists in random.items():
        brackets = [recipe_of(terms) for terms in term_lists]
        if any(recipe.offsets for recipe in brackets):
            raise FormulaError("An offset cannot be a random effect.")
        if terms := tuple(term for recipe in brackets for term in recipe.terms):
            recipes[random_name(*key)] = Recipe(terms)
            pairs = zip(brackets, plan.random[key], strict=True)
            shapes[key] = [(len(recipe.columns), term.correlated) for recipe, term in pairs]
    return make_random_terms(shapes, re_cov)
