"""Studies in files."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import zibrmix
from tests.conftest import FIXTURES
from zibrmix.exceptions import DataError, FileFormatError, SpecificationWarning

COUNTS, SHEET = zibrmix.datasets.load_example_study()
SHARES = (COUNTS / 100_000).iloc[:, :3]
TABLES = [
    "tests",
    "coefficients",
    "effect_sizes",
    "taxa",
    "left_out",
    "taxonomy",
    "proportions",
]

pytestmark = pytest.mark.filterwarnings("ignore::zibrmix.exceptions.SpecificationWarning")


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"table": SHARES.set_axis([7, 8, 9], axis=1), "family": "logitnormal"},
        {"table": SHARES.assign(taxon02=SHARES["taxon02"][5:], rare=0.0)},
        {"table": COUNTS.iloc[:, [0, 3, -1]], "rarefy": True, "reference": "taxon04"},
        {"baseline": "time == 0", "groups": SHEET["subject"].to_numpy()},
        {
            "groups": ["cage", "subject"],
            "family": "logitnormal",
            "table": SHARES[["taxon01"]],
        },
    ],
    ids=["plain", "numbered", "missing", "reference", "baseline", "nested"],
)
def test_a_loaded_study_is_the_study(tmp_path, options):
    sheet = SHEET.assign(cage=SHEET["subject"] // 4)
    given = {"table": SHARES, "metadata": sheet, "groups": "subject"} | options
    study = zibrmix.fit_taxa("~ C(treat)", **given)
    first = next(iter(study))
    study.taxonomy = pd.DataFrame({"family": ["Lachnospiraceae"], "genus": np.nan}, [first])
    study.save(tmp_path / "study.zibr")
    loaded = zibrmix.load(tmp_path / "study.zibr")
    for name in TABLES:
        pd.testing.assert_frame_equal(
            getattr(loaded, name), getattr(study, name), check_exact=True
        )
    assert str(loaded.summary()) == str(study.summary())
    assert str(loaded[first].summary()) == str(study[first].summary())
    study.write_report(tmp_path / "before.html", n_panels=0)
    loaded.write_report(tmp_path / "after.html", n_panels=0)
    assert (tmp_path / "before.html").read_bytes() == (tmp_path / "after.html").read_bytes()


@pytest.mark.parametrize("version", [2, 3, 4, 5])
def test_a_study_of_each_format_opens(tmp_path, version):
    expected = json.loads((FIXTURES / f"format_{version}_study.json").read_text())
    study = zibrmix.load(FIXTURES / f"format_{version}_study.zibr")
    assert list(study) == expected["taxa"] and study.notes == expected["notes"]
    assert study.tests["pvalue_robust"].dropna().tolist() == expected["pvalue_robust"]
    assert_allclose(study.coefficients["estimate"], expected["estimates"], rtol=0)
    assert study.left_out["sample"].tolist() == expected["left_out"]
    assert study["taxon01"].llf == pytest.approx(expected["llf"], abs=1e-3)
    study.write_report(tmp_path / "report.html", n_panels=4)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "Blautia" in page and "the reference taxon taxon04" in page
    assert f"The analysis used zibrmix {expected['version']}." in page
    assert ("Cauchy combination (" in page) == (version in (3, 4))
    assert {"pvalue_lrt", "qvalue_lrt"} <= set(study.tests) and "qvalue" not in study.tests
    assert_allclose(
        study.effect_sizes["ratio_upper"], np.exp(study.effect_sizes["ci_upper"])
    )


def test_a_study_saved_without_effect_sizes_computes_them():
    study = zibrmix.load(FIXTURES / "format_2_study.zibr")
    effects = study.effect_sizes.set_index(["measure", "taxon"])
    single = study["taxon01"].effect_sizes("arm").set_index("measure")["pvalue"]
    assert effects.loc[("presence", "taxon01"), "pvalue"] == pytest.approx(
        single["presence"]
    )
    # Abundance is against the study's reference, as its saved test was.
    saved = study.tests.query("part == 'abundance'")["pvalue_robust"]
    assert (effects.loc["abundance", "pvalue"] < 0.05).tolist() == (saved < 0.05).tolist()
    assert "Run it again" in " ".join(str(study.summary()).split())
    assert effects.loc[("overall", "taxon01"), "estimate"] > 0
    assert study.discoveries()["estimate"].notna().all()


def test_an_old_study_that_lost_its_reference_says_how_to_get_effects(tmp_path):
    study = zibrmix.load(FIXTURES / "format_2_study.zibr")
    del study._proportions["taxon04"]
    with pytest.raises(DataError, match="Run fit_taxa again"):
        _ = study.effect_sizes
    with pytest.warns(SpecificationWarning, match="Run fit_taxa again"):
        assert study.discoveries()["estimate"].isna().all()
    study.write_report(tmp_path / "report.html", n_panels=0)


def test_a_truncated_study_is_refused(tmp_path):
    path = tmp_path / "study.zibr"
    path.write_bytes((FIXTURES / "format_2_study.zibr").read_bytes()[:-200])
    with pytest.raises(FileFormatError, match="truncated"):
        zibrmix.load(path)
