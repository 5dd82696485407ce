"""Score tests, against permutations and the classical tests of balanced designs."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, logit

import zibrmix
from tests.conftest import assert_drawn, fit, model
from zibrmix.exceptions import IdentificationWarning, SeparationWarning

pytestmark = pytest.mark.filterwarnings("ignore:The response has no zeros")


@pytest.fixture(scope="module")
def balanced():
    rows = zibrmix.simulate_data(
        24, 4, presence={"Intercept": 40}, family="logitnormal", sd_slope=2.0, rng=3
    )
    site = np.array(list("aaabbc"))[rows["subject"] % 6]
    return rows.assign(site=site, arm=(rows["subject"] < 7) * 1, z=logit(rows["y"]))


def pvalue(formula, rows, term, **options):
    table = fit(formula, rows, family="logitnormal", **options).score_test_terms(term)
    return table.loc[(term, "abundance"), "pvalue"]


def share_reaching(statistics):
    return np.mean(statistics[1:] >= statistics[0] - 1e-12)


def between_pvalue(labels, values):
    """The test of a balanced one-way layout in plain NumPy, with 40,000 draws."""
    rng, n = np.random.default_rng(0), len(labels)
    columns = np.eye(labels.max() + 1)[labels, 1:]
    columns = np.linalg.qr(columns - columns.mean(axis=0))[0]
    values = values - values.mean()
    signs = np.vstack([np.ones(n), rng.choice([-1, 1], (40_000, n))])
    orders = np.vstack(
        [np.arange(n), rng.permuted(np.tile(np.arange(n), (40_000, 1)), axis=1)]
    )
    pvalues = []
    for drawn in (values * signs, values[orders]):
        scores = columns * (drawn - drawn.mean(axis=1, keepdims=True))[..., None]
        sums, scatters = scores.sum(axis=1), (scores**2).sum(axis=(1, 2))
        squares = (sums**2).sum(axis=1)
        f = squares / (n * scatters - squares + 4 * scatters.mean())
        if columns.shape[1] == 1:
            pvalues.append(2 * share_reaching(f * np.sign(sums[:, 0] * sums[0, 0])))
        else:
            pvalues.append(share_reaching(f))
    return max(pvalues)


def by_subject(rows, column):
    groups = rows.groupby("subject")
    slopes = [np.polyfit(each["time"], each["z"], 1)[0] for _, each in groups]
    return groups.agg(level=(column, "first"), mean=("z", "mean")).assign(slope=slopes)


@pytest.mark.parametrize("shift", [0, 1])
@pytest.mark.parametrize("column", ["arm", "site"])
def test_between_subjects_it_relabels_their_means(balanced, column, shift):
    rows = balanced.assign(z=balanced["z"] + shift * (balanced["site"] == "a"))
    rows = rows.assign(y=expit(rows["z"]))
    subjects = by_subject(rows, column)
    expected = between_pvalue(
        pd.factorize(subjects["level"])[0], subjects["mean"].to_numpy()
    )
    assert_drawn(pvalue(f"y ~ {column} + time", rows, column), expected)


@pytest.mark.parametrize("shift", [0, 2])
def test_an_interaction_gets_about_the_test_of_the_subjects_slopes(balanced, shift):
    rows = balanced.assign(arm=(balanced["site"] == "a") * 1)
    rows["z"] += shift * rows["arm"] * rows["time"]
    subjects = by_subject(rows := rows.assign(y=expit(rows["z"])), "arm")
    expected = between_pvalue(subjects["level"].to_numpy(), subjects["slope"].to_numpy())
    assert_drawn(pvalue("y ~ arm * time", rows, "arm:time"), expected)


def test_slopes_that_vary_widely_get_about_their_t_test(balanced):
    rows = balanced.assign(y=expit(balanced["z"] / 4))
    slopes = np.random.default_rng(1).normal(1.5, 3, 24)[rows["subject"]]
    rows["z"] = logit(rows["y"]) + slopes * (rows["time"] - rows["time"].mean())
    rows["y"] = expit(rows["z"])
    expected = stats.ttest_1samp(by_subject(rows, "arm")["slope"], 0)
    found = stats.t.isf(pvalue("y ~ arm + time", rows, "time") / 2, 23)
    assert 2 < expected.statistic < 4
    assert found == pytest.approx(expected.statistic, rel=0.15)


def test_a_pair_at_one_visit_permutes_that_visits_values(balanced):
    results = fit("y ~ site * factor(time)", balanced, family="logitnormal")
    found = results.effect_sizes(pairwise="site | time").set_index("contrast")["pvalue"]
    for time, rows in balanced[balanced["site"] != "c"].groupby("time"):
        is_b, rng = (rows["site"] == "b").to_numpy(), np.random.default_rng(0)
        sums = rng.permuted(np.tile(is_b, (100_000, 1)), axis=1) @ rows["z"].to_numpy()
        upper = np.mean(sums >= rows["z"][is_b].sum())
        expected = 2 * min(upper, 1 - upper)
        assert_drawn(found[f"b - a | time = {time}"], expected)


@pytest.mark.parametrize("shift", [0.3, 0.8])
def test_before_and_after_flips_the_signs_of_the_changes(balanced, shift):
    times = np.sort(balanced["time"].unique())
    rows = balanced[balanced["time"].isin(times[:2]) & (balanced["subject"] < 16)]
    rows = rows.assign(after=(rows["time"] == times[1]) * 1)
    rows = rows.assign(z=rows["z"] + shift * rows["after"])
    changes = np.diff(rows.pivot(index="subject", columns="after", values="z"))[:, 0]
    sums = np.array(list(product([-1, 1], repeat=16))) @ changes
    expected = np.mean(abs(sums) >= abs(changes.sum()))
    found = pvalue("y ~ after", rows.assign(y=expit(rows["z"])), "after")
    assert found == pytest.approx(expected, rel=0.1)


@pytest.mark.filterwarnings("ignore::zibrmix.exceptions.ZIBRWarning")
def test_a_visit_that_sparse_data_miss_by_chance_is_no_discovery():
    # Each of 18 subjects has the taxon once, never at the last of five visits.
    subject, visit = np.divmod(np.arange(90), 5)
    rows = pd.DataFrame({"subject": subject, "visit": visit})
    rows["y"] = (visit == subject % 4) * np.random.default_rng(0).uniform(0.1, 0.2, 90)
    found = fit("y ~ 1 | factor(visit)", rows, re_formula="0").score_test_terms()
    expected = stats.chisquare([5, 5, 4, 4, 0]).pvalue
    assert found["pvalue"].iloc[0] == pytest.approx(expected, rel=0.25)


@pytest.mark.parametrize("family", ["negbin", "poisson"])
def test_a_difference_at_one_visit_is_clearer_the_larger_it_is(family):
    subject, visit = np.divmod(np.arange(80), 4)
    rows = pd.DataFrame({"subject": subject, "visit": visit, "arm": subject % 2})
    rng, pvalues = np.random.default_rng(3), []
    means = 15 * rng.lognormal(0, 0.3, 20)[subject] * rng.gamma(6, 1 / 6, 80)
    for fold in (1.5, 4, 50):
        counts = np.round(means * fold ** (rows["arm"] * (visit == 2)))
        results = fit(
            "k ~ factor(arm) * factor(visit)", rows.assign(k=counts), family=family
        )
        effects = results.effect_sizes(pairwise="arm | visit").set_index("contrast")
        row = effects.loc["1 - 0 | visit = 2"]
        assert row["ci_lower"] < np.log(fold) < row["ci_upper"]
        pvalues.append(row["pvalue"])
    assert pvalues == sorted(pvalues, reverse=True) and pvalues[1] < 2e-3


def test_an_estimate_that_three_subjects_decide_is_flagged():
    rng, subject = np.random.default_rng(0), np.repeat(np.arange(30), 4)
    rows = pd.DataFrame({"subject": subject, "drug": subject % 2})
    counts = rng.negative_binomial(2, 2 / 22, 120)
    everyone = fit("k ~ drug", rows.assign(k=counts * 4 ** rows["drug"]), family="negbin")
    assert everyone.effect_sizes()["status"].item() == "ok"

    rows["k"] = counts * 10_000 ** (rows["drug"] * (subject < 6))
    three = fit("k ~ drug", rows, family="negbin")
    effect = three.effect_sizes().iloc[0]
    without = fit("k ~ drug", rows[subject >= 6], family="negbin").params["abundance_drug"]
    assert effect["status"] == "few_subjects_decide"
    assert effect["estimate"] > np.log(2) + abs(without)


def test_an_abundance_effect_has_its_true_size_where_the_beta_is_right():
    rows = zibrmix.simulate_data(60, 6, abundance={"Intercept": -0.3}, phi=2, rng=4)
    scaled = expit(logit(rows["y"]) - np.log(5) * rows["treat"])
    before, after = (
        fit("y ~ treat | 1", rows.assign(y=y)).effect_sizes()["estimate"].item()
        for y in (rows["y"], scaled)
    )
    assert after - before == pytest.approx(-np.log(5), abs=1e-4)


def test_it_ignores_codings_origins_and_the_order_of_rows(data):
    table = fit("y ~ site * time + age", data).score_test_terms()
    moved = data.assign(time=50 - 7 * data["time"], age=data["age"] * 1e4).iloc[::-1]
    other = fit("y ~ relevel(site, ref='west') * time + age", moved).score_test_terms()
    assert table["df"].tolist() == [1, 1, 2, 2, 2, 4]
    assert_allclose(other["pvalue"], table["pvalue"], rtol=2e-3)


@pytest.mark.parametrize("options", [{}, {"re_cov": "full"}, {"re_formula": "0"}])
def test_it_has_the_rows_of_drop1_and_agrees_where_the_model_holds(options):
    sds = {"sd_abundance": 0.0, "sd_presence": 0.0} if "re_formula" in options else {}
    effects = {"Intercept": -0.5, "treat": 0.15, "time": 0.1}
    rows = zibrmix.simulate_data(300, 5, abundance=effects, presence=effects, **sds)
    results = fit("y ~ treat + time | treat + time | treat", rows, **options)
    score, ratio = results.score_test_terms(), results.drop1()
    assert score.index.equals(ratio.index) and (score["status"] == "ok").all()
    assert_allclose(score["statistic"] ** 0.5, ratio["statistic"] ** 0.5, atol=0.35)


def test_it_holds_its_level_when_subjects_drift():
    rng, found = np.random.default_rng(0), []
    for _ in range(120):
        rows = zibrmix.simulate_data(
            16, 12, abundance={}, phi=30, sd_slope=2.0, presence={"Intercept": 40}, rng=rng
        )
        results = fit(
            "y ~ arm * time", rows.assign(arm=rows["subject"] < 4), family="logitnormal"
        )
        found.append(
            [
                results.score_test_terms()["pvalue"].iloc[0],
                results.drop1()["pvalue"].iloc[0],
            ]
        )
    score, ratio = np.transpose(found)
    assert stats.kstest(score, "uniform").pvalue > 0.05 and np.mean(ratio < 0.05) > 0.25


def test_it_is_valid_under_separation_and_at_a_variance_of_zero(data):
    east = data["site"] == "east"
    rows = data.assign(y=data["y"].mask(east & (data["y"] == 0), 0.05))
    with pytest.warns(SeparationWarning):
        results = fit("y ~ 1 | site + treat + time", rows)
    table = results.score_test_terms()
    assert table.loc[("site", "presence"), "pvalue"] < 1e-3
    # Rows that are certain say nothing of the other terms.
    rest = fit("y ~ 1 | site + treat + time", rows[~east]).score_test_terms()
    assert_allclose(table["statistic"][2:], rest["statistic"][2:], rtol=0.01)

    flat = zibrmix.simulate_data(60, 5, sd_abundance=0, sd_presence=0, rng=1)
    results = fit("y ~ treat + time", flat)
    assert results.params["sd_presence_Intercept"] == 0
    without = fit("y ~ treat + time", flat, re_formula="0").score_test_terms("time")
    key = ("time", "presence")
    assert results.score_test_terms().loc[key, "pvalue"] == pytest.approx(
        without.loc[key, "pvalue"], rel=0.01
    )


def presence_patterns(text):
    """Make rows from each subject's arm and visits, as in "1:010"."""
    rng, rows = np.random.default_rng(0), []
    for subject, (arm, _, *visits) in enumerate(text.split()):
        times = np.linspace(-0.5, 0.5, len(visits))
        rows += [
            (subject, int(arm), time, int(visit) * rng.beta(2, 20))
            for time, visit in zip(times, visits, strict=True)
        ]
    return pd.DataFrame(rows, columns=["subject", "arm", "time", "y"])


