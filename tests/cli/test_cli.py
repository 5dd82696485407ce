"""The command line."""

import re
import shlex
from pathlib import Path

import pandas as pd
import pytest

import zibrmix
from tests.conftest import fit
from zibrmix.cli import main
from zibrmix.report import pages

FIT = "fit data.csv --formula 'y ~ treat + time' --groups subject"
TAXA = "taxa table.csv sheet.csv --formula '~ treat + time' --groups subject --out out"
HOSTILE = ["<script>alert(1)</script>", "=HYPERLINK($A$1)"]


def run(command):
    return main(shlex.split(command))


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch, data):
    monkeypatch.chdir(tmp_path)
    table, sheet = zibrmix.datasets.load_example_study()
    (table.iloc[:, :2] / 1000).set_axis(HOSTILE, axis=1).to_csv("table.csv")
    sheet.to_csv("sheet.csv")
    data.to_csv("data.csv", sep=";", decimal=",", index=False)


@pytest.mark.parametrize("report", ["fit.html", "fit.md"])
def test_fit_prints_reports_and_saves(data, capsys, report):
    assert run(f"{FIT} --report {report} --save fit.zibr") == 0
    expected = fit("y ~ treat + time", data, method="saem")
    assert capsys.readouterr().out.strip("\n") == str(expected.summary())
    assert zibrmix.load("fit.zibr").llf == pytest.approx(expected.llf)
    assert f"{expected.llf:.3f}" in Path(report).read_text(encoding="utf-8")


def test_taxa_writes_three_files_in_which_names_stay_text():
    assert run(TAXA) == 0
    for name in ("tests", "coefficients"):
        table = pd.read_csv(f"out/{name}.tsv", sep="\t")
        assert set(table["taxon"]) == {HOSTILE[0], f"'{HOSTILE[1]}"}
        assert table["statistic"].dtype == float
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert "<script" not in page and "&lt;script&gt;" in page
    links = re.findall(r'(?:src|href)="([^"]*)"', page)
    assert links and all(link.startswith(("data:", "#")) for link in links)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (FIT.replace("data.csv", "none.csv"), "none.csv: No such file"),
        (FIT.replace("time", "report"), "no column 'report'"),
        (f"{FIT} --save data.csv", "would overwrite"),
        (f"{FIT} --report fit.docx", "must end in"),
        (f"{FIT} --save nowhere/fit.zibr", "folder does not exist"),
        (f"{TAXA} --jobs 0", "--jobs must be"),
        (f"{TAXA} --fdr 5", "between 0 and 1"),
        (f"{TAXA} --baseline 'wek == 0'", "no column 'wek'"),
        (f"{TAXA} --out sheet.csv", "in the way"),
        (f"{TAXA} --scheduler nonsense://x", "Dask scheduler"),
    ],
)
def test_a_mistake_gives_one_message_and_fails(capsys, command, message):
    assert run(command) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("zibrmix: error: ") and message in line
    assert not Path("out").exists()


@pytest.mark.filterwarnings("ignore::zibrmix.exceptions.SpecificationWarning")
def test_text_among_a_used_columns_numbers_is_an_error(capsys):
    Path("sheet.csv").write_text(
        Path("sheet.csv").read_text().replace(",0.25\n", ",soon\n", 1)
    )
    assert run(TAXA) == 1
    assert "line 3, column 4 ('sample002', 'time'): 'soon'" in capsys.readouterr().err


def test_a_failed_run_leaves_the_old_output_whole(monkeypatch):
    Path("out").mkdir()
    Path("out/tests.tsv").write_text("old")

    def full_disk(figure):
        raise OSError("No space left")

    monkeypatch.setattr(pages, "image", full_disk)
    assert run(TAXA) == 1
    assert [path.read_text() for path in Path("out").iterdir()] == ["old"]


@pytest.mark.filterwarnings("default:5 rows lack")
def test_several_formulas_are_compared_on_common_rows(tmp_path, capsys, data):
    rows = data.assign(time=data["time"].mask(data.index < 5))
    rows.to_csv(path := tmp_path / "rows.csv", index=False)
    command = ["fit", str(path), "--groups", "subject", "--formula", "y ~ treat"]
    command += ["--formula", "y ~ treat + time", "--cv", "3"]
    assert main([*command, "--report", str(tmp_path / "models.html")]) == 0
    printed = capsys.readouterr()
    small = zibrmix.ZIBRMixed.from_formula("y ~ treat", rows.dropna(), "subject").fit()
    assert f"{small.aic:.2f}" in printed.out and "elpd" in printed.out
    assert "5 rows lack" in printed.err and (tmp_path / "models.html").exists()
    assert main([*command, "--save", str(tmp_path / "fit.zibr")]) == 1


@pytest.mark.filterwarnings("default::zibrmix.exceptions.SpecificationWarning")
def test_only_a_used_column_warns(tmp_path, capsys, data):
    rows = data.assign(weight=["lost", *data["age"][1:]], sex=["f", "F", "m"] * 108)
    rows.to_csv(path := tmp_path / "rows.csv", index=False)
    for terms, is_warned in (("treat", False), ("treat + sex", True)):
        assert (
            main(["fit", str(path), "--groups", "subject", "--formula", f"y ~ {terms}"])
            == 0
        )
        warned = capsys.readouterr().err
        assert ("'F' and 'f'" in warned) == is_warned and "weight" not in warned
