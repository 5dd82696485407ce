"""The times of a serial process: steps of factors, close pairs, and limits on work."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, logit

import zibrmix
from tests.conftest import fit, model
from zibrmix.estimation.integration import serial
from zibrmix.exceptions import ConvergenceWarning, FormulaError

pytestmark = pytest.mark.filterwarnings("ignore::zibrmix.exceptions.ZIBRWarning")
NORMAL = {"groups": None, "family": "logitnormal", "zeros": "none"}


def drifting(times, n_subjects=24, rho=0.7, seed=0):
    rng, times = np.random.default_rng(seed), np.asarray(times)
    covariance = rho ** abs(times - times[:, None]) + 0.2 * np.eye(len(times))
    logits = rng.multivariate_normal(np.full(len(times), -2), covariance, n_subjects)
    subject = np.arange(n_subjects).repeat(len(times))
    rows = {"subject": subject, "arm": subject % 2, "time": np.tile(times, n_subjects)}
    return pd.DataFrame(rows).assign(y=expit(logits.ravel()))


def normal_llf(results, rows, times):
    """The density of the logits at the fit's estimates, with some times in steps."""
    p, times = results.params, np.asarray(times, float)
    process = p["sd_abundance_serial"] ** 2 * p["rho_abundance"] ** abs(
        times - times[:, None]
    )
    covariance = process + p["sigma"] ** 2 * np.eye(len(times))
    y = rows["y"].to_numpy().reshape(-1, len(times))
    law = stats.multivariate_normal(
        np.full(len(times), p["abundance_Intercept"]), covariance
    )
    return np.sum(law.logpdf(logit(y))) - np.log(y * (1 - y)).sum()


WEEKS = [1, 2, 4, 9, 10, 12]
IN_STEPS = {
    "label": range(6),
    "0 + factor(time)": range(6),
    "numFactor(time) + 0": range(6),
    "declared": WEEKS,
    "factor(name, levels=c('u', 'd', 't', 'q', 'c', 's'))": range(6),
}


@pytest.mark.parametrize(("term", "steps"), IN_STEPS.items())
def test_each_level_of_a_factor_is_one_step(term, steps):
    rows = drifting(WEEKS)
    rows["label"] = "week" + rows["time"].astype(str)
    rows["declared"] = pd.Categorical(rows["time"], range(15))
    rows["name"] = rows["time"].map(dict(zip(WEEKS, "udtqcs", strict=True)))
    results = fit(f"y ~ 1 + ar1({term} | subject)", rows, **NORMAL)
    assert results.llf == pytest.approx(normal_llf(results, rows, steps), abs=2e-3)


def test_labels_without_an_order_are_refused():
    rows = drifting(range(3))
    rows["phase"] = np.array(["pre", "mid", "post"])[rows["time"]]
    with pytest.raises(FormulaError, match="levels="):
        model("y ~ ar1(phase | subject)", rows, **NORMAL)


def test_a_visit_without_weight_keeps_its_step():
    rows = drifting(range(5)).assign(w=lambda d: 1.0 * (d["time"] != 2))
    results = fit("y ~ ar1(factor(time) | subject)", rows, weights="w", **NORMAL)
    exact = normal_llf(results, rows[rows["w"] > 0], [0, 1, 3, 4])
    assert_allclose([results.llf, results.update().llf], exact, atol=2e-3)


def test_numbered_levels_are_forecast_also_from_a_file(tmp_path):
    rows = drifting(range(7)).assign(day=lambda d: "d" + (7 * d["time"]).astype(str))
    past, coming = rows[rows["time"] < 5], rows[rows["time"] >= 5]
    expected = fit("y ~ ar1(time | subject)", past, **NORMAL).predict(
        coming, effects="subject"
    )
    fit("y ~ ar1(day | subject)", past, **NORMAL).save(tmp_path / "fit.zibr")
    loaded = zibrmix.load(tmp_path / "fit.zibr", trusted=False)
    assert_allclose(loaded.predict(coming, effects="subject"), expected, rtol=1e-4)


def test_a_single_series_has_its_process():
    rows = drifting(range(80), 1)
    results = fit("y ~ ar1(time | subject)", rows, **NORMAL)
    assert results.llf == pytest.approx(normal_llf(results, rows, range(80)), abs=2e-3)


@pytest.mark.parametrize("gap", [1 / 1440, 1 / 24, 1])
def test_close_pairs_reach_the_maximum_of_ties(gap):
    times = np.add.outer(60 * np.arange(4), [0, gap]).ravel()
    rows = drifting(times, rho=0.99)
    results = fit("y ~ ou(time | subject)", rows, **NORMAL)
    tied = fit(
        "y ~ ou(time | subject)", rows.assign(time=rows["time"] // 60 * 60), **NORMAL
    )
    assert results.llf == pytest.approx(normal_llf(results, rows, times), abs=5e-3)
    assert results.llf > normal_llf(tied, rows, times) - 5e-3


def test_groups_beside_a_process_give_both_parts_their_intercepts(data):
    expected = model("y ~ (1 | subject) + ou(time | subject) | (1 | subject)", data, None)
    for groups in ("subject", data["subject"]):
        found = model("y ~ ou(time | subject) | 1", data, groups)
        assert found.data.xnames == expected.data.xnames


def test_a_search_gives_up_when_its_work_is_spent(monkeypatch):
    monkeypatch.setattr(serial, "_MOST_CELLS", 1)
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        assert not fit("y ~ ou(time | subject)", drifting(range(6)), **NORMAL).converged


def test_an_odds_ratio_that_a_process_rescales_is_marked():
    rows = drifting(range(8), 30, seed=1)
    smooth = np.sin(rows["time"] / 2 + rows["subject"] ** 2) + 0.3 * rows["arm"]
    results = fit("y ~ arm", rows.assign(y=rows["y"] * (smooth > 0)), serial="time")
    assert results.params["sd_presence_serial"] == pytest.approx(5)
    statuses = results.effect_sizes().set_index("measure")["status"]
    assert statuses.to_dict() == {"abundance": "ok", "presence": "rescaled"}
    row = results.effect_sizes().set_index("measure").loc["presence"]
    assert row[["ratio", "ratio_lower", "ratio_upper"]].isna().all()
    assert row["pvalue"] == results.score_test_terms().loc[("arm", "presence"), "pvalue"]


def test_a_process_whose_rows_are_separated_but_for_one_time_is_fitted():
    rows = drifting(range(5), n_subjects=12)
    rows.loc[0, "y"] = 0
    results = fit("y ~ arm * time", rows, serial="time")
    assert results.llf >= fit("y ~ arm * time", rows).llf - 1e-3
