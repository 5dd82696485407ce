"""Read depth: what it is, and whether it goes with a tested term.

A shallow sample misses rare taxa, and cannot show a proportion below one read. If one arm
is shallower, its taxa look less often present, and more abundant when they are.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit

from zibrmix._arrays import Array
from zibrmix._wording import name_rows
from zibrmix.estimation.rank import orthonormal
from zibrmix.exceptions import DataError
from zibrmix.families.base import HURDLE, INFLATE
from zibrmix.families.logitnormal import LogitNormal
from zibrmix.families.parts import ABUNDANCE, PRECISION, PREDICTORS
from zibrmix.formula import frames
from zibrmix.formula.serial import without_processes
from zibrmix.formula.structure import TooFewNonZeroError
from zibrmix.formula.syntax import mentions
from zibrmix.formula.terms import ONLY_INTERCEPT, Recipe
from zibrmix.inference.hypotheses.null_fits import without_columns
from zibrmix.inference.hypotheses.terms import Hypothesis, columns_named
from zibrmix.inference.score.tests import ScoreTests
from zibrmix.taxa.abundances import Abundances
from zibrmix.taxa.baseline import BASELINE
from zibrmix.taxa.ordering import canonical_order
from zibrmix.taxa.study import Study
from zibrmix.taxa.taxon import NOMINAL_DEPTHS, fit_abundance

_LEVEL = 0.05
_LEAST_RATIO = 1.1  # of fitted depths, below which rarefying would cost more than it mends
_FEWEST_TAXA, _FEWEST_PRESENT = 20, 5
_MOST_TURNS = 0.25  # of the samples, in which any one taxon has the least share


@dataclass(frozen=True)
class Association:
    """That depth differs with a term."""

    term: str
    columns: Array  # the term's, with the other terms regressed out
    slopes: Array  # of log depth
    ratio: float  # of the largest fitted depth to the smallest, beside any reference
    pvalue: float

    def __str__(self) -> str:
        evidence = (
            "too few subjects to test"
            if np.isnan(self.pvalue)
            else f"p = {self.pvalue:.2g}"
        )
        return f"{self.term} ({self.ratio:.1f}-fold, {evidence})"


def read_depths(depth: Any, sheet: pd.DataFrame, data: Abundances) -> Array | None:
    """Return the reads of each matched sample, or None if they are not known."""
    if depth is None:
        return data.totals if data.are_reads else None
    if isinstance(depth, dict):
        depth = pd.Series(depth)
    if isinstance(depth, str):
        given = frames.get_column(data.metadata, depth)
    elif (
        isinstance(depth, pd.Series)
        and depth.index.is_unique
        and data.metadata.index.isin(depth.index).all()
    ):
        given = depth.reindex(data.metadata.index)
    else:
        given = frames.as_vector(depth, sheet.index, "depth")[data.matched]
    return (
        pd.to_numeric(given, errors="coerce").to_numpy(dtype=float, na_value=np.nan).round()
    )


def depths_from_least(data: Abundances) -> Array | None:
    """Return the reads at which each sample's least share is one read, if it is a limit.

    In a table of a few chosen taxa, or one without zeros, it is only some taxon's share.
    """
    is_present = data.proportions > 0
    n_present = is_present.sum(axis=1)
    if data.scale == "amounts" or len(data.taxa) < _FEWEST_TAXA:
        return None
    if np.median(n_present) < _FEWEST_PRESENT or not (data.proportions == 0).any():
        return None
    least = np.where(is_present, data.proportions, np.inf).min(axis=1)
    is_least = is_present & (data.proportions <= least[:, None] * (1 + 1e-6))
    turns = is_least / np.maximum(is_least.sum(axis=1, keepdims=True), 1)
    if turns.mean(axis=0).max() > _MOST_TURNS:
        return None
    least[n_present == 0] = np.median(least[n_present > 0])
    return np.round(1 / least).clip(2, NOMINAL_DEPTHS[1])


def impossible(depths: Array, data: Abundances) -> Array:
    """Mask the samples whose number of reads is missing, or too small to be right."""
    least = np.maximum(data.totals, 1) if data.are_reads else 2
    return ~(np.isfinite(depths) & (depths >= least))


def check_depths(depths: Array, data: Abundances, used: Array) -> None:
    """Raise unless each sample that is used has a possible number of reads."""
    if (bad := used & impossible(depths, data)).any():
        problem = "fewer than the table's own" if data.are_reads else "not above 1"
        raise DataError(
            f"depth must be each sample's number of reads, but is missing or {problem} in "
            f"{name_rows(data.metadata.index, bad)}."
        )


def _is_the_depth(column: pd.Series, depths: Array) -> bool:
    """Tell whether a variable is the depth on some scale, or the reads before filtering."""
    if column.dtype.kind not in "iuf" or column.nunique() < 3 or not np.ptp(depths):
        return False
    values = column.to_numpy(float)
    agreement = abs(np.corrcoef(stats.rankdata(values), stats.rankdata(depths))[0, 1])
    is_like_reads = 0.5 < np.median(values / depths) < 100
    is_sample_level = len(np.unique(values)) >= 0.5 * len(values)
    return bool(agreement > (0.8 if is_like_reads else 0.99 if is_sample_level else 1))


def _without_depth_terms(
    study: Study, depths: Array, predictor: str
) -> tuple[Recipe, Array]:
    """Return a design without the terms that adjust for depth, and so explain it all."""
    spec, dataset = study.spec, study.dataset
    recipe = spec.recipes[predictor]
    measures = {
        v for v in spec.variables([predictor]) if _is_the_depth(dataset.columns[v], depths)
    }
    terms = [
        term
        for term in recipe.terms
        if not any(measures & {*spec.factors[key].variables} for key in term.factors)
        # The baseline's column is a stand-in here.
        and (study.baseline_rows is None or not mentions(term.label, BASELINE))
    ]
    kept = [j for term in terms for j in recipe.positions(term)]
    return Recipe(tuple(terms)), dataset.matrices[predictor][:, kept]


def find_associations(study: Study, depths: Array) -> list[Association]:
    """Test each term on the smallest proportion that a sample can show, one read.

    With a reference, that limit is tested against it as a taxon would be.
    """
    own = depths[study.dataset.positions]
    # Depths that are equal within arms or subjects would leave no variance to estimate.
    jitter = np.empty(len(own))
    jitter[canonical_order(study.dataset, own)] = np.random.default_rng(0).normal(
        0, 0.01, len(own)
    )
    y = expit(-np.log(own)) * np.exp(jitter)
    found = []
    for label in study.shared_terms:
        tested = [name for h in study.hypotheses if h.term == label for name in h.columns]
        recipe, matrix = _without_depth_terms(study, own, min(tested, key=PREDICTORS.index))
        reference = study.references.get(label)
        if not (positions := columns_named(recipe, label)) or not (
            np.ptp(own) or reference
        ):
            continue
        hypothesis = Hypothesis(label, ABUNDANCE, {ABUNDANCE: positions})
        if (result := _test_limit(study, y, recipe, matrix, hypothesis)) is None:
            continue
        slopes, pvalue = -result[0], result[1]
        others = orthonormal(without_columns(matrix, positions))
        columns = matrix[:, positions] - others @ (others.T @ matrix[:, positions])
        trend = columns @ (slopes + (0 if reference is None else reference.values))
        if (ratio := float(np.exp(np.ptp(trend)))) > _LEAST_RATIO and not pvalue > _LEVEL:
            found.append(Association(label, columns, slopes, ratio, pvalue))
    return found


def _test_limit(
    study: Study, y: Array, recipe: Recipe, matrix: Array, hypothesis: Hypothesis
) -> tuple[Array, float] | None:
    """Return the term's effect on the limit, and its p-value against the reference's."""
    recipes = study.spec.recipes | {ABUNDANCE: recipe, PRECISION: ONLY_INTERCEPT}
    terms = tuple(
        term
        for term in without_processes(study.spec).random_terms
        if term.part == ABUNDANCE
    )
    # The limit is a proportion, whatever the taxa's family, and has no zeros to inflate.
    options = study.spec.options
    if options.zero_part == INFLATE:
        options = replace(options, zeros=HURDLE)
    spec = replace(
        study.spec,
        options=options,
        recipes=recipes,
        random_terms=terms,
        constant_precision=True,
    )
    dataset, zeros = study.dataset, np.zeros(len(y))
    dataset = replace(
        dataset,
        y=y,
        matrices=dataset.matrices | {ABUNDANCE: matrix, PRECISION: np.ones((len(y), 1))},
        offsets=dataset.offsets | {ABUNDANCE: zeros, PRECISION: zeros},
    )
    try:
        fit = fit_abundance(spec, dataset, study.settings, LogitNormal.name)
    except TooFewNonZeroError:
        return None
    effect = np.zeros(len(recipe.columns))
    effect[list(fit.structure.kept[ABUNDANCE])] = fit.params[fit.layout.slices[ABUNDANCE]]
    reference = study.references.get(hypothesis.term)
    null_value = None
    if reference is not None:
        null_value = reference.for_fit(fit, hypothesis.term, {ABUNDANCE: 1.0})
    test = ScoreTests.of(fit, fit).test(hypothesis, null_value)
    return effect[hypothesis.columns[ABUNDANCE]], test.pvalue
