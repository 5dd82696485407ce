"""Time from a formula to bse and llf, on one thread, beside glmmTMB."""

from scipy.stats import gmean

import zibrmix
from benchmarks import glmmtmb, public_data
from benchmarks.common import SETTINGS, hardware, model, report, seconds, start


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


def measure(rows, terms, slope, repeats):
    def ours(method, re_formula):
        results = model(f"y ~ {terms}", rows, re_formula=re_formula).fit(method)
        assert results.converged
        return results.bse, results.llf

    pairs = [
        (f"y ~ {terms} + ({random} | subject)", f"~ {terms} + (1 | subject)")
        for random in ("1", f"1 + {slope}")
    ]
    (plain, llf), (sloped, _) = glmmtmb.time_fits(rows, pairs, repeats)
    saem = seconds(lambda: ours("saem", "1"), 5 * repeats)
    quad = seconds(lambda: ours("quad", "1"), 5 * repeats)
    with_slope = seconds(lambda: ours("saem", f"1 + {slope} | 1"), 2 * repeats)
    return (
        plain,
        saem,
        llf - ours("quad", "1")[1],
        [plain / saem, plain / quad, sloped / with_slope],
    )


if __name__ == "__main__":
    arguments, table, all_ratios = start(__doc__, needs_data=True), [], []
    labels = ["SAEM", "Quadrature", "SAEM, slope"]
    for name, *case in cases(arguments.data):
        theirs, ours, error, ratios = measure(*case, 1 if arguments.quick else 5)
        all_ratios.append(ratios)
        facts = {
            "Case": name,
            "glmmTMB, ms": f"{1e3 * theirs:.0f}",
            "Its llf error": f"{error:+.2f}",
            "SAEM, ms": f"{1e3 * ours:.1f}",
        }
        table.append(
            facts
            | {label: f"{ratio:.0f}x" for label, ratio in zip(labels, ratios, strict=True)}
        )
    means = {
        label: f"**{mean:.0f}x**"
        for label, mean in zip(labels, gmean(all_ratios), strict=True)
    }
    report(
        "speed",
        [*table, {"Case": "**Geometric mean**", **means}],
        arguments,
        f"{hardware()}; glmmTMB {glmmtmb.version()}.",
    )
