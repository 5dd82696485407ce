"""Several grouping factors."""

import json

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, logit, logsumexp

import zibrmix
from tests.conftest import fit, model
from tests.twins import twin
from zibrmix import QuadControl, SAEMControl
from zibrmix.cli import main
from zibrmix.estimation.differences import central_differences
from zibrmix.estimation.integration.outer_rules import OuterLaplace
from zibrmix.exceptions import (
    ConvergenceWarning,
    DataError,
    FormulaError,
    IdentificationWarning,
    SpecificationWarning,
    ZIBRError,
)

BOTH = ["cage", "mouse"]


def simulate(n_cages=12, n_mice=4, n_visits=4, sd_cage=0.7, seed=0):
    """Mice in cages in rooms, with samples in sequencing runs."""
    rng, rows = np.random.default_rng(seed), np.arange(n_cages * n_mice * n_visits)
    mouse, time = rows // n_visits, rows % n_visits / (n_visits - 1)
    cage, run = mouse // n_mice, rng.integers(7, size=len(rows))

    def effects(scale):
        drawn = [rng.normal(0, sd, len(rows)) for sd in (0.5, sd_cage, 0.4, 0.6, 0.4)]
        nested = drawn[0][mouse] + drawn[1][cage] + drawn[2][cage // 2]
        return scale * (nested + sd_cage * (drawn[3][cage] * time + drawn[4][run]))

    u = expit(-1.5 + 0.5 * (cage % 2) + effects(1))
    y = rng.beta(9 * u, 9 * (1 - u)) * (rng.random(len(u)) < expit(1 + effects(1.5)))
    columns = {"room": cage // 2, "cage": cage, "mouse": mouse, "number": mouse % n_mice}
    return pd.DataFrame({**columns, "run": run, "treat": cage % 2, "time": time, "y": y})


ROWS = simulate()


@pytest.fixture(scope="module")
def nested():
    return fit("y ~ treat + time", ROWS, BOTH)


@pytest.mark.parametrize("design", ["nested", "twins", "crossed", "items"])
def test_the_reference_designs(shared, design):
    exact = json.loads((shared / "simulated_groups.json").read_text())[design]
    rows = pd.read_csv(shared / "simulated_groups.csv").query("design == @design")
    ours = model("y ~ treat + time + (1 | subject) + (1 | outer)", rows, None)
    assert ours.loglike(exact["params"]) == pytest.approx(exact["loglike"], abs=0.02)
    for method in ("saem", "quad"):
        results = ours.fit(method)
        assert results.converged and results.llf > exact["loglike"] - 0.02
        assert results.llf == pytest.approx(ours.loglike(results.params), abs=0.02)
        assert (results.llf_mcse > 0) == (design in ("crossed", "items"))


def by_grid(rows, eta, part, sd, levels):
    """Integrate one part on dense grids, from the first of `levels` inward.

    `eta` has a column for each node of the grids further out.
    """
    if not levels:
        y = rows["y"].to_numpy()[:, None]
        if part == "presence":
            return np.log(expit(np.where(y > 0, eta, -eta))).sum(axis=0)
        return twin.beta(y[y[:, 0] > 0], eta[y[:, 0] > 0], 9.0).sum(axis=0)
    (name, columns), *inner = levels
    z, log_weights = twin.normal_grid(len(columns), 25, limit=5.4)
    total = 0
    for _, positions in rows.groupby(name).indices.items():
        level = rows.iloc[positions]
        shift = level.assign(one=1)[columns].to_numpy() @ sd[name] @ z
        wider = (eta[positions, :, None] + shift[:, None]).reshape(len(level), -1)
        values = by_grid(level, wider, part, sd, inner).reshape(-1, len(log_weights))
        total += logsumexp(values + log_weights, axis=1)
    return total


@pytest.mark.parametrize(
    ("random", "levels", "sd", "components"),
    [
        (
            "(1 | room/cage/mouse)",
            [("room", ["one"]), ("cage", ["one"]), ("mouse", ["one"])],
            {"room": [[0.4]], "cage": [[0.5]], "mouse": [[0.45]]},
            [0.4, 0.5, 0.45] * 2,
        ),
        (
            "(1 + time | cage) + (1 | mouse)",
            [("cage", ["one", "time"]), ("mouse", ["one"])],
            {"cage": [[0.5, 0], [0.6 * 0.4, 0.8 * 0.4]], "mouse": [[0.45]]},
            [0.5, 0.4, 0.45] * 2 + [0.6, 0.6],
        ),
    ],
)
def test_three_levels_and_outer_slopes_match_dense_grids(random, levels, sd, components):
    rows = simulate(10, 2, 3)
    exact = sum(
        by_grid(
            rows, (intercept + 0.3 * rows[["time"]]).to_numpy(), part, sd, levels
        ).item()
        for part, intercept in [("abundance", -1.2), ("presence", 0.8)]
    )
    params = [-1.2, 0.3, 0.8, 0.3, 9.0, *components]
    found = model(f"y ~ time + {random}", rows, None).loglike(params)
    assert found == pytest.approx(exact, abs=0.01)


@pytest.mark.parametrize(
    ("random", "options", "components"),
    [
        ("(1 | cage/mouse)", {}, [0.6, 0.5, 1.0, 0.7]),
        ("(1 | cage/mouse)", {"re_cov": "full"}, [0.6, 0.5, 1.0, 0.7, 0.4, -0.3]),
        (
            "(1 | mouse) + (time | run) | time + (1 | cage)",
            {"family": "logitnormal"},
            [0.5, 0.4, 0.3, 0.9, 0.2],
        ),
    ],
)
def test_derivatives_match_finite_differences(random, options, components):
    ours = model(f"y ~ time + {random}", ROWS[:96], None, **options)
    params = np.r_[-1.2, 0.3, 0.8, 0.3, 2.0, components]
    slopes = central_differences(lambda x: np.array(ours.loglike(x)), params, 1e-3)
    assert_allclose(ours.score(params), slopes, rtol=2e-3, atol=2e-3)
    bends = central_differences(ours.score, params, 1e-3)
    assert_allclose(ours.hessian(params), bends, rtol=0.01, atol=0.02)


@pytest.mark.filterwarnings("ignore:The response has no zeros")
@pytest.mark.parametrize("outer", ["cage", "run"])
def test_the_linear_model_has_the_likelihood_and_predictions_of_its_joint_normal(outer):
    rows = ROWS[ROWS["y"] > 0]
    results = fit("y ~ time", rows, [outer, "mouse"], family="logitnormal")
    *beta, sigma, sd_outer, sd_mouse = results.params
    x, z = np.c_[np.ones(len(rows)), rows["time"]], logit(rows["y"].to_numpy())
    same = [np.equal.outer(*[rows[name].to_numpy()] * 2) for name in (outer, "mouse")]
    random = sd_outer**2 * same[0] + sd_mouse**2 * same[1]
    total = random + sigma**2 * np.eye(len(rows))
    log_jacobian = -np.log(rows["y"] * (1 - rows["y"])).sum()
    exact = stats.multivariate_normal(x @ beta, total).logpdf(z) + log_jacobian
    assert results.llf == pytest.approx(exact, abs=1e-6)

    gain = random @ np.linalg.inv(total)
    predicted = results.get_prediction(rows, "linear-abundance", "subject")
    assert_allclose(predicted.predicted, x @ beta + gain @ (z - x @ beta), atol=1e-6)
    slopes = central_differences(
        lambda p: (
            x @ p[:2]
            + (c := p[3] ** 2 * same[0] + p[4] ** 2 * same[1])
            @ np.linalg.solve(c + p[2] ** 2 * np.eye(len(z)), z - x @ p[:2])
        ),
        results.params.to_numpy(),
        1e-5,
    )
    variance = np.diag(random - gain @ random + slopes @ results.cov_params() @ slopes.T)
    assert_allclose(predicted.se, np.sqrt(variance), rtol=1e-3)


def test_an_outer_variance_of_zero_gives_the_one_factor_fit():
    site = zibrmix.simulate_data(15, 4, rng=1)
    rows = pd.concat(
        site.assign(site=k, subject=site["subject"] + 15 * k) for k in range(6)
    )
    both, one = fit("y ~ time", rows, ["site", "subject"]), fit("y ~ time", rows)
    assert (both.params.filter(like="[site]") == 0).all()
    rest = ~both.params.index.str.contains("site")
    assert both.llf == pytest.approx(one.llf, abs=0.002)
    assert_allclose([both.params[rest], both.bse[rest]], [one.params, one.bse], atol=2e-3)


@pytest.mark.parametrize("outer", ["cage", "run"])
def test_results_ignore_the_order_of_terms_and_rows_and_the_threads(outer):
    first = model("y ~ time", ROWS, [outer, "mouse"])
    results = first.fit()
    assert first.fit(n_jobs=2).params.equals(results.params)
    other = model(f"y ~ (1 | mouse) + time + (1 | factor({outer}))", ROWS[::-1], None).fit(
        rng=1
    )
    assert other.llf == pytest.approx(results.llf, abs=0.002 + 5 * results.llf_mcse)
    assert (
        (other.params[results.bse.index] - results.params).abs() < 0.05 * results.bse
    ).all()
    assert_allclose(other.bse[results.bse.index], results.bse, rtol=0.03)


def test_the_monte_carlo_error_is_honest_and_a_missed_tolerance_is_told(monkeypatch):
    crossed = model("y ~ 1 | time + (1 | mouse) + (1 | run)", simulate(sd_cage=2), None)
    fits = [crossed.fit("quad", rng=seed) for seed in range(16)]
    spread, stated = np.std([f.llf for f in fits]), np.mean([f.llf_mcse for f in fits])
    assert 0.3 * stated < spread < 1.6 * stated
    monkeypatch.setattr("zibrmix.estimation.integration.outer_rules._MOST_DRAWS", 64)
    with pytest.warns(ConvergenceWarning, match=r"an error of about 0\.0"):
        assert not crossed.fit(control=SAEMControl(mcse_tolerance=1e-5)).converged


def test_saem_alone_comes_near_the_maximum(nested):
    control = SAEMControl(n_chains=32, n_smooth=100, refine=False)
    assert nested.model.fit(control=control).llf == pytest.approx(nested.llf, abs=0.05)
    for method, control in [("quad", QuadControl(1)), ("saem", SAEMControl.paper())]:
        with pytest.raises(ZIBRError, match="one grouping factor"):
            nested.model.fit(method, control=control)


@pytest.mark.parametrize(
    ("formula", "groups", "names"),
    [
        ("y ~ treat + time + (1 | cage/number)", None, ["cage", "cage:number"]),
        (
            "y ~ treat + time + (1 | cage) + (1 | number:cage)",
            "cage",
            ["cage", "number:cage"],
        ),
        ("y ~ treat + time", "cage/number", ["cage", "cage:number"]),
        ("y ~ treat + time", [ROWS["cage"], ROWS["mouse"].to_numpy()], ["cage", "group2"]),
        ("y ~ treat + time", ROWS[BOTH], BOTH),
    ],
)
def test_every_spelling_is_one_model(nested, formula, groups, names):
    results = fit(formula, ROWS, groups)
    assert_allclose(results.params, nested.params, atol=1e-4)
    assert list(results.params.index[-2:]) == [f"sd_presence_Intercept[{n}]" for n in names]
    assert list(results.random_effects) == list(results.cov_re) == names
    assert results.update(". ~ . - time").llf == pytest.approx(
        nested.update(". ~ . - time").llf, abs=1e-3
    )


def test_tests_of_terms_and_variances(nested):
    smaller = nested.update(". ~ . - treat")
    statistic = nested.drop1().loc[("treat", "joint"), "statistic"]
    assert statistic == pytest.approx(nested.compare_lr_test(smaller)[0], abs=0.005)
    mice = nested.update(". ~ . - (1 | cage)")
    assert mice.params.equals(fit("y ~ treat + time", ROWS, "mouse").params)
    assert mice.update(". ~ . + (1 | cage)").llf == pytest.approx(nested.llf, abs=1e-4)
    statistic, pvalue, df = nested.compare_lr_test(mice)
    tails = stats.chi2.sf(statistic, [1, 2])
    assert df == 2 and pvalue == pytest.approx(tails @ [0.5, 0.25])

    name = "sd_abundance_Intercept[cage]"
    upper = nested.conf_int(method="profile", params=name).iloc[0, 1]
    held = nested.params.copy()
    held[name] = upper
    assert 1.92 < nested.llf - nested.model.loglike(held) < 2.3
    assert nested.update(reml=True).params[name] > nested.params[name]
    assert nested.bootstrap(4).params.notna().all(axis=None)


def test_predictions_for_known_and_new_levels(nested):
    new = pd.DataFrame({"cage": [0, 0, 99], "mouse": [1, 99, 99], "treat": 0, "time": 0.0})
    with pytest.raises(DataError, match="not in the fit"):
        nested.predict(new, effects="subject")
    found = nested.get_prediction(new, "linear-abundance", "subject", allow_new_groups=True)
    cage, mouse = (nested.random_effects[n]["abundance_Intercept"] for n in BOTH)
    expected = nested.params.iloc[0] + np.array([cage[0] + mouse[1], cage[0], 0])
    assert_allclose(found.predicted, expected)
    assert found.se.is_monotonic_increasing

    # New cages for every row make the draws independent.
    rows = pd.DataFrame({"cage": np.arange(50_000), "treat": 1, "time": 0.5}).eval(
        "mouse = cage"
    )
    assert nested.simulate(exog=rows).mean() == pytest.approx(
        nested.predict(rows[:1]).item(), rel=0.02
    )
    draws = nested.simulate(3000).T.corr()
    assert draws.iloc[0, 1] > draws.iloc[0, 4] + 0.05 > 0.15 > abs(draws.iloc[0, 16])


@pytest.mark.parametrize("groups", ["cage/number", ["run", "mouse"]])
def test_summaries_diagnostics_plots_and_files(groups, tmp_path):
    results = fit("y ~ treat + time", ROWS, groups)
    assert results.check_residuals(39)["pvalue"].min() > 0.02
    assert len(results.get_influence()) == (12 if groups == "cage/number" else 55)
    assert len(results.plot_random_effects().axes) == 4
    results.plot_fit("time", by="treat")
    pyplot.close("all")
    for remove_data in (True, False):
        results.save(tmp_path / "fit.zibr", remove_data)
        loaded = zibrmix.load(tmp_path / "fit.zibr")
        assert str(loaded.get_robustcov_results().summary(effects=False)) == str(
            results.get_robustcov_results().summary(effects=False)
        )
    pair = (
        each.get_prediction(ROWS, effects="subject").summary_frame()
        for each in (loaded, results)
    )
    pd.testing.assert_frame_equal(*pair)


def test_the_jackknife_leaves_out_whole_cages(nested):
    refits = [nested.update(data=ROWS[ROWS["cage"] != k]).fe_params for k in range(12)]
    robust = nested.get_robustcov_results()
    assert_allclose(robust.bse[:6], np.sqrt(11 * np.var(refits, axis=0)), rtol=0.02)
    assert robust.summary().facts["Covariance"] == "jackknife, t(11), by cage"


@pytest.mark.filterwarnings("ignore:The response has no zeros")
def test_score_tests_use_the_units_that_a_term_calls_for():
    rows = ROWS.assign(y=ROWS["y"].where(ROWS["y"] > 0, 0.03), sex=ROWS["number"] % 2)
    rows["z"] = logit(rows["y"])
    table = fit(
        "y ~ treat + sex + time", rows, BOTH, family="logitnormal"
    ).score_test_terms()
    table = table.xs("abundance", level="part")
    assert table["units"].tolist() == ["cage", "mouse", "cage"]
    cages = rows.groupby("cage")["z"].mean()
    expected = stats.permutation_test(
        (cages[::2], cages[1::2]), lambda a, b: a.mean() - b.mean()
    ).pvalue
    # The 924 allocations make a lumpy law, of which ours is the smooth version.
    assert table.at["treat", "pvalue"] == pytest.approx(expected, rel=0.1)
    # Sexes are compared within cages: 48 mice, less 12 cages and the term. So many
    # permutations have nearly the law of F.
    mice = rows.groupby(["cage", "mouse"])[["sex", "z"]].mean()
    mice -= mice.groupby("cage").transform("mean")
    r = np.corrcoef(mice["sex"], mice["z"])[0, 1]
    expected = stats.f.sf(35 * r**2 / (1 - r**2), 1, 35)
    assert table.at["sex", "pvalue"] == pytest.approx(expected, rel=0.05)

    few = fit("y ~ treat", rows[rows["cage"] < 5], BOTH, family="logitnormal")
    with pytest.warns(IdentificationWarning, match="only 5 levels of cage"):
        few.score_test_terms()


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ (1 | cage) + (1 | number)", "write cage/number"),
        ("y ~ (1 | treat) + (1 | mouse)", "only 2 levels"),
        ("y ~ factor(room) + (1 | room/mouse)", "both a fixed term and a grouping factor"),
    ],
)
def test_the_usual_slips_are_warned_of(formula, message):
    with pytest.warns(SpecificationWarning) as caught:
        model(formula, ROWS, None)
    assert any(message in str(warning.message) for warning in caught)


