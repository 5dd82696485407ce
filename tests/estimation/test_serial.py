"""Serial correlation: against a plain filter and glmmTMB, and with everything else."""

from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import minimize
from scipy.special import expit, logit, logsumexp

import zibrmix
from tests.conftest import FIXTURES
from tests.twins import serial_twin
from zibrmix import ZIBRMixed
from zibrmix.cli import main
from zibrmix.exceptions import FormulaError

pytestmark = pytest.mark.filterwarnings("ignore::zibrmix.exceptions.ZIBRWarning")


def series(family="beta", hurdle=False, n=24, visits=6, sd_serial=0.9, seed=0):
    rng = np.random.default_rng(seed)
    time = np.cumsum(rng.integers(0, 4, (n, visits)), axis=1)  # irregular, with ties
    paths = rng.normal(size=(2, n, visits))
    for j in range(1, visits):
        r = 0.75 ** (time[:, j] - time[:, j - 1])
        paths[..., j] = r * paths[..., j - 1] + np.sqrt(1 - r * r) * paths[..., j]
    drift = (sd_serial * paths + 0.6 * rng.normal(size=(2, n, 1))).reshape(2, -1)
    subject = np.repeat(np.arange(n), visits)
    eta = -1 + 0.5 * (subject % 2) + drift[0]
    share = rng.beta(20 * expit(eta), 20 * expit(-eta))
    mean = np.exp(eta + 2)
    y = {
        "beta": share,
        "logitnormal": expit(rng.normal(eta, 0.5)),
        "ordbeta": np.select(
            [rng.logistic(eta) < -2.5, rng.logistic(eta) > 2], [0, 1], share
        ),
        "poisson": rng.poisson(mean),
        "negbin": rng.poisson(mean * rng.gamma(4, 0.25, len(eta))),
        "binomial": rng.binomial(20, expit(eta)),
        "betabinomial": rng.binomial(20, share),
    }.get(family)
    if y is None:  # Tweedie amounts, which rounding makes overdispersed counts
        y = rng.gamma(2 * rng.poisson(mean), 0.5)
        y = y if family == "tweedie" else y.round()
    if hurdle:
        y = y * (rng.logistic(1 + 2 * drift[1]) > 0)
    columns = {"y": y, "trials": 20, "arm": subject % 2, "time": time.ravel()}
    return pd.DataFrame({"subject": subject, **columns}).sample(frac=1, random_state=1)


@cache
def fitted(family="beta", hurdle=False):
    data = series(family, hurdle)
    response = "cbind(y, trials - y)" if "binomial" in family else "y"
    zeros = None if family in OWN_ZEROS else "hurdle" if hurdle else "none"
    model = ZIBRMixed.from_formula(
        f"{response} ~ arm", data, "subject", family=family, zeros=zeros, serial="time"
    )
    return model.fit(), data


FAMILIES = ["beta", "logitnormal", "poisson", "negbin", "binomial", "betabinomial"]
FAMILIES += ["nbinom1", "genpois"]
OWN_ZEROS = ["ordbeta", "tweedie"]
LAWS = [*product(OWN_ZEROS, [False]), *product(FAMILIES, [False, True])]


@pytest.mark.parametrize(("family", "hurdle"), LAWS)
def test_likelihood_is_that_of_a_plain_filter(family, hurdle):
    fit, data = fitted(family, hurdle)
    assert fit.converged
    assert fit.params["sd_abundance_serial"] > 0.3
    plain = serial_twin.of_fit(fit, data, family, hurdle, ["arm"], n_nodes=301)
    assert fit.llf == pytest.approx(plain, abs=2e-3)


def test_fit_is_the_plain_filters_maximum_and_has_its_curvature():
    fit, data = fitted()

    def plain(params):
        eta = params["abundance_Intercept"] + params["abundance_arm"] * data["arm"]
        rest = params[
            ["sd_abundance_Intercept", "sd_abundance_serial", "rho_abundance", "phi"]
        ]
        return serial_twin.loglike("beta", data.assign(eta=eta), *rest)

    covariance = fit.cov_params()
    for name in ("abundance_arm", "sd_abundance_serial", "rho_abundance", "phi"):
        step = 0.05 * covariance[name] / fit.bse[name]
        up, at, down = (plain(fit.params + sign * step) for sign in (1, 0, -1))
        assert abs(up - down) / 0.1 < 0.02  # in standard errors
        assert (2 * at - up - down) / 0.05**2 == pytest.approx(1, abs=0.02)


