"""The call that analyses a whole study."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from zibrmix._files import PathLike
from zibrmix._notes import Note, warn
from zibrmix._wording import list_some
from zibrmix.estimation.control import Control
from zibrmix.formula.names import caller_scope
from zibrmix.formula.plan import with_intercepts_of_groups
from zibrmix.formula.specification import Options
from zibrmix.formula.weights import with_row_values
from zibrmix.inference.arguments import make_settings
from zibrmix.inference.intervals.pairs import Requests
from zibrmix.taxa.analysis import FLAGS, NOT_LISTED, Outcome
from zibrmix.taxa.baseline import BASELINE
from zibrmix.taxa.checkpoint import Checkpoint, Inputs
from zibrmix.taxa.composition import with_effect_references
from zibrmix.taxa.design import with_formula
from zibrmix.taxa.preparation import Prepared, prepare
from zibrmix.taxa.record import ASKED_FOR, Provenance, StudyRecord
from zibrmix.taxa.results import TaxaResults
from zibrmix.taxa.samples import Samples, read_samples, with_hurdle_for_zeros
from zibrmix.taxa.settings import StudySettings
from zibrmix.taxa.stages import (
    coefficient_table,
    fit_each,
    table_of_effects,
    table_of_tests,
)


def fit_taxa(
    formula: str,
    table: Any,
    metadata: Any = None,
    groups: Any = None,
    *,
    family: str = "beta",
    zeros: str | None = None,
    link: str | None = None,
    power: float | None = None,
    weights: Any = None,
    exposure: Any = None,
    test: str | Sequence[str] | None = None,
    pairwise: str | Sequence[str] | None = None,
    at: Mapping[str, Any] | None = None,
    versus: Any = None,
    contrasts: Mapping[str, str] | None = None,
    details: str = "all",
    baseline: Any = None,
    subject: Any = None,
    scale: str | None = None,
    empty: str | None = None,
    depth: Any = None,
    rarefy: str | bool | int = "auto",
    reference: Any = None,
    taxonomy: Any = None,
    rank: str | None = None,
    not_taxa: Sequence[Any] | None = None,
    min_prevalence: float = 0.1,
    min_abundance: float = 0.0,
    sample_column: str | None = None,
    serial: str | None = None,
    re_formula: str | None = None,
    re_cov: str = "block",
    ones: str | None = None,
    one_formula: str | None = None,
    missing: str = "drop",
    subset: Any = None,
    context: Mapping[str, Any] | None = None,
    method: str = "saem",
    control: Control | None = None,
    cov_type: str = "nonrobust",
    rng: Any = 0,
    n_jobs: int | None = None,
    checkpoint: PathLike | None = None,
    disp: bool | None = None,
) -> TaxaResults:
    """Fit one model to each taxon, and test its terms with false discovery control.

    A taxon's score test is ranked among those of all the taxa that pass the filters.

    Parameters
    ----------
    formula : str
        A formula without a response, such as ``"~ week + treatment"``.
    table : DataFrame or path
        Counts, percentages or proportions, with samples in rows or in columns.
    metadata : DataFrame or path, optional
        One row for each sample; by default, the metadata in the table's own file.
    groups : str, array_like or list of str, optional
        The subject of each row of the metadata, or several grouping factors.
    test : str or sequence of str, optional
        The terms to test; by default those of :meth:`ZIBRMixedResults.drop1`.
        ``"arm + arm:time"`` is one test of both: whether the arms differ at any time.
    pairwise, at, versus, contrasts
        Further rows of ``effect_sizes``, as in :meth:`ZIBRMixedResults.effect_sizes`.
        ``pairwise="arm | month"`` gives each taxon's difference curve, and
        ``pairwise="month", versus=0`` its course from month 0.
    details : {"all", "discoveries"}
        Which taxa get fits, likelihood-ratio tests and effect sizes. All get score tests.
        ``"discoveries"`` is faster, and takes those with a q-value within 5% in any test.
    baseline : str, optional
        A condition, such as ``"week == 0"``, that picks samples of each subject. The
        taxon's mean there becomes the covariate ``baseline``, and those samples are left
        out. The covariate joins both parts unless the formula already places it.
    subject : str or array_like, optional
        Whose baseline each sample gets. It is needed only if ``groups`` leaves that open.
    scale : {"counts", "percentages", "proportions", "amounts"}, optional
        By default it is read from the values. Only counts are divided by their total.
        A Gaussian, lognormal or Gamma family takes the values as amounts, which are
        neither normalised nor rarefied. Zeros among amounts get a hurdle.
    empty : {"missing", "zero"}, optional
        What a cell of the table with no value means. By default it is missing, and drops
        its sample for that taxon alone; a table with many and no zeros is refused.
    depth : str or array_like, optional
        Each sample's number of reads, or the metadata's column of them. With counts, the
        totals serve; with shares, each sample's least one is taken for one read. A family
        for counts takes them as its offset or its trials.
    rarefy : "auto", bool or int
        Thin the samples: as far as it takes if depth differs with a tested term, always
        to a common depth, never, or to this many reads. It follows ``rng``.
        ``"auto"`` never thins for a family for counts that has no zero part.
    reference : "median" or a taxon, optional
        Test each abundance effect against the typical taxon's, or this one's, and not
        against zero. It changes ``pvalue_robust`` and ``effect_sizes``.
    taxonomy, rank
        As in :func:`read_table`: add features up to a rank, such as ``"genus"``.
    not_taxa : sequence, optional
        The table's rows or columns that are not taxa, such as a read depth. By default,
        any that is in doubt raises an error; an empty list says that all are taxa.
    min_prevalence, min_abundance : float
        Skip taxa whose share of non-zero samples, or mean proportion, is below this.
    sample_column : str, optional
        The metadata's column of sample names; by default the one that matches best.
    ones : {"inflate", "squeeze", "error"}, optional
        By default, a taxon that is exactly 1 in some samples gets a part for those.
        ``"squeeze"`` also touches only such taxa, and ``"error"`` leaves them without an
        abundance part.
    link, power, weights, exposure
        As in :meth:`ZIBRMixed.from_formula`. An exposure takes the place of the depth.
    family, zeros, serial, re_formula, re_cov, one_formula, missing, subset, context
        As in :meth:`ZIBRMixed.from_formula`.
    method, control, cov_type, rng
        As in :meth:`ZIBRMixed.fit`.
    n_jobs : int, optional
        Processes, as in joblib, whose ``parallel_config`` can choose another backend.
    checkpoint : str or path, optional
        A folder that keeps finished taxa, so that the same call resumes.
    disp : bool, optional
        Show a progress bar; by default, on a terminal or in a notebook.

    Returns
    -------
    TaxaResults

    Warns
    -----
    SpecificationWarning
        Before the fits, if the design had to be changed or may mislead. And once after
        them, if the table is in doubt, reads or samples were lost, or a taxon is not
        ``ok``.
    """
    scope = caller_scope(context)
    options = Options(
        None,
        re_formula,
        re_cov,
        ones or "error",
        one_formula,
        missing,
        family,
        zeros,
        serial,
        link,
        power=power,
    )
    options = with_formula(options, formula, baseline is not None)
    options = with_intercepts_of_groups(options, groups)
    options, scope = with_row_values(options, weights, exposure, scope)
    settings = StudySettings(
        options=options,
        fitting=make_settings(method, control, False, rng),
        scope=scope,
        groups=groups,
        subject=subject,
        subset=subset,
        baseline=baseline,
        depth=depth,
        scale=scale,
        empty=empty,
        sample_column=sample_column,
        taxonomy=taxonomy,
        rank=rank,
        not_taxa=not_taxa,
        min_prevalence=min_prevalence,
        min_abundance=min_abundance,
        rarefy=rarefy,
        reference=reference,
        test=test,
        details=details,
        cov_type=cov_type,
        n_jobs=n_jobs,
        checkpoint=checkpoint,
        disp=disp,
        requests=Requests.checked(pairwise, at, versus, contrasts),
        ones_by_taxon=ones in (None, "squeeze"),
    )
    samples = read_samples(table, metadata, settings)
    settings = with_hurdle_for_zeros(settings, samples.data)
    prepared = prepare(samples, settings)
    # What is wrong with the design is said at once, since the fits may take minutes.
    early = prepared.study.too_few_units + [
        note.text
        for note in prepared.study.spec.notes
        if note.kind in ("design", "interaction")
    ]
    warn([Note("specification", " ".join(early))] if early else [])
    prepared = _refer_effects(prepared, samples, settings)
    store = _open_checkpoint(prepared, samples, settings)
    outcomes = fit_each(prepared, settings, store)
    cautions = _cautions(prepared, samples)
    notes = [
        *samples.data.notes,
        *prepared.notes,
        *cautions,
        *(store.notes if store else ()),
    ]
    results = TaxaResults(_record(prepared, samples, settings, outcomes, notes))
    _warn_once(results, [text for text in cautions if text not in early])
    return results


def _refer_effects(
    prepared: Prepared, samples: Samples, settings: StudySettings
) -> Prepared:
    """Find the reference of each effect size, if the study has one."""
    if samples.reference is None:
        return prepared
    study = with_effect_references(
        prepared.study, samples.reference, prepared.reference_taxa, settings.n_jobs
    )
    return replace(prepared, study=study)


def _open_checkpoint(
    prepared: Prepared, samples: Samples, settings: StudySettings
) -> Checkpoint | None:
    if settings.checkpoint is None:
        return None
    given = prepare(replace(samples, reference=None), replace(settings, rarefy=False))
    return Checkpoint(
        settings.checkpoint,
        Inputs(given.study, given.proportions),
        Inputs(prepared.study, prepared.proportions),
    )


def _cautions(prepared: Prepared, samples: Samples) -> list[str]:
    """List the notes that deserve a warning."""
    study = prepared.study
    return [
        *samples.data.cautions,
        *prepared.cautions,
        *(note.text for note in study.spec.notes),
    ]


def _record(
    prepared: Prepared,
    samples: Samples,
    settings: StudySettings,
    outcomes: dict[Any, Outcome],
    notes: list[str],
) -> StudyRecord:
    """Gather the taxa's outcomes into the study's tables."""
    study, data, taxa = prepared.study, samples.data, prepared.taxa.copy()
    kept = np.flatnonzero(taxa["status"] != "filtered")
    taxa.iloc[kept, -3:] = [
        [o.status, o.message, o.better_family] for o in outcomes.values()
    ]
    return StudyRecord(
        study=study,
        proportions=prepared.proportions,
        provenance=Provenance(
            float(settings.min_prevalence),
            float(settings.min_abundance),
            names_baseline=settings.test is not None
            and any(h.term == BASELINE for h in study.hypotheses),
            rank=data.rank,
            depths_from_least=prepared.depths_from_least,
            rarefying=prepared.rarefying,
            routine_notes=(*data.notes, *prepared.notes),
        ),
        tests=table_of_tests(outcomes),
        coefficients=coefficient_table(outcomes),
        effect_sizes=table_of_effects(outcomes, study.spec, study.contrasts),
        taxa=taxa,
        left_out=pd.DataFrame(
            [*data.left_out, *prepared.unused], columns=["sample", "reason"]
        ),
        taxonomy=data.taxonomy,
        scale=data.scale,
        notes=[*notes, *_taxon_notes(outcomes)],
    )


def _taxon_notes(outcomes: dict[Any, Outcome]) -> list[str]:
    """Name the taxa whose messages a reader of the summary must know of."""
    notes = []
    for flag, text in FLAGS.items():
        if names := [name for name, each in outcomes.items() if flag in each.flags]:
            notes.append(f"{text}: {list_some(names, 3)}. See their messages in taxa.")
    return notes


def _warn_once(results: TaxaResults, cautions: list[str]) -> None:
    statuses = Counter(
        status
        for status in results.taxa["status"]
        if status not in ("ok", "filtered", NOT_LISTED)
    )
    reasons = Counter(
        reason for reason in results.left_out["reason"] if reason not in ASKED_FOR
    )
    pieces = list(cautions)
    for counts, lead in (
        (reasons, "Samples were left out"),
        (statuses, "Some taxa have a status"),
    ):
        if counts:
            listed = ", ".join(f"{count} {name}" for name, count in counts.most_common())
            pieces.append(f"{lead}: {listed}; see the summary.")
    if pieces:
        warn([Note("specification", " ".join(pieces))])
