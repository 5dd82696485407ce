"""Ordered Beta, counts with a zero part, and random effects in the ones and precision."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, log_expit, logsumexp

import zibrmix
from tests.conftest import fit, model
from tests.twins import joint_twin
from tests.twins.joint_twin import Kind
from zibrmix.estimation.blocks.outer_block import make_block
from zibrmix.estimation.integration.likelihood import sharpened
from zibrmix.estimation.integration.rules import make_rule
from zibrmix.exceptions import (
    ComparisonError,
    ConvergenceWarning,
    DataError,
    FormulaError,
    IdentificationWarning,
    SeparationWarning,
    SpecificationWarning,
)

KINDS = dict(joint_twin.KINDS)
_INFLATED, _PRECISION = KINDS["Inflated negative binomial"], KINDS["Random precision"]
_COUNTS = {name: value for name, value in _INFLATED.truth.items() if name != "theta"}
_TRIALS = KINDS["Inflated beta-binomial"]
KINDS |= {
    "Inflated Poisson": Kind(_INFLATED.formula, _COUNTS, {"family": "poisson"}),
    "Hurdle binomial": Kind(
        _TRIALS.formula,
        _COUNTS | {"abundance_Intercept": -2.0},
        {"family": "binomial", "zeros": "hurdle"},
    ),
    "Hurdle beta-binomial": Kind(
        _TRIALS.formula,
        _TRIALS.truth | {"abundance_Intercept": -1.5},
        {"family": "betabinomial", "zeros": "hurdle"},
    ),
    "Logit-normal, random precision": replace(
        _PRECISION, options={"family": "logitnormal", "zeros": "none"}
    ),
}
each_kind = pytest.mark.parametrize("name", KINDS)


def n_nodes(name):
    """A high precision leaves a subject's mean little room."""
    return 181 if "precision" in name else 61


@cache
def rows_of(name):
    return joint_twin.simulate(KINDS[name], np.random.default_rng(3), 30, 6)


@cache
def fitted(name, re_cov="block", method="quad"):
    kind = KINDS[name]
    return fit(kind.formula, rows_of(name), method=method, re_cov=re_cov, **kind.options)


@each_kind
@pytest.mark.parametrize("re_cov", ["block", "full"])
def test_both_methods_reach_the_maximum_of_a_plain_integral(name, re_cov):
    results = fitted(name, re_cov)
    params, covariance = results.params.to_dict(), results.cov_params().fillna(0).to_numpy()
    best = joint_twin.maximum(KINDS[name], params, covariance, rows_of(name), n_nodes(name))
    for method in ("quad", "saem"):
        assert fitted(name, re_cov, method).converged
        assert abs(fitted(name, re_cov, method).llf - best) < 0.005


@each_kind
def test_standard_errors_are_those_of_the_plain_integrals_curvature(name):
    results = fitted(name)
    move = results.cov_params().to_numpy() @ np.cos(np.arange(len(results.params)))
    move *= 0.02 / np.sqrt(move @ np.linalg.solve(results.cov_params(), move))
    values = [
        joint_twin.log_likelihood(
            KINDS[name],
            (results.params + side * move).to_dict(),
            rows_of(name),
            n_nodes(name),
        )
        for side in (-1, 0, 1)
    ]
    assert_allclose(np.diff(values, 2) / 0.02**2, -1, rtol=0.02)


def test_full_covariance_links_all_of_a_factors_effects():
    ones = KINDS["Random ones"]
    presence = {"presence_Intercept": 1.0, "sd_presence_Intercept": 1.0}
    kind = Kind("y ~ time | 1", ones.truth | presence, ones.options | {"zeros": "hurdle"})
    rows = joint_twin.simulate(kind, np.random.default_rng(1), 40, 6)
    results = fit(kind.formula, rows, re_cov="full", **kind.options)
    assert results.params.index.str.startswith("cor_").sum() == 3
    exact = joint_twin.log_likelihood(kind, results.params.to_dict(), rows, 41)
    assert abs(results.llf - exact) < 0.005


