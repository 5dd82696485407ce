"""Fitting: invariances, extremes, convergence and the controls."""

import signal
import sys
from dataclasses import FrozenInstanceError, replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit, softmax

from tests.conftest import fit, model
from tests.twins import twin
from zibrmix import QuadControl, SAEMControl, simulate_data
from zibrmix.estimation.differences import two_derivatives
from zibrmix.exceptions import ConvergenceWarning, IdentificationWarning, ZIBRError

FORMULA = "y ~ treat + time | treat"
quiet = pytest.mark.filterwarnings("ignore::zibrmix.exceptions.ZIBRWarning")
no_zeros = pytest.mark.filterwarnings("ignore:The response has no zeros")


def test_the_estimates_maximise_the_plain_likelihood():
    rows = simulate_data(20, 5, sd_presence=1.5, rng=2)
    results = fit(FORMULA, rows, method="saem")

    def plain(params):
        return np.array(twin.loglike(*twin.intercepts_inputs(params, rows), n=31))

    gradient, hessian = two_derivatives(
        plain, results.params.to_numpy(), results.bse.to_numpy() / 100
    )
    assert results.llf == pytest.approx(plain(results.params), abs=0.002)
    assert np.abs(gradient * results.bse).max() < 0.01
    assert_allclose(results.bse, np.sqrt(np.diag(np.linalg.inv(-hessian))), rtol=0.005)


def test_random_effects_are_posterior_moments(data):
    results = fit(FORMULA, data, re_cov="full")
    inputs = twin.intercepts_inputs(results.params, data)
    factor = np.vstack([loadings[0] for loadings in inputs[-1]])
    z, joint = next(twin.subject_posteriors(*inputs))
    effects, weights = factor @ z, softmax(joint)
    assert_allclose(results.random_effects.loc["S01"], effects @ weights, atol=1e-4)
    assert_allclose(
        results.random_effects_cov.loc["S01"],
        np.cov(effects, aweights=weights, ddof=0),
        atol=1e-4,
    )
    assert_allclose(results.cov_re, factor @ factor.T, atol=1e-12)


def test_the_same_call_gives_the_same_numbers_and_touches_nothing(data):
    before, state = data.copy(), np.random.get_state()[1].copy()  # noqa: NPY002
    first, second, other = (model(FORMULA, data).fit(**rng) for rng in ({}, {}, {"rng": 5}))
    assert_array_equal(first.fit_history, second.fit_history)
    assert first.llf == second.llf != other.llf
    pd.testing.assert_frame_equal(data, before)
    assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "quad"},
        {"control": replace(SAEMControl.paper(), n_explore=5, n_smooth=5)},
    ],
)
@quiet
def test_threads_do_not_change_the_numbers(options):
    ours = model(FORMULA, simulate_data(400, 6, rng=3))
    one, two = (ours.fit(n_jobs=n_jobs, **options) for n_jobs in (1, 2))
    assert one.llf == two.llf
    assert_array_equal(one.fit_history, two.fit_history)
    assert_array_equal(one.bse, two.bse)


@settings(max_examples=25)
@given(
    st.integers(0, 10**6), st.sampled_from([1e-6, 1.0, 1e6]), st.sampled_from([0.0, 2000.0])
)
def test_order_labels_and_scale_do_not_matter(seed, scale, shift):
    rows, rng = simulate_data(30, 5, dropout=0.2, rng=seed), np.random.default_rng(seed)
    changed = rows.assign(
        time=(rows["time"] + shift) * scale,
        subject=[f"id{label}" for label in rng.permutation(30)[rows["subject"]]],
    ).sample(frac=1, random_state=seed)
    first, second = (fit(FORMULA, each, method="saem") for each in (rows, changed))
    assert second.llf == pytest.approx(first.llf, abs=0.01)
    assert second.tvalues["abundance_time"] == pytest.approx(
        first.tvalues["abundance_time"], abs=0.02
    )


