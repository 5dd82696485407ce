"""From a formula and a sample sheet to the design that all taxa share."""

from collections import ChainMap
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from zibrmix._arrays import Array
from zibrmix._notes import Note
from zibrmix.estimation.integration.rules import (
    check_control,
)
from zibrmix.exceptions import FormulaError
from zibrmix.families.parts import ABUNDANCE
from zibrmix.formula import syntax
from zibrmix.formula.assemble import assemble
from zibrmix.formula.frames import with_chosen_numbers
from zibrmix.formula.offsets import are_depths, is_log_depth, offset_values
from zibrmix.formula.plan import checked_options
from zibrmix.formula.replication import supported_effects, with_random_terms
from zibrmix.formula.selection import select_subset
from zibrmix.formula.specification import Dataset, Options, Specification
from zibrmix.formula.structure import make_structure
from zibrmix.formula.syntax import mentions
from zibrmix.inference.hypotheses.terms import list_hypotheses, marginality_texts
from zibrmix.inference.intervals.contrasts import extrapolation_texts
from zibrmix.io.metadata import refuse_spoilt_columns
from zibrmix.taxa.baseline import BASELINE, baseline_rows, candidate_subjects
from zibrmix.taxa.reads import Reads, Role, depth_roles
from zibrmix.taxa.samples import Samples
from zibrmix.taxa.settings import StudySettings
from zibrmix.taxa.study import Study


def with_formula(options: Options, formula: str, has_baseline: bool) -> Options:
    """Check that there is no response, and add the baseline unless it is there."""
    response, parts = syntax.split_formula(
        formula if "~" in str(formula) else f"~ {formula}"
    )
    if response:
        raise FormulaError(
            f"Each taxon is the response, so leave out {response!r}: '~ "
            f"{' | '.join(parts)}'."
        )
    options = checked_options(replace(options, formula=f"~ {' | '.join(parts)}"))
    if has_baseline and not mentions(formula, BASELINE):
        n_means = len(options.formula_parts) - 1  # all but the precision
        parts[:n_means] = [f"{part} + {BASELINE}" for part in parts[:n_means]]
    return replace(options, formula=f"~ {' | '.join(parts)}")


def design_study(
    samples: Samples, settings: StudySettings, too_shallow: Array, reads: Reads | None
) -> tuple[Study, list[tuple[Any, str]]]:
    """Build the designs, and list the samples that are left out with the reason."""
    metadata = samples.data.metadata
    chosen, own_baseline = select_subset(metadata, samples.subset), None
    lacking = "missing a covariate" + ", or of zero weight" * bool(settings.options.weights)
    reasons = np.where(chosen, lacking, "not in the subset").astype(object)
    reasons[chosen & too_shallow] = "too few reads to rarefy"
    chosen = chosen & ~too_shallow
    if samples.baseline is not None:
        subjects = candidate_subjects(
            settings.options, metadata, samples.groups, samples.subject
        )
        is_baseline, own_baseline = baseline_rows(metadata, subjects, samples.baseline)
        own_baseline[too_shallow[own_baseline]] = -1
        one_baseline = own_baseline.max(axis=1)
        reasons[chosen & (one_baseline < 0)] = "subject has no baseline"
        reasons[is_baseline] = "used as baseline"
        chosen = chosen & ~is_baseline & (one_baseline >= 0)
        # Any distinct proportions will do to learn the terms.
        metadata = metadata.assign(**{BASELINE: (one_baseline + 2) / (len(metadata) + 2)})

    spec, dataset, notes = _assemble_with_depths(samples, settings, metadata, chosen, reads)
    supported, texts = supported_effects(spec, dataset)
    spec, dataset = with_random_terms(spec, dataset, supported)
    if not (hypotheses := list_hypotheses(spec, settings.test)):
        raise FormulaError("The formula has no term to test.")
    notes += [Note("design", text) for text in texts]
    notes += [Note("interaction", text) for text in marginality_texts(spec, hypotheses)]
    study = Study(
        replace(spec, notes=(*spec.notes, *notes)),
        dataset,
        None if own_baseline is None else own_baseline[dataset.positions],
        dict(spec.context),
        hypotheses,
        settings.fitting,
        settings.cov_type,
        reads=reads,
        requests=settings.requests,
        ones_by_taxon=settings.ones_by_taxon,
        details=settings.details,
    )
    # Pairs that cannot be made are refused here, before any fit.
    if texts := extrapolation_texts(study.contrasts, dataset, settings.requests):
        notes = [*study.spec.notes, *(Note("design", text) for text in texts)]
        study = replace(study, spec=replace(spec, notes=tuple(notes)))
    refuse_spoilt_columns(with_chosen_numbers(metadata, chosen), spec.bare_variables())
    # What every taxon's fit would refuse is refused once.
    kept = {name: tuple(range(len(each.columns))) for name, each in spec.recipes.items()}
    check_control(make_structure(spec, kept, {}, ()).layout, settings.fitting.control)
    unused = np.setdiff1d(np.arange(len(metadata)), dataset.positions)
    return study, list(zip(metadata.index[unused], reasons[unused], strict=True))


