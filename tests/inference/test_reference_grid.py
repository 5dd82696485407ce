"""Means, pairs and type III tests share one reference grid, which is emmeans'."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import zibrmix
from zibrmix import ZIBRMixed
from zibrmix.exceptions import FormulaError


def counts():
    """An unbalanced design, in which n is nested in a with two or three levels."""
    rng, size = np.random.RandomState(3), 400
    data = pd.DataFrame(
        {"a": rng.choice(list("pqr"), size), "b": rng.choice(list("uv"), size)}
    )
    data["t"], data["x"] = rng.choice([0, 1, 2, 4, 7], size), rng.uniform(1, 6, size)
    data["n"] = data["a"] + rng.randint(0, 2 + (data["a"] == "r")).astype(str)
    data["day"], data["id"] = rng.permutation(size) % 33, np.arange(size) % 20
    data["k"] = rng.poisson(np.exp(2 + 0.015 * data["t"] * (data["a"] == "q")))
    return data


def fit(terms, data=None):
    data = counts() if data is None else data
    return ZIBRMixed.from_formula(
        f"k ~ {terms}", data, family="poisson", re_formula="0"
    ).fit()


def grid_pairs(results, name, **options):
    return results.marginal_means(
        name, "linear-abundance", over="grid", pairwise=True, **options
    )


def type_three(results):
    return results.wald_test_terms(type=3).xs("abundance", level="part")


# df1 and p.value of emmeans 2.0.4's joint_tests(glm(k ~ <terms>, poisson, counts()))
JOINT_TESTS = {
    "a + a:t": {"a": (2, 0.538922), "a:t": (3, 0.27449)},
    "a / b / t": {"a": (2, 0.679451), "a:b": (3, 0.181731), "a:b:t": (6, 0.0940543)},
    "a * b + a:b:t": {"b": (1, 0.514199), "a:b": (2, 0.10865), "a:b:t": (6, 0.0940543)},
    "a / n": {"a": (2, 0.51519), "a:n": (4, 0.962594)},
    "b + a:t": {"b": (1, 0.416069), "a:t": (2, 0.220892)},
    "a * poly(t,2)": {
        "a": (2, 0.49241),
        "poly(t,2)": (1, 0.050547),
        "a:poly(t,2)": (2, 0.483309),
    },
    "a * (t + I(t**2))": {"a": (2, 0.49241), "t": (1, 0.050547), "a:t": (2, 0.483309)},
    "a + a:poly(t,2)": {"a": (2, 0.49241), "a:poly(t,2)": (3, 0.152712)},
    "a * log(x)": {"a": (2, 0.541221), "log(x)": (1, 0.731651)},
    "a * factor(t>3)": {"a": (2, 0.601061), "factor(t>3)": (1, 0.148351)},
}


@pytest.mark.filterwarnings("ignore::zibrmix.exceptions.CollinearityWarning")
@pytest.mark.parametrize("terms", JOINT_TESTS)
def test_type_three_is_joint_tests(terms):
    found = type_three(fit(terms)).loc[list(JOINT_TESTS[terms]), ["df", "pvalue"]]
    assert_allclose(found, list(JOINT_TESTS[terms].values()), rtol=2e-4)


def test_type_three_of_a_logarithm_of_small_numbers():
    results = fit("log(x)", counts().eval("x = x / 100"))
    assert type_three(results)["pvalue"].iloc[0] == pytest.approx(
        results.pvalues["abundance_log(x)"]
    )


@pytest.mark.parametrize("other", ["factor(day)", "factor(t > 3)", "factor(x > 2)"])
def test_all_pairs_average_over_the_values_of_a_factor(other):
    data = counts()
    results = fit(f"b * {other}", data)
    name = other.removeprefix("factor(").strip(" >23)")
    values = pd.DataFrame({name: data[name].unique()})
    u, v = (
        results.predict(values.assign(b=b), which="linear-abundance").mean() for b in "uv"
    )
    effects = results.effect_sizes("b", pairwise="b").set_index("contrast")
    pairs = results.t_test_pairwise("b")
    for table in (effects, pairs, grid_pairs(results, "b")):
        assert table.loc["v - u", "estimate"] == pytest.approx(v - u)
    assert type_three(results).loc["b", "pvalue"] == pytest.approx(pairs["pvalue"].iloc[0])


@pytest.mark.filterwarnings("ignore::zibrmix.exceptions.CollinearityWarning")
def test_a_nested_factor_is_averaged_over_the_levels_that_occur():
    results = fit("a / n")
    p, q, r = np.log(counts().groupby(["a", "n"])["k"].mean()).groupby("a").mean()
    for table in (results.t_test_pairwise("a"), grid_pairs(results, "a")):
        assert_allclose(table["estimate"], [q - p, r - p, r - q], atol=1e-5)


def test_a_grid_too_large_to_list():
    switches = pd.DataFrame(np.random.RandomState(0).randint(2, size=(400, 40))).add_prefix(
        "s"
    )
    results = fit("b * a * s0 + " + " + ".join(switches), counts().join(switches))
    halves = dict.fromkeys(switches, 0.5)
    cells = pd.DataFrame([{"b": b, "a": a, **halves} for b in "uv" for a in "pqr"])
    linear = results.predict(cells, which="linear-abundance").groupby(cells["b"]).mean()
    means = results.marginal_means("b", "linear-abundance", over="grid")
    assert_allclose(means["estimate"], linear, rtol=1e-9)
    assert_allclose(results.t_test_pairwise("b")["estimate"], np.diff(linear))

    # Under a log link, each further switch multiplies the mean by a factor of its own.
    cells = pd.concat([cells.assign(s0=0), cells.assign(s0=1)], ignore_index=True)
    slopes = results.params[[f"abundance_s{j}" for j in range(1, 40)]]
    exact = results.predict(cells).groupby(cells["b"]).mean() * np.cosh(slopes / 2).prod()
    assert_allclose(results.marginal_means("b", over="grid")["estimate"], exact, rtol=1e-4)


def test_the_grid_outlives_the_data(tmp_path):
    results = fit("a * factor(t > 3) + b * poly(x, 2)")
    results.save(tmp_path / "fit.zibr", remove_data=True)
    bare = zibrmix.load(tmp_path / "fit.zibr")
    for ask in (
        type_three,
        lambda r: r.t_test_pairwise("a"),
        lambda r: r.marginal_means("b", over="grid"),
        lambda r: r.marginal_means(
            "b", over="grid", exog=counts().query("a != 'p' and t > 0")
        ),
    ):
        assert_allclose(ask(bare), ask(results), rtol=1e-9)


def test_removed_data_leave_no_list_of_measurements(tmp_path):
    results = fit("b * factor(x > 2)")
    results.save(tmp_path / "fit.zibr", remove_data=True)
    bare = zibrmix.load(tmp_path / "fit.zibr")
    assert [list(axis) for axis in bare._fit.kept_axes] == [["b"]]
    assert_allclose(bare.t_test_pairwise("b"), results.t_test_pairwise("b"))


@pytest.mark.parametrize(
    ("text", "label", "count", "first", "second"),
    [
        ("a:b", "r:v - p:u", 15, ("r", "v", 0.5), ("p", "u", 0.5)),
        ("a * b", "q:u - p:v", 15, ("q", "u", 0.5), ("p", "v", 0.5)),
        ("a | b + t", "r - q | b = v, t = 1", 12, ("r", "v", 1), ("q", "v", 1)),
    ],
)
def test_pairs_of_several_variables(text, label, count, first, second):
    results = fit("a * b * t", counts().eval("t = t % 2"))
    table = results.effect_sizes("t", pairwise=text).set_index("contrast")
    cells = pd.DataFrame([second, first], columns=["a", "b", "t"])
    (expected,) = np.diff(results.predict(cells, which="linear-abundance"))
    assert table.index.str.contains(" - ").sum() == count
    assert table.loc[label, "estimate"] == pytest.approx(expected)


def test_a_request_that_lacks_a_name_is_refused():
    with pytest.raises(FormulaError, match="lacks a name"):
        fit("a + b").effect_sizes(pairwise="a:")


def test_grid_means_of_a_hurdle_hold_the_trials_at_their_median():
    data = counts().assign(trials=lambda d: 2 + d["t"])
    data["s"] = np.random.RandomState(1).binomial(data["trials"], 0.3)
    results = ZIBRMixed.from_formula(
        "cbind(s, trials - s) ~ b", data, family="binomial", zeros="hurdle", re_formula="0"
    ).fit()
    cells = pd.DataFrame({"b": ["u", "v"], "s": 0, "trials": data["trials"].median()})
    assert_allclose(
        results.marginal_means("b", over="grid")["estimate"], results.predict(cells)
    )
