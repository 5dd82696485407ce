"""The hypotheses about each term: in each part, and in abundance and presence jointly."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import permutations, product

import numpy as np
import pandas as pd

from zibrmix._notes import Note, warn
from zibrmix._wording import list_some, suggest
from zibrmix.exceptions import FormulaError
from zibrmix.families.parts import ABUNDANCE, ONE, PRECISION, PREDICTORS, PRESENCE
from zibrmix.formula.specification import Specification
from zibrmix.formula.syntax import normal_form, split_outside_brackets
from zibrmix.formula.terms import Recipe, Term
from zibrmix.inference.fit import Fit

JOINT = "joint"
# The predictors that each row of a table of tests is about.
_TESTED = {
    PRESENCE: (PRESENCE,),
    ABUNDANCE: (ABUNDANCE,),
    JOINT: (PRESENCE, ABUNDANCE),
    ONE: (ONE,),
    PRECISION: (PRECISION,),
}


Columns = dict[str, list[int]]  # of each predictor's design, dropped columns included


@dataclass(frozen=True)
class Hypothesis:
    """That the columns of a term, or of several, are zero in some parts."""

    term: str
    part: str
    columns: Columns

    def within(self, fit: Fit) -> Columns:
        """Return its columns in the parts that were fitted."""
        return {
            name: self.columns[name] for name in self.columns if name in fit.layout.sizes
        }


def terms_at(recipe: Recipe, columns: Sequence[int]) -> list[Term]:
    """Return the terms that some columns belong to."""
    return [term for term in recipe.terms if set(recipe.positions(term)) & set(columns)]


def columns_of(recipe: Recipe, terms: Iterable[Term]) -> list[int]:
    """Return the columns of some terms, in the design's order."""
    return sorted({j for term in terms for j in recipe.positions(term)})


def _term_labels(text: str, recipes: Iterable[Recipe]) -> list[str]:
    """Split a sum of terms. An array's column may have any name, and stays whole."""
    is_one = any(term.label == text for recipe in recipes for term in recipe.terms)
    return [text] if is_one else split_outside_brackets(text, "+")


def columns_named(recipe: Recipe, label: str) -> list[int]:
    """Return those of a hypothesis's label that a design has."""
    terms = map(recipe.find, _term_labels(label, [recipe]))
    return columns_of(recipe, filter(None, terms))


def main_effects(recipe: Recipe, columns: Sequence[int]) -> list[int]:
    """Return the columns of ``arm`` among those of ``arm + arm:time``.

    They are those of the terms that contain no other; all, unless some term does.
    """
    terms = terms_at(recipe, columns)
    larger = [t for t in terms if any(set(o.factors) < set(t.factors) for o in terms)]
    return sorted(set(columns) - set(columns_of(recipe, larger)))


def variables_of(spec: Specification, hypothesis: Hypothesis) -> list[str]:
    """List the variables of the tested terms."""
    keys = (
        key
        for name, columns in hypothesis.columns.items()
        for term in terms_at(spec.recipes[name], columns)
        for key in term.factors
    )
    return list(dict.fromkeys(v for key in keys for v in spec.factors[key].variables))


def _spellings(spec: Specification, term: Term) -> set[str]:
    """Write a term in every order, each factor as it stands or as its one variable."""
    spellings = set()
    for keys in permutations(term.factors):
        choices = []
        for factor in (spec.factors[key] for key in keys):
            has_one_variable = len(factor.variables) == 1
            choices.append(
                [factor.text, *factor.variables] if has_one_variable else [factor.text]
            )
        spellings |= {_plain(":".join(names)) for names in product(*choices)}
    return spellings


def _plain(label: str) -> str:
    return normal_form(label.replace("`", ""))


def _find_by_variables(
    spec: Specification, recipes: dict[str, Recipe], label: str
) -> dict[str, Term]:
    """Find ``C(dx, ...):time`` by ``dx:time`` in each part, if only one term fits."""
    matches = [
        (part, term)
        for part, recipe in recipes.items()
        for term in recipe.terms
        if term.factors and _plain(label) in _spellings(spec, term)
        # Units and references look a hypothesis up again by its label.
        if recipe.find(term.label)
    ]
    candidates = {frozenset(term.factors): term.label for _, term in matches}
    if len(candidates) > 1:
        raise FormulaError(
            f"{label!r} could mean any of the terms "
            f"{list_some(candidates.values(), len(candidates))}. Name one in full."
        )
    return dict(matches)


def _find(spec: Specification, recipes: dict[str, Recipe], label: str) -> dict[str, Term]:
    """Return one term in each part that has it."""
    found = {p: term for p, recipe in recipes.items() if (term := recipe.find(label))}
    if found := found or _find_by_variables(spec, recipes, label):
        return found
    labels = (t.label for recipe in recipes.values() for t in recipe.terms if t.factors)
    advice = suggest(label, dict.fromkeys(labels))
    if "*" in label.partition("(")[0]:
        advice = "To test several terms at once, join them with +, as in 'arm + arm:time'."
    raise FormulaError(f"The formula has no term {label!r}. {advice}")


