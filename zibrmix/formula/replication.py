"""Whether a design repeats its levels often enough to tell random effects from noise."""

from dataclasses import replace

import numpy as np

from zibrmix._arrays import Array
from zibrmix.estimation.random_terms import RandomTerm
from zibrmix.estimation.rank import orthonormal
from zibrmix.formula.specification import Dataset, Specification
from zibrmix.formula.terms import ONLY_INTERCEPT


def mimics_noise(matrix: Array, codes: Array, clusters: tuple[int, ...]) -> bool:
    """Tell whether effects with these columns can stand in for each row's own noise.

    They can if no level has more rows than correlated effects, or if some covariance D
    makes Z D Z' the identity at every level.
    """
    if len(set(clusters)) == 1 and np.bincount(codes).max() <= len(clusters):
        return True
    if len(clusters) == 1:
        return False
    products = np.zeros((codes.max() + 1, len(clusters), len(clusters)))
    if len(set(clusters)) == 1 and (basis := orthonormal(matrix)).shape == matrix.shape:
        matrix = basis
    matrix = matrix / np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)
    np.add.at(products, codes, matrix[:, :, None] * matrix[:, None])
    # The normal equations for regressing the identity on z_a z_b', over the free D[a, b].
    a, b = np.nonzero(np.equal.outer(clusters, clusters))
    gram = (products[:, a][:, :, a] * products[:, b][:, :, b]).sum(axis=0)
    overlap = products[:, a, b].sum(axis=0)
    return bool(
        overlap @ np.linalg.lstsq(gram, overlap, 1e-12)[0] > (1 - 1e-6) * len(codes)
    )


def supported_effects(
    spec: Specification, dataset: Dataset
) -> tuple[list[RandomTerm], list[str]]:
    """Return the random terms that the whole design supports, and why others are cut."""
    family_parts = spec.family.parts(spec.options.zero_part)
    parts = {name: part for part in family_parts for name in part.predictors}
    trials = np.full(1, 2.0) if spec.family.support.has_trials else None
    kept: list[RandomTerm] = []
    texts = []
    for term in spec.random_terms:
        grouping, recipe = dataset.groupings[term.grouping], spec.recipes[term.design_name]
        matrix, name = dataset.matrices[term.design_name], grouping.levels.name or "subject"
        if term in spec.serial_terms:
            kept.append(term)
            continue
        slopes = ", ".join(each.label for each in recipe.terms if each.factors)
        if parts[term.part].tells_effects_from_noise(term.part, trials) or not mimics_noise(
            matrix, grouping.codes, term.clusters
        ):
            kept.append(term)
        elif len(grouping.levels) == len(grouping.codes):
            texts.append(
                f"Each {name} has one row, so its random effects cannot be told from the "
                "noise, and were left out."
            )
        else:
            kept.append(term.keeping((0,)))
            texts.append(
                f"No {name} has rows to spare for a random slope of {slopes}, which cannot "
                "be told from the noise. A random intercept took its place."
            )
    return kept, list(dict.fromkeys(texts))


def with_random_terms(
    spec: Specification, dataset: Dataset, kept: list[RandomTerm]
) -> tuple[Specification, Dataset]:
    """Drop the terms that are not kept. Those cut to one effect become an intercept."""
    sizes = {term.design_name: len(term.clusters) for term in kept}
    recipes, matrices, terms = dict(spec.recipes), dict(dataset.matrices), []
    for term in spec.random_terms:
        name = term.design_name
        if name not in sizes:
            del recipes[name], matrices[name]
        elif sizes[name] == 1 < len(term.clusters):
            recipes[name], matrices[name] = ONLY_INTERCEPT, np.ones((len(dataset.y), 1))
            terms.append(term.keeping((0,)))
        else:
            terms.append(term)
    if tuple(terms) == spec.random_terms:
        return spec, dataset
    offsets = {name: dataset.offsets[name] for name in matrices}
    return (
        replace(spec, recipes=recipes, random_terms=tuple(terms)),
        replace(dataset, matrices=matrices, offsets=offsets),
    )
