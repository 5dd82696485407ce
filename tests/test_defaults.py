"""Calls with default settings whose results people copy."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import zibrmix
from tests.conftest import fit, model
from zibrmix.exceptions import DataError, FormulaError, ZIBRError
from zibrmix.report import summary as summary_module

pytestmark = pytest.mark.filterwarnings("ignore::zibrmix.exceptions.ZIBRWarning")


def visits(n_subjects, n_visits):
    subject, visit = np.divmod(np.arange(n_subjects * n_visits), n_visits)
    return pd.DataFrame({"subject": subject, "visit": visit, "arm": subject % 2})


@pytest.fixture
def counts():
    rng, rows = np.random.default_rng(3), visits(25, 4)
    rows["hours"] = rng.uniform(1, 9, len(rows))
    rate = np.exp(1 + 0.4 * rng.normal(size=25)[rows["subject"]])
    return rows.assign(k=rng.negative_binomial(1, 1 / (1 + rate * rows["hours"])))


def test_a_summary_opens_with_the_score_tests_and_their_ratios(data):
    results = fit("y ~ treat + site", data)
    summary, sizes = results.summary(0.1), results.effect_sizes("treat", alpha=0.1)
    shown = summary.effects.loc["treat: odds ratio of presence"]
    row = sizes.set_index("measure").loc["presence"]
    assert_allclose(shown, row[["ratio", "ratio_lower", "ratio_upper", "pvalue"]].tolist())
    assert_allclose(row["ratio_lower"], np.exp(row["ci_lower"]))
    joint = results.score_test_terms("site").loc[("site", "joint"), "pvalue"]
    assert summary.effects.loc["site: joint test", "pvalue"] == joint
    text = str(summary)
    assert text.index("Effects") < text.index("model-based\n---")
    assert "coef" in summary.tables[0]
    assert "Effects" not in str(results.summary(effects=False))


def test_a_summary_says_when_it_has_no_time_or_no_data_for_effects(
    data, monkeypatch, tmp_path
):
    results = fit("y ~ treat", data)
    results.save(tmp_path / "fit.zibr", remove_data=True)
    assert "data were removed" in str(zibrmix.load(tmp_path / "fit.zibr").summary().notes)
    monkeypatch.setattr(summary_module, "_LEAST_SECONDS", 0)
    monkeypatch.setattr(summary_module, "_MOST_FITS", 0)
    hurried = results.summary()
    assert hurried.effects is None
    assert "left out 3 of 3" in hurried.notes[0]
    assert results.effect_sizes()["status"].eq("ok").all()  # the deadline has gone


def test_advice_names_the_better_family_and_stays_out_of_papers(counts):
    summary = fit("k ~ arm", counts, family="poisson").summary()
    assert "family='negbin'" in str(summary.advice) or "nbinom1" in str(summary.advice)
    assert "fits better" in summary.as_text()
    assert "fits better" not in summary.as_latex() + summary.as_markdown()


def test_an_effect_in_an_interaction_is_named_with_its_place(data, tmp_path):
    results = fit("y ~ treat * site + treat:time | treat", data)
    sizes = results.effect_sizes("treat").set_index("measure")["contrast"]
    assert sizes.to_dict() == {
        "abundance": "treat | site = east, time = 0",
        "presence": "treat",
    }
    results.write_report(tmp_path / "fit.html", "treat")
    assert "treat | site = east, time = 0" in (tmp_path / "fit.html").read_text("utf-8")


@pytest.mark.parametrize(("scale", "name"), [(1, "odds ratio"), (0.01, "fold change")])
def test_only_small_proportions_have_fold_changes(data, scale, name):
    effects = fit("y ~ treat", data.assign(y=data["y"] * scale)).summary().effects
    assert f"treat: {name} where present" in effects.index


def test_a_report_has_the_format_of_its_suffix(data, tmp_path):
    results = fit("y ~ treat", data)
    results.write_report(tmp_path / "fit.tex")
    assert (tmp_path / "fit.tex").read_text() == results.summary().as_latex() + "\n"
    with pytest.raises(ZIBRError, match=r"\.html"):
        results.write_report(tmp_path / "fit.pdf")
    assert not (tmp_path / "fit.pdf").exists()


def test_only_yes_and_no_that_drift_are_said_to():
    rng, rows = np.random.default_rng(1), visits(25, 40)
    level = rng.normal(size=25)[rows["subject"]] / 2 + 0.04 * rows["visit"] - 1.5
    waves = 2.5 * np.sin(rows["visit"] / 3 + rng.uniform(0, 7, 25)[rows["subject"]])
    for eta, drifts in ((level, False), (level + waves, True)):
        seen = rows.assign(y=rng.binomial(1, expit(eta)))
        assert ("drift" in str(fit("y ~ visit", seen, family="binomial").notes)) == drifts


def test_update_keeps_replaces_or_drops_an_exposure(counts, tmp_path):
    counts["days"] = counts["hours"] ** 2
    first = fit("k ~ arm + visit", counts, family="negbin", exposure="hours")

    def direct(**options):
        return fit("k ~ arm", counts, family="negbin", **options).llf

    first.save(tmp_path / "fit.zibr")
    for each in (first, zibrmix.load(tmp_path / "fit.zibr")):
        assert each.update(". ~ arm").llf == pytest.approx(direct(exposure="hours"))
    other = first.update(". ~ . - visit", exposure="days")
    assert other.llf == pytest.approx(direct(exposure="days"))
    assert first.update(". ~ arm", exposure=None).llf == pytest.approx(direct())
    without = first.update(". ~ . - visit - offset(log(hours))")
    assert without.llf == pytest.approx(direct())


def test_weights_follow_r(counts):
    counts["w"] = 1.0 + counts["visit"]
    counts.loc[5, "w"] = np.nan
    results = fit("k ~ arm", counts, family="poisson", weights="w")
    kept, mean = counts.dropna(), results.predict(effects="subject")
    assert results.nobs == len(kept)
    spread = np.sqrt(results.predict(which="var", effects="subject") / kept["w"])
    assert_allclose(results.resid_pearson, (kept["k"] - mean) / spread)


def test_an_array_model_takes_an_exposure_as_a_formula_does(counts):
    exog = counts[["arm"]].assign(const=1.0)
    options = {"groups": counts["subject"], "family": "negbin"}
    results = zibrmix.ZIBRMixed(
        counts["k"], exog, exposure=counts["hours"], **options
    ).fit()
    assert "logarithm" not in str(results.notes)
    written = fit("k ~ arm", counts, family="negbin", exposure="hours")
    expected = written.predict(counts.assign(hours=3.0))
    assert_allclose(results.predict(exog, exposure=np.full(len(exog), 3.0)), expected, 1e-4)


def test_independent_effects_are_dropped_only_if_others_contain_them(data):
    data["late"] = np.where(data["time"] > data["time"].median(), "yes", "no")
    alone = fit("y ~ late + (0 + late | subject) | 1", data, None)
    beside = fit("y ~ late + (1 | subject) + (0 + late | subject) | 1", data, None)
    assert_allclose(beside.params, alone.params, atol=1e-4)
    apart = model("y ~ late + (1 | subject) + (0 + late || subject) | 1", data, None)
    assert sum(name.startswith("sd_") for name in apart.data.xnames) == 3


def test_a_tweedie_fit_is_the_same_in_any_unit():
    rng, rows = np.random.default_rng(4), visits(25, 5)
    amounts = rng.beta(9, 2, len(rows))
    fits = {
        unit: fit("y ~ arm", rows.assign(y=amounts * unit), family="tweedie")
        for unit in (0.01, 1, 500)
    }
    llfs = [each.llf + len(rows) * np.log(unit) for unit, each in fits.items()]
    assert np.ptp(llfs) < 1e-3
    assert all(each.converged for each in fits.values())
    assert_allclose([each.params["power"] for each in fits.values()], 1.05)


def test_versus_and_at_find_levels_as_users_write_them(data):
    data["dose"] = data["subject"].factorize()[0] % 3 * 0.5
    data["date"] = pd.Timestamp("2022-01-01") + pd.to_timedelta(data["time"] * 200, "D")
    results = fit("y ~ factor(dose) + date | 1", data)
    pairs = results.effect_sizes([], pairwise="dose", versus=1)["contrast"]
    assert list(pairs) == ["0.0 - 1.0", "0.5 - 1.0"]
    asked = {"pairwise": "dose | date", "versus": 0}
    found = results.effect_sizes([], at={"date": "13/02/2022"}, **asked)
    assert (found["at"] == pd.Timestamp("2022-02-13")).all()
    with pytest.raises(FormulaError, match="day and month"):
        results.effect_sizes([], at={"date": "03/02/2022"}, **asked)


def sequenced(depth_of_arm, n_taxa=30, seed=0):
    rng, sheet = np.random.default_rng(seed), visits(30, 3)
    logs = np.linspace(-9, -6, n_taxa) + rng.normal(0, 0.6, (len(sheet), n_taxa))
    logs += rng.normal(0, 0.5, (30, n_taxa))[sheet["subject"]]
    sheet["reads"] = rng.poisson(np.take(depth_of_arm, sheet["arm"]))
    table = pd.DataFrame(rng.poisson(np.exp(logs) * sheet[["reads"]].to_numpy()))
    table = table.add_prefix("taxon").assign(rest=sheet["reads"] - table.sum(axis=1))
    names = [f"s{i}" for i in sheet.index]
    return table.set_axis(names), sheet.set_axis(names)


def study_of(table, sheet, formula="~ arm", **options):
    return zibrmix.fit_taxa(formula, table, sheet, "subject", not_taxa=[], **options)


def test_proportions_show_their_own_unequal_depth():
    table, sheet = sequenced([1500, 9000])
    shares = table.div(sheet["reads"], axis=0)
    assert len(study_of(shares, sheet, rarefy=False).discoveries()) > 20
    study = study_of(shares, sheet)
    assert study.discoveries().query("part == 'joint'").empty
    assert "least proportion" in str(study.notes)


def test_a_change_in_the_rarest_of_some_chosen_taxa_is_no_depth():
    table, sheet = sequenced([1e7, 1e7], 24)
    shares = table.div(sheet["reads"], axis=0).drop(columns="rest")
    shares["taxon0"] *= np.where(sheet["arm"], 0.02, 1)
    shares.iloc[::5, 3] = 0
    study = study_of(shares, sheet)
    assert_allclose(study.proportions, shares)
    assert "taxon0" in set(study.discoveries()["taxon"])


def test_a_study_refuses_what_cannot_be_meant():
    table, sheet = sequenced([3000, 3000], 5)
    blanks = table.where(table > 0)
    with pytest.raises(DataError, match="empty='zero'"):
        study_of(blanks, sheet)
    filled = study_of(blanks, sheet, empty="zero").tests
    pd.testing.assert_frame_equal(filled, study_of(table, sheet).tests)
    with pytest.raises(FormulaError, match="are the read depths"):
        study_of(table, sheet, family="betabinomial", weights="reads")
    with pytest.raises(DataError, match=re.escape("offset(log(reads))")):
        study_of(table, sheet, "~ arm + offset(reads)", family="negbin")
    with pytest.raises(FormulaError, match="without its logarithm"):
        study_of(table, sheet, "~ arm + offset(reads / 1000)", family="negbin")


def test_a_studys_vectors_follow_its_samples_and_enter_its_checkpoint(tmp_path):
    table, sheet = sequenced([9000, 9000], 3)
    sheet["w"] = 1.0 + sheet["visit"]
    table, options = table.iloc[2:], {"family": "negbin", "checkpoint": tmp_path}
    vectors = {"weights": sheet["w"].to_numpy(), "exposure": sheet["reads"]}
    named = study_of(table, sheet, family="negbin", weights="w", exposure="reads")
    given = study_of(table, sheet, **vectors, **options)
    pd.testing.assert_frame_equal(given.tests, named.tests)
    with pytest.raises(ZIBRError, match="different data"):
        study_of(table, sheet, **vectors | {"weights": 4 - vectors["weights"]}, **options)


def test_a_studys_overall_change_has_its_process_and_its_plot_the_tested_model():
    table, sheet = zibrmix.datasets.load_example_study()
    table, options = table.iloc[:, :2], {"formula": "~ treat + time", "serial": "time"}
    options["rarefy"] = False
    beta = study_of(table, sheet, **options)
    counted = study_of(table, sheet, family="negbin", **options)
    overall = (s.effect_sizes.query("measure == 'overall'") for s in (beta, counted))
    assert_allclose(*(rows["estimate"] for rows in overall), atol=2e-3)
    tested = beta["taxon01"].update(family="logitnormal")
    figures = beta.plot_fit("taxon01", "time", "treat"), tested.plot_fit("time", "treat")
    drawn = (np.hstack([x.get_ydata() for a in f.axes for x in a.lines]) for f in figures)
    assert_allclose(*drawn, rtol=5e-3)


def test_a_plan_for_one_taxon_has_the_others_as_its_background():
    table, sheet = sequenced([20_000, 20_000], 12)
    options = {"fold_change": 0.5, "n_subjects": 24, "n_sim": 6, "share_changed": 0.5}
    options |= {"family": "negbin", "not_taxa": []}
    alone = zibrmix.plan_study(table, sheet, "subject", taxa="taxon9", **options).power
    among = zibrmix.plan_study(table, sheet, "subject", **options).power.set_index("taxon")
    assert list(alone["taxon"]) == ["taxon9"]
    assert abs(alone["discovery"][0] - among["discovery"]["taxon9"]) < 0.2
