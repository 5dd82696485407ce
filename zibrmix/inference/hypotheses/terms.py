"""The hypotheses about each term: in each part, and in abundance and presence jointly."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import permutations, product

import pandas as pd

from zibrmix._wording import list_some, suggest
from zibrmix.exceptions import FormulaError
from zibrmix.families.parts import ABUNDANCE, ONE, PRECISION, PREDICTORS, PRESENCE
from zibrmix.formula.specification import Specification
from zibrmix.formula.syntax import normal_form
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


@dataclass(frozen=True)
class Hypothesis:
    """That a term's columns are zero in some parts."""

    term: str
    part: str
    columns: dict[str, range]

    def within(self, fit: Fit) -> dict[str, range]:
        """Return its columns in the parts that were fitted."""
        return {
            name: self.columns[name] for name in self.columns if name in fit.layout.sizes
        }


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


def list_hypotheses(
    spec: Specification, terms: str | Sequence[str] | None
) -> list[Hypothesis]:
    """List the tests of the named terms, or of all that no higher-order term contains."""
    recipes = {name: spec.recipes[name] for name in PREDICTORS if name in spec.recipes}
    labels = [t.label for recipe in recipes.values() for t in recipe.terms if t.factors]
    hypotheses, seen = [], set()
    for label in labels if terms is None else [terms] if isinstance(terms, str) else terms:
        found = {p: term for p, recipe in recipes.items() if (term := recipe.find(label))}
        if not found:
            found = _find_by_variables(spec, recipes, label)
        if not found:
            raise FormulaError(
                f"The formula has no term {label!r}. "
                f"{suggest(label, dict.fromkeys(labels))}"
            )
        first = next(iter(found.values()))
        if frozenset(first.factors) in seen:
            continue
        seen.add(frozenset(first.factors))
        for name, tested in _TESTED.items():
            parts = [part for part in tested if part in found]
            if parts and (
                terms is not None
                or not any(recipes[p].is_marginal(found[p]) for p in parts)
            ):
                columns = {part: recipes[part].positions(found[part]) for part in parts}
                hypotheses.append(Hypothesis(first.label, name, columns))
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
