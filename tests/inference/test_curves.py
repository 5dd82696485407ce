"""Tests of several terms, difference curves and their bands, and how they are shown."""

import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import zibrmix
from zibrmix import ZIBRMixed
from zibrmix.cli import main
from zibrmix.exceptions import FormulaError, SpecificationWarning
from zibrmix.inference.intervals import effects
from zibrmix.inference.intervals.bands import pointwise_level
from zibrmix.inference.intervals.doubts import sign_of_infinity

pytestmark = pytest.mark.filterwarnings("ignore::zibrmix.exceptions.ZIBRWarning")
TABLE, SHEET = zibrmix.datasets.load_example_course()
DATA = SHEET.assign(
    y=TABLE["taxon01"] / 20_000,
    reads=TABLE["taxon01"],
    arm=pd.factorize(SHEET["infant"])[0] % 3,
    date=pd.Timestamp("2021-01-01") + pd.to_timedelta((SHEET["month"] * 30).round(), "D"),
).assign(arm=lambda rows: np.array(list("abc"))[rows["arm"]])
SPLINE, WHOLE = "delivery * ns(month, df=3)", "delivery + delivery:ns(month, df=3)"
LIMITS = ["ci_lower", "ci_upper", "band_lower", "band_upper"]


@cache
def fitted(terms=SPLINE, response="y", family="logitnormal"):
    return ZIBRMixed.from_formula(
        f"{response} ~ {terms}", DATA, "infant", family=family
    ).fit()


def study_of(table=TABLE, sheet=SHEET, **options):
    usual = {"test": WHOLE, "pairwise": "delivery | month", "versus": "vaginal"}
    return zibrmix.fit_taxa(f"~ {SPLINE}", table, sheet, "infant", **usual | options)


@cache
def study():
    return study_of()


def test_several_terms_are_one_ratio_test_and_one_wald_test():
    fit = fitted()
    row = fit.drop1("delivery + delivery:month").loc[(WHOLE, "joint")]
    statistic, _, df = fit.compare_lr_test(fitted("ns(month, df=3)"))
    assert (row["statistic"], row["df"]) == pytest.approx((statistic, df), abs=0.01)
    chosen = np.eye(len(fit.params))[fit.params.index.str.contains("delivery")]
    wald = fit.wald_test_terms(WHOLE).loc[(WHOLE, "joint"), "statistic"]
    assert wald == pytest.approx(fit.wald_test(chosen).statistic)


def test_the_score_test_of_several_terms_ignores_their_coding_and_keeps_a_shifts_power():
    pvalues = fitted("delivery * month").score_test_terms("delivery + delivery:month")
    shifted = fitted("delivery * I(month - 9)").score_test_terms(
        "delivery:month + delivery"
    )
    np.testing.assert_allclose(np.log(shifted["pvalue"]), np.log(pvalues["pvalue"]), 0.01)
    # It is at most about twice that of the main effect, in the model without the other.
    alone = fitted("delivery + month").score_test_terms("delivery")
    assert (pvalues["pvalue"].to_numpy() < 2.1 * alone["pvalue"].to_numpy()).all()


def test_a_main_effect_within_an_interaction_offers_the_whole_test():
    with pytest.warns(SpecificationWarning, match=re.escape(f"test {WHOLE!r}")):
        fitted().drop1("delivery")
    with pytest.warns(SpecificationWarning, match=re.escape(f"test {WHOLE!r}")):
        study_of(TABLE[["taxon01", "other"]], test="delivery", pairwise=None, versus=None)


def test_a_curves_row_is_the_main_effect_of_the_model_centred_there():
    curve = fitted("delivery * month").effect_sizes(
        [], pairwise="delivery | month", at={"month": [4, 9]}
    )
    centred = fitted("delivery * I(month - 9)").effect_sizes("delivery")
    columns = ["estimate", "ci_lower", "ci_upper"]
    np.testing.assert_allclose(
        curve[curve["at"] == 9][columns], centred[columns], rtol=0.02
    )
    np.testing.assert_allclose(curve[curve["at"] == 9]["pvalue"], centred["pvalue"], 0.02)


