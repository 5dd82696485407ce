"""A study's methods in words, for a paper."""

import re

import numpy as np
import pandas as pd

from zibrmix._wording import join_words
from zibrmix.estimation.control import SAEMControl
from zibrmix.families.base import HURDLE, INFLATE
from zibrmix.families.parts import ABUNDANCE, ONE, PREDICTORS, PRESENCE
from zibrmix.formula.factors import Factor
from zibrmix.formula.specification import Specification
from zibrmix.inference.hypotheses.terms import JOINT
from zibrmix.inference.hypotheses.units import unit_name
from zibrmix.inference.intervals.effects import OVERALL, measure_of
from zibrmix.taxa.record import StudyRecord
from zibrmix.taxa.roles import Role, depth_roles
from zibrmix.taxa.study import Study

# By the words with which the paragraph cites them.
_PAPERS = {
    "Barrera et al. 2025": "Barrera, J., Meza, C. and Arribas-Gil, A. (2025). A stochastic "
    "method to estimate a zero-inflated two-part mixed model for human microbiome data. "
    "arXiv:2504.15411.",
    "Benjamini and Hochberg 1995": "Benjamini, Y. and Hochberg, Y. (1995). Controlling the "
    "false discovery rate: a practical and powerful approach to multiple testing. Journal "
    "of the Royal Statistical Society B 57(1), 289-300.",
    "Chen and Li 2016": "Chen, E. Z. and Li, H. (2016). A two-part mixed-effects model for "
    "analyzing longitudinal microbiome compositional data. Bioinformatics 32(17), "
    "2611-2617.",
    "Kubinec 2023": "Kubinec, R. (2023). Ordered beta regression: a parsimonious, "
    "well-fitting model for continuous data with lower and upper bounds. Political "
    "Analysis 31(4), 519-536.",
    "Liu and Xie 2020": "Liu, Y. and Xie, J. (2020). Cauchy combination test: a powerful "
    "test with analytic p-value calculation under arbitrary dependency structures. Journal "
    "of the American Statistical Association 115(529), 393-402.",
}
_REGULAR_NOUNS = (
    "animal block cage center centre clinic cohort dam donor farm group herd hospital "
    "household individual infant litter mother pair participant patient pen plate plot "
    "room run sample site subject tank unit volunteer"
)
_PLURALS = {noun: f"{noun}s" for noun in _REGULAR_NOUNS.split()} | {
    "batch": "batches",
    "child": "children",
    "family": "families",
    "mouse": "mice",
    "person": "people",
    "study": "studies",
    "woman": "women",
}

_NORMALISATIONS = {
    "counts": "Counts were divided by each sample's total to give proportions.",
    "percentages": "Percentages were divided by 100 to give proportions.",
    "proportions": "Abundances were supplied as proportions, and not normalised again.",
}
_RAREFYING = re.compile(r"Samples were rarefied to [\d,]+(?: to [\d,]+)? reads")
_RANK = re.compile(
    r"Added \d+ features up to \d+ taxa, by (.+?)\.|clades for the rank (\w+)"
)
_ZERO_PARTS = {
    INFLATE: "It was zero-inflated, with a logistic regression for the excess zeros.",
    HURDLE: "It was truncated at zero, with a logistic regression for presence.",
}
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
        *_model_sentences(study),
        *_ones_sentences(record),
        *_test_sentences(study, record.provenance.relabels),
        "P-values were adjusted across taxa for the false discovery rate (Benjamini and "
        "Hochberg 1995), separately for each term and part, and q-values of at most "
        f"{fdr:g} were taken as discoveries.",
        *_untested_sentences(record),
        *_effect_sentences(study, record.provenance.combines_tests),
        f"The analysis used zibrmix {record.provenance.version}.",
    ]
    return " ".join(sentences)


def papers_cited(paragraph: str) -> list[str]:
    """Return the references of a methods paragraph."""
    return [paper for citation, paper in _PAPERS.items() if citation in paragraph]


def _counted(spec: Specification, grouping: int, n_levels: int) -> str:
    """Write a factor's levels as a person would count them, such as "12 cages"."""
    name = unit_name(spec, grouping)
    noun = re.sub(r"[ _.]?(id|no|number)$", "", name.split(":")[-1].lower())
    if noun in _PLURALS:
        return f"{n_levels:,} {_PLURALS[noun]}"
    return (
        f"{n_levels:,} subjects"
        if len(spec.grouped_by) == 1
        else f"{n_levels:,} groups by {name}"
    )


