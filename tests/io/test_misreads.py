"""Files that could be read without an error, and yet wrongly."""

import numpy as np
import pandas as pd
import pytest

from tests.conftest import FIXTURES
from zibrmix import ZIBRMixed, fit_taxa, read_metadata, read_table
from zibrmix.cli import main
from zibrmix.exceptions import DataError, FileFormatError, SpecificationWarning, ZIBRError
from zibrmix.io.metadata import carried_metadata
from zibrmix.taxa.abundances import read_abundances

R_FILES = FIXTURES / "r_files"
BLANKS = "taxon,s1,s2,s3\nf__F;g__A;s__a,5,,1\nf__F;g__A;s__b,,7,2\nf__F;g__B;s__c,15,,9\n"
STACKED = (
    "Kingdom,Phylum,Genus,s1,s2\nK,,,100,50\nK,P,,60,50\nK,Q,,30,\nK,P,A,55,50\nK,Q,B,30,\n"
)
SHEET = pd.DataFrame({"arm": list("aba")}, ["s1", "s2", "s3"])


@pytest.fixture
def write(tmp_path):
    def written(text, name="table.csv"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return written


def test_adding_up_keeps_every_read_and_names_the_option(write):
    with pytest.warns(SpecificationWarning, match="3 empty cells and no zeros.*empty="):
        genera = read_table(write(BLANKS), rank="genus")
    np.testing.assert_array_equal(genera, [[5, 7, 3], [15, np.nan, 9]])


def test_empty_cells_and_rows_can_be_zeros(write):
    path = write(BLANKS + "f__F;g__C;s__d,,,\n")
    genera = read_table(path, rank="genus", empty="zero")
    np.testing.assert_array_equal(genera, [[5, 7, 3], [15, 0, 9], [0, 0, 0]])
    with pytest.raises(FileFormatError, match="empty='zero'"):
        read_table(path)
    with pytest.raises(ZIBRError, match="empty"):
        read_table(path, empty="nought")


def test_a_frames_empty_cells_can_be_zeros(write):
    frame = pd.read_csv(write(BLANKS), index_col=0)
    data = read_abundances(frame, SHEET, None, None, [], rank="genus", empty="zero")
    np.testing.assert_allclose(data.proportions[:, 1], [0.75, 0, 0.75])
    assert frame.isna().to_numpy().sum() == 3
    with pytest.raises(DataError, match="no zeros"):
        read_abundances(frame, SHEET, None, None, [], rank="family")


def test_stacked_rank_columns_are_picked(write):
    path = write(STACKED)
    genera = read_table(path, rank="genus", empty="zero")
    assert genera.T.to_dict("list") == {"A": [55, 50], "B": [30, 0], "Unassigned": [15, 0]}
    with pytest.raises(FileFormatError, match="stacks several ranks"):
        read_table(path, empty="zero")
    data = read_abundances(pd.read_csv(path), SHEET, None, None, [], rank="phylum")
    np.testing.assert_array_equal(data.totals, [100, 50])


def test_unresolved_features_are_still_added_up(write):
    path = write("id,Phylum,Genus,s1,s2\nx,P,,10,2\ny,P,A,8,9\nz,P,B,7,1\n")
    assert read_table(path, rank="phylum").to_numpy().tolist() == [[25, 12]]


@pytest.mark.parametrize("column", [None, "sample_id"])
def test_a_containers_pairing_stands(tmp_path, column):
    anndata = pytest.importorskip("anndata")
    obs = pd.DataFrame({"sample_id": [2, 0, 1], "reads": [3, 7, 11]}, list("012"))
    path = tmp_path / "a.h5ad"
    anndata.AnnData(np.arange(1.0, 7).reshape(3, 2), obs=obs).write_h5ad(path)
    table = read_table(path)
    for sheet in (
        carried_metadata(table, column),
        read_metadata(path).iloc[::-1],
        obs.set_index("sample_id"),
    ):
        data = read_abundances(table, sheet, None, column, [], not_taxa=[])
        assert list(data.totals) == list(data.metadata["reads"])
        assert len(data.totals) == 3


@pytest.mark.parametrize("order", [["Tube", "Sample"], ["Sample", "Tube"]])
def test_a_repeating_sample_column_is_a_covariate(write, order):
    frame = pd.DataFrame({"Tube": list("wxyz"), "Sample": ["pre", "post"] * 2})
    sheet = read_metadata(write(frame[order].to_csv(index=False)))
    assert sheet["Sample"].to_dict() == {"w": "pre", "x": "post", "y": "pre", "z": "post"}


def test_rs_durations_clock_times_and_numbers_as_text():
    pytest.importorskip("rdata")
    sheet = read_metadata(R_FILES / "times.rds")
    np.testing.assert_array_equal(sheet["hours"], [0, 1.5, np.nan])
    assert list(sheet["weeks"]) == [7, 14, 21]
    assert sheet["code"].dropna().to_dict() == {"a": "100000", "c": "2000000"}
    assert list(sheet["long"]) == ["1234567890123456", "1e+15", "7"]
    assert sheet["drawn"].dropna().to_dict() == {
        "a": pd.Timestamp("2021-03-15 23:30"),
        "c": pd.Timestamp("1969-12-31 01:00"),
    }


def test_rs_far_dates_are_missing():
    pytest.importorskip("rdata")
    with pytest.warns(SpecificationWarning, match="infinite or outside"):
        sheet = read_metadata(R_FILES / "far_dates.rds")
    assert sheet["end"].dropna().to_dict() == {"a": pd.Timestamp("2021-03-15")}
    assert sheet["seen"].dropna().to_dict() == {"b": pd.Timestamp("1970-01-02")}


@pytest.mark.parametrize("index", [[7, 3, 9], range(11, 14)])
def test_parquets_lists_and_numbered_features(tmp_path, index):
    pytest.importorskip("pyarrow")
    lineages = [["f__F", "g__A"], ["f__F", "g__B"], ["f__F", "g__A"]]
    frame = pd.DataFrame({"s1": [1, 2, 4], "s2": [8, 0, 3], "taxonomy": lineages}, index)
    frame.to_parquet(tmp_path / "t")
    assert list(read_table(tmp_path / "t").index) == list(map(str, index))
    genera = read_table(tmp_path / "t", rank="genus")
    assert genera.T.to_dict("list") == {"A": [5, 11], "B": [2, 0]}


def test_bioms_accented_names(tmp_path):
    biom, h5py = pytest.importorskip("biom"), pytest.importorskip("h5py")
    with h5py.File(tmp_path / "t", "w") as file:
        biom.Table(np.eye(2), ["é", "b"], ["Muñoz", "s"]).to_hdf5(file, "a test")
    assert read_table(tmp_path / "t").loc["é", "Muñoz"] == 1


@pytest.fixture
def small_study(write):
    rng = np.random.default_rng(0)
    names = pd.Index([f"s{i}" for i in range(24)], name="sample")
    table = pd.DataFrame(rng.integers(5, 90, (24, 2)), names, ["A", "B"])
    sheet = pd.DataFrame({"dose": [*range(23), "blank"], "y": rng.beta(2, 5, 24)}, names)
    return table, write(sheet.to_csv(), "sheet.csv")


@pytest.mark.filterwarnings("ignore::zibrmix.exceptions.ZIBRWarning")
def test_a_word_outside_the_subset_leaves_numbers(small_study):
    table, path = small_study
    sheet, subset = read_metadata(path), "dose != 'blank'"
    model = ZIBRMixed.from_formula("y ~ dose", sheet, subset=subset)
    np.testing.assert_array_equal(model.exog[:, 1], np.arange(23))
    study = fit_taxa("~ dose", table, path, subset=subset, rarefy=False)
    clean = sheet.iloc[:23].astype(float)
    expected = fit_taxa("~ dose", table, clean, rarefy=False)
    pd.testing.assert_frame_equal(study.coefficients, expected.coefficients)
    assert main(["fit", str(path), "--formula", "y ~ dose", "--subset", subset]) == 0
    with pytest.raises(DataError, match="text among numbers"):
        fit_taxa("~ dose", table, path, subset=np.arange(24) > 0)


@pytest.mark.filterwarnings("ignore::zibrmix.exceptions.ZIBRWarning")
def test_the_command_reads_empty_cells_as_zeros(small_study, write, tmp_path):
    table, sheet = small_study
    table.iloc[:6, 0] = 0
    files = [str(write(table.replace(0, np.nan).to_csv())), str(sheet)]
    options = ["--formula", "~ y", "--rarefy", "no", "--out", str(tmp_path / "out")]
    assert main(["taxa", *files, *options, "--empty", "zero"]) == 0
    found = pd.read_csv(tmp_path / "out" / "proportions.tsv", sep="\t")
    np.testing.assert_allclose(found["A"], table["A"] / table.sum(axis=1), rtol=1e-5)
