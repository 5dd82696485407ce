"""Reading a formula's text: its sides, parts, random terms and factors."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

from zibrmix.estimation.covariance.serial import PROCESSES
from zibrmix.exceptions import FormulaError
from zibrmix.formula import limits

QUOTED = r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
NAME = r"(?:[^\W\d]|\.(?=[^\W\d]))[\w.]*"

_BRACKETS = {"(": ")", "[": "]", "{": "}"}
_MARK = re.compile(rf"""{QUOTED}|[-+~|,()[\]{{}}`"']""", re.DOTALL)
_PROCESS = re.compile(rf"({'|'.join(PROCESSES)})\s*(?=\()")
_VARIABLE = re.compile(f"{NAME}|`[^`]*`")
_SUFFIX = re.compile(rf"\s*[(\[]|\.{NAME}")
_SPACE = re.compile(rf"({QUOTED})|\s+")
_ALGEBRA_TOKEN = re.compile(rf"\s+|%in%|\*\*|\d[\d.]*|{NAME}|`[^`]*`|.", re.DOTALL)


@dataclass(frozen=True)
class RandomTerm:
    """The text of one of lme4's ``(terms | group)``."""

    terms: str
    group: str
    correlated: bool = True
    process: str = ""  # "ou" or "ar1", whose terms are "0 + time"

    def __str__(self) -> str:
        if self.process:
            return f"{self.process}({self.terms.removeprefix('0 + ')} | {self.group})"
        return f"({self.terms} {'|' if self.correlated else '||'} {self.group})"


def _scan(text: str) -> Iterator[tuple[int, str, int]]:
    """Yield each bracket and separator outside quotes, with the depth around it."""
    limits.check_text(text)
    open_brackets: list[str] = []
    for match in _MARK.finditer(text):
        token = match.group()
        if token in ("`", '"', "'"):
            raise FormulaError(f"The quote {token} is never closed in {text!r}.")
        if token in _BRACKETS.values() and (
            not open_brackets or open_brackets.pop() != token
        ):
            raise FormulaError(f"The bracket {token} has no partner in {text!r}.")
        if len(token) == 1:
            yield match.start(), token, len(open_brackets)
        if token in _BRACKETS:
            open_brackets.append(_BRACKETS[token])
            limits.check_nesting(text, len(open_brackets))
    if open_brackets:
        raise FormulaError(f"A bracket {open_brackets[-1]} is missing from {text!r}.")


def split_outside_brackets(text: str, separator: str) -> list[str]:
    """Split at a character, except within brackets or quotes."""
    cuts = [i for i, token, depth in _scan(text) if token == separator and not depth]
    return [
        text[a + 1 : b].strip() for a, b in zip([-1, *cuts], [*cuts, None], strict=True)
    ]


def split_formula(formula: object) -> tuple[str, list[str]]:
    """Return the response, which may be empty, and the text of each part."""
    if not isinstance(formula, str):
        raise FormulaError(f"The formula must be text, not {type(formula).__name__}.")
    sides = split_outside_brackets(formula, "~")
    if len(sides) != 2:
        raise FormulaError(f"{formula!r} needs exactly one ~, as in 'y ~ treat + time'.")
    parts = split_outside_brackets(sides[1], "|")
    if len(parts) > 3 or not all(parts):
        raise FormulaError(
            f"{formula!r} has {'an empty part' if not all(parts) else 'too many parts'}. "
            "Write 'y ~ abundance | presence | precision', with 1 for an intercept "
            "alone, and put random terms in brackets: (1 + time || subject)."
        )
    return sides[0], parts


def summands(text: str) -> list[tuple[str, str]]:
    """Split a part into pairs of a sign and what follows it."""
    cuts = [i for i, token, depth in _scan(text) if token in "+-" and not depth]
    pieces = [text[a:b].strip() for a, b in zip([0, *cuts], [*cuts, None], strict=True)]
    pairs = [(piece[0], piece[1:].strip()) for piece in pieces[1:]]
    if pieces[0]:
        pairs.insert(0, ("+", pieces[0]))
    if not all(body for _, body in pairs):
        raise FormulaError(f"A term is missing after + or - in {text!r}.")
    return pairs


def as_random_term(text: str) -> RandomTerm | None:
    """Read ``(terms | group)``, or return None for any other summand.

    glmmTMB's ``us(terms | group)`` is the same, and its ``diag`` is the double bar.
    """
    if (call := _PROCESS.match(text)) and (term := as_random_term(text[call.end() :])):
        return _as_process(term, call[1], text)
    if (call := re.match(r"(us|diag)\s*(?=\()", text)) and (
        term := as_random_term(text[call.end() :])
    ):
        return replace(term, correlated=term.correlated and call[1] == "us")
    if not text.startswith("(") or closing_bracket(text, 0) != len(text):
        return None
    pieces = split_outside_brackets(text[1:-1], "|")
    if len(pieces) == 1:
        return as_random_term(pieces[0])
    if len(pieces) == 3 and all(pieces):
        raise FormulaError(
            f"Write brms's {text} as ({pieces[0]} | {pieces[2]}). To correlate its effects "
            "across the parts, pass re_cov='full'."
        )
    if not (pieces[0] and pieces[-1]) or pieces[1:-1] not in ([], [""]):
        raise FormulaError(f"Cannot read {text}. Write it as (1 + time | subject).")
    return RandomTerm(pieces[0], pieces[-1], correlated=len(pieces) == 2)


def _as_process(term: RandomTerm, process: str, text: str) -> RandomTerm:
    """Read the time of a serial term, which glmmTMB writes as ``numFactor(time) + 0``."""
    pairs = [p for p in summands(term.terms) if p not in (("+", "0"), ("-", "1"))]
    time = pairs[0][1] if len(pairs) == 1 and pairs[0][0] == "+" else "1"
    if number := re.fullmatch(r"numFactor\s*\((.*)\)", time, re.DOTALL):
        time = number[1].strip()
        if process == "ar1" and len(split_outside_brackets(time, ",")) == 1:
            time = f"factor({time})"  # whose levels are one step apart, as in glmmTMB
    is_one_time = len(split_outside_brackets(time, ",")) == 1
    if not is_one_time or name_factors(time, [])[0] != "f0 " or not term.correlated:
        raise FormulaError(
            f"{text} must have one time and its subject, as in {process}(day | subject). "
            "Add a random intercept as a term of its own, (1 | subject)."
        )
    return RandomTerm(f"0 + {time}", term.group, process=process)


def extract_random_terms(part: str) -> tuple[str, list[RandomTerm]]:
    """Return a part's fixed terms and its random terms."""
    fixed, random = [], []
    for sign, body in summands(part):
        if (term := as_random_term(body)) is None:
            fixed.append(f"{sign} {body}")
        elif sign == "+":
            random.append(term)
        else:
            raise FormulaError(
                f"The random term {body} cannot be subtracted; leave it out."
            )
    return " ".join(fixed).removeprefix("+ ") or "1", random


def is_offset(factor: str) -> bool:
    """Tell whether a factor is a call of ``offset``."""
    return normal_form(factor).startswith("offset(")


def without_offsets(part: str) -> str:
    """Return a part's text without the offsets that it adds."""
    kept, enclosed = [], []
    for sign, body in summands(part):
        is_fixed = sign == "+" and not as_random_term(body)
        offsets = [*filter(is_offset, name_factors(body, [])[1])] if is_fixed else []
        if offsets != [body]:
            kept.append(f"{sign} {body}")
            enclosed += [f"- {offset}" for offset in offsets]
    return " ".join(kept + enclosed).removeprefix("+ ") or "1"


def refuse_bare_random_term(parts: list[str], groups: list[str]) -> None:
    """Catch ``y ~ x + 1|id``, which would read as a presence part of ``id``."""
    for before, after in pairwise(parts):
        terms, name = [body for _, body in summands(before)], summands(after)[0][1]
        if name in terms or not is_variable(name):
            continue
        is_group = name.strip("`") in groups
        if is_group or "1" in terms[1:]:
            other_reading = "" if is_group else " If you meant a part, leave out the '+ 1'."
            raise FormulaError(
                f"The bar in '{before} | {name}' starts another part of the model. For a "
                f"random effect, use brackets: (1 | {name}).{other_reading}"
            )


def closing_bracket(text: str, start: int) -> int:
    """Return the position just after the partner of the bracket at a position."""
    return next(i for i, _, depth in _scan_from(text, start) if not depth) + 1


def _scan_from(text: str, start: int) -> Iterator[tuple[int, str, int]]:
    scanned = _scan(text[start:])
    next(scanned)
    return ((start + i, token, depth) for i, token, depth in scanned)


def normal_form(text: str) -> str:
    """Drop the spaces outside quotes, so that equal expressions compare equal."""
    return _SPACE.sub(lambda match: match.group(1) or "", text)


def is_variable(text: str) -> bool:
    """Tell whether a text is one column's name, in backticks or not."""
    return bool(_VARIABLE.fullmatch(text))


def quote_name(name: str) -> str:
    """Write a column's name as a formula needs it."""
    return name if re.fullmatch(NAME, name) else f"`{name}`"


def name_factors(text: str, others: list[str]) -> tuple[str, list[str]]:
    """Replace each variable or call by f0, f1, ... and ``.`` by the ``others``.

    What remains is pure term algebra, which no column's name can confuse.
    """
    factors: dict[str, tuple[str, str]] = {}

    def placeholder(factor: str) -> str:
        if re.fullmatch("`[^`]*`", factor):
            factor = quote_name(factor[1:-1])
        # The space keeps a digit after a quoted name from joining the number.
        return factors.setdefault(normal_form(factor), (f"f{len(factors)} ", factor))[0]

    algebra, position = [], 0
    while match := _ALGEBRA_TOKEN.match(text, position):
        token, position = match.group(), match.end()
        if token == "{":
            position = closing_bracket(text, match.start())
            token = placeholder(text[match.start() : position])
        elif token == ".":
            token = f"({' + '.join(placeholder(quote_name(name)) for name in others) or 1})"
        elif is_variable(token):
            if call := re.match(rf":::?({NAME})", text[position:]):
                end = _end_of_factor(text, position + call.end())
                raise FormulaError(
                    f"Functions need no package here. Leave out {token}::, and write "
                    f"{text[position + call.start(1) : end]}."
                )
            position = _end_of_factor(text, position)
            if re.match(r"\s*(\^|\*\*)", text[position:]):
                raise FormulaError(
                    f"Outside I(), a power of {token} crosses terms and changes nothing. "
                    f"For its square, write I({token}^2)."
                )
            token = placeholder(text[match.start() : position])
        elif token == "%in%":
            token = ":"  # formulaic would add the outer factor's main effect
        elif token == "|":
            raise FormulaError(f"In {text!r}, add each random term with +, on its own.")
        algebra.append(token)
    return "".join(algebra), [factor for _, factor in factors.values()]


def _end_of_factor(text: str, position: int) -> int:
    while match := _SUFFIX.match(text, position):
        is_bracket = match.group()[-1] in "(["
        position = closing_bracket(text, match.end() - 1) if is_bracket else match.end()
    return position


def replace_dot(text: str, replacement: str) -> str:
    """Replace each ``.`` that stands for terms, and none within a name or a number."""
    pattern = rf"{QUOTED}|{NAME}|\d*\.?\d+\.?|(\.)"
    return re.sub(pattern, lambda match: replacement if match[1] else match[0], text)


def mentions(text: str, name: str) -> bool:
    """Tell whether a formula or condition holds a name as a whole word."""
    return bool(re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", text))


def without_summands(formula: str | None, texts: list[str]) -> str:
    """Return a formula without some terms, in whichever parts they stand."""
    response, parts = split_formula(formula)
    unwanted, kept = set(map(normal_form, texts)), []
    for part in parts:
        terms = [
            f"{s} {body}" for s, body in summands(part) if normal_form(body) not in unwanted
        ]
        kept.append(" ".join(terms).removeprefix("+ ") or "1")
    return f"{response} ~ {' | '.join(kept)}".strip()


def has_dot(formula: str | None) -> bool:
    """Tell whether a formula reads every column of the data."""
    return formula is not None and replace_dot(formula, "") != formula


def mentioned(names: Iterable[Any], given: Sequence[Any]) -> list[Any]:
    """Return the names that occur in any of the given values that is text."""
    texts = [text for text in given if isinstance(text, str)]
    return [name for name in names if any(mentions(text, name) for text in texts)]
