"""How many times faster than R single fits and whole studies are, in one run."""

import numpy as np
from scipy.stats import gmean

from benchmarks.helpers import glmmtmb, many_taxa, single_fits
from benchmarks.helpers.common import hardware, report, start, vector_sets
from benchmarks.scaling import peak_megabytes

FITS = ("Default fit", '`method="quad"`', "With a random slope")


def ratio_row(benchmark, peer, ratios):
    by_set = zip(vector_sets(), ratios, strict=True)
    return {"Benchmark": benchmark, "Peer": peer} | {
        f"Times faster, {name}": f"{ratio:.0f}x" for name, ratio in by_set
    }


def time_fits(arguments):
    """Report each case, and return the geometric means."""
    table, all_ratios = [], []
    for name, *case in single_fits.cases(arguments.data):
        theirs, ours, error, ratios = single_fits.measure(
            *case, 1 if arguments.quick else 5
        )
        all_ratios.append(ratios)
        by_method = zip(single_fits.METHODS, ratios[:, 0], strict=True)
        table.append(
            {
                "Case": name,
                "glmmTMB, ms": f"{1e3 * theirs:.0f}",
                "Its llf error": f"{error:+.2f}",
                "SAEM, ms": f"{1e3 * ours:.1f}",
            }
            | {method: f"{ratio:.0f}x" for method, ratio in by_method}
        )
    report("speed", table, arguments)
    means = zip(FITS, gmean(np.array(all_ratios)), strict=True)
    return [ratio_row(name, "glmmTMB", ratios) for name, ratios in means]


def time_studies(studies, arguments):
    """Report each study's seconds, and return the ratios."""
    table, rows = [], []
    for name, (taxa, sheet) in studies.items():
        for family, (peer, _) in many_taxa.PEERS.items():
            theirs, ours = many_taxa.measure(taxa, sheet, family, arguments.quick)
            label = f"{name}, {taxa.shape[1]:,} taxa, `{family}`"
            seconds = {"Our seconds": f"{ours[0]:.1f}", "R's seconds": f"{theirs:.0f}"}
            table.append({"Study": label, **seconds})
            rows.append(ratio_row(label, peer, theirs / np.array(ours)))
    tenfold, two_cores = many_taxa.scaling(*studies["Simulated"])
    footnote = (
        f"The first study takes {tenfold:.1f} times as long as a tenth of its taxa, and "
        f"two cores make it {two_cores:.1f} times as fast. The process peaks at "
        f"{peak_megabytes():.0f} MB."
    )
    report("many_taxa", table, arguments, footnote)
    return rows


if __name__ == "__main__":
    arguments = start(__doc__, needs_data=True)
    studies = {
        "Simulated": many_taxa.simulate_study(20 if arguments.quick else 1000),
        "DiGiulio": many_taxa.digiulio(arguments.data),
    }
    rows = time_fits(arguments) + time_studies(studies, arguments)
    report("speedups", rows, arguments, f"{hardware()}; glmmTMB {glmmtmb.version()}.")