R_TERMS = {
    "ar1": "(1 | subject) + ar1(visit | subject)",
    "ou": "(1 | subject) + ou(day | subject)",
    "alone": "ou(day | subject)",
    "slope": "(1 + day | subject) + ou(day | subject)",
}


def logit_normal(terms, data):
    formula = f"y ~ arm + day + {terms}"
    return ZIBRMixed.from_formula(formula, data, family="logitnormal", zeros="none").fit()


@pytest.mark.parametrize("name", R_TERMS)
def test_logit_normal_agrees_with_glmmtmb(name):
    fit = logit_normal(R_TERMS[name], pd.read_csv(FIXTURES / "serial_data.csv"))
    known = pd.read_csv(FIXTURES / "serial_answers.csv", index_col=0).loc[name]
    assert fit.llf == pytest.approx(known["llf"], abs=1e-4)
    assert fit.params["abundance_arm"] == pytest.approx(known["arm"], abs=1e-3)
    assert fit.bse["abundance_arm"] == pytest.approx(known["se"], rel=2e-3)


def test_a_subjects_prediction_is_the_kriged_path():
    data = pd.read_csv(FIXTURES / "serial_data.csv")
    fit = logit_normal(R_TERMS["ou"], data)
    p, own = fit.params, data[data["subject"] == 3]
    new = pd.DataFrame({"subject": 3, "arm": 1, "day": [-2, 2, 4, 6, 15, 60]})

    def mean(rows):
        return (
            p.iloc[0] + p["abundance_arm"] * rows["arm"] + p["abundance_day"] * rows["day"]
        )

    def covariance(rows):
        gaps = abs(rows["day"].to_numpy()[:, None] - own["day"].to_numpy())
        drift = p["sd_abundance_serial"] ** 2 * p["rho_abundance"] ** gaps
        return p["sd_abundance_Intercept"] ** 2 + drift

    whole = covariance(own) + p["sigma"] ** 2 * np.eye(len(own))
    expected = mean(new) + covariance(new) @ np.linalg.solve(
        whole, logit(own["y"]) - mean(own)
    )
    found = fit.predict(new, which="linear-abundance", effects="subject")
    np.testing.assert_allclose(found, expected, atol=2e-3)


def test_the_scale_of_time_changes_only_rho():
    fit, data = fitted()
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(7 * data["time"], unit="D")
    for time, factor in [(dates, 7), (1e6 + 1000.0 * data["time"], 1000)]:
        other = ZIBRMixed.from_formula(
            "y ~ arm", data.assign(time=time), "subject", zeros="none", serial="time"
        ).fit()
        assert other.llf == pytest.approx(fit.llf, abs=1e-3)
        rho = other.params["rho_abundance"] ** factor
        assert rho == pytest.approx(fit.params["rho_abundance"], abs=2e-3)
    half_life = np.log(0.5) / np.log(fit.params["rho_abundance"])
    assert f"half-life of {half_life:.3g} units of time" in str(fit.summary())


def test_a_process_without_variance_is_the_model_without_it():
    data = series(visits=4)
    level = np.random.default_rng(0).normal(size=24)[data["subject"]]
    data["time"] = data.groupby("subject").cumcount()
    data["y"] = expit(level + 0.5 * (-1.0) ** data["time"])
    plain = ZIBRMixed.from_formula("y ~ arm", data, "subject", zeros="none").fit()
    fit = ZIBRMixed.from_formula(
        "y ~ arm", data, "subject", zeros="none", serial="time"
    ).fit()
    assert fit.converged
    assert fit.llf >= plain.llf - 1e-3
    assert fit.params["rho_abundance"] == 0
    assert any(
        words in str(fit.summary()) for words in ("no serial variance", "limit of 0")
    )