@pytest.mark.parametrize("method", ["saem", "quad"])
def test_responses_at_the_ends_of_the_range(method):
    rows = simulate_data(20, 5, rng=4)
    rows.loc[rows.index[rows["y"] > 0][:2], "y"] = [1e-300, 1 - 1e-15]
    results = fit(FORMULA, rows, method=method)
    assert results.converged and np.isfinite(results.bse).all()
    assert results.llf == pytest.approx(
        twin.loglike(*twin.intercepts_inputs(results.params, rows)), abs=0.005
    )


def with_a_long_subject():
    rows = simulate_data(8, 5000, presence={"Intercept": 50}, rng=5)
    return rows[(rows["subject"] == 0) | (rows.index % 1000 == 0)]


@no_zeros
@pytest.mark.parametrize("method", ["saem", "quad"])
@pytest.mark.parametrize(
    "rows",
    [
        simulate_data(15, 4, presence={"Intercept": 50}, phi=1e5, rng=6),
        with_a_long_subject(),
    ],
    ids=["precision 1e5", "5000 rows"],
)
def test_very_narrow_posteriors(rows, method):
    results = fit("y ~ 1", rows, method=method)
    y, groups = rows["y"].to_numpy(), rows["subject"].to_numpy()

    def plain(params):
        return np.array(
            twin.peaked_abundance_loglike(
                y, groups, np.full(len(y), params[0]), *params[1:]
            )
        )

    params, bse = results.params.to_numpy(), results.bse.to_numpy()
    if len(rows) < 100:
        gradient, hessian = two_derivatives(plain, params, bse / 50)
    else:  # the plain integrator is too slow to differentiate twice here
        gradient, hessian = two_derivatives(
            lambda x: np.array(results.model.loglike(x)), params, bse / 50
        )
    assert results.converged
    assert results.llf == pytest.approx(plain(params), abs=0.002)
    assert np.abs(gradient * bse).max() < 0.01
    assert_allclose(bse, np.sqrt(np.diag(np.linalg.inv(-hessian))), rtol=0.005)


@no_zeros
def test_a_long_subject_whose_rows_cannot_be_pooled():
    rows = with_a_long_subject()
    results = fit("y ~ time", rows, method="saem")
    intercept, slope, phi, sd = results.params
    eta = intercept + slope * rows["time"].to_numpy()
    exact = twin.peaked_abundance_loglike(
        rows["y"].to_numpy(), rows["subject"].to_numpy(), eta, phi, sd
    )
    assert results.converged and results.llf == pytest.approx(exact, abs=0.002)


@no_zeros
@pytest.mark.parametrize(
    "options", [{}, {"method": "quad"}, {"control": SAEMControl(refine=False)}]
)
def test_the_higher_of_two_maxima_is_found(options):
    # One subject with a bloom makes "no variance, low precision" a local maximum.
    rng = np.random.default_rng(0)
    subject = np.repeat(np.arange(12), 3)
    y = expit(np.where(subject == 0, 0.0, -7.0) + rng.normal(0, 0.6, 36))
    ours = model("y ~ 1", pd.DataFrame({"y": y, "subject": subject}))
    at_zero = fit("y ~ 1", pd.DataFrame({"y": y}), None, re_formula="0")
    low = np.r_[at_zero.params, 0.0]
    assert np.linalg.eigvalsh(ours.hessian(low)).max() < 0
    assert ours.fit(start_params=low, **options).llf > at_zero.llf + 10


