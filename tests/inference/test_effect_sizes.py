"""An estimate, its interval and its test agree, and are of the right size."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, logit

import zibrmix
from tests.conftest import assert_drawn, fit
from zibrmix.cli import main
from zibrmix.exceptions import FormulaError, ZIBRError

pytestmark = pytest.mark.filterwarnings("ignore::zibrmix.exceptions.ZIBRWarning")
NUMBERS = ["estimate", "ci_lower", "ci_upper", "pvalue"]


def design(n=30, visits=4, arms="ab"):
    subject = np.repeat(range(n), visits)
    sheet = pd.DataFrame({"subject": subject, "visit": np.tile(range(visits), n)})
    sheet["arm"] = np.array(list(arms))[subject % len(arms)]
    return sheet.rename(index="s{}".format)


def with_shares(sheet, shift=0.0, seed=0, present=1.0, noise=1.0):
    rng = np.random.default_rng(seed)
    logits = -6 + shift + rng.normal(size=len(sheet))[sheet["subject"]]
    y = expit(logits + rng.normal(0, noise, len(sheet)))
    return sheet.assign(y=y * (rng.random(len(sheet)) < present))


def exact_pvalue(first, second):
    """List every permutation of two samples."""
    return stats.permutation_test(
        (first, second), lambda a, b, axis: a.mean(axis) - b.mean(axis), n_resamples=np.inf
    ).pvalue


def counts(sheet, changes, seed=0, depth=20_000):
    """Return a rare taxon for each log fold change of arm b, and the rest of the reads."""
    rng, size = np.random.default_rng(seed), (len(sheet), len(changes))
    logs = rng.normal(-8, 0.6, size)[sheet["subject"]]
    means = depth * np.exp(logs + np.outer(sheet["arm"] == "b", changes))
    table = pd.DataFrame(rng.poisson(means * rng.gamma(0.8, 1.25, size)), sheet.index)
    return table.add_prefix("t").assign(rest=depth - table.sum(axis=1))


def row(table, **wanted):
    (found,) = table[(table[list(wanted)] == list(wanted.values())).all(axis=1)].index
    return table.loc[found]


@pytest.mark.parametrize("alpha", [0.05, 0.2])
def test_in_a_balanced_design_the_interval_inverts_the_permutation_test(alpha):
    data = with_shares(sheet := design(16), 1.0 * (sheet["arm"] == "b"))
    means = logit(data["y"]).groupby(data["subject"]).mean().to_numpy()
    shown = fit("y ~ arm", data, family="logitnormal").effect_sizes(alpha=alpha).iloc[0]
    assert shown["estimate"] == pytest.approx(means[1::2].mean() - means[::2].mean())
    assert shown["ratio"] == pytest.approx(np.exp(shown["estimate"]))
    assert_drawn(shown["pvalue"], exact_pvalue(means[1::2], means[::2]))
    for limit in (shown["ci_lower"], shown["ci_upper"]):
        assert_drawn(exact_pvalue(means[1::2] - limit, means[::2]), alpha)


@pytest.mark.parametrize("term", ["treat", "time", "treat:time"])
@pytest.mark.parametrize("measure", ["abundance", "presence", "overall"])
def test_a_limit_is_where_the_score_test_starts_to_reject(data, term, measure):
    data["k"] = np.round(50 * data["y"])
    terms = "treat * time" if ":" in term else "treat + time"

    def refit(value):
        held = f"{terms} + offset({value} * {term.replace(':', ' * ')})"
        if measure == "overall":
            return fit(f"k ~ {held}", data, family="negbin")
        sides = (held, terms) if measure == "abundance" else (terms, held)
        return fit(f"y ~ {' | '.join(sides)}", data, family="logitnormal")

    shown = row(refit(0).effect_sizes(term), measure=measure)
    part = "abundance" if measure == "overall" else measure
    for value, expected in (
        (0, shown["pvalue"]),
        *((shown[e], 0.05) for e in NUMBERS[1:3]),
    ):
        pvalue = refit(value).score_test_terms(term).loc[(term, part), "pvalue"]
        assert pvalue == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize("seed", [2, 9, 12])
def test_a_presence_limit_inverts_the_test_when_most_subjects_never_vary(seed):
    rng, subject = np.random.default_rng(seed), np.repeat(range(40), 6)
    data = pd.DataFrame({"subject": subject, "arm": subject % 2})
    is_present = rng.logistic(size=240) < rng.normal(0, 7, 40)[subject] - 2 * data["arm"]
    data["y"] = is_present * rng.beta(2, 8, 240)
    shown = row(fit("y ~ arm", data).effect_sizes("arm"), measure="presence")
    for limit in (shown["ci_lower"], shown["ci_upper"]):
        held = fit(f"y ~ arm | arm + offset({limit} * arm)", data)
        pvalue = held.score_test_terms("arm").loc[("arm", "presence"), "pvalue"]
        assert pvalue == pytest.approx(0.05, rel=0.03)


def test_an_interval_excludes_zero_exactly_when_its_test_rejects():
    data = with_shares(sheet := design(16), 0.8 * (sheet["arm"] == "b"), present=0.7)
    results = fit("y ~ arm + visit", data)
    for position, pvalue in results.effect_sizes()["pvalue"].items():
        for factor in (0.999, 1.001):
            shown = results.effect_sizes(alpha=min(pvalue * factor, 0.9999)).loc[position]
            assert (shown["ci_lower"] > 0 or shown["ci_upper"] < 0) == (factor > 1)


def test_a_beta_fit_that_shrinks_says_so_and_its_effect_does_not():
    sheet = design(60)
    data = with_shares(sheet, 2.0 * (sheet["arm"] == "b"), noise=2.5)
    results, other = fit("y ~ arm", data), fit("y ~ arm", data, family="logitnormal")
    shown, name = results.effect_sizes().iloc[0], "abundance_arm[T.b]"
    assert results.params[name] < 1 < shown["ci_lower"] < 2 < shown["ci_upper"]
    assert (shown["family"], shown["estimate"]) == (
        "logitnormal",
        pytest.approx(other.params[name]),
    )
    (note,) = (text for text in results.notes if "family='logitnormal'" in text)
    assert f"lower by {results.aic - other.aic:.1f}" in note
    assert results.summary().effects["ratio"].iloc[0] == pytest.approx(shown["ratio"])
    example = fit("y ~ treat", zibrmix.datasets.load_example())
    assert "logitnormal" not in str(example.summary())


def test_score_intervals_are_for_the_fits_own_coefficients(data):
    results = fit("y ~ treat + time", data)
    limits, wald = results.conf_int(method="score"), results.conf_int()
    coefficients = results.fe_params.index
    assert limits.drop(coefficients).isna().all(axis=None)
    assert (abs(limits - wald).div(results.bse, axis=0).loc[coefficients] < 1).all(
        axis=None
    )
    one = results.conf_int(method="score", params="presence_treat").iloc[0]
    shown = row(results.effect_sizes("treat"), measure="presence")
    assert_allclose(one, shown[["ci_lower", "ci_upper"]].astype(float))


@pytest.mark.parametrize("family", ["logitnormal", "negbin"])
@pytest.mark.parametrize("request_", ["arm", "arm | visit", "visit | arm"])
def test_pairs_do_not_depend_on_the_coding(family, request_):
    sheet = design(75, 2, "abc")  # with few subjects, p-values move in steps
    data = with_shares(sheet, (sheet["arm"] == "c") * sheet["visit"], present=0.7)
    if family == "negbin":
        data["y"] = np.round(data["y"] * 2000)
    tables = []
    for arm in ("arm", "relevel(arm, 'c')", "C(arm, contr.sum)"):
        results = fit(f"y ~ {arm} * factor(visit)", data, family=family)
        table = results.effect_sizes([], pairwise=request_)
        # Another reference level turns some pairs round.
        sizes = table.assign(
            estimate=table["estimate"].abs(), width=table["ci_upper"] - table["ci_lower"]
        )
        tables.append(
            sizes.round(7).sort_values(["estimate", "pvalue"])[
                ["estimate", "pvalue", "width"]
            ]
        )
    for table in tables[1:]:
        assert_allclose(table.iloc[:, :2], tables[0].iloc[:, :2], rtol=2e-3)
        assert_allclose(table["width"], tables[0]["width"], rtol=0.02)


def test_pairs_are_differences_of_the_cells_means():
    data = with_shares(design(18, 2, "abc"))
    cells = logit(data["y"]).groupby([data["arm"], data["visit"]]).mean()
    results = fit("y ~ arm * visit", data, family="logitnormal")
    table = results.effect_sizes(pairwise=["arm", "arm | visit"])
    at_visit = row(table, term="arm", contrast="c - b | visit = 1")
    assert at_visit["estimate"] == pytest.approx(cells["c", 1] - cells["b", 1])
    overall = row(table, contrast="c - b")
    assert overall["estimate"] == pytest.approx(cells["c"].mean() - cells["b"].mean())
    means = logit(data["y"]).groupby(data["subject"]).mean()
    expected = exact_pvalue(means[2::3], means[1::3])
    assert overall["pvalue"] == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize(
    ("pairwise", "words"),
    [
        ("visit", "write factor"),
        ("arms", "no variable 'arms'"),
        ("arm | arm", "twice"),
        ("arm | ", "Write pairwise"),
        (True, "must be text"),
    ],
)
def test_pairs_that_cannot_be_made_are_refused_before_any_fit(pairwise, words):
    sheet = design()
    with pytest.raises(FormulaError, match=words):
        zibrmix.fit_taxa(
            "~ arm + visit", counts(sheet, [0]), sheet, "subject", pairwise=pairwise
        )


def test_ratios_of_marginal_means(data):
    data["k"] = np.round(50 * data["y"])
    results = fit("k ~ treat + time", data, family="negbin")
    ratio = results.marginal_means("treat", pairwise=True, ratio=True).loc["1 / 0"]
    wald = results.summary_frame(exponentiate=True).loc["abundance_treat"]
    assert_allclose(ratio[wald.index], wald, rtol=1e-4)
    with pytest.raises(ZIBRError, match="needs pairwise=True"):
        results.marginal_means("treat", ratio=True)


@pytest.mark.parametrize("given", ["counts", "proportions"])
def test_a_study_recovers_an_eightfold_change_that_makes_zeros(given):
    sheet = design(60)
    table = counts(sheet, [-np.log(8)] * 12)
    table = table / 20_000 if given == "proportions" else table
    study = zibrmix.fit_taxa("~ arm", table, sheet, "subject")
    effects = study.effect_sizes.query("taxon != 'rest'").set_index("measure")
    overall = effects.loc["overall"]
    assert overall["estimate"].median() == pytest.approx(-np.log(8), rel=0.15)
    assert effects.loc["abundance", "estimate"].median() > -0.75 * np.log(8)
    covers = (overall["ci_lower"] < -np.log(8)) & (-np.log(8) < overall["ci_upper"])
    assert covers.sum() >= 10
    assert any("depths are unknown" in note for note in study.notes) == (given != "counts")


def test_a_studys_tables_agree():
    sheet = design()
    table = counts(sheet, [2, -2, 0, 3], depth=10**5)
    study = zibrmix.fit_taxa("~ arm", table, sheet, "subject", pairwise="arm")
    effects = study.effect_sizes.set_index(["contrast", "measure", "taxon"]).sort_index()
    tests = study.tests.set_index(["part", "taxon"]).sort_index()
    pair, single = effects.loc["b - a"], effects.loc["arm[T.b]"]
    pd.testing.assert_frame_equal(pair.loc[:, :"qvalue"], single.loc[:, :"qvalue"])
    assert_allclose(pair["band_lower"], pair["ci_lower"])  # of one comparison
    for part in ("abundance", "presence"):
        shown = effects.loc["arm[T.b]", part][["pvalue", "qvalue"]]
        pooled = tests.loc[part, "pvalue_robust"]
        assert_allclose(*stats.norm.isf([shown["pvalue"] / 2, pooled / 2]), atol=0.4)
    assert effects.loc[("arm[T.b]", "presence", "rest"), "status"] == "no_zeros"
    for found in study.discoveries().itertuples():
        measure = "overall" if found.part == "joint" else found.part
        assert found.ci_upper == effects.loc[("arm[T.b]", measure, found.taxon), "ci_upper"]
    direct = fit("t0 ~ arm", sheet.join(table), family="negbin").effect_sizes().iloc[0]
    shown = effects.loc["arm[T.b]", "overall", "t0"]
    assert_allclose(shown[NUMBERS].astype(float), direct[NUMBERS].astype(float), rtol=5e-3)


@pytest.mark.parametrize("family", ["beta", "negbin", "betabinomial"])
@pytest.mark.parametrize("reference", ["median", "t1"])
def test_effects_are_relative_to_the_reference(family, reference):
    sheet = design(45, arms="abc")
    table = counts(sheet, [1.0] + [3.0] * 8, depth=10**6)
    options = {"family": family, "reference": reference, "rarefy": False}
    study = zibrmix.fit_taxa("~ arm", table, sheet, "subject", pairwise="arm", **options)
    effects = study.effect_sizes.query("measure != 'presence'")
    for contrast, truth in (("arm[T.b]", -2), ("c - b", 2), ("c - a", 0)):
        shown = row(effects, taxon="t0", contrast=contrast, measure="overall")
        assert shown["ci_lower"] < truth < shown["ci_upper"] < shown["ci_lower"] + 2
    own = effects.query("taxon == 't1'")["status"]
    assert set(own) == {"reference" if reference == "t1" else "ok"}
    assert study.discoveries()["estimate"].isna().all()  # the term has two columns


@pytest.mark.parametrize("sign", [1, -1])
def test_a_separated_taxon_has_a_sign_and_one_limit(sign):
    sheet = design()
    table = counts(sheet, [0, 0])
    table["t0"] *= sheet["arm"] == ("b" if sign > 0 else "a")
    effects = zibrmix.fit_taxa("~ arm", table, sheet, "subject").effect_sizes
    for measure in ("overall", "presence"):
        shown = row(effects, taxon="t0", measure=measure)
        near, far = sorted(sign * shown[["ci_lower", "ci_upper"]])
        assert shown["status"] == "separation" and shown["estimate"] == sign * np.inf
        assert 1 < near < far == np.inf
    assert row(effects, taxon="t0", measure="abundance")["status"] == "not_estimable"


def test_a_taxon_that_lacks_the_reference_level_is_not_compared_with_another():
    sheet = design(arms="abc")
    table = counts(sheet, [0, 0]) / 20_000
    table.loc[sheet["arm"] == "a", "t0"] = np.nan
    effects = zibrmix.fit_taxa(
        "~ arm", table, sheet, "subject", pairwise="arm"
    ).effect_sizes
    known = effects.query("taxon == 't0' and measure == 'overall'").dropna(
        subset="estimate"
    )
    assert list(known["contrast"]) == ["c - b"]


def test_one_extreme_subject_at_the_highest_dose_is_no_discovery():
    sheet = design(40, 3)
    dose = np.random.default_rng(0).lognormal(size=40)
    dose[0] = 15
    carriers = np.r_[400, 3, 2, 1, [0] * 36][sheet["subject"]]
    data = sheet.assign(dose=dose[sheet["subject"]], k=carriers * (1 + sheet["visit"] % 2))
    # By chance alone, the top carrier has the top dose once in 40 times.
    assert fit("k ~ dose", data, family="negbin").effect_sizes()["pvalue"].item() > 0.01


def test_the_command_writes_the_effects(tmp_path):
    sheet = design(arms="abc")
    counts(sheet, [2, 0]).to_csv(tmp_path / "table.csv")
    sheet.to_csv(tmp_path / "sheet.csv")
    files = [str(tmp_path / name) for name in ("table.csv", "sheet.csv")]
    options = ["--formula", "~ arm", "--groups", "subject", "--pairwise", "arm"]
    assert main(["taxa", *files, *options, "--out", str(tmp_path)]) == 0
    effects = pd.read_csv(tmp_path / "effects.tsv", sep="\t")
    assert row(effects, taxon="t0", contrast="c - b", measure="overall")["ci_upper"] < 0


@pytest.mark.filterwarnings("ignore::zibrmix.exceptions.SpecificationWarning")
def test_a_loose_grid_that_meets_its_tolerance_gives_its_interval(shared):
    rows = pd.read_csv(shared / "ibd" / "tidy.csv")
    table = rows[["Streptococcus", "Haemophilus"]]
    sheet = rows[["subject", "week", "treatment"]]
    results = zibrmix.fit_taxa(
        "~ treatment + week", table, sheet, "subject", baseline="week == 0"
    )
    assert set(results.effect_sizes["status"]) == {"ok"}


@pytest.mark.parametrize("family", ["poisson", "negbin"])
def test_a_random_slope_does_not_hide_an_effect_on_counts(family):
    rng, subject, x = np.random.default_rng(0), np.repeat(range(27), 20), np.arange(540) % 2
    slopes = rng.normal(-2, 0.8, 27)
    y = rng.poisson(np.exp(rng.normal(4, 0.2, 27)[subject] + slopes[subject] * x))
    data = pd.DataFrame({"y": y, "x": x, "subject": subject})
    model = zibrmix.ZIBRMixed.from_formula("y ~ x + (x | subject)", data, family=family)
    effect = model.fit().effect_sizes().iloc[0]
    logs = np.log(data.groupby(["subject", "x"])["y"].mean().unstack())
    paired = stats.ttest_rel(logs[1], logs[0]).confidence_interval()
    assert_allclose(effect[["ci_lower", "ci_upper"]].astype(float), paired, atol=0.05)
    assert effect["pvalue"] < 1e-6
