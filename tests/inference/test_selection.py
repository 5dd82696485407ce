"""Comparing, cross-validating, dredging and averaging."""

import pickle
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import zibrmix
from tests.conftest import fit, model
from zibrmix.exceptions import (
    ComparisonError,
    ConvergenceWarning,
    FormulaError,
    IdentificationWarning,
    ZIBRError,
)
from zibrmix.inference.hypotheses.letters import compact_letters
from zibrmix.inference.selection import subsets
from zibrmix.inference.selection.independent import Partition

DATA = zibrmix.datasets.load_example()
DATA = DATA.assign(
    number=(codes := pd.factorize(DATA["subject"])[0]),
    cage=codes // 4,
    run=np.arange(len(DATA)) % 7,
    k=np.round(DATA["y"] * 100),
    visit=DATA.groupby("subject").cumcount(),
)
KINDS = {
    "plain": {},
    "slopes": {"re_formula": "1 + time"},
    "correlated": {"re_cov": "full", "family": "logitnormal"},
    "cages": {"groups": "cage/subject"},
    "serial": {"serial": "visit", "family": "logitnormal"},
    "inflated": {"family": "negbin", "zeros": "inflate"},
    "weighted": {"weights": "1 + treat"},
    "no groups": {"groups": None, "re_formula": "0"},
}


def fit_kind(kind, terms, rows=DATA):
    return fit(f"{'k' if kind == 'inflated' else 'y'} ~ {terms}", rows, **KINDS[kind])


def test_a_list_is_compared_by_the_criterion_asked_for(results):
    small = results.update(". ~ treat")
    table = zibrmix.compare([small, results], criterion="bic")
    k, n = len(results.params), results.nobs
    assert results.aicc == pytest.approx(results.aic + 2 * k * (k + 1) / (n - k - 1))
    assert table["aicc"].iloc[1] == results.aicc
    odds = np.exp((small.bic - results.bic) / 2)
    assert table["weight"].iloc[1] == pytest.approx(odds / (1 + odds))
    assert table["delta_se"].iloc[table["bic"].argmin()] == 0
    with pytest.raises(ZIBRError, match="criterion must be"):
        zibrmix.compare([small, results], criterion="waic")


def test_a_long_formula_is_shown_whole():
    formula = "y ~ treat + time + site + I(time**2) + treat:time | treat + time + site"
    table = zibrmix.compare(fit(formula, DATA), fit("y ~ 1", DATA))
    assert formula in repr(table) and formula in table.round(2)._repr_html_()


@pytest.mark.parametrize("kind", KINDS)
def test_the_units_log_likelihoods_add_up(kind):
    own = fit_kind(kind, "treat + time")._fit
    partition = Partition.of([own])
    assert partition.n_units == {"cages": 15, "no groups": len(DATA)}.get(kind, 60)
    assert partition.log_likelihoods(0, own).sum() == pytest.approx(
        own.solution.llf, abs=0.02
    )


def test_the_error_of_a_difference_comes_from_the_subjects():
    rows = DATA[DATA["number"] < 16]
    fits = [fit(f"y ~ {terms}", rows) for terms in ("1", "time")]
    differences = np.diff([leave_out(each, rows, refit=False) for each in fits], axis=0)
    shuffled = fit("y ~ time", rows.sample(frac=1, random_state=0))
    for pair in fits, [fits[0], shuffled]:
        error = zibrmix.compare(pair)["delta_se"].max()
        assert error == pytest.approx(2 * 4 * differences.std(ddof=1), abs=1e-3)


def leave_out(results, rows, refit=True):
    """Return each subject's log-likelihood, as that of all less that of the others."""
    values = []
    for subject in rows["subject"].unique():
        others = model(results.model.formula, rows[rows["subject"] != subject])
        params = others.fit("quad").params if refit else results.params
        values.append(results.model.loglike(params) - others.loglike(params))
    return np.array(values)


