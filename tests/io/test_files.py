"""Reading tables and sample sheets."""

import gzip
import io

import biom
import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from zibrmix import read_metadata, read_table
from zibrmix.exceptions import FileFormatError, SpecificationWarning
from zibrmix.io import sources

CLEAN = "taxon,007,5001-01,S3\nDorea,0.25,1234.5,0\nMüllerella,0,NA,12\n"
TABS = CLEAN.replace(",", "\t")
EXPECTED = pd.DataFrame(
    [[0.25, 1234.5, 0.0], [0, np.nan, 12]],
    ["Dorea", "Müllerella"],
    ["007", "5001-01", "S3"],
)
METAPHLAN = """#mpa_vJan21_CHOCOPhlAnSGB_202103
clade_name\tNCBI_tax_id\tA\tB
UNCLASSIFIED\t-1\t10\t0
k__Bacteria\t2\t90\t100
k__Bacteria|g__Dorea\t2|1\t60\t100
k__Bacteria|g__Blautia\t2|3\t30\t0
k__Bacteria|g__Dorea|s__Dorea_longicatena\t2|1|9\t60\t100
"""


@pytest.fixture
def write(tmp_path):
    def write(content, name="file.xls"):
        (tmp_path / name).write_bytes(
            content.encode() if isinstance(content, str) else content
        )
        return tmp_path / name

    return write


def workbook(**sheets):
    book, output = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(output)
    return output.getvalue()


