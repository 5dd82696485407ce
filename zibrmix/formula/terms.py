"""Terms, and the design matrix that a list of them makes."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import product
from math import prod

import numpy as np

from zibrmix._arrays import Array
from zibrmix.exceptions import FormulaError
from zibrmix.formula import limits
from zibrmix.formula._formulaic import codings, expand
from zibrmix.formula.factors import Factor
from zibrmix.formula.syntax import is_offset, name_factors, normal_form

INTERCEPT = "Intercept"

Terms = tuple[tuple[str, ...], ...]  # the text of each term's factors
Products = tuple[tuple[tuple[str, bool], ...], ...]  # factors, and if each is reduced


@dataclass(frozen=True)
class Term:
    """A term. Factors are named by their normal form, and the intercept has none."""

    label: str
    factors: tuple[str, ...]
    products: Products
    columns: tuple[str, ...]


@dataclass(frozen=True)
class Recipe:
    """How to make one design matrix."""

    terms: tuple[Term, ...]
    offsets: tuple[str, ...] = ()

    @property
    def columns(self) -> list[str]:
        """Names of the matrix's columns."""
        return [column for term in self.terms for column in term.columns]

    @property
    def factors(self) -> list[str]:
        """The factors of its terms and offsets."""
        in_terms = [key for term in self.terms for key in term.factors]
        return list(dict.fromkeys([*in_terms, *self.offsets]))

    def find(self, label: str) -> Term | None:
        """Return the term of that name, whatever its spacing or order of factors."""

        def factors(text: str) -> list[str]:
            return sorted(normal_form(text).replace("`", "").split(":"))

        alike = [term for term in self.terms if factors(term.label) == factors(label)]
        return min(alike, key=lambda term: term.label != label, default=None)

    def positions(self, term: Term) -> range:
        """Return where a term's columns stand."""
        first = sum(len(other.columns) for other in self.terms[: self.terms.index(term)])
        return range(first, first + len(term.columns))

    def is_marginal(self, term: Term) -> bool:
        """Tell whether a higher-order term contains this one."""
        return any(set(term.factors) < set(other.factors) for other in self.terms)


ONLY_INTERCEPT = Recipe((Term(INTERCEPT, (), ((),), (INTERCEPT,)),))


def read_terms(text: str, others: list[str]) -> Terms:
    """Expand a part into the texts of each term's factors; ``.`` means ``others``."""
    algebra, factors = name_factors(text, others)
    limits.check_term_count(text, limits.count_terms(algebra))
    try:
        terms = expand(algebra)
    except ValueError:
        raise FormulaError(
            f"Cannot read the terms {text!r}. Join them with +, -, * or :, put arithmetic "
            "inside I(), and put a name with spaces or symbols between backticks."
        ) from None
    found = tuple(tuple(factors[number] for number in term) for term in terms)
    if len(longest := max(found, key=len, default=())) > limits.MOST_FACTORS_IN_A_TERM:
        raise FormulaError(
            f"{limits.shortened(':'.join(longest))} has {len(longest)} variables; the "
            f"limit for one term is {limits.MOST_FACTORS_IN_A_TERM}."
        )
    return found


def make_recipe(terms: Terms, factors: Mapping[str, Factor], n_rows: int) -> Recipe:
    """Work out the columns of each term from its learnt factors."""
    keyed = [tuple(map(normal_form, term)) for term in terms]
    offsets = [term for term in keyed if any(map(is_offset, term))]
    for term in offsets:
        if len(term) > 1 or factors[term[0]].suffixes != ("",):
            raise FormulaError(f"In {':'.join(term)}, an offset must be one numeric term.")
    keyed = [term for term in keyed if term not in offsets]
    keys = list(dict.fromkeys(key for term in keyed for key in term))
    numbered = tuple(tuple(map(keys.index, term)) for term in keyed)
    categorical = frozenset(i for i, key in enumerate(keys) if factors[key].levels)
    made, n_columns = [], 0
    for term, coding in zip(keyed, codings(numbered, categorical), strict=True):
        products = tuple(tuple((keys[i], reduced) for i, reduced in one) for one in coding)
        label = ":".join(factors[key].name for key in term) or INTERCEPT
        for one in products:
            n_columns += prod(len(factors[key].names(reduced)) for key, reduced in one)
        limits.check_columns(label, n_columns, n_rows)
        made.append(Term(label, term, products, _column_names(products, factors)))
    return Recipe(tuple(made), tuple(term[0] for term in offsets))


def _column_names(products: Products, factors: Mapping[str, Factor]) -> tuple[str, ...]:
    return tuple(
        ":".join(reversed(names)) or INTERCEPT
        for one in products
        for names in product(*(factors[key].names(reduced) for key, reduced in one[::-1]))
    )


def with_factors(recipe: Recipe, factors: Mapping[str, Factor]) -> Recipe:
    """Return the recipe for factors that were learnt again, and may have fewer levels."""
    terms = (replace(t, columns=_column_names(t.products, factors)) for t in recipe.terms)
    return Recipe(tuple(terms), recipe.offsets)


def build_matrix(
    recipe: Recipe, factors: Mapping[str, Factor], values: Mapping[str, Array], n_rows: int
) -> tuple[Array, Array]:
    """Return the matrix and the offset. Within a term the first factor varies fastest."""
    matrix, first = np.empty((n_rows, len(recipe.columns))), 0
    for term in recipe.terms:
        for one in term.products:
            parts = [factors[key].columns(values[key], reduced) for key, reduced in one]
            piece = parts[0] if parts else np.ones((1, 1))
            for columns in parts[1:]:
                piece = (columns[:, :, None] * piece[:, None, :]).reshape(n_rows, -1)
            matrix[:, first : first + piece.shape[1]] = piece
            first += piece.shape[1]
    offset = sum((values[key][:, 0] for key in recipe.offsets), np.zeros(n_rows))
    return matrix, offset
