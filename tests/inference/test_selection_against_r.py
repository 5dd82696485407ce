"""Answers of MuMIn, car and emmeans, from fixtures/make_selection_answers.R."""

import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.conftest import FIXTURES, model
from zibrmix import QuadControl

DATA = pd.read_csv(FIXTURES / "r_data.csv").join(
    pd.read_csv(FIXTURES / "selection_counts.csv")
)
DATA["arm"] = np.where(DATA["treat"], "drug", "control")
R = {
    key: rows.set_index("name")["value"]
    for key, rows in pd.read_csv(FIXTURES / "selection_answers.csv").groupby(
        ["case", "what"]
    )
}
MODELS = {
    "factors": ("y ~ g * arm + x | x + arm", {}),
    "slopes": ("y ~ g * x + arm | arm * x", {}),
    "counts": ("k ~ g * arm + time | g + x", {"family": "negbin", "zeros": "hurdle"}),
}
PARTS = {"cond": "abundance", "zi": "presence"}
pytestmark = pytest.mark.parametrize("case", MODELS)


@cache
def fitted(case):
    formula, options = MODELS[case]
    return model(formula, DATA, **options).fit("quad", control=QuadControl(n_nodes=1))


def answer(case, what):
    return R[case, what].astype(float)


def identity(part, column):
    """Name a term or a column as both programs do, whatever the order of its factors."""
    plain = re.sub(r"\[T\.|\]|\(|\)", "", column).replace("Intercept", "Int")
    return part, frozenset(plain.split(":"))


def by_identity(theirs):
    found = (re.fullmatch(r"(cond|zi)\((.*)\)", name) for name in theirs.index)
    return dict(zip((identity(PARTS[m[1]], m[2]) for m in found), theirs, strict=True))


def test_subsets_are_mumins(case):
    models = fitted(case).dredge()
    assert_allclose(models.table["aicc"], answer(case, "aicc"), atol=1e-3)
    assert_allclose(models.table["weight"], answer(case, "weight"), atol=2e-4)
    ours = {identity(part, term): w for (term, part), w in models.importance.items()}
    assert ours == pytest.approx(by_identity(answer(case, "importance")), abs=2e-4)
    averages = models.average()
    keys = [identity(*name.split("_", 1)) for name in averages.index]
    signs = np.where(averages.index.str.startswith("presence"), -1, 1)
    for kind, theirs in {"full": "full", "conditional": "subset"}.items():
        for values, what in (
            (signs * averages[kind], theirs),
            (averages[f"{kind}_se"], f"{theirs} se"),
        ):
            expected = by_identity(answer(case, what))
            assert dict(zip(keys, values, strict=True)) == pytest.approx(expected, abs=5e-4)


@pytest.mark.parametrize("part", PARTS)
def test_type_two_tests_and_inflation_factors_are_cars(case, part):
    tables = {
        "type 2": fitted(case).wald_test_terms(type=2)["statistic"],
        "vif": fitted(case).vif()["vif"],
    }
    for what, ours in tables.items():
        expected = answer(case, f"{what} {part}").to_dict()
        found = ours.xs(PARTS[part], level="part").to_dict()
        assert found == pytest.approx(expected, rel=2e-3, abs=1e-4)


def test_means_letters_and_ratios_are_emmeans(case):
    def flat(table):
        return table.set_axis([" ".join(key) for key in table.index])

    options = {"type": "response", "method": "tukey"}
    means = fitted(case).marginal_means("g | arm", **options)
    ratios = fitted(case).marginal_means("g | arm", pairwise=True, **options)
    for ours, what in [
        (means["estimate"], "means"),
        (means["std_err"], "means se"),
        (means["ci_lower"], "means lower"),
        (ratios["ci_upper"], "ratios upper"),
        (ratios["pvalue_adjusted"], "ratios p"),
    ]:
        assert flat(ours).to_dict() == pytest.approx(answer(case, what).to_dict(), rel=3e-3)
    display = fitted(case).marginal_means("g | arm", letters=True, alpha=0.2, **options)
    assert flat(display["letters"]).to_dict() == R[case, "letters"].to_dict()
