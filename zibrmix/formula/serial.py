"""Serial terms in a formula: their times, and the models that can have them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from zibrmix._arrays import Array
from zibrmix.estimation.covariance.serial import PROCESSES, SerialTerm
from zibrmix.estimation.integration.serial import MOST_OTHER_EFFECTS
from zibrmix.estimation.random_terms import Grouping, RandomTerm, finest, parent_levels
from zibrmix.exceptions import DataError, FormulaError
from zibrmix.families.base import INFLATE
from zibrmix.families.parts import ABUNDANCE, GROUPED_PARTS, PRECISION, RANDOM_PARTS
from zibrmix.formula import syntax
from zibrmix.formula.factors import Factor
from zibrmix.formula.specification import Dataset, Options, Specification
from zibrmix.formula.steps import STEPS, time_name


def asked_by_option(options: Options) -> syntax.RandomTerm | None:
    """Return the term that ``serial=`` adds, without its grouping."""
    if options.serial is None:
        return None
    if not isinstance(options.serial, str) or not options.serial.strip():
        raise FormulaError(
            f"serial must name the column of times, as in 'day', not {options.serial!r}."
        )
    is_expression = "(" in options.serial or "`" in options.serial
    time = options.serial if is_expression else syntax.quote_name(options.serial)
    return syntax.RandomTerm(f"0 + {time}", "", process="ou")


def time_terms(term: syntax.RandomTerm, frame: pd.DataFrame) -> str:
    """Return the terms of a process's design, with any levels turned into steps."""
    time = term.terms.removeprefix("0 + ")
    is_number = time.strip("`") in frame and frame[time.strip("`")].dtype.kind in "iufmM"
    takes_steps = PROCESSES[term.process].takes_whole_steps
    return f"0 + {STEPS}({time})" if takes_steps and not is_number else term.terms


def known_steps(spec: Specification) -> dict[str, Any]:
    """Return a scope in which a model of fewer rows has the same steps."""
    return {STEPS: {f.text: f.state for f in spec.factors.values() if STEPS in f.text}}


def with_serial_terms(
    terms: tuple[RandomTerm, ...],
    wanted: Mapping[str, tuple[int | None, syntax.RandomTerm]],
    groupings: Sequence[Grouping],
) -> tuple[RandomTerm, ...]:
    """Put each part's process after its other terms, on the grouping with most levels."""
    cluster = 1 + max((c for term in terms for c in term.clusters), default=0)
    added: list[SerialTerm] = []
    for part, (grouping, text) in wanted.items():
        used = {term.grouping for term in terms if term.part == part}
        among = used or range(len(groupings))
        subjects = finest(groupings, among)
        grouping = subjects if grouping is None else grouping
        if used and len(groupings[grouping].levels) < len(groupings[subjects].levels):
            raise FormulaError(
                f"{text} must be within the factor with most levels, "
                f"{groupings[subjects].levels.name!r}: a process that several subjects "
                "share cannot be integrated exactly."
            )
        if used and parent_levels(groupings[subjects], groupings[grouping]) is not None:
            grouping = subjects  # the same factor under another name, as cage:mouse can be
        added.append(SerialTerm(part, grouping, (cluster + len(added),), text.process))
    return tuple(sorted((*terms, *added), key=lambda term: RANDOM_PARTS.index(term.part)))


def check_serial_terms(spec: Specification, dataset: Dataset) -> None:
    """Refuse what cannot be integrated exactly, and times that are none."""
    for term in spec.serial_terms:
        _check_company(spec, term)
        factor = spec.factors[spec.recipes[term.design_name].factors[0]]
        matrix = dataset.matrices[term.design_name]
        _check_times(term, factor, matrix)
        if not has_series(dataset.groupings[term.grouping].codes, term.times(matrix)):
            raise DataError(
                f"No subject has two different values of {time_name(factor.name)}, so "
                "there is no series for a serial correlation."
            )


def has_series(codes: Array, times: Array) -> bool:
    """Tell whether some subject has rows at two times."""
    latest = np.empty(codes.max(initial=0) + 1)
    latest[codes] = times
    return bool((latest[codes] != times).any())


def _check_company(spec: Specification, term: SerialTerm) -> None:
    others = [each for each in spec.random_terms if not isinstance(each, SerialTerm)]
    beside = [e for e in others if (e.part, e.grouping) == (term.part, term.grouping)]
    is_linked = spec.options.re_cov == "full" and len({each.part for each in others}) > 1
    if term.part not in GROUPED_PARTS:
        reason = f"in the {term.part} part. Put it in abundance or presence"
    elif spec.options.zero_part == INFLATE:
        reason = (
            "with zeros='inflate', where either part can explain a zero and the path has "
            "many modes. Use zeros='hurdle' or zeros='none'"
        )
    elif is_linked:
        reason = "with re_cov='full', which links the parts. Leave that out"
    elif term.part == ABUNDANCE and any(each.part == PRECISION for each in others):
        reason = "beside a random precision. Leave out one of the two"
    elif sum(len(each.clusters) for each in beside) > MOST_OTHER_EFFECTS:
        reason = (
            f"beside more than {MOST_OTHER_EFFECTS} effects of the same subject. The "
            "process can often take the place of a slope"
        )
    else:
        return
    raise FormulaError(f"A serial process cannot be integrated exactly {reason}.")


def _check_times(term: SerialTerm, factor: Factor, matrix: Array) -> None:
    name, text = time_name(factor.name), time_name(factor.text)
    if factor.levels is not None:
        raise FormulaError(
            f"A serial process in continuous time needs numbers or dates, and {name} "
            f"has levels. For equal steps between them, write ar1({text} | ...)."
        )
    if matrix.shape[1] > 1:
        raise FormulaError(f"A serial process needs one time for each row, unlike {name}.")
    takes_steps = PROCESSES[term.process].takes_whole_steps
    if takes_steps and (abs((matrix - matrix[0] + 0.5) % 1 - 0.5) > 1e-8).any():
        raise DataError(
            f"ar1() needs whole steps, which {name} does not have. Use ou({text} | ...) "
            f"for its true gaps, or ar1(factor({text}) | ...) for equal ones."
        )


def without_processes(spec: Specification) -> Specification:
    """Return the model with its other random terms alone."""
    kept = tuple(term for term in spec.random_terms if term not in spec.serial_terms)
    return replace(spec, random_terms=kept)