def _assemble_with_depths(
    samples: Samples,
    settings: StudySettings,
    metadata: pd.DataFrame,
    chosen: Array,
    reads: Reads | None,
) -> tuple[Specification, Dataset, list[Note]]:
    """Build the designs, so that each sample's depth enters them exactly once."""
    options, scope = settings.options, settings.scope
    if samples.vectors:
        scope = ChainMap(samples.vectors, dict(scope))
    spec, dataset = assemble(options, metadata, samples.groups, chosen, scope)
    depths = None if samples.depths is None else samples.depths[dataset.positions]
    _refuse_misplaced_depths(spec, dataset, depths)
    takes_offset = depth_roles(options)[ABUNDANCE] is Role.OFFSET
    notes: list[Note] = []
    if not takes_offset:
        options, notes = _without_depth_offsets(spec, dataset, depths)
        if options != spec.options:
            spec, dataset = assemble(options, metadata, samples.groups, chosen, scope)
    if reads is None or samples.depths is None:
        return spec, dataset, notes

    added, vectors = {}, {}
    # An offset of the user's own, such as a size factor, takes the place of the depth.
    if takes_offset and not spec.recipes[ABUNDANCE].offsets:
        added[ABUNDANCE], vectors[reads.name] = reads.name, reads.depths
    if (is_thinned := reads.depths < samples.depths).any():
        parts, more_notes = _parts_with_old_depths(spec, dataset, samples.depths, reads)
        added |= dict.fromkeys(parts, reads.kept_name)
        vectors[reads.kept_name] = np.divide(
            reads.depths, samples.depths, np.ones(len(is_thinned)), where=is_thinned
        )
        notes += more_notes
    if added:
        options, scope = _with_log_offsets(options, added), ChainMap(vectors, dict(scope))
        spec, dataset = assemble(options, metadata, samples.groups, chosen, scope)
    return spec, dataset, notes


def _refuse_misplaced_depths(
    spec: Specification, dataset: Dataset, depths: Array | None
) -> None:
    """Refuse read depths as weights, or as an offset without their logarithm."""
    if depths is None or not (np.isfinite(depths).all() and depths.all()):
        return
    if dataset.weights is not None and are_depths(dataset.weights, depths):
        raise FormulaError(
            f"The weights, {spec.options.weights}, are the read depths, and would count "
            "each sample that many times. A study allows for depth by itself: leave out "
            "weights=, and use depth= if the table's totals are not the depths."
        )
    for text, values in offset_values(spec, dataset, ABUNDANCE).items():
        # Such as reads in thousands.
        if np.ptp(values) and np.allclose(values / depths, values[0] / depths[0], atol=0):
            raise FormulaError(
                f"{text} is the read depth without its logarithm. Leave it out, since a "
                "study allows for depth by itself."
            )


def _without_depth_offsets(
    spec: Specification, dataset: Dataset, depths: Array | None
) -> tuple[Options, list[Note]]:
    """Take log depth out of a model of shares, and question its other offsets."""
    offsets = offset_values(spec, dataset, ABUNDANCE)
    surplus = [text for text, values in offsets.items() if is_log_depth(values, depths)]
    texts = [
        f"{text} would divide by depth twice, and was left out. For a model of counts, "
        "pass family='negbin'."
        if text in surplus
        else f"Each taxon is divided by its sample's depth. If {text} is meant to do that, "
        "leave that offset out."
        for text in offsets
    ]
    options = spec.options
    if surplus:
        options = replace(
            options, formula=syntax.without_summands(options.formula, surplus)
        )
    return options, [Note("design", text) for text in texts]


def _parts_with_old_depths(
    spec: Specification, dataset: Dataset, depths: Array, reads: Reads
) -> tuple[list[str], list[Note]]:
    """Name the parts whose own offsets must follow the thinning, and say what was done.

    Keeping a share of the reads multiplies a count's mean by that share, whatever its
    offset stands for. Elsewhere, only an offset that measures the depth goes out of date.
    """
    roles, parts, texts = depth_roles(spec.options), [], []
    exposures = spec.recipes[ABUNDANCE].offsets if roles[ABUNDANCE] is Role.OFFSET else ()
    for part in roles:
        if not (offsets := offset_values(spec, dataset, part)):
            continue
        named = f"The {part} part's {' + '.join(offsets)}"
        if {*exposures} & {*spec.recipes[part].offsets} or any(
            is_log_depth(values, depths[dataset.positions]) for values in offsets.values()
        ):
            parts.append(part)
            texts.append(
                f"{named} is for the reads before rarefying, so "
                f"offset(log({reads.kept_name})), of the share of each sample's reads that "
                "was kept, was added to it."
            )
        elif part != ABUNDANCE:
            texts.append(
                f"{named} was not changed by rarefying. If it stands for depth, "
                "leave it out."
            )
    return parts, [Note("design", text) for text in texts]


def _with_log_offsets(options: Options, names: dict[str, str]) -> Options:
    """Add the log of a variable to each of some parts, as an offset."""
    texts = syntax.split_formula(options.formula)[1]
    parts = [
        f"{text} + offset(log({names[part]}))" if part in names else text
        for part, text in zip(options.formula_parts, texts, strict=False)
    ]
    return replace(options, formula=f"~ {' | '.join(parts)}")