@each_kind
@pytest.mark.parametrize("re_cov", ["block", "full"])
def test_moments_and_draws_agree_with_a_plain_simulation(name, re_cov):
    results, kind, n = fitted(name, re_cov), KINDS[name], 6000
    truth = results.params.to_dict()
    theirs = joint_twin.simulate(kind, np.random.default_rng(0), 2 * n, 1, truth)[::2]
    scale = joint_twin.TRIALS if "binomial" in kind.family else 1
    new, y = theirs.assign(subject=np.arange(n)), theirs["y"] / scale
    ours = results.simulate(exog=new, rng=1) / scale
    assert ours.shape == y.shape == (n,)
    assert stats.ks_2samp(ours, y, method="asymp").pvalue > 1e-3
    inside = y[(y > 0) & ((y < 1) | (kind.family in joint_twin.LAWS))]
    for which, values in (("mean", y), ("var", (y - y.mean()) ** 2), ("nonzero", inside)):
        predicted = results.predict(new[:1], which=which).iloc[0]
        assert abs(predicted - values.mean()) < 4 * values.sem(), which


@pytest.mark.parametrize("name", [n for n in KINDS if KINDS[n].family in joint_twin.LAWS])
def test_a_counts_moments_are_sums_over_its_probabilities(name):
    results, kind = fitted(name), KINDS[name]
    new, params = (
        pd.DataFrame({"treat": [1], "time": [0.5], "trials": 20, "y": 0}),
        results.params,
    )
    eta = joint_twin.predictors(params.to_dict(), new, {})
    k = np.arange(21.0 if "binomial" in kind.family else 900.0)
    log_p = joint_twin.log_density(kind, params, k, eta)[0]
    assert abs(logsumexp(log_p)) < 1e-10
    p, y = np.exp(log_p), k / (20 if "binomial" in kind.family else 1)
    exact = {"mean": p @ y, "var": p @ y**2 - (p @ y) ** 2, "nonzero": p @ y / (1 - p[0])}
    for which, value in exact.items():
        assert_allclose(results.predict(new, which=which, effects="zero"), value, 1e-8)


def test_ordered_betas_chances_follow_its_cut_points():
    results = fitted("Ordered Beta")
    new, params = {"treat": [0], "time": [0.0]}, results.params
    z, weights = np.polynomial.hermite_e.hermegauss(80)
    eta = params["abundance_Intercept"] + params["sd_abundance_Intercept"] * z
    positive, one = (expit(eta - params[cut]) for cut in ("cut_lower", "cut_upper"))
    exact = {"presence": positive, "mean": one + (positive - one) * expit(eta)}
    for which, values in exact.items():
        assert_allclose(
            results.predict(new, which=which), np.average(values, weights=weights)
        )
    assert_allclose(results.predict(new, which="one"), one @ weights / (positive @ weights))


@each_kind
def test_all_that_follows_a_fit(name, tmp_path):
    results, rows = fitted(name), rows_of(name)
    smaller = results.update(". ~ . - time")
    ratio = results.drop1().loc[("time", "abundance")]
    assert_allclose(ratio["statistic"], results.compare_lr_test(smaller)[0], atol=0.01)
    assert abs(results.update().llf - results.llf) < 1e-6

    effects = (
        results.effect_sizes().query("term == 'time' and measure == 'abundance'").iloc[0]
    )
    wald = results.conf_int().loc["abundance_time"].to_numpy()
    # A Beta's effect size is that of the logit-normal family.
    scored = results.update(family=effects["family"]).conf_int().loc["abundance_time"]
    assert_allclose(
        effects[["ci_lower", "ci_upper"]].astype(float), scored, atol=np.ptp(scored) / 3
    )
    profile = results.conf_int(method="profile", params="abundance_time")
    assert_allclose(profile.iloc[0], wald, atol=np.ptp(wald) / 10)
    robust = results.get_robustcov_results("jackknife").bse["abundance_time"]
    assert 0.6 < robust / results.bse["abundance_time"] < 1.6

    margins = results.get_margeff(variables=["time"], exog=rows[:30])
    assert margins["estimate"].iloc[0] * results.params["abundance_time"] > 0
    assert (results.marginal_means("treat")["std_err"] > 0).all()
    own = results.get_prediction(rows[:3], effects="subject").summary_frame()
    assert (own["ci_lower"] < own["predicted"]).all()
    assert results.check_residuals(n_sim=99)["pvalue"].min() >= 0.01
    assert len(results.random_effects) == 30
    assert results.r2().loc["abundance", "conditional"] > 0.1

    results.save(tmp_path / "fit.zibr")
    loaded = zibrmix.load(tmp_path / "fit.zibr")
    assert str(loaded.summary()) == str(results.summary())
    assert_allclose(loaded.predict(rows), results.predict())


