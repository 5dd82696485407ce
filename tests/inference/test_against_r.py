"""Answers of glmmTMB, lme4, emmeans and model.matrix, from fixtures/make_r_answers.R."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, logit
from statsmodels.othermod.betareg import BetaModel

from tests.conftest import FIXTURES, fit, model
from zibrmix import QuadControl
from zibrmix.exceptions import SpecificationWarning

DATA = pd.read_csv(FIXTURES / "r_data.csv")
R = {
    case: rows["value"].to_numpy()
    for case, rows in pd.read_csv(FIXTURES / "r_answers.csv").groupby("case")
}
DESIGNS = [
    case
    for case in R
    if not case.startswith(("dispersion", "slope", "presence", "lmer", "toolkit"))
]
LAPLACE = QuadControl(n_nodes=1)


def test_laplace_with_a_precision_formula_is_glmmtmb():
    results = model("y ~ treat + time | x | treat", DATA).fit("quad", control=LAPLACE)
    assert results.llf == pytest.approx(R["dispersion llf"][0], abs=1e-5)
    assert_allclose(results.params, R["dispersion params"], atol=2e-4)
    assert_allclose(results.bse[:7], R["dispersion bse"], rtol=1e-3)
    assert any("is off by" in note for note in results.notes)


def test_laplace_with_a_slope_is_glmmtmb():
    results = model("y ~ treat + x + (1 + x | subject) | x", DATA).fit(
        "quad", control=LAPLACE
    )
    assert results.llf == pytest.approx(R["slope llf"][0], abs=1e-5)
    assert_allclose(results.params, R["slope params"], atol=2e-4, rtol=1e-4)


@pytest.mark.filterwarnings("ignore:The response has no zeros")
@pytest.mark.parametrize("reml", [False, True])
def test_the_logit_normal_part_is_lmer(reml):
    rows = DATA[DATA["y"] > 0]
    formula = "y ~ treat + x + (1 + x | subject)"
    results = model(formula, rows, family="logitnormal").fit(reml=reml)
    llf, *params = R[f"lmer {str(reml).upper()}"]
    log_jacobian = -np.log(rows["y"] * (1 - rows["y"])).sum()
    assert results.llf == pytest.approx(llf + log_jacobian, abs=1e-5)
    assert_allclose(results.params, params, atol=5e-4)


@pytest.mark.filterwarnings("ignore:The response has no zeros")
@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("outer", ["block", "run"])
def test_nested_and_crossed_factors_are_lmer(outer, reml):
    rows = DATA.assign(block=DATA["subject"] % 12, run=(DATA.index + 1) * 7 % 11).query(
        "y > 0"
    )
    rows["y"] = expit(logit(rows["y"]) + np.sin(rows[outer]))
    results = model("y ~ x", rows, ["subject", outer], family="logitnormal").fit(reml=reml)
    llf, *expected = R[f"lmer {outer} {str(reml).upper()}"]
    log_jacobian = -np.log(rows["y"] * (1 - rows["y"])).sum()
    assert results.llf == pytest.approx(llf + log_jacobian, abs=1e-5)
    assert_allclose([*results.params, *results.icc()["adjusted"]], expected, atol=5e-4)


@pytest.mark.parametrize("part", ["abundance", "presence"])
def test_r2_icc_trends_and_type_three_tests_are_performance_and_emmeans(part):
    results = fit("y ~ g * factor(treat) + g * x", DATA, family="logitnormal")
    shares = [*results.r2().loc[part], *results.icc().loc[(part, "subject")]]
    assert_allclose(shares, R[f"toolkit r2 {part}"], atol=1e-4)

    # lmer's errors take the variances as known; ours come from the whole Hessian.
    rtol = 0.01 if part == "abundance" else 2e-3
    options = {"by": "g", "which": f"linear-{part}", "over": "grid"}
    slopes = results.marginal_trends("x", **options)
    pairs = results.marginal_trends("x", **options, pairwise=True, method="tukey")
    found = np.r_[slopes["estimate"], slopes["std_err"], pairs["pvalue_adjusted"]]
    assert_allclose(found, R[f"toolkit trends {part}"], rtol=rtol, atol=1e-4)
    tests = results.wald_test_terms(type=3).xs(part, level="part")
    assert_allclose(tests["pvalue"], R[f"toolkit joint {part}"], rtol=rtol, atol=1e-3)


@pytest.mark.filterwarnings("ignore:The response has no zeros")
def test_the_beta_r2_is_that_of_performance_for_small_proportions():
    rows = DATA.query("y > 0").eval("y = y / 40")
    assert_allclose(fit("y ~ x", rows).r2().iloc[0], R["toolkit beta"], atol=0.01)


def test_presence_is_lme4_and_emmeans():
    results = fit("y ~ 1 | g * treat + x", DATA)
    names = results.params.filter(like="presence").index
    assert_allclose(results.params[names], R["presence params"], atol=1e-4)
    assert_allclose(results.bse[names[:-1]], R["presence bse"], rtol=1e-3)
    means = results.marginal_means("g", "linear-presence", over="grid")
    assert_allclose(
        np.r_[means["estimate"], means["std_err"]], R["presence emmeans"], rtol=1e-3
    )
    pairs = results.t_test_pairwise("g", part="presence")
    found = np.r_[-pairs["estimate"], pairs["std_err"], pairs["pvalue_adjusted"]]
    assert_allclose(found, R["presence pairs"], rtol=1e-3)


def test_pairwise_tests_use_the_reference_grid_of_emmeans():
    rows = DATA.assign(time=(DATA["time"] > 0.7) * 1.0)
    results = fit("y ~ 1 | g * (poly(x, 2) + I(time > 0.9))", rows, re_formula="0")
    for pairs in (
        results.t_test_pairwise("g", "presence", "tukey"),
        results.marginal_means(
            "g", "linear-presence", over="grid", pairwise=True, method="tukey"
        ),
    ):
        assert_allclose(
            np.r_[-pairs["estimate"], pairs["pvalue_adjusted"]],
            R["presence tukey"],
            rtol=1e-3,
        )


def test_without_random_effects_it_is_statsmodels_beta_model():
    rows = DATA[DATA["y"] > 0]
    with pytest.warns(SpecificationWarning, match="no zeros"):
        results = fit("y ~ treat + time | 1 | treat + x", rows, re_formula="0")
    theirs = BetaModel.from_formula(
        "y ~ treat + time", rows, exog_precision_formula="treat + x"
    ).fit(disp=False)
    assert results.llf == pytest.approx(theirs.llf, abs=1e-6)
    assert_allclose(results.params, theirs.params, atol=1e-4)
    assert_allclose(results.bse, theirs.bse, rtol=1e-3)
    assert (results.df_resid, results.aic) == (theirs.df_resid, pytest.approx(theirs.aic))


@pytest.mark.filterwarnings("ignore::zibrmix.exceptions.CollinearityWarning")
@pytest.mark.parametrize("terms", DESIGNS)
def test_designs_for_new_rows_are_those_of_r(terms):
    new = pd.DataFrame(
        {"x": [-5, 0.3, 6], "time": [0, 0.4, 1], "g": list("cab"), "treat": [1, 0, 1]}
    )
    matrix, _ = model(f"y ~ {terms}", DATA)._spec.matrix("presence", new)
    assert_allclose(matrix.ravel(), R[terms], atol=1e-9)
