"""Wald tests, robust covariances, profiles and the bootstrap."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, stats

from tests.conftest import fit, model
from zibrmix import simulate_data
from zibrmix.exceptions import FormulaError, SpecificationWarning, ZIBRError


def test_every_name_works_as_written_in_a_hypothesis(data):
    data["a<b>_&%|, = -1"] = data["age"]
    results = fit(
        "y ~ site * I(time^2) + `a<b>_&%|, = -1` | C(site, Treatment('west'))",
        data,
        re_cov="full",
    )
    for name in results.params.index:
        test = results.t_test(f"2 * {name} = -1e-1")
        assert test.tvalue[0] == pytest.approx(
            (results.params[name] + 0.05) / results.bse[name]
        )


def test_wald_tests_match_their_definition(results):
    names = ["abundance_treat", "presence_treat"]
    estimate = results.params[names]
    statistic = estimate @ np.linalg.solve(results.cov_params().loc[names, names], estimate)
    matrix = np.eye(len(results.params))[results.params.index.get_indexer(names)]
    redundant = "abundance_treat = 0, presence_treat = 0, abundance_treat = presence_treat"
    for hypothesis in (", ".join(names), names, matrix, (matrix, [0, 0]), redundant):
        test = results.wald_test(hypothesis)
        assert (test.statistic, test.pvalue) == pytest.approx(
            (statistic, stats.chi2.sf(statistic, 2))
        )
    with pytest.warns(SpecificationWarning, match="interacts"):
        terms = results.wald_test_terms("treat")
    assert terms.loc[("treat", "joint"), "statistic"] == pytest.approx(statistic)


@pytest.mark.parametrize(
    ("hypothesis", "message"),
    [
        ("abundance_tret = 0", "Did you mean 'abundance_treat'"),
        ("phi * phi = 1", "Cannot read"),
        ("phi = 1, phi = 2", "contradict"),
        ([1, 0], "a column for each"),
    ],
)
def test_bad_hypotheses(results, hypothesis, message):
    with pytest.raises(FormulaError, match=message):
        results.wald_test(hypothesis)


def test_the_sandwich_is_statsmodels_for_a_plain_logistic_part(data):
    ours = model("y ~ 1 | treat + time", data, re_formula="0").fit(cov_type="cluster")
    theirs = sm.Logit(data["y"] > 0, sm.add_constant(data[["treat", "time"]])).fit(
        disp=False,
        cov_type="cluster",
        cov_kwds={"groups": pd.factorize(data["subject"])[0], "use_correction": False},
    )
    assert_allclose(
        ours.bse.filter(like="presence"), theirs.bse * np.sqrt(60 / 59), rtol=1e-4
    )


def test_the_jackknife_takes_one_newton_step_without_each_subject(data):
    # With a precision formula, the parameters are those in which the step is taken.
    formula = "y ~ treat + time | treat | treat"
    results, steps = fit(formula, data), []
    for subject in data["subject"].unique():
        rest = model(formula, data[data["subject"] != subject])
        steps.append(
            np.linalg.solve(rest.hessian(results.params), rest.score(results.params))
        )
    covariance = np.cov(steps, rowvar=False) * 59**2 / 60
    assert_allclose(results.get_robustcov_results().cov_params(), covariance, atol=1e-5)
    influence = results.get_influence()[results.params.index]
    assert_allclose(influence, np.array(steps) / results.bse.to_numpy(), atol=1e-3)


@pytest.mark.parametrize(("first", "reml"), [(0, False), (8, False), (16, True)])
def test_with_few_subjects_the_jackknife_is_that_of_real_refits(data, first, reml):
    subjects = data["subject"].unique()[
        [*range(first, first + 4), *range(-first - 5, -first - 1)]
    ]
    rows, formula = data[data["subject"].isin(subjects)], "y ~ treat + time | time"
    refits = [
        model(formula, rows[rows["subject"] != name]).fit("quad", reml=reml).fe_params
        for name in subjects
    ]
    results = model(formula, rows).fit(reml=reml, cov_type="jackknife")
    assert_allclose(results.bse[:5], np.sqrt(7 * np.var(refits, axis=0)), rtol=0.05)


@pytest.mark.parametrize("cov_type", ["cluster", "jackknife"])
def test_everything_honours_a_robust_covariance(results, data, cov_type):
    robust, name = results.get_robustcov_results(cov_type), "presence_Intercept"
    assert results.cov_type == "nonrobust" and robust.bse[name] != results.bse[name]
    pvalue = 2 * stats.t.sf(abs(robust.params[name] / robust.bse[name]), 59)
    assert [
        robust.pvalues[name],
        robust.t_test(name).pvalue,
        robust.wald_test(name).pvalue,
    ] == pytest.approx([pvalue] * 3)
    limits = robust.params[name] + stats.t.ppf([0.025, 0.975], 59) * robust.bse[name]
    assert_allclose(robust.conf_int().loc[name], limits)
    assert_allclose(
        robust.get_prediction({"treat": 0, "time": 0}, "linear-presence")
        .conf_int()
        .iloc[0],
        limits,
    )
    site = robust.wald_test_terms().loc[("site", "abundance")]
    assert site["pvalue"] == pytest.approx(stats.f.sf(site["statistic"], 2, 59))
    assert robust.t_test_pairwise("site")["pvalue"].iloc[0] == pytest.approx(
        robust.pvalues["abundance_site[T.north]"]
    )
    assert "P>|t|" in str(robust.summary())
    assert_allclose(results.model.fit(cov_type=cov_type).bse, robust.bse)


@pytest.mark.parametrize("cov_type", ["cluster", "jackknife"])
def test_a_coefficient_that_rests_on_one_subject_is_not_overconfident(data, cov_type):
    results = fit("y ~ I(subject == 'S31') | 1", data)
    assert results.get_robustcov_results(cov_type).bse.iloc[1] > 0.9 * results.bse.iloc[1]


def test_a_coefficients_profile_limits_are_where_an_offset_is_rejected(data):
    results = fit("y ~ treat + time", data, method="saem")
    for limit in results.conf_int(method="profile", params="presence_treat").iloc[0]:
        held = fit(f"y ~ treat + time | time + offset({limit} * treat)", data)
        assert 2 * (results.llf - held.llf) == pytest.approx(3.8415, abs=0.01)


@pytest.mark.filterwarnings("ignore:The response has no zeros")
@pytest.mark.parametrize(
    "name", ["phi", "sd_abundance_time", "cor_abundance_Intercept__abundance_time"]
)
def test_other_profile_limits_match_a_general_optimiser(name):
    rows = simulate_data(30, 6, presence={"Intercept": 50}, sd_slope=1.2, phi=30, rng=3)
    results = fit("y ~ 1", rows, re_formula="1 + time")
    free, start, unit = (
        results.params.index != name,
        results.params.to_numpy(),
        results.bse.to_numpy(),
    )
    for limit in results.conf_int(0.1, "profile", params=name).iloc[0]:

        def loss(move, limit=limit):
            params = np.where(free, start + unit * move, limit)
            return -results.model.loglike(params), -results.model.score(
                params
            ) * unit * free

        held = optimize.minimize(
            loss,
            0 * start,
            jac=True,
            method="L-BFGS-B",
            bounds=[(-2, 2)] * len(start),
            tol=1e-6,
        )
        assert 2 * (results.llf + held.fun) == pytest.approx(
            stats.chi2.ppf(0.9, 1), abs=0.02
        )


def test_a_profile_stops_at_zero_when_zero_is_not_rejected():
    results = fit("y ~ 1", simulate_data(30, 4, sd_presence=0.0, rng=2))
    lower, upper = results.conf_int(method="profile").loc["sd_presence_Intercept"]
    assert lower == 0 and results.params["sd_presence_Intercept"] < upper < 2


def test_the_bootstrap_agrees_with_wald_and_ignores_n_jobs(data, capsys):
    results = fit("y ~ treat", data)
    draws = results.bootstrap(200, disp=True)
    assert "200/200" in capsys.readouterr().err
    assert_allclose(draws.bse, results.bse, rtol=0.2)
    pd.testing.assert_frame_equal(
        results.bootstrap(12, n_jobs=2).params, draws.params[:12], check_exact=True
    )
    limits = results.conf_int(0.2, "bootstrap", n_boot=12)
    assert_allclose(limits, np.quantile(draws.params[:12], [0.1, 0.9], axis=0).T)


def test_the_bootstrap_likelihood_ratio_test_agrees_with_chi_square(data):
    full, null = fit("y ~ treat + age", data), fit("y ~ treat", data[::-1])
    test = full.bootstrap(150, restricted=null)
    statistic, pvalue, _ = full.compare_lr_test(null)
    assert test.statistic == statistic
    with pytest.raises(ZIBRError, match="only a test"):
        test.conf_int()
    assert test.pvalue == pytest.approx(pvalue, abs=0.12)
    assert stats.kstest(test.null_statistics, stats.chi2(2).cdf).pvalue > 0.01


def test_bad_interval_arguments(results):
    for call in (
        lambda: results.conf_int(95),
        lambda: results.conf_int(method="bca"),
        lambda: results.bootstrap(0),
    ):
        with pytest.raises(ZIBRError, match="must be"):
            call()