def test_tests_and_intervals_agree_with_each_other():
    fit, data = fitted()
    null = ZIBRMixed.from_formula(
        "y ~ 1", data, "subject", zeros="none", serial="time"
    ).fit()
    statistic, pvalue, df = fit.compare_lr_test(null)
    assert (statistic, df) == (pytest.approx(2 * (fit.llf - null.llf)), 1)
    assert fit.score_test_terms()["pvalue"].iloc[0] == pytest.approx(pvalue, abs=0.1)
    lower, upper = fit.conf_int(method="profile").loc["abundance_arm"]
    for limit in (lower, upper):
        shifted = data.assign(known=limit * data["arm"])
        held = ZIBRMixed.from_formula(
            "y ~ offset(known)", shifted, "subject", zeros="none", serial="time"
        ).fit()
        assert 2 * (fit.llf - held.llf) == pytest.approx(3.841, abs=0.03)
    effect = fit.effect_sizes("arm").set_index("measure").loc["abundance"]
    assert effect["ci_lower"] < fit.params["abundance_arm"] < effect["ci_upper"]


def test_simulated_series_have_the_models_covariance():
    data = pd.read_csv(FIXTURES / "serial_data.csv")
    fit = logit_normal(R_TERMS["ou"], data)
    own, p = (data["subject"] == 3).to_numpy(), fit.params
    draws = logit(np.asarray(fit.simulate(4000, rng=0)))[own]
    gaps = abs(np.subtract.outer(*[data["day"].to_numpy()[own]] * 2))
    expected = p["sd_abundance_serial"] ** 2 * p["rho_abundance"] ** gaps
    expected += p["sd_abundance_Intercept"] ** 2 + p["sigma"] ** 2 * np.eye(own.sum())
    np.testing.assert_allclose(np.cov(draws), expected, atol=0.08 * expected.max())


def test_drift_is_noticed_and_the_advice_cures_it():
    data = series(n=40, visits=16, sd_serial=1.2)
    plain = ZIBRMixed.from_formula("y ~ arm + time", data, "subject", zeros="none").fit()
    assert "serial='time'" in str(plain.summary())
    assert plain.check_residuals(time="time")["pvalue"].iloc[-1] < 0.01
    cured = plain.update(serial="time")
    assert cured.aic < plain.aic - 50
    assert cured.check_residuals()["pvalue"].iloc[-1] > 0.05
    steady = series(n=40, visits=16, sd_serial=0)
    fit = ZIBRMixed.from_formula("y ~ arm + time", steady, "subject", zeros="none").fit()
    assert "drift" not in str(fit.summary())


def test_a_saved_fit_keeps_its_process(tmp_path):
    fit, data = fitted("beta", True)
    fit.save(tmp_path / "fit.zibr")
    loaded = zibrmix.load(tmp_path / "fit.zibr")
    assert str(loaded.summary()) == str(fit.summary())
    new = data.assign(time=data["time"] + 0.5)
    np.testing.assert_allclose(*(f.predict(new, effects="subject") for f in (loaded, fit)))


def test_a_study_fits_each_taxon_with_the_process(tmp_path):
    fit, data = fitted("beta", True)
    table = pd.DataFrame({"a": data["y"], "b": 1 - data["y"]}).clip(upper=0.999)
    study = zibrmix.fit_taxa(
        "~ arm", table, data, "subject", test="arm", serial="time", scale="proportions"
    )
    assert study["a"].llf == pytest.approx(fit.llf, abs=0.01)
    assert study.effect_sizes.query("taxon == 'a'")["pvalue"].notna().all()
    study.save(tmp_path / "study.zibr")
    assert zibrmix.load(tmp_path / "study.zibr")["a"].params.equals(study["a"].params)


