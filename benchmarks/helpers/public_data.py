"""The two case studies' tables, prepared from the published files."""

from functools import cache

import pandas as pd

import zibrmix


def ibd(folder):
    """Return 18 genera's proportions, and the samples of the 59 complete subjects."""
    folder = folder / "ibd"
    table = zibrmix.read_table(
        folder / "G_Remove_unclassfied_Renormalized_Merge_Rel_MetaPhlAn_Result.xls"
    ).T
    sheet = zibrmix.read_metadata(folder / "2015_02_13_Processed_Sample_Information.csv")
    depth = zibrmix.read_metadata(folder / "please_combo_human_reads.xls")["NonHumanReads"]
    table = table[~(depth.reindex(table.index) < 10_000)]
    table = table.loc[:, ((table > 0).mean() > 0.4) & (table.quantile(0.9) > 1)]
    table = table.div(table.sum(axis=1), axis=0).rename(columns=lambda name: name[3:])
    sheet = sheet.loc[table.index]
    sheet = sheet[sheet["Treatment.Specific"].isin(["antiTNF", "EEN"])]
    sheet = sheet[sheet.groupby("Subject")["Time"].transform("size") == 4]
    samples = pd.DataFrame(
        {
            "subject": sheet["Subject"],
            "week": sheet["Time"].map({1: 0, 2: 1, 3: 4, 4: 8}),
            "treat": (sheet["Treatment.Specific"] == "antiTNF").astype(int),
        }
    )
    return table.loc[samples.index], samples


def ibd_genus(table, samples, genus):
    """Return the rows of one genus's model."""
    rows = samples.assign(y=table[genus])
    rows["baseline"] = rows["subject"].map(
        rows[rows["week"] == 0].set_index("subject")["y"]
    )
    return rows[rows["week"] > 0]


def romero(folder):
    """Return 57 taxa's proportions, and the 897 samples."""
    sheet = zibrmix.read_metadata(folder / "romero" / "samples.csv")
    counts = zibrmix.read_table(folder / "romero" / "counts.csv").set_axis(sheet.index)
    sheet = sheet.dropna(subset="Age")
    table = counts.loc[sheet.index].div(sheet["Total.Read.Counts"], axis=0)
    in_both = (table > 0).groupby(sheet["pregnant"]).any().all()
    table = table.loc[:, (table == 0).mean().between(0.1, 0.9) & in_both]
    # The pregnant women's times are in weeks.
    scaled = pd.DataFrame(
        {"time": sheet["GA_Days"] * (1 + 6 * sheet["pregnant"]), "age": sheet["Age"]}
    )
    scaled = (scaled - scaled.min()) / (scaled.max() - scaled.min())
    return table, scaled.assign(subject=sheet["Subect_ID"], pregnant=sheet["pregnant"])


COUNTS = {
    "Romero": ("romero/counts.csv", "Subect_ID", "GA_Days"),
    "DiGiulio": ("digiulio/counts.csv.gz", "Subject", "weeks"),
    "Vincent": ("vincent/counts.csv.gz", "subject", "days"),
    "Zhou": ("zhou/counts.csv.gz", "subject", "visit"),
}


@cache
def counts(folder, name):
    """Return a study's counts, and each sample's subject and ranked time."""
    file, subject, time = COUNTS[name]
    table = pd.read_csv(folder / file).drop(columns=["SampleID", "sample"], errors="ignore")
    sheet = pd.read_csv((folder / file).with_name("samples.csv"))
    times = sheet.groupby(subject)[time]
    last = times.transform("size") - 1
    rank = times.rank(method="first", na_option="bottom") - 1
    samples = pd.DataFrame(
        {"subject": sheet[subject], "time": (rank - last / 2) / last.clip(lower=1)}
    )
    names = pd.Index([f"sample{number}" for number in range(len(table))])
    return table.set_axis(names), samples.set_axis(names)


def with_random_arm(samples, share, rng):
    subjects = samples["subject"].unique()
    treated = rng.choice(subjects, round(share * len(subjects)), replace=False)
    return samples.assign(arm=samples["subject"].isin(treated).astype(int))
