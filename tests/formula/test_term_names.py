"""Naming a term by its variables."""

import pandas as pd
import pytest

from tests.conftest import fit
from zibrmix.exceptions import FormulaError


@pytest.mark.filterwarnings("ignore:.*interacts with other terms")
@pytest.mark.parametrize("call", ['C(site, Treatment("west"))', 'relevel(site, "west")'])
def test_a_variable_finds_its_call(data, call):
    results = fit(f"y ~ {call} * time", data)
    for method in (results.drop1, results.score_test_terms):
        pd.testing.assert_frame_equal(
            method(["site", "time : site"]), method([call, f"{call}:time"])
        )


def test_an_exact_name_comes_first(data):
    results = fit("y ~ time + I(time^2)", data)
    assert set(results.drop1("time").index.get_level_values("term")) == {"time"}


@pytest.mark.parametrize("bar", ["+", "|"])
def test_an_ambiguous_name_lists_the_candidates(data, bar):
    results = fit(f"y ~ log(age) {bar} sqrt(age)", data)
    with pytest.raises(FormulaError, match=r"'log\(age\)', 'sqrt\(age\)'"):
        results.drop1("age")


def test_a_variable_does_not_find_a_term_with_others(data):
    results = fit("y ~ I(age * time) + C(site):time", data)
    for name in ("age", "site"):
        with pytest.raises(FormulaError, match="no term"):
            results.drop1(name)
