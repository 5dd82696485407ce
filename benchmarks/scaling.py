"""How time, memory and Monte Carlo error grow with size, and the gain of threads."""

import multiprocessing
import resource
import sys
from functools import partial
from timeit import timeit

import numpy as np
from threadpoolctl import threadpool_limits

import zibrmix
from benchmarks.helpers.common import hardware, model, report, start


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


if __name__ == "__main__":
    arguments, table, previous = start(__doc__), [], None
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
