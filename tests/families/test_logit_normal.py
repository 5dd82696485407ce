"""The logit-normal family, wherever the Beta family works."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.special import expit

import zibrmix
from tests.conftest import fit, model
from tests.twins import twin
from zibrmix.cli import main
from zibrmix.exceptions import ComparisonError, SpecificationWarning, ZIBRError

FORMULA = "y ~ treat + time | treat"
NORMAL = {"family": "logitnormal"}


@pytest.fixture(scope="module")
def rows():
    abundance = {"Intercept": -4.0, "treat": 0.8}
    return zibrmix.simulate_data(
        50, 6, abundance=abundance, sigma=1.5, sd_abundance=1.0, correlation=0.6, **NORMAL
    )


@pytest.fixture(scope="module")
def normal(rows):
    return fit(FORMULA, rows, **NORMAL)


@pytest.mark.parametrize("method", ["saem", "quad"])
@pytest.mark.parametrize("re_cov", ["block", "full"])
def test_fits_are_at_the_maximum_of_a_plain_integrator(rows, method, re_cov):
    results = fit(FORMULA, rows, method=method, re_cov=re_cov, **NORMAL)

    def plain(params):
        inputs = twin.intercepts_inputs(params, rows)
        return twin.loglike(*inputs, n=41, density=twin.logitnormal)

    top = plain(results.params)
    assert results.converged and results.llf == pytest.approx(top, abs=0.01)
    for move in 0.1 * np.diag(results.bse):
        assert max(plain(results.params + move), plain(results.params - move)) < top


def test_the_score_and_errors_are_on_the_scale_of_sigma(normal):
    params = normal.params * 1.05
    step = 1e-4 * (params.index == "sigma")
    slope = (
        normal.model.loglike(params + step) - normal.model.loglike(params - step)
    ) / 2e-4
    assert normal.model.score(params) @ step == pytest.approx(1e-4 * slope, rel=1e-5)
    covariance = np.linalg.inv(normal.model.information(normal.params))
    assert_allclose(normal.bse, np.sqrt(np.diag(covariance)), rtol=1e-3)
    profile = normal.conf_int(method="profile", params="sigma")
    assert_allclose(profile, normal.conf_int(params="sigma"), rtol=0.01)


def test_a_precision_model_is_for_log_one_over_sigma_squared(rows, normal):
    shifted = fit(f"{FORMULA} | offset(0 * time + 1)", rows, **NORMAL)
    expected = -2 * np.log(normal.params["sigma"]) - 1
    assert shifted.params["precision_Intercept"] == pytest.approx(expected, abs=1e-4)


def test_predictions_are_means_of_y(normal):
    p, new = normal.params, {"treat": [1], "time": [0.0]}
    eta = p["abundance_Intercept"] + p["abundance_treat"]
    for effects, sd in [
        ("zero", p["sigma"]),
        ("marginal", np.hypot(p["sigma"], p["sd_abundance_Intercept"])),
    ]:
        law = stats.norm(eta, sd)
        mean = integrate.quad(lambda x, law=law: expit(x) * law.pdf(x), -40, 40)[0]
        assert normal.predict(new, "abundance", effects).item() == pytest.approx(mean)
        assert mean > 1.5 * expit(eta)


def test_means_and_variances_are_those_of_simulation_with_every_part(rows):
    ones = rows.assign(y=rows["y"].mask((rows["y"] > 0) & (rows.index % 11 == 0), 1.0))
    results = fit("y ~ treat | treat | time", ones, re_cov="full", ones="inflate", **NORMAL)
    new = pd.DataFrame({"treat": 1, "time": 0.8, "subject": np.arange(400_000)})
    draws = results.simulate(exog=new)
    inside = draws[(draws > 0) & (draws < 1)]
    predicted = [
        results.predict(new[:1], which).item() for which in ("mean", "var", "nonzero")
    ]
    assert_allclose(predicted, [draws.mean(), draws.var(), inside.mean()], rtol=0.02)
    # Time is in the precision alone, and still moves the mean.
    assert results.get_margeff("abundance").loc[("abundance", "time"), "estimate"] != 0


def test_families_are_compared_by_aic_alone(rows, normal):
    beta = normal.update(family="beta")
    table = zibrmix.compare(beta, normal)
    assert table["delta_aic"].iloc[0] > 10 and table["pvalue"].isna().all()
    assert table.index[1].endswith("logitnormal")
    with pytest.raises(ComparisonError, match=r"families.*zibrmix\.compare"):
        normal.compare_lr_test(beta.update(". ~ . - time"))
    gain = f"lower by {beta.aic - normal.aic:.1f}.*update.family='logitnormal'"
    with pytest.warns(SpecificationWarning, match=gain):
        beta.check_residuals(19)
    assert normal.check_residuals(99).attrs["notes"] == []


def test_it_is_summarised_saved_resampled_and_drawn(normal, rows, tmp_path):
    text = str(normal.summary())
    assert "logit-normal mixed model" in text and "mean of logit(y)" in text
    normal.save(tmp_path / "fit.zibr")
    loaded = zibrmix.load(tmp_path / "fit.zibr")
    assert str(loaded.summary()) == text
    assert_allclose(loaded.predict(rows), normal.predict())
    assert_allclose(normal.bootstrap(60).bse[:3], normal.bse[:3], rtol=0.35)
    ratio, wald = normal.drop1()["statistic"], normal.wald_test_terms()["statistic"]
    assert_allclose(ratio, wald, rtol=0.2, atol=0.05)
    curve = normal.plot_fit("treat").axes[1].lines[1].get_ydata()
    assert_allclose(
        curve, normal.marginal_means("treat", "abundance")["estimate"], rtol=0.01
    )
    pyplot.close("all")


def test_a_study_counts_the_taxa_that_prefer_the_other_family(rows, tmp_path, capsys):
    other = zibrmix.simulate_data(50, 6, abundance={"Intercept": -3}, phi=6, rng=1)
    table = pd.DataFrame({"normal": rows["y"], "beta": other["y"]}).rename(
        index="s{}".format
    )
    sheet = rows.drop(columns="y").set_axis(table.index)
    study = zibrmix.fit_taxa("~ treat", table, sheet, "subject", scale="proportions")
    assert study.taxa["better_family"].tolist() == ["logitnormal", ""]
    assert any("For 1 of 2 taxa the logit-normal" in n for n in study.summary().notes)
    table.to_csv(tmp_path / "table.csv")
    sheet.to_csv(tmp_path / "sheet.csv")
    files = [str(tmp_path / name) for name in ("table.csv", "sheet.csv")]
    options = "--formula ~treat --groups subject --family logitnormal --scale proportions"
    assert main(["taxa", *files, *options.split(), "--out", str(tmp_path)]) == 0
    assert "For 1 of 2 taxa the Beta family" in capsys.readouterr().out
    assert "sigma" in (tmp_path / "coefficients.tsv").read_text()


def test_an_unknown_family_or_scale_is_refused(rows):
    for call in (
        lambda: model(FORMULA, rows, family="cauchy"),
        lambda: zibrmix.ZIBRMixed(rows["y"], rows[["time"]], groups=None, family="cauchy"),
        lambda: zibrmix.simulate_data(family="cauchy"),
    ):
        with pytest.raises(ZIBRError, match="'beta', 'logitnormal'"):
            call()
    with pytest.raises(ZIBRError, match="takes sigma, not phi"):
        zibrmix.simulate_data(phi=3, **NORMAL)


@pytest.mark.filterwarnings("ignore::zibrmix.exceptions.ZIBRWarning")
def test_a_study_names_the_family_that_exact_fits_prefer():
    counts, sheet = zibrmix.datasets.load_example_study()
    table = counts.iloc[:, :8] / 100_000
    noise = np.random.default_rng(0).normal(size=table.shape) * np.linspace(0, 0.8, 8)
    table = table * np.exp(noise) / 10  # from Beta to nearly logit-normal
    studies = {
        family: zibrmix.fit_taxa(
            "~ treat", table, sheet, "subject", family=family, scale="proportions"
        )
        for family in ("beta", "logitnormal")
    }
    gains = [studies["logitnormal"][t].aic - studies["beta"][t].aic for t in table]
    named = studies["logitnormal"].taxa["better_family"]
    assert list(named) == ["beta" if gain > 10 else "" for gain in gains]
    assert max(gains) > 20 > 10 > min(gains)
