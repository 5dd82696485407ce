"""Likelihood-ratio tests, term tables and updates."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import zibrmix
from tests.conftest import fit, model
from zibrmix.exceptions import ComparisonError, FormulaError


def test_the_likelihood_ratio_test(data):
    full, null = fit("y ~ treat + time", data), fit("y ~ time", data[::-1])
    statistic, pvalue, df = full.compare_lr_test(null)
    assert (statistic, df) == (pytest.approx(2 * (full.llf - null.llf)), 2)
    assert pvalue == pytest.approx(stats.chi2.sf(statistic, 2))
    assert full.aic == pytest.approx(-2 * full.llf + 18)
    assert full.bic == pytest.approx(-2 * full.llf + 9 * np.log(324))


@pytest.mark.parametrize(
    ("full", "restricted", "df"),
    [
        ("factor(time)", "time", 8),
        ("poly(age, 2)", "I(age - 3)", 2),
        ("time", "offset(time)", 2),
        ("site", "I(site == 'west')", 2),
    ],
)
def test_nesting_is_judged_by_span(data, full, restricted, df):
    assert fit(f"y ~ {full}", data).compare_lr_test(fit(f"y ~ {restricted}", data))[2] == df


@pytest.mark.parametrize(
    ("restricted", "message"),
    [
        (lambda d: fit("y ~ age", d), "not nested.*'age'"),
        (lambda d: fit("y ~ time", d.assign(time=d["age"])), "not nested"),
        (lambda d: fit("y ~ time + offset(age / 99)", d), "not nested.*offset"),
        (lambda d: fit("y ~ time", d, "site"), "not nested.*grouping"),
        (lambda d: fit("y ~ 1", d, re_formula="0 + time"), "not nested.*random effects"),
        (lambda d: fit("y ~ treat * time", d), "swapped"),
        (lambda d: fit("y ~ time + treat", d), "same model"),
        (lambda d: fit("y ~ time", d[1:]), "different rows.*missing values"),
        (lambda d: fit("y ~ time", d.assign(y=d["y"] / 2)), "different responses"),
        (lambda d: model("y ~ time", d).fit(reml=True), "REML"),
        (
            lambda d: model("y ~ time", d).fit("quad", control=zibrmix.QuadControl(1)),
            "approximate",
        ),
        (lambda d: model("y ~ time", d), "Expected the results"),
    ],
)
def test_invalid_comparisons_are_refused_with_the_reason(data, restricted, message):
    with pytest.raises(ComparisonError, match=message):
        fit("y ~ treat + time", data).compare_lr_test(restricted(data))


@pytest.mark.parametrize(
    ("full", "restricted", "mixture"),
    [
        ({}, {"re_formula": "1 | 0"}, {1: 0.5}),
        ({}, {"re_formula": "0"}, {1: 0.5, 2: 0.25}),
        ({"re_formula": "1 + time | 1"}, {}, {1: 0.5, 2: 0.5}),
        ({"re_cov": "full"}, {}, {1: 1.0}),
    ],
)
def test_variances_are_tested_against_a_chi_bar_square(full, restricted, mixture):
    rows = zibrmix.simulate_data(60, 6, sd_slope=0.8, rng=1)
    statistic, pvalue, _ = fit("y ~ time", rows, **full).compare_lr_test(
        fit("y ~ time", rows, **restricted)
    )
    assert statistic > 0
    assert pvalue == pytest.approx(
        sum(w * stats.chi2.sf(statistic, df) for df, w in mixture.items())
    )


def test_monte_carlo_noise_never_makes_the_statistic_negative(data):
    twice = pd.concat([data.assign(copy=-1), data.assign(copy=1)], ignore_index=True)
    null = model("y ~ time", twice).fit()
    fits = [model("y ~ time + copy", twice).fit(rng=seed) for seed in range(12)]
    assert min(each.llf for each in fits) < null.llf
    assert all(0 <= each.compare_lr_test(null)[0] < 0.01 for each in fits)


def test_reml_fits_compare_only_their_random_effects(data):
    reml = model("y ~ time", data).fit(reml=True)
    assert reml.compare_lr_test(reml.update(re_formula="1 | 0"))[2] == 1
    for other in (". ~ 1", ". ~ I(10 * time)"):
        with pytest.raises(ComparisonError, match="different fixed effects"):
            zibrmix.compare(reml, reml.update(other))
    with pytest.raises(ComparisonError, match="reml=False"):
        reml.drop1()


def test_drop1_equals_separate_fits_and_respects_marginality(results):
    table = results.drop1()
    changes = {
        ("treat", "presence"): ". | . - treat",
        ("time", "presence"): ". | . - time",
        ("site", "abundance"): ". - site",
        ("site", "joint"): ". - site",
        ("treat:time", "abundance"): ". - treat:time",
        ("treat:time", "joint"): ". - treat:time",
    }
    assert list(table.index) == list(changes) == list(results.wald_test_terms().index)
    for key, change in changes.items():
        reduced = results.update(f". ~ {change}")
        expected = [*results.compare_lr_test(reduced), reduced.aic]
        assert_allclose(
            table.loc[key, ["statistic", "pvalue", "df", "aic"]], expected, rtol=1e-6
        )
    assert list(results.drop1("time : treat").index) == list(changes)[-2:]


@pytest.mark.parametrize("re_cov", ["block", "full"])
def test_drop1_keeps_the_rows_that_a_dropped_term_had_lost(data, re_cov):
    data.loc[:20, "age"] = np.nan
    full = fit("y ~ age + time", data, re_cov=re_cov)
    reduced = fit("y ~ time", data.dropna(), re_cov=re_cov)
    assert full.drop1().loc[("age", "joint"), "llf"] == pytest.approx(reduced.llf, abs=1e-4)
    assert full.update(". ~ . - age").llf == pytest.approx(reduced.llf)


@pytest.mark.parametrize(
    ("old", "change", "new"),
    [
        ("y ~ treat * time", ". ~ . - treat:time", "y ~ treat + time"),
        ("y ~ time | treat", "~ . + age", "y ~ time + age | treat + age"),
        ("y ~ time", ". ~ . | 1 | treat", "y ~ time | 1 | treat"),
        ("y ~ time | 1 | time", ". ~ . - time", "y ~ 1 | 1 | time"),
        ("y ~ 0 + site + time", ". ~ . - time", "y ~ 0 + site"),
        ("y ~ treat + time", ". ~ .^2", "y ~ treat + time + treat:time"),
        ("y ~ 1", ". ~ . + I(age / 2.5)", "y ~ I(age / 2.5)"),
        ("y ~ . - site", ". ~ . - age", "y ~ treat + time"),
        (
            "y ~ time + offset(age / 99)",
            "I(y / 2) ~ . - time",
            "I(y / 2) ~ offset(age / 99)",
        ),
        ("y ~ time + (1 | subject)", ". ~ . - time", "y ~ 1 + (1 | subject)"),
        (
            "y ~ time + (1 | subject)",
            ". ~ . | . - (1|subject)",
            "y ~ time + (1 | subject) | time",
        ),
    ],
)
def test_update_rewrites_the_formula(data, old, change, new):
    updated = fit(old, data).update(change)
    assert updated.model.formula == new
    assert updated.llf == pytest.approx(fit(new, data).llf)


def test_update_with_other_options_data_or_a_misspelt_term(data):
    results = fit("y ~ time + (1 | subject)", data, None)
    assert results.update(". ~ . - (1 | subject)").cov_re.empty
    assert results.update(data=data[:200]).nobs == 200
    assert (
        fit("y ~ time", data, data["subject"].to_numpy()).update(". ~ . + age").n_groups
        == 60
    )
    with pytest.raises(FormulaError, match="Did you mean 'time'"):
        results.update(". ~ . - tiem")


def test_compare_tabulates_criteria_and_nested_tests(data):
    fits = [fit(f"y ~ {terms}", data) for terms in ("1", "treat", "time", "treat + time")]
    table = zibrmix.compare(*fits)
    assert list(table["n_params"]) == [5, 7, 7, 9]
    evidence = np.exp([-each.aic / 2 for each in fits])
    assert_allclose(table["weight"], evidence / evidence.sum())
    assert list(table["pvalue"].isna()) == [True, False, True, False]
    assert table["pvalue"].iloc[3] == fits[3].compare_lr_test(fits[2])[1]
