"""Size and coverage of effects, and peers' lists, on typical studies of real counts."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import zibrmix
from benchmarks.generators import typical
from benchmarks.helpers import public_data
from benchmarks.helpers.common import (
    PEER_SCRIPTS,
    make_parser,
    replicate,
    report,
    run_r,
    start,
    with_error,
)
from zibrmix.inference.hypotheses.wald import adjust_pvalues

PEERS = {"`glmer`, `lmer`": "glmer_lmer.R", "LinDA": "linda.R"}
MEASURES = ["overall", "abundance", "presence"]


def draw(rng, folder, name, design):
    return typical.plant(*public_data.counts(folder, name), design, rng, typical.N_TAXA)


def outcome(found, study):
    """Return the false discovery proportion and the power."""
    true = len(study.affected & set(found))
    return (len(found) - true) / max(len(found), 1), true / max(len(study.affected), 1)


def peer_list(script, study, model):
    """Return the taxa that an R script's p-values find, with the smallest corrected."""
    table = study.proportions
    numbered = table.set_axis(range(table.shape[1]), axis=1).add_prefix("taxon")
    with tempfile.TemporaryDirectory() as scratch:
        study.samples.join(numbered).to_csv(path := Path(scratch, "data.csv"))
        output = run_r(PEER_SCRIPTS / script, path, *model)
    values = np.array(output.replace("NA", "nan").split(), float)
    parts = pd.DataFrame(values.reshape(table.shape[1], -1))
    joint = 1 - (1 - parts.min(axis=1)) ** parts.count(axis=1)
    qvalues = adjust_pvalues(joint.where(parts.count(axis=1) > 0), "fdr_bh")
    return table.columns[qvalues <= 0.05]


def ours(rng, folder, name, design, depth="depth"):
    study = draw(rng, folder, name, design)
    terms, term = typical.MODELS[design]
    results = zibrmix.fit_taxa(
        f"~ {terms}",
        study.proportions,
        study.samples,
        "subject",
        test=term,
        scale="proportions",
        depth=depth,
    )
    found = results.discoveries(0.05).query("part == 'joint'")["taxon"]
    effects = results.effect_sizes.join(study.truth, on="taxon")
    return effects, {"zibrmix": outcome(found, study)}


def theirs(rng, folder, name, design):
    study = draw(rng, folder, name, design)
    lists = {m: peer_list(file, study, typical.MODELS[design]) for m, file in PEERS.items()}
    return None, {method: outcome(found, study) for method, found in lists.items()}


def run(function, n, designs, arguments, **options):
    """Return all studies' effects, and the FDR and power of each study's lists."""
    effects, lists = [], []
    for number, name in enumerate(public_data.COUNTS):
        for design in designs:
            key = [arguments.seed, number, list(typical.MODELS).index(design)]
            cell = {"folder": arguments.data, "name": name, "design": design}
            runs = replicate(function, n, key, arguments, **cell, **options)
            for study, (table, found) in enumerate(runs):
                if table is not None:
                    effects.append(table.assign(data=name, design=design))
                lists += [(m, design, study, *values) for m, values in found.items()]
    columns = ["method", "design", "study", "FDR", "Power"]
    return pd.concat(effects or [pd.DataFrame()]), pd.DataFrame(lists, columns=columns)


def excludes(effects, value):
    return (effects["ci_lower"] > value) | (effects["ci_upper"] < value)


def size_rows(effects, measures):
    """Judge the common taxa that keep an eighth of their reads in one of two groups."""
    chosen = effects.query(
        "change == 'eighth' and prevalence >= 0.25 and design in @typical.TWO_GROUPS"
    ).dropna(subset="pvalue")
    for measure in measures:
        own = chosen[chosen["measure"] == measure]
        for name, rows in [*own.groupby("data", sort=False), ("All", own)]:
            truth = rows["sign"] * np.log(typical.FOLD)
            is_open = np.isinf(rows["ci_upper"] - rows["ci_lower"])
            yield {
                "Measure": measure,
                "Data": name,
                "Taxa": len(rows),
                "Share recovered": f"{np.median(rows['estimate'] / truth):.2f}",
                "Coverage": f"{1 - excludes(rows, truth).mean():.3f}",
                "Exclude 1": f"{excludes(rows, 0).mean():.2f}",
                "Not closed": f"{is_open.mean():.2f}",
            }


def level_rows(effects):
    tested = effects.dropna(subset="pvalue")
    for design, rows in tested.groupby("design", sort=False):
        nulls = rows[rows["change"] == "none"]
        excluded = excludes(nulls, 0).groupby(nulls["measure"]).mean()
        row = {name.capitalize(): f"{excluded[name]:.3f}" for name in MEASURES}
        disagreeing = (excludes(rows, 0) != (rows["pvalue"] < 0.05)).sum()
        yield {"Design": design, **row, "Disagree": f"{disagreeing} of {len(rows):,}"}


def list_rows(lists):
    for design, rows in [*lists.groupby("design", sort=False), ("All", lists)]:
        row = {"Design": design}
        for method, own in rows.groupby("method", sort=False):
            row[f"{method}: FDR"] = with_error(own["FDR"])
            row[f"{method}: power"] = f"{own['Power'].mean():.3f}"
        yield row


if __name__ == "__main__":
    parser = make_parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=["default", "no-depths", "peers"])
    parser.add_argument(
        "--seed", type=int, default=1, help="use another to choose a method"
    )
    parser.add_argument("--studies", type=int, default=12, help="in each cell")
    arguments = start(parser, needs_data=True)
    n, designs = arguments.studies, list(typical.MODELS)
    if arguments.quick:
        n, typical.N_TAXA, arguments.jobs, designs = 1, 14, 1, designs[:3]
    wanted = arguments.only or ["default", "no-depths", "peers"][: 3 - arguments.quick]
    if "default" in wanted:
        effects, _ = run(ours, n, designs, arguments)
        report("effects_size", size_rows(effects, MEASURES[:2]), arguments)
        report("effects_level", level_rows(effects), arguments)
    if "no-depths" in wanted:
        chosen = [design for design in designs if design in typical.TWO_GROUPS]
        effects, _ = run(ours, n, chosen, arguments, depth=None)
        excluded = excludes(effects.query("change == 'none' and measure == 'overall'"), 0)
        footnote = f"Of the true nulls, {excluded.mean():.3f} are excluded."
        report("effects_no_depths", size_rows(effects, MEASURES[:1]), arguments, footnote)
    if "peers" in wanted:  # far slower, so they get the first fifth of the studies
        few = max(n // 5, 1)
        own = run(ours, few, designs, arguments)[1]
        both = pd.concat([own, run(theirs, few, designs, arguments)[1]])
        report("effects_peers", list_rows(both), arguments)
