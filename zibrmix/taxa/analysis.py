"""One taxon's fit and tests, as plain rows. Trouble becomes a status, never an error."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from zibrmix._arrays import Array
from zibrmix.exceptions import DataError, ZIBRError
from zibrmix.families.parts import ABUNDANCE, PRECISION, PRESENCE, is_inside
from zibrmix.formula.specification import Dataset, Specification
from zibrmix.formula.structure import TooFewNonZeroError, find_structure
from zibrmix.inference.family_choice import better_family
from zibrmix.inference.fit import Fit, run_fit
from zibrmix.inference.notes import fit_notes
from zibrmix.inference.terms import list_hypotheses, ratio_tests
from zibrmix.inference.wald import parameter_table, term_test
from zibrmix.taxa.study import Study

TEST_COLUMNS = ["term", "part", "statistic", "df", "pvalue", "pvalue_robust", "status"]
COEFFICIENT_COLUMNS = [
    "parameter",
    "part",
    "column",
    "estimate",
    "std_err",
    "statistic",
    "pvalue",
    "ci_lower",
    "ci_upper",
    "status",
]
_FEWEST_NON_ZERO = 10  # and two for each coefficient; with fewer, chi-square is far off


@dataclass(frozen=True)
class Outcome:
    """What is kept of a taxon; JSON can hold it."""

    status: str
    message: str
    tests: list[list[Any]]
    coefficients: list[list[Any]]
    better_family: str = ""


def abundance_obstacle(spec: Specification, dataset: Dataset) -> tuple[str, str] | None:
    """Return the status and reason, if the abundance part cannot be fitted."""
    n_ones, n_inside = int((dataset.y == 1).sum()), int(is_inside(dataset.y).sum())
    needed = max(
        _FEWEST_NON_ZERO,
        2 * sum(len(spec.recipes[p].columns) for p in (ABUNDANCE, PRECISION)),
    )
    if not dataset.y.any():
        return "absent", "It is zero in every sample."
    if n_ones and spec.options.ones == "error":
        return (
            "exact_ones",
            f"It is exactly 1 in {n_ones} samples; use ones='inflate' or 'squeeze'.",
        )
    if n_inside < needed:
        return (
            "too_few_nonzero",
            f"It has {n_inside} non-zero values below 1; its abundance needs {needed}.",
        )
    return None


def fit_taxon(
    study: Study, spec: Specification, dataset: Dataset, with_abundance: bool = True
) -> Fit:
    """Fit one taxon's data set."""
    structure = find_structure(spec, dataset, with_abundance=with_abundance)
    return run_fit(spec, dataset, structure, study.settings).with_covariance(study.cov_type)


def analyse(study: Study, name: Any, proportions: Array) -> Outcome:
    """Fit a taxon, and run whichever tests are valid."""
    try:
        spec, dataset = study.for_taxon(name, proportions)
        obstacle = abundance_obstacle(spec, dataset)
        if obstacle is None:
            try:
                return _tabulate(study, fit_taxon(study, spec, dataset), None)
            except TooFewNonZeroError as error:
                obstacle = "too_few_nonzero", str(error)
        if dataset.y.all() or not dataset.y.any():
            return _without_fit(study, *obstacle)
        return _tabulate(
            study, fit_taxon(study, spec, dataset, with_abundance=False), obstacle
        )
    except Exception as error:  # one taxon must not sink the run
        cause = "" if isinstance(error, ZIBRError) else f"{type(error).__name__}: "
        return _without_fit(study, "failed", f"{cause}{error}")


def _without_fit(study: Study, status: str, message: str) -> Outcome:
    tests = [[h.term, h.part, np.nan, 0, np.nan, np.nan, status] for h in study.hypotheses]
    return Outcome(status, message, tests, [])


def _status(fit: Fit, kinds: set[str]) -> str:
    kept = fit.structure.kept
    lost = set(fit.structure.columns.get(PRESENCE, ())) - set(
        fit.structure.columns[ABUNDANCE]
    )
    if "separation" in kinds:
        is_lost = "collinear" in kinds and lost & set(fit.spec.recipes[ABUNDANCE].columns)
        return "level_never_present" if is_lost else "separation"
    if PRESENCE not in kept:
        return "no_zeros"
    return next((kind for kind in ("collinear", "unidentified") if kind in kinds), "ok")


def _tabulate(study: Study, fit: Fit, obstacle: tuple[str, str] | None) -> Outcome:
    notes = [
        note
        for note in (*fit.structure.notes, *fit_notes(fit))
        if note not in fit.spec.notes
    ]
    status = obstacle[0] if obstacle else _status(fit, {note.kind for note in notes})
    failed = {
        name
        for block in fit.solution.blocks
        if not block.is_usable
        for name in block.predictors
    }

    # A taxon's own design may have lost a factor's level, and with it some columns.
    by_name = {
        (h.term, h.part): h
        for h in list_hypotheses(fit.spec, [h.term for h in study.hypotheses])
    }
    hypotheses = [by_name[h.term, h.part] for h in study.hypotheses]
    possible = [
        h for h in hypotheses if h.within(fit) and not (obstacle and ABUNDANCE in h.columns)
    ]
    ratios = dict(zip(map(id, possible), ratio_tests(fit, possible), strict=True))
    robust, tests = fit.with_covariance("jackknife"), []
    for h in hypotheses:
        if (ratio := ratios.get(id(h))) is None:
            tests.append([h.term, h.part, np.nan, 0, np.nan, np.nan, status])
        elif not ratio.converged or failed & h.columns.keys():
            tests.append(
                [h.term, h.part, np.nan, ratio.df, np.nan, np.nan, "not_converged"]
            )
        else:
            pvalue = term_test(robust, h.within(fit))[2] if ratio.df else np.nan
            tests.append(
                [h.term, h.part, ratio.statistic, ratio.df, ratio.pvalue, pvalue, status]
            )

    messages = [obstacle[1]] if obstacle else []
    messages += [note.text for note in notes if note.kind != "boundary"]
    if any(row[-1] == "not_converged" for row in tests) and not failed:
        messages.append("A reduced model did not converge, so some tests are missing.")
    overall = (
        "not_converged"
        if not obstacle and any(row[-1] == "not_converged" for row in tests)
        else status
    )
    coefficients = _coefficient_rows(fit, status, failed)
    better = None if obstacle else better_family(fit)
    return Outcome(
        overall, " ".join(messages), tests, coefficients, better[0] if better else ""
    )


def _coefficient_rows(fit: Fit, status: str, failed: set[str]) -> list[list[Any]]:
    layout = fit.layout
    parts = [part for part, size in layout.sizes.items() for _ in range(size)]
    parts += [layout.effect_terms[a].part for a, _ in layout.entries]
    rows = []
    for j, values in enumerate(parameter_table(fit, 0.05).to_numpy().tolist()):
        name, part = fit.names[j], parts[j]
        if part in failed or fit.is_separated[j]:
            values = [np.nan] * len(values)
        column = name.removeprefix(f"{part}_") if fit.is_coefficient[j] else None
        rows.append(
            [name, part, column, *values, "not_converged" if part in failed else status]
        )
    return rows


def full_fit(study: Study, name: Any, proportions: Array) -> Fit:
    """Fit a taxon again for its full results, or say why there are none."""
    spec, dataset = study.for_taxon(name, proportions)
    if obstacle := abundance_obstacle(spec, dataset):
        raise DataError(f"{name!r} has no full fit. {obstacle[1]}")
    return fit_taxon(study, spec, dataset)
