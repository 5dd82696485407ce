"""A taxon's fitted values from its stored estimates, which spares a refit."""

from collections.abc import Mapping
from itertools import combinations

import numpy as np
from scipy.special import expit

from zibrmix._arrays import Array
from zibrmix.families.parts import ABUNDANCE, PRESENCE
from zibrmix.formula.specification import Dataset, Specification

Estimates = Mapping[str, float]  # by parameter

# An even grid stays accurate with the large variances of presence, unlike Gauss-Hermite.
_NODES = np.linspace(-6, 6, 97)
_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()


def typical_logits(spec: Specification, dataset: Dataset, estimates: Estimates) -> Array:
    """Return each row's abundance predictor with no random effects; NaN if unknown."""
    return _fixed_predictor(spec, dataset, estimates, ABUNDANCE)


def presence_chances(spec: Specification, dataset: Dataset, estimates: Estimates) -> Array:
    """Return each row's chance of presence, averaged over the random effects."""
    predictor = _fixed_predictor(spec, dataset, estimates, PRESENCE)
    spread = np.sqrt(np.maximum(_presence_variance(spec, dataset, estimates), 0))
    return expit(predictor[:, None] + spread[:, None] * _NODES) @ _WEIGHTS


def _fixed_predictor(
    spec: Specification, dataset: Dataset, estimates: Estimates, part: str
) -> Array:
    names = [f"{part}_{column}" for column in spec.recipes[part].columns]
    if not any(name in estimates for name in names):
        return np.full(len(dataset.y), np.nan)
    # A column that was dropped has no estimate, and the others stand in for it.
    coefficients = np.array([estimates.get(name, 0.0) for name in names])
    return dataset.matrices[part] @ coefficients + dataset.offsets[part]


def _presence_variance(
    spec: Specification, dataset: Dataset, estimates: Estimates
) -> Array:
    variance, groupings = np.zeros(len(dataset.y)), spec.grouping_names
    for term in spec.random_terms:
        if term.part != PRESENCE:
            continue
        suffix = f"[{groupings[term.grouping]}]" if len(groupings) > 1 else ""
        names = [f"{PRESENCE}_{name}" for name in spec.recipes[term.design_name].columns]
        deviations = [estimates.get(f"sd_{name}{suffix}", 0.0) for name in names]
        loadings = dataset.matrices[term.design_name] * deviations
        variance += (loadings**2).sum(axis=1)
        for a, b in combinations(range(len(names)), 2):
            correlation = estimates.get(f"cor_{names[a]}__{names[b]}{suffix}", 0.0)
            variance += 2 * correlation * loadings[:, a] * loadings[:, b]
    return variance