def test_factors_that_say_nothing_are_refused():
    with pytest.raises(FormulaError, match="group the rows alike"):
        model("y ~ (1 | mouse) + (1 | cage:number)", ROWS, None)
    with pytest.raises(DataError, match="'site' have the single value"):
        model("y ~ 1", ROWS.assign(site="a"), ["site", "mouse"])


def test_a_study_with_cages(tmp_path, capsys, nested):
    sheet = ROWS.drop(columns="y").rename(index="s{}".format)
    table = pd.DataFrame({"a": ROWS["y"], "b": simulate(seed=1)["y"]}).set_axis(sheet.index)
    study = zibrmix.fit_taxa(
        "~ treat + time", table, sheet, BOTH, scale="proportions", method="quad"
    )
    single = nested.score_test_terms().query("part != 'joint'")
    effects = study.effect_sizes.query("taxon == 'a'").set_index(["term", "measure"])
    assert_allclose(effects["pvalue"][single.index], single["pvalue"])
    adjusted = zibrmix.fit_taxa(
        "~ treat",
        table,
        sheet,
        "cage/number",
        scale="proportions",
        baseline="time == 0",
        reference="b",
        test="treat",
    )
    missing = adjusted.tests[adjusted.tests["pvalue_robust"].isna()]
    assert missing[["taxon", "part"]].to_numpy().tolist() == [["b", "abundance"]]

    table.to_csv(tmp_path / "table.csv")
    sheet.to_csv(tmp_path / "sheet.csv")
    files = [str(tmp_path / name) for name in ("table.csv", "sheet.csv")]
    options = "--formula ~treat --groups cage mouse --scale proportions"
    assert main(["taxa", *files, *options.split(), "--out", str(tmp_path)]) == 0
    assert "levels of cage for treat" in (tmp_path / "report.html").read_text("utf-8")


