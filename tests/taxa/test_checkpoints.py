"""Checkpoint folders of other versions."""

import json

import pandas as pd
import pytest

import zibrmix
from zibrmix.exceptions import ZIBRError
from zibrmix.taxa import checkpoint, stages

COUNTS, SHEET = zibrmix.datasets.load_example_study()
# One arm is shallower, so that this version rarefies where format 1 did not.
TABLE = COUNTS.iloc[:, [0, 1, -1]].floordiv(1 + 9 * SHEET["treat"].astype(int), axis=0)
RECORD = "zibrmix-inputs.txt"
# What the release that wrote format 1 recorded for study().
FORMAT_1 = "d4b28ffd52b023088cf9d3057e4a820bea7efcaebd684414e0dc107152f46a0d"
OTHER_DATA = [{"table": TABLE + 1}, {"sheet": SHEET.assign(treat=1 - SHEET["treat"])}]

pytestmark = pytest.mark.filterwarnings("ignore::zibrmix.exceptions.SpecificationWarning")


def study(folder, table=TABLE, sheet=SHEET):
    return zibrmix.fit_taxa("~ treat", table, sheet, "subject", checkpoint=folder)


def was_recomputed(results):
    return any("another version" in note for note in results.notes)


def assert_other_data_are_refused(folder):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    for change in OTHER_DATA:
        with pytest.raises(ZIBRError, match="different data"):
            study(folder, **change)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


@pytest.mark.parametrize("change", [("__version__", "0.0.1"), ("CHECKPOINT_FORMAT", 99)])
def test_another_version_is_recomputed_once(tmp_path, monkeypatch, change):
    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, *change)
        first = study(tmp_path)
    stale = list(tmp_path.glob("*.json"))
    for path in stale:
        path.write_text(json.dumps(json.loads(path.read_text()) | {"tests": []}))
    (users := tmp_path / f"{'0' * 32}.json").write_text("mine")
    assert_other_data_are_refused(tmp_path)

    second = study(tmp_path)
    assert was_recomputed(second) and not was_recomputed(first)
    pd.testing.assert_frame_equal(second.tests, first.tests)
    assert users.read_text() == "mine" and not any(path.exists() for path in stale)
    monkeypatch.setattr(stages, "analyse", None)
    assert not was_recomputed(study(tmp_path))


def test_a_folder_of_format_1_is_recomputed_and_keeps_its_files(tmp_path):
    (tmp_path / RECORD).write_text(FORMAT_1)
    (earlier := tmp_path / f"{'1' * 32}.json").write_text("{}")
    results = study(tmp_path)
    assert was_recomputed(results) and "were rarefied" in " ".join(results.notes)
    assert earlier.exists()
    assert_other_data_are_refused(tmp_path)


@pytest.mark.parametrize("text", ["", "[]", '{"version": "9"}'])
def test_a_damaged_record_is_refused(tmp_path, text):
    (tmp_path / RECORD).write_text(text)
    with pytest.raises(ZIBRError, match="damaged"):
        study(tmp_path)
