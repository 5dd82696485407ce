"""nbinom1, genpois, Tweedie, other links, weights and exposure, and all with the rest."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import zibrmix
from tests import conftest
from tests.conftest import FIXTURES
from tests.twins import count_twin
from zibrmix import ZIBRMixed
from zibrmix.cli import main
from zibrmix.exceptions import IdentificationWarning, ZIBRError
from zibrmix.families import find_family

pytestmark = pytest.mark.filterwarnings("ignore::zibrmix.exceptions.ZIBRWarning")
DATA = pd.read_csv(FIXTURES / "link_data.csv").assign(cage=lambda d: d["subject"] // 3)
TERMS, PAIR = "treat + time + (1 | subject)", "cbind(k, n - k)"
MODELS = {
    "nbinom1": (f"count ~ {TERMS}", {"family": "nbinom1"}),
    "nbinom1_inflated": (f"sparse ~ {TERMS} | 1", {"family": "nbinom1"}),
    "nbinom1_hurdle": (f"sparse ~ {TERMS} | 1", {"family": "nbinom1", "zeros": "hurdle"}),
    "nbinom1_dispersion": (
        f"count ~ {TERMS} | treat",
        {"family": "nbinom1", "zeros": "none"},
    ),
    "genpois": (f"count ~ {TERMS}", {"family": "genpois"}),
    "genpois_narrow": (f"narrow ~ {TERMS}", {"family": "genpois"}),
    "genpois_inflated": (f"sparse ~ {TERMS} | 1", {"family": "genpois"}),
    "genpois_hurdle": (f"sparse ~ {TERMS} | 1", {"family": "genpois", "zeros": "hurdle"}),
    "tweedie": (f"amount ~ {TERMS}", {"family": "tweedie"}),
    "tweedie_dispersion": (f"amount ~ {TERMS} | treat", {"family": "tweedie"}),
    "probit": (f"{PAIR} ~ {TERMS}", {"family": "binomial", "link": "probit"}),
    "cloglog": (
        f"I(k / n) ~ {TERMS}",
        {"family": "binomial", "link": "cloglog", "weights": "n"},
    ),
    "betabinomial_probit": (
        f"{PAIR} ~ {TERMS}",
        {"family": "betabinomial", "link": "probit"},
    ),
    "beta_cloglog": (f"share ~ {TERMS}", {"link": "cloglog"}),
    "ordbeta_probit": (f"I(k / n) ~ {TERMS}", {"family": "ordbeta", "link": "probit"}),
    "weighted": (f"count ~ {TERMS}", {"family": "negbin", "weights": "w"}),
    "exposed": (f"count ~ {TERMS}", {"family": "poisson", "exposure": "n"}),
}
every_model = pytest.mark.parametrize("name", MODELS)


def model(name, data=DATA, terms=TERMS, **changes):
    formula, options = MODELS[name]
    return ZIBRMixed.from_formula(formula.replace(TERMS, terms), data, **options | changes)


@cache
def fitted(name):
    return model(name).fit()


@every_model
def test_laplaces_fit_is_glmmtmbs(name):
    known = json.loads((FIXTURES / "link_answers.json").read_text())[name]
    fit = model(name).fit("quad", control=zibrmix.QuadControl(n_nodes=1))
    assert fit.llf == pytest.approx(known["llf"], abs=1e-4)
    assert fit.params["abundance_treat"] == pytest.approx(known["treat"], abs=2e-3)
    if "dispersion" in fit.params:
        assert fit.params["dispersion"] == pytest.approx(known["sigma"], rel=2e-3)


@every_model
def test_both_methods_agree_and_everything_else_works(name, tmp_path):
    fit = fitted(name)
    assert fit.converged
    assert fit.llf == pytest.approx(model(name).fit("quad").llf, abs=5e-3)
    row = fit.effect_sizes("treat").iloc[0]
    assert row["ci_lower"] < row["estimate"] < row["ci_upper"]
    assert row["estimate"] == pytest.approx(fit.params["abundance_treat"], abs=0.01)
    ratio = fit.drop1("treat").loc[("treat", "abundance"), "statistic"]
    assert ratio == pytest.approx(fit.tvalues["abundance_treat"] ** 2, rel=0.25)
    assert 0 < fit.r2().iloc[0, 0] < fit.r2().iloc[0, 1] < 1
    draws = fit.simulate(400)
    if fit._fit.data.trials is not None:
        draws = draws.div(DATA["n"], axis=0)
    assert draws.to_numpy().mean() == pytest.approx(fit.predict(DATA).mean(), rel=0.03)
    squares = (fit.predict(DATA, "var") + fit.predict(DATA) ** 2).mean()
    assert (draws.to_numpy() ** 2).mean() == pytest.approx(squares, rel=0.1)
    fit.save(tmp_path / "fit.zibr")
    loaded = zibrmix.load(tmp_path / "fit.zibr")
    assert str(loaded.summary()) == str(fit.summary())
    assert loaded.update().llf == pytest.approx(fit.llf, abs=1e-6)


@pytest.mark.parametrize("name", ["nbinom1", "genpois", "tweedie", "cloglog", "weighted"])
def test_further_terms_add_to_the_likelihood_and_none_is_lost(name):
    plain = fitted(name)
    for further in ("(1 | cage)", "ar1(factor(time) | subject)"):
        larger = model(name, terms=f"{TERMS} + {further}").fit()
        assert larger.converged
        assert larger.llf > plain.llf - 0.01
    fixed = model(name, terms="treat + time + (1 | cage) + (1 | subject)")
    at_zero = dict(zip(fixed.data.xnames, np.insert(plain.params, -1, 0), strict=True))
    assert fixed.loglike(at_zero) == pytest.approx(plain.llf, abs=5e-3)


def test_a_tweedie_fit_is_the_maximum_of_a_plain_integral():
    x = np.c_[np.ones(len(DATA)), DATA[["treat", "time"]]]

    def loglike(point):
        law = count_twin.tweedie(1 + special.expit(point[-1]))
        twin = count_twin.RandomIntercept(law, DATA["amount"], 0, x, 0, DATA["subject"])
        return twin(point[:-1])[0]

    *beta, dispersion, power, sd = fitted("tweedie").params
    start = np.r_[beta, np.log(dispersion), sd, special.logit(power - 1)]
    assert loglike(start) == pytest.approx(fitted("tweedie").llf, abs=3e-3)
    top = -optimize.minimize(lambda point: -loglike(point), start, method="L-BFGS-B").fun
    assert top < loglike(start) + 1e-3
    assert fitted("tweedie").effect_sizes("treat")["measure"].item() == "overall"


@pytest.mark.parametrize("unit", [1e-9, 1e7])
def test_a_tweedie_fit_ignores_the_unit(unit):
    fit = model("tweedie", DATA.assign(amount=DATA["amount"] * unit)).fit()
    names = ["abundance_treat", "power", "sd_abundance_Intercept"]
    assert_allclose(fit.params[names], fitted("tweedie").params[names], atol=2e-3)


@pytest.mark.parametrize(
    ("family", "dispersion"), [("nbinom1", 3), ("genpois", 3), ("genpois", 0.5)]
)
def test_draws_have_the_laws_chances(family, dispersion):
    law, rng, ones = find_family(family), np.random.default_rng(0), np.ones(50_000)
    chances = np.exp(count_twin.LAWS[family](np.arange(8), 0, np.log(3), dispersion)[0])
    above = np.r_[0, chances[1:]] / (1 - chances[0])
    for draw, expected in ((law.draw, chances), (law.draw_positive, above)):
        drawn = draw(np.log(3) * ones, -np.log(dispersion) * ones, None, rng).astype(int)
        assert_allclose(
            np.bincount(drawn, minlength=8)[:8] / len(ones), expected, atol=0.006
        )


def test_a_generalised_poisson_that_is_no_law_warns():
    tight = DATA.assign(narrow=2 + (np.arange(len(DATA)) % 9 == 0))
    with pytest.warns(IdentificationWarning, match="do not add up"):
        model("genpois_narrow", tight).fit()


@pytest.mark.parametrize(
    ("response", "options"),
    [
        ("share * (sparse > 0)", {}),
        ("share", {"family": "logitnormal"}),
        ("sparse", {"family": "negbin", "zeros": "hurdle"}),
        ("amount", {"family": "tweedie"}),
        (PAIR, {"family": "binomial"}),
    ],
)
def test_whole_weights_are_repeated_rows(response, options):
    times = np.arange(len(DATA)) % 4
    formula = f"{response} ~ treat + time"
    weighted = ZIBRMixed.from_formula(formula, DATA, "subject", weights=times, **options)
    repeated = ZIBRMixed.from_formula(
        formula, DATA.loc[DATA.index.repeat(times)], "subject", **options
    )
    weighted, repeated = weighted.fit("quad"), repeated.fit("quad")
    assert weighted.llf == pytest.approx(repeated.llf, abs=1e-4)
    assert_allclose(
        weighted.summary_frame().iloc[:, :2],
        repeated.summary_frame().iloc[:, :2],
        atol=1e-3,
    )
    assert "multiply each row's log density" in " ".join(weighted.notes)
    assert weighted.nobs == np.count_nonzero(times)
    assert weighted.update().llf == pytest.approx(weighted.llf, abs=5e-3)


@pytest.mark.parametrize("family", ["binomial", "betabinomial"])
def test_a_share_with_weights_is_cbind(family):
    pair = model("probit", family=family).fit()
    share = model("cloglog", family=family, link="probit").fit()
    exog = np.c_[np.ones(len(DATA)), DATA[["treat", "time"]]]
    arrays = ZIBRMixed(
        DATA["k"] / DATA["n"],
        exog,
        groups=DATA["subject"],
        family=family,
        link="probit",
        weights=DATA["n"],
    ).fit()
    assert_allclose([share.params, arrays.params], [pair.params] * 2, atol=1e-9)
    assert "numbers of trials" in " ".join(share.notes)
    new = DATA[["treat", "time", "subject"]].assign(n=1000)
    assert share.simulate(exog=new).max() > 100


def test_an_exposure_is_its_offset():
    offset = model("exposed", terms=f"{TERMS} + offset(log(n))", exposure=None).fit()
    vector = model("exposed", exposure=DATA["n"].to_numpy()).fit()
    exog = np.c_[np.ones(len(DATA)), DATA[["treat", "time"]]]
    arrays = ZIBRMixed(
        DATA["count"], exog, groups=DATA["subject"], family="poisson", exposure=DATA["n"]
    )
    assert_allclose([vector.params, arrays.fit().params], [offset.params] * 2, atol=1e-9)
    assert_allclose(vector.predict(DATA, exposure=2 * DATA["n"]), 2 * offset.predict(DATA))


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("weighted", {"weights": -DATA["w"]}, "weights are negative"),
        (
            "weighted",
            {"weights": DATA["w"].mask(DATA.index == 3, np.inf)},
            "not finite in row 3",
        ),
        ("weighted", {"weights": 0 * DATA["w"]}, "weights are zero"),
        ("cloglog", {"weights": "w"}, "must be a share"),
        ("weighted", {"link": "probit"}, "takes 'log'"),
        ("beta_cloglog", {"family": "logitnormal"}, "takes 'logit'"),
        ("probit", {"exposure": "n"}, "needs a log"),
        ("tweedie", {"zeros": "hurdle"}, "takes zeros='none'"),
    ],
)
def test_what_has_no_meaning_is_refused(name, changes, message):
    with pytest.raises(ZIBRError, match=message):
        model(name, **changes)


def test_a_probit_effect_is_never_an_odds_ratio(tmp_path):
    fit = fitted("probit")
    fit.write_report(tmp_path / "fit.html")
    page = (tmp_path / "fit.html").read_text(encoding="utf-8")
    label = fit.plot_coefficients(exponentiate=True).axes[0].get_xlabel()
    assert "odds" not in (page + label).lower()
    assert "probit of the mean" in page
    assert fit.effect_sizes()["ratio"].isna().all()
    sd, row = fit.params.iloc[-1], DATA.iloc[:1]
    eta = fit.predict(row, "linear-abundance", effects="zero")
    assert_allclose(fit.predict(row), stats.norm.cdf(eta / np.hypot(1, sd)))


@pytest.mark.parametrize("link", ["probit", "cloglog"])
def test_separation_is_found_with_another_link(link):
    for outcome in (0, 1):
        data = DATA.assign(k=np.where(DATA["treat"], outcome * DATA["n"], DATA["k"]))
        assert np.isnan(model("probit", data, link=link).fit().bse["abundance_treat"])


@pytest.mark.parametrize(
    "options",
    [
        {"family": "nbinom1"},
        {"family": "genpois", "zeros": "hurdle"},
        {"family": "tweedie"},
        {"family": "betabinomial", "link": "cloglog"},
        {"link": "probit", "weights": "w"},
        {"family": "negbin", "exposure": "w"},
    ],
)
def test_a_study_finds_the_changed_taxon_from_the_command_line(options, tmp_path):
    table, sheet = zibrmix.datasets.load_example_study()
    table.iloc[:, [0, 4, -1]].to_csv(tmp_path / "table.csv")
    sheet.assign(w=1 + np.arange(len(sheet)) % 2).to_csv(tmp_path / "sheet.csv")
    files = [str(tmp_path / name) for name in ("table.csv", "sheet.csv")]
    flags = [word for name, value in options.items() for word in (f"--{name}", value)]
    flags += ["--formula", "~ treat", "--groups", "subject", "--out", str(tmp_path)]
    assert main(["taxa", *files, *flags]) == 0
    joint = pd.read_csv(tmp_path / "tests.tsv", sep="\t").query("part == 'joint'")
    assert joint["pvalue_robust"].iloc[0] < 0.05 < joint["pvalue_robust"].iloc[1]


def test_a_study_of_amounts_does_not_normalise_them(tmp_path):
    sheet = DATA[["subject", "treat", "time"]].rename(index="s{}".format)
    table = pd.DataFrame({"a": DATA["amount"], "b": 3.5 * DATA["count"]}).set_axis(
        sheet.index
    )
    study = zibrmix.fit_taxa("~ treat + time", table, sheet, "subject", family="tweedie")
    assert study.scale == "amounts"
    assert study["a"].llf == pytest.approx(fitted("tweedie").llf, abs=5e-3)
    study.write_report(tmp_path / "report.html")
    assert "Amounts were analysed" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_tweedie_of_small_counts_names_the_families_for_counts():
    rows = zibrmix.simulate_data(30, 5, family="poisson")
    results = conftest.fit("y ~ time", rows, family="tweedie")
    assert results.params["power"] == pytest.approx(1.05)
    assert "family='nbinom1'" in " ".join(results.summary().advice)


def test_nodes_far_out_in_long_series_of_zeros_leave_the_curvature_right(shared):
    table = pd.read_csv(shared / "digiulio" / "counts.csv.gz").select_dtypes("number")
    rows = pd.read_csv(shared / "digiulio" / "samples.csv")
    table = table.filter(like="otu")
    rows = rows.assign(k=table["otu933546"], n=table.sum(axis=1))
    model = ZIBRMixed.from_formula("k ~ 1", rows, "Subject", family="nbinom1", exposure="n")
    saem, quad = model.fit("saem"), model.fit("quad")
    assert saem.converged and quad.converged
    assert_allclose(quad.bse, saem.bse, rtol=0.02)


def test_a_tweedie_fit_of_whole_numbers_does_not_depend_on_their_unit():
    plain, small = (
        ZIBRMixed.from_formula(f"I(count * {unit}) ~ {TERMS}", DATA, family="tweedie").fit()
        for unit in (1, 1e-7)
    )
    assert small.converged
    same = ["abundance_treat", "power", "sd_abundance_Intercept"]
    assert_allclose(small.params[same], plain.params[same], atol=1e-3)


def test_genpois_refuses_yes_or_no_and_warns_of_a_law_that_it_cannot_draw():
    with pytest.raises(ZIBRError, match="never above 1"):
        ZIBRMixed.from_formula(f"I(1 * (count > 2)) ~ {TERMS}", DATA, family="genpois")
    narrow = ZIBRMixed.from_formula(f"narrow ~ {TERMS}", DATA, family="genpois").fit()
    with pytest.warns(IdentificationWarning, match="do not add up to 1"):
        narrow.simulate(params={"abundance_Intercept": -2})
    with pytest.raises(ZIBRError, match="cannot be negative"):
        narrow.simulate(params={"sd_abundance_Intercept": -1})


def test_a_level_whose_mean_vanishes_above_a_hurdle_is_separated():
    rng = np.random.default_rng(0)
    ones_and_a_tail = stats.logser.rvs(
        np.where(rng.random(len(DATA)) < 0.9, 0.2, 0.9), random_state=rng
    )
    y = np.where(DATA["treat"], ones_and_a_tail * (DATA["sparse"] > 0), DATA["sparse"])
    results = ZIBRMixed.from_formula(
        "y ~ treat + (1 | subject) | 1", DATA.assign(y=y), family="nbinom1", zeros="hurdle"
    ).fit()
    assert "Separation in 'abundance_treat':" in str(results.summary())
    assert not np.isfinite(results.effect_sizes()["estimate"].iloc[0])
    assert np.isfinite(results.bse[["abundance_Intercept", "dispersion"]]).all()


def test_an_update_does_not_turn_trials_into_multipliers():
    shares = ZIBRMixed.from_formula(
        f"I(k / n) ~ {TERMS}", DATA, family="binomial", weights="n"
    ).fit()
    with pytest.raises(ZIBRError, match="were numbers of trials"):
        shares.update("k ~ .", family="poisson")
    plain = ZIBRMixed.from_formula(f"k ~ {TERMS}", DATA, family="poisson").fit()
    unweighted = shares.update("k ~ .", family="poisson", weights=None)
    assert unweighted.llf == pytest.approx(plain.llf, abs=0.01)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (np.ones(3), "a value for each row"),
        (np.full(len(DATA), "a"), "must be numbers"),
    ],
)
def test_weights_that_are_no_numbers_for_each_row_are_named(weights, message):
    with pytest.raises(ZIBRError, match=message):
        ZIBRMixed.from_formula(f"count ~ {TERMS}", DATA, family="poisson", weights=weights)
