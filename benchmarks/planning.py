"""Plans from a pilot of 30 subjects, against whole studies of the other subjects."""

import time

import joblib
import numpy as np
import pandas as pd

import zibrmix
from benchmarks.helpers import public_data
from benchmarks.helpers.common import make_parser, quietly, report, start
from benchmarks.random_labels.studies import pvalues_alone
from zibrmix.planning.designs import DESIGNS, draw_samples
from zibrmix.planning.draws import chances_kept, thin

N_PILOT, FEWEST_OTHERS, N_SUBJECTS, N_TAXA, N_SPLITS = 30, 15, 40, 8, 5
SCENARIOS = {"arm": (2, 0.25), "arm by time": (3, 0.2), "before and after": (2, 3.0)}


def split(folder, name, n_visits, rng):
    """Return the counts, the pilot's samples, the others' series, and some common taxa."""
    table, samples = public_data.counts(folder, name)
    samples = samples[table.sum(axis=1) > 0].sort_values("time")
    series = [own.index for _, own in samples.groupby("subject") if len(own) >= n_visits]
    series = [series[k] for k in rng.permutation(len(series))]
    pilot = samples.loc[np.concatenate(series[:N_PILOT])]
    common = table.columns[(table.loc[pilot.index] > 0).mean() >= 0.2]
    taxa = list(rng.choice(common, min(N_TAXA, len(common)), replace=False))
    return table, pilot, [own.to_numpy() for own in series[N_PILOT:]], taxa


def whole_study(table, series, taxa, design, rng):
    """Draw a study and give it to `fit_taxa`; return which taxa it rejects."""
    (n_visits, fold), design = SCENARIOS[design], DESIGNS[design]
    sheet = draw_samples(design, series, N_SUBJECTS, n_visits, 0.5, 0, rng)
    counts = table.loc[sheet.pop("row")]
    sheet["depth"] = counts.sum(axis=1).to_numpy()
    kept = thin(counts[taxa], chances_kept(fold, *design.exposure(sheet)), rng)
    names = [f"s{k}" for k in sheet.index]
    tests = zibrmix.fit_taxa(
        f"~ {design.terms}",
        pd.DataFrame(kept / sheet[["depth"]].to_numpy(), names, taxa),
        sheet.set_axis(names),
        "subject",
        test=design.test,
        scale="proportions",
        depth="depth",
    ).tests
    joint = tests[tests["part"] == "joint"].set_index("taxon")["pvalue_robust"]
    return (joint.reindex(taxa) <= 0.05).to_numpy()


def planned(table, pilot, taxa, design, fold_change, n_sim, rng):
    return zibrmix.plan_study(
        table.loc[pilot.index],
        pilot,
        "subject",
        fold_change=fold_change,
        n_subjects=N_SUBJECTS,
        n_visits=SCENARIOS[design][0],
        time="time",
        design=design,
        n_sim=n_sim,
        taxa=taxa,
        rng=rng,
    ).power


def compared(name, design, number, arguments):
    rng = np.random.default_rng([arguments.seed, number, len(design), *name.encode()])
    table, pilot, others, taxa = split(arguments.data, name, SCENARIOS[design][0], rng)
    if len(others) < FEWEST_OTHERS:
        return None
    n, began = arguments.draws, time.process_time()
    rows = planned(table, pilot, taxa, design, SCENARIOS[design][1], n, rng)
    seconds = (time.process_time() - began) / n
    began = time.process_time()
    whole_study(table, others, taxa, design, rng)
    rows["time"] = seconds / (time.process_time() - began)
    rows["null"] = planned(table, pilot, taxa, design, 1, -(-n // 3), rng)["power"]
    with pvalues_alone():
        found = [whole_study(table, others, taxa, design, rng) for _ in range(n)]
    return rows.assign(truth=np.mean(found, axis=0), design=design, data=name)


def summarised(rows):
    errors = rows["power"] - rows["truth"]
    is_held = rows["truth"].between(rows["power_lower"], rows["power_upper"])
    return {
        "Taxa": len(rows),
        "True power": f"{rows['truth'].mean():.2f}",
        "Mean error": f"{errors.mean():+.3f}",
        "Median size of an error": f"{errors.abs().median():.3f}",
        "Limits hold the truth": f"{is_held.mean():.2f}",
        "Their width": f"{(rows['power_upper'] - rows['power_lower']).median():.2f}",
        "Power at no change": f"{rows['null'].mean():.3f}",
        "Time of a draw": f"{rows['time'].median():.2f}",
    }


if __name__ == "__main__":
    parser = make_parser(__doc__)
    parser.add_argument(
        "--draws", type=int, default=50, help="for a plan, and for its truth"
    )
    parser.add_argument(
        "--seed", type=int, default=1, help="use another to choose a method"
    )
    arguments = start(parser, needs_data=True)
    names = list(public_data.COUNTS)
    if arguments.quick:
        N_TAXA, names, arguments.draws, arguments.jobs = 2, ["Romero"], 2, 1
    calls = (
        joblib.delayed(quietly)(compared, name, design, number, arguments)
        for design in SCENARIOS
        for name in names
        for number in range(1 if arguments.quick else N_SPLITS)
    )
    rows = pd.concat(joblib.Parallel(arguments.jobs)(calls))
    groups = [*rows.groupby("design"), *rows.groupby("data")]
    report("planning", [{"": key, **summarised(own)} for key, own in groups], arguments)
