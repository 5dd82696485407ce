"""The compiled kernels against mpmath, plain NumPy and finite differences."""

import re
import shutil
import subprocess
from functools import cache, partial
from itertools import product

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import zibrmix
from tests.conftest import COUNT_FAMILIES, ROOT, model
from tests.twins import twin
from zibrmix._core import sweeps
from zibrmix.estimation.blocks.block import Block
from zibrmix.estimation.blocks.outer_block import make_block
from zibrmix.estimation.differences import central_differences
from zibrmix.estimation.integration.likelihood import ClosedForm, FixedGrid
from zibrmix.estimation.problem import Design, Layout, Problem
from zibrmix.estimation.random_terms import Grouping
from zibrmix.families import FAMILIES, find_family

mp.mp.dps = 60
PARAMS = np.array([-0.4, 0.3, 0.2, 0.1, 0.6, 7.0, 0.6, 1.3])


@pytest.fixture(autouse=True, params=sweeps.instruction_sets())
def instruction_set(request, monkeypatch):
    monkeypatch.setenv("ZIBRMIX_SIMD", request.param)


@pytest.fixture
def small():
    return zibrmix.simulate_data(12, 11, dropout=0.3, rng=1)


@pytest.mark.parametrize(
    ("name", "x"),
    [
        ("exp", np.r_[np.linspace(-708, 709, 701), np.linspace(-1, 1, 201), 1e-300]),
        (
            "log",
            np.r_[np.geomspace(1e-307, 1e308, 601), np.linspace(0.5, 2, 301), 1 + 1e-15],
        ),
        ("log1p", np.r_[np.geomspace(1e-300, 1, 301), np.linspace(0, 1, 301)]),
    ],
)
def test_elementary_functions(name, x):
    exact = [float(getattr(mp, name)(mp.mpf(value))) for value in x]
    assert_allclose(sweeps.elementary(name, x), exact, rtol=2e-15)


def test_gamma_family_over_its_whole_range():
    log_x = np.r_[np.linspace(-700, 700, 57), np.log(np.linspace(0.02, 20, 400))]
    for x, *remainders in sweeps.gamma_remainders(log_x).T:
        with mp.workdps(40 + int(abs(np.log10(x)))):
            x = mp.mpf(x)
            log_gamma, digamma, trigamma = mp.loggamma(x), mp.digamma(x), mp.psi(1, x)
            leading = x * mp.log(x) - x
            exact = [log_gamma - leading, x * (digamma - mp.log(x)), x**2 * trigamma - x]
            for found, wanted in zip(remainders, exact, strict=True):
                assert abs(found - wanted) <= 1e-12 * max(abs(wanted), 1)
            assert abs(remainders[0] + leading - log_gamma) <= 1e-12 * max(
                abs(log_gamma), 1
            )
            assert abs(remainders[1] / x + mp.log(x) - digamma) <= 1e-12 * max(
                abs(digamma), 1
            )
            assert abs((remainders[2] + x) / x**2 - trigamma) <= 1e-12 * trigamma


def one_row(
    y, part, eta, log_phi, family="beta", trials=None, zeros=None, link=None, **further
):
    """The kernel's value and derivatives for one observation, at its offsets."""
    offsets = {"abundance": eta, "presence": eta, "precision": log_phi, **further}
    zeros = zeros or FAMILIES[family].default_zeros(has_bar=False)
    layout = Layout(find_family(family, link), dict.fromkeys(offsets, 1), (), True, zeros)
    design = Design(
        dict.fromkeys(offsets, np.ones((1, 1))),
        {k: np.array([v]) for k, v in offsets.items()},
        {},
        None if trials is None else np.array([trials]),
    )
    problem = Problem(np.array([y]), (Grouping([0], np.zeros(1, int)),), design, layout)
    block = Block(problem, (layout.part_of(part),))
    return FixedGrid(block, 1)(np.zeros(block.n_params))


