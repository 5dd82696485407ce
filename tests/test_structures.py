"""Everything on the results, for every structure of model."""

import pickle

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import zibrmix
from tests.conftest import model
from zibrmix.exceptions import ComparisonError

STRUCTURES = {
    "no effects": {"re_formula": "0"},
    "no groups": {"re_formula": "0", "groups": None},
    "one intercept": {"re_formula": "0 | 1"},
    "intercepts": {},
    "diagonal": {"re_formula": "1 + time | 1", "re_cov": "diagonal"},
    "block": {"re_formula": "1 + time"},
    "full": {"re_cov": "full"},
    "precision": {"parts": " | treat + time | treat"},
    "inflate": {"ones": "inflate", "one_formula": "treat"},
    "squeeze": {"ones": "squeeze"},
    "no zeros": {},
    "reml": {},
}


@pytest.mark.filterwarnings("ignore:The response has no zeros")
@pytest.mark.parametrize("name", STRUCTURES)
def test_everything_works(name, tmp_path):
    rows = zibrmix.simulate_data(
        40,
        6,
        presence={"Intercept": 0.7},
        sd_presence=1.2,
        sd_slope=1,
        correlation=0.5,
        rng=4,
    )
    rows["site"] = np.array(["a", "b", "c"])[rows["subject"] % 3]
    options = dict(STRUCTURES[name])
    if "ones" in options:
        rows.loc[rows.index % 7 == 0, "y"] = 1
    rows = rows[rows["y"] > 0] if name == "no zeros" else rows
    ours = model("y ~ treat + time + site" + options.pop("parts", ""), rows, **options)
    results, other = (ours.fit(method, reml=name == "reml") for method in ("saem", "quad"))

    assert results.converged and results.llf == pytest.approx(other.llf, abs=0.02)
    assert_allclose(results.fe_params, other.fe_params, atol=0.01)
    assert_allclose(
        results.bse[results.fe_params.index], other.bse[results.fe_params.index], rtol=0.01
    )
    assert max(map(len, str(results.summary()).splitlines())) <= 80

    smaller, wald = (
        results.update(". ~ . - site"),
        results.wald_test_terms().loc[("site", "joint"), "statistic"],
    )
    if name == "reml":
        with pytest.raises(ComparisonError):
            results.compare_lr_test(smaller)
    else:
        assert ours.loglike(results.params) == pytest.approx(results.llf, abs=0.02)
        statistic = results.compare_lr_test(smaller)[0]
        tests = results.drop1("site").loc["site", "statistic"]
        assert tests.get("joint", tests["abundance"]) == pytest.approx(statistic, abs=0.03)
        assert wald == pytest.approx(statistic, rel=0.25)
        profile = results.conf_int(
            method="profile", params=["abundance_time", results.params.index[-1]]
        )
        assert_allclose(
            profile.iloc[0], results.conf_int().loc["abundance_time"], atol=0.05
        )
        assert profile.iloc[1, 0] <= results.params.iloc[-1] <= profile.iloc[1, 1]
    assert results.bootstrap(2).params.notna().all(axis=None)
    assert len(results.t_test_pairwise("site")) == 3

    for effects in ("marginal", "zero", "subject"):
        draws = results.simulate(1000, effects=effects)
        mean, var = (
            results.get_prediction(rows, which, effects) for which in ("mean", "var")
        )
        assert draws.mean(axis=None) == pytest.approx(mean.predicted.mean(), abs=0.005)
        assert draws.var(axis=1).mean() == pytest.approx(var.predicted.mean(), rel=0.02)
        assert (mean.se > 0).all()
    assert (results.get_margeff("mean")["std_err"] > 0).all()
    assert results.quantile_residuals(40).mean() == pytest.approx(0.5, abs=0.05)
    assert results.get_influence()["n_rows"].sum() == len(rows)
    cluster, jackknife = (
        (results.get_robustcov_results(cov_type).bse / results.bse)[results.fe_params.index]
        for cov_type in ("cluster", "jackknife")
    )
    assert cluster.between(0.5, 2.5).all() and 1 < (jackknife / cluster).mean() < 1.4

    plots = [
        results.plot_trace(Figure()),
        results.plot_residuals(Figure(), n_sim=20),
        results.plot_fit("site", "treat", Figure()),
    ]
    plots += [results.plot_random_effects(Figure())] if len(results.cov_re) else []
    assert all(ax.has_data() for fig in plots for ax in fig.axes)

    results.save(tmp_path / "fit")
    for copy in (zibrmix.load(tmp_path / "fit"), pickle.loads(pickle.dumps(results))):
        assert str(copy.summary()) == str(results.summary())
        assert copy.get_prediction(rows, effects="subject").se.equals(mean.se)
        assert copy.random_effects.equals(results.random_effects)
