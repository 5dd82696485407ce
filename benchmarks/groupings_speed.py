"""A second grouping factor: time beside glmmTMB, and how time and memory grow."""

import numpy as np
from threadpoolctl import threadpool_limits

import zibrmix
from benchmarks import glmmtmb
from benchmarks.common import hardware, report, seconds, start
from benchmarks.grouped_data import simulate
from benchmarks.scaling import in_fresh_process, peak_megabytes

TERMS = "treat + time + (1 | outer) + (1 | subject)"


def fit(rows, method="saem"):
    results = zibrmix.ZIBRMixed.from_formula(f"y ~ {TERMS}", rows).fit(method)
    assert results.converged
    return results.llf, results.llf_mcse, results.bse


def beside_glmmtmb(name, crossed, repeats):
    """Return a row of geometric means over three data sets."""
    found = []
    for seed in range(3):
        rows = simulate(np.random.default_rng(seed), 25, 200, 5, crossed)
        ((theirs, llf),) = glmmtmb.time_fits(
            rows, [(f"y ~ {TERMS}", f"~ {TERMS}")], repeats
        )
        ours = [seconds(lambda r=rows, m=m: fit(r, m), repeats) for m in ("saem", "quad")]
        exact, mcse, _ = fit(rows)
        found.append([theirs, *ours, llf - exact, mcse])
    theirs, saem, quad = np.exp(np.log(np.array(found)[:, :3]).mean(axis=0))
    error, mcse = np.mean(found, axis=0)[3:]
    return {
        "Design": name,
        "glmmTMB, ms": f"{1e3 * theirs:.0f}",
        "Its llf error": f"{error:+.1f}",
        "Our `llf_mcse`": f"{mcse:.1g}",
        "SAEM": f"{theirs / saem:.1f}x",
        "Quadrature": f"{theirs / quad:.1f}x",
    }


def large(n_sites):
    threadpool_limits(1, "blas")
    rows = simulate(np.random.default_rng(0), n_sites, 20 * n_sites, 10)
    return seconds(lambda: fit(rows), 1), peak_megabytes()


if __name__ == "__main__":
    arguments = start(__doc__)
    designs = (("Nested", False), ("Crossed", True))
    rows = [beside_glmmtmb(*design, 1 if arguments.quick else 3) for design in designs]
    report(
        "groupings_speed", rows, arguments, f"{hardware()}; glmmTMB {glmmtmb.version()}."
    )
    rows = []
    for n_sites in (5, 50) if arguments.quick else (50, 500):
        taken, peak = in_fresh_process(large, n_sites)
        sizes = {
            "Rows": f"{200 * n_sites:,}",
            "Subjects": f"{20 * n_sites:,}",
            "Sites": n_sites,
        }
        rows.append(
            {**sizes, "Seconds": f"{taken:.2g}", "Peak of the process, MB": f"{peak:.0f}"}
        )
    report("groupings_scaling", rows, arguments)
