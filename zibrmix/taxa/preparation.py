"""From matched abundances to the taxa that are fitted: filters, rarefying, a reference."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from zibrmix._arrays import Array
from zibrmix.exceptions import DataError
from zibrmix.families.parts import ABUNDANCE
from zibrmix.inference.intervals.effects import OVERALL, measure_of
from zibrmix.taxa import depth, rarefying
from zibrmix.taxa.abundances import Abundances
from zibrmix.taxa.composition import reference_notes, with_references
from zibrmix.taxa.design import design_study
from zibrmix.taxa.reads import Reads, Role, Unthinned, depth_name, depth_roles
from zibrmix.taxa.record import Rarefying
from zibrmix.taxa.reference import MEDIAN
from zibrmix.taxa.samples import Samples
from zibrmix.taxa.settings import StudySettings
from zibrmix.taxa.study import Study

_CHEAP_COMMON_DEPTH = 0.75  # of the reads that removing the trend alone would keep
_REFERENCE_ROUNDS = 3  # rarefying moves the reference, which sets how far to rarefy
_FROM_LEAST = (
    "No depths were given, so each sample's least proportion was taken for one read."
)


@dataclass(frozen=True)
class Prepared:
    """A study that is ready to run."""

    study: Study
    unused: list[tuple[Any, str]]
    taxa: pd.DataFrame
    proportions: dict[Any, Array]  # of the taxa that pass the filters
    reference_taxa: dict[Any, Array]  # of those that make up the reference, if any
    notes: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()
    depths_from_least: bool = False
    rarefying: Rarefying | None = None


def prepare(samples: Samples, settings: StudySettings) -> Prepared:
    """Design the study, filter the taxa, and rarefy them if that is asked for or needed."""
    data, depths, is_automatic = samples.data, samples.depths, settings.rarefies_if_needed
    study, unused = design_with_reads(samples, settings)
    prepared = _select(study, unused, samples, settings)
    can_need_thinning = Role.THINNING in depth_roles(settings.options).values()
    if depths is None and is_automatic:
        limits = depth.depths_from_least(data)
        if limits is not None and depth.find_associations(prepared.study, limits):
            prepared = prepare(replace(samples, depths=limits), settings)
            return replace(
                prepared, notes=(_FROM_LEAST, *prepared.notes), depths_from_least=True
            )
    if depths is None or not settings.rarefy or (is_automatic and not can_need_thinning):
        notes = (*_count_notes(study, data), *reference_notes(prepared.study))
        return replace(prepared, notes=notes)
    associations = depth.find_associations(prepared.study, depths) if is_automatic else []
    if is_automatic and not associations:
        note = "Read depth does not differ with a tested term, so nothing was rarefied."
        notes = (note, *_count_notes(study, data), *reference_notes(prepared.study))
        return replace(prepared, notes=notes)

    prepared, account = _rarefy(prepared, samples, settings, associations)
    notes = (*_count_notes(prepared.study, data), *reference_notes(prepared.study))
    if not associations:
        return replace(prepared, notes=(account, *notes))
    beside = ", beside the reference," if prepared.study.references else ""
    caution = (
        f"Read depth{beside} differs with {' and '.join(map(str, associations))}, which "
        f"would give false discoveries. {account} rarefy=False turns this off."
    )
    return replace(prepared, notes=notes, cautions=(caution,))


def design_with_reads(
    samples: Samples, settings: StudySettings
) -> tuple[Study, list[tuple[Any, str]]]:
    """Design the study before any rarefying, with its depths if they can be used."""
    data, depths = samples.data, samples.depths
    none_shallow = np.zeros(len(data.metadata), dtype=bool)
    study, unused = design_study(samples, settings, none_shallow, None)
    role = depth_roles(settings.options)[ABUNDANCE]
    is_in_model = role is not Role.THINNING
    if depths is None:
        if is_in_model or (settings.rarefy and not settings.rarefies_if_needed):
            asking = f"family={study.spec.family.name!r}" if is_in_model else "rarefy"
            raise DataError(
                f"{asking} needs whole counts, or each sample's reads in depth=."
            )
        return study, unused
    used = _used_rows(study, len(depths))
    # With rarefy=False, depths that cannot be right are merely of no use.
    if not (is_in_model or settings.rarefy) and depth.impossible(depths, data)[used].any():
        return study, unused
    depth.check_depths(depths, data, used)
    name = depth_name({*data.metadata.columns, *data.taxa})
    reads = Reads(data.totals if data.are_reads else depths, depths, name)
    if role is Role.OFFSET:
        return design_study(samples, settings, none_shallow, reads)[0], unused
    return replace(study, reads=reads), unused


def _count_notes(study: Study, data: Abundances) -> list[str]:
    """Say how depth entered a model of counts."""
    if study.reads is None and data.scale == "amounts":
        return []
    if study.reads is None:
        return [
            "Read depths are unknown, so overall fold changes take them to be equal. If "
            "they may differ with a tested term, give them in depth=."
        ]
    if (role := depth_roles(study.spec.options)[ABUNDANCE]) is Role.THINNING:
        return []
    name = study.reads.name
    if role is Role.TRIALS:
        text = f"Each sample's depth, {name}, is its number of trials."
    elif name in study.dataset.columns:
        text = f"The log of each sample's depth, {name}, is the offset."
    else:
        text = "The formula's own offset takes the place of the log of each sample's depth."
    if not data.are_reads:
        text += " Counts are the proportions times the depth, rounded, and 1 at least."
    if study.unthinned is not None:
        text += " Overall fold changes need no rarefying, and use all the reads."
    return [text]


def _used_rows(study: Study, n_rows: int) -> Array:
    used = np.zeros(n_rows, dtype=bool)
    used[study.dataset.positions] = True
    if study.baseline_rows is not None:
        used[study.baseline_rows[study.baseline_rows >= 0]] = True
    return used


def _rarefy(
    prepared: Prepared,
    samples: Samples,
    settings: StudySettings,
    associations: list[depth.Association],
) -> tuple[Prepared, str]:
    """Return the rarefied study, and a sentence on what that cost."""
    reads, has_reference = prepared.study.reads, bool(prepared.study.references)
    assert reads is not None
    data, depths = samples.data, reads.depths
    was_used = _used_rows(prepared.study, len(depths))
    common = rarefying.common_depth(depths[was_used], settings.rarefy)
    too_shallow = was_used & (depths < common)
    targets, remains = np.where(was_used & ~too_shallow, common, depths), False

    # A common depth also evens out the spread, so it is taken wherever it costs little
    # more.
    follows_trend = bool(associations)
    if associations and not has_reference:
        least = rarefying.depths_without_trend(prepared.study, associations, depths)[0]
        kept = targets[was_used & ~too_shallow].sum()
        follows_trend = kept < _CHEAP_COMMON_DEPTH * least[was_used].sum()
    if follows_trend:
        too_shallow = np.zeros(len(depths), dtype=bool)
    for _ in range(_REFERENCE_ROUNDS if follows_trend and has_reference else 1):
        if follows_trend:
            targets, remains = rarefying.depths_without_trend(
                prepared.study, associations, depths
            )
        study, unused = design_study(samples, settings, too_shallow, reads.thinned(targets))
        columns = [
            rarefying.rarefied(study, column, reads.totals, depths, targets)
            for column in data.proportions.T
        ]
        thinned = replace(data, proportions=np.column_stack(columns))
        prepared = _select(study, unused, replace(samples, data=thinned), settings)
    study = prepared.study
    fits_counts = depth_roles(settings.options)[ABUNDANCE] is not Role.THINNING
    if follows_trend and has_reference:
        study = replace(
            study, matched_depths=np.ones(len(targets)) if fits_counts else targets
        )
    if associations and fits_counts and measure_of(study.spec, ABUNDANCE) != OVERALL:
        study = replace(study, unthinned=_unthinned(prepared, data, reads))
    used = _used_rows(study, len(depths))
    span = round(targets[used].min()), round(targets[used].max())
    done = Rarefying(span, follows_trend, study.unthinned is not None)
    lost = depths[was_used].sum() - targets[used].sum()
    account = f"{done.text}, "
    if follows_trend:
        account += "each just enough to remove the trend, "
    account += f"which cost {lost:,.0f} reads ({lost / depths[was_used].sum():.0%})"
    if too_shallow.any():
        account += f" and the {too_shallow.sum()} samples that had fewer"
    if remains:
        account += (
            ". Thinning for the reference stops at "
            f"{rarefying.MOST_FOR_A_REFERENCE:g}-fold, so presence can still follow it: "
            "go by the overall effects"
        )
    return replace(prepared, study=study, rarefying=done), f"{account}."


def _unthinned(prepared: Prepared, data: Abundances, reads: Reads) -> Unthinned:
    wanted = {*prepared.proportions, *prepared.reference_taxa}
    kept = [j for j, taxon in enumerate(data.taxa) if taxon in wanted]
    names = tuple(str(data.taxa[j]) for j in kept)
    return Unthinned(reads, names, np.ascontiguousarray(data.proportions[:, kept].T))


def _select(
    study: Study, unused: list[tuple[Any, str]], samples: Samples, settings: StudySettings
) -> Prepared:
    data = samples.data
    taxa = filter_taxa(data, study.dataset.positions, settings)
    kept = np.flatnonzero(taxa["status"] != "filtered")
    columns = np.ascontiguousarray(data.proportions[:, kept].T)
    proportions = {data.taxa[j]: column for j, column in zip(kept, columns, strict=True)}
    members = proportions
    if (reference := samples.reference) is not None:
        if reference != MEDIAN:
            members = {reference: data.proportions[:, data.taxa.index(reference)]}
        study = with_references(study, reference, members, settings.n_jobs)
    return Prepared(study, unused, taxa, proportions, members)


def _prevalence_and_mean(proportions: Array) -> tuple[Array, Array]:
    known = np.maximum((~np.isnan(proportions)).sum(axis=0), 1)
    n_present = (abs(proportions) > 0).sum(axis=0)
    return n_present / known, np.nansum(proportions, axis=0) / known


def passes_filters(proportions: Array, settings: StudySettings) -> Array:
    """Mask the taxa, which are in columns, that are common enough to fit."""
    prevalence, mean = _prevalence_and_mean(proportions)
    return (prevalence >= settings.min_prevalence) & (abs(mean) >= settings.min_abundance)


def filter_taxa(data: Abundances, rows: Array, settings: StudySettings) -> pd.DataFrame:
    """Describe each taxon in some samples, with the status "filtered" if it is too rare."""
    min_prevalence, min_abundance = settings.min_prevalence, settings.min_abundance
    prevalence, mean = _prevalence_and_mean(data.proportions[rows])
    messages = np.select(
        [prevalence < min_prevalence, abs(mean) < min_abundance],
        [
            f"Its prevalence is below {min_prevalence:g}.",
            f"Its mean abundance is below {min_abundance:g}.",
        ],
        "",
    )
    if (messages != "").all():
        raise DataError("No taxon passes min_prevalence and min_abundance; lower them.")
    columns = {"prevalence": prevalence, "mean_abundance": mean}
    columns |= {"status": np.where(messages == "", "", "filtered"), "message": messages}
    columns["better_family"] = np.full(len(mean), "")
    return pd.DataFrame(columns, pd.Index(data.taxa, name="taxon", tupleize_cols=False))
