"""What statsmodels' tools ask of us, and what we ask of formulaic."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.imputation.mice import MICE, MICEData

import zibrmix
from tests.conftest import fit, model
from zibrmix.exceptions import DataError
from zibrmix.formula import _formulaic


def test_fit_takes_start_params_and_method_by_position(data):
    ours = model("y ~ treat", data)
    results = ours.fit("quad")
    again = ours.fit(results.params.to_numpy(), "quad", maxiter=50, full_output=True)
    assert_allclose(again.fit_history.iloc[0], results.params)
    assert "quadrature" in str(again.summary()) and "SAEM" in str(
        ours.fit(results.params).summary()
    )


def test_predict_takes_design_matrices(data):
    results = fit("y ~ site + log(age) | site", data)
    design = results.model.exog
    assert_allclose(results.predict(design, transform=False), results.predict())
    assert_allclose(results.predict(data, True), results.predict())
    other = fit("y ~ site | time", data)
    with pytest.raises(DataError, match="exog_presence="):
        other.predict(other.model.exog, transform=False)
    found = other.predict(
        other.model.exog, transform=False, exog_presence=other.model.exog_presence
    )
    assert_allclose(found, other.predict())


def test_term_tests_and_covariances_answer_to_statsmodels_names(results):
    tests = results.wald_test_terms()
    assert list(tests.table) == ["statistic", "pvalue", "df_constraint"]
    assert_allclose(tests.pvalues, tests.summary_frame()["pvalue"])
    assert results.wald_test_terms(skip_single=True)["df"].min() == 2
    rows = np.eye(len(results.params))
    found = results.cov_params(rows[:1], scale=2.0, other=rows[1:3])
    assert_allclose(found, 2 * results.cov_params().iloc[:1, 1:3])


def test_multiple_imputation_pools_by_rubins_rules(data):
    rows = data[["y", "treat", "time"]].assign(subject=pd.factorize(data["subject"])[0])
    rows.loc[::9, "time"] = np.nan
    options = {"init_kwds": {"groups": "subject"}, "fit_kwds": {"method": "quad"}}
    mice = MICE("y ~ treat + time", zibrmix.ZIBRMixed, MICEData(rows), **options)
    pooled = mice.fit(1, 3)
    estimates = np.array([each.params for each in mice.results_list])
    within = np.mean([each.bse**2 for each in mice.results_list], axis=0)
    assert_allclose(pooled.bse**2, within + 4 / 3 * estimates.var(axis=0, ddof=1))
    assert "abundance_treat" in str(pooled.summary())


def test_formulaic_still_says_which_factors_drop_a_level():
    found = _formulaic.codings(((), (0,), (0, 1), (1, 2)), frozenset({0, 1}))
    assert found[1:3] == [(((0, True),),), (((0, False), (1, True)),)]
    assert found[3] == (((1, False), (2, False)),)


@pytest.mark.parametrize("name", ["bs", "cc", "cr", "center", "poly", "scale"])
def test_formulaic_still_marks_and_wraps_its_transforms(name):
    transform, state, x = _formulaic.BORROWED[name], {}, np.linspace(1, 2, 9)
    options = {"poly": {"degree": 3}, "center": {}, "scale": {}}.get(name, {"df": 3})
    assert _formulaic.is_stateful(transform) and not _formulaic.is_stateful(np.log)
    whole, names = _formulaic.unwrap(transform(x, **options, _state=state))
    assert state and type(whole) is np.ndarray
    assert len(names or []) == (3 if options else 0)
    assert_allclose(
        _formulaic.unwrap(transform(x[:2], **options, _state=state))[0], whole[:2]
    )
