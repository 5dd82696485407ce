"""How time, memory and Monte Carlo error grow with size, and the gain of threads."""

import multiprocessing
import resource
import sys
from functools import partial
from timeit import timeit

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import zibrmix
from benchmarks.helpers.common import hardware, make_parser, model, quietly, report, start


def peak_megabytes():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def measure(n_subjects):
    threadpool_limits(1, "blas")
    rows, found = zibrmix.simulate_data(n_subjects, 10), {}

    def run(n_jobs):
        results = model("y ~ treat + time", rows).fit(n_jobs=n_jobs)
        found[n_jobs] = (results.llf_mcse, results.llf, *results.params, *results.bse)

    # Sizes are timed minutes apart, and the best time is the least moved by other load.
    rounds = [
        [timeit(partial(run, n_jobs), number=1) for n_jobs in (1, 2)]
        for _ in range(9 if n_subjects < 50_000 else 3)
    ]
    one, two = np.min(rounds, axis=0)
    assert found[1] == found[2]
    return one, two, found[1][0], peak_megabytes()


def in_fresh_process(function, *arguments):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def measure_study(n_features, n_samples):
    threadpool_limits(1, "blas")
    rng, subject = np.random.default_rng(1), np.arange(n_samples) // 5
    sheet = pd.DataFrame({"subject": subject, "arm": subject % 2})
    effects = rng.normal(size=(n_samples // 5, n_features))[subject]
    effects[:, : n_features // 100] += 2 * sheet[["arm"]].to_numpy()
    counts = pd.DataFrame(rng.poisson(rng.gamma(0.5, 20 * np.exp(effects))))
    options = {"details": "discoveries", "rarefy": False, "disp": False}
    call = partial(zibrmix.fit_taxa, "~ arm", counts.add_prefix("f"), sheet, "subject")
    return timeit(partial(quietly, call, **options), number=1), peak_megabytes()


def wide_studies(arguments):
    rows = []
    for shape in [(1000, 100), (1000, 500), (10_000, 500)]:
        seconds, peak = in_fresh_process(measure_study, *shape)
        cells = [f"{shape[0]:,}", shape[1], f"{seconds:.0f}", f"{peak:.0f}"]
        names = ["Features", "Samples", "Seconds", "Peak of the process, MB"]
        rows.append(dict(zip(names, cells, strict=True)))
    report("wide", rows, arguments)


if __name__ == "__main__":
    parser = make_parser(__doc__)
    parser.add_argument("--wide", action="store_true", help="time studies, not single fits")
    arguments, table, previous = start(parser), [], None
    if arguments.wide:
        sys.exit(wide_studies(arguments))
    for n_subjects in [100] if arguments.quick else [100, 1000, 10_000, 100_000]:
        one, two, mcse, peak = in_fresh_process(measure, n_subjects)
        table.append(
            {
                "Rows": f"{10 * n_subjects:,}",
                "Seconds": f"{one:.3g}",
                "Against the row above": f"{one / previous:.1f}x" if previous else "",
                "Gain of 2 threads": f"{one / two:.2f}x",
                "Peak of the process, MB": f"{peak:.0f}",
                "`llf_mcse`": f"{mcse:.1g}",
            }
        )
        previous = one
    report("scaling", table, arguments, f"{hardware()}.")
