"""Tables from taxpasta, ampliseq, mOTUs and sylph."""

import numpy as np
import pandas as pd
import pytest

import zibrmix
from zibrmix.exceptions import FileFormatError

RANKS = ["no rank", "superkingdom", "clade", "phylum", "family", "genus", "species"]
PATHS = {
    2: ("Bacteria", 90),
    3: ("Bacteria;Terra;Bacillota", 90),
    4: ("Bacteria;Terra;Bacillota;Lachno;Dorea", 60),
    5: ("Bacteria;Terra;Bacillota;Lachno;Dorea;Dorea x", 45),
    6: ("Bacteria;Terra;Bacillota;Lachno;Dorea;Dorea y", 15),
    7: ("Bacteria;Terra;Bacillota;Lachno;Blautia", 30),
    8: ("Bacteria;Terra;Bacillota;Lachno;Blautia;Blautia z", 30),
}


def taxpasta(ids):
    rows = []
    for number in ids:
        steps, reads = (
            ["cellular organisms", *PATHS[number][0].split(";")],
            PATHS[number][1],
        )
        ranks = RANKS[: len(steps)]
        rows.append([number, steps[-1], ranks[-1], ";".join(steps), ";".join(ranks), reads])
    names = ["taxonomy_id", "name", "rank", "lineage", "rank_lineage", "one"]
    return pd.DataFrame(rows, columns=names).assign(two=lambda rows: 2 * rows["one"])


def saved(table, folder):
    table.to_csv(folder / "table.tsv", sep="\t", index=False)
    return folder / "table.tsv"


@pytest.mark.parametrize("ids", [[5, 6, 8], [4, 7], list(PATHS)])
@pytest.mark.parametrize("is_long", [False, True])
def test_taxpasta_counts_each_read_once_in_its_genus(ids, is_long, tmp_path):
    table = taxpasta(ids)
    if is_long:
        table = table.melt(list(table)[:5], var_name="sample", value_name="count")
    path = saved(table, tmp_path)
    if len(ids) == len(PATHS):
        with pytest.raises(FileFormatError, match="stacks"):
            zibrmix.read_table(path, rank="genus")
    else:
        genera = zibrmix.read_table(path, rank="genus")
        assert genera["two"].to_dict() == {"Dorea": 120, "Blautia": 60}


@pytest.mark.parametrize(
    "taxonomy",
    [
        {
            "Phylum": "P",
            "Genus": list("ABA"),
            "phylum_confidence": 1,
            "genus_confidence": 0.8,
        },
        {"consensus_taxonomy": [f"k__K|p__P|g__{genus}|s__" for genus in "ABA"]},
    ],
)
def test_columns_that_describe_features_are_no_samples(taxonomy, tmp_path):
    table = pd.DataFrame({"ID": ["f1", "f2", "f3"], **taxonomy, "u": [1, 2, 4], "v": 9})
    genera = zibrmix.read_table(saved(table, tmp_path), rank="genus")
    assert genera.to_dict() == {"u": {"A": 5, "B": 2}, "v": {"A": 18, "B": 9}}


@pytest.mark.filterwarnings("ignore::zibrmix.exceptions.ZIBRWarning")
@pytest.mark.parametrize("folder", ["/data/run 1/", "C:\\reads\\"])
def test_samples_are_matched_past_their_folder(folder):
    table, sheet = zibrmix.datasets.load_example_study()
    table = table.iloc[:, :2]
    paths = table.rename(index=lambda name: f"{folder}{name}_1.fq.gz").iloc[::-1]
    found = zibrmix.fit_taxa("~ treat", paths, sheet, "subject", not_taxa=[]).proportions
    expected = zibrmix.fit_taxa("~ treat", table, sheet, "subject", not_taxa=[]).proportions
    np.testing.assert_array_equal(found, expected)


def test_lineages_that_unranked_clades_shift_give_no_rank(tmp_path):
    table = taxpasta([5, 6, 8]).drop(columns="rank_lineage")
    with pytest.raises(FileFormatError, match="no rank 'genus'"):
        zibrmix.read_table(saved(table, tmp_path), rank="genus")
