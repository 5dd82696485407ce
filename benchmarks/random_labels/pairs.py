"""Each design with and without planted changes, for level and power side by side."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.generators import typical
from benchmarks.helpers.common import PEER_SCRIPTS, run_r
from benchmarks.random_labels import designs, studies
from benchmarks.random_labels.choices import DEFAULT_MODEL
from zibrmix.inference.hypotheses.wald import adjust_pvalues

LINDA = "LinDA"
CHANGES = ["thinned"] * 9 + ["lost"] * 3
# The design, its subjects, the fold change, and how its data differ from the usual.
GROUPS = {
    "small designs": [
        ("arm", 40, 8, {}),
        ("arm", 12, 30, {}),
        ("arm", 8, 100, {}),
        ("before and after", 20, 8, {}),
        ("before and after", 8, 100, {}),
        ("five visits", 12, 30, {}),
        ("arm by time", 24, 30, {}),
        ("arm by four visits", 24, 30, {}),
    ],
    "hard designs": [
        ("eleven visits", 9, 30, {"missed": True, "share_missed": 0.15}),
        ("blocks", 6, 10, {}),
        ("blocks", 12, 4, {}),
        ("real trend", 8, 30, {}),
        ("real visits", 8, 30, {}),
        ("trend", 18, 30, {"taxa": "rare", "missed": True, "share_missed": 0.04}),
        ("small arm", 50, 4, {}),
    ],
    "other designs": [
        (name, 24, 4 if "exposure" in name else 20, {})
        for name in designs.CROSSED
        if name not in ("arm", "before and after", "arm by time")
    ],
}


def cells():
    """Yield each design's null cell, and then its planted one."""
    usual = {**DEFAULT_MODEL, "missed": False, "taxa": "a fifth", "depth": "equal"}
    for group, members in GROUPS.items():
        for design, subjects, fold, unusual in members:
            label = f"{design}, {subjects} ({fold})"
            cell = {"design": design, "subjects": subjects, **usual, **unusual}
            for planted in (1, fold):
                yield cell | {"group": group, "label": label, "fold": planted}


def draw(cell, number, n_taxa, seed, folder):
    """Return the data set's name and a study. At most a fifth of its taxa change."""
    rng = studies.stream(seed, number, "pair", cell["label"], cell["fold"])
    if cell["design"] == "small arm":
        name, study = designs.draw_small_arm(cell, n_taxa, rng)
    else:
        name, study = designs.draw(cell, n_taxa, folder, rng)
    if cell["fold"] == 1:
        return name, study
    exposed = designs.exposure(study.samples, cell["design"])
    subject = pd.factorize(study.samples["subject"])[0]
    changes = rng.permutation(CHANGES)[: study.counts.shape[1] // 5]
    for taxon, change in zip(study.counts, changes, strict=False):
        sign = rng.choice([-1, 1])
        falls = exposed if sign < 0 else 1 - exposed
        study.counts[taxon] = typical.changed(
            study.counts[taxon].to_numpy(), change, falls, subject, rng, cell["fold"]
        )
        study.truth.loc[taxon, ["change", "sign"]] = change, sign
    return name, study


def own_study(cell, *arguments):
    name, study = draw(cell, *arguments)
    options = studies.arguments_of(cell) | {"pairwise": None}
    return studies.analyse(study, **options).assign(data=name)


def linda_study(cell, *arguments):
    name, study = draw(cell, *arguments)
    design = designs.DESIGNS[cell["design"]]
    pvalues = linda_pvalues(study, design.terms, design.test, cell["design"] == "cages")
    rows = pd.DataFrame({"taxon": study.counts.columns, "pvalue": pvalues})
    rows = rows.assign(qvalue=adjust_pvalues(rows["pvalue"], "fdr_bh"), measure="joint")
    rows = rows.assign(source="test", status="ok", error="", seconds=np.nan, data=name)
    return rows.join(study.truth.rename(columns={"sign": "true_sign"}), on="taxon")


def linda_pvalues(study, terms, test, has_cages):
    table = study.proportions
    numbered = table.set_axis(range(table.shape[1]), axis=1).add_prefix("taxon")
    terms += " + (1 | cage)" * has_cages
    with tempfile.TemporaryDirectory() as scratch:
        study.samples.join(numbered).to_csv(path := Path(scratch, "data.csv"))
        output = run_r(PEER_SCRIPTS / "linda.R", path, terms, test)
    return np.array(output.replace("NA", "nan").split(), float)
