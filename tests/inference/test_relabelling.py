"""The draws and their p-values, and the designs that a score test must see or not see."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import zibrmix
from tests.conftest import fit
from zibrmix._core.relabel import reordered_scores, shuffle
from zibrmix._core.scores import Tail
from zibrmix.estimation.blocks.outer_block import make_block
from zibrmix.estimation.row_scores import PartRows
from zibrmix.families import FAMILIES
from zibrmix.inference.score.relabelling import Relabelling
from zibrmix.taxa.report.methods import methods_paragraph

pytestmark = pytest.mark.filterwarnings("ignore::zibrmix.exceptions.ZIBRWarning")


def layout(n_subjects, n_visits):
    subject, visit = np.divmod(np.arange(n_subjects * n_visits), n_visits)
    return pd.DataFrame({"subject": subject, "visit": visit}).rename(index="s{}".format)


def shares(sheet, shifts, n_taxa, seed, spread=0.7):
    """Return a table of proportions. Each of the first taxa gets a column of `shifts`."""
    rng = np.random.default_rng(seed)
    logits = rng.normal(size=(len(sheet), n_taxa))[sheet["subject"]] * np.c_[spread]
    logits += rng.normal(-8, 0.5, logits.shape)
    logits[:, : shifts.shape[1]] += shifts
    return pd.DataFrame(expit(logits), sheet.index).add_prefix("t")


def study(formula, table, sheet, **options):
    options = {"family": "logitnormal", "scale": "proportions", "not_taxa": []} | options
    return zibrmix.fit_taxa(formula, table, sheet, "subject", **options)


def listed(results):
    return set(results.discoveries().query("part == 'joint'")["taxon"])


@pytest.mark.parametrize("n", [1, 2, 3, 4, 5])
def test_reordered_scores_are_those_of_real_orders_with_their_mean(n):
    rng = np.random.default_rng(n)
    x, e = rng.normal(size=(n + 2, 3)), rng.normal(size=n + 2)
    table = reordered_scores(x, e, np.array([0, 2, n + 2]), 1)[1]
    every = np.array([e[2:] @ x[2:][list(o)] for o in permutations(range(n))])
    assert abs(table.T[:, None] - every).max(axis=2).min(axis=1).max() < 1e-12
    assert_allclose(table[:, :60].mean(axis=1), every.mean(axis=0), atol=1e-12)


def test_shuffled_sums_are_those_of_all_permutations_about_equally_often():
    rng = np.random.default_rng(0)
    labels, residuals = rng.normal(size=(4, 3)), rng.normal(size=4)
    weights = rng.dirichlet([3] * 4)
    every = []
    for order in map(list, permutations(range(4))):
        scores = residuals[:, None] * (labels[order] - weights @ labels[order])
        every.append([(scores.sum(axis=0) ** 2).sum(), (scores**2).sum()])
    drawn = np.empty((2, 24_000))
    shuffle(labels, residuals, weights, None, 5, *drawn)
    distances = abs(drawn.T[:, None] - every).max(axis=2)
    assert distances.min(axis=1).max() < 1e-12
    assert_allclose(np.bincount(distances.argmin(axis=1)), 1000, rtol=0.12)


def test_shuffles_within_units_are_independent():
    x = np.tile([1.0, -1.0], 40).reshape(80, 1)
    table = reordered_scores(x, x[:, 0] / 2, np.arange(0, 81, 2), 3)
    nothing = np.zeros(40)
    squares, scatters = np.empty((2, 20_000))
    shuffle(nothing[..., None], nothing, nothing, table, 3, squares, scatters)
    for value in (4, 8, 14):
        expected = stats.binom.sf(19 + value / 2, 40, 0.5)
        assert np.mean(squares >= value**2) == pytest.approx(expected, rel=0.15)


@pytest.mark.parametrize("n", [5, 11])
def test_flips_list_all_signs_and_refit_the_mean(n, data):
    values = np.random.default_rng(n).normal(size=n)
    values, arm = values - values.mean(), np.arange(n) % 2 - np.mean(np.arange(n) % 2)
    squares, scatters = drawn = np.empty((2, 2049))
    Relabelling(fit("y ~ 1", data)._fit.data, 0).flip(
        (arm * values)[:, None],
        values[:, None] / n**0.5,
        arm[:, None, None] / n**0.5,
        None,
        drawn,
    )
    sums = np.copysign(abs(squares) ** 0.5, squares)
    drawn = values * (1 - 2 * (np.arange(2**n)[:, None] >> np.arange(n) & 1))
    scores = arm * (drawn - drawn.mean(axis=1, keepdims=True))
    assert sums[0] == pytest.approx(arm @ values)
    assert_allclose(np.sort(sums[1 : 2**n + 1]), np.sort(scores.sum(axis=1)), atol=1e-12)
    assert_allclose(np.sort(scatters[1 : 2**n + 1]), np.sort((scores**2).sum(axis=1)))


def test_a_tail_counts_its_draws_and_goes_on_beyond_them():
    tail = Tail(stats.chi2.isf((np.arange(2048) + 0.5) / 2048, 2))
    chances = np.array([0.5, 0.05, 1e-3, 1e-6])
    assert_allclose(tail.counts(stats.chi2.isf(chances, 2)), 2048 * chances, rtol=0.05)
    assert tail.critical(0.05 * 2048, 0.0) == pytest.approx(
        stats.chi2.isf(0.05, 2), rel=0.01
    )


@pytest.mark.parametrize(
    ("family", "zeros"), [(name, z) for name, each in FAMILIES.items() for z in each.zeros]
)
def test_without_random_effects_the_rows_scores_add_up_to_the_subjects(family, zeros):
    rows = zibrmix.simulate_data(30, 5, family=family, zeros=zeros, rng=1)
    response = "cbind(y, trials - y)" if FAMILIES[family].support.has_trials else "y"
    results = fit(f"{response} ~ time", rows, family=family, zeros=zeros, re_formula="0")
    problem = results._fit.problem
    for found in results._fit.solution.blocks:
        matrix, own = (
            make_block(problem, found.parts).matrix,
            PartRows(problem, found.parts[0]),
        )
        by_row, scores = (
            own.scores(matrix @ found.theta, []),
            np.zeros((30, len(found.theta))),
        )
        for name in own.part.predictors:
            columns = problem.design.fixed[name] @ matrix[problem.layout.slices[name]]
            subjects = problem.groupings[0].codes[own.rows]
            np.add.at(scores, subjects, by_row[name][:, None] * columns[own.rows])
        assert_allclose(scores[found.units.levels], found.units.scores, atol=1e-3)


def test_four_against_four_give_a_list_that_no_taxon_could_alone():
    sheet = layout(8, 3).eval("arm = subject % 2")
    table = shares(sheet, np.outer(sheet["arm"], [5, -5, 6, -6]), 30, 0)
    found = study("~ arm", table, sheet)
    assert listed(found) == {"t0", "t1", "t2", "t3"}
    assert found.effect_sizes["pvalue"].min() > 0.02  # 2 / 70
    assert "depends on the other taxa" in methods_paragraph(found._record, 0.05)
    assert listed(study("~ arm", table, sheet, rng=1)) == listed(found)


def test_pooled_pvalues_are_uniform_where_a_small_arm_varies_more():
    sheet = layout(30, 2).eval("arm = subject < 7")
    table = shares(sheet, np.zeros((60, 0)), 150, 1, np.where(sheet["arm"], 1.8, 0.6))
    found = study("~ arm", table, sheet)
    pvalues = found.tests.query("part == 'abundance'")["pvalue_robust"]
    assert 0.01 < np.mean(pvalues < 0.05) < 0.1 and not listed(found)


def test_a_course_is_found_with_more_visits_than_subjects():
    sheet = layout(9, 11)
    course = np.r_[0, 5, 4, 3, 1, np.zeros(6)][sheet["visit"]]
    rows = sheet.assign(y=shares(sheet, course[:, None], 1, 2)["t0"])
    results = fit("y ~ factor(visit)", rows, family="logitnormal", zeros="none")
    assert results.score_test_terms()["pvalue"].iloc[0] == pytest.approx(2 / 2**9)


def test_rare_taxa_with_missed_visits_give_no_tiny_pvalue():
    rng, sheet = np.random.default_rng(0), layout(18, 7)
    is_present = (
        rng.logistic(size=(126, 40)) < rng.normal(-1.8, 1.8, (18, 40))[sheet["subject"]]
    )
    table = shares(sheet, np.zeros((126, 0)), 40, 3) * is_present
    found = study("~ visit", table[rng.random(126) > 0.04], sheet)
    assert (
        min(found.tests["pvalue_robust"].min(), found.effect_sizes["pvalue"].min()) > 1e-3
    )


def test_one_spike_among_zeros_is_no_change():
    sheet = layout(8, 2)
    results = fit("k ~ visit", sheet.assign(k=[0, 900] + [0] * 14), family="negbin")
    assert not results.effect_sizes()["pvalue"].item() < 0.2


def test_a_separated_odds_ratio_has_about_the_exact_lower_limit():
    rng, sheet = np.random.default_rng(5), layout(12, 12).eval("after = visit >= 6")
    is_present = sheet["after"] | (rng.random(144) < 0.8)
    effects = fit(
        "y ~ 1 | after", sheet.assign(y=is_present * rng.beta(4, 400, 144))
    ).effect_sizes()
    table = pd.crosstab(sheet["after"], is_present)
    exact = stats.contingency.odds_ratio(table.to_numpy()).confidence_interval().low
    assert exact / 2 < np.exp(effects["ci_lower"].item()) < 2 * exact


def test_a_count_that_only_one_arm_has_differs_at_each_visit():
    rng, sheet = np.random.default_rng(1), layout(12, 6).eval("arm = subject >= 6")
    counts = (1 + rng.negative_binomial(2, 0.15, 72)) * sheet["arm"] * (sheet["visit"] > 1)
    counts.iloc[5] = 2
    results = fit("k ~ arm * factor(visit)", sheet.assign(k=counts), family="negbin")
    assert results.effect_sizes([], pairwise="arm | visit")["pvalue"][2:].max() < 0.02


def test_an_effect_on_inflation_is_found_beside_one_on_the_counts():
    rng, sheet = np.random.default_rng(7), layout(40, 28).eval("arm = subject % 2")
    means = np.exp(1.4 * sheet["arm"] + rng.normal(-0.3, 0.35, 40)[sheet["subject"]])
    counts = rng.poisson(means) * (rng.random(len(sheet)) < expit(2.5 * sheet["arm"] - 1))
    formula = "k ~ arm + (1 | subject) | arm"
    model = zibrmix.ZIBRMixed.from_formula(
        formula, sheet.assign(k=counts), family="poisson", zeros="inflate"
    )
    effect = model.fit().effect_sizes().set_index("measure").loc["presence"]
    assert 0 < effect["ci_lower"] < 2.5 < effect["ci_upper"]


def test_an_arm_within_a_few_cages_gets_about_the_paired_test():
    rng, sheet = np.random.default_rng(0), layout(16, 3).eval("cage = subject // 2")
    sheet["arm"] = sheet["subject"] % 2
    logits = rng.normal(-5, 2, 8)[sheet["cage"]] + rng.normal(0, 0.6, 16)[sheet["subject"]]
    logits = logits + 0.2 * sheet["arm"] + rng.normal(0, 0.3, 48)
    rows = sheet.assign(y=expit(logits))
    results = fit("y ~ arm", rows, ["subject", "cage"], family="logitnormal", zeros="none")
    means = logits.groupby(sheet["subject"]).mean().to_numpy()
    paired = stats.ttest_rel(means[1::2], means[::2]).pvalue
    assert paired / 2 < results.score_test_terms()["pvalue"].iloc[0] < 2 * paired


def test_four_blocks_are_told_first_of_the_call_that_gives_a_list(tmp_path):
    sheet = layout(4, 8).eval("bed = visit % 2")
    table = shares(sheet, 2.0 * sheet[["bed"]].to_numpy(), 8, 4)
    found = study("~ bed", table, sheet)
    found.write_report(tmp_path / "report.html", n_panels=0)
    call = "~ factor(subject) + bed"
    for text in (str(found.summary()), (tmp_path / "report.html").read_text("utf-8")):
        text = " ".join(text.split())
        assert text.index(call) < text.index("Formula")
    fixed = zibrmix.fit_taxa(
        call, table, sheet, test="bed", re_formula="0", scale="proportions"
    )
    assert not listed(found) and listed(fixed) == {"t0"}


def test_three_against_three_are_told_that_they_are_too_few():
    for n_subjects, is_told in ((6, True), (8, False)):
        sheet = layout(n_subjects, 2).eval("arm = subject % 2")
        summary = study(
            "~ arm", shares(sheet, np.zeros((len(sheet), 0)), 2, 0), sheet
        ).summary()
        assert bool(summary.alerts) == is_told
