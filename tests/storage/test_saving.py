"""Saved fits."""

import io
import json
import pickle
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import zibrmix
from tests.conftest import FIXTURES, fit
from zibrmix.exceptions import DataError, FileFormatError, FormulaError
from zibrmix.storage.archive import FORMAT_VERSION
from zibrmix.storage.labels import read_zone


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.zibr"


def test_a_fresh_process_summarises_tests_and_predicts(data, path):
    results = fit("y ~ ns(time, 2) + C(site, contr.sum) | scale(age) + poly(time, 2)", data)
    results.save(path)
    calls = (
        "r.summary(), r.drop1(), r.wald_test('phi = 9'), r.get_prediction(d.tail(2), "
        "effects='subject')"
    )
    script = (
        "import sys, zibrmix as z; r = z.load(sys.argv[1]); d = "
        f"z.datasets.load_example(); print(({calls}))"
    )
    output = subprocess.run(
        [sys.executable, "-c", script, path], capture_output=True, text=True, check=True
    )
    assert output.stdout.strip() == str(eval(calls, {"r": results, "d": data}))


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_files_of_every_format_version_open_whole(version):
    expected = json.loads((FIXTURES / f"format_{version}.json").read_text())
    for suffix in ("", "_no_data"):
        loaded = zibrmix.load(FIXTURES / f"format_{version}{suffix}.zibr")
        assert loaded.params.to_dict() == pytest.approx(expected["params"], rel=1e-12)
        assert loaded.get_robustcov_results().bse.to_dict() == pytest.approx(
            expected["jackknife"], rel=1e-6
        )
        assert_allclose(
            loaded.get_prediction(expected["new"]).summary_frame(),
            expected["prediction"],
            rtol=1e-6,
        )
        assert f"{expected['llf']:.3f}" in str(loaded.summary())
    loaded = zibrmix.load(FIXTURES / f"format_{version}.zibr")
    assert_allclose(loaded.fittedvalues[:5], expected["fitted"])
    assert loaded.update().llf == pytest.approx(expected["llf"], abs=0.02)


@pytest.mark.parametrize("name", ["slopes_reml", "vector", "no_groups", "arrays"])
def test_format_1_migrates_and_saves_again_as_it_was(name, path):
    folder = FIXTURES / "format_1_kinds"
    expected = json.loads((folder / "expected.json").read_text())[name]
    zibrmix.load(folder / f"{name}.zibr").save(path)
    loaded = zibrmix.load(path)
    assert loaded.summary().facts == expected["facts"]
    for found, table in zip(loaded.summary().tables, expected["tables"], strict=True):
        assert_allclose(found, table, rtol=1e-9)
    errors = loaded.get_prediction(effects="subject").se[:4]
    assert_allclose(errors, expected["prediction"], rtol=1e-6)


@pytest.mark.parametrize(
    ("written", "offset"),
    [
        ("tzfile('/usr/share/zoneinfo/Europe/Paris')", 1),
        ("tzfile('Europe/Paris')", 1),
        ("tzutc()", 0),
        ("tzoffset('X', 7200)", 2),
        ("pytz.FixedOffset(-180)", -3),
        ("UTC+04:00", 4),
    ],
)
def test_every_time_zone_that_format_1_wrote_is_read(written, offset):
    stamp = pd.Timestamp("2021-01-01", tz="UTC").tz_convert(read_zone(written))
    assert stamp.utcoffset() == pd.Timedelta(hours=offset)


@pytest.mark.parametrize(
    "index",
    [
        lambda d: [f"row{i}" for i in d.index],
        lambda d: pd.date_range("2020", periods=len(d), tz="UTC"),
        lambda d: pd.MultiIndex.from_arrays([d["site"], d.index], names=["a", None]),
    ],
)
def test_labels_of_rows_and_subjects_survive(data, path, index):
    data = data.assign(
        subject=[(name, 1) for name in data["subject"]],
        site=data["site"].astype("category"),
    ).set_axis(index(data))
    results = fit("y ~ site", data)
    results.save(path)
    loaded = zibrmix.load(path)
    assert loaded.resid.to_dict() == results.resid.to_dict()
    assert loaded.random_effects.to_dict() == results.random_effects.to_dict()


def test_removed_data_leave_no_trace(results, data, path):
    results.save(path, remove_data=True)
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    assert b"S01" not in members.pop("fit.json")
    for content in members.values():
        array = np.load(io.BytesIO(content), allow_pickle=False)
        assert max(array.shape) < 55 and not np.isin(array, data["y"][data["y"] > 0]).any()
    loaded = zibrmix.load(path)
    assert str(loaded.summary(effects=False)) == str(results.summary(effects=False))
    assert_allclose(loaded.get_margeff(exog=data), results.get_margeff())
    for needs_data in (loaded.drop1, loaded.predict, lambda: loaded.random_effects):
        with pytest.raises(DataError, match="remove_data"):
            needs_data()


def test_the_callers_functions_come_back_through_context(data, path):
    context = {"twice": lambda x: 2 * x, "knots": [0.3, 0.6], "numpy": np}
    results = fit(
        "y ~ twice(numpy.log(age)) + ns(time, knots=knots)", data, context=context
    )
    results.save(path)
    for restored in (zibrmix.load(path), pickle.loads(pickle.dumps(results))):
        assert_allclose(restored.predict(), results.predict())
        with pytest.raises(FormulaError, match="context="):
            restored.predict(data)
    assert_allclose(
        zibrmix.load(path, {"twice": context["twice"]}).predict(data), results.predict()
    )


def test_damaged_foreign_and_newer_files_get_a_clear_error(results, path):
    results.save(path)
    whole = path.read_bytes()
    for content in (
        whole[: len(whole) // 2],
        whole[:200] + bytes(50) + whole[250:],
        b"",
        pickle.dumps(results),
    ):
        path.write_bytes(content)
        with pytest.raises(FileFormatError, match="truncated, damaged"):
            zibrmix.load(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("fit.json", json.dumps({"format_version": FORMAT_VERSION + 1}))
    with pytest.raises(FileFormatError, match="Upgrade zibrmix"):
        zibrmix.load(path)


def test_a_failed_save_leaves_the_old_file(results, path, monkeypatch):
    path.write_text("old")

    def full_disk(*args, **kwargs):
        raise OSError("No space left")

    monkeypatch.setattr(np, "save", full_disk)
    with pytest.raises(OSError, match="No space"):
        results.save(path)
    assert [file.read_text() for file in path.parent.iterdir()] == ["old"]


@pytest.mark.parametrize("key", ["covariance", "flat", "llf", "units", "parts"])
def test_pieces_that_do_not_fit_together_are_refused_on_loading(key, results, path):
    results.save(path)
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    manifest = json.loads(members["fit.json"])
    manifest["fit"]["blocks"][0][key] = []
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (members | {"fit.json": json.dumps(manifest)}).items():
            archive.writestr(name, content)
    with pytest.raises(FileFormatError, match="damaged"):
        zibrmix.load(path)
