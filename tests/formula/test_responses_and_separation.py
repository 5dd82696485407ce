"""Variance shares, separation, names, and the ways to write a response or an exposure."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import zibrmix
from tests.conftest import fit, model
from zibrmix import QuadControl, ZIBRMixed
from zibrmix.exceptions import DataError, ZIBRError

pytestmark = pytest.mark.filterwarnings("ignore::zibrmix.exceptions.ZIBRWarning")


def simulate():
    r = np.random.RandomState(7)  # whose stream is frozen, as R's answers need
    subject = np.repeat(np.arange(36), 5)
    data = pd.DataFrame({"subject": subject, "x": r.normal(size=180)})
    data["hours"] = r.randint(1, 9, 180)
    eta = -1 + 0.6 * data["x"] + r.normal(0, 1, 36)[subject]
    data["k"] = r.poisson(np.exp(eta) * r.gamma(3, 1 / 3, 180))
    data["m"] = r.poisson(data["hours"] * np.exp(eta - 1))
    data["s"] = r.binomial(12, r.beta(6 / (1 + np.exp(-eta)), 6 / (1 + np.exp(eta))))
    data["arm"] = np.array(["high", "low", "mid"])[subject % 3]
    data["seen"] = r.uniform(size=180) < 0.7
    return data.set_axis([f"s{i}" for i in range(180)])


ROWS = simulate()


@pytest.mark.parametrize(
    ("family", "fixed", "random", "residual"),
    # insight 1.5.4: get_variance(glmmTMB(k ~ x + (1 | subject), d, family))
    [
        ("poisson", 0.5094759, 0.4856345, 1.065477),
        ("negbin", 0.5033082, 0.4002356, 1.171934),
    ],
)
def test_r2_and_icc_of_counts_are_performances(family, fixed, random, residual):
    results = model("k ~ x", ROWS, family=family).fit(
        "quad", control=QuadControl(n_nodes=1)
    )
    total = fixed + random + residual
    assert_allclose(results.r2().iloc[0], [fixed / total, 1 - residual / total], atol=1e-3)
    assert_allclose(
        results.icc().iloc[0], [random / (total - fixed), random / total], atol=1e-3
    )


@pytest.mark.parametrize(
    "formulas",
    [
        ("m ~ x + offset(log(hours))", "m ~ x + offset(log(60 * hours))"),
        ("m ~ arm", "m ~ 0 + arm"),
    ],
)
def test_r2_depends_on_neither_units_nor_coding(formulas):
    assert_allclose(*(fit(f, ROWS, family="poisson").r2() for f in formulas), atol=1e-3)


@pytest.mark.parametrize("family", ["binomial", "betabinomial"])
@pytest.mark.parametrize("zeros", ["inflate", "hurdle"])
def test_an_arm_of_full_successes_is_separated(family, zeros):
    n = np.where(np.arange(180) % 7, 12, 1)
    s = np.where(ROWS["arm"] == "mid", n, np.minimum(ROWS["s"], n)) * ROWS["seen"]
    rows = ROWS.assign(s=s, n=n)
    results = fit("cbind(s, n - s) ~ arm | 1", rows, family=family, zeros=zeros)
    effects = results.effect_sizes().set_index(["contrast", "measure"])
    row = effects.loc["arm[T.mid]", "abundance"]
    assert (row["estimate"], row["status"]) == (np.inf, "separation")
    assert np.isnan(results.bse["abundance_arm[T.mid]"])
    assert 0.1 < results.bse["abundance_arm[T.low]"] < 1


def test_one_full_success_among_zeros_is_not_separation():
    s = np.where(ROWS["arm"] == "mid", 2 * (np.arange(180) == 10), np.minimum(ROWS["s"], 2))
    results = fit("cbind(s, 2 - s) ~ arm | 1", ROWS.assign(s=s), None, family="binomial")
    assert results.params["abundance_arm[T.mid]"] < 0
    assert np.isfinite(results.bse["abundance_arm[T.mid]"])


def study_of(name, sheet=ROWS, **options):
    table = pd.DataFrame({name: ROWS["s"], "other": 300 - ROWS["s"]})
    context = {"extra": ROWS["hours"].to_numpy()}
    return zibrmix.fit_taxa(
        "~ arm + log(extra)", table, sheet, "subject", context=context, **options
    )


@pytest.mark.parametrize("family", ["beta", "binomial"])
@pytest.mark.parametrize("name", ["5`-x", "a\\", "log", "extra", ".", "a ~ b | c"])
def test_a_taxons_name_does_not_matter(name, family):
    sheet = ROWS[["subject", "arm", "hours"]]
    plain, odd = (study_of(each, sheet, family=family) for each in ("plain", name))
    assert_allclose(odd.tests["pvalue_robust"], plain.tests["pvalue_robust"], rtol=1e-4)
    smaller = plain["plain"].update(". ~ . - arm"), odd[name].update(". ~ . - arm")
    assert smaller[1].llf == pytest.approx(smaller[0].llf, abs=1e-4)


def test_a_checkpoint_notices_a_renamed_reference(tmp_path):
    study_of("a", family="poisson", checkpoint=tmp_path)
    renamed = ROWS.assign(arm=ROWS["arm"].replace("high", "full"))
    with pytest.raises(ZIBRError, match="different data"):
        study_of("a", renamed, family="poisson", checkpoint=tmp_path)


@pytest.mark.parametrize("name", ["params", "bse", "tvalues", "pvalues"])
def test_editing_a_result_leaves_the_fit_as_it_was(name):
    results = fit("k ~ x", ROWS, family="poisson")
    edited = getattr(results, name)
    before = edited["abundance_x"]
    edited["abundance_x"] = 7.0
    assert getattr(results, name)["abundance_x"] == before
    with pytest.raises((TypeError, AttributeError)):
        setattr(results, name, edited)


@pytest.mark.parametrize(
    ("response", "sign"),
    [
        ("word", 1),
        ("factor(word)", 1),
        ("factor(bit)", 1),
        ("relevel(word, 'yes')", -1),
        ("backwards", -1),
    ],
)
def test_the_second_of_two_levels_is_the_success(response, sign):
    rows = ROWS.assign(bit=(ROWS["k"] > 0) * 1, word=np.where(ROWS["k"] > 0, "yes", "no"))
    rows["backwards"] = pd.Categorical(rows["word"], ["yes", "unused", "no"])
    coded, worded = (fit(f"{y} ~ x", rows, family="binomial") for y in ("bit", response))
    assert_allclose(worded.fe_params, sign * coded.fe_params, atol=1e-4)
    assert any(note.startswith("A success is") for note in worded.notes)


def test_three_words_are_refused_with_advice_that_works():
    with pytest.raises(DataError, match=r"I\(arm == 'mid'\)"):
        model("arm ~ x", ROWS, family="binomial")
    assert model("I(arm == 'mid') ~ x", ROWS, family="binomial").endog.sum() == 60


def test_counts_are_rounded_only_by_rounding_error():
    rows = ROWS.assign(p=(ROWS["s"] / 12).astype("float32").astype(float))
    exact = fit("cbind(s, 12 - s) ~ 1", rows, family="binomial")
    rebuilt = fit("cbind(12 * p, 12 * (1 - p)) ~ 1", rows, family="binomial")
    endog = np.c_[12 * rows["p"], 12 * (1 - rows["p"])]
    arrays = ZIBRMixed(
        endog, np.ones((180, 1)), groups=rows["subject"].to_numpy(), family="binomial"
    )
    assert_allclose([rebuilt.llf, arrays.fit().llf], exact.llf, atol=1e-6)
    with pytest.raises(DataError, match="not a whole number"):
        model("cbind(s + 0.01, 13 - s) ~ 1", rows, family="binomial")


@pytest.mark.parametrize(
    "formula",
    [
        "m / hours ~ x",
        "m | offset(log(hours)) ~ x",
        "m | resp_rate(hours) ~ x",
        "m ~ x, exposure(hours)",
        "m ~ x, offset = log(hours)",
        "m ~ x + offset = log(hours)",
        "m ~ x + offset(hours, log = TRUE)",
        "m ~ x + offset(ln(hours))",
    ],
)
def test_another_programs_exposure_is_shown_ours(formula):
    with pytest.raises(ZIBRError, match=r"(\+|as in) offset\(log\((hours|exposure)\)\)"):
        model(formula, ROWS, family="poisson")


def test_a_known_load_gives_absolute_fold_changes():
    table = pd.DataFrame({"a": ROWS["s"], "b": 300 - ROWS["s"]})
    sheet = ROWS.assign(reads=300, treat=ROWS["subject"] % 2).eval(
        "load = 1e9 / 2 ** treat"
    )
    relative, absolute = (
        zibrmix.fit_taxa(f, table, sheet, "subject", family="negbin")["a"].params
        for f in ("~ treat", "~ treat + offset(log(reads / load))")
    )
    change = (absolute - relative)["abundance_treat"]
    assert change == pytest.approx(-np.log(2), abs=1e-3)
