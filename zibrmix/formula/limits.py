"""The largest formulas and designs, checked before any memory is taken for them."""

import re
from math import comb

from zibrmix.exceptions import DataError, FormulaError

MOST_CHARACTERS = 50_000
MOST_NESTING = 40
MOST_TERMS = 2_000
MOST_FACTORS_IN_A_TERM = 12
MOST_LEVELS = 1_000
MOST_COLUMNS = 2_000
MOST_CELLS = 200_000_000
MOST_HESSIAN_CELLS = 500_000_000
_MOST_PRODUCTS = 300_000  # that formulaic forms on the way to a power's terms


def shortened(text: str) -> str:
    """Cut a long text down for a message."""
    return text if len(text) <= 120 else f"{text[:80]} ... {text[-30:]}"


def check_text(text: str) -> None:
    """Refuse a formula that is too long."""
    if len(text) > MOST_CHARACTERS:
        raise FormulaError(
            f"The formula {shortened(text)!r} has {len(text):,} characters; the limit is "
            f"{MOST_CHARACTERS:,}."
        )


def check_nesting(text: str, depth: int) -> None:
    """Refuse brackets that go too deep."""
    if depth > MOST_NESTING:
        raise FormulaError(
            f"In {shortened(text)!r}, brackets are nested more than {MOST_NESTING} deep."
        )


def check_term_count(text: str, count: float) -> None:
    """Refuse terms that would expand to too many."""
    if count > MOST_TERMS:
        raise FormulaError(
            f"{shortened(text)!r} expands to more than {MOST_TERMS:,} terms, or to a power "
            "too high to work out. Use fewer variables, or interactions of a lower order."
        )


def count_terms(algebra: str) -> float:
    """Return a bound on the terms that some algebra of placeholders expands to."""
    tokens = re.findall(r"f\d+|\d[\d.]*|\*\*|\S", algebra)[::-1]

    def total() -> float:
        count = 0.0
        while tokens and tokens[-1] != ")":
            if tokens[-1] in "+-":
                tokens.pop()
            else:
                count += product()
        return count

    def product() -> float:
        count = interaction()
        while tokens and tokens[-1] in ("*", "/"):
            operator, other = tokens.pop(), interaction()
            count += other + (count * other if operator == "*" else 0)
        return count

    def interaction() -> float:
        count = power()
        while tokens and tokens[-1] == ":":
            tokens.pop()
            count *= power()
        return count

    def power() -> float:
        while tokens and tokens[-1] in "+-":
            tokens.pop()
        count = 1.0
        if tokens and tokens.pop() == "(":
            count = max(total(), 1)
            del tokens[-1:]
        while len(tokens) > 1 and tokens[-1] in ("^", "**"):
            tokens.pop()
            exponent = re.sub(r"\..*", "", tokens.pop())
            order = int(exponent) if exponent.isdecimal() and len(exponent) < 3 else 100
            if count > MOST_TERMS or order > 30 or count**order > _MOST_PRODUCTS:
                return float("inf")
            count = max(sum(comb(int(count), k) for k in range(1, order + 1)), 1)
        return count

    return total()


def check_levels(text: str, n_levels: int) -> None:
    """Refuse a fixed factor with too many levels."""
    if n_levels > MOST_LEVELS:
        raise DataError(
            f"{text} has {n_levels:,} levels; the limit for a term is {MOST_LEVELS:,}. "
            "If it names samples, leave it out; if subjects or batches, make it a grouping "
            "factor."
        )


def check_columns(label: str, n_columns: float, n_rows: int) -> None:
    """Refuse a design that a term makes too wide, or too large."""
    if n_columns > MOST_COLUMNS or n_columns * n_rows > MOST_CELLS:
        raise DataError(
            f"With {shortened(label)}, a design has {n_columns:,.0f} columns and "
            f"{n_rows:,} rows; the limits are {MOST_COLUMNS:,} columns and "
            f"{MOST_CELLS:,} cells."
        )


def check_hessians(label: str, n_columns: int, n_subjects: int) -> None:
    """Refuse a model whose subjects' Hessians would not fit in memory."""
    if n_subjects * n_columns**2 > MOST_HESSIAN_CELLS:
        raise DataError(
            f"{n_columns:,} columns are too many for {n_subjects:,} subjects: their square "
            f"times the subjects may be {MOST_HESSIAN_CELLS:,}. The widest term is {label}."
        )