@each_kind
def test_plots(name):
    import matplotlib.pyplot as plt

    results = fitted(name)
    for plot in (
        results.plot_residuals,
        results.plot_random_effects,
        results.plot_trace,
    ):
        assert plot().axes
    assert results.plot_fit("time", by="treat").axes
    plt.close("all")


@pytest.mark.parametrize("name", joint_twin.KINDS)
def test_a_second_factor_is_integrated_too(name):
    """Its variance can only add, and is that of a plain integral over each pair."""
    kind, rows = KINDS[name], rows_of(name)
    rows = rows.assign(cage=rows["subject"] // 2)
    options = kind.options | (
        {"re_formula": "1 | 0"} if kind.family in joint_twin.LAWS else {}
    )
    results = fit(kind.formula, rows, "cage + subject", **options)
    assert results.converged
    assert results.llf > fit(kind.formula, rows, **options).llf - 0.005
    params = {key.removesuffix("[subject]"): value for key, value in results.params.items()}
    sd, (z, weights) = (
        params.pop("sd_abundance_Intercept[cage]"),
        np.polynomial.hermite_e.hermegauss(15),
    )
    shifted = [
        params | {"abundance_Intercept": params["abundance_Intercept"] + sd * x} for x in z
    ]
    exact = sum(
        logsumexp(
            [joint_twin.log_likelihood(kind, p, cage, 41) for p in shifted],
            b=weights / weights.sum(),
        )
        for _, cage in rows.groupby("cage")
    )
    assert abs(results.llf - exact) < 0.01


@pytest.mark.parametrize(("bound", "cut"), [(0, "cut_lower"), (1, "cut_upper")])
def test_a_bound_that_never_occurs_has_no_cut_point(bound, cut):
    rows = rows_of("Ordered Beta").query("y != @bound")
    results = fit("y ~ time", rows, family="ordbeta")
    assert cut not in results.params
    assert f"has no {cut}" in " ".join(results.summary().notes)
    exact = joint_twin.log_likelihood(KINDS["Ordered Beta"], results.params.to_dict(), rows)
    assert_allclose(results.llf, exact, atol=1e-4)
    assert not (results.simulate(20) == bound).any(axis=None)


def test_ordered_beta_without_bounds_is_beta():
    rows = rows_of("Ordered Beta").query("0 < y < 1")
    ordered, plain = (
        fit("y ~ time | treat", rows, family="ordbeta"),
        fit("y ~ time | treat", rows, zeros="none"),
    )
    pd.testing.assert_series_equal(ordered.params, plain.params, atol=1e-5)


def test_an_arm_of_zeros_separates():
    for name in ("Ordered Beta", "Inflated negative binomial"):
        kind, rows = KINDS[name], rows_of(name)
        rows = rows.assign(y=rows["y"] * (1 - rows["treat"]))
        with pytest.warns(SeparationWarning, match="abundance_treat"):
            results = fit(kind.formula, rows, **kind.options)
        control = fit(
            kind.formula.replace("treat + ", "").replace("treat", "1"),
            rows.query("treat == 0"),
            **kind.options,
        )
        assert_allclose(results.llf, control.llf, atol=2e-3)
        assert results.predict({"treat": [1], "time": [0.0]}).iloc[0] < 1e-6


def test_arrays_take_these_models():
    for name in ("Ordered Beta", "Hurdle negative binomial"):
        rows, options = rows_of(name), KINDS[name].options
        x = rows[["treat", "time"]].assign(Intercept=1.0)
        presence = (
            {"exog_presence": x[["Intercept", "treat"]]} if "zeros" in options else {}
        )
        results = zibrmix.ZIBRMixed(
            rows["y"], x, groups=rows["subject"], **presence, **options
        ).fit("quad")
        assert_allclose(results.llf, fitted(name).llf, atol=1e-4)
        assert_allclose(results.predict(x, **presence), fitted(name).predict(), rtol=1e-3)


def plain_counts():
    """Return counts with fewer zeros than their law would have."""
    rows = zibrmix.simulate_data(30, family="negbin", abundance={"Intercept": 1.0}, rng=5)
    return rows.assign(y=rows["y"].mask((rows["y"] == 0) & (rows.index % 2 == 0), 1))


@pytest.mark.parametrize("method", ["saem", "quad"])
def test_inflation_that_runs_to_zero_gives_the_plain_fit(method, tmp_path):
    rows = plain_counts()
    plain = fit("y ~ time", rows, method=method, family="negbin")
    with pytest.warns(SeparationWarning, match=r"runs to zero.*update\(zeros='none'\)"):
        results = fit("y ~ time | 1", rows, method=method, family="negbin")
    assert results.converged
    assert results.llf == plain.llf
    assert_allclose(results.bse[plain.bse.index], plain.bse)
    assert results.bse.drop(plain.bse.index).isna().all()
    assert_allclose(results.predict(), plain.predict(), rtol=1e-8)
    assert_allclose(results.update(zeros="none").llf, plain.llf, atol=1e-3)
    assert results.compare_lr_test(plain)[1] == 1
    assert_allclose(results.drop1().iloc[0, 0], plain.drop1().iloc[0, 0], atol=0.01)
    assert np.isfinite(results.effect_sizes()["ci_lower"].iloc[0])
    assert results.get_prediction(rows[:1]).se.notna().all()
    results.save(tmp_path / "fit.zibr")
    assert str(zibrmix.load(tmp_path / "fit.zibr").summary()) == str(results.summary())


def test_inflation_can_vanish_in_one_arm():
    rows = zibrmix.simulate_data(30, family="poisson", abundance={"Intercept": 3}, rng=1)
    rows.loc[(rows["treat"] == 1) & (rows.index % 3 == 0), "y"] = 0
    with pytest.warns(SeparationWarning, match="in some rows"):
        results = fit("y ~ time | treat", rows, family="poisson", re_formula="1 | 0")
    assert (
        results.bse.isna().tolist() == results.bse.index.str.startswith("presence").tolist()
    )


def test_subjects_with_only_excess_zeros_are_named():
    rows = zibrmix.simulate_data(
        30, 12, family="poisson", abundance={"Intercept": 3}, rng=1
    )
    rows.loc[rows["subject"] % 3 == 0, "y"] = 0
    with pytest.warns(ConvergenceWarning, match="only excess zeros"):
        assert not fit("y ~ 1 | 1", rows, family="poisson").converged


def test_a_hurdle_with_a_logarithmic_tail_is_named():
    rng = np.random.default_rng(0)
    y = rng.zipf(1.7, 300).clip(max=1e5) * rng.integers(2, size=300)
    with pytest.warns(IdentificationWarning, match="logarithmic series"):
        fit(
            "y ~ 1",
            pd.DataFrame({"y": y}),
            None,
            re_formula="0",
            family="negbin",
            zeros="hurdle",
        )


def test_zero_parts_need_more_than_one_trial():
    rows = plain_counts().eval("y = y > 0")
    for zeros in ("inflate", "hurdle"):
        with pytest.raises(DataError, match="one trial in every row"):
            model("y ~ time", rows, family="binomial", zeros=zeros)
    with pytest.raises(FormulaError, match="takes zeros='none'"):
        model("y ~ time", rows_of("Ordered Beta"), family="ordbeta", zeros="hurdle")


def test_comparisons_know_what_is_nested():
    rows, inflated = rows_of("Inflated Poisson"), fitted("Inflated Poisson")
    one = fit("y ~ treat + time | 1", rows, family="poisson", re_formula="1 | 0")
    plain, hurdle = one.update(zeros="none"), inflated.update(zeros="hurdle")
    statistic, pvalue, df = one.compare_lr_test(plain)
    assert df == 1
    assert_allclose(pvalue, stats.chi2.sf(statistic, 1) / 2)
    for pair in ((hurdle, plain), (hurdle, one), (inflated, hurdle)):
        with pytest.raises(ComparisonError, match="treatment of zeros"):
            pair[0].compare_lr_test(pair[1])
    table = zibrmix.compare(plain, inflated, hurdle)
    assert table["pvalue"].notna().tolist() == [False, True, False]

    ordered = fitted("Ordered Beta")
    separate = ordered.update(
        family="beta", ones="inflate", one_formula="treat + time + (1 | subject)"
    )
    assert zibrmix.compare(ordered, separate)["aic"].argmin() == 0
    assert_allclose(separate.update(family="ordbeta").llf, ordered.llf)
    with pytest.raises(ComparisonError, match="different families"):
        separate.compare_lr_test(ordered)


def test_random_ones_and_precisions_are_tested_on_the_boundary():
    results = fitted("Random precision")
    statistic, pvalue, df = results.compare_lr_test(results.update(". ~ . | 1"))
    assert df == 1
    assert_allclose(pvalue, stats.chi2.sf(statistic, 1) / 2)
    with pytest.warns(SpecificationWarning, match=r"cluster.*treat \+ \(1 \| subject\)"):
        fixed = fitted("Random ones").update(one_formula="treat")
    assert fitted("Random ones").compare_lr_test(fixed)[2] == 1


def test_groups_add_no_effects_to_the_ones_or_the_precision():
    rows, options = rows_of("Random ones"), {"zeros": "none", "ones": "inflate"}

    def deviations(formula, groups, **more):
        results = fit(formula, rows, groups, one_formula="(1 | subject)", **options, **more)
        assert results.update().params.index.equals(results.params.index)
        return [name.split("_")[1] for name in results.params.index if name[:3] == "sd_"]

    assert deviations("y ~ time", "subject") == ["abundance", "one"]
    assert deviations("y ~ time", rows["subject"]) == ["abundance", "one"]
    assert deviations("y ~ time + (1 | subject)", None) == ["abundance", "one"]
    assert deviations("y ~ time", None) == ["one"]
    assert deviations("y ~ time", "subject", re_formula="0") == ["one"]
    assert deviations("y ~ time | (1 | subject)", None) == ["one", "precision"]


@pytest.mark.filterwarnings("ignore::zibrmix.exceptions.SpecificationWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"family": "ordbeta"},
        {"family": "negbin", "zeros": "inflate"},
        {"family": "negbin", "zeros": "hurdle"},
        {"family": "betabinomial", "zeros": "inflate"},
        {"family": "betabinomial", "zeros": "hurdle"},
        {"family": "beta", "formula": "~ treat | treat | (1 | subject)"},
    ],
    ids=str,
)
def test_a_study(options, tmp_path):
    table, sheet = zibrmix.datasets.load_example_study()
    table, options = table.iloc[:, [0, 4]].assign(rest=10**6), dict(options)
    study = zibrmix.fit_taxa(
        options.pop("formula", "~ treat"), table, sheet, "subject", **options
    )
    found = study.discoveries().query("part == 'overall' or part == 'joint'")
    assert "taxon01" in set(found["taxon"])
    assert "taxon05" not in set(found["taxon"])
    effect = study.effect_sizes.query("taxon == 'taxon01' and measure == 'abundance'").iloc[
        0
    ]
    assert 0 < effect["ci_lower"] < effect["estimate"] < effect["ci_upper"]
    study.save(tmp_path / "study.zibr")
    pd.testing.assert_frame_equal(zibrmix.load(tmp_path / "study.zibr").tests, study.tests)
    study.write_report(tmp_path / "report.html")