CELLS = [
    ["taxon", "007", "5001-01", "S3"],
    ["Dorea", 0.25, 1234.5, 0],
    ["Müllerella", 0, None, 12],
]
FORMS = {
    "csv": CLEAN,
    "tabs": TABS,
    "gzip": gzip.compress(TABS.encode()),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": TABS.replace("\n", "\r\n").encode("utf-16"),
    "unmarked utf-16": TABS.encode("utf-16-be"),
    "old mac": CLEAN.replace("\n", "\r"),
    "semicolons": CLEAN.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
    "declared delimiter": "sep=|\n" + CLEAN.replace(",", "|"),
    "title": "Study 4, genera\n\n" + CLEAN,
    "markdown fence": f"```csv\n{CLEAN}```\n",
    "padded title": "Study 4,,,\n,,,\n" + CLEAN,
    "blank rows and spaces": CLEAN.replace(",", " , ").replace("\n", "\xa0\n\n"),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "other missing": CLEAN.replace("NA", "#N/A"),
    "write.table": '"007" "5001-01" "S3"\n"Dorea" 0.25 1234.5 0\n"Müllerella" 0 NA 12\n',
    "write.table with tabs": TABS.removeprefix("taxon\t"),
    "qiime": "# Constructed from biom file\n#OTU ID\t007\t5001-01\tS3\ttaxonomy\n"
    "Dorea\t0.25\t1234.5\t0\tk__Bacteria; g__Dorea\nMüllerella\t0\t\t12\tk__Bacteria; "
    "g__\n",
    "write.csv with row numbers": '"","Genus","007","5001-01","S3"\n'
    '"1","Dorea",0.25,1234.5,0\n"2","Müllerella",0,NA,12\n',
    "metaphlan 2": TABS.replace(
        "S3\n", "S3\n#SampleID" + "\tMetaphlan2_Analysis" * 3 + "\n"
    ),
    "xlsx": workbook(data=CELLS),
    "xlsx with a title": workbook(
        about=[["Read me"]], data=[["Genera"], [], *([None, *row] for row in CELLS)]
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_table(write, form):
    pd.testing.assert_frame_equal(
        read_table(write(FORMS[form])), EXPECTED, check_names=False
    )


def test_a_code_page_is_read_with_a_warning_or_as_told(write):
    with pytest.warns(SpecificationWarning, match="Windows-1252.*Müllerella"):
        assert read_table(write(CLEAN.encode("cp1252"))).index[1] == "Müllerella"
    path = write(CLEAN.replace("Müllerella", "Бактерия").encode("cp1251"))
    with pytest.raises(FileFormatError, match="encoding"):
        read_table(path)
    assert read_table(path, encoding="cp1251").index[1] == "Бактерия"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            CLEAN.replace("S3", "007"),
            "column 4: the column name '007' is a duplicate of column 2",
        ),
        (
            CLEAN.replace("Müllerella", "Dorea"),
            "line 3: the row name 'Dorea' is a duplicate of line 2",
        ),
        (
            CLEAN.replace(",12\n", ",-12\n"),
            r"line 3, column 4 \('Müllerella', 'S3'\): -12 is negative",
        ),
        (
            CLEAN.replace("0.25", "<LOD"),
            r"line 2, column 2 \('Dorea', '007'\): '<LOD' is not a number",
        ),
        (CLEAN.replace("0.25", "1_0"), "not a number"),
        (CLEAN + "Blautia,1,2,3\nRoseburia,1", "line 5, has 2 fields"),
        (CLEAN + CLEAN, "line 4, repeats the header"),
        (CLEAN.replace("Dorea", '"Dorea'), "quote"),
        ("taxon\tA\tB\nx\t1,500\t7\ny\t3\t0\n", "decimal mark or a thousands separator"),
        ("taxon\tA\tB\nx\t1.500\t7\ny\t3\t0\n", "decimal mark or a thousands separator"),
        ("taxon,A,B,\nx,1,2,3\ny,3,4,7\n", "column 4: the column name is empty"),
        ("ASV1,ASV2\n10,2\n31,4\n", "could be names or counts"),
        ("Mouse,A,B\n101,1,2\n102,3,4\n102,5,6\n", "duplicate"),
        ("A,B\n1,0\n2,5\n", "could be names or counts"),
        (
            CLEAN.encode() + "é".encode("cp1252") + "ö,1,2,3\n".encode(),
            "mostly UTF-8, but line 4",
        ),
        (gzip.compress(CLEAN.encode())[:-9], "truncated"),
        (workbook(a=CELLS, b=CELLS), "Pass sheet"),
        (b"\xd0\xcf\x11\xe0", "Save it as xlsx"),
        ("taxon,A,B\n", "no header with rows"),
        ("", "empty"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_faults_and_ambiguities_are_named(write, content, message):
    with pytest.raises(FileFormatError, match=message):
        read_table(write(content))


def test_options_settle_ambiguities(write):
    path = write("A;B\n1;1,500\n2;5\n")
    assert_array_equal(read_table(path, row_names=False, decimal="."), [[1, 1500], [2, 5]])
    assert_array_equal(read_table(path, row_names=True, decimal=","), [[1.5], [5]])
    assert read_table(write(workbook(a=CELLS, b=CELLS[:2])), sheet="b").shape == (1, 3)


@pytest.mark.parametrize(
    ("content", "name"),
    [
        ('"A" "B"\n"a \\"x\\"" 1 2\n"b" 3 4\n', 'a "x"'),
        ('id\tA\tB\n"Candidatus" a\t1\t2\nb\t3\t4\n', '"Candidatus" a'),
        ("#OTU ID\tA\tB\n#7\t1\t2\nb\t3\t4\n", "#7"),
    ],
)
def test_awkward_names(write, content, name):
    assert read_table(write(content)).to_dict("index") == {
        name: {"A": 1, "B": 2},
        "b": {"A": 3, "B": 4},
    }


def test_a_collapsed_table_keeps_the_reads_that_have_no_genus(write):
    table = read_table(
        write("id\tA\tB\nd__B;g__Dorea\t1\t2\nd__B;__\t3\t4\n"), rank="genus"
    )
    assert table["A"].to_dict() == {"Dorea": 1, "Unassigned (B)": 3}


def test_a_total_is_not_a_taxon(write):
    with pytest.warns(SpecificationWarning, match="'Total'"):
        assert list(read_table(write(CLEAN + "Total,0.25,1234.5,12\n")).index) == list(
            EXPECTED.index
        )


def test_metaphlan_ranks_are_picked_and_never_added(write):
    path = write(METAPHLAN)
    assert read_table(path, rank="genus").to_dict() == {
        "A": {"Dorea": 60, "Blautia": 30},
        "B": {"Dorea": 100, "Blautia": 0},
    }
    assert list(read_table(path, rank="s").index) == ["Dorea_longicatena"]
    for rank, message in ((None, "stacks several ranks"), ("family", "no rank 'family'")):
        with pytest.raises(FileFormatError, match=message):
            read_table(path, rank=rank)


def test_biom_in_both_its_formats(write):
    table = biom.Table(
        np.array([[1, 0], [5, 7]]),
        ["a", "b"],
        ["007", "S2"],
        [{"taxonomy": ["k__B", "g__D"]}] * 2,
    )
    binary = io.BytesIO()
    with h5py.File(binary, "w") as file:
        table.to_hdf5(file, "test")
    for content in (
        table.to_json("test"),
        binary.getvalue(),
        gzip.compress(binary.getvalue()),
    ):
        found = read_table(write(content))
        assert found.to_dict() == {"007": {"a": 1, "b": 5}, "S2": {"a": 0, "b": 7}}
        assert found.attrs["annotations"]["taxonomy"]["a"] == "k__B; g__D"


@pytest.mark.parametrize("limit", ["MOST_BYTES", "MOST_CELLS"])
@pytest.mark.parametrize(
    "pack",
    [
        str.encode,
        lambda text: gzip.compress(text.encode()),
        lambda text: workbook(a=[line.split(",") for line in text.split()]),
    ],
)
def test_the_size_limit_holds_for_compressed_files_too(write, monkeypatch, pack, limit):
    path = write(pack("taxon,A,B\n" + "x,0,0\n" * 5000))
    monkeypatch.setattr(sources, limit, {"MOST_BYTES": 20_000, "MOST_CELLS": 1000}[limit])
    with pytest.raises(FileFormatError, match="too large"):
        read_table(path)


SHEET = """sample-id\tsubject\tweek\tbmi\tarm
007\t01\t0\t21.5\tNone
7\t02\t4\tn/a\tdrug
1e3\t02\t8\t30\tNA
"""


@pytest.mark.parametrize(
    "content",
    [
        SHEET,
        SHEET.replace("\t", ";").replace(".", ",").encode("utf-16"),
        SHEET.replace(
            "arm\n",
            "arm\n#q2:types\tcategorical\tnumeric\tnumeric\tcategorical\n# a comment\n",
        ),
        SHEET.removeprefix("sample-id\t"),
        "Exported sheet\n\n" + SHEET.replace("\t", " ,"),
    ],
)
def test_sample_sheets_keep_names_as_text_and_numbers_as_numbers(write, content):
    expected = pd.DataFrame(
        {
            "subject": ["01", "02", "02"],
            "week": [0, 4, 8],
            "bmi": [21.5, np.nan, 30],
            "arm": ["None", "drug", np.nan],
        },
        ["007", "7", "1e3"],
    )
    pd.testing.assert_frame_equal(
        read_metadata(write(content)), expected, check_names=False
    )


def test_headings_do_not_turn_numbers_into_text(write):
    content = ",id,Sample,sample_day,patient_age,mouse\n" + "".join(
        f"{i},10{i},stool,-{i},3{i}.5,1.1{'0' * i}\n" for i in (1, 2, 3)
    )
    sheet = read_metadata(write(content))
    assert list(sheet.index) == ["101", "102", "103"]
    assert sheet.loc["102", "Sample":].tolist() == ["stool", -2, 32.5, "1.100"]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ("none 10 20 30", "'none' is text among"),
        ("<5 <5 7 8", "'<5' is text among"),
        ("- pos pos -", "read as missing"),
    ],
)
def test_doubtful_cells_in_a_sample_sheet_are_warned_of(write, values, message):
    rows = "".join(f"s{i},{i},{value}\n" for i, value in enumerate(values.split()))
    with pytest.warns(SpecificationWarning, match=message):
        read_metadata(write("id,week,dose\n" + rows))