def list_hypotheses(
    spec: Specification, terms: str | Sequence[str] | None
) -> list[Hypothesis]:
    """List the tests of the named terms, or of all that no higher-order term contains.

    Terms that are joined by + make one hypothesis.
    """
    recipes = {name: spec.recipes[name] for name in PREDICTORS if name in spec.recipes}
    labels = [t.label for recipe in recipes.values() for t in recipe.terms if t.factors]
    hypotheses, seen = [], set()
    for text in labels if terms is None else [terms] if isinstance(terms, str) else terms:
        found = [
            _find(spec, recipes, each) for each in _term_labels(text, recipes.values())
        ]
        firsts = (next(iter(each.values())) for each in found)
        named = {frozenset(term.factors): term.label for term in firsts}
        if frozenset(named) in seen:
            continue
        seen.add(frozenset(named))
        for name, tested in _TESTED.items():
            own = {p: ts for p in tested if (ts := [f[p] for f in found if p in f])}
            is_contained = any(recipes[p].is_marginal(ts[0]) for p, ts in own.items())
            if own and (terms is not None or not is_contained):
                columns = {p: columns_of(recipes[p], ts) for p, ts in own.items()}
                hypotheses.append(Hypothesis(" + ".join(named.values()), name, columns))
    return hypotheses


def marginality_texts(
    spec: Specification, hypotheses: list[Hypothesis], with_advice: bool = True
) -> list[str]:
    """Say where a term is tested if an interaction contains it, and offer the whole."""
    texts = []
    for h in (h for h in hypotheses if h.part in PREDICTORS):
        recipe = spec.recipes[h.part]
        tested = terms_at(recipe, h.columns[h.part])
        if places := where_it_holds(spec, recipe, tested):
            larger = [term.label for term in containing(recipe, tested)]
            whole = " + ".join(dict.fromkeys([h.term, *larger]))
            advice = (
                f" For a difference anywhere, test {whole!r}. For its average effect, "
                "leave out the interaction, or use pairwise= if it is a factor."
            )
            texts.append(
                f"{h.term} interacts with other terms, so its test and its effect hold "
                f"only where {' and '.join(places)}.{advice * with_advice}"
            )
    return list(dict.fromkeys(texts))


def containing(recipe: Recipe, tested: Sequence[Term]) -> list[Term]:
    """Return the other terms that contain one of some terms."""
    return [
        larger
        for larger in recipe.terms
        if larger not in tested
        and any(term.factors and set(term.factors) < set(larger.factors) for term in tested)
    ]


def where_it_holds(
    spec: Specification, recipe: Recipe, tested: Sequence[Term]
) -> list[str]:
    """Describe where the other variables stand, if an interaction contains some terms."""
    own = {key for term in tested for key in term.factors}
    keys = (key for term in containing(recipe, tested) for key in term.factors)
    return [_origin(spec, key) for key in dict.fromkeys(keys) if key not in own]


def _origin(spec: Specification, key: str) -> str:
    """Describe the value at which a variable's columns are zero."""
    factor = spec.factors[key]
    if factor.levels is None:
        return f"{factor.name} = 0"
    is_zero = ~np.asarray(factor.contrasts).any(axis=1)
    if is_zero.any():
        return f"{factor.name} = {factor.levels[is_zero.argmax()]}"
    if np.allclose(np.asarray(factor.contrasts).sum(axis=0), 0):
        return f"{factor.name} is averaged"
    return f"the contrasts of {factor.name} are 0"


def hypotheses_to_test(fit: Fit, terms: str | Sequence[str] | None) -> list[Hypothesis]:
    """List those that a fit can test, and warn of any that hold in one place only."""
    hypotheses = [h for h in list_hypotheses(fit.spec, terms) if h.within(fit)]
    warn(Note("specification", text) for text in marginality_texts(fit.spec, hypotheses))
    return hypotheses


def term_table(
    hypotheses: list[Hypothesis], rows: list[tuple], columns: list[str]
) -> pd.DataFrame:
    """Index a row for each hypothesis by term and part."""
    keys = [[h.term for h in hypotheses], [h.part for h in hypotheses]]
    # Levels in order of appearance keep the index sorted, so that .loc does not warn.
    levels = [list(dict.fromkeys(keys[0])), list(_TESTED)]
    codes = [list(map(level.index, key)) for level, key in zip(levels, keys, strict=True)]
    index = pd.MultiIndex(levels, codes, names=["term", "part"])
    return pd.DataFrame(rows, index=index, columns=columns)
