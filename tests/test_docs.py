"""The examples of the README and the manual."""

import re
import shlex

import pytest
from matplotlib import pyplot

import zibrmix
from tests.conftest import ROOT
from zibrmix import exceptions
from zibrmix.cli import main


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S
    )


PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if blocks(page, "python")
]
NUMBER = r"(?<![\w.])-?\d+(?:\.\d+)?(?:e-?\d+)?"


@pytest.mark.filterwarnings("ignore:Some taxa have a status. 1 no_zeros")
@pytest.mark.filterwarnings("ignore:Read depth, beside the reference")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_python_examples_run_and_print_what_is_shown(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    scope = {}
    for code in blocks(page, "python"):
        exec(compile(code, str(page), "exec"), scope)
    pyplot.close("all")
    assert scope["zibrmix"] is zibrmix
    printed = capsys.readouterr().out
    for shown in blocks(page, "text"):
        assert re.sub(NUMBER, "", printed).split() == re.sub(NUMBER, "", shown).split()
        numbers = [list(map(float, re.findall(NUMBER, text))) for text in (printed, shown)]
        assert numbers[0] == pytest.approx(numbers[1], abs=2e-3)


@pytest.mark.filterwarnings("ignore:Some taxa have a status")
def test_the_commands_run(tmp_path, monkeypatch, data):
    monkeypatch.chdir(tmp_path)
    table, sheet = zibrmix.datasets.load_example_study()
    table.iloc[:, [0, -1]].to_csv("table.tsv", sep="\t")
    sheet.to_csv("samples.csv")
    data.to_csv("data.csv")
    commands = blocks(ROOT / "docs" / "command-line.md", "sh")
    assert [main(shlex.split(command)[1:]) for command in commands] == [0, 0, 0]


def test_the_manual_covers_every_public_name_and_warning():
    api, warnings = (
        (ROOT / "docs" / name).read_text(encoding="utf-8")
        for name in ("api.md", "warnings.md")
    )
    assert [name for name in zibrmix.__all__ if f"zibrmix.{name}" not in api] == []
    assert [
        name
        for name in dir(exceptions)
        if name.endswith(("Warning", "Error")) and name not in warnings
    ] == []
