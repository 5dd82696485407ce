"""Depth and offsets enter once, and in the part where they belong."""

import json
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import zibrmix
from tests.conftest import FIXTURES
from zibrmix import ZIBRMixed
from zibrmix.exceptions import DataError, FormulaError, SpecificationWarning
from zibrmix.formula.specification import Options
from zibrmix.inference.arguments import make_settings
from zibrmix.taxa.preparation import filter_taxa
from zibrmix.taxa.samples import read_samples
from zibrmix.taxa.settings import StudySettings

SUBJECT = np.arange(40).repeat(4)
ARM = SUBJECT % 2
quiet = pytest.mark.filterwarnings("ignore::zibrmix.exceptions.ZIBRWarning")


def invent():
    """One arm has five times the reads, twice the load and thrice the common taxon."""
    rng = np.random.default_rng(3)
    reads = (rng.uniform(1500, 2500, 160) * 5**ARM).astype(int)
    shares = np.c_[0.01 * 3**ARM, np.full(160, 4e-4)]
    shares *= rng.lognormal(0, 0.15, (40, 2))[SUBJECT] * rng.gamma(8, 1 / 8, (160, 2))
    counts = rng.poisson(shares * reads[:, None])
    index = [f"s{i}" for i in range(160)]
    table = pd.DataFrame(counts, index, ["common", "rare"])
    columns = {"subject": SUBJECT, "arm": ARM, "visit": np.tile(range(4), 40)}
    sheet = pd.DataFrame(columns | {"reads": reads, "load": 2.0**ARM}, index)
    return table.assign(rest=reads - counts.sum(axis=1)), sheet


TABLE, SHEET = invent()
ROWS = SHEET.assign(k=TABLE["rare"])


def study(formula="~ arm", **options):
    options = {"family": "negbin", "method": "quad"} | options
    return zibrmix.fit_taxa(formula, TABLE, SHEET, "subject", **options)


def effect(results, taxon, measure="overall"):
    rows = results.effect_sizes.query("term == 'arm'").set_index(["taxon", "measure"])
    return rows.loc[(taxon, measure)]


def fit(formula, **options):
    options = {"family": "negbin"} | options
    return ZIBRMixed.from_formula(formula, ROWS, "subject", **options).fit("quad")


def size(results, taxon="common"):
    return np.exp(effect(results, taxon)["estimate"])


@quiet
@pytest.mark.parametrize("rarefy", ["auto", False, True])
@pytest.mark.parametrize(
    ("family", "zeros"),
    [("negbin", "hurdle"), ("poisson", "inflate"), ("binomial", None), ("beta", None)],
)
def test_the_overall_change_is_the_true_one(family, zeros, rarefy):
    found = study(family=family, zeros=zeros, rarefy=rarefy)
    assert size(found) == pytest.approx(3, rel=0.15)


@quiet
@pytest.mark.parametrize("options", [{}, {"rarefy": True}, {"zeros": "hurdle"}])
def test_an_offset_for_absolute_abundance_survives_thinning(options):
    found = study("~ arm + offset(log(reads / load))", **options)
    assert size(found) == pytest.approx(6, rel=0.15)
    assert np.exp(found["common"].params["abundance_arm"]) == pytest.approx(6, rel=0.15)
    assert any("read_depth_kept" in note for note in found.notes) == bool(options)


@quiet
@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("~ arm", "poisson"),
        ("~ arm", "binomial"),
        ("~ arm | arm + offset(log(reads))", "negbin"),
    ],
)
def test_depth_is_not_taken_for_presence(formula, family):
    options = {"family": family, "zeros": "hurdle"}
    assert effect(study(formula, **options), "rare", "presence")["pvalue"] > 0.05
    assert effect(study(**options, rarefy=False), "rare", "presence")["pvalue"] < 1e-3


@quiet
@pytest.mark.parametrize("zeros", ["none", "hurdle", "inflate"])
def test_counts_are_thinned_only_for_a_zero_part(zeros):
    found = study(zeros=zeros)
    assert any("were rarefied" in note for note in found.notes) == (zeros != "none")
    assert size(found, "rare") == pytest.approx(size(study(), "rare"), rel=1e-3)


@quiet
def test_writing_the_bar_gives_the_same_study():
    short, long = (study(text, zeros="hurdle") for text in ("~ arm", "~ arm | arm"))
    pd.testing.assert_frame_equal(short.tests, long.tests)