@pytest.mark.parametrize(
    ("formula", "options", "reason"),
    [
        ("y ~ arm", {"family": "poisson", "zeros": "inflate"}, "many modes"),
        ("y ~ arm", {"family": "poisson", "zeros": "hurdle", "re_cov": "full"}, "links"),
        ("y ~ (1 | subject) + ou(time | cage)", {"family": "poisson"}, "several subjects"),
    ],
)
def test_what_cannot_be_exact_is_refused(formula, options, reason):
    data = series("poisson").assign(cage=lambda rows: rows["subject"] // 3)
    if "cage" not in formula:
        options = options | {"groups": "subject", "serial": "time"}
    with pytest.raises(FormulaError, match=reason):
        ZIBRMixed.from_formula(formula, data, **options)


def in_cages(family):
    data = series(family, n=30).assign(cage=lambda rows: rows["subject"] // 3)
    data["run"] = np.random.default_rng(2).integers(4, size=len(data))
    shift = np.random.default_rng(3).normal(size=10)
    if family == "logitnormal":
        shifts = shift[data["cage"]] + shift[data["run"]] / 3
        return data.assign(y=expit(logit(data["y"]) + shifts))
    kept = expit(2 * shift[data["cage"]])
    return data.assign(y=np.random.default_rng(4).binomial(data["y"], kept))


@pytest.mark.parametrize("outer", ["cage", "run"])
def test_a_process_beside_a_nested_or_crossed_factor_is_the_normal_law(outer):
    data = in_cages("logitnormal")
    formula = f"y ~ arm + (1 | {outer}) + (1 | subject) + ou(time | subject)"
    fit = ZIBRMixed.from_formula(formula, data, family="logitnormal", zeros="none").fit()
    new = data.iloc[:5].assign(time=[0.5, 1, 3.5, 8, 40])
    x, y = np.c_[np.ones(len(data)), data["arm"]], logit(data["y"].to_numpy())

    def covariance(p, rows, others):
        def same(name):
            return rows[name].to_numpy()[:, None] == others[name].to_numpy()

        gaps = abs(rows["time"].to_numpy()[:, None] - others["time"].to_numpy())
        own = p[3] ** 2 + p[4] ** 2 * p[5] ** gaps
        return p[2] ** 2 * same(outer) + own * same("subject")

    def loglike(p):
        whole = covariance(p, data, data) + p[6] ** 2 * np.eye(len(y))
        normal = stats.multivariate_normal.logpdf(y - x @ p[:2], cov=whole)
        return normal - np.log(data["y"] * (1 - data["y"])).sum()

    sds = [fit.params.filter(regex=f"^sd.*{name}").iloc[0] for name in (outer, "subject")]
    names = [*fit.params.filter(regex="^sd.*serial").index, "rho_abundance", "sigma"]
    p = np.r_[fit.params.iloc[:2], sds, fit.params[names]]
    assert fit.converged
    assert min(p[2], p[4]) > 0.1
    assert fit.llf == pytest.approx(loglike(p), abs=2e-3)
    bounds = [(None, None)] * 5 + [(0, 1), (0.01, None)]
    assert -minimize(lambda p: -loglike(p), p, bounds=bounds).fun < fit.llf + 3e-3

    inverse = np.linalg.inv(covariance(p, data, data) + p[6] ** 2 * np.eye(len(y)))
    weights, new_x = covariance(p, new, data) @ inverse, np.c_[np.ones(5), new["arm"]]
    found = fit.get_prediction(new, which="linear-abundance", effects="subject")
    expected = new_x @ p[:2] + weights @ (y - x @ p[:2])
    np.testing.assert_allclose(found.predicted, expected, atol=5e-3)
    known = np.diag(covariance(p, new, new) - weights @ covariance(p, data, new))
    ratios = found.se / np.sqrt(known)  # the parameters' error adds a little
    assert ratios.between(0.99, 1.2).all()


def test_counts_in_cages_have_the_plain_filters_likelihood():
    data = in_cages("poisson")
    fit = ZIBRMixed.from_formula(
        "y ~ arm", data, ["subject", "cage"], family="poisson", serial="time"
    ).fit()
    cage, subject, serial = (
        fit.params.filter(regex=f"^sd.*{name}").iloc[0]
        for name in ("cage", "subject", "serial")
    )
    eta = fit.params.iloc[0] + fit.params["abundance_arm"] * data["arm"]
    nodes, total = np.linspace(-5, 5, 26), 0
    for _, rows in data.assign(eta=eta).groupby("cage"):
        given = [
            serial_twin.loglike(
                "poisson",
                rows.assign(eta=rows["eta"] + cage * node),
                subject,
                serial,
                fit.params["rho_abundance"],
                n_nodes=81,
            )
            for node in nodes
        ]
        total += logsumexp(given, b=0.4 * stats.norm.pdf(nodes))
    assert min(cage, serial) > 0.3
    assert fit.llf == pytest.approx(total, abs=3e-3)


def test_a_process_that_takes_all_the_noise_has_the_limits_curvature():
    rng = np.random.default_rng(0)
    smooth = np.cumsum(np.cumsum(rng.normal(0, 0.3, (30, 8)), axis=1), axis=1)
    logits = -6 + smooth + rng.normal(0, 3, (30, 1))
    subject, time = np.divmod(np.arange(240), 8)
    data = pd.DataFrame({"subject": subject, "time": time, "y": expit(logits.ravel())})
    data["y"] = expit(logit(data["y"]).clip(-12, 6) + rng.normal(0, 0.01, 240))
    fit = ZIBRMixed.from_formula(
        "y ~ 1", data, "subject", zeros="none", serial="time"
    ).fit()
    assert fit.converged
    assert "takes all the noise" in str(fit.summary())
    names = ["sd_abundance_serial", "rho_abundance"]
    step = (0.02 * fit.cov_params()[names[0]] / fit.bse[names[0]]).drop("phi").fillna(0)
    up, at, down = (
        serial_twin.without_noise(fit, data, (), **(fit.params[step.index] + sign * step))
        for sign in (1, 0, -1)
    )
    assert (2 * at - up - down) / 0.02**2 == pytest.approx(1, abs=0.05)


def test_the_command_line_gives_the_same_fit(tmp_path):
    fit, data = fitted()
    data.to_csv(path := tmp_path / "rows.csv", index=False)
    options = ["--groups", "subject", "--zeros", "none", "--serial", "time"]
    saved = tmp_path / "fit.zibr"
    assert not main(
        ["fit", str(path), "--formula", "y ~ arm", *options, "--save", str(saved)]
    )
    np.testing.assert_allclose(zibrmix.load(saved).params, fit.params, rtol=1e-3)


def test_refits_agree_with_the_models_standard_error():
    fit, _ = fitted()
    for other in (fit.bootstrap(40, rng=0), fit.get_robustcov_results("jackknife")):
        assert other.bse["abundance_arm"] == pytest.approx(
            fit.bse["abundance_arm"], rel=0.3
        )


def test_a_process_that_takes_the_noise_of_yes_or_no_is_held_and_named():
    data = series("logitnormal", n=40, visits=5, sd_serial=6, seed=3)
    data = data.drop_duplicates(["subject", "time"])
    data = data.assign(y=(data["y"] > 0.3).astype(int), trials=1)
    model = ZIBRMixed.from_formula(
        "y ~ arm", data, "subject", family="binomial", serial="time"
    )
    with pytest.warns(zibrmix.exceptions.IdentificationWarning, match="all the noise"):
        fit = model.fit()
    assert fit.converged
    assert fit.params["sd_abundance_serial"] == pytest.approx(5)
    assert np.isnan(fit.bse["sd_abundance_serial"])
    plain = serial_twin.of_fit(fit, data, "bernoulli", False, ["arm"], n_nodes=301)
    assert fit.llf == pytest.approx(plain, abs=2e-3)
    ratio = fit.drop1().loc[("arm", "abundance"), "statistic"]
    assert ratio == pytest.approx(fit.tvalues["abundance_arm"] ** 2, rel=0.1)


def test_a_slope_beside_a_process_of_counts_has_the_plain_filters_likelihood():
    data = series("poisson", n=16).assign(x=lambda rows: np.cos(np.arange(len(rows))))
    slopes = np.random.default_rng(5).normal(size=16)[data["subject"]]
    data["y"] = np.random.default_rng(6).binomial(data["y"], expit(3 * slopes * data["x"]))
    formula = "y ~ 1 + (1 + x || subject) + ou(time | subject)"
    fit = ZIBRMixed.from_formula(formula, data, family="poisson").fit()
    mean, sd, sd_slope, *process = fit.params
    nodes, total = np.linspace(-5, 5, 26), 0
    for _, rows in data.groupby("subject"):
        etas = (mean + sd_slope * node * rows["x"] for node in nodes)
        given = [
            serial_twin.loglike("poisson", rows.assign(eta=eta), sd, *process, n_nodes=81)
            for eta in etas
        ]
        total += logsumexp(given, b=0.4 * stats.norm.pdf(nodes))
    assert min(sd_slope, process[0]) > 0.3
    assert fit.llf == pytest.approx(total, abs=3e-3)


def test_outliers_in_a_beta_binomials_convex_tail_leave_the_likelihood_exact():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"subject": np.arange(60) // 15, "time": np.arange(60) % 15})
    rows = rows.assign(
        trials=5000, y=rng.poisson(np.exp(rng.normal(2.5, 2, 60))).clip(0, 999)
    )
    model = ZIBRMixed.from_formula(
        "cbind(y, trials - y) ~ 1", rows, "subject", family="betabinomial", serial="time"
    )
    plain = serial_twin.on_own_grids(
        "betabinomial", rows.assign(eta=-10.0), 0.9, 2.2, 0.5, 19000, False, 121
    )
    assert model.loglike([-10, 19000, 0.9, 2.2, 0.5]) == pytest.approx(plain, abs=2e-3)


def test_a_process_may_name_its_subjects_in_another_way():
    data = series("logitnormal").assign(cage=lambda rows: rows["subject"] % 6)
    plain, nested = (
        ZIBRMixed.from_formula(
            f"y ~ arm + {terms} + ou(time | subject)",
            data,
            family="logitnormal",
            zeros="none",
        ).fit()
        for terms in ("(1 | cage) + (1 | subject)", "(1 | cage/subject)")
    )
    np.testing.assert_allclose(nested.params, plain.params, atol=2e-3)
    assert nested.params["sd_abundance_serial"] == pytest.approx(
        plain.params["sd_abundance_serial"], abs=2e-3
    )


def test_a_process_keeps_its_factor_beside_a_crossed_one_with_as_many_levels():
    data = series("logitnormal", n=6, visits=12).sort_index()
    data["run"] = np.tile(np.arange(12) % 6, 6)
    results = ZIBRMixed.from_formula(
        "y ~ 1 + (1 | run) + ou(time | subject)", data, family="logitnormal", zeros="none"
    ).fit()
    p, (run, subject, time) = results.params, data[["run", "subject", "time"]].to_numpy().T
    covariance = (
        p.filter(like="[run]").item() ** 2 * (run == run[:, None])
        + p["sd_abundance_serial"] ** 2
        * (subject == subject[:, None])
        * p["rho_abundance"] ** abs(time - time[:, None])
        + p["sigma"] ** 2 * np.eye(len(data))
    )
    y = data["y"].to_numpy()
    normal = stats.multivariate_normal(np.full(len(y), p.iloc[0]), covariance)
    expected = normal.logpdf(logit(y)) - np.log(y * (1 - y)).sum()
    assert results.llf == pytest.approx(expected, abs=0.01)


def test_only_a_subjects_own_path_needs_a_time_and_ar1_a_whole_one():
    results = ZIBRMixed.from_formula(
        "y ~ arm + (1 | subject) + ar1(time | subject)", series("poisson"), family="poisson"
    ).fit()
    rows = pd.DataFrame({"arm": [0], "subject": 0, "time": 1.5})
    assert results.predict(rows[["arm"]]).item() == results.predict(rows).item()
    with pytest.raises(zibrmix.exceptions.DataError, match="between whole steps"):
        results.predict(rows, effects="subject")


def test_random_zeros_do_not_hide_drift_from_the_check():
    data = series("beta", n=30, visits=8, sd_serial=1.2)
    data["y"] *= np.random.default_rng(0).random(len(data)) > 0.3
    results = ZIBRMixed.from_formula("y ~ arm", data, "subject").fit()
    assert (
        results.check_residuals(time=data["time"]).loc["serial_correlation", "pvalue"]
        < 0.02
    )


def test_glmmtmbs_exponential_structure_is_no_fixed_term():
    with pytest.raises(FormulaError, match="covariance structures are ou"):
        ZIBRMixed.from_formula(
            "y ~ arm + (1 | subject) + exp(time + 0 | subject)", series()
        )
