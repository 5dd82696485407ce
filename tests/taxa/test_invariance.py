"""A study's results follow from its data, and not from how they are sorted or named."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import zibrmix
from tests.inference.test_effect_sizes import design

pytestmark = pytest.mark.filterwarnings("ignore::zibrmix.exceptions.ZIBRWarning")
OPTIONS = {
    "rarefied": {},
    "median": {"reference": "median"},
    "baseline": {"baseline": "visit == 0", "test": ["arm", "age"]},
    "counts": {"family": "negbin", "reference": "median"},
}


def draw(seed):
    """Return a study of three arms, in which depth and every taxon differ with the arm."""
    rng, sheet = np.random.default_rng(seed), design(27, 3, "abc")
    subject, arm = sheet["subject"].to_numpy(), sheet["subject"].to_numpy() % 3
    sheet["age"] = rng.normal(size=27)[subject]
    logs = rng.normal(-5.5, 0.6, (27, 7))[subject] + rng.normal(0, 0.7, (3, 7))[arm]
    shares = np.exp(logs + rng.normal(0, 0.7, logs.shape))
    reads = rng.multinomial(500 * 2**arm, np.c_[shares, 1 - shares.sum(axis=1)])
    return pd.DataFrame(reads, sheet.index).add_prefix("t"), sheet


def numbers(formula, table, sheet, options, names=None):
    """Return the p-values, and the size of each pair's effect, in a standard order."""
    options = {"family": "logitnormal", "method": "quad", "pairwise": "arm"} | options
    study = zibrmix.fit_taxa(formula, table, sheet, "subject", **options)
    tests = study.tests.replace({"taxon": names or {}}).sort_values(
        ["taxon", "term", "part"]
    )
    pairs = study.effect_sizes[study.effect_sizes["contrast"].str.contains(" - ")]
    sizes = np.sort(pairs["estimate"].abs())
    return np.r_[tests["pvalue_lrt"], tests["pvalue_robust"], sizes]


@pytest.mark.parametrize(("seed", "kind"), list(enumerate(OPTIONS)))
def test_a_study_ignores_order_labels_and_reference_levels(seed, kind):
    (table, sheet), options = draw(seed), OPTIONS[kind]
    expected = numbers("~ arm + age", table, sheet, options)
    rng = np.random.default_rng(seed)
    rows, columns = rng.permutation(len(sheet)), rng.permutation(table.shape[1])
    taxa = {f"x{j}": name for j, name in zip(columns, table.columns, strict=True)}
    samples = [f"n{i}" for i in rows]
    relabelled = sheet.assign(
        subject=rng.permutation(27)[sheet["subject"]],
        arm=sheet["arm"].map({"a": "z", "b": "x", "c": "y"}),
    )
    variants = [
        ("~ age + arm", table.iloc[::-1, columns], sheet.iloc[rows], options),
        (
            "~ arm + age",
            pd.DataFrame(table.to_numpy(), samples, list(taxa)),
            relabelled.set_axis(samples),
            options,
            taxa,
        ),
    ]
    for variant in variants:
        assert_allclose(numbers(*variant), expected, rtol=2e-3, atol=1e-5)