@pytest.mark.parametrize(("response", "family"), [("y", "beta"), ("reads", "negbin")])
def test_a_curve_is_smooth_and_its_limits_are_those_of_a_finer_search(
    response, family, monkeypatch
):
    fit, at = fitted(SPLINE, response, family), {"month": np.arange(1, 23.1, 0.5)}
    rows = fit.effect_sizes([], pairwise="delivery | month", at=at)
    monkeypatch.setattr(effects, "_BAND_NEAR", 0.05)
    monkeypatch.setattr(effects, "_BAND_TOLERANCE", 0.002)
    searched = fit.effect_sizes([], pairwise="delivery | month", at=at)
    margins, exact = (t[LIMITS].sub(t["estimate"], axis=0) for t in (rows, searched))
    is_finite = np.isfinite(exact).all(axis=1)
    errors = abs(margins / exact - 1)[is_finite].groupby(rows["measure"]).max()
    # The least variance of a presence score puts a kink in its statistic.
    allowed = np.outer(errors.index == "presence", [0, 0, 0.07, 0.07]) + 0.05
    assert (errors < allowed).all(axis=None)
    assert ((rows["ci_lower"] > 0) | (rows["ci_upper"] < 0)).equals(rows["pvalue"] < 0.05)
    main = rows[rows["measure"] != "presence"]
    assert (main["band_lower"] < main["ci_lower"]).all()
    assert (main["band_upper"] > main["ci_upper"]).all()
    # A band magnifies the noise of the drawn critical value.
    assert (abs(np.diff(main[LIMITS], 2, axis=0)) < [0.06, 0.06, 0.12, 0.12]).all()


@pytest.mark.parametrize(
    ("k", "df", "critical"), [(2, 20, 2.38), (4, 60, 2.51), (9, 10, 3.24)]
)
def test_the_band_of_pairs_with_a_control_has_dunnetts_critical_value(k, df, critical):
    level = pointwise_level((np.ones((k, k)) + np.eye(k)) / 2, df, 0.05)
    assert stats.t.isf(level / 2, df) == pytest.approx(critical, abs=0.015)


def test_versus_keeps_the_pairs_with_the_control_and_widens_them_by_dunnetts_factor():
    rows = fitted("arm + month").effect_sizes([], pairwise="arm", versus="b")
    rows = rows[rows["measure"] == "abundance"]
    assert list(rows["contrast"]) == ["a - b", "c - b"]
    widths = (rows["band_upper"] - rows["band_lower"]) / (
        rows["ci_upper"] - rows["ci_lower"]
    )
    np.testing.assert_allclose(widths, 2.30 / 2.026, atol=0.04)


def test_the_default_grid_stays_within_the_times_of_both_arms():
    data = DATA[(DATA["delivery"] == "vaginal") | DATA["month"].between(3.5, 15)]
    fit = ZIBRMixed.from_formula("y ~ delivery * month", data, "infant").fit()
    assert set(fit.effect_sizes([], pairwise="delivery | month")["at"]) == set(range(4, 15))
    with pytest.warns(SpecificationWarning, match="month = 20 is beyond"):
        fit.effect_sizes([], pairwise="delivery | month", at={"month": [5, 20]})


def test_dates_give_the_curve_that_their_days_give():
    fit = fitted("delivery * date")
    rows = fit.effect_sizes([], pairwise="delivery | date", at={"date": ["2021-06-30"]})
    months = fitted("delivery * month").effect_sizes(
        [], pairwise="delivery | month", at={"month": 6}
    )
    np.testing.assert_allclose(rows["estimate"], months["estimate"], atol=2e-3)
    assert (rows["at"] == pd.Timestamp("2021-06-30")).all()
    axis = fit.plot_effects("delivery | date", measure="abundance").axes[0]
    assert axis.get_yscale() == "log"
    assert len(axis.lines[0].get_xdata()) >= 6


def test_an_own_contrast_is_the_pair_that_it_spells_out():
    found = zibrmix.fit_taxa(
        "~ arm + month",
        TABLE.iloc[:, [0, 1, -1]],
        DATA[["infant", "arm", "month"]],
        "infant",
        pairwise="arm",
        contrasts={"mine": "arm[T.c] - arm[T.b]"},
    ).effect_sizes
    own, pair = (found[found["contrast"] == name] for name in ("mine", "c - b"))
    np.testing.assert_allclose(own[["estimate", "qvalue"]], pair[["estimate", "qvalue"]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"at": {"month": [1]}}, "need pairwise"),
        ({"pairwise": "delivery", "at": {"month": [1]}}, "after its bar"),
        ({"pairwise": "delivery | month", "at": {"month": ["soon"]}}, "needs a number"),
        ({"pairwise": "delivery | month", "at": {"month": []}}, "needs values"),
        ({"pairwise": "delivery", "versus": "vaginl"}, "Did you mean 'vaginal'"),
        ({"contrasts": {"x": "delivery[T.home]"}}, "In the contrast 'x'"),
        ({"contrasts": {"x": "delivery[T.vaginal] = 1"}}, "without a constant"),
        ({"terms": "delivery * month"}, "join them with"),
    ],
)
def test_questions_that_cannot_be_asked_are_refused(options, message):
    with pytest.raises(FormulaError, match=message):
        fitted().effect_sizes(**options)


