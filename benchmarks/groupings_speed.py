"""Several grouping factors: time beside glmmTMB, reliability, and time at scale."""

import time
from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy.stats import gmean
from threadpoolctl import threadpool_limits

import zibrmix
from benchmarks.generators import designs
from benchmarks.generators.grouped_data import simulate
from benchmarks.helpers import glmmtmb
from benchmarks.helpers.common import (
    hardware,
    make_parser,
    replicate,
    report,
    seconds,
    start,
)
from benchmarks.scaling import in_fresh_process, peak_megabytes

TERMS = "treat + time + (1 | outer) + (1 | subject)"
SAMPLED = [
    *(designs.meadows, designs.nests, designs.reefs),
    *(designs.observers, designs.runs, designs.farms, designs.pruned),
]
WITH_ZERO_VARIANCES = [
    (designs.meadows, "x0 + x1 + x2 + x3", ["region", "meadow", "transect"]),
    (designs.leaves, "x0", ["year", "site", "plot", "plant"]),
]


def fit(rows):
    results = zibrmix.ZIBRMixed.from_formula(f"y ~ {TERMS}", rows).fit()
    assert results.converged
    return results.llf, results.llf_mcse, results.bse


def fit_design(design, formula=None):
    model = zibrmix.ZIBRMixed.from_formula(
        formula or design.formula, design.data, **design.options
    )
    results = model.fit(reml=design.reml)
    return results, results.bse


def beside_glmmtmb(make, reml, repeats):
    """Return a design's row of the table, and how many times faster we are."""
    design = replace(make(np.random.default_rng(1)), reml=reml)
    pair = f"{design.response} ~ {design.terms}", f"~ {design.presence or 0}"
    ((theirs, llf),) = glmmtmb.time_fits(
        design.data, [pair], repeats, design.r_family, reml
    )
    ours, (results, _) = seconds(lambda: fit_design(design), repeats), fit_design(design)
    assert results.converged
    row = {
        "Design": f"`{make.__name__}`" + ", REML" * reml,
        "Rows": f"{len(design.data):,}",
        "Levels": ", ".join(map(str, results._fit.solution.n_levels)),
        "Zeros": "yes" if design.presence else "",
        "glmmTMB, ms": f"{1e3 * theirs:.0f}",
        "Its llf error": "" if reml else f"{llf - results.llf:+.2f}",
        "Our `llf_mcse`": f"{results.llf_mcse:.3f}",
        "Times faster": f"{theirs / ours:.1f}",
    }
    return row, theirs / ours


def error_over_seeds(make, n_seeds):
    """Set the reported Monte Carlo error beside the true one."""
    design = make(np.random.default_rng(1))
    model = zibrmix.ZIBRMixed.from_formula(design.formula, design.data, **design.options)
    fits = [model.fit(rng=seed) for seed in range(n_seeds)]
    reported = np.sqrt(np.mean([each.llf_mcse**2 for each in fits]))
    exact = model.fit(control=zibrmix.SAEMControl(mcse_tolerance=reported / 6)).llf
    true = np.sqrt(np.mean([(each.llf - exact) ** 2 for each in fits]))
    return {
        "Design": f"`{make.__name__}`",
        "`llf_mcse`": f"{reported:.4f}",
        "True error": f"{true:.4f}",
        "Ratio": f"{true / reported:.2f}",
    }


def one_seed(rng, make, fixed, factors):
    """Return whether a fit is sound, its time, and the most that a submodel exceeds it."""

    def with_factors(kept):
        return fit_design(design, f"y ~ {fixed}" + "".join(f" + (1 | {f})" for f in kept))

    design = make(rng)
    with_factors(factors)  # keeps a new process's imports out of the time
    began = time.process_time()
    results, bse = with_factors(factors)
    taken = time.process_time() - began
    subsets = (kept for n in range(len(factors)) for kept in combinations(factors, n))
    best = max(with_factors(kept)[0].llf for kept in subsets)
    return results.converged and bse.notna().all(), taken, best - results.llf


def reliability(make, fixed, factors, arguments):
    n, options = 2 if arguments.quick else 200, {"fixed": fixed, "factors": factors}
    found = np.array(replicate(one_seed, n, [1], arguments, make=make, **options))
    return {
        "Design": f"`{make.__name__}`",
        "Converged, with all standard errors": f"{found[:, 0].sum():.0f} of {n}",
        "Furthest below a submodel": f"{max(found[:, 2].max(), 0):.4f}",
        "Longest over median time": f"{found[:, 1].max() / np.median(found[:, 1]):.1f}",
    }


def large(n_sites):
    threadpool_limits(1, "blas")
    rows = simulate(np.random.default_rng(0), n_sites, 20 * n_sites, 10)
    return seconds(lambda: fit(rows), 1), peak_megabytes()


def scaling(n_sites):
    taken, peak = in_fresh_process(large, n_sites)
    return {
        "Rows": f"{200 * n_sites:,}",
        "Subjects": f"{20 * n_sites:,}",
        "Sites": n_sites,
        "Seconds": f"{taken:.2g}",
        "Peak of the process, MB": f"{peak:.0f}",
    }


if __name__ == "__main__":
    parser = make_parser(__doc__)
    parser.add_argument("--only", choices=["speed", "singular", "mcse", "seeds", "scaling"])
    arguments = start(parser)
    by_reml = [(make, True) for make in designs.BY_REML]
    tables = {
        "speed": [(make, False) for make in designs.BY_ML] + by_reml,
        "singular": [(make, False) for make in designs.SINGULAR],
    }
    for name in (name for name in tables if arguments.only in (None, name)):
        repeats = 1 if arguments.quick else 5
        found = (beside_glmmtmb(*case, repeats) for case in tables[name])
        rows, ratios = zip(*found, strict=True)
        footnote = (
            f"The geometric mean is {gmean(ratios):.1f}. {hardware()}; glmmTMB "
            f"{glmmtmb.version()}."
        )
        report(f"groupings_{name}", list(rows), arguments, footnote)
    if arguments.only in (None, "mcse"):
        rows = [error_over_seeds(make, 3 if arguments.quick else 100) for make in SAMPLED]
        report("groupings_mcse", rows, arguments)
    if arguments.only in (None, "seeds"):
        rows = [reliability(*model, arguments) for model in WITH_ZERO_VARIANCES]
        report("groupings_seeds", rows, arguments)
    if arguments.only in (None, "scaling"):
        rows = [scaling(n_sites) for n_sites in ((5, 50) if arguments.quick else (50, 500))]
        report("groupings_scaling", rows, arguments)
