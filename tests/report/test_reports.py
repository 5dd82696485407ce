"""Summaries, other packages' tables, and plots."""

import csv
import io
from xml.etree import ElementTree

import maketables
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from statsmodels.base.model import LikelihoodModel, LikelihoodModelResults
from statsmodels.iolib.summary2 import summary_col

from tests.conftest import fit

NAME = "a<b>_&%|$^{"


@pytest.fixture
def awkward(data):
    data[NAME], data["=1+1"] = data["time"], data["age"]
    return fit(f"y ~ `{NAME}` + `=1+1`", data)


def test_they_are_statsmodels_classes(results):
    assert isinstance(results, LikelihoodModelResults) and isinstance(
        results.model, LikelihoodModel
    )
    assert results.model.exog_names == list(results.params.index)


def test_the_summary_fits_80_columns_whatever_the_names(data):
    long = "a_very_long_name_" * 7
    data[long], data["tiny"] = data["time"] * 1e-9, data["age"] * 1e12
    text = str(fit(f"y ~ {long} * site + tiny", data, re_cov="full").summary(0.001))
    assert max(map(len, text.splitlines())) <= 80
    assert long in "".join(text.split())


def test_the_summary_shows_the_results_own_numbers(results):
    abundance, presence, components = results.summary().tables
    assert_allclose(abundance["coef"], results.fe_params.filter(like="abundance"))
    assert_allclose(
        presence["P>|z|"], results.pvalues[results.fe_params.index].filter(like="presence")
    )
    assert list(components.columns) == ["estimate", "std err", "[0.025", "0.975]"]
    assert_allclose(components.iloc[:, 2:], results.conf_int().loc[components.index])
    assert results.pvalues[components.index].isna().all()
    text = str(results.summary())
    assert f"{results.params['presence_treat']:.4f}" in text and "P(y > 0)" in text


def test_odds_ratios_leave_variance_components_alone(results):
    plain, odds = results.summary_frame(), results.summary_frame(exponentiate=True)
    columns = ["estimate", "ci_lower", "ci_upper"]
    assert_allclose(
        odds.loc["presence_treat", columns], np.exp(plain.loc["presence_treat", columns])
    )
    assert_allclose(odds[-3:], plain[-3:])
    assert odds["pvalue"].equals(plain["pvalue"])


def test_names_stay_text_in_every_format(awkward):
    summary = awkward.summary()
    assert NAME in [
        cell.text for cell in ElementTree.fromstring(summary._repr_html_()).iter("th")
    ]
    assert (
        r"a\textless{}b\textgreater{}\_\&\%\textbar{}\$\textasciicircum{}\{ &"
        in summary.as_latex()
    )
    assert r"| a&lt;b&gt;\_&amp;%\|\$^{ |" in summary.as_markdown()
    rows = {row[0]: row for row in csv.reader(io.StringIO(summary.as_csv()))}
    assert float(rows[NAME][1]) == awkward.params[f"presence_{NAME}"]
    assert "'=1+1" in rows and "=1+1" not in rows


def test_other_packages_tabulate_our_results(results):
    both, value = (
        [results, results.update(". ~ . - site")],
        results.params["presence_treat"],
    )
    assert f"{value:.4f}***" in str(summary_col(both, stars=True))
    table = maketables.ETable(both).df.to_string()
    assert f"{value:.3f}" in table and "324" in table


def test_plots_draw_on_what_they_are_given(awkward):
    for plot in (awkward.plot_trace, awkward.plot_residuals, awkward.plot_random_effects):
        fig = Figure()
        assert plot(fig) is fig
        fig.savefig(io.BytesIO(), dpi=30)
    ax = Figure().add_subplot()
    assert awkward.plot_coefficients(ax) is ax.figure
    assert_allclose(ax.lines[0].get_xdata(), awkward.conf_int().iloc[1])


def test_the_trace_marks_the_change_of_phase(results):
    path, smoothing, _ = results.plot_trace(Figure()).axes[0].lines
    assert_allclose(path.get_ydata(), results.fit_history.iloc[:, 0])
    assert smoothing.get_xdata()[0] == len(results.fit_history.xs("explore"))


def test_fitted_curves_are_the_marginal_predictions(data):
    results = fit("y ~ treat * time", data)
    curve = results.plot_fit("time", "treat", Figure()).axes[0].lines[-1]
    assert_allclose(
        curve.get_ydata(),
        results.predict({"treat": [1] * 15, "time": curve.get_xdata()}, "presence"),
    )
