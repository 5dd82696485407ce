"""Files as other programs really write them. R wrote its own: see make_r_files.R."""

import json
import tracemalloc

import anndata
import biom
import h5py
import numpy as np
import pandas as pd
import pyreadstat
import pytest
import xlwt

import zibrmix
from tests.conftest import FIXTURES
from zibrmix import read_metadata, read_table
from zibrmix.cli import commands, main
from zibrmix.exceptions import FileFormatError, SpecificationWarning
from zibrmix.io.grid import PackedRow

R_FILES = FIXTURES / "r_files"
VALUES = np.array([[1.0, 2], [10, 20], [100, 200]])
GAPPED = [
    ["Bacteria", "Pa", "Ca", "Oa", "Fa", "Alpha", "una"],
    ["Bacteria", "Pa", "", "Oa", "", "Bravo", "dua"],
    ["", "Pa", "Ca", "Oa", "Fa", "Alpha", ""],
]


@pytest.fixture
def write(tmp_path):
    def written(text):
        (tmp_path / "file").write_text(text)
        return tmp_path / "file"

    return written


def biom_table(lineages, **options):
    about = [{"taxonomy": lineage} for lineage in lineages]
    return biom.Table(VALUES, ["o1", "o2", "o3"], ["s1", "s2"], about, **options)


def as_hdf5(table, path):
    with h5py.File(path, "w") as file:
        table.to_hdf5(file, "invented")
    return path


@pytest.mark.parametrize(
    "name",
    [
        "crowded.RData",
        "ascii.RData",
        "sequences.rds",
        "triplets.rds",
        "by_rows.rds",
        "dense.rds",
    ],
)
def test_an_r_table_is_read_whatever_stands_beside_it(name):
    table = read_table(R_FILES / name)
    assert table.to_dict("list") == {"007": [1, 2, 4], "s2": [0, 8, 16]}
    assert list(table.index) == ["f1", "f2", "f3"]


def test_r_columns_keep_their_types():
    sheet = read_metadata(R_FILES / "types.rds")
    assert list(sheet["pen"]) == ["1.1", "1.10", "NA"]
    assert list(sheet["region"].cat.codes) == [0, 1, -1]
    assert list(sheet["left"]) == [3, 2, 1]
    assert list(sheet["sorted"]) == [1, 2.5, 4]
    assert list(sheet["code"]) == ["1e+05", "0.3", "123456"]
    assert list(sheet["date"].astype(str)) == ["2021-03-15", "2021-03-22", "2021-04-05"]


def test_r_times_with_no_zone_get_a_warning():
    with pytest.warns(SpecificationWarning, match="'date' has times with no known time"):
        read_metadata(R_FILES / "no_zone.rds")


@pytest.mark.parametrize(
    "save",
    [
        pd.DataFrame.to_parquet,
        lambda frame, path: frame.to_stata(path, write_index=False),
        pyreadstat.write_sav,
    ],
)
def test_typed_text_stays_text(save, tmp_path):
    columns = {"pen": ["1.1", "1.10", "2"], "region": ["EU", "NA", "null"]}
    save(pd.DataFrame({"sample": ["a", "b", "c"], **columns}), tmp_path / "file")
    assert read_metadata(tmp_path / "file").to_dict("list") == columns


def test_parquet_times_keep_their_clock(tmp_path):
    dates = pd.to_datetime(["2021-03-15", "2021-04-05"])
    frame = pd.DataFrame({"sample": ["a", "b"], "date": dates.tz_localize("Asia/Tokyo")})
    frame.to_parquet(tmp_path / "file")
    assert list(read_metadata(tmp_path / "file")["date"]) == list(dates)


@pytest.mark.parametrize("word", ["null", "NULL", "Null", "Na"])
def test_a_word_that_could_be_a_level_is_missing_with_a_warning(word, write):
    with pytest.warns(SpecificationWarning, match=f"'{word}', read as missing"):
        sheet = read_metadata(write(f"sample,kind\na,wild\nb,{word}\n"))
    assert list(sheet["kind"].isna()) == [False, True]


def test_an_error_in_an_old_workbook_is_not_a_missing_value(tmp_path):
    book = xlwt.Workbook()
    page = book.add_sheet("table")
    for i, row in enumerate([["taxon", "s1", "s2"], ["A", 1], ["B", 3, 4]]):
        for j, value in enumerate(row):
            page.write(i, j, value)
    page.row(1).set_cell_error(2, "#DIV/0!")
    book.save(tmp_path / "file")
    with pytest.raises(FileFormatError, match=r"line 2, column 3.*#DIV/0!"):
        read_table(tmp_path / "file")


