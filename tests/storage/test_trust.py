"""What a saved file may give away, and what it may run."""

import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import zibrmix
from tests.conftest import fit
from zibrmix.exceptions import FormulaError, SpecificationWarning


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.zibr"


def rewrite(path, old, new):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    assert old.encode() in members["fit.json"]
    members["fit.json"] = members["fit.json"].replace(old.encode(), new.encode())
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)


def test_documented_functions_need_no_trust(data, path):
    formula = (
        "y ~ ns(time, knots=knots) + np.log1p(age) + C(site, contr.sum) | "
        "I(age > mean(age) & site %in% c('east', 'west')) + ifelse(treat == 1, -time^2, 0)"
    )
    results = fit(formula, data, context={"knots": [0.5]})
    results.save(path)
    for trusted in (None, False):
        loaded = zibrmix.load(path, trusted=trusted)
        assert_allclose(loaded.predict(data), results.predict())
        assert loaded.update().llf == pytest.approx(results.llf)


@pytest.mark.parametrize(
    "code",
    [
        "age.to_csv('{marker}')",
        "np.savetxt('{marker}', age)",
        "pd.DataFrame(age).to_csv('{marker}')",
        "[a.to_csv('{marker}') for a in c(age)]",
        "(lambda: age.to_csv('{marker}'))()",
        "np.log.__self__",
        "C(age, pd)",
        "c(1) * 99999999999",
    ],
)
def test_an_untrusted_file_runs_nothing_else(data, path, code):
    marker = path.with_name("marker")
    fit("y ~ sqrt(age)", data).save(path)
    rewrite(path, "sqrt(age)", f"I({code.format(marker=marker.as_posix())})")
    loaded = zibrmix.load(path, trusted=False)
    assert "Log-likelihood" in str(loaded.summary())
    copied = pickle.loads(pickle.dumps(loaded))
    for call in (
        lambda: loaded.predict(data),
        loaded.update,
        loaded.get_margeff,
        copied.update,
    ):
        with pytest.raises((FormulaError, UserWarning), match="trusted=True"):
            call()
    assert not marker.exists()


def test_the_default_warns_and_trust_silences_it(data, path):
    results = fit("y ~ I(age.clip(30, 60))", data)
    results.save(path)
    with pytest.warns(SpecificationWarning, match="could run any code"):
        assert_allclose(zibrmix.load(path).predict(data), results.predict())
    assert_allclose(zibrmix.load(path, trusted=True).predict(data), results.predict())


def test_a_loaded_study_is_no_more_trusted_than_a_fit(path):
    table, sheet = zibrmix.datasets.load_example_study()
    options = {"baseline": "time == 0", "scale": "proportions"}
    study = zibrmix.fit_taxa(
        "~ I(time.abs())", table.iloc[:, :1] / 1e5, sheet, "subject", **options
    )
    study.save(path)
    with pytest.raises(FormulaError, match="trusted=True"):
        zibrmix.load(path, trusted=False)["taxon01"]
    assert zibrmix.load(path, trusted=True)["taxon01"].llf == study["taxon01"].llf


@pytest.mark.parametrize(
    "term", ["I(subject.map(table))", "I(table[number])", "I(subject %in% table)"]
)
def test_removed_data_take_tables_of_subjects_with_them(data, path, term):
    data["number"], names = pd.factorize(data["subject"])
    incomes = 1000.25 + np.arange(60) ** 2
    table = {
        "map": dict(zip(names, incomes, strict=True)),
        "[": incomes,
        "%in%": list(names[::7]),
    }
    context = {"table": next(value for key, value in table.items() if key in term)}
    results = fit(f"y ~ {term} + ns(time, knots=k)", data, context={**context, "k": [0.5]})
    expected = results.predict()
    results.save(path, remove_data=True)
    results.remove_data()
    with zipfile.ZipFile(path) as archive:
        content = b"".join(map(archive.read, archive.namelist())) + pickle.dumps(results)
    assert not any(
        secret in content for secret in (b"S08", b"1049.25", incomes[7].tobytes())
    )
    with pytest.raises(FormulaError, match="needs 'table'"):
        zibrmix.load(path).predict(data)
    assert_allclose(zibrmix.load(path, context, trusted=True).predict(data), expected)
