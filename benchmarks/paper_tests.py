"""Type I error and power in the paper's simulations, and the coverage of intervals."""

import numpy as np

import zibrmix
from benchmarks.helpers.common import SETTINGS, model, replicate, report, share, start

# Subjects, dropout, and the paper's SAEM rates at 0.05 and 0.01.
RATIO_CELLS = [
    (50, 0.0, 0.050, 0.007),
    (100, 0.0, 0.048, 0.009),
    (50, 0.2, 0.064, 0.009),
    (100, 0.2, 0.045, 0.010),
]
WALD_RATES = {
    "presence_treat": (0.069, 0.022),
    "abundance_treat": (0.062, 0.013),
    "presence_Intercept": (0.051, 0.014),
    "abundance_Intercept": (0.049, 0.011),
}
# The effect on presence, and the abundance's intercept and effect.
POWER_SETTINGS = [(0.5, 0.5, 0.5), (-0.5, 0.5, 0.5), (0.0, 0.5, 0.5), (0.5, 0.0, 0.0)]
NULL = {"presence": {"Intercept": -0.5}, "abundance": {"Intercept": 0.5}}


def fit(rng, **options):
    return model("y ~ treat", zibrmix.simulate_data(rng=rng, **options)).fit(rng=rng)


def ratio_pvalue(rng, **options):
    results = fit(rng, n_visits=10, **options)
    return results.drop1().loc[("treat", "joint"), "pvalue"], (
        results.model.endog == 0
    ).mean()


def wald_pvalue(rng, name, **options):
    results = fit(rng, n_visits=10, **options)
    return results.pvalues[name] if results.converged else np.nan


def covers(rng, n_visits, sd_presence, sd_abundance):
    results = fit(
        rng, n_visits=n_visits, sd_presence=sd_presence, sd_abundance=sd_abundance
    )
    truth = np.array([-0.5, 0.5, -0.5, 0.5, 6.4, sd_abundance, sd_presence])
    limits = [results.conf_int(method=method).to_numpy() for method in ("wald", "profile")]
    failed = not results.converged or np.isnan(limits).any()
    return (
        [(own[:, 0] <= truth) & (truth <= own[:, 1]) for own in limits],
        failed,
        results.params.index,
    )


def error_row(test, cell, pvalues, published):
    row = {"Test": test, "Cell": cell}
    for level, theirs in zip((0.05, 0.01), published, strict=True):
        row |= {
            f"Ours at {level}": share(pvalues < level),
            f"Published at {level}": f"{theirs:.3f}",
        }
    return row | {"Failed": np.isnan(pvalues).sum()}


def type_one_errors(n, arguments):
    for number, (n_subjects, dropout, *published) in enumerate(RATIO_CELLS):
        runs = replicate(
            ratio_pvalue,
            n,
            [1, number],
            arguments,
            n_subjects=n_subjects,
            dropout=dropout,
            **NULL,
        )
        cell = f"{n_subjects} subjects, {'unbalanced' if dropout else 'balanced'}"
        yield error_row("Likelihood ratio, joint", cell, np.array(runs)[:, 0], published)
    for number, (name, published) in enumerate(WALD_RATES.items()):
        truth = NULL if name.endswith("treat") else {part: {"treat": 0.5} for part in NULL}
        pvalues = np.array(
            replicate(wald_pvalue, n, [2, number], arguments, name=name, **truth)
        )
        yield error_row(f"Wald, `{name}`", "100 subjects, balanced", pvalues, published)


def power(n, arguments):
    for step, intercept in enumerate((-1, -0.5, 0, 0.5, 1)):
        row, failed = {"Presence intercept": str(intercept)}, 0
        for number, (effect, level, gain) in enumerate(POWER_SETTINGS, 1):
            truth = {
                "presence": {"Intercept": intercept, "treat": effect},
                "abundance": {"Intercept": level, "treat": gain},
            }
            pvalues, zeros = np.transpose(
                replicate(
                    ratio_pvalue, n, [3, step, number], arguments, n_subjects=50, **truth
                )
            )
            row[f"Setting {number}"] = f"{share(pvalues < 0.05)}, {zeros.mean():.0%} zeros"
            failed += np.isnan(pvalues).sum()
        yield row | {"Failed": failed}


def coverage(n, arguments):
    table, failed = {}, 0
    for number, n_visits, sizes in ((1, 5, [n]), (2, 10, [n]), (2, 5, [n, 5 * n])):
        hits, failures, names = zip(
            *replicate(
                covers,
                max(sizes),
                [4, number, n_visits],
                arguments,
                n_visits=n_visits,
                **SETTINGS[number],
            ),
            strict=True,
        )
        table["Parameter"] = [f"`{name}`" for name in names[0]]
        for runs in sizes:
            table[f"Setting {number}, {n_visits} visits, {runs:,} runs"] = [
                f"{wald:.1%} / {profile:.1%}"
                for wald, profile in np.mean(hits[:runs], axis=0).T
            ]
        failed += sum(failures)
    return table, f"Failed fits or limits: {failed}."


if __name__ == "__main__":
    arguments = start(__doc__)
    n = 2 if arguments.quick else 1000
    table, footnote = coverage(n, arguments)
    report("coverage", table, arguments, footnote)
    report("type_one_error", list(type_one_errors(n, arguments)), arguments)
    report("power", list(power(n, arguments)), arguments)
