"""Analyses that would go wrong without a word, and messages that would misdirect."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import zibrmix
from tests.conftest import assert_drawn, fit, model
from tests.inference.test_effect_sizes import counts, design, with_shares
from zibrmix.exceptions import (
    DataError,
    IdentificationWarning,
    SpecificationWarning,
    ZIBRError,
)

pytestmark = pytest.mark.filterwarnings("ignore::zibrmix.exceptions.ZIBRWarning")
SHEET = design(24)
TABLE = counts(SHEET, [1.5, 0, 0], depth=10**5)


def study(formula="~ arm", table=TABLE, sheet=SHEET, groups="subject", **options):
    return zibrmix.fit_taxa(formula, table, sheet, groups, method="quad", **options)


def baselines(results):
    return results["t0"].model.exog[:, -1]


def test_a_baseline_is_the_subjects_and_is_asked_for_where_that_is_open():
    sheet = SHEET.assign(
        run=np.random.default_rng(0).permutation(96) % 30, site=np.arange(96) % 3
    )
    sheet.loc[sheet["visit"] == 0, "run"] = range(24)
    options = {"sheet": sheet, "baseline": "visit == 0", "family": "logitnormal"}
    table = TABLE[["t0"]] / 10**5
    right = baselines(study(table=table, **options))
    with pytest.raises(DataError, match=r"which of 'subject', 'run' that is.*subject="):
        study(table=table, groups=["subject", "run"], **options)
    for groups, subject in (
        (["subject", "run"], "subject"),
        (["site", "subject"], None),
        (None, "subject"),
    ):
        assert_allclose(
            baselines(study(table=table, groups=groups, subject=subject, **options)), right
        )


@pytest.mark.parametrize("family", ["beta", "betabinomial"])
@pytest.mark.parametrize("offset", ["offset(log(reads))", "offset(centred)"])
def test_a_depth_offset_is_left_out_of_a_study_of_shares(family, offset):
    table = TABLE.assign(rest=TABLE["rest"] + 1000 * np.arange(96))
    reads = table.sum(axis=1)
    sheet = SHEET.assign(reads=reads, centred=np.log(reads / reads.mean()))
    with pytest.warns(SpecificationWarning, match="would divide by depth twice"):
        found = study(f"~ arm + {offset}", table, sheet, family=family)
    pd.testing.assert_frame_equal(found.tests, study(table=table, family=family).tests)


def test_other_offsets_are_kept_and_questioned():
    with pytest.warns(SpecificationWarning, match=r"If offset\(visit\) is meant to"):
        assert "offset(visit)" in repr(study("~ arm + offset(visit)"))
    data = with_shares(SHEET, present=0.8).assign(reads=1000 + np.arange(96))
    with pytest.warns(SpecificationWarning, match="divides it twice"):
        model("y ~ arm + offset(log(reads))", data)


def test_rarefied_counts_do_not_keep_their_old_depth_as_an_offset():
    table = TABLE.assign(rest=TABLE["rest"] + 1000 * np.arange(96))
    options = {
        "sheet": SHEET.assign(reads=table.sum(axis=1)),
        "family": "negbin",
        "rarefy": True,
    }
    given = study("~ arm + offset(log(reads))", table, **options)
    pd.testing.assert_frame_equal(given.tests, study("~ arm", table, **options).tests)


@pytest.fixture(scope="module")
def with_ones():
    table = TABLE.copy()
    table.iloc[[0, 5, 10], :-1] = 0
    return table


def test_only_a_taxon_with_ones_gets_a_part_for_them(with_ones, tmp_path):
    found, refused = study(table=with_ones), study(table=with_ones, ones="error")
    assert refused.taxa.at["rest", "status"] == "exact_ones"
    others = [
        each.effect_sizes.query("taxon != 'rest'")["pvalue"] for each in (found, refused)
    ]
    assert_allclose(*others)
    single = fit("y ~ arm", SHEET.assign(y=found.proportions["rest"]), ones="inflate")
    found.save(tmp_path / "study.zibr")
    assert_allclose(zibrmix.load(tmp_path / "study.zibr")["rest"].params, single.params)
    assert "a part of their own" in found.taxa.at["rest", "message"]
    assert any("got a part for those: 'rest'" in note for note in found.notes)


def test_only_a_taxon_with_ones_is_squeezed(with_ones):
    squeezed, plain = study(table=with_ones, ones="squeeze"), study(table=with_ones)
    assert_allclose(squeezed["t0"].params, plain["t0"].params)
    assert "squeezed" in squeezed.taxa.at["rest", "message"]
    with pytest.warns(SpecificationWarning, match="hides effects on small proportions"):
        model("y ~ arm", with_shares(SHEET, present=0.8), ones="squeeze")


def test_ones_that_depend_on_a_term_are_named(data):
    chance = np.where(data["treat"], 0.5, 0.05)
    data.loc[
        (np.random.default_rng(0).random(len(data)) < chance) & (data["y"] > 0), "y"
    ] = 1
    with pytest.warns(SpecificationWarning, match="one_formula='treat'"):
        fit("y ~ treat + age", data, ones="inflate")
    for terms in ("treat", "1"):
        notes = fit("y ~ treat + age", data, ones="inflate", one_formula=terms).notes
        assert not any("one_formula" in note for note in notes)


def test_terms_after_the_bar_are_named_and_cost_no_rows_without_zeros():
    data = with_shares(SHEET).assign(dose=np.r_[[np.nan] * 9, np.arange(87.0)])
    with pytest.warns(SpecificationWarning, match="bar, dose, were left.*zeros='none'"):
        results = fit("y ~ arm | dose", data)
    assert_allclose(results.params, fit("y ~ arm", data).params)
    data.loc["s20", "y"] = 0
    assert fit("y ~ arm | dose", data).nobs == 87


def test_a_taxon_of_a_study_says_that_it_has_no_reference(tmp_path):
    study(reference="t1", rarefy=False)["t0"].save(tmp_path / "fit.zibr")
    one = zibrmix.load(tmp_path / "fit.zibr")
    assert "against zero" in " ".join(one.notes)
    for call in (one.score_test_terms, one.effect_sizes):
        with pytest.warns(SpecificationWarning, match="relative to its reference"):
            call()


@pytest.mark.parametrize(
    ("other", "place"), [("visit", "visit = 0"), ("factor(visit)", r"factor\(visit\) = 0")]
)
def test_a_term_within_an_interaction_says_where_it_holds(other, place, tmp_path):
    with pytest.warns(SpecificationWarning, match=f"hold only where {place}"):
        found = study(f"~ arm * {other}", TABLE[["t0"]] / 10**5, test="arm")
    found.write_report(tmp_path / "report.html", n_panels=0)
    assert (tmp_path / "report.html").read_text("utf-8").count("hold only where") == 2


@pytest.mark.parametrize(
    ("visits", "options", "simpler", "words"),
    [
        (2, {"re_formula": "1 + visit"}, "1", "random slope of visit"),
        (4, {"re_formula": "factor(visit)"}, "1", "random slope of factor"),
        (4, {"re_formula": "0 + factor(visit)", "re_cov": "diagonal"}, "1", "random slope"),
        (2, {"baseline": "visit == 0"}, "0", "has one row"),
    ],
)
def test_random_effects_that_a_design_cannot_support_give_way(
    visits, options, simpler, words
):
    sheet = design(24, visits)
    table = counts(sheet, [1, 0]).iloc[:, :2] / 20_000
    with pytest.warns(SpecificationWarning, match=words):
        found = study("~ arm", table, sheet, **options)
    expected = study("~ arm", table, sheet, **options | {"re_formula": simpler})
    pd.testing.assert_frame_equal(found.coefficients, expected.coefficients)


def test_a_single_fit_names_such_a_slope_but_not_one_that_is_identified():
    data = with_shares(design(24, 2))
    with pytest.warns(IdentificationWarning, match="to spare for a random slope"):
        model("y ~ arm + (1 + visit | subject)", data, None)
    notes = model(
        "y ~ arm + (1 + visit || subject)", data.assign(visit=data["visit"] + 1), None
    )._structure.notes
    assert [note.kind for note in notes] == ["no_zeros"]


def test_a_pvalue_at_its_floor_says_so():
    sheet = design(7, 2)
    data = with_shares(sheet, 4.0 * sheet["visit"], noise=0.3)
    results = fit("y ~ visit", data, family="logitnormal")
    with pytest.warns(IdentificationWarning, match="at its floor"):
        assert_drawn(results.score_test_terms()["pvalue"].iloc[0], 2 / 2**7)
    assert results.effect_sizes()["status"].item() == "at_floor"
    found = study("~ visit", data[["y"]], sheet, scale="proportions")
    assert "at_floor" in set(found.effect_sizes["status"])


def test_type_three_tests_what_an_empty_cell_leaves():
    data = with_shares(design(36, 3, "abc"), present=0.75)
    is_empty = (data["arm"] == "c") & (data["visit"] == 2)
    results = fit(
        "y ~ arm * factor(visit)",
        data.assign(y=data["y"] * ~is_empty),
        family="logitnormal",
    )
    with pytest.warns(IdentificationWarning, match=r"arm \(abundance, 1 of 2 df\)"):
        table = results.wald_test_terms(type=3)
    assert table["df"].tolist() == [1, 1, 2, 1, 1, 2, 3, 3, 6]
    for part in ("abundance", "presence"):
        pairs = results.t_test_pairwise("arm", part)
        assert table.loc[("arm", part), "pvalue"] == pytest.approx(
            pairs.loc["b - a", "pvalue"]
        )


@pytest.mark.parametrize(
    ("term", "advice"),
    [
        ('s(subject, bs="re")', "(1 | subject)"),
        ("s(subject, time, bs='re')", "(0 + time | subject)"),
        ("s(time, subject, bs='fs')", "(1 + time | subject)"),
        ("random(factor(subject))", "(1 | subject)"),
        ("re(random = ~ time | subject)", "(time | subject)"),
        ("Error(subject)", "(1 | subject)"),
        ("(1 | p | subject)", "re_cov='full'"),
        ("cs(1 + time | subject)", "ou(time | subject)"),
    ],
)
def test_other_packages_random_terms_point_to_ours(data, term, advice):
    with pytest.raises(ZIBRError) as caught:
        model(f"y ~ time + {term}", data, None)
    assert advice in str(caught.value)


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("diag(1 + time | subject)", "(1 + time || subject)"),
        ("us(time | subject)", "(time | subject)"),
        ("(1 | gr(subject))", "(1 | subject)"),
    ],
)
def test_some_simply_work(data, theirs, ours):
    names = [model(f"y ~ time + {term}", data, None).exog_names for term in (theirs, ours)]
    assert names[0] == names[1]


def test_pearson_residuals_of_a_plain_beta_regression():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=50), "y": rng.beta(2, 5, 50)})
    results = fit("y ~ x", data, None)
    intercept, slope, phi = results.params
    mean = expit(intercept + slope * data["x"])
    expected = (data["y"] - mean) / np.sqrt(mean * (1 - mean) / (1 + phi))
    assert_allclose(results.resid_pearson, expected, rtol=1e-6)