def test_biom_keeps_empty_ranks_in_both_formats(tmp_path, write):
    table = biom_table(GAPPED)
    for path in (as_hdf5(table, tmp_path / "hdf5"), write(table.to_json("invented"))):
        species = read_table(path, rank="species")["s1"].to_dict()
        assert species == {"Alpha una": 1, "Bravo dua": 10, "Unassigned (Alpha)": 100}


def test_biom_ranks_are_those_that_the_file_names(tmp_path):
    lineages = [["Bacteria", "Terra", phylum] for phylum in ("Pa", "Pb", "Pb")]
    ranks = {"ranks": ("csv", "Superkingdom;Clade;Phylum")}
    path = as_hdf5(biom_table(lineages, observation_group_metadata=ranks), tmp_path / "t")
    assert read_table(path, rank="phylum")["s1"].to_dict() == {"Pa": 1, "Pb": 110}
    assert read_table(path, rank="domain")["s1"].to_dict() == {"Bacteria": 111}


def test_biom_json_as_r_writes_it(write):
    document = json.loads(biom_table(GAPPED).to_json("invented"))
    document["matrix_type"] = [document["matrix_type"]]
    for row in document["rows"]:
        row.update(id=[row["id"]], metadata=row["metadata"]["taxonomy"])
    for column, site in zip(document["columns"], ["gut", "skin"], strict=True):
        column["metadata"] = [site, "3"]
    path = write(json.dumps(document))
    assert read_table(path, rank="phylum")["s2"].sum() == 222
    assert read_metadata(path).loc["s2"].tolist() == ["skin", 3]


def test_a_valid_file_of_another_kind_is_not_called_damaged(tmp_path):
    with h5py.File(tmp_path / "file", "w") as file:
        file["numbers"] = VALUES
    with pytest.raises(FileFormatError, match="neither BIOM nor AnnData"):
        read_table(tmp_path / "file")


@pytest.mark.parametrize(
    ("transform", "is_marked"),
    [
        (np.log1p, False),
        (lambda y: np.log2(1 + y), False),
        (lambda y: np.log1p(1e4 * y / y.sum(axis=1, keepdims=True)), False),
        (lambda y: np.log1p(y / 7), True),
    ],
)
def test_logarithms_in_anndata_are_not_abundances(transform, is_marked, tmp_path):
    counts = np.array([[1.0, 0, 30], [4, 50, 6], [0, 7, 9]])
    data = anndata.AnnData(transform(counts).astype("float32"))
    if is_marked:
        data.uns["log1p"] = {"base": None}
    data.write_h5ad(tmp_path / "t.h5ad")
    with pytest.raises(FileFormatError, match="logarithms"):
        read_table(tmp_path / "t.h5ad")
    data.raw = anndata.AnnData(counts)
    data.write_h5ad(tmp_path / "t.h5ad")
    with pytest.warns(SpecificationWarning, match="counts in raw"):
        assert (read_table(tmp_path / "t.h5ad").to_numpy() == counts).all()


def test_proportions_in_anndata_are_not_taken_for_logarithms(tmp_path):
    shares = np.random.default_rng(0).dirichlet(np.ones(30), 5)[:, :20]
    for values in (shares, 100 * shares):
        anndata.AnnData(values).write_h5ad(tmp_path / "t.h5ad")
        assert (read_table(tmp_path / "t.h5ad").to_numpy() == values).all()


def test_qiime_sheets_with_remarks_and_short_rows(write):
    text = "id\tcage\tnote\n#q2:types (optional)\tcategorical\na\t1\nb\t2\tx\n"
    assert list(read_metadata(write(text))["cage"]) == ["1", "2"]
    text = "sample-id\tcage\tnote\na\t1\nb\t2\tx\nc\t2\n"
    assert list(read_metadata(write(text))["note"].isna()) == [True, False, True]
    with pytest.raises(FileFormatError, match="cut-off"):
        read_table(write("#OTU ID\ts1\ts2\na\t1\t2\nb\t3\t4\nc\t5\n"))


