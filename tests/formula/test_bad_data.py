"""Data that are wrong, or that support only part of the model."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logit
from statsmodels.tools import sm_exceptions

from tests.conftest import fit, model
from zibrmix import compare, simulate_data
from zibrmix.exceptions import (
    CollinearityWarning,
    ConvergenceWarning,
    DataError,
    IdentificationWarning,
    SeparationWarning,
    SpecificationWarning,
)


def at_row(data, column, value):
    return data.assign(
        **{column: data[column].astype(object).mask(data.index == 7, value).infer_objects()}
    )


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda d: at_row(d, "y", -0.1), "'y' is negative in row 7"),
        (lambda d: d.assign(y=d["y"] * 100), "percentages: divide by 100"),
        (lambda d: d.assign(y=(d["y"] * 5000).round()), "looks like counts"),
        (lambda d: at_row(d, "y", 1 + 1e-12), "row 7.*rounding error"),
        (
            lambda d: at_row(d, "y", 1.0),
            r"exactly 1 in 1 of 324 rows \(row 7\).*inflate.*squeeze",
        ),
        (lambda d: at_row(d, "y", np.inf), "'y' is infinite or undefined in row 7"),
        (lambda d: at_row(d, "y", "<LOD"), "'y' holds text.*'<LOD' in row 7"),
        (lambda d: d.assign(y=0.0), "zero in all 324 rows"),
        (lambda d: at_row(d.assign(y=0.0), "y", 0.5), "only 1 non-zero"),
        (lambda d: d.assign(y=(d["y"] > 0) * 0.5), "same non-zero value"),
        (lambda d: at_row(d, "time", np.inf), "time is infinite or undefined in row 7"),
        (lambda d: d.assign(time=np.nan), "No row is complete"),
        (lambda d: d.assign(site="east"), "only the level 'east'"),
        (lambda d: d.assign(subject="S01"), "single value"),
        (lambda d: d.iloc[:0], "no rows"),
        (lambda d: pd.DataFrame(), "no rows"),
        (lambda d: pd.concat([d, d["time"]], axis=1), "2 columns named 'time'"),
        (lambda d: d.to_numpy(), "must be a pandas or polars"),
    ],
)
def test_errors_name_the_column_the_rows_and_the_remedy(data, spoil, message):
    with pytest.raises(DataError, match=message):
        model("y ~ time + site", spoil(data))


def test_groups_of_the_wrong_length(data):
    with pytest.raises(DataError, match="groups has 5 values, but the data have 324 rows"):
        model("y ~ time", data, [1, 1, 2, 2, 3])


def test_collinear_columns_are_dropped_by_name(data):
    with pytest.warns(sm_exceptions.CollinearityWarning, match="'weeks'") as caught:
        results = fit("y ~ time + weeks + treat", data.assign(weeks=8 * data["time"] + 1))
    assert caught[0].filename.endswith("conftest.py")
    pd.testing.assert_series_equal(results.params, fit("y ~ time + treat", data).params)
    assert "'weeks'" in results.notes[0]
    # Neither twin has an effect of its own to test.
    assert results.drop1().loc[["time", "weeks"], "pvalue"].isna().all()
    assert results.wald_test_terms().loc[["time", "weeks"], "pvalue"].isna().all()


@pytest.mark.parametrize("method", ["saem", "quad"])
@pytest.mark.parametrize("level", ["west", "east"])
def test_a_level_that_is_never_present(data, level, method):
    data.loc[data["site"] == level, "y"] = 0
    with pytest.warns(CollinearityWarning, match="abundance part.*non-zero rows"):
        ours = model("y ~ time + site", data)
    with pytest.warns(SeparationWarning, match=r"presence_site\[T.west\]"):
        results = ours.fit(method)
    rest = fit("y ~ time + site", data[data["site"] != level])
    assert results.converged and results.llf == pytest.approx(rest.llf, abs=0.002)
    assert ours.loglike(results.params) == pytest.approx(rest.llf, abs=0.002)
    assert results.pvalues.isna()["presence_site[T.west]"]
    assert results.bse["presence_time"] == pytest.approx(
        rest.bse["presence_time"], rel=1e-3
    )

    null = fit("y ~ time", data)
    statistic, _, df = results.compare_lr_test(null)
    assert (statistic, df) == (pytest.approx(2 * (rest.llf - null.llf), abs=0.005), 3)
    assert results.drop1().loc[("site", "joint"), "statistic"] == pytest.approx(
        statistic, abs=0.005
    )
    assert np.isnan(results.wald_test_terms().loc[("site", "presence"), "pvalue"])
    with pytest.warns(IdentificationWarning, match="withheld"):
        assert np.isnan(results.wald_test("presence_site[T.west] = 0").pvalue)

    new = {"time": [0.5], "site": [level]}
    assert results.predict(new)[0] < 1e-8
    with pytest.warns(IdentificationWarning, match="does not determine"):
        assert np.isnan(results.predict(new, "abundance")[0])


def test_contrasts_that_separation_spares_keep_their_errors(data):
    data.loc[data["site"] == "east", "y"] = 0
    with pytest.warns(SeparationWarning):
        results = fit("y ~ 1 | site", data)
    rest = fit("y ~ 1 | site", data[data["site"] != "east"])
    test = results.t_test("presence_site[T.west] - presence_site[T.north]")
    assert test.sd[0] == pytest.approx(rest.bse["presence_site[T.west]"], rel=1e-4)


def test_a_separated_coefficient_has_a_one_sided_profile_interval(data):
    data.loc[data["treat"] == 0, "y"] = 0
    with pytest.warns(SeparationWarning):
        results = fit("y ~ 1 | control", data.assign(control=1 - data["treat"]))
    lower, upper = results.conf_int(method="profile", params="presence_control").iloc[0]
    held = fit(f"y ~ 1 | offset({upper} * (1 - treat))", data)
    assert lower == -np.inf
    with pytest.warns(SeparationWarning):
        assert results.bootstrap(3).conf_int().loc["presence_control"].isna().all()
    assert 2 * (results.llf - held.llf) == pytest.approx(3.8415, abs=0.01)


@pytest.mark.filterwarnings("ignore::zibrmix.exceptions.IdentificationWarning")
def test_complete_separation_by_a_continuous_column(data):
    data["x"] = np.where(data["y"] > 0, 1, -1) * (0.01 + data["time"]) + 5
    with pytest.warns(SeparationWarning, match="presence_x"):
        results = fit("y ~ time | x", data, method="saem")
    with pytest.warns(SpecificationWarning):
        assert results.llf == pytest.approx(
            fit("y ~ time", data[data["y"] > 0]).llf, abs=0.002
        )
    assert_allclose(results.predict(which="presence"), data["y"] > 0, atol=1e-8)
    assert "Separation" in str(results.summary())


def test_a_huge_but_finite_coefficient_is_not_separation():
    rows = simulate_data(60, 4, rng=1)
    rows["x"] = np.random.default_rng(1).normal(size=240) + (rows["y"] > 0) * (
        1 + 1e4 * (rows.index % 9 == 0)
    )
    results = fit("y ~ 1 | x", rows, re_formula="0")
    theirs = sm.GLM(rows["y"] > 0, sm.add_constant(rows["x"]), sm.families.Binomial())
    with np.errstate(over="ignore"):
        assert_allclose(
            results.params.filter(like="presence"), theirs.fit().params, rtol=1e-4
        )


@pytest.mark.filterwarnings("ignore::zibrmix.exceptions.IdentificationWarning")
@pytest.mark.parametrize("method", ["saem", "quad"])
def test_an_unbounded_precision_is_named_and_stops_short_of_rounding(method):
    rows = simulate_data(24, 4, rng=1)
    present = rows["y"] > 0
    rows["y"] = rows.groupby("subject")["y"].transform("max") * present
    with pytest.warns(ConvergenceWarning, match="precision grows without bound"):
        results = model("y ~ 1", rows, re_formula="1 | 0").fit(method)
    assert not results.converged
    assert list(results.pvalues.dropna().index) == ["presence_Intercept"]

    # So narrow a Beta is normal on the logit scale, with this variance about each value.
    mean, _, phi, sd = results.params
    y, groups = rows["y"][present], rows["subject"][present]
    sizes, level = y.groupby(groups).size(), y.groupby(groups).first()
    spread = level * (1 - level)
    limit = (
        stats.norm.logpdf(logit(level), mean, sd)
        - sizes * np.log(spread)
        + (sizes - 1) / 2 * np.log(phi * spread / (2 * np.pi))
        - np.log(sizes) / 2
    )
    presence = stats.bernoulli.logpmf(present, present.mean())
    assert results.llf == pytest.approx(limit.sum() + presence.sum(), abs=0.01)
    with pytest.warns(ConvergenceWarning, match="'y ~ 1' did not converge"):
        compare(results)


@pytest.mark.parametrize("extreme", [{"phi": 1e20}, {"sd_presence_Intercept": 1e3}])
def test_a_likelihood_beyond_reach_is_nan(data, extreme):
    results = fit("y ~ treat", data)
    assert np.isnan(results.model.loglike(results.params.to_dict() | extreme))


def test_without_zeros_the_abundance_part_stands_alone(data):
    with pytest.warns(SpecificationWarning, match="no zeros"):
        results = fit("y ~ treat", data[data["y"] > 0], re_cov="full")
    both = fit("y ~ treat", data).params
    assert_allclose(results.params, both[~both.index.str.contains("presence")], rtol=1e-4)
    assert (results.get_prediction(which="presence").conf_int() == 1).all(axis=None)
    assert_allclose(results.predict(), results.predict(which="abundance"))


def test_inflated_ones_add_a_logistic_model_of_the_non_zero_rows(data):
    data.loc[(data["y"] > 0) & (data.index % 5 == 0), "y"] = 1
    results = fit("y ~ time", data, ones="inflate", one_formula="treat")
    present = data[data["y"] > 0]
    theirs = sm.Logit(present["y"] == 1, sm.add_constant(present["treat"])).fit(disp=False)
    assert_allclose(
        results.params[["one_Intercept", "one_treat"]], theirs.params, atol=1e-4
    )
    assert_allclose(results.bse[["one_Intercept", "one_treat"]], theirs.bse, rtol=1e-4)
    beta = fit("y ~ time", data[data["y"] < 1])
    assert_allclose(
        results.params.filter(like="abundance"),
        beta.params.filter(like="abundance"),
        atol=1e-4,
    )


def test_squeezing_moves_only_the_non_zero_values_and_says_so(data):
    data.loc[0, "y"] = 1
    results, n = fit("y ~ time", data, ones="squeeze"), (data["y"] > 0).sum()
    by_hand = data.assign(y=np.where(data["y"] > 0, (data["y"] * (n - 1) + 0.5) / n, 0))
    assert results.llf == pytest.approx(fit("y ~ time", by_hand).llf)
    assert "Smithson" in str(results.summary())
    assert results.update(". ~ .").llf == results.llf
