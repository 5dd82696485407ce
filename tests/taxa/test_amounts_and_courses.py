"""Studies of amounts, a single arm's course, and several baseline samples."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import zibrmix
from tests.conftest import FIXTURES, model
from zibrmix.cli import main
from zibrmix.exceptions import (
    DataError,
    FileFormatError,
    FormulaError,
    SpecificationWarning,
)

pytestmark = pytest.mark.filterwarnings("ignore:Some taxa have a status")
ROWS = pd.read_csv(FIXTURES / "amount_data.csv").rename(index="s{}".format)
SHEET = ROWS[["subject", "treat", "time", "cage"]]
AMOUNTS = pd.DataFrame(
    {"richness": np.ceil(ROWS["a"] * 9), "a": ROWS["a"], "total": 1e6 / ROWS["a"]}
)


def study(table, family, formula="~ treat + time", **options):
    return zibrmix.fit_taxa(formula, table, SHEET, "subject", family=family, **options)


def words(results, path):
    results.write_report(path)
    page = path.read_text(encoding="utf-8").partition("<body>")[2]
    return set(re.findall(r"[a-z]+", re.sub(r"<[^>]*>", " ", page).lower()))


@pytest.mark.parametrize("family", ["gaussian", "lognormal", "gamma"])
def test_amounts_are_fitted_as_they_are(family, tmp_path):
    table = AMOUNTS.round().clip(lower=1)
    results = study(table, family)
    assert_allclose(results.proportions, table)
    single = model("total ~ treat + time", SHEET.join(table), family=family).fit()
    assert_allclose(results["total"].params, single.params, rtol=1e-6)
    found = words(results, tmp_path / "report.html")
    assert "features" in found and not found & {"taxon", "taxa", "rarefied"}
    assert bool(found & {"ratio", "ratios", "fold"}) == (family != "gaussian")
    with pytest.raises(DataError, match="not rarefied"):
        study(table, family, rarefy=True)


@pytest.mark.parametrize("family", ["gaussian", "lognormal", "gamma"])
def test_no_features_unit_matters(family):
    table = AMOUNTS.assign(other=ROWS["z"] - 5 if family == "gaussian" else ROWS["h"])
    plain, scaled = study(table, family), study(table * [1e-6, 1e8, 1, 1e-7], family)
    assert set(plain.taxa["status"]) <= {"ok", "no_zeros"}
    assert_allclose(scaled.tests["pvalue_robust"], plain.tests["pvalue_robust"], atol=2e-3)
    assert ("presence" in set(plain.tests["part"])) == (family != "gaussian")


@pytest.mark.parametrize("terms", ["factor(time)", "ns(time, df=2)"])
def test_each_day_is_set_against_the_first(terms, tmp_path):
    results = study(AMOUNTS, "lognormal", f"~ {terms}", pairwise="time", versus=0)
    course = results.effect_sizes.query("taxon == 'a'").dropna(subset="at")
    logs = results["a"].predict({"time": range(5)}, "linear-abundance")
    assert course["at"].tolist() == [1, 2, 3, 4]
    assert_allclose(course["estimate"], logs[1:] - logs[0], atol=1e-6)
    assert (course["band_lower"] < course["ci_lower"]).all()
    assert results.plot_effects("a").axes[0].get_title() == "Against time 0"
    results.save(tmp_path / "study.zibr")
    assert {"against", "heat"} <= words(
        zibrmix.load(tmp_path / "study.zibr"), tmp_path / "r.html"
    )
    assert 'id="over-time"' in (tmp_path / "r.html").read_text(encoding="utf-8")


def test_a_course_takes_its_times_and_each_arm():
    results = model("a ~ treat * time", ROWS, family="gamma").fit()
    effects = results.effect_sizes(
        [], pairwise="time | treat", versus=1, at={"time": [1.5, 3]}
    )
    slopes = results.params.iloc[2:4].cumsum()
    assert_allclose(effects["estimate"], np.outer(slopes, [0.5, 2]).ravel())
    axes = results.plot_effects("time | treat", versus=0).axes
    assert [ax.get_title() for ax in axes] == [
        f"Against time 0, treat = {k}" for k in (0, 1)
    ]
    with pytest.warns(SpecificationWarning, match="time = 9 is beyond"):
        results.effect_sizes([], pairwise="time", versus=0, at={"time": 9})
    with pytest.raises(FormulaError, match="versus="):
        results.effect_sizes([], pairwise="time")


@pytest.mark.filterwarnings("ignore:1 values of the table are missing")
def test_several_baselines_are_averaged(tmp_path):
    table = AMOUNTS.copy()
    table.loc["s0", "a"] = np.nan
    results = study(table, "gaussian", "~ treat", baseline="time < 2 | time < subject / 12")
    is_before = (SHEET["time"] < 2) | (SHEET["time"] < SHEET["subject"] / 12)
    means = table["a"][is_before].groupby(SHEET["subject"]).mean()
    rows = SHEET.assign(a=table["a"], baseline=SHEET["subject"].map(means))[~is_before]
    plain = model("a ~ treat + baseline", rows, family="gaussian").fit()
    results.save(tmp_path / "study.zibr")
    assert_allclose(
        zibrmix.load(tmp_path / "study.zibr")["a"].params, plain.params, rtol=1e-6
    )


def test_a_file_of_logarithms_suits_only_the_gaussian(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    logs = np.log(AMOUNTS[["richness", "a"]]) - 3
    logs.to_csv("logs.csv")
    SHEET.to_csv("sheet.csv")
    expected = study(logs, "gaussian").effect_sizes["estimate"]
    assert_allclose(study("logs.csv", "gaussian").effect_sizes["estimate"], expected)
    command = "taxa logs.csv sheet.csv --formula ~treat+time --groups subject --out out"
    assert main([*command.split(), "--family", "gaussian"]) == 0
    assert_allclose(pd.read_table("out/effects.tsv")["estimate"], expected, rtol=1e-5)
    with pytest.raises(FileFormatError, match="only a study with family='gaussian'"):
        study("logs.csv", "gamma")
