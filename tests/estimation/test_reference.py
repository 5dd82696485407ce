"""The exact reference fits of the public data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.conftest import model
from zibrmix import QuadControl, SAEMControl


@pytest.mark.parametrize(
    ("options", "llf", "coefficients", "errors"),
    [({"rng": seed}, 0.01, 0.05, 0.03) for seed in range(4)]
    + [({"method": "quad"}, 0.001, 0.01, 0.01)],
)
def test_the_75_real_fits(real_models, options, llf, coefficients, errors):
    for name, ours, exact in real_models:
        results, bse = ours.fit(**options), pd.Series(exact["bse"])
        assert results.converged, name
        assert results.llf == pytest.approx(exact["llf"], abs=llf), name
        distance = (results.params - pd.Series(exact["params"]))[bse.index] / bse
        assert distance.abs().max(skipna=False) < coefficients, name
        assert_allclose(results.bse[bse.index], bse, rtol=errors, err_msg=name)
        for sd in ("sd_abundance_Intercept", "sd_presence_Intercept"):
            assert (results.params[sd] == 0) == (exact["params"][sd] == 0), name


@pytest.mark.filterwarnings("ignore::zibrmix.exceptions.ZIBRWarning")
def test_saem_alone_comes_close(real_models):
    control = SAEMControl(refine=False)
    shortfalls = [
        exact["llf"] - ours.loglike(ours.fit(control=control).params)
        for _, ours, exact in real_models
    ]
    assert np.median(shortfalls) <= 0.05
    assert max(shortfalls) <= 0.5


def test_drop1_matches_every_reduced_fit(real_models):
    for name, ours, exact in real_models:
        table = ours.fit().drop1(list(exact["llf_without"]))
        for term, llf in exact["llf_without"].items():
            assert table.loc[(term, "joint"), "statistic"] == pytest.approx(
                2 * (exact["llf"] - llf), abs=0.03
            ), name


def test_fixed_nodes_reproduce_the_r_package_zibr(shared, reference):
    rows, exact = (
        pd.read_csv(shared / "ibd" / "eubacterium.csv"),
        reference["eubacterium_fixed_30_nodes"],
    )
    results = model("Abundance ~ Treatment", rows, "Subject").fit(
        "quad", control=QuadControl(30, adaptive=False)
    )
    assert results.llf == pytest.approx(exact["llf"], abs=0.001)
    assert results.params.to_dict() == pytest.approx(exact["params"], abs=0.01)
    assert results.drop1().loc[("Treatment", "joint"), "pvalue"] == pytest.approx(
        exact["joint_pvalue"], abs=1e-3
    )


@pytest.mark.parametrize("method", ["saem", "quad"])
@pytest.mark.parametrize(
    ("key", "formula", "re_cov"),
    [
        ("correlated", "y_correlated ~ treat + time | treat", "full"),
        (
            "slope",
            "y_slope ~ treat + time + (1 + time | subject) | treat + (1 | subject)",
            "block",
        ),
    ],
)
def test_correlated_effects_and_slopes(shared, reference, method, key, formula, re_cov):
    results = model(
        formula, pd.read_csv(shared / "simulated_structures.csv"), re_cov=re_cov
    ).fit(method)
    exact = pd.Series(reference[key]["params"])
    assert results.llf == pytest.approx(reference[key]["llf"], abs=0.02)
    assert results.params["phi"] == pytest.approx(exact["phi"], rel=0.01)
    assert results.params.drop("phi").to_dict() == pytest.approx(
        exact.drop("phi").to_dict(), abs=0.02
    )


@pytest.mark.filterwarnings("ignore::zibrmix.exceptions.ZIBRWarning")
def test_random_slopes_never_lose_to_random_intercepts(shared, reference):
    rows = pd.read_csv(shared / "romero" / "tidy.csv")
    for taxon, exact in reference["romero"].items():
        results = model(
            f"{taxon} ~ time + pregnant + age", rows, re_formula="1 + time"
        ).fit()
        assert results.llf > exact["llf"] - 0.02, taxon


@pytest.mark.parametrize("method", ["saem", "quad"])
def test_one_effect_does_not_hide_the_maximum_of_another(shared, method):
    rows = pd.read_csv(shared / "romero" / "tidy.csv")
    rows = rows[rows["subject"].isin(rows["subject"].unique()[::3])]
    slopes = model("Proteobacteria ~ time", rows, re_formula="1 + time", re_cov="diagonal")
    assert slopes.fit(method).llf > model("Proteobacteria ~ time", rows).fit().llf - 0.005