@quiet
@pytest.mark.parametrize("sds", [(2.6, 3.2), (0.5, 0.7)], ids=["Setting 1", "Setting 2"])
def test_the_papers_algorithm_ends_near_the_maximum(sds):
    ours = model(
        "y ~ treat", simulate_data(100, 5, sd_abundance=sds[0], sd_presence=sds[1], rng=7)
    )
    paper, exact = ours.fit(control=SAEMControl.paper()), ours.fit("quad")
    at_estimates = ours.loglike(paper.params)
    assert 0 <= exact.llf - at_estimates < 0.5
    assert paper.llf == pytest.approx(at_estimates, abs=4 * paper.llf_mcse)
    assert paper.fit_history.groupby("phase").size().to_dict() == {
        "start": 1,
        "explore": 750,
        "smooth": 250,
    }


def test_the_papers_information_converges_to_the_exact_one():
    ours = model("y ~ treat", simulate_data(40, 10, sd_presence=1.2, rng=8))
    paper = ours.fit(
        control=replace(SAEMControl.paper(), n_chains=16, n_explore=100, n_smooth=1500)
    )
    assert_allclose(paper.bse, ours.fit("quad").bse, rtol=0.15)


def test_the_history_holds_real_iterates(data):
    results = model(FORMULA, data).fit(
        control=SAEMControl(n_explore=30, n_smooth=25, refine=False)
    )
    history = results.fit_history
    assert len(history) == 56
    assert_allclose(history.iloc[-1], results.params)
    steps = history.diff().abs()
    assert (steps.iloc[1:] > 0).all(axis=None)
    assert (steps.iloc[-5:].mean() < steps.iloc[15:30].mean() / 3).all()


def test_the_monte_carlo_error_is_honest(data):
    ours, control = (
        model(FORMULA, data, re_cov="full"),
        SAEMControl(n_importance=64, mcse_tolerance=1),
    )
    fits = [ours.fit(control=control, rng=seed) for seed in range(30)]
    errors = [(each.llf - ours.loglike(each.params)) / each.llf_mcse for each in fits]
    assert 0.6 < np.sqrt(np.mean(np.square(errors))) < 1.5
    assert (
        ours.fit(control=SAEMControl(n_importance=64, mcse_tolerance=1e-4)).llf_mcse <= 1e-4
    )


def test_converged_is_false_when_the_score_says_so(data):
    with pytest.warns(ConvergenceWarning, match="could still rise"):
        results = model(FORMULA, data).fit(
            control=SAEMControl(n_explore=1, n_smooth=0, refine=False)
        )
    assert not results.converged
    assert "did not converge" in str(results.summary())


@pytest.mark.parametrize("method", ["saem", "quad"])
def test_a_variance_at_zero_is_a_noted_result(method):
    rows = simulate_data(30, 4, rng=9)
    rows["y"] = np.where(rows.index % 2, 0, rows["y"] + 0.01)
    results = fit("y ~ 1", rows, method=method)
    assert results.converged and results.params["sd_presence_Intercept"] == 0
    assert results.llf == pytest.approx(
        fit("y ~ 1", rows, re_formula="1 | 0").llf, abs=1e-3
    )
    lower, upper = results.conf_int().loc["sd_presence_Intercept"]
    assert lower == 0 < upper < 2
    assert "estimated at zero" in results.notes[0]


@quiet
@pytest.mark.parametrize("method", ["saem", "quad"])
def test_a_variance_without_bound_is_not_converged(data, method):
    data["y"] = (data["y"] + 0.01) * (data["age"] % 2)
    with pytest.warns(ConvergenceWarning, match="presence part"):
        assert not fit(FORMULA, data, method=method).converged


@quiet
def test_single_rows_cannot_show_a_variance(data):
    with pytest.warns(IdentificationWarning, match="No subject has more than one"):
        model(FORMULA, data.groupby("subject").head(1))


