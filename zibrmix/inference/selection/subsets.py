"""Every subset of a model's fixed terms that respects marginality."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice, product
from math import prod

import numpy as np

from zibrmix._arrays import Array
from zibrmix.estimation.fitting import Settings, fit_block
from zibrmix.estimation.problem import Layout, Problem
from zibrmix.estimation.solution import BlockFit
from zibrmix.exceptions import ComparisonError, FormulaError, ZIBRError
from zibrmix.families.parts import ABUNDANCE, PRESENCE, Part
from zibrmix.formula.factors import factor_values
from zibrmix.formula.specification import Specification
from zibrmix.formula.structure import find_structure
from zibrmix.formula.terms import Recipe, Term, build_matrix, make_recipe
from zibrmix.formula.update import formula_of_recipes
from zibrmix.inference.fit import Fit
from zibrmix.inference.hypotheses.terms import list_hypotheses, terms_at
from zibrmix.inference.parallel import parallel_map, slow_bar

MOST_SUBSETS = 4096


@dataclass(frozen=True)
class _Choice:
    """One subset of one part's terms."""

    recipe: Recipe
    matrix: Array


def _closed_subsets(terms: Sequence[Term], kept: set[Term]) -> Iterator[list[Term]]:
    """Yield the subsets that have the kept terms, and all that any term contains."""
    if not terms:
        yield []
        return
    *lower, last = terms  # in order of size, so that it is part of no other
    contained = {term for term in lower if set(term.factors) < set(last.factors)}
    if last not in kept and last.factors:
        yield from _closed_subsets(lower, kept)
    for subset in _closed_subsets(lower, kept | contained):
        yield [*subset, last]


def _kept_terms(spec: Specification, keep: Sequence[str]) -> dict[str, set[Term]]:
    """Read names such as ``time``, for both parts, or ``presence_time`` for one."""
    kept: dict[str, set[Term]] = {ABUNDANCE: set(), PRESENCE: set()}
    for text in keep:
        part, _, rest = text.partition("_")
        is_whole = any(recipe.find(text) for recipe in spec.recipes.values())
        parts, label = ([part], rest) if part in kept and not is_whole else (kept, text)
        for h in list_hypotheses(spec, label):
            if h.part in parts:
                kept[h.part] |= set(terms_at(spec.recipes[h.part], h.columns[h.part]))
    return kept


def _list_choices(fit: Fit, keep: Sequence[str]) -> dict[str, list[_Choice]]:
    spec, data, subsets = fit.spec, fit.data, {}
    for part, kept in _kept_terms(spec, keep).items():
        if part in fit.layout.sizes:
            terms = sorted(spec.recipes[part].terms, key=lambda term: len(term.factors))
            subsets[part] = list(islice(_closed_subsets(terms, kept), MOST_SUBSETS + 1))
    if prod(map(len, subsets.values())) > MOST_SUBSETS:
        raise ComparisonError(
            f"The model has more than {MOST_SUBSETS:,} subsets. Hold some terms in all of "
            "them with keep=, give presence fewer terms after the bar, or list your own "
            "candidates in zibrmix.ModelSet."
        )
    values = {
        key: factor_values(spec.factors[key], data.columns, data.index, spec.context)
        for key in {key for part in subsets for key in spec.recipes[part].factors}
    }

    def choose(whole: Recipe, terms: list[Term]) -> _Choice:
        keys = [term.factors for term in whole.terms if term in terms]
        keys += [(key,) for key in whole.offsets]
        texts = tuple(tuple(spec.factors[key].text for key in term) for term in keys)
        recipe = make_recipe(texts, spec.factors, len(data.y))
        return _Choice(recipe, build_matrix(recipe, spec.factors, values, len(data.y))[0])

    return {
        part: [choose(spec.recipes[part], terms) for terms in own]
        for part, own in subsets.items()
    }


