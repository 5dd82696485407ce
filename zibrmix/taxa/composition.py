"""A first pass over the taxa, which finds the reference effect of each tested term."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from zibrmix._arrays import Array
from zibrmix._wording import suggest
from zibrmix.exceptions import DataError, ZIBRError
from zibrmix.families import FAMILIES
from zibrmix.families.parts import ABUNDANCE
from zibrmix.formula.specification import Specification
from zibrmix.inference.fit import Fit
from zibrmix.inference.hypotheses.terms import Hypothesis, list_hypotheses
from zibrmix.inference.intervals.contrasts import column_label
from zibrmix.inference.intervals.effects import OVERALL, measure_of
from zibrmix.inference.parallel import parallel_map
from zibrmix.taxa.reference import (
    FEWEST_FOR_A_MEDIAN,
    MEDIAN,
    WHOLE_TERM,
    Reference,
    median_reference,
    taxon_reference,
)
from zibrmix.taxa.study import Study
from zibrmix.taxa.taxon import Taxon, reference_family

Effects = dict[Any, Reference | None]  # of one taxon

_ONE_SIDED_SHARE = 0.8
_FEWEST_TO_SUGGEST = 15


def check_reference(reference: Any, taxa: list[Any]) -> None:
    """Raise unless it is None, "median" or a taxon of the table."""
    if reference is not None and reference != MEDIAN and reference not in taxa:
        raise ZIBRError(
            f"reference must be 'median' or a taxon's name, not {reference!r}. "
            f"{suggest(str(reference), [MEDIAN, *map(str, taxa)])}"
        )


def _term_effect(fit: Fit, hypothesis: Hypothesis, units: pd.Index) -> Reference | None:
    names, columns = fit.spec.recipes[ABUNDANCE].columns, hypothesis.columns[ABUNDANCE]
    own = tuple(names[j] for j in columns)
    return taxon_reference(fit, np.eye(len(names))[columns], own, units)


def _shared_hypotheses(study: Study, spec: Specification) -> list[Hypothesis]:
    terms = [h.term for h in study.hypotheses if h.part == ABUNDANCE]
    listed = list_hypotheses(spec, [term for term in terms if term in study.shared_terms])
    return [h for h in listed if h.part == ABUNDANCE]


def _term_effects(study: Study, name: Any, proportions: Array) -> Effects:
    if (fit := Taxon(study, name, proportions).comparable) is None:
        return {}
    return {
        h.term: _term_effect(fit, h, study.units)
        for h in _shared_hypotheses(study, fit.spec)
    }


def _typical(study: Study, reference: Any, usable: list[Reference]) -> Reference | None:
    """Return the median of the taxa's effects, or the one taxon's."""
    if reference != MEDIAN:
        return usable[0] if usable else None
    if len(usable) < FEWEST_FOR_A_MEDIAN:
        return None
    usable = sorted(usable, key=lambda each: str(each.taxon))  # whatever the table's order
    return median_reference(usable, study.settings.seed)


def _usable(effects: list[Effects], key: Any, columns: tuple[str, ...]) -> list[Reference]:
    found = (each.get(key) for each in effects)
    return [each for each in found if each and each.columns == columns]


def _term_columns(study: Study) -> dict[str, tuple[str, ...]]:
    names = study.spec.recipes[ABUNDANCE].columns
    return {
        h.term: tuple(names[j] for j in h.columns[ABUNDANCE])
        for h in _shared_hypotheses(study, study.spec)
    }


def with_references(
    study: Study, reference: Any, taxa: dict[Any, Array], n_jobs: int | None
) -> Study:
    """Return the study with a reference for each abundance term. ``taxa`` make it up."""
    tasks = ((study, name, values) for name, values in taxa.items())
    effects = list(parallel_map(_term_effects, tasks, n_jobs, {"disable": True}))
    references = {}
    for term, columns in _term_columns(study).items():
        usable = _usable(effects, term, columns)
        if (typical := _typical(study, reference, usable)) is not None:
            references[term] = typical
        elif reference == MEDIAN:
            raise DataError(
                f"reference='median' needs {FEWEST_FOR_A_MEDIAN} taxa with an abundance "
                f"effect of {term}, and only {len(usable)} have one."
            )
        else:
            raise DataError(
                f"The reference {reference!r} has no abundance effect of {term}. Choose "
                "a taxon that is present in most samples, and never alone."
            )
    return replace(study, references=references)


def _contrast_effects(study: Study, name: Any, proportions: Array) -> Effects:
    """Return a taxon's contrasts and whole terms, on each scale that has a reference."""
    taxon = Taxon(study, name, proportions)
    spec, dataset = taxon.spec, taxon.dataset
    fits = {measure_of(spec, ABUNDANCE): taxon.comparable}
    if OVERALL not in fits:
        fits[OVERALL] = taxon.overall
    contrasts = [c for c in study.contrasts_of(spec, dataset) if ABUNDANCE in c.weights]
    effects: Effects = {}
    for measure, fit in fits.items():
        if fit is None:
            continue
        for h in _shared_hypotheses(study, spec):
            effects[measure, h.term, WHOLE_TERM] = _term_effect(fit, h, study.units)
        for each in contrasts:
            weights = each.weights[ABUNDANCE][None]
            found = taxon_reference(fit, weights, (each.label,), study.units)
            effects[measure, each.term, each.label] = found
    return effects