def test_a_hurdle_without_zeros_is_the_truncated_law():
    rows = rows_of("Hurdle negative binomial")
    with pytest.warns(SpecificationWarning, match="truncated at zero"):
        results = fit(
            "y ~ treat + time", rows.query("y > 0"), family="negbin", zeros="hurdle"
        )
    whole = fitted("Hurdle negative binomial").params
    assert_allclose(results.params, whole[results.params.index], atol=1e-3)


@pytest.mark.filterwarnings("ignore::zibrmix.exceptions.SeparationWarning")
def test_four_correlated_intercepts_with_presence_separated():
    rng, rows = np.random.default_rng(3), pd.DataFrame({"subject": np.arange(1920) // 48})
    late = (np.arange(1920) % 2).astype(float)
    u = rng.multivariate_normal(np.zeros(4), 0.4 + np.diag([0.1, 1.5, 2, 0.1]), 40)
    u = u[rows["subject"]].T
    mean, phi = expit(0.3 + 0.6 * late + u[0]), np.exp(2 + u[3])
    y = rng.beta(mean * phi, (1 - mean) * phi).clip(0.01, 0.99)
    y[rng.random(1920) < expit(-3 + late + u[2])] = 1
    y[(rng.random(1920) > expit(3 + u[1])) & (late == 0)] = 0
    part = "late + (1 | subject)"
    results = fit(
        f"y ~ {part} | {part} | {part}",
        rows.assign(y=y, late=late),
        groups=None,
        ones="inflate",
        one_formula=part,
        re_cov="full",
    )
    assert results.converged and np.isnan(results.bse["presence_late"])

    # Importance sampling in plain NumPy, about each subject's reported posterior.
    names = [name.removesuffix("_Intercept") for name in results.cov_re.index]
    prior, total = stats.multivariate_normal(cov=results.cov_re), 0.0
    for subject, centre in results.random_effects.iterrows():
        spread = results.random_effects_cov.loc[subject]
        proposal = stats.multivariate_t(centre, spread, df=10, seed=subject)
        draws, own = proposal.rvs(2000), (rows["subject"] == subject).to_numpy()
        eta = {
            name: results.params[f"{name}_Intercept"]
            + results.params[f"{name}_late"] * late[own]
            + draws[:, [k]]
            for k, name in enumerate(names)
        }
        mean, phi = expit(eta["abundance"]), np.exp(eta["precision"])
        inside = stats.beta.logpdf(y[own].clip(0.01, 0.99), mean * phi, (1 - mean) * phi)
        non_zero = np.where(
            y[own] == 1, log_expit(eta["one"]), log_expit(-eta["one"]) + inside
        )
        logs = log_expit(eta["presence"]) + np.where(y[own] > 0, non_zero, -eta["presence"])
        weights = logs.sum(axis=1) + prior.logpdf(draws) - proposal.logpdf(draws)
        total += logsumexp(weights) - np.log(2000)
    assert results.llf == pytest.approx(total, abs=0.15)  # three errors of this sample


@pytest.mark.parametrize("zeros", ["none", "inflate"])
@pytest.mark.parametrize("start", [-20, 0, 8])
def test_a_precise_beta_binomials_modes_are_found_from_far_off(start, zeros):
    rng, rows = np.random.default_rng(0), pd.DataFrame({"subject": np.arange(120) // 6})
    mean = expit(-2 + 1.5 * rng.normal(size=20))[rows["subject"]]
    rows["y"] = rng.binomial(20_000, rng.beta(5000 * mean, 5000 * (1 - mean)))
    if zeros == "inflate":
        rows["y"] *= rng.random(120) < expit(1 + rng.normal(size=20))[rows["subject"]]
    results = fit("cbind(y, 20000 - y) ~ 1", rows, family="betabinomial", zeros=zeros)
    (block,) = results._fit.solution.blocks
    rule = make_rule(make_block(results._fit.problem, block.parts))
    rule.centres[:, 0] = start
    found = sharpened(rule, rule(block.theta))
    assert found.value == pytest.approx(results.llf, abs=1e-3)
