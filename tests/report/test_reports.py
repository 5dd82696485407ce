"""Summaries, other packages' tables, and plots."""

import csv
import io
from xml.etree import ElementTree

import maketables
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from statsmodels.base.model import LikelihoodModel, LikelihoodModelResults
from statsmodels.iolib.summary2 import summary_col

import zibrmix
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


def test_a_table_of_models_keeps_each_part_together(results, data):
    rows = data.rename(columns={"time": "days_in", "subject": "mouse_id"})
    fits = [
        zibrmix.ZIBRMixed.from_formula(formula, rows, "mouse_id").fit()
        for formula in ("y ~ treat | 1", "y ~ treat * days_in + site | treat")
    ]
    table = maketables.ETable(fits)
    panels = [name.split(" \N{EN DASH} ")[0] for name in table.df.loc["coef"].index]
    assert panels == ["Abundance"] * 6 + ["Presence"] * 2 + ["Random effects"] * 2 + [
        "Distribution"
    ]
    assert table.df.loc[("stats", "Groups")].tolist() == ["60 mice"] * 2
    assert table.df.loc[("stats", "AIC")].iloc[1] == f"{fits[1].aic:.1f}"
    latex = table.make(type="tex")
    assert "site = north" in latex and "_" not in latex


def test_a_set_of_models_writes_its_page(data, tmp_path):
    rows = data.rename(columns={"subject": "farm", "treat": "<b>"})
    models = (
        zibrmix.ZIBRMixed.from_formula("y ~ `<b>` + time | 1", rows, "farm").fit().dredge()
    )
    models.write_report(tmp_path / "models.html")
    page = (tmp_path / "models.html").read_text(encoding="utf-8")
    assert "from 60 farms" in page and "for each farm" in page and "subject" not in page
    assert "`&lt;b&gt;`" in page and "`<b>`" not in page + models._repr_html_()
    assert f"{models.table['weight'].iloc[0]:.3f}" in page


def test_residuals_are_drawn_against_any_column_and_by_lag(data):
    drift = np.sin(data.groupby("subject").cumcount() + pd.factorize(data["subject"])[0])
    rows = data.assign(y=(0.2 + 0.1 * drift + data["y"] / 50), visit=data.index)
    results = zibrmix.ZIBRMixed.from_formula(
        "y ~ treat", rows, "subject", zeros="none"
    ).fit()
    against = results.plot_residuals(x="site").axes[1]
    assert [t.get_text() for t in against.get_xticklabels()] == ["east", "north", "west"]
    ax = results.plot_autocorrelation("visit").axes[0]
    highest = ax.collections[0].get_segments()[0][1, 1]
    assert ax.lines[0].get_ydata()[0] > highest + 0.2


def test_the_overall_mean_and_a_factors_ratios_are_drawn(results, data):
    (ax,) = results.plot_fit("site", which="mean").axes
    means = [results.predict(data.assign(site=s)).mean() for s in ("east", "north", "west")]
    assert np.allclose(ax.lines[1].get_ydata(), means, rtol=0.05)
    forest = results.plot_effects("site").axes[0]
    dots = [line.get_xdata()[0] for line in forest.lines if line.get_marker() == "o"]
    assert np.allclose(dots, results.effect_sizes([], pairwise="site")["ratio"])
