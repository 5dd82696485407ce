"""The choices of design, model and data, and a few cells that hold every pair of them."""

from functools import cache
from itertools import combinations

import numpy as np

from benchmarks.random_labels.designs import CROSSED

# Each choice with its rough cost. A law is a family and its zeros; "own" passes no zeros=.
CHOICES = {
    "design": dict.fromkeys(CROSSED, 1) | {"cages": 5},
    "law": {
        "beta hurdle": 1,
        "beta none": 1,
        "logitnormal hurdle": 1,
        "logitnormal none": 1,
        "ordbeta own": 2,
        "poisson none": 1,
        "poisson hurdle": 2,
        "poisson inflate": 10,
        "negbin none": 1,
        "negbin hurdle": 2,
        "negbin inflate": 10,
        "binomial none": 1,
        "binomial hurdle": 2,
        "binomial inflate": 10,
        "betabinomial none": 2,
        "betabinomial hurdle": 3,
        "betabinomial inflate": 15,
    },
    "bar": {False: 1, True: 1},
    "slope": {False: 1, True: 10},
    "reference": {False: 1, True: 2},
    "baseline": {False: 1, True: 1},
    "subjects": {8: 1, 20: 1, 60: 3},
    "missed": {False: 1, True: 1},
    "taxa": {"sparse": 1, "common": 1},
    "depth": {"equal": 1, "follows": 1},
}
DEFAULT_MODEL = {
    "law": "beta hurdle",
    "bar": False,
    "slope": False,
    "reference": False,
    "baseline": False,
}
FURTHER_LAWS = ("nbinom1 none", "genpois none", "tweedie own")
# These take the shares as amounts, with no depth.
AMOUNT_LAWS = ("gaussian none", "lognormal hurdle", "gamma hurdle")
# These laws allow no zeros, so every count gets one more read.
WITHOUT_ZEROS = ("beta none", "logitnormal none")
# Each pair is written in the order of CHOICES.
INFEASIBLE = {
    # With no zero part, a bar starts the precision's formula, and these have none.
    (("law", "poisson none"), ("bar", True)),
    (("law", "binomial none"), ("bar", True)),
    # Two samples cannot tell a random slope from the noise.
    (("design", "before and after"), ("slope", True)),
    # One more read is a larger share of a shallow sample: a true effect.
    *((("law", law), ("depth", "follows")) for law in WITHOUT_ZEROS),
    # A mixture with two grouping factors can take a quarter of an hour for one taxon.
    *((("design", "cages"), ("law", law)) for law in CHOICES["law"] if "inflate" in law),
    # Random slopes for both cages and mice can take minutes for one taxon.
    (("design", "cages"), ("slope", True)),
}


def pairs_of(cell):
    return set(combinations([(name, cell[name]) for name in CHOICES], 2))


def feasible_pairs():
    """Return the pairs to cover, beginning with those of a design and a law."""
    return [
        pair
        for first, second in combinations(CHOICES, 2)
        for a in CHOICES[first]
        for b in CHOICES[second]
        if (pair := ((first, a), (second, b))) not in INFEASIBLE
    ]


@cache
def covering_cells():
    """Give each pair that is still uncovered the cell with most new pairs for its cost.

    Ties go to the cell whose pairs have been used least.
    """
    levels = [(name, value) for name in CHOICES for value in CHOICES[name]]
    number = {level: i for i, level in enumerate(levels)}
    costs = np.array([CHOICES[name][value] for name, value in levels])
    left, right = np.triu_indices(len(CHOICES), 1)
    uses = np.zeros((len(levels), len(levels)), int)
    is_barred = np.zeros_like(uses, bool)
    for a, b in INFEASIBLE:
        is_barred[number[a], number[b]] = True
    cells = []
    for pair in feasible_pairs():
        if uses[number[pair[0]], number[pair[1]]]:
            continue
        allowed = CHOICES | {name: [value] for name, value in pair}
        axes = [[number[name, value] for value in allowed[name]] for name in CHOICES]
        grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(CHOICES))
        grid = grid[~is_barred[grid[:, left], grid[:, right]].any(axis=1)]
        used = uses[grid[:, left], grid[:, right]]
        worth = (used == 0).sum(axis=1) / costs[grid].prod(axis=1)
        best = grid[np.lexsort((used.sum(axis=1), -worth))[0]]
        uses[best[left], best[right]] += 1
        cells.append(dict(levels[i] for i in best))
    assert set().union(*map(pairs_of, cells)) == set(feasible_pairs())
    return cells


def serial_cells():
    """Return the cells that have `serial=`, with 20 subjects."""
    return [
        cell | {"law": f"{law} serial"}
        for law in ("beta hurdle", "logitnormal hurdle", "negbin none")
        for design in ("arm by time", "arm by visit", "short exposure")
        for cell in default_cells(design, 4)[::3]
    ]


def further_family_cells():
    """Return the cells of the families that the covering array lacks."""
    return [
        cell | {"law": law}
        for law in FURTHER_LAWS
        for design in ("arm", "arm by time", "before and after", "arm by visit")
        for cell in default_cells(design, 8)
    ] + [
        cell | {"law": law, "depth": "equal"}
        for law in AMOUNT_LAWS
        for design in ("arm", "arm by time", "before and after", "arm by visit")
        for cell in default_cells(design, 24)
    ]


def default_cells(design, n):
    """Return n cells of the default model, which go through the data's choices in turn."""
    return [
        {
            "design": design,
            **DEFAULT_MODEL,
            "subjects": (20, 8, 60)[i % 3],
            "missed": bool(i // 4 % 2),
            "taxa": ("common", "sparse")[i % 2],
            "depth": ("equal", "follows")[i // 2 % 2],
        }
        for i in range(n)
    ]
