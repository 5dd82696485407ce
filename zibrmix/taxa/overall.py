"""The model of a taxon's overall fold change: negative binomial, with zeros included.

Keeping a share of a taxon's reads multiplies this law's mean by that share, and changes
nothing else. A model of two parts loses some of the change to new zeros.
"""

from dataclasses import replace

import numpy as np

from zibrmix._arrays import Array
from zibrmix.estimation.fitting import Settings
from zibrmix.estimation.schemes import exact_control
from zibrmix.exceptions import ZIBRError
from zibrmix.families.base import NO_ZERO_PART
from zibrmix.families.negbin import NegativeBinomial
from zibrmix.families.parts import ABUNDANCE, ONE, PRECISION, PRESENCE
from zibrmix.formula.specification import Dataset, Specification
from zibrmix.formula.structure import find_structure
from zibrmix.formula.terms import ONLY_INTERCEPT
from zibrmix.inference.fit import Fit, run_fit
from zibrmix.taxa.roles import Role, depth_roles
from zibrmix.taxa.study import Study

NOMINAL_DEPTHS = (1e4, 1e9)  # the least and the most, where the true ones are unknown


def counts_and_depths(study: Study, proportions: Array, rows: Array) -> tuple[Array, Array]:
    """Return a taxon's reads in some samples, and those samples' depths.

    Without depths, all samples get the one at which the taxon's least share is one read.
    Those counts are not rounded: the law's score needs no whole numbers.
    """
    if study.reads is not None:
        return study.reads.counts(proportions, rows), study.reads.depths[rows]
    shares = proportions[rows]
    depth = np.clip(1 / shares[shares > 0].min(initial=1), *NOMINAL_DEPTHS)
    return np.maximum(shares * depth, shares > 0), np.full(len(rows), depth)


def fit_overall(
    study: Study, spec: Specification, dataset: Dataset, proportions: Array
) -> Fit | None:
    """Fit the terms of a taxon's abundance part to its counts; None if that fails."""
    spec, dataset = overall_model(study, spec, dataset, proportions)
    try:
        structure = find_structure(spec, dataset)
        settings = Settings(exact_control(structure.layout.q), False, study.settings.seed)
        return run_fit(spec, dataset, structure, settings, keep_blocks=True)
    except ZIBRError:
        return None


def overall_model(
    study: Study, spec: Specification, dataset: Dataset, proportions: Array
) -> tuple[Specification, Dataset]:
    """Return that model, and its counts."""
    rows = dataset.positions
    counts, depths = counts_and_depths(study, proportions, rows)
    offset = dataset.offsets[ABUNDANCE]
    if depth_roles(spec.options)[ABUNDANCE] is not Role.OFFSET:
        offset = offset + np.log(depths)
    if (whole := study.unthinned) is not None:
        counts = whole.counts(spec.response, rows)
        offset = offset + np.log(whole.reads.depths[rows] / depths)
    recipes = {name: r for name, r in spec.recipes.items() if name not in (PRESENCE, ONE)}
    options = replace(
        spec.options.in_family(NegativeBinomial.name), zeros=NO_ZERO_PART, ones="error"
    )
    spec = replace(
        spec,
        options=options,
        recipes=recipes | {PRECISION: ONLY_INTERCEPT},
        random_terms=tuple(t for t in spec.random_terms if t.part == ABUNDANCE),
        constant_precision=True,
    )
    offsets = {ABUNDANCE: offset, PRECISION: 0 * depths}
    dataset = replace(
        dataset,
        y=counts,
        trials=None,
        matrices=dataset.matrices | {PRECISION: np.ones((len(counts), 1))},
        offsets=dataset.offsets | offsets,
    )
    return spec, dataset