def test_a_smooth_is_refused_with_its_spline():
    with pytest.raises(FormulaError, match=re.escape("delivery * ns(month, df=4)")):
        fitted("s(month, by=delivery, k=5)")


def test_a_study_finds_the_transient_and_the_constant_difference():
    listed = study().discoveries().query("part == 'joint'")["taxon"]
    assert {"taxon01", "taxon02"} <= set(listed) <= {"taxon01", "taxon02", "other"}
    rows = study().effect_sizes.query("taxon == 'taxon01' and measure == 'overall'")
    rows = rows.dropna(subset="at")
    truth = -np.log(10) * np.exp(-(((rows["at"] - 5) / 7) ** 2))
    assert truth.between(rows["band_lower"], rows["band_upper"]).all()
    line = study().plot_effects("taxon01", measure="overall").axes[0].lines[0]
    np.testing.assert_allclose(line.get_ydata(), rows["ratio"])
    assert study().plot_fit("taxon01").axes[0].get_xlabel() == "month"


def test_a_taxon_with_missing_values_and_a_reference_has_the_studys_times(tmp_path):
    shares = (TABLE / 20_000).iloc[:, :-1].copy()
    shares.loc[SHEET["month"] > 21, "taxon03"] = np.nan
    found = study_of(shares, scale="proportions", reference="median")
    rows = found.effect_sizes.query("measure == 'overall'").dropna(subset="at")
    assert rows["band_lower"].notna().all()
    assert rows.groupby("taxon")["at"].max().nunique() == 1
    found.save(tmp_path / "study.zibr")
    loaded = zibrmix.load(tmp_path / "study.zibr")
    pd.testing.assert_frame_equal(loaded.effect_sizes, found.effect_sizes)
    assert len(loaded.plot_effects("taxon03").axes) == 3


def test_the_report_tells_the_story_over_time(tmp_path):
    found = zibrmix.fit_taxa(
        f"~ {SPLINE}",
        TABLE,
        SHEET.rename(columns={"infant": "studyid"}),
        "studyid",
        test=WHOLE,
        pairwise="delivery | month",
        versus="vaginal",
    )
    found.write_report(tmp_path / "report.html", n_panels=0)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "320 samples from 40 subjects" in page
    assert re.search(r"caesarean vs vaginal: lower at month 2 to \d+\.", page)
    assert "df=3)[" not in page[: page.index('id="methods"')]
    assert not re.search(r"<td>[^<]*df=3\)\[", page[page.index('id="taxa"') :])
    heat_map = page[page.index('id="over-time"') : page.index('id="heat-map"')]
    n_marked = found.effect_sizes.eval("band_lower > 0 or band_upper < 0").sum()
    assert heat_map.count(' found"') == n_marked


def test_curves_over_visits_stand_for_the_interactions_columns(tmp_path):
    sheet = SHEET.assign(visit=np.digitize(SHEET["month"], [8, 15]))
    found = zibrmix.fit_taxa(
        "~ delivery * factor(visit)",
        TABLE.iloc[:, [0, 1, -1]],
        sheet,
        "infant",
        test="delivery + delivery:visit",
        pairwise="delivery | visit",
    )
    found.write_report(tmp_path / "report.html", n_panels=0)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "delivery: vaginal vs caesarean" in page and "At visit" in page
    assert "(visit)[T." not in page and page.count('class="spark"') >= 1
    assert found.effect_sizes["contrast"].str.contains("(visit)[T.", regex=False).any()


def test_only_the_joint_list_stands_under_discoveries(tmp_path):
    found = study_of(TABLE.iloc[:, [0, 1, 2, -1]], pairwise=None, versus=None)
    is_changed = (found.tests["taxon"] == "taxon02") & (found.tests["part"] == "joint")
    found.tests.loc[is_changed, "qvalue_robust"] = 0.11
    found.write_report(tmp_path / "report.html", n_panels=0)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    listed, others = page[: page.index('id="heat-map"')].split('id="one-part"')
    assert ("taxon01" in listed, "taxon02" in listed, "taxon02" in others) == (1, 0, 1)
    assert "more in one part only" in str(found.summary())
    assert found.plot_effects("taxon01").axes[0].get_xscale() == "log"


