"""Score tests, against the classical tests that they become in balanced designs."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logit
from statsmodels.multivariate.manova import MANOVA

import zibrmix
from tests.conftest import fit, model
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


def by_subject(rows, column):
    groups = rows.groupby("subject")
    slopes = [np.polyfit(each["time"], each["z"], 1)[0] for _, each in groups]
    return groups.agg(level=(column, "first"), mean=("z", "mean")).assign(slope=slopes)


@pytest.mark.parametrize("column", ["arm", "site"])
def test_between_subjects_it_is_the_analysis_of_variance_of_their_summaries(
    balanced, column
):
    levels = by_subject(balanced, column).groupby("level")
    for formula, term, summary in [
        (f"y ~ {column} + time", column, "mean"),
        (f"y ~ {column} * time", f"{column}:time", "slope"),
    ]:
        expected = stats.f_oneway(*(each[summary] for _, each in levels)).pvalue
        assert pvalue(formula, balanced, term) == pytest.approx(expected, rel=1e-4)


def test_within_subjects_it_is_the_t_test_of_their_slopes(balanced):
    expected = stats.ttest_1samp(by_subject(balanced, "arm")["slope"], 0).pvalue
    assert pvalue("y ~ arm + time", balanced, "time") == pytest.approx(expected, rel=1e-4)


def test_an_interaction_with_visits_is_hotellings_test(balanced):
    wide = balanced.pivot(index="subject", columns="time", values="z").to_numpy()
    design = np.c_[np.ones(24), np.arange(24) < 7]
    table = MANOVA(np.diff(wide), design).mv_test().results["x1"]["stat"]
    found = pvalue("y ~ arm * factor(time)", balanced, "arm:factor(time)")
    assert found == pytest.approx(table["Pr > F"].iloc[0], rel=1e-4)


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


@pytest.mark.parametrize("seed", range(8))
def test_one_residual_degree_of_freedom_is_too_few_whatever_the_rounding(seed):
    rows = presence_patterns("0:111 0:111 1:111 0:000 1:000 1:000")
    rows["y"] *= np.random.default_rng(seed).uniform(0.5, 2, len(rows))
    results = fit("y ~ arm | 1", rows, family="logitnormal", re_formula="1 | 0")
    with pytest.warns(IdentificationWarning, match="too few subjects"):
        assert results.score_test_terms()["pvalue"].isna().all()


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
        ("0:1111 0:111 0:11 0:11 0:11 0:11 1:10 1:011", [[6, 0], [0, 2]]),
        ("0:000 " * 30 + "1:0110 " * 5 + "1:0000 " * 3, [[30, 0], [3, 5]]),
    ],
)
def test_an_arm_without_variance_gets_fishers_exact_pvalue(patterns, table):
    found, exact = arm_test(patterns), stats.fisher_exact(table).pvalue
    assert found["presence"] == pytest.approx(exact, rel=1e-6)
    assert found["joint"] > exact / 2


@pytest.mark.filterwarnings("ignore::zibrmix.exceptions.ZIBRWarning")
def test_one_carrier_is_no_evidence_and_three_arms_have_a_floor_too():
    alone = arm_test("0:111 0:00 0:00 0:00 1:00 1:000 1:000 1:000", "1 | arm")
    assert alone["presence"] >= 0.5 - 1e-9
    three = arm_test(
        "0:111 " * 3 + "1:000 " * 3 + "2:000 " * 4, "1 | factor(arm)", "factor(arm)"
    )
    assert three["presence"] == pytest.approx(1 / 120)


@pytest.mark.parametrize("arms", ["000111", "001111", "001122", "012345"])
@pytest.mark.parametrize("kinds", ["nnnaaa", "nnxyan", "nnnnnx", "uvwxyz"])
def test_the_chance_of_an_allocation_is_that_found_by_listing_all(arms, kinds):
    def table(order):
        return sorted(zip(order, kinds, strict=True))

    alike = [table(arms)]
    if arms == "000111":
        alike.append(table("111000"))
    expected = np.mean([alike.count(table(order)) for order in permutations(arms)])
    outcome = [{"n": (-1, -1), "a": (1, 1)}.get(kind, (-1, 1)) for kind in kinds]
    codes = np.array([*map(int, arms), 0])  # and a unit with no rows
    found = chance_of_allocation(codes, np.arange(6).repeat(2), np.ravel(outcome))
    assert found == pytest.approx(expected)


def test_too_few_subjects_give_a_status(data):
    rows = zibrmix.simulate_data(2, 20)
    results = model("y ~ treat | 1", rows, re_formula="0").fit()
    with pytest.warns(IdentificationWarning, match="too few subjects"):
        table = results.score_test_terms()
    assert (table["status"] == "too_few_units").all() and table["pvalue"].isna().all()


def test_a_beta_fit_is_scored_in_the_family_that_fits_better(data):
    assert fit("y ~ treat", data).score_test_terms().attrs["family"] == "beta"
    rows = zibrmix.simulate_data(abundance={"Intercept": -6}, family="logitnormal", sigma=2)
    beta, normal = (fit("y ~ treat", rows, family=name) for name in ("beta", "logitnormal"))
    pd.testing.assert_frame_equal(beta.score_test_terms(), normal.score_test_terms())
