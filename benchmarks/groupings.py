"""Several grouping factors: agreement with lmer, coverage, and the score test's level."""

import numpy as np
import pandas as pd

import zibrmix
from benchmarks.generators.grouped_data import TRUTH, simulate
from benchmarks.helpers import public_data
from benchmarks.helpers.common import clustered_share, replicate, report, start
from benchmarks.logit_normal import gains_over_lmer, ranges

GROUPS = ["outer", "subject"]


def covers(rng):
    rows = simulate(rng, 30, 120, 4)
    results = zibrmix.ZIBRMixed.from_formula("y ~ treat + time", rows, GROUPS).fit("quad")
    limits, truth = results.conf_int(params=list(TRUTH)), pd.Series(TRUTH)
    return (limits[0] <= truth) & (truth <= limits[1]) & results.converged


def study_tests(formula, table, samples):
    study = zibrmix.fit_taxa(
        formula, table, samples, GROUPS, scale="proportions", method="quad"
    )
    return study.tests.dropna(subset="pvalue_robust")


def simulated_nulls(rng, formula, **design):
    rows = simulate(rng, effect=0.0, drift=0.7, **design).rename(index=str)
    rows["batch"] = rows["outer"] % 2
    return study_tests(formula, rows[["y"]], rows.drop(columns="y"))


def real_nulls(rng, formula, folder):
    """Twelve women stand for cages, and thirds of their samples for mice."""
    counts, samples = public_data.counts(folder, rng.choice(["Romero", "DiGiulio"]))
    sizes = samples["subject"].value_counts()
    cages = rng.choice(sizes.index[sizes >= 6], 12, replace=False)
    samples = samples[samples["subject"].isin(cages)].rename(columns={"subject": "outer"})
    third = pd.cut(samples["time"], 3, labels=False)
    samples = samples.assign(
        subject=samples["outer"].astype(str) + "-" + third.astype(str),
        treat=samples["outer"].isin(cages[: rng.choice([3, 6])]),
    )
    table = counts.div(counts.sum(axis=1), axis=0).loc[samples.index]
    return study_tests(
        formula,
        table[rng.choice(table.columns[(table > 0).mean() >= 0.1], 3, False)],
        samples,
    )


def level_rows(n, arguments):
    cages = {"n_outer": 12, "n_subjects": 48, "n_visits": 4}
    runs = {"n_outer": 10, "n_subjects": 30, "n_visits": 5, "crossed": True}
    designs = [
        ("12 cages, simulated", simulated_nulls, "~ treat + time", cages, n),
        ("12 cages, real", real_nulls, "~ treat", {"folder": arguments.data}, n // 3),
        ("30 subjects by 10 runs", simulated_nulls, "~ treat + time + batch", runs, n // 2),
    ]
    for key, (name, function, formula, options, count) in enumerate(designs):
        if function is real_nulls and not arguments.data.is_dir():
            continue
        found = replicate(function, count, [5, key], arguments, formula=formula, **options)
        tests = pd.concat(each.assign(run=i) for i, each in enumerate(found))
        for term, rows in tests.groupby("term", sort=False):
            parts = rows.groupby("part", sort=False)
            shares = {
                part.capitalize(): clustered_share(each, 0.05) for part, each in parts
            }
            yield {"Design": name, "Term": term, **shares}


def lmer_rows():
    rng = np.random.default_rng(6)
    sides = {"Intercepts": "(1 | outer)", "Outer slope": "(1 + time | outer)"}
    for name, crossed in (("Nested", False), ("Crossed", True)):
        frames = [simulate(rng, 15, 60, 5, crossed, drift=0.5) for _ in range(10)]
        terms = [f"treat + time + (1 | subject) + {side}" for side in sides.values()]
        gains = gains_over_lmer(frames, terms)
        for k, label in enumerate(sides):
            yield {"Design": name, "Random": label, **ranges(gains[:, k])}


if __name__ == "__main__":
    arguments = start(__doc__)
    n = 3 if arguments.quick else 500
    if not arguments.quick:
        report("groupings_lmer", list(lmer_rows()), arguments)
    shares = np.mean(replicate(covers, n, [4], arguments), axis=0)
    rows = [
        {"Coefficient": f"`{name}`", "Coverage": f"{share:.1%}"}
        for name, share in zip(TRUTH, shares, strict=True)
    ]
    report("groupings_coverage", rows, arguments)
    report("groupings_level", list(level_rows(n, arguments)), arguments)
