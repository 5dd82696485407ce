"""The compiled algebra of small matrices and outer effects, and rules of nodes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.special import expit

import zibrmix
from tests.conftest import model
from zibrmix._core import matrices
from zibrmix._core.sets import Loadings, linked_sets
from zibrmix.estimation.differences import two_derivatives
from zibrmix.estimation.integration import outer_nodes

P, D = 5, 4
ROWS, COLUMNS, POSITIONS = np.array([[0, 1, 1, 2, 3], [0, 0, 1, 2, 3], [1, 2, 3, 4, 4]])
LOADINGS = Loadings(np.array([0, 5]), ROWS.copy(), COLUMNS.copy(), POSITIONS.copy(), D, P)
RNG = np.random.default_rng(1)
THETA, U, SCORE = RNG.normal(size=P), RNG.normal(size=(1, D)), RNG.normal(size=(1, P + D))
HESSIAN = -np.cov(RNG.normal(size=(P + D, 30)))[None]


def loading(theta):
    dense = np.zeros((D, D))
    dense[ROWS, COLUMNS] = theta[POSITIONS]
    return dense


def log_joint(theta, u):
    """A function with the derivatives SCORE and HESSIAN in (theta, b) at THETA and U."""
    move = np.r_[theta - THETA, loading(theta) @ u - loading(THETA) @ U[0]]
    return SCORE[0] @ move + move @ HESSIAN[0] @ move / 2 - u @ u / 2


def differenced(function, x):
    return two_derivatives(function, x, np.full(len(x), 1e-4))


def test_newtons_step_and_the_mixed_derivatives_are_those_of_the_log_posterior():
    slope, bend = differenced(lambda x: log_joint(x[:P], x[P:]), np.r_[THETA, U[0]])
    curvature = LOADINGS.curvature(THETA, HESSIAN)
    assert_allclose(curvature[0], -bend[P:, P:], atol=1e-5)
    assert_allclose(LOADINGS.mixed(THETA, U, SCORE, HESSIAN)[0], bend[P:, :P], atol=1e-5)
    root = np.linalg.cholesky(np.linalg.inv(curvature))
    step, decrement = LOADINGS.newton_step(THETA, U, SCORE, root)
    assert_allclose(curvature[0] @ step[0], slope[P:], atol=1e-6)
    assert decrement == pytest.approx(step[0] @ slope[P:])


def test_derivatives_follow_a_moving_node():
    slopes = np.random.default_rng(2).normal(size=(1, D, P))
    slope, bend = differenced(lambda x: log_joint(x, U[0] + slopes[0] @ (x - THETA)), THETA)
    score, hessian = LOADINGS.follow_mode(THETA, slopes, U, SCORE, HESSIAN)
    assert_allclose(score[0], slope, atol=1e-5)
    assert_allclose(hessian[0], bend, atol=1e-4)
    without_prior = LOADINGS.total_score(THETA, slopes, U, SCORE)
    assert_allclose(without_prior, score + U @ slopes[0])


def test_the_log_volume_has_its_derivatives():
    def log_volume(theta):
        dense = loading(theta)
        return -np.linalg.slogdet(np.eye(D) - dense.T @ HESSIAN[0, P:, P:] @ dense)[1] / 2

    root = np.linalg.cholesky(np.linalg.inv(LOADINGS.curvature(THETA, HESSIAN)))
    found = LOADINGS.volume_derivatives(THETA, root, HESSIAN)
    for ours, plain in zip(found, differenced(log_volume, THETA), strict=True):
        assert_allclose(ours[0], plain, atol=1e-6)


def test_linked_sets_are_scipys_components():
    first, second = np.random.default_rng(3).integers(200, size=(2, 130))
    graph = sparse.coo_matrix((np.ones(130), (first, second)), (200, 200))
    n_sets, sets = connected_components(graph, directed=False)
    found = linked_sets(first.copy(), second.copy(), 200)
    assert found[0] == n_sets and np.array_equal(found[1], sets)


@pytest.mark.parametrize("family", ["binomial", "poisson", "beta"])
def test_polynomials_in_the_shift_change_no_result(family, monkeypatch):
    rows = zibrmix.simulate_data(96, 4, family=family, sd_abundance=1.5)
    rows = rows.assign(cage=rows["subject"] // 4, room=rows["subject"] // 16)
    response = "cbind(y, trials - y)" if "trials" in rows else "y"
    nested = model(f"{response} ~ time", rows, ["room", "cage", "subject"], family=family)
    calls, call = [], outer_nodes._Polynomials.__call__
    monkeypatch.setattr(
        outer_nodes._Polynomials, "__call__", lambda *x: calls.append(1) or call(*x)
    )
    interpolated = nested.fit()
    assert calls
    monkeypatch.setattr(outer_nodes, "_N_POINTS", ())
    exact = nested.fit()
    assert interpolated.llf == pytest.approx(exact.llf, abs=3e-4)
    assert_allclose(interpolated.params, exact.params, atol=1e-3)
    assert_allclose(interpolated.bse, exact.bse, rtol=5e-3)


@pytest.mark.parametrize("slope_sd", [0, 1])
@pytest.mark.parametrize("bar", ["|", "||"])
def test_the_grid_by_axes_ends_where_many_draws_do(slope_sd, bar):
    rng = np.random.default_rng(4)
    rows = zibrmix.simulate_data(40, 16).assign(x=rng.normal(size=640))
    effects = (rng.normal(size=(40, 3)) * [1.2, slope_sd, 0])[rows["subject"] % 40]
    eta = 0.5 + effects[:, 0] + effects[:, 1] * rows["x"]
    rows["y"] = 1 * (rng.random(640) < expit(eta))
    maximal = model(f"y ~ x + (1 + x + time {bar} subject)", rows, None, family="binomial")
    grid = maximal.fit()
    draws = maximal.fit(control=zibrmix.SAEMControl(mcse_tolerance=5e-4))
    assert grid.converged and grid.llf_mcse == 0 < draws.llf_mcse
    assert grid.llf == pytest.approx(draws.llf, abs=3e-3)
    assert_allclose(grid.bse[:2], draws.bse[:2], rtol=0.01)


@pytest.mark.parametrize("n", range(7))
@pytest.mark.parametrize("scale", [1e-150, 1.0, 1e150])
def test_small_eigenproblems_agree_with_numpy(n, scale):
    columns = np.random.default_rng(n).normal(size=(n, max(n - 1, 0)))
    matrix = scale * columns @ columns.T  # of one rank less
    sizes, axes = matrices.principal_axes(matrix)
    assert_allclose(sizes, np.linalg.eigvalsh(matrix), atol=1e-13 * scale)
    assert_allclose(axes * sizes @ axes.T, matrix, atol=1e-13 * scale)
    directions = matrices.orthonormal_under(np.eye(n), matrix, 1e-9 * scale)
    assert_allclose(directions.T @ matrix @ directions, np.eye(max(n - 1, 0)), atol=1e-9)
