"""A study's methods in words, for a paper."""

import numpy as np

from zibrmix._wording import join_words
from zibrmix.estimation.control import SAEMControl
from zibrmix.families.parts import ABUNDANCE, ONE, PRESENCE
from zibrmix.inference.hypotheses.terms import JOINT, marginality_texts
from zibrmix.inference.intervals.effects import OVERALL, measure_of
from zibrmix.report.methods import (
    RELABELLING,
    counted_groups,
    effect_sentences,
    model_sentences,
    samples_text,
    several_term_sentences,
)
from zibrmix.taxa.reads import Role, depth_roles
from zibrmix.taxa.record import Provenance, StudyRecord
from zibrmix.taxa.study import Study

_NORMALISATIONS = {
    "amounts": "Amounts were analysed as they were supplied.",
    "counts": "Counts were divided by each sample's total to give proportions.",
    "percentages": "Percentages were divided by 100 to give proportions.",
    "proportions": "Abundances were supplied as proportions, and not normalised again.",
}
_POOLING = (
    "Each {0}'s variance was moderated toward the median {0}'s, and its statistic was "
    "ranked among those of all {1} under all relabellings. Those that were found were then "
    "left out of that pool, and the ranks taken again. So a {0}'s p-value depends on the "
    "other {1} that were analysed; that of an effect size uses the {0}'s own data alone."
)
_ONES = {
    "inflate": "Proportions of exactly 1 had a logistic part of their own.",
    "squeeze": "In a taxon that was squeezed, each of the n non-zero proportions y was "
    "replaced by (y (n - 1) + 0.5) / n, so that none was 1.",
}


def methods_paragraph(record: StudyRecord, fdr: float) -> str:
    """Say what was done to this study, and nothing that was not."""
    study = record.study
    sentences = [
        *_data_sentences(record),
        *_model_sentences(study, record.nouns[0]),
        *_ones_sentences(record),
        *_test_sentences(study, record.provenance.release, record.nouns),
        f"P-values were adjusted across {record.nouns[1]} for the false discovery rate "
        "(Benjamini and Hochberg 1995), separately for each term and part, and q-values of "
        f"at most {fdr:g} were taken as discoveries.",
        *_untested_sentences(record),
        *_effect_sentences(study, record.provenance),
        f"The analysis used zibrmix {record.provenance.version}.",
    ]
    return " ".join(sentences)


def _data_sentences(record: StudyRecord) -> list[str]:
    study, provenance, (noun, nouns) = record.study, record.provenance, record.nouns
    samples = f"We analysed {samples_text(study.spec, study.dataset)}"
    if len(record.left_out):
        reasons = record.left_out["reason"].value_counts(sort=False)
        listed = "; ".join(f"{reason}: {count:,}" for reason, count in reasons.items())
        listed = listed if len(reasons) > 1 else reasons.index[0]
        samples += f", after leaving out {len(record.left_out):,} ({listed})"
    sentences = [f"{samples}."]
    if provenance.rank:
        sentences.append(f"Taxa were analysed at the {provenance.rank} level.")
    if not study.spec.family.support.is_discrete:
        sentences.append(_NORMALISATIONS[record.scale])
    elif record.scale != "counts":
        sentences.append("Counts were the proportions times each sample's depth, rounded.")

    if provenance.depths_from_least:
        sentences.append("Each sample's least proportion was taken to be one read.")
    if rarefying := provenance.rarefying:
        purpose = ""
        if rarefying.follows_trend:
            what = "the reference's reads" if study.references else "depth"
            purpose = (
                f", each just enough to remove the trend of {what} with the tested terms"
            )
        elif study.matched_depths is not None:
            purpose = ", so that the reference had equal expected reads in each"
        sentences.append(f"{rarefying.text}{purpose}.")
        if rarefying.spares_overall:
            sentences.append("Overall fold changes used all the reads of those samples.")
        if study.reads and study.reads.kept_name in study.dataset.columns:
            sentences.append(
                f"The log of the share of reads that was kept, {study.reads.kept_name}, "
                "was added to the offset."
            )
    elif record.scale != "amounts":
        sentences.append("Samples were not rarefied.")

    filters = []
    if provenance.min_prevalence:
        share = f"{100 * provenance.min_prevalence:g}%"
        filters.append(f"were present in at least {share} of these samples")
    if provenance.min_abundance:
        filters.append(f"had a mean of at least {provenance.min_abundance:g}")
    if filters and len(record.taxa) == len(record.proportions):
        sentences.append(
            f"All {len(record.taxa):,} {nouns} {join_words(filters)}, and were kept."
        )
    elif filters:
        sentences.append(
            f"Of {len(record.taxa):,} {nouns}, we kept the {len(record.proportions):,} "
            f"that {join_words(filters)}."
        )
    else:
        sentences.append(f"All {len(record.proportions):,} {nouns} were kept.")
    if any(np.isnan(y[study.dataset.positions]).any() for y in record.proportions.values()):
        sentences.append(f"A sample with no value for a {noun} was left out for that one.")
    return sentences