def test_leaving_out_each_subject_is_plain_refitting():
    rows = DATA[DATA["number"] % 3 == 0]
    fits = [fit(f"y ~ {terms}", rows) for terms in ("1", "time | 1")]
    plain = np.array([leave_out(each, rows) for each in fits])
    table = zibrmix.compare(fits, cv=100)
    assert_allclose(table["elpd"], plain.sum(axis=1), atol=0.01)
    assert_allclose(table["elpd_se"], 20**0.5 * plain.std(axis=1, ddof=1), atol=0.01)
    assert table["delta_elpd"].min() == pytest.approx(-np.ptp(plain.sum(axis=1)), abs=0.01)


@pytest.mark.parametrize("kind", ["cages", "serial", "inflated", "weighted"])
def test_left_out_units_fit_a_little_worse(kind):
    results = fit_kind(kind, "treat")
    optimism = results.llf - zibrmix.compare(results, cv=5)["elpd"].iloc[0]
    assert 0 < optimism < 4 * len(results.params)


def test_cross_validation_says_why_it_cannot_be_done():
    with pytest.raises(ComparisonError, match="linked by subject and run into 1"):
        zibrmix.compare(fit("y ~ 1", DATA, ["subject", "run"]), cv=5)
    with pytest.raises(ComparisonError, match="counts"):
        zibrmix.compare(fit("y ~ 1", DATA), fit("k ~ 1", DATA, family="negbin"), cv=5)
    rows = DATA.assign(lone=DATA["subject"] == DATA.loc[DATA["y"].idxmax(), "subject"])
    with pytest.warns(IdentificationWarning, match="level that the other folds lack"):
        table = zibrmix.compare(fit("y ~ 1", rows), fit("y ~ lone | 1", rows), cv=5)
    assert table["elpd"].isna().tolist() == [False, True]


def test_a_nested_pair_gets_the_score_test():
    large, small = fit("y ~ treat + site", DATA), fit("y ~ treat", DATA)
    expected = large.score_test_terms("site").loc[("site", "joint"), "pvalue"]
    assert zibrmix.compare(small, large)["pvalue_robust"].iloc[1] == expected
    slopes = zibrmix.compare(small, small.update(re_formula="1 + time")).iloc[1]
    assert slopes["pvalue"] > 0 and np.isnan(slopes["pvalue_robust"])


def test_a_line_is_tested_within_a_factor():
    rows = DATA.assign(step=DATA["visit"] % 3)
    line = fit("y ~ step | 1", rows)
    tests = [
        zibrmix.compare(line, fit(f"y ~ {terms} | 1", rows))["pvalue_robust"].iloc[1]
        for terms in ("factor(step)", "step + I(step == 1)")
    ]
    assert tests[0] == pytest.approx(tests[1], abs=0.02)


@pytest.mark.parametrize("kind", KINDS)
def test_a_subset_is_the_fit_of_its_formula(kind):
    models = fit_kind(kind, "treat + time | treat").dredge(keep="abundance_treat")
    assert len(models) == 4
    for name in models:
        own, plain = models[name], fit(name, DATA, **KINDS[kind])
        assert own.llf == pytest.approx(plain.llf, abs=0.02)
        assert list(own.params.index) == list(plain.params.index)
        assert_allclose(own.fe_params, plain.fe_params, atol=0.02)
        assert_allclose(
            own.bse[own.fe_params.index], plain.bse[own.fe_params.index], rtol=0.03
        )
        assert_allclose(own.fittedvalues, plain.fittedvalues, rtol=0.03, atol=1e-3)


def test_subsets_keep_marginality_rows_offsets_and_other_parts(tmp_path):
    rows = DATA.assign(time=DATA["time"].mask(DATA.index < 9), shift=DATA["run"] / 10)
    formula = "y ~ treat * time + offset(shift) + (1 | subject) | 1 | site"
    models = fit(formula, rows, None).dredge(n_jobs=2)
    terms = ["1", "treat", "time", "treat + time", "treat + time + treat:time"]
    rest = "offset(shift) + (1 | subject) | 1 | site"
    assert set(models) == {f"y ~ {each} + {rest}".replace("~ 1 +", "~") for each in terms}
    least = models[f"y ~ {rest}"]
    assert least.nobs == len(DATA) - 9
    assert least.update().llf == pytest.approx(least.llf, abs=1e-3)
    least.save(tmp_path / "least.zibr")
    assert zibrmix.load(tmp_path / "least.zibr").params.equals(least.params)
    assert pickle.loads(pickle.dumps(models)).table.equals(models.table)