def _data_sentences(record: StudyRecord) -> list[str]:
    study, provenance = record.study, record.provenance
    samples = f"We analysed {len(study.dataset.y):,} samples"
    if study.dataset.groupings:
        sizes = (
            _counted(study.spec, k, len(grouping.levels))
            for k, grouping in enumerate(study.dataset.groupings)
        )
        samples += f" from {join_words(sizes)}"
    if len(record.left_out):
        reasons = record.left_out["reason"].value_counts(sort=False)
        listed = "; ".join(f"{reason}: {count:,}" for reason, count in reasons.items())
        listed = listed if len(reasons) > 1 else reasons.index[0]
        samples += f", after leaving out {len(record.left_out):,} ({listed})"
    sentences, notes = [f"{samples}."], " ".join(record.notes)
    if ranks := _RANK.findall(notes):
        sentences.append(f"Taxa were analysed at the {''.join(ranks[-1])} level.")
    if not study.spec.family.support.is_discrete:
        sentences.append(_NORMALISATIONS[record.scale])
    elif record.scale != "counts":
        sentences.append("Counts were the proportions times each sample's depth, rounded.")

    if rarefying := _RAREFYING.search(notes):
        purpose = ""
        if "remove the trend" in notes:
            what = "the reference's reads" if study.references else "depth"
            purpose = (
                f", each just enough to remove the trend of {what} with the tested terms"
            )
        elif study.matched_depths is not None:
            purpose = ", so that the reference had equal expected reads in each"
        sentences.append(f"{rarefying.group()}{purpose}.")
        if "Overall fold changes need no rarefying" in notes:
            sentences.append("Overall fold changes used all the reads of those samples.")
        if study.reads and study.reads.kept_name in study.dataset.columns:
            sentences.append(
                f"The log of the share of reads that was kept, {study.reads.kept_name}, "
                "was added to the offset."
            )
    else:
        sentences.append("Samples were not rarefied.")

    filters = []
    if provenance.min_prevalence:
        share = f"{100 * provenance.min_prevalence:g}%"
        filters.append(f"were present in at least {share} of these samples")
    if provenance.min_abundance:
        filters.append(f"had a mean proportion of at least {provenance.min_abundance:g}")
    if filters and len(record.taxa) == len(record.proportions):
        sentences.append(
            f"All {len(record.taxa):,} taxa {join_words(filters)}, and were kept."
        )
    elif filters:
        sentences.append(
            f"Of {len(record.taxa):,} taxa, we kept the {len(record.proportions):,} that "
            f"{join_words(filters)}."
        )
    else:
        sentences.append(f"All {len(record.proportions):,} taxa were kept.")
    if any(np.isnan(y[study.dataset.positions]).any() for y in record.proportions.values()):
        sentences.append("A sample with no value for a taxon was left out for that taxon.")
    return sentences


def _model_sentences(study: Study) -> list[str]:
    spec = study.spec
    kind = "mixed model" if spec.random_terms else "model"
    has_presence, label = PRESENCE in spec.recipes, spec.family.label
    if spec.family.cuts:
        sentence = (
            f"Each taxon's proportion, zeros included, followed an ordered Beta {kind} "
            "(Kubinec 2023)."
        )
    elif has_presence and not spec.family.support.is_discrete:
        sentence = (
            f"Each taxon was described by a zero-inflated {label} {kind}, a two-part "
            "model (Chen and Li 2016; Barrera et al. 2025) with a logistic "
            f"regression for its presence and a {label} regression for its abundance "
            "where present."
        )
    elif spec.family.support.has_trials:
        sentence = f"Each taxon's reads, out of all reads, followed a {label} {kind}."
    elif study.reads and study.reads.name in study.dataset.columns:
        sentence = (
            f"Each taxon's reads followed a {label} {kind}, with the log of the "
            "sample's depth as an offset."
        )
    else:
        sentence = f"Each taxon was described by a {label} {kind}."
    if has_presence and spec.family.support.is_discrete:
        sentence += f" {_ZERO_PARTS[spec.options.zero_part]}"
    sentences = [sentence, f"The formula was {spec.options.formula}."]
    if "|" in re.sub(r"\(.*\)", "", str(spec.options.formula)):
        parts = "abundance, presence and any" if has_presence else "abundance and"
        sentences.append(f"Its bars separate {parts} precision terms.")
    sentences += _random_sentences(spec)
    if study.baseline_rows is not None:
        sentences.append(
            "We adjusted for the taxon's proportion in the subject's baseline sample."
        )
    sentences += [
        note.text.split(" For ")[0] for note in spec.notes if note.kind == "interaction"
    ]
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