def with_effect_references(
    study: Study, reference: Any, taxa: dict[Any, Array], n_jobs: int | None
) -> Study:
    """Return the study with a reference for each contrast, overall and in abundance."""
    tasks = ((study, name, values) for name, values in taxa.items())
    effects = list(parallel_map(_contrast_effects, tasks, n_jobs, {"disable": True}))
    wanted = {(term, WHOLE_TERM): columns for term, columns in _term_columns(study).items()}
    own_terms = {h.term for h in study.hypotheses} - set(study.shared_terms)
    for each in study.contrasts:
        if ABUNDANCE in each.weights and each.term not in own_terms:
            wanted[each.term, each.label] = (each.label,)
    references = {}
    for measure in dict.fromkeys([OVERALL, measure_of(study.spec, ABUNDANCE)]):
        for (term, label), columns in wanted.items():
            key = (measure, term, label)
            references[key] = _typical(study, reference, _usable(effects, key, columns))
    # A term of one column keeps the very reference that its test has.
    names = study.spec.recipes[ABUNDANCE].columns
    for term, tested in study.references.items():
        if len(tested.columns) == 1:
            label = column_label(study.spec, ABUNDANCE, names.index(tested.columns[0]))
            references[measure_of(study.spec, ABUNDANCE), term, label] = tested
    return replace(study, effect_references=references)


def reference_notes(study: Study) -> list[str]:
    """Say what the abundance effects were tested against."""
    notes, label = [], FAMILIES[reference_family(study.spec)].label
    for reference in study.references.values():
        rows = zip(reference.columns, reference.values, reference.std_err, strict=True)
        effects = ", ".join(f"{name} {value:.3g} (SE {se:.2g})" for name, value, se in rows)
        whose = "the median taxon" if reference.taxon is None else repr(reference.taxon)
        notes.append(
            f"Score tests of abundance are against the {label} effect of {whose}: "
            f"{effects}. Effect sizes are relative to that taxon's too; coefficients and "
            "likelihood-ratio tests are not."
        )
    return notes


def one_sided_notes(study: Study, coefficients: pd.DataFrame) -> list[str]:
    """Suggest a reference if most taxa move one way, as they do when another blooms."""
    names, notes = study.spec.recipes[ABUNDANCE].columns, []
    rows = coefficients[coefficients["part"] == ABUNDANCE].dropna(subset="estimate")
    for h in study.hypotheses:
        if h.part != ABUNDANCE or h.term not in study.shared_terms or study.references:
            continue
        for column in (names[j] for j in h.columns[ABUNDANCE]):
            estimates = rows.loc[rows["column"] == column, "estimate"].to_numpy()
            most = max(np.sum(estimates > 0), np.sum(estimates < 0))
            if len(estimates) >= _FEWEST_TO_SUGGEST and most >= _ONE_SIDED_SHARE * len(
                estimates
            ):
                way = "rises" if np.median(estimates) > 0 else "falls"
                notes.append(
                    f"Abundance {way} with {column} in {most} of {len(estimates)} taxa. A "
                    "change in a few abundant taxa moves every other proportion; "
                    "reference='median' allows for that."
                )
    return notes