@pytest.mark.parametrize("terms", ["arm + time", "arm * time"])
@pytest.mark.parametrize(
    "patterns",
    [
        "0:0110 0:111 0:111 1:1111 0:11 0:11 1:000 0:00 1:111 1:101",
        "0:11 0:000 0:11 1:00 0:11 0:11 1:1001 0:111 1:1111 1:111",
    ],
)
def test_scores_that_symmetry_makes_zero_give_no_pvalue(patterns, terms):
    results = fit(f"y ~ {terms}", presence_patterns(patterns))
    term = "arm:time" if "*" in terms else "time"
    with pytest.warns(IdentificationWarning, match="too few subjects"):
        table = results.score_test_terms(term).loc[term]
    assert np.isnan(table.loc["presence", "pvalue"])
    assert table.loc["joint", "pvalue"] == table.loc["abundance", "pvalue"]


@pytest.mark.parametrize("seed", range(4))
def test_three_subjects_give_the_chance_of_their_order_whatever_the_rounding(seed):
    rows = presence_patterns("0:111 0:111 1:111 0:000 1:000 1:000")
    rows["y"] *= np.random.default_rng(seed).uniform(0.5, 2, len(rows))
    results = fit("y ~ arm | 1", rows, family="logitnormal", re_formula="1 | 0")
    with pytest.warns(IdentificationWarning, match="too few for it to reject"):
        assert results.score_test_terms()["pvalue"].min() >= 2 / 2**3