def test_the_command_line_asks_the_same_questions(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("table.csv")
    SHEET.to_csv("sheet.csv")
    DATA.to_csv("data.csv")
    shared = ["--groups", "infant", "--test", "delivery", "+", "delivery:month"]
    shared += ["--pairwise", "delivery | month", "--at", "month=2,6", "--versus", "vaginal"]
    files = ["table.csv", "sheet.csv", "--out", "out"]
    assert main(["taxa", *files, "--formula", f"~ {SPLINE}", *shared]) == 0
    written = pd.read_csv("out/effects.tsv", sep="\t").dropna(subset="at")
    expected = study().effect_sizes.query("at in [2, 6]")
    np.testing.assert_allclose(written["pvalue"], expected["pvalue"], rtol=1e-3)

    files = ["data.csv", "--report", "fit.html"]
    assert main(["fit", *files, "--formula", f"y ~ {SPLINE}", *shared]) == 0
    assert "caesarean - vaginal | month = 6" in capsys.readouterr().out
    page = (tmp_path / "fit.html").read_text(encoding="utf-8")
    for words in ("Score tests", "lower at month 2 to 6", "320 samples from 40 infants"):
        assert words in page


def test_models_are_compared_under_their_names():
    table = zibrmix.compare({"line": fitted("delivery * month"), "spline": fitted()})
    assert list(table.index) == ["line", "spline"]
    assert table.loc["spline", "aic"] == pytest.approx(fitted().aic)


def curve_of(data, months, **options):
    results = ZIBRMixed.from_formula(f"y ~ {SPLINE}", data, "infant", **options).fit()
    return results.effect_sizes(
        [], pairwise="delivery | month", versus="vaginal", at={"month": months}
    ).set_index(["measure", "at"])


def test_a_separated_difference_has_its_own_sign_or_none():
    is_early = (DATA["delivery"] != "vaginal") & (DATA["month"] < 4)
    is_zero = is_early & (np.random.default_rng(0).random(len(DATA)) < 0.2)
    data = DATA.assign(y=(DATA["y"] + 1e-5) * ~is_zero)
    presence = curve_of(data, [1, 2, 3]).loc["presence"]
    assert (presence["status"] == "separation").all()
    assert (presence["estimate"] == -np.inf).all()

    # Two of three arms are always present, so their difference has no sign.
    data["y"] = (DATA["y"] + 1e-5) * ((DATA["month"] > 3) | (DATA["arm"] != "a"))
    fit = ZIBRMixed.from_formula("y ~ arm", data, "infant").fit()._fit
    rows = [
        effects.on_linear_vector(fit, "presence", np.array(weights))
        for weights in ([0, 1, 0], [0, 0, -1], [0, 1, -1])
    ]
    assert [sign_of_infinity(fit, "presence", row) for row in rows] == [1, -1, 0]


def test_abundance_is_marked_where_an_arm_has_only_zeros():
    is_zero = (DATA["delivery"] != "vaginal") & (DATA["month"] < 9)
    rows = curve_of(DATA.assign(y=DATA["y"] * ~is_zero), [1, 12])
    assert rows.loc["abundance", "status"].tolist() == ["extrapolated", "ok"]
    assert "extrapolated" not in rows.loc["presence", "status"].tolist()


def test_arms_seen_at_other_times_give_no_false_evidence():
    pvalues = []
    for seed in range(40):
        rng, subject = np.random.default_rng(seed), np.repeat(range(24), 6)
        time = np.where(subject < 18, rng.uniform(0, 16, 144), rng.uniform(18, 34, 144))
        eta = rng.normal(-5, 0.7, 24)[subject] + rng.normal(size=144)
        data = pd.DataFrame(
            {"y": 1 / (1 + np.exp(-eta)), "arm": subject >= 18, "time": time, "s": subject}
        )
        results = ZIBRMixed.from_formula(
            "y ~ arm * ns(time, df=3)", data, "s", family="logitnormal", zeros="none"
        ).fit()
        pvalues.append(results.score_test_terms("arm + arm:time")["pvalue"].iloc[0])
    assert np.isfinite(pvalues).all()
    assert (np.array(pvalues) < 0.05).sum() <= 4
    assert min(pvalues) > 0.001
