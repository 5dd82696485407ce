"""What enters a study's totals, and how its files are joined."""

import numpy as np
import pandas as pd
import pytest

import zibrmix
from zibrmix.cli import main
from zibrmix.exceptions import DataError

EXAMPLE, SHEET = zibrmix.datasets.load_example_study()
SHEET = SHEET[["subject", "treat", "time"]]
COUNTS = EXAMPLE.iloc[:, :3].assign(other=EXAMPLE.iloc[:, 3:].sum(axis=1))
NOISE = np.random.default_rng(0).integers(20, 60, len(COUNTS))

pytestmark = pytest.mark.filterwarnings("ignore:Some taxa have a status")


def study(table, sheet=SHEET, **options):
    options = {"method": "quad", "rarefy": False, "re_formula": "0"} | options
    return zibrmix.fit_taxa("~ treat + time", table, sheet, "subject", **options)


@pytest.fixture(scope="module")
def plain():
    return study(COUNTS)


def assert_same(found, plain):
    np.testing.assert_allclose(
        found.coefficients["estimate"], plain.coefficients["estimate"]
    )


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("read_depth", NOISE * 100),
        ("AgeYears", NOISE),
        ("crp", NOISE / 7),
        ("Tiefe", COUNTS.sum(axis=1) * 10 // 9 + NOISE),
    ],
)
def test_a_column_that_may_not_be_a_taxon_stops_the_study(plain, name, values):
    table = COUNTS.assign(**{name: values})
    for turned in (table, table.T):
        with pytest.raises(DataError, match=f"'{name}' may not be taxa.*not_taxa"):
            study(turned)
        assert_same(study(turned, not_taxa=[name]), plain)
    assert name in study(table, not_taxa=[]).taxa.index


def test_a_column_beside_a_fixed_total_or_named_features_stops_it():
    even = COUNTS.assign(other=10**6 - COUNTS.iloc[:, :3].sum(axis=1), crp=NOISE * 100)
    named = COUNTS.set_axis([f"ASV{i}" for i in range(4)], axis=1).assign(crp=NOISE)
    for table in (even, named):
        with pytest.raises(DataError, match="'crp' may not be taxa"):
            study(table)


def test_a_name_in_the_taxonomy_is_a_taxon(plain):
    table = COUNTS.rename(columns={"taxon01": "Run 7"})
    assert_same(study(table, taxonomy=dict.fromkeys(table, "f__A; g__B")), plain)


def test_a_depth_is_not_added_to_the_unassigned_reads():
    taxonomy = dict.fromkeys(COUNTS, "f__A; g__B") | {"other": "f__A"}
    with pytest.raises(DataError, match="'depth' may not be taxa"):
        study(COUNTS.assign(depth=NOISE), taxonomy=taxonomy, rank="genus")


@pytest.mark.parametrize("suffix", ["_profile", "_S{}_L001_R1_001.fastq.gz", ".ourtool"])
def test_names_match_across_suffixes(plain, suffix):
    names = [name + suffix.format(i) for i, name in enumerate(COUNTS.index)]
    for found in (
        study(COUNTS.set_axis(names).iloc[::-1].T),
        study(COUNTS.iloc[::-1], SHEET.set_axis(names)),
    ):
        assert_same(found, plain)
        assert "ignoring suffixes" in " ".join(found.notes)


def test_two_runs_of_a_sample_are_not_matched_to_it():
    table = pd.concat([COUNTS.set_axis(COUNTS.index + end) for end in ("_R1", "_R2")])
    with pytest.raises(DataError, match="one to one"):
        study(table)


def test_features_add_up_and_the_results_have_their_taxonomy(plain):
    halves = pd.concat(
        [(COUNTS // 2).add_suffix("a"), (COUNTS - COUNTS // 2).add_suffix("b")], axis=1
    )
    taxonomy = pd.DataFrame(
        {"Family": "F", "Genus": halves.columns.str[:-1]}, halves.columns
    )
    for found in (
        study(halves, taxonomy=taxonomy, rank="genus"),
        study(halves.T.join(taxonomy), rank="genus"),
    ):
        assert_same(found, plain)
        assert found.taxonomy.loc["taxon01"].to_dict() == {
            "family": "F",
            "genus": "taxon01",
        }
    assert plain.taxonomy is None


def test_one_file_serves_as_table_and_metadata(plain, tmp_path):
    path = tmp_path / "study.csv"
    melted = COUNTS.rename_axis("sample").melt(var_name="taxon", ignore_index=False)
    for frame in (SHEET.join(COUNTS), melted.join(SHEET)):
        frame.to_csv(path, index_label="sample")
        assert_same(study(path, None), plain)
        assert_same(study(zibrmix.read_table(path), None), plain)
    SHEET.assign(crp=NOISE)[["crp", *SHEET]].join(COUNTS).to_csv(path)
    with pytest.raises(DataError, match="'crp' stands among the metadata"):
        study(path, None)
    with pytest.raises(DataError, match="no metadata of its own"):
        study(COUNTS, None)


@pytest.mark.filterwarnings("ignore::zibrmix.exceptions.SpecificationWarning")
def test_the_command_takes_one_file_and_asks_about_dates(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    dates = [f"0{1 + round(4 * time)}/03/2021" for time in SHEET["time"]]
    SHEET.assign(time=dates).join(COUNTS).to_csv("study.csv")
    pd.Series(["f__A;g__B"] * 2 + ["f__A;g__C", ""], COUNTS.columns, name="Taxon").to_csv(
        "tax"
    )
    command = "taxa study.csv --formula ~treat+time --groups subject --out out --test treat"
    command += " --taxonomy tax --rank genus"
    assert main(command.split()) == 1
    assert "--dayfirst or --no-dayfirst" in capsys.readouterr().err
    assert main([*command.split(), "--dayfirst"]) == 0
    tests = pd.read_csv("out/tests.tsv", sep="\t")
    assert set(tests["taxon"]) == {"B", "C", "Unassigned"}


def test_the_metadata_may_follow_the_options():
    command = ["taxa", "a", "--formula", "~1", "--out", "c", "b"]
    assert zibrmix.cli.make_parser().parse_args(command).metadata.name == "b"
