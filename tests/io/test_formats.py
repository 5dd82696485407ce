"""The formats and layouts of other tools. Each holds the same invented counts."""

import bz2
import copy
import datetime
import io
import lzma
import pickle
import sys
import zipfile

import anndata
import biom
import h5py
import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import xlwt
from scipy import sparse

from tests.conftest import FIXTURES
from zibrmix import read_metadata, read_table
from zibrmix.exceptions import FileFormatError, SpecificationWarning, ZIBRError
from zibrmix.io import sources
from zibrmix.io.metadata import carried_metadata

R_FILES = FIXTURES / "r_files"
COUNTS = pd.DataFrame([[1.0, 0], [2, 8], [4, 16]], ["f1", "f2", "f3"], ["007", "s2"])
TEXT = COUNTS.to_csv(index_label="taxon")
FLAT = COUNTS.set_axis(["a", "b"], axis=1).reset_index(names="taxon")
LINEAGES = {"f1": "f__Lachno; g__Dorea", "f2": "f__Lachno; g__Dorea", "f3": "f__Rumino"}
GENERA = {"Dorea": [3, 8], "Unassigned (Rumino)": [4, 16]}
SHEET = pd.DataFrame(
    {
        "arm": pd.Categorical(["drug", "placebo"], ["placebo", "drug"]),
        "date": pd.to_datetime(["2021-03-01", "2021-03-15"]),
        "age": [30, np.nan],
    },
    COUNTS.columns,
)


@pytest.fixture
def write(tmp_path):
    def write(content, name="file"):
        path = tmp_path / name
        if callable(content):
            content(str(path))
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


def rows(table):
    return table.T.to_dict("list")