def test_faults_in_sample_sheets(write):
    with pytest.raises(
        FileFormatError, match="line 3: the sample name '007' is a duplicate of line 2"
    ):
        read_metadata(write(SHEET.replace("\n7", "\n007")))
    with pytest.warns(
        SpecificationWarning, match="line 5, column 3.*'9 wk' is text among numbers"
    ):
        assert read_metadata(write(SHEET + "x\t03\t9 wk\t1\tdrug\n"))["week"].iloc[0] == "0"
    with pytest.warns(SpecificationWarning, match="both 'Drug' and 'drug'"):
        read_metadata(write(SHEET.replace("None", "Drug")))


def test_text_among_a_bare_majority_of_numbers_is_reported(write):
    rows = "".join(f"s{i},{visit},{visit}\n" for i, visit in enumerate(["pre", 1, 2] * 2))
    with pytest.warns(SpecificationWarning, match="line 2.*'pre' is text among") as caught:
        sheet = read_metadata(write("sample,visit,week\n" + rows))
    assert len(caught) == 2
    assert list(sheet["week"]) == ["pre", "1", "2"] * 2


def test_the_published_files_load_as_they_are(shared):
    (genera,), (sheet,) = shared.glob("ibd/G_*.xls"), shared.glob("ibd/2015*.csv")
    pd.testing.assert_frame_equal(
        read_table(genera), pd.read_csv(genera, sep="\t", index_col=0).astype(float)
    )
    ours, plain = read_metadata(sheet), pd.read_csv(sheet, index_col=0)
    assert list(ours.index) == list(plain.index)
    pd.testing.assert_frame_equal(
        ours.select_dtypes("number"), plain.select_dtypes("number"), check_names=False
    )
