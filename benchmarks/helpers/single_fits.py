"""Time from a formula to bse and llf, on one thread, beside glmmTMB."""

import numpy as np

import zibrmix
from benchmarks.helpers import glmmtmb, public_data
from benchmarks.helpers.common import SETTINGS, model, on_each_vector_set, seconds

METHODS = ("SAEM", "Quadrature", "SAEM, slope")


def cases(folder):
    """Yield a name, the rows, the fixed terms, and the variable for a random slope."""
    for number, setting in SETTINGS.items():
        rows = zibrmix.simulate_data(100, 10, **setting)
        # Fifteen digits in a file must not round a response to 1.
        yield (
            f"Setting {number}",
            rows.assign(y=rows["y"].clip(upper=1 - 1e-14)),
            "treat + time",
            "time",
        )
    table, samples = public_data.ibd(folder)
    for genus in ("Bacteroides", "Escherichia", "Eubacterium"):
        yield (
            f"IBD {genus}",
            public_data.ibd_genus(table, samples, genus),
            "baseline + week + treat",
            "week",
        )
    table, samples = public_data.romero(folder)
    for taxon in ("Lactobacillus.iners", "Atopobium.vaginae", "Prevotella.bivia"):
        yield (
            f"Romero {taxon}",
            samples.assign(y=table[taxon]),
            "time + pregnant + age",
            "time",
        )


def measure(rows, terms, slope, n_rounds):
    """Return glmmTMB's and our seconds for the default fit, its llf error, and the ratios.

    The two take turns, so that a change in the machine's load meets both. The ratios have
    a row for each of METHODS, and a column for each instruction set.
    """

    def fit(method, re_formula):
        results = model(f"y ~ {terms}", rows, re_formula=re_formula).fit(method)
        assert results.converged
        return results.bse, results.llf

    def our_seconds(method, re_formula):
        return on_each_vector_set(lambda: seconds(lambda: fit(method, re_formula), 25))

    pairs = [
        (f"y ~ {terms} + ({random} | subject)", f"~ {terms} + (1 | subject)")
        for random in ("1", f"1 + {slope}")
    ]
    calls, theirs, ours = (
        [("saem", "1"), ("quad", "1"), ("saem", f"1 + {slope} | 1")],
        [],
        [],
    )
    for _ in range(n_rounds):
        (plain, llf), (sloped, _) = glmmtmb.time_fits(rows, pairs, 1)
        theirs.append([[plain], [plain], [sloped]])
        ours.append([our_seconds(*call) for call in calls])
    theirs, ours = np.median(theirs, axis=0), np.median(ours, axis=0)
    return theirs[0, 0], ours[0, 0], llf - fit("quad", "1")[1], theirs / ours
