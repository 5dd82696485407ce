"""Dates, ordered factors, and spellings that mean something else in R."""

import datetime

import mpmath as mp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import zibrmix
from tests.conftest import fit, model
from zibrmix.exceptions import (
    DataError,
    FormulaError,
    IdentificationWarning,
    SeparationWarning,
    SpecificationWarning,
    ZIBRError,
)
from zibrmix.inference.hypotheses.wald import tukey_pvalue

DATA = zibrmix.datasets.load_example().eval("days = time * 50")
DATA["days"] = DATA["days"].round()
START = pd.Timestamp("2021-03-01")
ELAPSED = pd.to_timedelta(DATA["days"], "D")
TIMES = {
    "seconds": (START + ELAPSED).astype("datetime64[s]"),
    "nanoseconds": (START + ELAPSED).astype("datetime64[ns]"),
    "zoned": (START + ELAPSED).dt.tz_localize("Asia/Tokyo"),
    "python dates": (START + ELAPSED).dt.date,
    "durations": ELAPSED,
    "python durations": pd.Series(
        [datetime.timedelta(d) for d in DATA["days"]], dtype=object
    ),
}


@pytest.mark.parametrize("kind", TIMES)
@pytest.mark.parametrize(
    "term",
    ["x", "as.numeric(x)", "I(x - min(x))", "center(x)", "I((x - min(x)) / 7)", "ns(x, 2)"],
)
def test_dates_and_durations_count_in_days(kind, term):
    rows = DATA.assign(x=TIMES[kind])
    found, expected = (
        fit(f"y ~ {term} | 1", each) for each in (rows, DATA.eval("x = days"))
    )
    assert_allclose(found.params[1:], expected.params[1:], rtol=1e-4)
    assert_allclose(found.predict(rows[3:5]), expected.predict()[3:5], rtol=1e-5)
    assert_allclose(found.get_margeff("mean"), expected.get_margeff("mean"), rtol=2e-3)


def test_a_date_has_the_origin_of_r_and_can_still_be_a_factor():
    rows = DATA.assign(date=TIMES["python dates"])
    assert (
        model("y ~ date", rows).exog[:, 1].min() == 18687
    )  # as.numeric(as.Date("2021-03-01"))
    assert (
        "abundance_factor(date)[T.2021-03-11]" in model("y ~ factor(date)", rows).exog_names
    )


@pytest.mark.parametrize("term", ['I(stage > "start")', "I(stage.cat.codes)"])
def test_an_ordered_factor_keeps_its_order_in_new_data(term, tmp_path):
    stage = pd.cut(DATA["time"], 3, labels=["start", "middle", "end"])
    results = fit(f"y ~ {term}", DATA.assign(stage=stage))
    expected = results.predict().groupby(stage, observed=True).first()
    assert_allclose(results.marginal_means("stage")["estimate"], expected)
    results.save(tmp_path / "fit.zibr", remove_data=True)
    loaded = zibrmix.load(tmp_path / "fit.zibr", trusted=True)
    for new in (["end", "start"], pd.Categorical(["end", "start"])):
        assert_allclose(loaded.predict({"stage": new}), expected[["end", "start"]])
    with pytest.raises(DataError, match="knows only the levels"):
        results.predict({"stage": ["later"]})


def test_update_keeps_the_random_terms_that_groups_gave():
    updated = fit("y ~ time", DATA).update(". ~ . + (0 + time | subject)")
    assert updated.llf == pytest.approx(fit("y ~ time + (time || subject)", DATA).llf)
    one_part = fit("y ~ time", DATA, re_formula="0 | 1").update(". ~ . + (1 | subject) | .")
    assert one_part.llf == pytest.approx(fit("y ~ time", DATA).llf)


def test_a_slope_that_cannot_vary_is_named():
    with pytest.warns(IdentificationWarning, match="'treat' never varies within subjects"):
        model("y ~ treat", DATA, re_formula="1 + treat")
    # One variance for each arm is a model that the data do determine.
    assert fit("y ~ treat + (0 + factor(treat) || subject) | 1", DATA).bse.notna().all()


@pytest.mark.parametrize(
    ("formula", "message"),
    [("y ~ treat | .", "every other column"), ("y ~ treat | 0", "one half")],
)
def test_the_spellings_of_ziformula_are_warned_of(formula, message):
    with pytest.warns(SpecificationWarning, match=message):
        model(formula, DATA[["y", "treat", "time", "subject"]])


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ s(time)", {}, r"ns\(time"),
        ("y ~ time", {"link": "cauchit"}, "probit"),
        ("y | weights(age) ~ time", {}, "pass weights="),
        ("y | cens(treat) ~ time", {}, "detection limit"),
        ("Surv(y, treat) ~ time", {}, "detection limit"),
        ("y ~ time", {"ziformula": "~ time"}, "after a bar"),
    ],
)
def test_refusals_give_the_nearest_thing_that_works(formula, options, message):
    with pytest.raises(ZIBRError, match=message):
        model(formula, DATA, **options)


@pytest.mark.parametrize("df", [3, 20, 400, np.inf])
def test_tukeys_tail_is_scipys_where_that_is_accurate_and_exact_beyond(df):
    for statistic, n_means in [(0.3, 3), (2.5, 4), (4.0, 12)]:
        expected = stats.studentized_range.sf(statistic * np.sqrt(2), n_means, df)
        assert tukey_pvalue(statistic, n_means, df) == pytest.approx(expected, rel=1e-5)
    assert tukey_pvalue(25, 2, df) == pytest.approx(2 * stats.t.sf(25, df), rel=1e-6, abs=0)


def test_tukeys_far_tail_against_mpmath():
    with mp.workdps(50):
        q = 9 * mp.sqrt(2)
        tail = mp.quad(
            lambda z: (
                4 * mp.npdf(z) * (mp.ncdf(z) ** 3 - (mp.ncdf(z) - mp.ncdf(z - q)) ** 3)
            ),
            [-5, 4, 6, 8, 20],
        )
    assert tukey_pvalue(9, 4, np.inf) == pytest.approx(float(tail), rel=1e-8, abs=0)


@pytest.mark.filterwarnings("ignore::zibrmix.exceptions.IdentificationWarning")
def test_a_failed_check_for_separation_is_told(monkeypatch):
    failure = type("Result", (), {"success": False, "message": "numerical trouble"})
    monkeypatch.setattr("scipy.optimize.linprog", lambda *args, **options: failure)
    rows = DATA.assign(y=DATA["y"].mask((DATA["site"] == "west") & (DATA["y"] == 0), 0.1))
    with pytest.warns(SeparationWarning, match="could not be made"):
        fit("y ~ site", rows)


def test_type_three_tests_ignore_codings_and_effects_by_level_average_to_the_whole():
    results = fit("y ~ treat * site + time", DATA)
    table = results.wald_test_terms(type=3)
    recoded = fit("y ~ treat * C(site, contr.sum) + time", DATA.eval("treat = 1 - treat"))
    assert_allclose(recoded.wald_test_terms(type=3), table, rtol=1e-3)
    assert_allclose(table.loc["treat:site"], results.wald_test_terms().loc["treat:site"])

    by_site = results.get_margeff("mean", "treat", by="site").loc[("mean", "treat")]
    shares = DATA["site"].value_counts(normalize=True)
    overall = results.get_margeff("mean", "treat")["estimate"].item()
    assert by_site["estimate"] @ shares == pytest.approx(overall)
    trend = results.marginal_trends("time")
    assert_allclose(trend, results.get_margeff("mean", "time"))
    with pytest.raises(FormulaError, match="has no slope"):
        results.marginal_trends("site")