def test_dredge_refuses_at_once(results):
    rng = np.random.default_rng(0)
    wide = DATA.assign(**{f"x{j}": rng.normal(size=len(DATA)) for j in range(7)})
    large = fit("y ~ " + " + ".join(f"x{j}" for j in range(7)), wide)
    with pytest.raises(ComparisonError, match=r"4,096 subsets.*keep="):
        large.dredge()
    assert len(large.dredge(keep=[f"x{j}" for j in range(6)])) == 4
    with pytest.raises(FormulaError, match="no term 'tme'"):
        results.dredge("tme")
    with pytest.raises(ComparisonError, match="REML"):
        results.update(reml=True).dredge()


def test_a_failed_subset_is_listed(monkeypatch):
    real = subsets.fit_block

    def failing(problem, parts, *rest):
        if parts[0].name == "abundance" and problem.layout.sizes["abundance"] == 1:
            raise ZIBRError("no luck")
        return real(problem, parts, *rest)

    monkeypatch.setattr(subsets, "fit_block", failing)
    with pytest.warns(ConvergenceWarning, match="no weight"):
        models = fit("y ~ treat | 1", DATA).dredge()
    assert models.table["status"].tolist() == ["ok", "failed: no luck"]
    assert models.importance.tolist() == [1] and "y ~ 1 | 1" in repr(models)


def test_predictions_are_averaged_on_the_response_scale():
    fits = {
        "beta": fit("y ~ treat + time", DATA),
        "smaller": fit("y ~ treat + time | treat", DATA),
    }
    models, new = zibrmix.ModelSet(fits), DATA.head(4)
    weights = models.table["weight"]
    assert 0.2 < weights["beta"] < 0.8 and models.best is fits[weights.idxmax()]
    expected = sum(weights[name] * each.predict(new) for name, each in fits.items())
    assert_allclose(models.predict(new), expected)
    mixed = zibrmix.ModelSet([fits["beta"], fits["beta"].update(family="logitnormal")])
    with pytest.raises(ComparisonError, match="differ in family"):
        mixed.average()


def test_letters_are_shared_exactly_by_the_means_that_do_not_differ():
    rng = np.random.default_rng(0)
    for _ in range(50):
        pairs = list(combinations(range(7), 2))
        differing = [pair for pair in pairs if rng.random() < 0.4]
        letters = compact_letters(rng.normal(size=7), differing)
        assert [(a, b) for a, b in pairs if not {*letters[a]} & {*letters[b]}] == differing


@pytest.mark.parametrize("method", ["tukey", "bonferroni", "sidak", "none"])
def test_an_adjusted_interval_ends_where_its_p_value_does(results, method):
    pvalue = results.t_test_pairwise("site", method=method)["pvalue_adjusted"].min()
    table = results.t_test_pairwise("site", method=method, alpha=pvalue)
    assert table[["ci_lower", "ci_upper"]].abs().min().min() < 1e-6


def test_marginal_effects_can_be_taken_at_a_point(results):
    at_means = DATA.assign(treat=DATA["treat"].mean(), time=DATA["time"].mean())
    effects = results.get_margeff("mean", "time", at="mean")
    above, below = (
        results.predict(at_means.eval(f"time = time + {h}")) for h in (1e-4, -1e-4)
    )
    assert effects.margeff == pytest.approx((above - below).mean() / 2e-4, rel=1e-5)
    held = results.get_margeff("mean", "treat", at={"time": 1})
    pair = results.marginal_means("treat", at={"time": 1}, pairwise=True)
    assert_allclose(held.margeff_se, pair["std_err"])
    assert "dy/dx" in str(held.summary())


def test_a_model_of_one_part_has_no_joint_rows():
    table = fit("k ~ treat", DATA, family="negbin").drop1()
    assert list(table.index) == [("treat", "abundance")]