@pytest.mark.parametrize("heading", ["id", "Run"])
def test_runs_name_the_rows_where_samples_repeat(heading, write):
    text = f"{heading},Sample Name\nr1,w\nr2,x\nr3,y\nr4,z\nr5,z\n"
    assert list(read_metadata(write(text)).index) == ["r1", "r2", "r3", "r4", "r5"]


@pytest.mark.parametrize(
    ("read", "text"),
    [
        (read_metadata, "sample,weight,age\n,kg,years\na,1,2\nb,3,4\n"),
        (read_table, "taxon,s1,s2\n,reads,reads\nA,1,2\nB,3,4\n"),
        (read_table, "group,case,case\ntaxon,s1,s2\nA,1,2\nB,3,4\n"),
    ],
)
def test_a_second_header_row_is_named(read, text, write):
    with pytest.raises(FileFormatError, match=r"line 2.*units or a second header"):
        read(write(text))


def test_a_workbook_with_a_spare_sheet_supplies_the_taxonomy(tmp_path):
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        for name, columns in {
            "One": {"otu": ["o1", "o2"], "s1": [1, 2], "s2": [3, 4]},
            "Two": {"otu": ["o1", "o2"], "Family": "F", "Genus": "G"},
            "Weather": {"day": [1, 2], "rain": [0, 5]},
        }.items():
            pd.DataFrame(columns).to_excel(book, sheet_name=name, index=False)
    table = read_table(path, sheet="One", taxonomy=path, rank="genus")
    assert table.to_dict("index") == {"G": {"s1": 3, "s2": 7}}


def test_collapsed_lineages_are_named_like_summed_ones(write):
    rows = ["f__F;g__G;s__una", "f__F;g__H;s__una", "f__F;g__H;s__H_dua"]
    text = "taxon\ts1\n" + "".join(f"{row}\t1\n" for row in rows)
    assert list(read_table(write(text), rank="species").index) == [
        "G una",
        "H una",
        "H_dua",
    ]
    text = "taxon\ts1\nf__F;g__\t1\nf__F;__\t2\nf__F;g__G\t4\n"
    genera = read_table(write(text), rank="genus")["s1"].to_dict()
    assert genera == {"Unassigned (F)": 3, "G": 4}


def test_an_epithet_still_finds_its_species():
    counts, sheet = zibrmix.datasets.load_example_study()
    counts = counts.iloc[:, :3][counts.iloc[:, :3].gt(0).sum(axis=1) > 1]
    ranks = {"genus": ["Alpha", "Bravo", "Delta"], "species": ["una", "una", "dua"]}
    taxonomy = pd.DataFrame(ranks, counts.columns)
    study = zibrmix.fit_taxa(
        "~ time",
        counts,
        sheet.loc[counts.index],
        "subject",
        taxonomy=taxonomy,
        rank="species",
        rarefy=False,
    )
    assert study["dua"].llf == study["Delta dua"].llf
    assert study["una (Bravo)"].llf == study["Bravo una"].llf
    with pytest.raises(KeyError, match="No taxon 'una'"):
        study["una"]


def test_a_packed_row_behaves_as_its_list():
    cells = [str(i) * (i % 3) for i in range(100)]
    row = PackedRow(cells)
    assert list(row) == cells == [row[j] for j in range(len(row))]
    assert (row[-1], row[30:70], row[100:]) == (cells[-1], cells[30:70], [])


def test_a_text_table_takes_a_small_multiple_of_its_size(tmp_path):
    counts = pd.DataFrame(np.random.default_rng(0).integers(10, 999, (400, 500)))
    counts.add_prefix("s").rename("ASV{}".format).to_csv(tmp_path / "file")
    tracemalloc.start()
    table = read_table(tmp_path / "file")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (table.to_numpy() == counts.to_numpy()).all()
    assert peak < 4 * table.to_numpy().nbytes


def test_a_sheet_of_too_many_columns_is_refused(write):
    names = ",".join(f"c{j}" for j in range(100_001))
    with pytest.raises(FileFormatError, match="limit for a sample sheet"):
        read_metadata(write(f"{names}\n{'1,' * 100_000}1\n"))


def test_running_out_of_memory_takes_one_line(monkeypatch, capsys):
    def run_out(arguments):
        raise MemoryError

    monkeypatch.setattr(commands, "run_taxa", run_out)
    assert (
        main(["taxa", "table", "--formula", "~ arm", "--groups", "id", "--out", "o"]) == 1
    )
    (line,) = capsys.readouterr().err.splitlines()
    assert "out of memory" in line