def test_six_random_effects_by_saem_and_not_by_quadrature():
    rng = np.random.default_rng(10)
    rows = simulate_data(30, 8, presence={"Intercept": 1.0}, sd_slope=1.0, rng=rng)
    rows["x"] = rng.normal(size=len(rows))
    full = model("y ~ time + x", rows, re_formula="1 + time + x", re_cov="full")
    with pytest.raises(ZIBRError, match="method='saem'"):
        full.fit("quad")
    results = full.fit(control=SAEMControl(mcse_tolerance=0.03))
    block = fit("y ~ time + x", rows, re_formula="1 + time + x")
    assert results.converged and results.llf > block.llf
    assert results.cov_re.shape == (6, 6)
    padded = block.params.reindex(results.params.index, fill_value=0)
    assert full.loglike(padded) == pytest.approx(block.llf, abs=0.04)


def test_reml_maximises_the_laplace_integral_over_the_coefficients():
    rows = simulate_data(12, 6, presence={"Intercept": 50}, rng=11)
    with pytest.warns(match="no zeros"):
        ours = model("y ~ treat + time", rows.assign(time=rows["time"] * 10))
    reml, ml = ours.fit("quad", reml=True), ours.fit("quad")

    def criterion(components):
        beta = reml.fe_params.to_numpy()
        for _ in range(3):
            params = np.r_[beta, components]
            hessian = ours.hessian(params)[:3, :3]
            beta = beta - np.linalg.solve(hessian, ours.score(params)[:3])
        return np.array(
            ours.loglike(params) - np.linalg.slogdet(-hessian / (2 * np.pi))[1] / 2
        )

    components, bse = reml.params.to_numpy()[3:], reml.bse.to_numpy()[3:]
    assert reml.llf == pytest.approx(criterion(components), abs=1e-4)
    assert np.abs(two_derivatives(criterion, components, bse / 50)[0] * bse).max() < 0.005
    assert reml.params["sd_abundance_Intercept"] > ml.params["sd_abundance_Intercept"]
    assert ours.fit(reml=True).llf == pytest.approx(reml.llf, abs=0.005)


@pytest.mark.skipif(sys.platform == "win32", reason="needs interval timers")
@pytest.mark.parametrize("n_jobs", [1, 2])
@pytest.mark.parametrize("algorithm", ["expanded", "paper"])
def test_an_interrupt_stops_the_compiled_loop(n_jobs, algorithm):
    # Uninterrupted, this fit would take days.
    ours = model(FORMULA, simulate_data(300, 5, rng=12))
    control = SAEMControl(n_chains=4000, n_explore=10**6, algorithm=algorithm)
    previous = signal.signal(signal.SIGALRM, signal.default_int_handler)
    signal.setitimer(signal.ITIMER_REAL, 0.3)
    try:
        with pytest.raises(KeyboardInterrupt):
            ours.fit(control=control, n_jobs=n_jobs)
    finally:
        signal.signal(signal.SIGALRM, previous)
    assert ours.fit().converged


def test_the_progress_bar_shows_only_on_request(data, capsys):
    silent = model(FORMULA, data).fit()
    assert capsys.readouterr() == ("", "")
    assert model(FORMULA, data).fit(disp=True).llf == silent.llf
    assert "100%" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "bfgs"}, "'saem', 'quad'"),
        ({"control": QuadControl()}, "takes a SAEMControl"),
        ({"start_params": [1, 2]}, "one finite value for each"),
        ({"start_params": [0, 0, 0, 0, 0, -1, 1, 1]}, "phi must be positive"),
        ({"cov_type": "HC0"}, "jackknife"),
        ({"rng": -1}, "seed"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"reml": True, "control": SAEMControl.paper()}, "refine=True"),
    ],
)
def test_bad_fit_arguments(data, options, message):
    with pytest.raises(ZIBRError, match=message):
        model(FORMULA, data).fit(**options)


def test_controls_are_checked_and_frozen():
    for make in (
        lambda: SAEMControl(n_chains=0),
        lambda: SAEMControl(df=-1),
        lambda: QuadControl(2.5),
    ):
        with pytest.raises(ZIBRError, match="must be"):
            make()
    with pytest.raises(FrozenInstanceError):
        SAEMControl().df = 3
