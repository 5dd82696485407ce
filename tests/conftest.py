import json
import os
from pathlib import Path

import matplotlib
import pandas as pd
import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

import zibrmix
from zibrmix.families import FAMILIES

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests" / "fixtures"
SHARED = Path(os.environ.get("ZIBRMIX_DATA", ROOT.parent / "shared" / "data"))
COUNT_FAMILIES = [name for name, each in FAMILIES.items() if each.support.is_discrete]


def model(formula, data, groups="subject", **options):
    return zibrmix.ZIBRMixed.from_formula(formula, data, groups, **options)


def fit(formula, data, groups="subject", method="quad", **options):
    return model(formula, data, groups, **options).fit(method)


@pytest.fixture(autouse=True, scope="session")
def one_blas_thread():
    with threadpool_limits(1, "blas"):
        yield


@pytest.fixture
def data():
    return zibrmix.datasets.load_example()


@pytest.fixture(scope="session")
def results():
    example = zibrmix.datasets.load_example()
    return model("y ~ treat * time + site | treat + time", example).fit()


@pytest.fixture(scope="session")
def shared():
    if not (SHARED / "reference.json").exists():
        pytest.skip("the public data are absent; set ZIBRMIX_DATA to their folder")
    return SHARED


@pytest.fixture(scope="session")
def reference(shared):
    return json.loads((shared / "reference.json").read_text())


@pytest.fixture(scope="session")
def real_models(shared, reference):
    """The 75 real models, each with its name and its exact fit."""
    cases = []
    ibd = pd.read_csv(shared / "ibd" / "tidy.csv")
    ibd["treat"] = (ibd["treatment"] == "antiTNF").astype(int)
    for genus, exact in reference["ibd"].items():
        first = ibd[ibd["week"] == 0].set_index("subject")[genus]
        rows = ibd[ibd["week"] > 0].assign(baseline=ibd["subject"].map(first))
        cases.append((genus, model(f"{genus} ~ baseline + week + treat", rows), exact))
    romero = pd.read_csv(shared / "romero" / "tidy.csv")
    for taxon, exact in reference["romero"].items():
        cases.append((taxon, model(f"{taxon} ~ time + pregnant + age", romero), exact))
    assert len(cases) == 75
    return cases


def assert_drawn(pvalue, exact):
    """Allow three Monte Carlo errors of a p-value that doubles a tail of 2,048 draws."""
    assert abs(pvalue - exact) <= 3 * (exact * (2 - exact) / 2048) ** 0.5