def _random_sentences(spec: Specification) -> list[str]:
    effects: dict[str, list[str]] = {}
    for term in spec.random_terms:
        names = [
            f"a random slope of {each.label}" if each.factors else "a random intercept"
            for each in spec.recipes[term.design_name].terms
        ]
        if term in spec.serial_terms:
            time = spec.factors[spec.recipes[term.design_name].factors[0]].name
            names = [f"a first-order autoregressive process in {time}"]
        unit = unit_name(spec, term.grouping) if len(spec.grouped_by) > 1 else "subject"
        effects.setdefault(term.part, []).append(f"{join_words(names)} for each {unit}")
    if not effects:
        return ["There were no random effects."]
    if effects.keys() == {ABUNDANCE, PRESENCE} and effects[ABUNDANCE] == effects[PRESENCE]:
        sentences = [f"Each of the two parts had {join_words(effects[ABUNDANCE])}."]
    else:
        sentences = [
            f"The {part} part had {join_words(own)}." for part, own in effects.items()
        ]
    if len(effects) > 1 and spec.options.re_cov == "full":
        sentences.append("The parts' random effects could be correlated.")
    return sentences


def _test_sentences(study: Study, relabels: bool) -> list[str]:
    by_parts: dict[str, list[str]] = {}
    by_units: dict[str, list[str]] = {}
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
            described = f"the {_counted(study.spec, units.grouping, units.n_levels)}"
        by_units.setdefault(described, []).append(term)
    sentences = [
        f"We tested {join_words(terms)} by score tests {where}."
        for where, terms in by_parts.items()
    ]
    each = [f"{units} for {join_words(terms)}" for units, terms in by_units.items()]
    each = each if len(each) > 1 else list(by_units)
    sentences.append(f"The tests' independent units were {', and '.join(each)}.")

    if relabels:
        sentences.append(
            "P-values are saddlepoint approximations to the law of the score when the "
            "term's labels are permuted, between those units or within them."
        )
    if study.spec.family.working_family:
        is_always = relabels or study.references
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


def _effect_sentences(study: Study, combines_tests: bool) -> list[str]:
    kinds = " of abundance and odds ratios of presence" * (PRESENCE in study.spec.recipes)
    sentences = [
        f"Effect sizes are fold changes{kinds}, for a typical subject. Each was estimated "
        "in the model in which it was tested. Its 95% interval inverts the score test, and "
        "is not adjusted for multiplicity."
    ]
    if measure_of(study.spec, ABUNDANCE) == OVERALL:
        return sentences
    depth = "the log of the sample's depth as an offset"
    if study.reads is None:
        depth = "the proportions scaled to a common depth"
    elif (
        depth_roles(study.spec.options)[ABUNDANCE] is Role.OFFSET
        and study.reads.name not in study.dataset.columns
    ):
        depth = "its offset in place of the sample's depth"
    sentences.append(
        "Overall fold changes, which include the zeros, come from a negative binomial "
        f"model with the terms of the abundance part, and {depth}."
    )
    if combines_tests and any(
        len(hypothesis.columns) > 1 for hypothesis in study.hypotheses
    ):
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
        f"For {n_taxa:,} of the {len(record.proportions):,} taxa some tests could not be "
        "made, and those did not count in the adjustment."
    ]


def reference_levels(spec: Specification) -> pd.DataFrame:
    """Tabulate what the coefficients of each variable are relative to."""
    recipes = [spec.recipes[name] for name in PREDICTORS if name in spec.recipes]
    is_contrasted: dict[str, bool] = {}
    for term in (term for recipe in recipes for term in recipe.terms):
        for key, is_reduced in (pair for product in term.products for pair in product):
            is_contrasted[key] = is_contrasted.get(key, False) or is_reduced
    rows = []
    for key, has_contrasts in is_contrasted.items():
        factor = spec.factors[key]
        if factor.levels is None:
            reference = "None: it is numeric"
        elif has_contrasts:
            reference = _reference_level(factor)
        else:
            reference = "None: each level has its own coefficient"
        rows.append([factor.name, reference, ", ".join(map(str, factor.levels or ()))])
    return pd.DataFrame(rows, columns=["Variable", "Reference level", "Levels"])


def _reference_level(factor: Factor) -> str:
    contrasts, levels = np.asarray(factor.contrasts), factor.levels or ()
    for position, level in enumerate(levels):
        if np.array_equal(contrasts, np.delete(np.eye(len(levels)), position, axis=1)):
            return str(level)
    return "None: its contrasts are not treatment contrasts"
