"""What every family for counts must do, against an independent likelihood."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy.special import expit
from scipy.stats import chi2

import zibrmix
from tests.conftest import COUNT_FAMILIES, fit, model
from tests.twins import count_twin
from zibrmix.cli import main
from zibrmix.exceptions import (
    ComparisonError,
    DataError,
    FormulaError,
    SeparationWarning,
    SpecificationWarning,
    ZIBRError,
)
from zibrmix.families import FAMILIES

TAXON = "Citrobacter_freundii"
OVERDISPERSED = [name for name in COUNT_FAMILIES if FAMILIES[name].has_precision]
every_family = pytest.mark.parametrize("family", COUNT_FAMILIES)
with_precision = pytest.mark.parametrize("family", OVERDISPERSED)
with_limit = pytest.mark.parametrize(
    "family", [name for name in OVERDISPERSED if FAMILIES[name].limit]
)


def is_dispersion(family):
    """Tell whether the family's parameter falls as its precision rises."""
    return FAMILIES[family].parameters[0].name == "dispersion"


def has_trials(family):
    return FAMILIES[family].support.has_trials


def counts(family, n_subjects=30, n_visits=5, level=0.5, **options):
    effects = {"Intercept": level, "treat": 0.6, "time": -0.4}
    options = {"abundance": effects, "sd_abundance": 0.8} | options
    rows = zibrmix.simulate_data(n_subjects, n_visits, family=family, **options)
    return rows.assign(trials=rows.get("trials", 20), cage=rows["subject"] // 5)


def formula(family, terms="treat + time"):
    return f"{'cbind(y, trials - y)' if has_trials(family) else 'y'} ~ {terms}"


def fitted(family, rows=None, terms="treat + time", method="quad", **options):
    rows = counts(family) if rows is None else rows
    return fit(formula(family, terms), rows, method=method, family=family, **options)


def twin_of(family, rows, offset=0.0):
    x = np.column_stack([np.ones(len(rows)), rows["treat"], rows["time"]])
    return count_twin.RandomIntercept(
        family, rows["y"], rows["trials"], x, offset, rows["subject"]
    )


def twin_point(results):
    values = results.params.to_numpy()
    return np.r_[values[:3], np.log(values[3]) if len(values) == 5 else 0, values[-1]]


@every_family
@pytest.mark.parametrize("method", ["saem", "quad"])
def test_the_fit_is_the_maximum_of_the_exact_log_probability(family, method):
    rows = counts(family)
    results, twin = fitted(family, rows, method=method), twin_of(family, rows)
    assert results.converged
    assert results.llf == pytest.approx(twin.maximum([[0, 0, 0, 0, 1]]), abs=2e-3)
    assert results.model.loglike(results.params) == pytest.approx(
        twin(twin_point(results))[0], abs=1e-6
    )
    slopes = [
        twin(twin_point(results) + step)[1] for step in 1e-4 * np.r_[np.eye(5), -np.eye(5)]
    ]
    information = (np.array(slopes[5:]) - slopes[:5]) / 2e-4
    errors = np.sqrt(np.diag(np.linalg.pinv(information)))
    assert_allclose(results.bse[:3], errors[:3], rtol=0.01)


@every_family
def test_rows_with_equal_covariates_keep_their_own_counts(family):
    rows = counts(family).assign(time=lambda d: d["time"].round())
    rows["trials"] += rows.index % 3
    results = fitted(family, rows)
    assert results.llf == pytest.approx(
        twin_of(family, rows)(twin_point(results))[0], abs=2e-4
    )


@every_family
@pytest.mark.parametrize("method", ["saem", "quad"])
@pytest.mark.parametrize("kind", ["huge", "spread"])
def test_hard_counts_reach_the_maximum(family, method, kind):
    options = {"level": -1 if has_trials(family) else 16, "trials": 10**8}
    if kind == "spread":
        options |= {"level": -14 if has_trials(family) else 2, "sd_abundance": 6}
    if kind == "spread" and FAMILIES[family].has_precision:
        name = FAMILIES[family].parameters[0].name
        options[name] = 1e3 if has_trials(family) or is_dispersion(family) else 0.01
    rows = counts(family, 40, 12, **options)
    results = fitted(family, rows, method=method)
    twin, point = twin_of(family, rows), twin_point(results)
    value, gradient = twin(point, zooms=6)
    assert results.converged and results.llf == pytest.approx(value, abs=2e-3)
    assert np.abs(gradient[:3] * results.bse[:3]).max() < 0.05


def test_a_second_maximum_at_a_huge_variance_is_found(shared):
    table = pd.read_csv(shared / "vincent" / "counts.csv.gz", index_col=0)
    rows = pd.read_csv(shared / "vincent" / "samples.csv", index_col=0)
    rows = rows.assign(
        k=table[TAXON], n=table.sum(axis=1), arm=rows["condition"] == "control"
    )
    rows["time"] = rows["days"].fillna(0) / 30
    results = fit("k ~ arm + time + offset(log(n))", rows, family="negbin")
    x = np.column_stack([np.ones(len(rows)), rows["arm"], rows["time"]])
    twin = count_twin.RandomIntercept(
        "negbin", rows["k"], 0, x, np.log(rows["n"]), rows["subject"]
    )
    near, far = (
        twin.maximum([start]) for start in ([-9, 0, 0, -4, 0.1], [-25, 0, 0, -3, 10])
    )
    assert far > near + 1 and results.llf == pytest.approx(far, abs=2e-3)


@with_limit
@pytest.mark.parametrize("method", ["saem", "quad"])
def test_an_infinite_precision_names_the_simpler_family(family, method):
    simpler, rows = FAMILIES[family].limit, counts(FAMILIES[family].limit)
    rows["y"] = np.round(
        3 + rows["subject"] % 7 + rows["time"]
    )  # less variable than chance
    results, limit = (fitted(name, rows, method=method) for name in (family, simpler))
    assert results.converged and results.llf == pytest.approx(limit.llf, abs=2e-3)
    assert_allclose(results.bse[:3], limit.bse[:3], rtol=0.01)
    assert f"family={simpler!r}" in " ".join(results.notes)
    assert f"family={simpler!r}" not in " ".join(fitted(family).notes)
    name = FAMILIES[family].parameters[0].name
    lower, upper = results.conf_int(method="profile", params=name).iloc[0]
    if is_dispersion(family):
        assert lower == 0 and 1e-4 < upper < 0.2
    else:
        assert 5 < lower < 1e4 and upper == np.inf
    assert results.compare_lr_test(limit)[1] == 1


@with_limit
def test_overdispersion_is_tested_on_the_boundary_and_pointed_out(family):
    larger, smaller = (
        fitted(name, counts(family)) for name in (family, FAMILIES[family].limit)
    )
    statistic, pvalue, df = larger.compare_lr_test(smaller)
    assert df == 1 and pvalue == pytest.approx(chi2.sf(statistic, 1) / 2, rel=1e-9, abs=0)
    rival = family if FAMILIES[family].is_rival else "negbin"
    with pytest.warns(SpecificationWarning, match=f"update.family={rival!r}"):
        smaller.check_residuals(19)


@every_family
@pytest.mark.parametrize("method", ["saem", "quad"])
def test_an_arm_of_zeros_is_separated(family, method):
    rows = counts(family).assign(y=lambda d: d["y"] * (1 - d["treat"]))
    with pytest.warns(SeparationWarning, match="abundance_treat"):
        results = fitted(family, rows, method=method)
    rest = fitted(family, rows[rows["treat"] == 0], "time")
    assert results.llf == pytest.approx(rest.llf, abs=2e-3)
    assert results.params["abundance_treat"] < -15 and np.isnan(
        results.bse["abundance_treat"]
    )
    assert results.predict()[rows["treat"] == 1].max() < 1e-8
    assert results.drop1("treat")["pvalue"].max() < 1e-4
    assert results.score_test_terms("treat")["pvalue"].max() < 1e-4


@every_family
def test_slopes_and_several_factors_agree_between_methods_and_contain_the_plain_fit(family):
    rows = counts(family, sd_slope=0.8)
    plain = fitted(family, rows)
    for options in ({"re_formula": "1 + time"}, {"groups": "cage/subject"}):
        saem, quad = (fitted(family, rows, method=m, **options) for m in ("saem", "quad"))
        assert saem.converged and saem.llf == pytest.approx(quad.llf, abs=0.02)
        assert quad.llf > plain.llf - 0.01 and 0 <= quad.compare_lr_test(plain)[1] <= 1


@with_precision
def test_a_precision_formula_follows_one_bar(family):
    rows = counts(family)
    results = fitted(
        family, rows, "treat | treat", zeros="none", groups=None, re_formula="0"
    )
    arms = [
        fitted(family, own, "1", groups=None, re_formula="0")
        for _, own in rows.groupby("treat")
    ]
    assert results.llf == pytest.approx(arms[0].llf + arms[1].llf, abs=1e-6)
    ratio = arms[1].params.iloc[-1] / arms[0].params.iloc[-1]
    ratio = 1 / ratio if is_dispersion(family) else ratio
    assert results.params["precision_treat"] == pytest.approx(np.log(ratio), abs=1e-3)
    assert results.update(". ~ . + time").model.formula.endswith("~ treat + time | treat")
    assert results.update(". ~ . | 1").params.index[-1] == arms[0].params.index[-1]


@every_family
def test_predictions_are_the_moments_of_simulations(family):
    results = fitted(family)
    new = pd.DataFrame({"treat": [0, 1], "time": 0.5, "trials": [7, 30]})
    many = new.loc[new.index.repeat(100_000)].reset_index(drop=True)
    drawn = (
        results.simulate(exog=many, groups=np.arange(len(many))).to_numpy().reshape(2, -1)
    )
    assert (drawn == drawn.round()).all()
    if has_trials(family):
        drawn = drawn / new[["trials"]].to_numpy()
    assert_allclose(
        results.predict(new.drop(columns="trials")), drawn.mean(axis=1), rtol=0.02
    )
    assert_allclose(results.predict(new, "var"), drawn.var(axis=1), rtol=0.1)
    eta = results.get_prediction(new, "linear-abundance", "zero").conf_int()
    inverse = expit if has_trials(family) else np.exp
    assert_allclose(
        results.get_prediction(new, effects="zero").conf_int(), inverse(eta), rtol=1e-6
    )
    with pytest.raises(ZIBRError, match="has no part for which='presence'"):
        results.predict(which="presence")


@every_family
def test_all_that_follows_a_fit_agrees_with_its_coefficients(family, tmp_path):
    rows = counts(family, 60)
    results = fitted(family, rows)
    estimate, se = results.params["abundance_treat"], results.bse["abundance_treat"]
    wald = results.conf_int(params="abundance_treat")
    assert_allclose(
        results.conf_int(method="profile", params="abundance_treat"), wald, atol=0.2 * se
    )
    assert results.bootstrap(30).bse["abundance_treat"] == pytest.approx(se, rel=0.4)
    assert results.get_robustcov_results().bse["abundance_treat"] == pytest.approx(
        se, rel=0.3
    )
    for table in (results.drop1(), results.wald_test_terms()):
        root = np.sqrt(table.loc[("treat", "abundance"), "statistic"])
        assert root == pytest.approx(estimate / se, rel=0.2)
    # A permutation's statistic is a squared correlation, times its degrees of freedom.
    share = results.score_test_terms().loc[("treat", "abundance"), "statistic"] / 59
    assert np.sqrt(58 * share / (1 - share)) == pytest.approx(estimate / se, rel=0.2)
    means = results.marginal_means("treat")["estimate"]
    assert results.get_margeff().loc[("mean", "treat"), "estimate"] == pytest.approx(
        means[1] - means[0]
    )
    reml = results.update(reml=True)
    assert 1 < reml.params.iloc[-1] / results.params.iloc[-1] < 1.1
    assert abs(results.resid.mean()) < 0.1 * results.resid.std()
    assert results.check_residuals(99)["pvalue"].min() > 0.01
    assert 0 < results.r2().iloc[0, 0] < results.r2().iloc[0, 1] < 1
    assert (
        results.plot_fit("time", by="treat").axes and results.plot_residuals(n_sim=19).axes
    )
    pyplot.close("all")
    for remove_data in (False, True):
        results.save(tmp_path / "fit.zibr", remove_data)
        loaded = zibrmix.load(tmp_path / "fit.zibr", trusted=False)
        assert str(loaded.summary(effects=False)) == str(results.summary(effects=False))
        assert_allclose(loaded.predict(rows, "var"), results.predict(which="var"))


@every_family
def test_arrays_and_the_command_line_give_the_same_fit(family, tmp_path, capsys):
    rows = counts(family)
    endog = np.c_[rows["y"], 20 - rows["y"]] if has_trials(family) else rows["y"]
    exog = rows[["treat", "time"]].assign(one=1.0)
    arrays = zibrmix.ZIBRMixed(endog, exog, groups=rows["subject"], family=family).fit(
        "quad"
    )
    assert arrays.llf == pytest.approx(fitted(family, rows).llf, abs=1e-6)
    rows.to_csv(path := tmp_path / "rows.csv", index=False)
    options = ["--family", family, "--groups", "subject", "--method", "quad"]
    options += ["--report", str(tmp_path / "fit.html")]
    assert main(["fit", str(path), "--formula", formula(family), *options]) == 0
    assert f"{arrays.llf:.3f}" in capsys.readouterr().out


@every_family
@pytest.mark.parametrize(
    ("value", "fault"), [(-1, "negative"), (2.5, "not a whole number")]
)
def test_an_impossible_count_names_its_row(family, value, fault):
    rows = counts(family)
    rows.loc[17, "y"] = value
    with pytest.raises(DataError, match=f"{fault} in row 17"):
        fitted(family, rows)


def test_the_ways_to_write_trials():
    rows = counts("binomial").assign(misses=lambda d: 20 - d["y"])
    responses = [
        "cbind(y, trials - y)",
        "cbind(y, misses)",
        "cbind(y, 20 - y)",
        "y | trials(20)",
    ]
    llfs = [fit(f"{each} ~ time", rows, family="binomial").llf for each in responses]
    assert_allclose(llfs, llfs[0], rtol=1e-12)
    presence = fit("y ~ 1 | time", data := zibrmix.datasets.load_example()).params
    binary = fit("y > 0 ~ time", data, family="binomial").params
    assert_allclose(binary, presence.filter(like="presence"), atol=1e-4)

    empty = rows.assign(y=rows["y"].mask(rows.index == 3, 0))
    empty.loc[3, "trials"] = 0
    results = fitted("binomial", empty)
    assert (
        results.llf == fitted("binomial", rows.drop(3)).llf and "row 3" in results.notes[0]
    )
    rows.loc[5, "y"] = 21
    with pytest.raises(DataError, match="more successes than trials in row 5"):
        fitted("binomial", rows)
    with pytest.raises(DataError, match=r"neither 0 nor 1.*cbind"):
        model("y ~ time", rows, family="binomial")
    with pytest.raises(FormulaError, match="'binomial'"):
        model("cbind(y, misses) ~ time", rows)
    with pytest.raises(DataError, match="each new row's trials"):
        results.simulate(exog={"treat": 1, "time": 0}, effects="zero")


def test_the_wrong_kind_of_response_names_the_right_families(data):
    with pytest.raises(DataError) as refusal:
        model("y ~ time", counts("negbin"))
    assert all(repr(name) in str(refusal.value) for name in COUNT_FAMILIES)
    with pytest.raises(DataError, match="family='beta' or 'logitnormal'"):
        model("y ~ time", data, family="poisson")
    rows = data.assign(k=(1000 * data["y"]).round())
    with pytest.raises(ComparisonError, match=r"probability.*density"):
        zibrmix.compare(fit("y ~ time", rows), fit("k ~ time", rows, family="negbin"))


def test_rs_names_work_or_point_to_ours():
    rows = counts("negbin")
    results = fit("y ~ time", rows, family="nbinom2", link="log")
    assert results.llf == fit("y ~ time", rows, family="negbin").llf
    assert results.summary().title == "Negative binomial mixed model"
    with pytest.raises(ZIBRError, match=r"use family='nbinom1'"):
        model("y ~ time", rows, family="quasipoisson")
    with pytest.raises(FormulaError, match="no precision"):
        model("y ~ time | treat", rows, family="poisson", zeros="none")
    with pytest.raises(FormulaError, match="ones= does not apply"):
        model("y ~ time", rows, family="negbin", ones="inflate")


def test_proportions_without_a_presence_part_have_their_precision_after_the_bar(data):
    rows = data[data["y"] > 0]
    with pytest.warns(SpecificationWarning, match="no zeros"):
        hurdle = fit("y ~ time | 1 | treat", rows)
    plain = fit("y ~ time | treat", rows, zeros="none")
    assert_allclose(plain.params, hurdle.params)
    assert plain.summary().title == "Beta mixed model" and not plain.notes
    with pytest.raises(DataError, match="is 0 in rows"):
        model("y ~ time", data, zeros="none")


@every_family
@pytest.mark.filterwarnings("ignore::zibrmix.exceptions.SpecificationWarning")
@pytest.mark.parametrize("given", ["counts", "proportions", "rarefied"])
def test_a_study_takes_the_depth_by_itself(family, given, tmp_path):
    table, sheet = zibrmix.datasets.load_example_study()
    table = table.iloc[:, [0, 1, -1]].floordiv(1 + 4 * sheet["treat"], axis=0)
    rarefy = False if FAMILIES[family].dispersion_follows_depth else "auto"
    depth, options = table.sum(axis=1), {"rarefy": given == "rarefied" or rarefy}
    if given == "proportions":
        options |= {"table": table.div(depth, axis=0).iloc[:, :2], "depth": depth}
    options = {"table": table, "family": family, "method": "quad"} | options
    study = zibrmix.fit_taxa("~ treat", metadata=sheet, groups="subject", **options)
    if given == "rarefied":
        depth = depth.min()
        table = (study.proportions * depth).round()
    rows = sheet.assign(y=table["taxon01"], trials=depth)
    terms = "treat" if has_trials(family) else "treat + offset(log(trials))"
    alone = fitted(family, rows, terms)
    assert_allclose(
        study.coefficients.query("taxon == 'taxon01'")["estimate"], alone.params
    )
    measure = "abundance" if has_trials(family) else "overall"
    shown = study.effect_sizes.query(f"taxon == 'taxon01' and measure == '{measure}'")
    assert shown["pvalue"].item() == pytest.approx(
        alone.score_test_terms()["pvalue"].iloc[0]
    )
    study.save(tmp_path / "study.zibr")
    loaded = zibrmix.load(tmp_path / "study.zibr")
    assert loaded["taxon01"].update().llf == pytest.approx(alone.llf)
    loaded.write_report(tmp_path / "report.html", n_panels=1)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert FAMILIES[family].label in page and "two-part model (" not in page


def test_a_study_of_counts_needs_depths_and_keeps_the_users_offset():
    table, sheet = zibrmix.datasets.load_example_study()
    with pytest.raises(DataError, match="reads in depth="):
        zibrmix.fit_taxa("~ treat", table / 1e5, sheet, "subject", family="negbin")
    studies = [
        zibrmix.fit_taxa(terms, table, sheet.assign(n=100_000), "subject", family="negbin")
        for terms in ("~ treat", "~ treat + offset(log(n))")
    ]
    assert_allclose(*(study.coefficients["estimate"] for study in studies))