@pytest.mark.parametrize("y", [1e-300, 1e-9, 0.3, 1 - 1e-15])
@pytest.mark.parametrize(
    ("eta", "phi"), [(-0.8, 6.4), (-60, 0.01), (25, 3), (-0.85, 1e5), (-20, 1e11)]
)
def test_beta_density_and_derivatives(y, eta, phi):
    def density(eta, log_phi):
        a, b = mp.exp(log_phi) / (1 + mp.exp(-eta)), mp.exp(log_phi) / (1 + mp.exp(eta))
        return (a - 1) * mp.log(y) + (b - 1) * mp.log1p(-mp.mpf(y)) - mp.log(mp.beta(a, b))

    at = (float(eta), float(np.log(phi)))
    point = one_row(y, "abundance", *at)
    orders = [(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (1, 1), (0, 2)]
    exact = [float(mp.diff(density, tuple(map(mp.mpf, at)), order)) for order in orders]
    found = [point.value, *point.gradient, *point.hessian.ravel()]
    assert_allclose(found, exact, rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("y", [1e-300, 1e-9, 0.3, 1 - 1e-15])
@pytest.mark.parametrize("at", [(-0.8, 0.3), (-60.0, -5.0), (25.0, 9.0)])
def test_logit_normal_density_and_derivatives(y, at):
    def density(eta, log_precision):
        odds, sd = mp.mpf(y) / (1 - mp.mpf(y)), mp.exp(-log_precision / 2)
        return mp.log(mp.npdf(mp.log(odds), eta, sd) / (y * (1 - mp.mpf(y))))

    point = one_row(y, "abundance", *at, family="logitnormal")
    orders = [(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (1, 1), (0, 2)]
    exact = [float(mp.diff(density, tuple(map(mp.mpf, at)), order)) for order in orders]
    found = [point.value, *point.gradient, *point.hessian.ravel()]
    assert_allclose(found, exact, rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("ratio", [1e-12, 0.3, 1.0, 40.0])
@pytest.mark.parametrize("at", [(-0.8, 0.3), (-60.0, -5.0), (25.0, 9.0), (200.0, 2.0)])
def test_gamma_density_and_derivatives(ratio, at):
    y = ratio * np.exp(at[0])

    def density(eta, log_shape):
        shape, rate = mp.exp(log_shape), mp.exp(log_shape - eta)
        return shape * mp.log(rate * y) - rate * y - mp.loggamma(shape) - mp.log(y)

    point = one_row(y, "abundance", *at, family="gamma")
    orders = [(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (1, 1), (0, 2)]
    exact = [float(mp.diff(density, tuple(map(mp.mpf, at)), order)) for order in orders]
    found = [point.value, *point.gradient, *point.hessian.ravel()]
    assert_allclose(found, exact, rtol=1e-10, atol=1e-10)


def log_probability(family, y, n, eta, log_precision):
    """The textbook's formulas."""
    mean, u, size, lg = (
        mp.exp(eta),
        1 / (1 + mp.exp(-eta)),
        mp.exp(log_precision),
        mp.loggamma,
    )
    y, n = mp.mpf(y), mp.mpf(n)
    if family == "poisson":
        return y * eta - mean - lg(y + 1)
    if family == "genpois":
        t = mean * mp.sqrt(size)
        m = t + (1 - mp.sqrt(size)) * y
        return mp.log(t) + (y - 1) * mp.log(m) - m - lg(y + 1)
    if family in ("negbin", "nbinom1"):
        size *= mean if family == "nbinom1" else 1
        odds = y * mp.log(mean / (mean + size)) + size * mp.log(size / (mean + size))
        return lg(y + size) - lg(size) - lg(y + 1) + odds
    orders = lg(n + 1) - lg(y + 1) - lg(n - y + 1)
    if family == "betabinomial":
        a, b = u * size, (1 - u) * size
        return orders + lg(y + a) + lg(n - y + b) - lg(n + size) + lg(size) - lg(a) - lg(b)
    return orders + y * mp.log(u) + (n - y) * mp.log(1 - u)


def log_precisions(family, *large):
    """The generalised Poisson's are those of a dispersion from 1e6 down to 1/3."""
    return np.log([0.01, 0.02, 3, *([1e-6, 0.9] if family == "genpois" else large)])


def is_possible(family, y, eta, log_precision):
    root = np.exp(log_precision / 2)
    return family != "genpois" or np.exp(eta) * root > (root - 1) * y


@pytest.mark.parametrize("family", COUNT_FAMILIES)
@pytest.mark.parametrize(
    ("y", "n"), [(0, 1), (3, 3), (7, 20), (0, 1e8), (2, 1e8), (6e7, 1e8)]
)
def test_count_probabilities_and_derivatives(family, y, n):
    has_trials = FAMILIES[family].support.has_trials
    near = np.log((y + 0.5) / (n - y + 0.5) if has_trials else y + 0.5)
    for at in product(
        [near, near - 0.3, near + 9, -40.0], log_precisions(family, 1e5, 1e15)
    ):
        if not is_possible(family, y, *at):
            continue
        point = one_row(
            float(y), "abundance", *at, family, float(n) if has_trials else None
        )
        orders = [(0, 0), (1, 0), (2, 0)]
        if FAMILIES[family].has_precision:
            orders = [(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (1, 1), (0, 2)]
        density = partial(log_probability, family, y, n)
        exact = [float(mp.diff(density, tuple(map(mp.mpf, at)), order)) for order in orders]
        found = [point.value, *point.gradient, *point.hessian.ravel()]
        # A double holds eta to about 1e-15, and the count multiplies that.
        rounding = 1e-14 * y
        if family == "betabinomial":  # it subtracts terms as large as the trials
            rounding += 1e-15 * n
        if family == "nbinom1":  # and this one terms as large as the mean
            rounding += 1e-15 * np.exp(at[0])
        assert_allclose(found, exact, rtol=1e-10, atol=1e-10 + rounding, err_msg=str(at))


def assert_derivatives(point, density, at, atol):
    """Compare the value, gradient and Hessian with mpmath's."""
    at, unit = tuple(map(mp.mpf, at)), np.eye(len(at), dtype=int)
    orders = [0 * unit[0], *unit, *(a + b for a in unit for b in unit)]
    exact = [float(mp.diff(density, at, tuple(map(int, order)))) for order in orders]
    found = [point.value, *point.gradient, *point.hessian.ravel()]
    assert_allclose(found, exact, rtol=1e-9, atol=atol, err_msg=str(at))


@pytest.mark.parametrize("family", COUNT_FAMILIES)
@pytest.mark.parametrize(("y", "n"), [(1, 2), (3, 3), (7, 20), (1, 1e5)])
def test_truncated_probabilities_and_derivatives(family, y, n):
    law = FAMILIES[family]

    def density(eta, log_precision=0):
        zero = log_probability(family, 0, n, eta, log_precision)
        return log_probability(family, y, n, eta, log_precision) - mp.log(-mp.expm1(zero))

    for at in product([-18.0, -7.5, -6.5, 0.4, 5.0], log_precisions(family, 1e4)):
        if not is_possible(family, y, *at):
            continue
        trials = float(n) if law.support.has_trials else None
        point = one_row(float(y), "abundance", *at, family, trials, "hurdle")
        # The beta-binomial's P(y > 0) is a difference of terms as large as the trials.
        atol = 1e-6 if family == "betabinomial" else 1e-9
        assert_derivatives(point, density, at[: 1 + law.has_precision], atol)
        chance = law.log_zero_chance(*np.array(at), np.array(n))
        assert_allclose(chance, float(log_probability(family, 0, n, *at)), rtol=1e-8)


@pytest.mark.parametrize("family", COUNT_FAMILIES)
@pytest.mark.parametrize("y", [0, 4])
def test_inflated_probabilities_and_derivatives(family, y):
    law = FAMILIES[family]

    def density(eta, presence, log_precision=0):
        count = mp.exp(log_probability(family, y, 9, eta, log_precision))
        return mp.log((count + (y == 0) * mp.exp(-presence)) / (1 + mp.exp(-presence)))

    for eta, presence in product([-30.0, 0.7, 12.0], [-25.0, 0.3, 30.0]):
        if not is_possible(family, y, eta, 0.4):
            continue
        trials = 9.0 if law.support.has_trials else None
        point = one_row(
            float(y), "abundance", eta, 0.4, family, trials, "inflate", presence=presence
        )
        at = (eta, presence, 0.4)[: 2 + law.has_precision]
        assert_derivatives(point, density, at, 1e-10)


@pytest.mark.parametrize("y", [0.0, 1e-9, 0.3, 1.0])
@pytest.mark.parametrize("cuts", [(-2.0, 1.5), (0.3, 0.3001), (-25.0, 20.0)])
def test_ordered_beta_density_and_derivatives(y, cuts):
    def density(eta, log_phi, lower, upper):
        positive, one = 1 / (1 + mp.exp(lower - eta)), 1 / (1 + mp.exp(upper - eta))
        if y in (0, 1):
            return mp.log(one if y else 1 - positive)
        a, b = mp.exp(log_phi) / (1 + mp.exp(-eta)), mp.exp(log_phi) / (1 + mp.exp(eta))
        beta = mp.mpf(y) ** (a - 1) * (1 - mp.mpf(y)) ** (b - 1) / mp.beta(a, b)
        return mp.log((positive - one) * beta)

    for eta in (-20.0, 0.4, 9.0):
        named = {"cut_lower": cuts[0], "cut_upper": cuts[1]}
        point = one_row(y, "abundance", eta, 1.7, "ordbeta", **named)
        assert_derivatives(point, density, (eta, 1.7, *cuts), 1e-9)


@pytest.mark.parametrize("terms", ["time | 1 | time", "treat"])
@pytest.mark.parametrize("random", ["0", "1", "1 + time + I(time^2)"])
def test_the_closed_form_is_what_quadrature_gives(small, terms, random):
    ours = model(f"y ~ {terms}", small, re_formula=random, family="logitnormal")
    problem = ours._structure.problem(ours._dataset)
    block = Block(problem, problem.layout.parts[:1])
    theta = np.random.default_rng(0).normal(0.3, 0.5, block.n_params)
    exact = ClosedForm(block).differentiate(theta)
    summed = FixedGrid(block, 4, mode_tolerance=1e-20).differentiate(theta)
    for name in ("values", "scores", "hessians", "z_means", "z_covariances"):
        assert_allclose(getattr(exact, name), getattr(summed, name), rtol=1e-8, atol=1e-9)
    slopes = central_differences(
        lambda x: ClosedForm(block).differentiate(x).z_means, theta, 1e-5
    )
    assert_allclose(exact.z_slopes, slopes.swapaxes(1, 2), atol=1e-7)


@pytest.mark.parametrize("eta", [-600.0, -40.0, -0.3, 0.0, 2.0, 40.0, 600.0])
@pytest.mark.parametrize("y", [0.0, 0.5])
def test_logistic_density_and_derivatives(y, eta):
    sign, point = 1 if y else -1, one_row(y, "presence", eta, 0.0)
    miss = 1 / (1 + mp.exp(sign * eta))
    exact = [-mp.log1p(mp.exp(-sign * eta)), sign * miss, -miss / (1 + mp.exp(-sign * eta))]
    found = [point.value, point.gradient[0], point.hessian[0, 0]]
    assert_allclose(found, np.array(exact, dtype=float), rtol=1e-12)


@pytest.mark.parametrize(
    ("n_rows", "intercept", "sd"),
    [
        (2500, 0.0, 0.05),
        (2500, -9.0, 1.0),
        (7, -400.0, 1.0),
        (7, 0.3, 150.0),
        (2, 0.3, 1.0),
    ],
)
def test_long_subjects_and_far_logits_keep_their_presence_likelihood(n_rows, intercept, sd):
    rows = zibrmix.simulate_data(3, n_rows, rng=2)
    ours = model("y ~ 1 | time", rows)
    problem = ours._structure.problem(ours._dataset)
    block = Block(problem, problem.layout.parts[1:])
    theta = block.inverse @ [0, intercept, 0.2, 0, 0, sd]
    nodes, weights = special.roots_hermitenorm(12)
    logits = intercept + 0.2 * rows["time"].to_numpy()[:, None] + sd * nodes
    by_row = special.log_expit(np.where(rows[["y"]] > 0, logits, -logits))
    by_subject = by_row.reshape(3, n_rows, -1).sum(axis=1)
    exact = special.logsumexp(by_subject, axis=1, b=weights / weights.sum())
    assert_allclose(FixedGrid(block, 12).differentiate(theta).values, exact, rtol=1e-11)


@pytest.mark.parametrize("left_out", [None, [0], [3, 4, 59]])
@pytest.mark.parametrize("groups", ["subject", ["site", "subject"]])
def test_the_likelihood_without_effects_is_a_plain_sum(groups, left_out):
    rows = zibrmix.simulate_data(60, 11, rng=1)
    codes = rows["subject"].factorize(sort=True)[0]
    rows["site"] = codes // 2
    formula = "y ~ treat + time | treat | time"
    ours = zibrmix.ZIBRMixed.from_formula(formula, rows, groups, re_cov="full")
    problem = ours._structure.problem(ours._dataset)
    block, kept = make_block(problem, problem.layout.parts), rows
    if left_out:
        summands = codes if groups == "subject" else rows["site"]
        block.left_out = np.isin(np.unique(summands), left_out)
        kept = rows[~np.isin(summands, left_out)]
    y, treat, time = kept[["y", "treat", "time"]].to_numpy().T

    def plain(theta):
        b0, b1, b2, a0, a1, g0, g1 = (block.matrix @ theta)[:7]
        predictors = b0 + b1 * treat + b2 * time, a0 + a1 * treat, np.exp(g0 + g1 * time)
        return np.array(twin.row_loglike(y, *predictors).sum())

    theta = np.random.default_rng(0).normal(0, 0.3, block.n_params)
    value, score, hessian = block.without_effects(theta)
    assert value == pytest.approx(plain(theta), rel=1e-12)
    assert_allclose(score, central_differences(plain, theta, 1e-5), atol=1e-5)
    bends = central_differences(lambda x: block.without_effects(x)[1], theta, 1e-5)
    assert_allclose(hessian, bends, atol=1e-5)


@pytest.mark.parametrize("centres", [np.zeros((5, 1)), np.zeros((12, 1), "f"), None])
def test_arrays_of_the_wrong_size_or_type_are_refused(small, centres):
    ours = model("y ~ time", small)
    problem = ours._structure.problem(ours._dataset)
    rule = FixedGrid(Block(problem, problem.layout.parts[1:]), 4)
    rule.centres = centres
    with pytest.raises(ValueError, match="do not match"):
        rule(np.zeros(3))


@pytest.mark.parametrize("correlation", [[], [-0.6]])
def test_loglike_matches_the_plain_integrator(small, correlation):
    params = np.r_[PARAMS, correlation]
    ours = model(
        "y ~ treat + time | treat", small, re_cov="full" if correlation else "block"
    )
    assert ours.loglike(params) == pytest.approx(
        twin.loglike(*twin.intercepts_inputs(params, small), n=91), abs=1e-6
    )


def test_slopes_and_precision_match_the_plain_integrator(small):
    ours = model("y ~ time | 1 | treat", small, re_formula="1 + time | 0")
    time, treat = small["time"].to_numpy(), small["treat"].to_numpy()
    factor = np.linalg.cholesky([[0.25, 0.3 * 0.5 * 0.8], [0.3 * 0.5 * 0.8, 0.64]])
    loadings = np.c_[np.ones(len(time)), time] @ factor, np.zeros((len(time), 2))
    exact = twin.loglike(
        small["y"].to_numpy(),
        small["subject"].to_numpy(),
        -0.4 + 0.3 * time,
        0.2 + 0 * time,
        np.exp(1.5 + 0.5 * treat),
        loadings,
        n=91,
    )
    assert ours.loglike([-0.4, 0.3, 0.2, 1.5, 0.5, 0.5, 0.8, 0.3]) == pytest.approx(
        exact, abs=1e-6
    )


@pytest.mark.parametrize(
    ("options", "extra"),
    [({}, []), ({"re_cov": "full"}, [0.4]), ({"re_formula": "1 + time | 1"}, [0.9, -0.3])],
)
def test_derivatives_match_finite_differences(small, options, extra):
    ours, params = model("y ~ treat + time | treat", small, **options), np.r_[PARAMS, extra]
    slopes = central_differences(lambda x: np.array(ours.loglike(x)), params, 1e-4)
    assert_allclose(ours.score(params), slopes, rtol=1e-4, atol=1e-4)
    assert_allclose(
        ours.hessian(params),
        central_differences(ours.score, params, 1e-4),
        rtol=1e-3,
        atol=1e-3,
    )


def test_saem_reaches_the_maximum_on_every_instruction_set(data):
    ours = model("y ~ treat + time | treat", data)
    exact = ours.fit("quad").llf
    assert ours.fit().llf == pytest.approx(exact, abs=0.005)
    control = zibrmix.SAEMControl(n_chains=11, n_explore=40, n_smooth=40, refine=False)
    assert ours.loglike(ours.fit(control=control).params) == pytest.approx(exact, abs=0.05)


def test_an_unknown_instruction_set_is_refused(monkeypatch):
    monkeypatch.setenv("ZIBRMIX_SIMD", "sse9")
    with pytest.raises(ValueError, match="portable"):
        sweeps.elementary("exp", np.ones(1))


def tweedie_density(y, eta, log_precision, psi):
    """Add up the Poisson chance of j amounts, times the Gamma density of their sum."""
    t, mean, phi = 1 / (1 + mp.exp(-psi)), mp.exp(eta), mp.exp(-log_precision)
    rate, shape, scale = mean ** (1 - t) / (phi * (1 - t)), (1 - t) / t, phi * t * mean**t
    if not y:
        return -rate
    peak = y ** (1 - t) / (phi * (1 - t))
    reach = int(10 * mp.sqrt(peak * t)) + 25
    logs = [
        j * mp.log(rate)
        - mp.loggamma(j + 1)
        - mp.loggamma(j * shape)
        + j * shape * mp.log(y / scale)
        for j in range(max(int(peak) - reach, 1), int(peak) + reach)
    ]
    return mp.log(mp.fsum(map(mp.exp, logs))) - rate - y / scale - mp.log(y)


@cache
def tweedie_derivatives(y, at):
    unit = np.eye(3, dtype=int)
    orders = [0 * unit[0], *unit, *(a + b for a in unit for b in unit)]
    density = cache(partial(tweedie_density, mp.mpf(y)))
    with mp.workdps(40):
        at, step = tuple(map(mp.mpf, at)), mp.mpf("1e-10")
        return [float(mp.diff(density, at, tuple(map(int, o)), h=step)) for o in orders]


@pytest.mark.parametrize("y", [0.0, 1e-9, 0.7, 300.0])
@pytest.mark.parametrize(
    ("gap", "log_precision", "psi"),
    [(0.3, 0.0, 0.0), (-8, -6.0, 1.0), (5, 1.0, -4.0), (0.01, 4.0, 0.5), (-0.5, -1.0, 7.0)],
)
def test_tweedie_density_and_derivatives(y, gap, log_precision, psi):
    at = (float(np.log(y or 1) + gap), log_precision, psi)
    point = one_row(y, "abundance", *at[:2], "tweedie", power=psi)
    found = [point.value, *point.gradient, *point.hessian.ravel()]
    assert_allclose(found, tweedie_derivatives(y, at), rtol=1e-8, atol=1e-7)


@pytest.mark.parametrize("link", ["probit", "cloglog"])
@pytest.mark.parametrize("eta", [-35.0, -6.0, -0.4, 0.0, 1.3, 3.5])
def test_other_links_follow_the_chain_rule(link, eta):
    def on_logits(eta):
        if link == "probit":
            return mp.log(mp.ncdf(eta) / mp.ncdf(-eta))
        return mp.log(mp.expm1(mp.exp(eta)))

    def binomial(eta):
        return log_probability("binomial", 7, 20, on_logits(eta), 0)

    def beta(eta, log_phi):
        a, b = (mp.exp(log_phi) / (1 + mp.exp(s * on_logits(eta))) for s in (-1, 1))
        return (a - 1) * mp.log(0.25) + (b - 1) * mp.log(0.75) - mp.log(mp.beta(a, b))

    point = one_row(7.0, "abundance", eta, 0, "binomial", 20.0, link=link)
    assert_derivatives(point, binomial, [eta], 1e-8)
    assert_derivatives(
        one_row(0.25, "abundance", eta, 2.0, link=link), beta, [eta, 2], 1e-8
    )


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C preprocessor")
def test_other_compilers_see_no_gnu_extension(tmp_path):
    sources = sorted((ROOT / "zibrmix" / "_core" / "simd").iterdir())
    for source in (path for path in sources if path.suffix in (".c", ".h")):
        for header in re.findall(r"#include <(.+)>", source.read_text()):
            (tmp_path / header).touch()
    portable = ROOT / "zibrmix" / "_core" / "simd" / "portable.c"
    command = ["cc", "-E", "-undef", "-nostdinc", "-I", tmp_path, portable]
    code = subprocess.check_output(command, text=True)
    assert "law_density" in code
    assert not re.search("__attribute__|__builtin|__typeof|__restrict__", code)