@quiet
def test_a_thinned_study_is_the_same_when_refitted_saved_or_resumed(tmp_path):
    options = {"zeros": "hurdle", "baseline": "visit == 0", "checkpoint": tmp_path / "run"}
    formula = "~ arm + offset(log(reads / load))"
    first = study(formula, **options)
    pd.testing.assert_frame_equal(study(formula, **options).tests, first.tests)
    first.save(tmp_path / "study.zibr")
    again = zibrmix.load(tmp_path / "study.zibr")["rare"].update()
    assert_allclose(first.coefficients.query("taxon == 'rare'")["estimate"], again.params)


@quiet
def test_a_reference_is_compared_on_all_the_reads():
    found = study(zeros="hurdle", reference="rare")
    assert size(found) == pytest.approx(size(study(reference="rare")), rel=1e-3)


@quiet
@pytest.mark.parametrize("zeros", ["hurdle", "inflate"])
def test_a_counts_offset_stays_out_of_presence(zeros):
    right = fit("k ~ arm + offset(log(reads)) | arm", zeros=zeros)
    for found in (
        fit("k ~ arm + offset(log(reads))", zeros=zeros),
        fit("k ~ (arm + offset(log(reads)))", zeros=zeros),
        fit("k ~ arm + offset(log(reads))").update(zeros=zeros),
        fit("k ~ arm + offset(log(reads))").update(". ~ . | .", zeros=zeros),
        fit("k ~ arm", zeros=zeros).update(". ~ . + offset(log(reads))"),
    ):
        assert found.llf == pytest.approx(right.llf)


@quiet
def test_an_offset_written_in_presence_stays_until_it_is_subtracted():
    both = fit("k ~ arm + offset(log(reads)) | arm + offset(log(reads))", zeros="hurdle")
    assert both.update().llf == pytest.approx(both.llf)
    assert both.update(". ~ . - offset(log(reads))").model.formula == "k ~ arm"


@quiet
def test_older_files_keep_their_offset_in_presence():
    answers = json.loads((FIXTURES / "shared_offset.json").read_text())
    old = zibrmix.load(FIXTURES / "shared_offset.zibr")
    new_row = {"arm": [1], "visit": [2], "reads": [900]}
    assert old.predict(new_row, "presence").iloc[0] == pytest.approx(answers["presence"])
    assert old.update().llf == pytest.approx(answers["llf"])
    assert old.update(". ~ . - visit").llf == pytest.approx(answers["llf_without_visit"])
    assert_allclose(old.drop1()["statistic"], answers["drop1"], atol=1e-4)
    taxon = zibrmix.load(FIXTURES / "shared_offset_study.zibr")["taxon"]
    assert_allclose([taxon.llf, taxon.update().llf], answers["llf_of_taxon"], rtol=1e-6)


@pytest.mark.parametrize("unit", [1, 7.3, 2000])
def test_an_exposure_without_its_logarithm_is_questioned(unit):
    rows = ROWS.assign(effort=ROWS["reads"] / unit, logged=np.log(ROWS["reads"] / unit))
    options = {"groups": rows["subject"], "family": "poisson"}
    questioned = partial(pytest.warns, SpecificationWarning)
    if rows["effort"].max() > 100:
        questioned = partial(pytest.raises, DataError)
    with questioned(match=r"write offset\(log\(effort\)\)"):
        ZIBRMixed.from_formula("k ~ arm + offset(effort)", rows, **options)
    with questioned(match="pass its log"):
        ZIBRMixed(rows["k"], rows[["arm"]], offset=rows["effort"], **options)
    # Warnings are errors here.
    ZIBRMixed.from_formula("k ~ arm + offset(logged)", rows, **options)


def test_other_ways_to_give_an_exposure_are_shown_the_offset():
    for formula in ("k | rate(reads) ~ arm", "k ~ arm + stats::offset(log(reads))"):
        with pytest.raises(FormulaError, match=r" offset\(log\(reads\)\)"):
            fit(formula)


def test_a_table_is_read_and_filtered_without_a_design():
    settings = StudySettings(
        options=Options("~ 1"),
        fitting=make_settings("quad", None, False, 0),
        min_abundance=0.001,
    )
    samples = read_samples(TABLE.T, SHEET.iloc[::-1], settings)
    assert_allclose(samples.depths, samples.data.metadata["reads"])
    taxa = filter_taxa(samples.data, np.arange(160), settings)
    assert taxa.index[taxa["status"] == "filtered"].tolist() == ["rare"]