def without_any_effects(seed):
    """Two years crossed with plants in plots in two sites, none of which matters."""
    rng, rows = np.random.default_rng(seed), np.arange(240)
    data = pd.DataFrame({"site": rows // 120, "plot": rows // 10, "plant": rows // 2})
    return data.assign(year=rng.integers(2, size=240), y=rng.beta(0.6, 19.4, 240))


@pytest.mark.filterwarnings("ignore::zibrmix.exceptions.SpecificationWarning")
@pytest.mark.parametrize("seed", range(8))
def test_a_fit_with_variances_near_zero_converges_and_beats_its_submodels(seed):
    rows, factors = without_any_effects(seed), ["year", "site", "plot", "plant"]
    full = fit("y ~ 1", rows, factors)
    assert full.converged and full.bse.notna().all()
    for left_out in factors:
        kept = [name for name in factors if name != left_out]
        assert full.llf > fit("y ~ 1", rows, kept).llf - 0.005


@pytest.mark.filterwarnings("ignore::zibrmix.exceptions.SpecificationWarning")
def test_standard_errors_depend_little_on_the_draws():
    crossed = model("y ~ time + (1 | room/cage/mouse) + (1 | run)", ROWS, None)
    tight = crossed.fit(control=zibrmix.SAEMControl(mcse_tolerance=0.0007)).bse
    is_variance = tight.index.str.startswith("sd_")
    for seed in (1, 2):
        errors = crossed.fit(rng=seed).bse
        assert_allclose(errors[~is_variance], tight[~is_variance], rtol=0.02)
        assert_allclose(errors[is_variance], tight[is_variance], rtol=0.1)


@pytest.mark.parametrize("n_cages", [30, 600])
def test_the_guide_takes_few_steps_however_many_the_cages(n_cages, monkeypatch):
    calls, differentiate = [], OuterLaplace.differentiate

    def counted(rule, theta):
        calls.append(theta)
        return differentiate(rule, theta)

    monkeypatch.setattr(OuterLaplace, "differentiate", counted)
    assert fit("y ~ treat + time", simulate(n_cages, 2, 3), BOTH).converged
    assert 0 < len(calls) < 30


def test_reml_that_leaves_the_ml_estimates_far_behind_gives_one_warning(monkeypatch):
    rows = zibrmix.simulate_data(14, 3, sd_presence=3, rng=4)
    sparse = model("y ~ 1 + (1 | subject) | treat * time + (time | subject)", rows, None)
    assert sparse.fit().converged
    with pytest.warns(ConvergenceWarning, match="Use reml=False") as caught:
        sparse.fit(reml=True)
    assert len(caught) == 1


def test_runs_count_even_if_a_count_law_takes_their_variance_for_noise():
    """The runs differ, and a batch is four of them."""
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"subject": np.arange(40).repeat(8), "run": np.tile(range(8), 40)})
    rows["batch"] = rows["run"] // 4
    levels = np.array([-1.0, 0.6, -1.0, -0.4, 1.0, -0.6, 0.9, 0.5]) * 0.3
    amounts = np.exp(9 + levels[rows["run"]] + rng.normal(0, 0.1, 320))
    rows["k"] = np.ceil(amounts * (rng.random(320) < 0.5 + 0.3 * levels[rows["run"]]))
    results = fit("k ~ batch", rows, ["subject", "run"], family="negbin")
    assert results.params["sd_abundance_Intercept[run]"] < 0.01
    means = rows.groupby("run")["k"].mean()
    by_run = stats.ttest_ind(means[:4], means[4:]).pvalue
    assert by_run / 2 < results.score_test_terms()["pvalue"].iloc[0] < 2 * by_run