def arm_test(patterns, terms="arm + time", term="arm"):
    results = fit(f"y ~ {terms}", presence_patterns(patterns), family="logitnormal")
    return results.score_test_terms(term).loc[term, "pvalue"]


@pytest.mark.filterwarnings("ignore::zibrmix.exceptions.ZIBRWarning")
@pytest.mark.parametrize(
    ("patterns", "table"),
    [
        ("0:111 " * 4 + "1:000 " * 4, [[4, 0], [0, 4]]),
        ("0:111 " * 20 + "1:000 " * 20, [[20, 0], [0, 20]]),
        ("0:000 " * 6 + "1:0110 1:1010", [[6, 0], [0, 2]]),
        ("0:1111 0:111 0:11 0:11 0:11 0:11 1:10 1:010", [[6, 0], [0, 2]]),
        ("0:000 " * 30 + "1:0110 " * 5 + "1:0000 " * 3, [[30, 0], [3, 5]]),
    ],
)
def test_an_arm_without_variance_gets_about_fishers_pvalue(patterns, table):
    found, exact = arm_test(patterns), 2 * stats.fisher_exact(table, "greater").pvalue
    # No fewer signs than the smaller arm has carriers can be flipped.
    by_signs = 2 * 0.5 ** max(table[1][1], 1)
    assert 0.8 * exact - 1e-10 <= found["presence"] < 4 * max(exact, by_signs)
    assert found["joint"] > exact / 4 - 1e-10


