"""Predictions, margins and diagnostics, against brute-force simulation."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

from tests.conftest import fit
from zibrmix import simulate_data
from zibrmix.estimation.differences import central_differences
from zibrmix.exceptions import DataError, FormulaError, IdentificationWarning


@pytest.fixture(scope="module")
def rich():
    """Correlated parts, a random slope, an interaction and a transform."""
    rows = simulate_data(
        150,
        6,
        sd_abundance=0.9,
        sd_presence=1.5,
        correlation=0.8,
        sd_slope=0.8,
        abundance={"time": 1, "treat:time": -1},
        rng=1,
    )
    return rows, fit(
        "y ~ treat * time | treat + log(1 + time)",
        rows,
        re_formula="1 + time | 1",
        re_cov="full",
        method="saem",
    )


def brute_force(results, treat, time, n=400_000):
    """Draw from the rich model by hand: p, u and y."""
    rng, b = np.random.default_rng(0), results.params.to_numpy()
    effects = rng.multivariate_normal(np.zeros(3), results.cov_re, n).T
    treat, time = np.resize(treat, n), np.resize(time, n)
    u = expit(b[0] + b[1] * treat + (b[2] + b[3] * treat + effects[1]) * time + effects[0])
    p = expit(b[4] + b[5] * treat + b[6] * np.log(1 + time) + effects[2])
    return p, u, (rng.random(n) < p) * rng.beta(u * b[7], (1 - u) * b[7])


def test_marginal_predictions_match_simulation(rich):
    results, new = rich[1], {"treat": 1, "time": 0.8}
    p, u, y = brute_force(results, **new)
    found = [
        results.predict(new, which)[0] for which in ("presence", "abundance", "mean", "var")
    ]
    assert_allclose(found, [p.mean(), u.mean(), y.mean(), y.var()], atol=0.0015)
    assert results.predict(new, "nonzero")[0] == pytest.approx(y[y > 0].mean(), abs=0.0015)
    assert found[2] > found[0] * found[1] + 0.02


def test_marginal_effects_and_means_match_simulation(rich):
    rows, results = rich
    treat, time = rows["treat"].to_numpy(), rows["time"].to_numpy()

    def means(treat, time):
        p, u, _ = brute_force(results, treat, time)
        return np.array([(p * u).mean(), p.mean(), u.mean()])

    effects = (
        results.get_margeff()["estimate"].unstack().loc[["mean", "presence", "abundance"]]
    )
    control, treated = means(0, time), means(1, time)
    assert_allclose(effects["treat"], treated - control, atol=0.001)
    assert_allclose(
        effects["time"],
        (means(treat, time + 1e-4) - means(treat, time - 1e-4)) / 2e-4,
        atol=0.001,
    )
    assert_allclose(
        results.marginal_means("treat")["estimate"], [control[0], treated[0]], atol=0.002
    )


def test_errors_are_the_delta_method(results, data):
    def quantities(params):
        def average(**changes):
            return results.model.predict(params, data.assign(**changes)).mean()

        slope = (
            average(time=data["time"] + 1e-3) - average(time=data["time"] - 1e-3)
        ) / 2e-3
        return np.array(
            [
                results.model.predict(params, data[:1])[0],
                average(site="west") - average(site="east"),
                slope,
            ]
        )

    gradient = central_differences(quantities, results.params.to_numpy(), 1e-4)
    expected = np.sqrt(np.diag(gradient @ results.cov_params().to_numpy() @ gradient.T))
    effects = results.get_margeff("mean")["std_err"]["mean"]
    assert_allclose(
        [results.get_prediction().se[0], effects["site[west - east]"], effects["time"]],
        expected,
        rtol=1e-4,
    )
    assert results.marginal_means("site", pairwise=True).loc[
        "west - east", "std_err"
    ] == pytest.approx(expected[1], rel=1e-4)


def test_conditional_predictions_follow_their_formulas(data):
    results = fit("y ~ time", data)
    b, effects = results.params, results.random_effects.loc[data["subject"]].to_numpy()
    for name, shift in (("zero", 0 * effects), ("subject", effects)):
        u = expit(b.iloc[0] + b.iloc[1] * data["time"] + shift[:, 0])
        p = expit(b.iloc[2] + b.iloc[3] * data["time"] + shift[:, 1])
        assert_allclose(results.predict(data, "mean", name), p * u)
        assert_allclose(
            results.predict(data, "var", name),
            p * u * (1 - u) / (1 + b["phi"]) + p * (1 - p) * u**2,
        )
    assert_allclose(results.fittedvalues + results.resid, data["y"], atol=1e-15)
    assert_allclose(results.fittedvalues, p * u)


def test_a_subjects_interval_covers_its_true_value():
    rng, hits = np.random.default_rng(0), []
    for _ in range(10):
        subject, truth = np.repeat(np.arange(40), 5), rng.normal(-1, 0.8, 40)
        u = expit(truth[subject])
        rows = pd.DataFrame(
            {"subject": subject, "y": rng.beta(8 * u, 8 - 8 * u) * (rng.random(200) < 0.7)}
        )
        limits = (
            fit("y ~ 1", rows)
            .get_prediction({"subject": range(40)}, "linear-abundance", "subject")
            .conf_int()
        )
        hits += list((limits["ci_lower"] < truth) & (truth < limits["ci_upper"]))
    assert 0.91 < np.mean(hits) < 0.98


def test_a_subjects_interval_follows_its_skewed_posterior():
    # With so many subjects, the parameters' own error is negligible.
    rows = simulate_data(3000, 4, sd_presence=6, rng=1)
    results = fit("y ~ 1", rows)
    absent = rows[rows.groupby("subject")["y"].transform("max") == 0].head(1)
    z = np.linspace(-6, 6, 4001)
    eta = results.params["presence_Intercept"] + results.params["sd_presence_Intercept"] * z
    mass = np.cumsum(stats.norm.pdf(z) * expit(-eta) ** 4)
    limits = results.get_prediction(absent, "linear-presence", "subject").conf_int().iloc[0]
    assert_allclose(limits, np.interp([0.025, 0.975], mass / mass[-1], eta), atol=0.2)


def test_an_unseen_subject_needs_permission(results, data):
    new = data.head(2).assign(subject=["S01", "stranger"])
    with pytest.raises(DataError, match=r"'stranger'.*allow_new_groups"):
        results.predict(new, effects="subject")
    found = results.predict(new, effects="subject", allow_new_groups=True)
    assert_allclose(
        found, [results.fittedvalues[0], results.predict(new, effects="zero")[1]]
    )


@pytest.mark.parametrize("effects", ["marginal", "zero", "subject"])
@pytest.mark.parametrize("which", ["mean", "presence", "abundance", "var"])
def test_intervals_stay_in_bounds_far_from_the_data(results, data, which, effects):
    table = results.get_prediction(
        data.head(4).assign(time=[-300, -20, 20, 300]), which, effects
    ).summary_frame()
    ordered = np.c_[np.zeros(4), table[["ci_lower", "predicted", "ci_upper"]], np.ones(4)]
    assert (np.diff(ordered, axis=1) >= 0).all()


def test_numbers_that_enter_as_factors_or_steps(data):
    results = fit("y ~ factor(time) + I(age > 40)", data)
    with pytest.warns(IdentificationWarning, match="'age' has no average slope"):
        table = results.get_margeff("mean")["estimate"]["mean"]
    expected = (
        results.predict(data.assign(time=1.0)).mean()
        - results.predict(data.assign(time=0.0)).mean()
    )
    assert table["time[1.0 - 0.0]"] == pytest.approx(expected)
    assert np.isnan(table["age"])
    with pytest.raises(FormulaError, match="continuous"):
        results.marginal_means("age")


def test_simulate_data_has_the_parameters_that_it_is_given():
    options = {"abundance": {"Intercept": -1, "time": 0.6}, "phi": 20, "correlation": 0.5}
    truth, total = (np.eye(8), [-1, 0.6, -0.5, 0.5, 20, 0.5, 0.7, 0.5]), 0
    for seed in range(10):
        rows = simulate_data(400, 8, dropout=0.25, rng=seed, **options)
        total += fit("y ~ time | treat", rows, re_cov="full").wald_test(truth).statistic
    assert 0.01 < stats.chi2.sf(total, 80) < 0.99
    assert len(rows) == 2400 and "Simulated" in rows.attrs["source"]


def test_checks_pass_a_right_model():
    pvalues = pd.concat(
        [
            fit("y ~ treat", simulate_data(40, 6, rng=seed)).check_residuals(99)["pvalue"]
            for seed in range(20)
        ],
        axis=1,
    )
    assert ((pvalues <= 0.05).sum(axis=1) <= 2).all()
    residuals = fit("y ~ treat", simulate_data(400, 3, rng=1)).quantile_residuals()
    assert stats.kstest(residuals, "uniform").pvalue > 0.05


def two_humps(rows):
    humps = np.where(np.arange(len(rows)) % 2, 0.1, 0.7) + 0.05 * rows["y"]
    return rows.assign(y=humps * (rows["y"] > 0))


@pytest.mark.parametrize(
    ("check", "wrong"),
    [
        ("uniformity", lambda rows: fit("y ~ 1", two_humps(rows))),
        ("uniformity_non_zero", lambda rows: fit("y ~ 1", two_humps(rows))),
        ("zeros", lambda rows: fit("y ~ 1 | 0", rows, re_formula="1 | 0")),
        ("zeros_by_subject", lambda rows: fit("y ~ 1", rows, re_formula="1 | 0")),
        ("dispersion", lambda rows: fit("y ~ 1", rows, re_formula="0 | 1")),
    ],
)
@pytest.mark.filterwarnings("ignore:The logit-normal family fits better")
@pytest.mark.filterwarnings("ignore:A presence part of 0 fixes")
def test_checks_flag_a_wrong_model(check, wrong):
    rows = simulate_data(
        80, 8, presence={"Intercept": 1.5}, sd_presence=1.5, sd_abundance=0.8, rng=3
    )
    assert wrong(rows).check_residuals().loc[check, "pvalue"] < 0.01


def test_influence_singles_out_a_corrupted_subject(data):
    own = data["subject"] == "S10"
    data.loc[own, "y"] = 0.9 - 0.89 * data.loc[own, "time"]
    assert fit("y ~ time", data).get_influence()["cooks_distance"].idxmax() == "S10"