@pytest.mark.parametrize("seed", range(40))
def test_reml_converges_with_a_correlated_outer_slope(seed):
    rng = np.random.default_rng(seed)
    rows = zibrmix.simulate_data(45, 4, family="logitnormal", zeros="none", rng=rng)
    rows["cage"] = rows["subject"] % 15
    rows["y"] = expit(logit(rows["y"]) + rng.normal(size=15)[rows["cage"]] * rows["time"])
    formula = "y ~ time + (1 | subject) + (1 + time | cage)"
    results = model(formula, rows, None, family="logitnormal", zeros="none").fit(reml=True)
    assert results.converged

    # The coefficients are the generalised least squares of the estimated covariance.
    x, z = np.c_[np.ones(len(rows)), rows["time"]], logit(rows["y"].to_numpy())
    same = {name: np.equal.outer(*[rows[name].to_numpy()] * 2) for name in results.cov_re}

    def restricted(sigma, subject, cage):
        v = sigma**2 * np.eye(len(z)) + same["subject"] * subject
        v += same["cage"] * (x @ cage @ x.T)
        weighted = np.linalg.solve(v, x)
        beta = np.linalg.solve(weighted.T @ x, weighted.T @ z)
        log_dets = np.linalg.slogdet(v)[1] + np.linalg.slogdet(weighted.T @ x)[1]
        return -(log_dets + (z - x @ beta) @ np.linalg.solve(v, z - x @ beta)) / 2, beta

    found = [
        results.params["sigma"],
        *(results.cov_re[n].to_numpy() for n in ("subject", "cage")),
    ]
    highest, beta = restricted(*found)
    assert_allclose(results.fe_params, beta, atol=1e-3)
    for j in range(3):
        for factor in (0.95, 1.05):
            moved = [*found[:j], found[j] * factor, *found[j + 1 :]]
            assert restricted(*moved)[0] < highest + 1e-4
