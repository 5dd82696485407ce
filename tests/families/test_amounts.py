"""The Gaussian, lognormal and Gamma families, and a Tweedie whose power is held."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import zibrmix
from tests.conftest import FIXTURES, fit, model
from zibrmix import QuadControl
from zibrmix.cli import main
from zibrmix.exceptions import ComparisonError, DataError, ZIBRError

DATA = pd.read_csv(FIXTURES / "amount_data.csv")
R = {
    case: rows["value"].to_numpy()
    for case, rows in pd.read_csv(FIXTURES / "amount_answers.csv").groupby("case")
}
RANDOM = {
    "intercept": "(1 | subject)",
    "slope": "(1 + time | subject)",
    "cages": "(1 | subject) + (1 | cage)",
}
FAMILIES = {
    "gaussian": ("z", {"family": "gaussian"}),
    "gaussian, log": ("a", {"family": "gaussian", "link": "log"}),
    "lognormal": ("a", {"family": "lognormal"}),
    "gamma": ("a", {"family": "gamma"}),
    "hurdle lognormal": ("h", {"family": "lognormal", "zeros": "hurdle"}),
    "hurdle gamma": ("h", {"family": "gamma", "zeros": "hurdle"}),
}


def fitted(case, rows=DATA, terms="treat + time", reml=False, **more):
    response, options = FAMILIES[case]
    return model(f"{response} ~ {terms}", rows, **options | more).fit(reml=reml)


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("random", RANDOM)
def test_the_gaussian_is_lmer(random, reml):
    results = fitted(
        "gaussian", terms=f"treat + time + {RANDOM[random]}", reml=reml, groups=None
    )
    found = [results.llf, *results.params.iloc[:4]]
    assert_allclose(found, R[f"lmer {random} {str(reml).upper()}"], atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    ("case", "formula", "options"),
    [
        ("gamma", "a ~ treat + time", {"family": "gamma"}),
        (
            "gamma dispersion",
            "a ~ treat + time | treat",
            {"family": "gamma", "zeros": "none"},
        ),
        ("gamma hurdle", "h ~ treat + time | treat", {"family": "gamma"}),
        ("tweedie", "h ~ treat + time", {"family": "tweedie", "power": 1.3}),
    ],
)
def test_one_node_is_glmmtmb(case, formula, options):
    results = model(formula, DATA, **options).fit("quad", control=QuadControl(n_nodes=1))
    logs = np.log(results.params.filter(items=["shape", "dispersion"]))
    assert_allclose([results.llf, *results.fe_params, *logs], R[case], atol=1e-4, rtol=0)


def test_the_log_link_is_nonlinear_least_squares():
    results = fit("z ~ treat + time", DATA, re_formula="0", family="gaussian", link="log")
    assert_allclose([results.llf, *results.fe_params], R["gaussian log"], atol=1e-5)


@pytest.mark.parametrize("case", ["gamma", "lognormal", "gaussian, log"])
def test_the_maximum_is_that_of_a_plain_integrator(case):
    z, y = np.linspace(-7, 7, 1401), DATA["a"].to_numpy()[:, None]
    design = np.c_[np.ones(len(DATA)), DATA[["treat", "time"]]]

    def loglike(params):
        *beta, own, sd = params
        mean = np.exp((design @ beta)[:, None] + sd * z)
        logs = {
            "gamma": lambda: stats.gamma.logpdf(y, own, scale=mean / own),
            "lognormal": lambda: stats.lognorm.logpdf(y, own, scale=mean),
            "gaussian, log": lambda: stats.norm.logpdf(y, mean, own),
        }[case]()
        by_subject = logs.reshape(36, 5, -1).sum(axis=1) + stats.norm.logpdf(z)
        return special.logsumexp(by_subject, axis=1, b=z[1] - z[0]).sum()

    results = fitted(case)
    assert results.llf == pytest.approx(loglike(results.params), abs=0.002)
    best = optimize.minimize(lambda p: -loglike(p), results.params, options={"maxiter": 3})
    assert -best.fun - results.llf < 0.005


@pytest.mark.parametrize("more", [{}, {"groups": "cage/subject"}, {"serial": "time"}])
@pytest.mark.parametrize("case", ["gaussian", "lognormal", "hurdle gamma"])
def test_the_unit_does_not_matter(case, more):
    response, plain = FAMILIES[case][0], fitted(case, **more)
    n_values = np.count_nonzero(DATA[response])
    effects = plain.effect_sizes("treat").iloc[0]
    for unit in (1e-9, 1e9):
        scaled = fitted(case, DATA.assign(**{response: DATA[response] * unit}), **more)
        factor, own = (
            unit if case == "gaussian" else 1,
            scaled.effect_sizes("treat").iloc[0],
        )
        assert scaled.converged and len(scaled.notes) == len(plain.notes)
        assert scaled.llf + n_values * np.log(unit) == pytest.approx(plain.llf, abs=0.01)
        assert scaled.bse.iloc[1] / factor == pytest.approx(plain.bse.iloc[1], rel=0.01)
        assert own["pvalue"] == pytest.approx(effects["pvalue"], abs=0.005)
        assert own["ci_upper"] / factor == pytest.approx(effects["ci_upper"], rel=0.02)
        assert_allclose(
            scaled.fittedvalues / unit, plain.fittedvalues, rtol=0.01, atol=1e-3
        )


def test_a_gaussians_intervals_and_checks_follow_its_unit():
    plain, scaled = (
        fitted("gaussian", DATA.assign(z=DATA["z"] * u + 9 * u)) for u in (1, 1e7)
    )
    for method in ("wald", "profile", "score"):
        assert_allclose(
            scaled.conf_int(method=method) / 1e7, plain.conf_int(method=method), 2e-3
        )
    assert_allclose(
        scaled.get_robustcov_results().bse / 1e7, plain.get_robustcov_results().bse, 1e-3
    )
    assert_allclose(scaled.get_margeff()["std_err"] / 1e7, plain.bse.iloc[1:3], 1e-3)
    assert_allclose(scaled.r2(), plain.r2(), 1e-4)
    assert_allclose(scaled.check_residuals(), plain.check_residuals(), atol=0.01)


@pytest.mark.parametrize("case", FAMILIES)
def test_predicted_moments_are_those_of_the_draws(case):
    results = fitted(case, terms="treat")
    draws = results.simulate(1, exog=pd.DataFrame({"treat": 1, "subject": range(400_000)}))[
        0
    ]
    mean, variance = (
        results.predict({"treat": [1]}, which)[0] for which in ("mean", "var")
    )
    assert draws.mean() == pytest.approx(mean, rel=0.015)
    assert draws.var() == pytest.approx(variance, rel=0.15)


@pytest.mark.filterwarnings("ignore:The serial process takes all the noise of the presence")
@pytest.mark.parametrize("case", FAMILIES)
def test_each_works_with_the_other_features(case, tmp_path):
    bars = " | 1" * case.startswith("hurdle")
    zeros = {"zeros": FAMILIES[case][1].get("zeros", "none")}
    plain = fitted(case, terms=f"treat + time{bars}")
    for larger in (
        fitted(case, terms=f"treat + time{bars} | treat", **zeros),
        fitted(case, terms=f"treat + time{bars}", groups="cage/subject"),
        fitted(case, terms=f"treat + time{bars}", serial="time"),
    ):
        assert larger.converged and larger.compare_lr_test(plain)[0] > 0
    restricted = plain.update(reml=True)
    assert (
        restricted.params["sd_abundance_Intercept"] > plain.params["sd_abundance_Intercept"]
    )
    restricted.save(tmp_path / "fit.zibr")
    loaded = zibrmix.load(tmp_path / "fit.zibr")
    assert loaded.predict(DATA).equals(restricted.predict(DATA))
    effect = plain.effect_sizes("time").iloc[0]
    assert effect["ci_lower"] < plain.params["abundance_time"] < effect["ci_upper"]


def test_a_gaussians_effect_is_never_called_a_ratio(tmp_path, capsys):
    results = fitted("gaussian")
    assert results.effect_sizes().filter(like="ratio").isna().all().all()
    assert results.summary().effects.iloc[0, 0] == pytest.approx(results.params.iloc[1])
    assert results.plot_effects("treat").axes[0].get_xscale() == "linear"
    command = ["fit", str(FIXTURES / "amount_data.csv"), "--formula", "z ~ treat * time"]
    command += ["--family", "gaussian", "--groups", "subject"]
    assert main([*command, "--report", str(tmp_path / "fit.html")]) == 0
    text = (tmp_path / "fit.html").read_text(encoding="utf-8") + capsys.readouterr().out
    assert "ifference in means" in text
    assert not any(word in text.lower().split() for word in ("ratio", "ratios", "fold"))
    with pytest.raises(ZIBRError, match="differences in means"):
        results.summary(exponentiate=True)


def test_likelihoods_compare_with_their_jacobians():
    on_logs = fit("log(a) ~ treat + time", DATA, family="gaussian")
    assert fitted("lognormal").llf == pytest.approx(on_logs.llf - np.log(DATA["a"]).sum())
    near_gamma = fit("a ~ treat + time", DATA, family="tweedie", power=1.99)
    table = zibrmix.compare(fitted("gamma"), near_gamma, fitted("lognormal"))
    assert table["aic"].iloc[0] == pytest.approx(table["aic"].iloc[1], abs=1)
    with pytest.raises(ComparisonError, match="exact zeros"):
        zibrmix.compare(fitted("hurdle gamma"), fit("h ~ treat", DATA, family="gaussian"))


def test_a_held_power_is_nested_in_a_free_one(tmp_path):
    held = fit("h ~ treat", DATA, family="tweedie", power=1.3)
    free = held.update(power=None)
    assert free.compare_lr_test(held)[2] == 1 and "power" not in held.params
    assert held.update(power=free.params["power"]).llf == pytest.approx(free.llf, abs=1e-3)
    held.save(tmp_path / "fit.zibr")
    variances = zibrmix.load(tmp_path / "fit.zibr").predict(None, "var", "zero")
    means = held.predict(effects="zero")
    assert_allclose(variances, held.params["dispersion"] * means**1.3)
    with pytest.raises(ComparisonError, match="different powers"):
        held.compare_lr_test(held.update(". ~ 1", power=1.5))
    for options in ({"family": "tweedie", "power": 2}, {"family": "gamma", "power": 1.5}):
        with pytest.raises(ZIBRError, match="power"):
            model("a ~ 1", DATA, **options)


def test_a_refusal_names_what_takes_the_data():
    for response, family, advice in [
        ("h", "gamma", "zeros='hurdle'"),
        ("z", "lognormal", "family='gaussian'"),
        ("a", "beta", "'gamma'"),
    ]:
        with pytest.raises(DataError, match=advice):
            model(f"{response} ~ 1", DATA, family=family)
    with pytest.raises(ZIBRError, match="0 or 1, use family='ordbeta'"):
        model("a ~ 1", DATA, family="quasibinomial")
