"""The test of several terms and difference curves: power, coverage of bands, and time."""

import time

import numpy as np
import pandas as pd

import zibrmix
from benchmarks.helpers import public_data
from benchmarks.helpers.common import make_parser, replicate, report, start, with_error
from benchmarks.random_labels.designs import choose_series, reordered
from benchmarks.random_labels.studies import pvalues_alone
from zibrmix.planning.draws import chances_kept, thin

N_SUBJECTS, N_VISITS, N_TAXA, FOLD = 40, 6, 12, 6
SPLINE = "ns(time, df=3)"
WHOLE = f"arm + arm:{SPLINE}"
# The treated arm's log ratio over time, from 0 to 1, in units of log(FOLD).
SHAPES = {
    "constant": lambda t: -0.7 + 0 * t,
    "growing": lambda t: -t,
    "transient": lambda t: -np.exp(-(((t - 0.4) / 0.2) ** 2)),
    "crossing": lambda t: 1.4 * (t - 0.5),
}
# A natural spline cannot take the bump; a parabola can stand in for it.
IN_THE_MODEL = SHAPES | {"transient": lambda t: -4 * t * (1 - t)}


def planted(rng, folder, shape):
    """Return real series with a random arm, in which every taxon has a difference curve."""
    name, runs = choose_series(folder, N_SUBJECTS, N_VISITS, rng)
    runs = np.concatenate([reordered(run, "real", rng) for run in runs])
    subject, visit = np.divmod(np.arange(len(runs)), N_VISITS)
    arm = rng.permutation(np.arange(N_SUBJECTS) % 2)[subject]
    times = (visit + rng.random(len(visit))) / N_VISITS
    table = public_data.counts(folder, name)[0].loc[runs]
    common = table.columns[(table > 0).mean() > 0.3]
    counts = table[rng.choice(common, min(N_TAXA, len(common)), replace=False)]
    highest = max(shape(np.linspace(0, 1, 101)).max(), 0)
    kept = chances_kept(FOLD, arm * shape(times), highest)
    depth = table.sum(axis=1)
    shares = pd.DataFrame(thin(counts, kept, rng), runs, counts.columns)
    columns = {"subject": subject, "arm": arm, "time": times, "depth": depth}
    return shares.div(depth, axis=0), pd.DataFrame(columns, runs)


def study_of(shares, samples, curve=SPLINE, **options):
    return zibrmix.fit_taxa(
        f"~ arm * {curve}" if curve else f"~ arm + {SPLINE}",
        shares,
        samples,
        "subject",
        scale="proportions",
        depth="depth",
        rarefy=False,
        **options,
    )


def joint_pvalues(study):
    tests = study.tests.query("part == 'joint'")
    return tests.pivot(index="taxon", columns="term", values="pvalue_robust")


def rejections(rng, folder, shape):
    data = planted(rng, folder, SHAPES[shape])
    with pvalues_alone():
        both = joint_pvalues(study_of(*data, test=[WHOLE, "arm", f"arm:{SPLINE}"]))
        additive = joint_pvalues(study_of(*data, None, test="arm"))["arm"]
    interaction = both[f"arm:{SPLINE}"]
    return [
        (both[WHOLE] < 0.05).mean(),
        (np.fmin(both["arm"], interaction) < 0.025).mean(),
        (np.fmin(additive, interaction) < 0.025).mean(),
    ]


def power_rows(n, arguments):
    names = ["Several terms", "Two tests", "Two tests, arm without the interaction"]
    found = {
        shape: np.array(
            replicate(
                rejections,
                n,
                (arguments.seed, k),
                arguments,
                folder=arguments.data,
                shape=shape,
            )
        )
        for k, shape in enumerate(SHAPES)
    }
    found["all"] = np.vstack(list(found.values()))
    for shape, power in found.items():
        yield {
            "Difference": shape,
            **dict(zip(names, map(with_error, power.T), strict=True)),
        }


def covers(rng, folder, shape):
    curve = IN_THE_MODEL[shape]
    study = study_of(
        *planted(rng, folder, curve),
        "poly(time, 2)" if shape == "transient" else SPLINE,
        test="arm:time",
        pairwise="arm | time",
        at={"time": np.linspace(0.05, 0.95, 7)},
    )
    rows = study.effect_sizes.query("measure == 'overall'").dropna(subset=["at", "pvalue"])
    truth = curve(rows["at"]) * np.log(FOLD)
    in_band = truth.between(rows["band_lower"], rows["band_upper"])
    return (
        in_band.groupby(rows["taxon"]).all().mean(),
        truth.between(rows["ci_lower"], rows["ci_upper"]).mean(),
    )


def coverage_rows(n, arguments):
    for k, shape in enumerate(SHAPES):
        key = arguments.seed, 10 + k
        found = replicate(covers, n, key, arguments, folder=arguments.data, shape=shape)
        bands, intervals = map(with_error, np.transpose(found))
        yield {"Difference": shape, "Bands": bands, "Pointwise intervals": intervals}


def time_rows(n, arguments):
    curves = {"pairwise": "arm | time", "at": {"time": np.linspace(0.05, 0.95, 12)}}
    study_of(
        *planted(np.random.default_rng(0), arguments.data, SHAPES["growing"])
    )  # warms up
    for curve in (SPLINE, "time"):
        seconds = np.zeros(2)
        for i in range(n):
            rng = np.random.default_rng([arguments.seed, 20, i])
            data = planted(rng, arguments.data, SHAPES["growing"])
            for k, options in enumerate([{}, curves]):
                began = time.process_time()
                study_of(*data, curve, test="arm + arm:time", **options)
                seconds[k] += time.process_time() - began
        yield {"Model": f"`arm * {curve}`", "With curves": f"{seconds[1] / seconds[0]:.1f}"}


if __name__ == "__main__":
    parser = make_parser(__doc__)
    studies = {
        "power": (power_rows, 25),
        "coverage": (coverage_rows, 12),
        "time": (time_rows, 3),
    }
    parser.add_argument("--only", nargs="+", choices=list(studies))
    parser.add_argument("--studies", type=int, help="in each row")
    parser.add_argument(
        "--seed", type=int, default=1, help="use another to choose a method"
    )
    arguments = start(parser, needs_data=True)
    if arguments.quick:
        N_TAXA, arguments.jobs = 2, 1
    for name in arguments.only or studies:
        rows, n = studies[name]
        n = 1 if arguments.quick else arguments.studies or n
        report(f"curves_{name}", list(rows(n, arguments)), arguments)