def _without_estimates(fit: Fit, choices: dict[str, _Choice], settings: Settings) -> Fit:
    recipes = fit.spec.recipes | {part: each.recipe for part, each in choices.items()}
    used = {key for recipe in recipes.values() for key in recipe.factors}
    spec = replace(
        fit.spec,
        options=replace(fit.spec.options, formula=formula_of_recipes(fit.spec, recipes)),
        recipes=recipes,
        factors={key: each for key, each in fit.spec.factors.items() if key in used},
    )
    matrices = fit.data.matrices | {part: each.matrix for part, each in choices.items()}
    dataset = replace(fit.data, matrices=matrices)
    structure = find_structure(spec, dataset)
    solution = replace(fit.solution, layout=structure.layout, blocks=(), covariances={})
    return Fit(spec, structure, fit.counts, settings, solution, dataset, fit.cov_type)


def _start_near(fit: Fit, smaller: Fit) -> Array:
    """Return the smaller model's parameters whose predictors are nearest to the fit's."""
    linear, pieces = fit.solution.finite_linear, []
    for name, matrix in smaller.problem.design.fixed.items():
        rows = fit.layout.part_of(name).rows(fit.data.y)
        target = fit.problem.design.fixed[name][rows] @ linear[fit.layout.slices[name]]
        pieces.append(np.linalg.lstsq(matrix[rows], target, rcond=None)[0])
    return np.concatenate([*pieces, linear[fit.layout.n_fixed :]])


def _try_block(
    problem: Problem, parts: tuple[Part, ...], settings: Settings, start: Array
) -> BlockFit | str:
    try:
        block = fit_block(problem, parts, settings, start)
        block = block if block.is_usable else fit_block(problem, parts, settings)
        return replace(block, rule=None)
    except (ZIBRError, np.linalg.LinAlgError) as error:
        return str(error)


def _moved(block: BlockFit, source: Layout, target: Layout) -> BlockFit:
    """Place a block in a model whose other blocks have other sizes."""
    names = set(block.predictors)
    old, new = ([owner in names for owner in each.owners] for each in (source, target))
    move = np.eye(target.n_params)[:, new] @ np.eye(source.n_params)[old]
    return replace(
        block,
        matrix=move @ block.matrix,
        base=move @ block.base,
        separated=move @ block.separated,
        flat=move @ block.flat,
    )


def fit_subsets(
    fit: Fit, keep: Sequence[str], n_jobs: int | None
) -> tuple[dict[str, Fit], dict[str, str]]:
    """Return the fits by formula, and why any others failed.

    The likelihood is a product over blocks, so a block is fitted once for all the models
    that share its terms.
    """
    if fit.spec.options.formula is None:
        raise FormulaError("Only a model made by from_formula has subsets of terms.")
    if fit.settings.reml:
        raise ComparisonError(
            "REML likelihoods with different fixed effects cannot be compared. Refit with "
            "reml=False for dredge()."
        )
    choices, settings = _list_choices(fit, keep), fit.settings.for_refits(fit.layout)
    models = [
        _without_estimates(fit, dict(zip(choices, chosen, strict=True)), settings)
        for chosen in product(*choices.values())
    ]

    def keys(model: Fit) -> list[tuple[tuple[Part, ...], tuple[Recipe, ...]]]:
        return [
            (block.parts, tuple(model.spec.recipes[name] for name in block.predictors))
            for block in fit.solution.blocks
        ]

    sources = {key: model for model in models for key in keys(model)}
    tasks = (
        (model.problem, parts, settings, _start_near(fit, model))
        for (parts, _), model in sources.items()
    )
    found = parallel_map(_try_block, tasks, n_jobs, slow_bar("Subsets", len(sources)))
    blocks, fits, failures = dict(zip(sources, found, strict=True)), {}, {}
    for model in models:
        name, moved = str(model.spec.options.formula), []
        for key in keys(model):
            if isinstance(block := blocks[key], str):
                failures[name] = block
            else:
                moved.append(_moved(block, sources[key].layout, model.layout))
        if name not in failures:
            solution = replace(model.solution, blocks=tuple(moved))
            fits[name] = replace(model, solution=solution)
    return fits, failures