def zipped(members):
    output = io.BytesIO()
    with zipfile.ZipFile(output, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return output.getvalue()


def artifact(name, content):
    return zipped(
        {"1f/metadata.yaml": "", "1f/provenance/a.tsv": "", f"1f/data/{name}": content}
    )


def feature_table():
    output = io.BytesIO()
    with h5py.File(output, "w") as file:
        biom.Table(COUNTS.to_numpy(), COUNTS.index, COUNTS.columns).to_hdf5(file, "test")
    return artifact("feature-table.biom", output.getvalue())


def old_workbook(path):
    book = xlwt.Workbook()
    page = book.add_sheet("counts")
    for i, row in enumerate([["taxon", *COUNTS.columns], *COUNTS.itertuples()]):
        for j, value in enumerate(row):
            page.write(i, j, value)
    book.save(path)


def h5ad(path):
    # Some versions of anndata cannot write pandas' own strings.
    samples, features, levels = (
        pd.Index(names, dtype=object)
        for names in (COUNTS.columns, COUNTS.index, ["placebo", "drug"])
    )
    sheet = SHEET.set_axis(samples).assign(
        arm=pd.Categorical.from_codes([1, 0], levels),
        date=pd.Series(["2021-03-01", "2021-03-15"], samples, dtype=object),
    )
    lineages = pd.DataFrame({"taxonomy": list(LINEAGES.values())}, features, dtype=object)
    layers = {"counts": sparse.csr_matrix(COUNTS.T.to_numpy())}
    study = anndata.AnnData(np.ones((2, 3)), sheet, lineages, layers=layers)
    with h5py.File(path, "w") as file:  # write_h5ad would turn text into categories
        anndata.io.write_elem(file, "/", study)


FORMATS = {
    "bz2": bz2.compress(TEXT.encode()),
    "xz": lzma.compress(TEXT.encode()),
    "zip": zipped({"../table.csv": TEXT, "__MACOSX/._table.csv": "\0"}),
    "qza": feature_table(),
    "xls": old_workbook,
    "parquet": COUNTS.to_parquet,
    "stata": lambda path: FLAT.to_stata(path, write_index=False),
    "spss": lambda path: pyreadstat.write_sav(FLAT, path),
    **{
        name: (R_FILES / name).read_bytes()
        for name in ("phyloseq.rds", "experiment.rds", "frame.rds", "melted.rds")
    },
}
LAYOUTS = {
    "bracken": "name\ttaxonomy_id\ttaxonomy_lvl\ta_num\ta_frac\tb_num\tb_frac\n"
    "f1\t81\tG\t1\t0.1\t0\t0\nf2\t82\tG\t2\t0.3\t8\t0.3\nf3\t83\tG\t4\t0.6\t16\t0.7\n",
    "humann": "# Pathway\ta\tb\nf1\t1\t0\nf2\t2\t8\nf2|g__A.s__A_b\t1\t9\n"
    "f2|unclassified\t1\t0\nf3\t4\t16\n",
    "picrust": "function\tdescription\ta\tb\nf1\tx y\t1\t0\nf2\t5\t2\t8\nf3\tz\t4\t16\n",
    "picrust strata": "function\tsequence\ta\tb\nf1\tq\t1\t0\nf2\tq\t2\t3\nf2\tr\t0\t5\n"
    "f3\tq\t4\t16\n",
    "picrust contributions": "sample\tfunction\ttaxon\ttaxon_abun\ttaxon_function_abun\n"
    "a\tf1\tq\t9\t1\na\tf2\tq\t9\t2\na\tf3\tq\t9\t4\nb\tf2\tq\t1\t3\nb\tf2\tr\t2\t5\n"
    "b\tf3\tq\t1\t16\n",
    "long": "Sample ID,reads,genus,abundance\na,99,f1,1\na,99,f2,2\na,99,f3,4\nb,50,f2,8\n"
    "b,50,f3,16\n",
    "remarks": "taxon,Tax ID,a,b,Bemerkung\nf1,81,1,0,\nf2,82,2,8,check\nf3,83,4,16,\n",
}


@pytest.mark.parametrize("name", [*FORMATS, *LAYOUTS])
def test_each_format_gives_the_counts(write, tmp_path, name):
    assert rows(read_table(write((FORMATS | LAYOUTS)[name]))) == rows(COUNTS)
    assert [path.name for path in tmp_path.iterdir()] == ["file"]


@pytest.mark.parametrize("name", FORMATS)
def test_each_format_has_the_size_limit(write, monkeypatch, name):
    monkeypatch.setattr(sources, "MOST_CELLS", 5)
    with pytest.raises(FileFormatError, match="too large"):
        read_table(write(FORMATS[name]))


@pytest.mark.parametrize("name", FORMATS)
def test_a_cut_off_file_gets_our_error(write, name):
    content = write(FORMATS[name]).read_bytes()
    with pytest.raises(FileFormatError):
        read_table(write(content[: len(content) // 4]))


@pytest.mark.parametrize("pack", [bz2.compress, lzma.compress, lambda x: zipped({"a": x})])
def test_archives_are_measured_unpacked(write, monkeypatch, pack):
    monkeypatch.setattr(sources, "MOST_BYTES", 5000)
    with pytest.raises(FileFormatError, match="too large"):
        read_table(write(pack(b"0" * 6000)))


def test_rs_compact_sequences_are_measured_too():
    with pytest.raises(FileFormatError, match="too large"):
        read_table(R_FILES / "long_sequence.rds")


def test_a_missing_library_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "rdata", None)
    with pytest.raises(FileFormatError, match=r'pip install "zibrmix\[r\]"'):
        read_table(R_FILES / "frame.rds")


@pytest.mark.parametrize("name", ["phyloseq.rds", "experiment.rds", "melted.rds", "h5ad"])
def test_one_file_holds_table_taxonomy_and_metadata(write, name):
    path = write(h5ad) if name == "h5ad" else R_FILES / name
    table = read_table(path, rank="genus")
    assert rows(table.T if name == "h5ad" else table) == GENERA
    assert_is_the_sheet(read_metadata(path))


def assert_is_the_sheet(sheet):
    assert list(sheet["arm"].cat.categories) == ["placebo", "drug"]
    pd.testing.assert_frame_equal(
        sheet, SHEET, check_dtype=False, check_names=False, check_categorical=False
    )
    assert sheet["date"].dtype.kind == "M"


def test_a_workspace_gives_each_role_its_object():
    path = R_FILES / "workspace.RData"
    assert rows(read_table(path, rank="genus")) == GENERA
    assert_is_the_sheet(read_metadata(path))


def test_sheets_and_members_named_for_their_roles_make_one_study(write):
    parts = {"OTU table": COUNTS, "taxonomy": pd.DataFrame({"Taxon": LINEAGES})}
    parts["samples"] = SHEET
    book = io.BytesIO()
    with pd.ExcelWriter(book, engine="openpyxl") as writer:
        for name, frame in parts.items():
            frame.to_excel(writer, sheet_name=name)
    archive = zipped({f"{name}.csv": frame.to_csv() for name, frame in parts.items()})
    for content in (book.getvalue(), archive):
        table = read_table(write(content), rank="genus")
        assert rows(table) == GENERA
        for sheet in (carried_metadata(table), read_metadata(write(content))):
            assert sheet["arm"].to_dict() == {"007": "drug", "s2": "placebo"}


def test_typed_sample_sheets_keep_dates_and_the_order_of_levels(write):
    flat = SHEET.reset_index(names="sample")
    coded = flat.assign(arm=[2, 1])
    labels = {"arm": {1: "placebo", 2: "drug"}}
    for save in (
        SHEET.to_parquet,
        lambda path: flat.to_stata(path, write_index=False),
        lambda path: pyreadstat.write_sav(coded, path, variable_value_labels=labels),
    ):
        assert_is_the_sheet(read_metadata(write(save)))


def test_sheet_picks_a_part(write):
    doubled = rows(2 * COUNTS)
    assert rows(read_table(R_FILES / "experiment.rds", sheet="doubled")) == doubled
    shared = "label\tGroup\tnumOtus\tOtu1\tOtu2\n0.03\t11\t2\t1\t2\n0.05\t11\t2\t3\t0\n"
    for content, part, expected in (
        (shared, "0.05", {"11": [3, 0]}),
        (zipped({"a.csv": TEXT, "b.csv": (2 * COUNTS).to_csv()}), "b.csv", doubled),
    ):
        with pytest.raises(FileFormatError, match="Pass sheet"):
            read_table(write(content))
        assert rows(read_table(write(content), sheet=part)) == expected


def test_a_bar_plot_is_cut_into_taxa_and_metadata(write):
    path = write("index,d__B;p__F,Unassigned;__,crp,arm\n1,5,1,70,a\n2,6,0,80,b\n")
    assert rows(read_table(path)) == {"1": [5, 1], "2": [6, 0]}
    assert rows(read_metadata(path)) == {"1": [70, "a"], "2": [80, "b"]}


@pytest.mark.parametrize(
    "taxonomy",
    [
        artifact("taxonomy.tsv", pd.Series(LINEAGES, name="Taxon").to_csv(sep="\t")),
        b"OTU\tSize\tTaxonomy\n"
        + b"".join(
            b"%s\t9\tB(100);P(100);C(99);O(99);%s;\n" % pair
            for pair in (
                (b"f1", b"Lachno(98);Dorea(90)"),
                (b"f2", b"Lachno(97);Dorea(81)"),
                (b"f3", b"Rumino(99);unclassified(99)"),
            )
        ),
        "".join(f"{name}\t{text}\n" for name, text in LINEAGES.items()).encode(),
        b",Family,Genus\nf3,Rumino,NA\nf1,Lachno,Dorea\nf2,Lachno,Dorea\nf9,A,B\n",
        pd.DataFrame({"asv": list(LINEAGES), "Taxon": list(LINEAGES.values())}),
        LINEAGES,
    ],
    ids=["qza", "mothur", "no header", "columns", "frame", "dict"],
)
def test_features_add_up_by_any_kind_of_taxonomy(write, taxonomy):
    taxonomy = write(taxonomy, "taxonomy") if isinstance(taxonomy, bytes) else taxonomy
    options = {"taxonomy": taxonomy, "rank": "genus"}
    assert rows(read_table(write(TEXT), **options)) == GENERA
    assert rows(read_table(write(COUNTS.T.to_csv()), **options).T) == GENERA


@pytest.mark.parametrize(
    ("content", "column"),
    [
        ("Family,Genus,a,b\nF,D,1,0\nF,D,2,8\nG,E,4,16\n", None),
        ("id,a,b,tax\nx,1,0,k__B;g__D\ny,2,8,k__B;g__D\nz,4,16,k__B;g__E\n", None),
        ("id,a,b,Genus\nx,1,0,D\ny,2,8,D\nz,4,16,E\n", "Genus"),
    ],
)
def test_features_add_up_by_the_tables_own_columns(write, content, column):
    table = read_table(write(content), taxonomy=column, rank="genus")
    assert rows(table) == {"D": [3, 8], "E": [4, 16]}


def test_equal_names_stay_apart_and_no_read_is_lost(write):
    taxonomy = {"f1": "f__A; g__uncultured", "f2": "f__B; g__uncultured"}
    with pytest.warns(SpecificationWarning, match="lacks 'f3'"):
        table = read_table(write(TEXT), taxonomy=taxonomy, rank="genus")
    assert rows(table) == {
        "uncultured (A)": [1, 0],
        "uncultured (B)": [2, 8],
        "Unassigned": [4, 16],
    }


def test_strata_find_a_retyped_total_or_are_warned_of(write):
    content = "id\ta\tb\nP:\xa0x\t3\t4\nP: x|unclassified\t3\t4\nQ|unclassified\t1\t1\n"
    with pytest.warns(SpecificationWarning, match="'Q.unclassified', which have no total"):
        assert read_table(write(content))["a"].tolist() == [3, 1]


def test_krakens_reads_above_the_rank_stay_in_the_totals(write):
    path = write(
        "#Classification\ta\tb\nd_B\t900\t50\nd_B|p_F\t800\t50\nd_B|p_F|g_D\t500\t50\n"
        "d_B|p_F|g_D|s_D_x\t400\t1\nd_V\t100\t0\n"
    )
    assert rows(read_table(path, rank="genus")) == {"D": [500, 50], "Unassigned": [500, 0]}


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("id,a,b\nBact,9,9\nBact|Firm,5,5\n", {}, "parts beside their totals"),
        ("id,a,b\np__F,9,9\ng__A,5,5\ng__B,4,4\n", {}, "stacks several ranks"),
        ("name,rank,a\nFirm,P,9\nDorea,G,5\n", {}, "stacks several ranks"),
        ("Probe,a,b\n1.10,1,2\n1.11,3,4\n", {}, "could be names or counts"),
        (TEXT, {"rank": "genus"}, "Pass taxonomy"),
        (TEXT, {"rank": "order", "taxonomy": LINEAGES}, "It has family, genus"),
        (TEXT, {"taxonomy": {"x": "f__A"}}, "No feature of the taxonomy"),
        (LAYOUTS["long"] + "c,1,f1,1\n" * 2, {}, "duplicate"),
        (artifact("tree.nwk", ""), {}, "no feature table"),
    ],
    ids=range(9),
)
def test_what_cannot_be_read_safely_is_refused(write, content, options, message):
    with pytest.raises(ZIBRError, match=message):
        read_table(write(content), **options)


def test_slices_share_the_annotations(write):
    table = read_table(write(TEXT), taxonomy=LINEAGES)
    annotations = table.attrs["annotations"]
    assert copy.deepcopy(table.attrs)["annotations"] is annotations
    assert table.loc["f1"].attrs["annotations"] == {"taxonomy": LINEAGES}
    whole = pickle.loads(pickle.dumps(read_table(R_FILES / "phyloseq.rds")))
    assert pd.concat([whole, whole]).attrs["annotations"]["Genus"]["f1"] == "Dorea"
    whole.to_parquet(io.BytesIO())


def workbook(cells, formats=()):
    book = openpyxl.Workbook()
    for row in cells:
        book.active.append(row)
    for cell, number_format in formats:
        book.active[cell].number_format = number_format
    return book.save


def test_a_workbooks_cells_keep_their_meaning(write):
    cells = [
        ["sample", "dose", "date"],
        [10317.00001, 1.234, datetime.date(2021, 3, 1)],
        [10317.000011, 2, datetime.date(2021, 3, 2)],
    ]
    sheet = read_metadata(write(workbook(cells, [("A2", "0.000000")])))
    assert sheet["dose"].to_dict() == {"10317.000010": 1.234, "10317.000011": 2}
    assert sheet["date"].diff().iloc[1] == pd.Timedelta(days=1)
    with pytest.raises(FileFormatError, match="formula in C2"):
        read_table(write(workbook([["id", "a", "b"], ["x", 1, "=B2"], ["y", 1, 2]])))


def column(write, cells, **options):
    text = "".join(f"s{i}\t{cell}\n" for i, cell in enumerate(cells.split("|")))
    return read_metadata(write(f"sample\tdate\n{text}"), **options)["date"]


@pytest.mark.parametrize(
    "cells",
    [
        "2021-03-01|2021-03-15",
        "2021/3/1|2021/3/15",
        "01/03/2021|15/03/2021",
        "3/1/21|3/15/21",
        "1.3.2021|15.3.2021",
        "01-Mar-21|15MAR2021",
        "March 1, 2021|15th March 2021",
        "20210301|20210315",
        "2021-03-01T01:00:00+01:00|2021-03-15 00:00",
    ],
)
def test_dates_in_the_usual_spellings(write, cells):
    dates = column(write, f"{cells}|missing: lab stock")
    assert dates.tolist() == [*SHEET["date"], pd.NaT]


def test_dates_in_doubt_are_not_guessed(write):
    for cells, message in (
        ("01/03/2021|02/04/2021", "dayfirst"),
        ("13/03/2021|03/14/2021", "order of the other dates"),
        ("2021-03-01|2021-03-02|2021-02-30", "'2021-02-30' is not a date"),
    ):
        with pytest.warns(SpecificationWarning, match=message):
            assert column(write, cells).dtype.kind == "O"
    for dayfirst, month in ((True, 3), (False, 1)):
        assert column(write, "01/03/2021", dayfirst=dayfirst).iloc[0].month == month


def test_qiimes_comments_and_directives(write):
    sheet = read_metadata(
        write(
            "# made\tby\tus\nid\tcage\tsite\n#q2:types\tcategorical\tcategorical\n"
            "#q2:missing\tINSDC:missing\tno-missing\n# a, b, c\n1\t7\tNA\n#2\t8\tEU\n"
            "3\trestricted access\tEU\n"
        )
    )
    assert rows(sheet.fillna("gap")) == {"1": ["7", "NA"], "3": ["gap", "EU"]}


def test_names_that_look_like_decimals_stay_text(write):
    path = write("code_in_lab,a,b\n10317.000010,1,2\n10317.000100,3,4\n")
    for read in (read_table, read_metadata):
        assert list(read(path).index) == ["10317.000010", "10317.000100"]


def test_the_tools_own_files(shared):
    folder = shared / "tool_files"
    for name, taxonomy, shape, reads in (
        ("table.qza", "taxonomy.qza", (770, 34), 153_884),
        ("mothur_example.shared", "mothur_example.cons.taxonomy", (100, 100), 48_953),
    ):
        assert read_table(folder / name).shape == shape
        genera = read_table(folder / name, taxonomy=folder / taxonomy, rank="genus")
        assert genera.to_numpy().sum() == reads and genera.size < np.prod(shape)
    from_r, from_biom = (
        read_table(folder / name, rank="genus")
        for name in ("Tengeler2020.rda", "Aggregated_humanization2.biom")
    )
    assert sorted(from_r.sum(axis=1)) == sorted(from_biom.sum(axis=1))
    assert len(read_table(folder / "humann_output.tsv")) == 4
    species = read_table(folder / "merged_abundance_table.txt", rank="species")
    assert np.allclose(species.sum(), 100)
    for name, n_samples in (
        ("Tengeler2020.rda", 27),
        ("Mapping_file_ADHD_aggregated.csv", 27),
        ("mothur_example.design", 100),
        ("sample-metadata.tsv", 34),
    ):
        assert len(read_metadata(folder / name)) == n_samples
