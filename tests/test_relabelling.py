"""The laws of a score under other labels, against listing or drawing those labels."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special
from zibrmix.inference.score.permutation import Labels
from zibrmix.inference.score.split import Split

import zibrmix
from tests.conftest import fit
from zibrmix._core.relabel import mirror_images, reordered_sums, saddlepoint
from zibrmix.estimation.blocks.outer_block import make_block
from zibrmix.estimation.row_scores import Series, row_scores
from zibrmix.families import FAMILIES


def labels_of(values):
    n = len(values)
    values = np.reshape(values, (n, -1)).astype(float)
    split = Split(values, np.ones(n, bool), np.ones((n, 1)), None, None, None)
    return Labels.of([split], np.arange(n))


def standardised(values):
    return (values - values.mean(axis=0)) / values.std(axis=0)


@pytest.mark.parametrize("n", [1, 2, 3, 4, 5, 7])
def test_reordered_sums_have_the_moments_of_all_orders(n):
    rng = np.random.default_rng(n)
    x, e = (v - v.mean(axis=0) for v in rng.lognormal(size=(2, n, 2)))
    every = np.array([(x[list(order)] * e).sum() for order in permutations(range(n))])
    atoms, starts = reordered_sums(x, e, np.array([0, n]), np.array([every.var()]))
    assert starts.tolist() == [0, len(atoms)]
    assert_allclose([atoms.mean(), atoms.var()], [0, every.var()], atol=1e-12)
    if n <= 4:
        assert_allclose(np.sort(atoms), np.sort(every), atol=1e-12)


def test_a_single_exposed_row_meets_every_residual_equally_often():
    e = standardised(np.random.default_rng(0).lognormal(size=(9, 1)))
    x = np.eye(9)[:, :1] - 1 / 9
    atoms, _ = reordered_sums(x, e, np.array([0, 9]), np.ones(1))
    assert_allclose(np.sort(atoms), np.sort(e[:, 0]).repeat(len(atoms) // 9), atol=1e-12)


def images_of(atoms, observed):
    starts = np.arange(len(observed) + 1) * len(atoms)
    return mirror_images(np.tile(atoms, len(observed)), starts, np.array(observed, float))


def test_mirror_images_keep_the_variance_and_skewness_of_a_law():
    atoms = standardised(np.random.default_rng(0).lognormal(size=400))
    images = images_of(atoms, atoms)
    assert (atoms * images < 0).all()
    assert np.mean(-atoms * images) == pytest.approx(1)
    third = np.mean(-atoms * images * (atoms + images))
    assert third == pytest.approx(np.mean(atoms**3), rel=0.01)


def test_mirror_images_of_a_symmetric_law_and_of_a_spike():
    assert_allclose(images_of([-3, -1, -1, 0, 1, 1, 3], [1, -3, 2, 7]), [-1, 3, -2, -7])
    assert_allclose(images_of([-1, -1, -1, 3], [3, -1, 6]), [-1, 3, -2])


def test_the_tilt_is_that_of_a_plain_optimiser():
    rng = np.random.default_rng(0)
    atoms, chances = standardised(rng.lognormal(size=(6, 9))).T / 3, np.full(6, 1 / 6)

    def loss(t):
        cumulants = special.logsumexp(t * atoms, axis=1, b=chances).sum()
        return cumulants + 0.01 * t**2 / 2 - 2.5 * t

    best = optimize.minimize_scalar(loss, tol=1e-12)
    tilt, rate, log_bend, means, _ = saddlepoint(
        atoms, chances, np.zeros((6, 0)), 0.01, 2.5
    )
    bend = (loss(best.x + 1e-3) - 2 * best.fun + loss(best.x - 1e-3)) / 1e-6
    assert_allclose([tilt, rate, np.exp(log_bend)], [best.x, -best.fun, bend], rtol=1e-4)
    assert means.sum() + 0.01 * tilt == pytest.approx(2.5, abs=1e-4)


@pytest.mark.parametrize("kind", ["arms", "quarter", "dose", "many doses"])
@pytest.mark.parametrize("chance", [0.2, 0.025, 0.002])
def test_the_tail_is_that_of_permutations(kind, chance):
    rng, n = np.random.default_rng(1), 300 if kind == "many doses" else 40
    values = {"arms": np.arange(n) % 2, "quarter": np.arange(n) < 10}
    labels = labels_of(values.get(kind, rng.lognormal(0, 0.7, n)))
    residuals = standardised(rng.gamma(2, size=(n, 1)))
    drawn = rng.permuted(np.tile(labels.contrasts[:, 0], (100_000, 1)), axis=1) @ residuals
    for sign in (1, -1):
        found = labels.tail(sign * residuals, np.quantile(sign * drawn, 1 - chance))
        assert found == pytest.approx(chance, rel=0.1 if chance > 0.01 else 0.3)


@pytest.mark.parametrize("arms", ["000111", "001111", "001122", "012345"])
@pytest.mark.parametrize("values", ["000111", "001234", "000001", "012345"])
def test_the_chance_of_the_extreme_is_that_found_by_listing(arms, values):
    labels = labels_of([*map(int, arms)])
    residuals = standardised(np.array([[*map(float, values)]]).T)
    sums = np.array(list(permutations(labels.contrasts[:, 0]))) @ residuals[:, 0]
    expected = np.mean(sums > sums.max() - 1e-9)
    assert labels.chance_of_extreme(residuals, sums.max()) == pytest.approx(expected)
    assert labels.chance_of_extreme(residuals[::-1], sums.min()) == 0


def test_pillais_law_has_the_level_of_permutations_with_skewed_residuals():
    rng = np.random.default_rng(2)
    labels = labels_of(np.eye(3)[np.arange(30) % 6 // 2 * (np.arange(30) > 9), 1:])
    residuals = np.linalg.qr(standardised(rng.lognormal(0, 1, (30, 3))))[0]
    traces = [
        ((labels.contrasts.T @ rng.permutation(residuals)) ** 2).sum() for _ in range(4000)
    ]
    found = np.array([labels.pillai_pvalue(residuals, trace) for trace in traces])
    assert np.mean(found < 0.05) == pytest.approx(0.05, abs=0.012)
    assert np.mean(found < 0.5) == pytest.approx(0.5, abs=0.04)


@pytest.mark.filterwarnings("ignore::zibrmix.exceptions.ZIBRWarning")
@pytest.mark.parametrize(
    ("family", "zeros"), [(name, z) for name, each in FAMILIES.items() for z in each.zeros]
)
def test_without_random_effects_the_rows_scores_add_up_to_the_subjects(family, zeros):
    rows = zibrmix.simulate_data(30, 5, family=family, zeros=zeros, rng=1)
    response = "cbind(y, trials - y)" if FAMILIES[family].support.has_trials else "y"
    results = fit(f"{response} ~ time", rows, family=family, zeros=zeros, re_formula="0")
    problem = results._fit.problem
    for found in results._fit.solution.blocks:
        block = make_block(problem, found.parts)
        series = Series.of(problem, block, found.parts[0], 0)
        derivatives = row_scores(problem, block, series, found.theta, [])
        scores = series.totals((derivatives[:, None] @ series.columns)[:, 0])
        assert_allclose(scores, found.units.scores, atol=1e-3)


@pytest.mark.filterwarnings("ignore::zibrmix.exceptions.ZIBRWarning")
def test_eight_separated_subjects_give_no_tiny_pvalue():
    # A subject's visits: present, absent or missed.
    patterns = ["11111", "10.00", ".111.", "11111", "1.111", "11.11", "1.1.1", "111.1"]
    rows = [
        (subject, "ab"[subject > 3], f"v{visit}", 0.01 * (1 + subject + visit) * int(mark))
        for subject, pattern in enumerate(patterns)
        for visit, mark in enumerate(pattern)
        if mark != "."
    ]
    sheet = pd.DataFrame(rows, columns=["subject", "arm", "visit", "y"])
    table = pd.DataFrame({"taxon": sheet.pop("y"), "other": 0.5 + 0.001 * sheet.index})
    study = zibrmix.fit_taxa(
        "~ arm * visit",
        table,
        sheet,
        "subject",
        pairwise="arm | visit",
        scale="proportions",
    )
    effects = study.effect_sizes.query("measure == 'presence'")
    assert effects["pvalue"].min() >= 0.5**8
