"""A model and its tests in words, for the methods of a paper."""

import re

import numpy as np
import pandas as pd

from zibrmix import __version__
from zibrmix._wording import join_words
from zibrmix.families.base import HURDLE, INFLATE
from zibrmix.families.parts import ABUNDANCE, PREDICTORS, PRESENCE
from zibrmix.formula.factors import Factor
from zibrmix.formula.specification import Dataset, Specification
from zibrmix.formula.weights import weights_note
from zibrmix.inference.fit import Fit
from zibrmix.inference.hypotheses.terms import Hypothesis, main_effects
from zibrmix.inference.hypotheses.units import unit_name
from zibrmix.inference.intervals.contrasts import Contrast
from zibrmix.inference.score.relabelling import N_DRAWS
from zibrmix.report.ratios import ratio_kinds

# By the words with which the paragraph cites them.
_PAPERS = {
    "Barrera et al. 2025": "Barrera, J., Meza, C. and Arribas-Gil, A. (2025). A stochastic "
    "method to estimate a zero-inflated two-part mixed model for human microbiome data. "
    "arXiv:2504.15411.",
    "Benjamini and Hochberg 1995": "Benjamini, Y. and Hochberg, Y. (1995). Controlling the "
    "false discovery rate: a practical and powerful approach to multiple testing. Journal "
    "of the Royal Statistical Society B 57(1), 289-300.",
    "Burnham and Anderson 2002": "Burnham, K. P. and Anderson, D. R. (2002). Model "
    "Selection and Multimodel Inference, 2nd edition. Springer.",
    "Chen and Li 2016": "Chen, E. Z. and Li, H. (2016). A two-part mixed-effects model for "
    "analyzing longitudinal microbiome compositional data. Bioinformatics 32(17), "
    "2611-2617.",
    "Kubinec 2023": "Kubinec, R. (2023). Ordered beta regression: a parsimonious, "
    "well-fitting model for continuous data with lower and upper bounds. Political "
    "Analysis 31(4), 519-536.",
    "Liu and Xie 2020": "Liu, Y. and Xie, J. (2020). Cauchy combination test: a powerful "
    "test with analytic p-value calculation under arbitrary dependency structures. Journal "
    "of the American Statistical Association 115(529), 393-402.",
    "Vuong 1989": "Vuong, Q. H. (1989). Likelihood ratio tests for model selection and "
    "non-nested hypotheses. Econometrica 57(2), 307-333.",
}
_REGULAR_NOUNS = (
    "animal bird block cage center centre clinic cohort cow dam donor farm field group "
    "herd hospital household individual infant lake litter mother nest observer pair "
    "participant patient pen pig plant plate plot rat reef region room run sample school "
    "site station student subject tank transect tree unit village volunteer year"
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
# As in studyid, these often name the subjects' own labels.
_VAGUE_NOUNS = ("study", "sample")
_ZERO_PARTS = {
    INFLATE: "It was zero-inflated, with a logistic regression for the excess zeros.",
    HURDLE: "It was truncated at zero, with a logistic regression for presence.",
}
RELABELLING = (
    f"Each score was compared with its values under up to {N_DRAWS:,} random changes of "
    "the units' signs, and as many permutations of the term's labels between and "
    "within the units. We report the larger of the two p-values."
)


def papers_cited(paragraph: str) -> list[str]:
    """Return the references of a methods paragraph."""
    return [paper for citation, paper in _PAPERS.items() if citation in paragraph]


def _noun(spec: Specification, grouping: int) -> str | None:
    """Return the user's word for a factor's levels, if it is one that we can inflect."""
    name = unit_name(spec, grouping)
    noun = re.sub(r"[ _.]?(id|no|number)$", "", name.split(":")[-1].lower())
    is_vague = noun in _VAGUE_NOUNS and (noun != name.lower() or len(spec.grouped_by) == 1)
    if is_vague or noun in ("", "groups"):
        return "subject"
    return noun if noun in _PLURALS else None


def counted_groups(spec: Specification, sizes: list[int]) -> list[str]:
    """Write each factor's levels as a person would count them, such as "12 cages"."""
    return [
        f"{n:,} {_PLURALS[noun]}"
        if (noun := _noun(spec, k))
        else f"{n:,} levels of {unit_name(spec, k)}"
        for k, n in enumerate(sizes)
    ]


def samples_text(spec: Specification, dataset: Dataset) -> str:
    """Write "200 samples from 40 subjects"."""
    groups = counted_groups(spec, [len(each.levels) for each in dataset.groupings])
    return f"{len(dataset.y):,} samples" + (f" from {join_words(groups)}" if groups else "")


def model_sentences(spec: Specification, each: str | None, has_depths: bool) -> list[str]:
    """Describe the model. In a study, ``each`` is the word for one of its responses."""
    is_study = each is not None
    whole = f"Each {each}" if is_study else f"The response, {spec.response},"
    proportion = "Each taxon's proportion" if is_study else whole[:-1]
    kind = "mixed model" if spec.random_terms else "model"
    has_presence, label = PRESENCE in spec.recipes, spec.family.label
    if spec.family.cuts:
        sentence = (
            f"{proportion}, zeros included, followed an ordered Beta {kind} (Kubinec 2023)."
        )
    elif has_presence and not spec.family.support.is_discrete:
        sentence = (
            f"{whole} was described by a {spec.family.title(HURDLE)} {kind}, a two-part "
            "model (Chen and Li 2016; Barrera et al. 2025) with a logistic "
            f"regression for its presence and a {label} regression for its abundance "
            "where present."
        )
    elif spec.family.support.has_trials and is_study:
        sentence = f"Each taxon's reads, out of all reads, followed a {label} {kind}."
    elif has_depths:
        sentence = (
            f"Each taxon's reads followed a {label} {kind}, with the log of the "
            "sample's depth as an offset."
        )
    else:
        sentence = f"{whole} was described by a {label} {kind}."
    if has_presence and spec.family.support.is_discrete:
        sentence += f" {_ZERO_PARTS[spec.options.zero_part]}"
    sentences = [sentence, f"The formula was {spec.options.formula}."]
    if spec.options.power:
        sentences.append(f"Its power was held at {spec.options.power:g}.")
    if spec.options.link:
        sentences.append(f"The link for abundance was the {spec.options.link}.")
    if weights := spec.options.weights:
        sentences.append(weights_note(weights, spec.weights_are_trials, 0).text)
    if "|" in re.sub(r"\(.*\)", "", str(spec.options.formula)):
        parts = "abundance, presence and any" if has_presence else "abundance and"
        sentences.append(f"Its bars separate {parts} precision terms.")
    return sentences + _random_sentences(spec)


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
        unit = _noun(spec, term.grouping) or unit_name(spec, term.grouping)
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


def several_term_sentences(spec: Specification, hypotheses: list[Hypothesis]) -> list[str]:
    """Say how a main effect and its interactions were tested together, if they were."""
    terms = dict.fromkeys(
        h.term
        for h in hypotheses
        if any(main_effects(spec.recipes[n], own) != own for n, own in h.columns.items())
    )
    return [
        f"The test of {term} combines the score of all its coefficients with that of its "
        "main effects alone."
        for term in terms
    ]


def effect_sentences(spec: Specification, contrasts: list[Contrast]) -> list[str]:
    """Say what the effect sizes and their limits are."""
    unit = _noun(spec, 0) or "group" if len(spec.grouped_by) == 1 else "subject"
    sentences = [
        f"Effect sizes are {ratio_kinds(spec)}, for a typical {unit}. Each was estimated "
        "in the model in which it was tested. Its 95% interval inverts the score test, and "
        "is not adjusted for multiplicity."
    ]
    if along := dict.fromkeys(c.pair.along for c in contrasts if c.pair and c.pair.along):
        sentences.append(
            f"The 95% bands hold for all the values of {join_words(along)} and all the "
            "pairs that were compared together, as for the largest t statistic."
        )
    return sentences


def fit_paragraph(fit: Fit, hypotheses: list[Hypothesis], contrasts: list[Contrast]) -> str:
    """Say what was done to one response."""
    spec, method = fit.spec, "restricted maximum" if fit.settings.reml else "maximum"
    sentences = [
        f"We analysed {samples_text(spec, fit.data)}.",
        *model_sentences(spec, None, has_depths=False),
        f"The model was fitted by {method} likelihood.",
    ]
    if terms := dict.fromkeys(h.term for h in hypotheses):
        sentences += [
            f"We tested {join_words(terms)} by score tests, which take only the outermost "
            "units that a term calls for to be independent.",
            RELABELLING,
            *several_term_sentences(spec, hypotheses),
        ]
        if spec.family.working_family:
            sentences.append("Abundance was scored in a logit-normal working model.")
        sentences += effect_sentences(spec, contrasts)
    return " ".join([*sentences, f"The analysis used zibrmix {__version__}."])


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
