"""Studies of proportions alone, where one arm has a fifth of the reads, or as many."""

import numpy as np

import zibrmix
from benchmarks.generators import typical
from benchmarks.helpers.common import replicate, report, share, start
from benchmarks.random_labels import designs, pairs
from benchmarks.random_labels.studies import pvalues_alone
from zibrmix.planning.draws import thin

SHARE_OF_READS = 0.2
SETTINGS = {"By default": "auto", "With `rarefy=False`": False}


def lists(rng, folder, n_taxa, is_planted):
    """Return, for each setting, if a true null is listed, and the share of changes."""
    cell = next(c for c in pairs.cells() if (c["fold"] > 1) == is_planted)
    cell = cell | {"taxa": "any"}
    study = pairs.draw(cell, 0, n_taxa, rng.integers(2**31), folder)[1]
    counts, depth = study.counts, study.samples["depth"].to_numpy()
    if not is_planted:
        kept = np.where(study.samples["arm"] == "b", SHARE_OF_READS, 1)
        others = thin(depth - counts.sum(axis=1), kept, rng)
        counts = counts * 0 + thin(counts, kept, rng)
        depth = counts.sum(axis=1).to_numpy() + others
    changed, found = study.truth.index[study.truth["change"] != "none"], []
    for rarefy in SETTINGS.values():
        with pvalues_alone():
            tests = zibrmix.fit_taxa(
                f"~ {designs.DESIGNS['arm'].terms}",
                counts.div(np.maximum(depth, 1), axis=0),
                study.samples.drop(columns="depth"),
                "subject",
                test="arm",
                scale="proportions",
                not_taxa=[],
                rarefy=rarefy,
            ).tests
        listed = tests.query("part == 'joint' and qvalue_robust <= 0.05")["taxon"]
        is_true = listed.isin(changed)
        found.append([(~is_true).any(), is_true.sum() / max(len(changed), 1)])
    return found


if __name__ == "__main__":
    arguments = start(__doc__, needs_data=True)
    n, n_taxa = (1, 24) if arguments.quick else (60, typical.N_TAXA)
    null, planted = (
        np.array(
            replicate(
                lists,
                n if not is_planted or arguments.quick else n // 2,
                [1, is_planted],
                arguments,
                folder=arguments.data,
                n_taxa=n_taxa,
                is_planted=is_planted,
            )
        )
        for is_planted in (False, True)
    )
    rows = [
        {
            "Analysis": name,
            "Unequal depth: null studies with a discovery": share(null[:, k, 0] > 0),
            "Equal depth: power": f"{planted[:, k, 1].mean():.3f}",
        }
        for k, name in enumerate(SETTINGS)
    ]
    report("depth_from_proportions", rows, arguments)