def _model_sentences(study: Study, noun: str) -> list[str]:
    spec = study.spec
    has_depths = bool(study.reads and study.reads.name in study.dataset.columns)
    sentences = model_sentences(spec, noun, has_depths)
    if study.baseline_rows is not None:
        value = "proportion" if noun == "taxon" else "value"
        where = f"{value} in the subject's baseline sample"
        if (study.baseline_rows[:, 1:] >= 0).any():
            where = f"mean {where}s"
        sentences.append(f"We adjusted for the {noun}'s {where}.")
    sentences += marginality_texts(spec, study.hypotheses, with_advice=False)
    control = study.settings.control
    if isinstance(control, SAEMControl) and not control.refine and spec.random_terms:
        sentences.append(
            "Estimates are those of the stochastic approximation EM algorithm."
        )
    else:
        sentences.append("Models were fitted by maximum likelihood.")
    return sentences


def _ones_sentences(record: StudyRecord) -> list[str]:
    ones = record.study.spec.options.ones
    if ones == "error" and (record.coefficients["part"] == ONE).any():
        ones = "inflate"
    return [_ONES[ones]] if ones in _ONES else []


def _test_sentences(
    study: Study, release: tuple[int, ...], nouns: tuple[str, str]
) -> list[str]:
    by_parts: dict[str, list[str]] = {}
    by_units: dict[str, list[str]] = {}
    sizes = [len(grouping.levels) for grouping in study.dataset.groupings]
    for term, units in study.test_units.items():
        parts = [h.part for h in study.hypotheses if h.term == term and h.part != JOINT]
        where = f"in the {join_words(parts)} part{'s' if len(parts) > 1 else ''}"
        if ABUNDANCE in parts and PRESENCE in parts:
            where += ", and in presence and abundance jointly"
        by_parts.setdefault(where, []).append(term)
        if not study.dataset.groupings:
            described = "the samples"
        elif units.grouping is None:
            described = f"the levels of the crossed factors {units.name}"
        else:
            described = f"the {counted_groups(study.spec, sizes)[units.grouping]}"
        by_units.setdefault(described, []).append(term)
    sentences = [
        f"We tested {join_words(terms)} by score tests {where}."
        for where, terms in by_parts.items()
    ]
    each = [f"{units} for {join_words(terms)}" for units, terms in by_units.items()]
    each = each if len(each) > 1 else list(by_units)
    sentences.append(f"The tests' independent units were {', and '.join(each)}.")

    if release >= (0, 5):
        sentences += [RELABELLING, _POOLING.format(*nouns)]
    elif release == (0, 4):
        sentences.append("P-values are saddlepoint approximations to permutation tests.")
    sentences += several_term_sentences(study.spec, study.hypotheses)
    if study.spec.family.working_family:
        is_always = release >= (0, 4) or study.references
        which = "" if is_always else " for taxa where that had the lower AIC"
        sentences.append(
            f"Abundance was scored in a logit-normal working model{which}, so that the "
            "hypothesis concerns the mean of the logit of the proportion."
        )
    if study.references:
        taxon = next(iter(study.references.values())).taxon
        whose = "the median taxon" if taxon is None else f"the reference taxon {taxon}"
        sentences.append(
            "To allow for compositionality, abundance effects of "
            f"{join_words(study.references)} were tested against those of {whose} "
            "rather than zero, allowing for the reference's own error; the reported "
            "fold changes are relative to it."
        )
    return sentences


def _effect_sentences(study: Study, provenance: Provenance) -> list[str]:
    sentences = effect_sentences(study.spec, study.contrasts)
    if measure_of(study.spec, ABUNDANCE) == OVERALL:
        return sentences
    depth = "the log of the sample's depth as an offset"
    if study.reads is None:
        depth = "the values scaled to a common depth"
    elif (
        depth_roles(study.spec.options)[ABUNDANCE] is Role.OFFSET
        and study.reads.name not in study.dataset.columns
    ):
        depth = "its offset in place of the sample's depth"
    sentences.append(
        "Overall fold changes, which include the zeros, come from a negative binomial "
        f"model with the terms of the abundance part, and {depth}."
    )
    if all(len(hypothesis.columns) == 1 for hypothesis in study.hypotheses):
        return sentences
    if provenance.release >= (0, 5):
        sentences.append(
            "The joint statistic adds up those of presence, of abundance and of the "
            "overall change, or of as many as could be computed."
        )
    elif provenance.combines_tests:
        sentences.append(
            "The joint p-value is the Cauchy combination (Liu and Xie 2020) of four score "
            "tests, or of as many as could be made: of presence, of abundance, of both, "
            "and of the overall change."
        )
    return sentences


def _untested_sentences(record: StudyRecord) -> list[str]:
    tests = record.tests
    n_taxa = tests.loc[tests["pvalue_robust"].isna(), "taxon"].nunique()
    if not n_taxa:
        return []
    return [
        f"For {n_taxa:,} of the {len(record.proportions):,} {record.nouns[1]} some tests "
        "could not be made, and those did not count in the adjustment."
    ]