@pytest.mark.filterwarnings("ignore::zibrmix.exceptions.ZIBRWarning")
def test_one_carrier_is_no_evidence_and_three_arms_have_a_floor_too():
    alone = arm_test("0:111 " + "0:000 " * 3 + "1:000 " * 4, "1 | arm")
    assert alone["presence"] >= 0.5 - 1e-9
    three = arm_test(
        "0:111 " * 3 + "1:000 " * 3 + "2:000 " * 4, "1 | factor(arm)", "factor(arm)"
    )
    assert 1 / 240 < three["presence"] < 1 / 20  # of which 1 / 120 is the exact chance


def test_too_few_subjects_give_a_status(data):
    rows = zibrmix.simulate_data(2, 20)
    results = model("y ~ treat | 1", rows, re_formula="0").fit()
    with pytest.warns(IdentificationWarning, match="too few subjects"):
        table = results.score_test_terms()
    assert (table["status"] == "too_few_units").all() and table["pvalue"].isna().all()


def test_a_beta_fit_is_scored_in_the_logit_normal_family_but_for_its_precision(data):
    beta, normal = (
        fit("y ~ treat | treat | treat", data, family=name)
        for name in ("beta", "logitnormal")
    )
    own, other = (each.score_test_terms().loc["treat", "pvalue"] for each in (beta, normal))
    assert_allclose(own.drop("precision"), other.drop("precision"), rtol=1e-6)
    ratio = beta.drop1()["pvalue"].iloc[-1]
    assert abs(own["precision"] - ratio) < abs(other["precision"] - ratio)
