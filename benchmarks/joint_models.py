"""Ordered Beta, counts with a zero part, and random ones and precisions."""

import tempfile
from collections import Counter
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
from scipy.stats import gmean

import zibrmix
from benchmarks.counts import formula, real_taxa
from benchmarks.helpers import glmmtmb
from benchmarks.helpers.common import (
    PEER_SCRIPTS,
    hardware,
    make_parser,
    model,
    quietly,
    replicate,
    report,
    run_r,
    seconds,
    share,
    start,
)
from benchmarks.helpers.public_data import with_random_arm
from tests.twins import joint_twin
from tests.twins.joint_twin import KINDS

METHODS = ("saem", "quad")
RANDOM = " + (1 | subject)"
# glmmTMB's family, and its formulas for the zeros and the dispersion.
IN_GLMMTMB = {
    "Ordered Beta": ("ordbeta", "~ 0", "~ 1"),
    "Inflated negative binomial": ("nbinom2", f"~ treat{RANDOM}", "~ 1"),
    "Hurdle negative binomial": ("truncated_nbinom2", f"~ treat{RANDOM}", "~ 1"),
    "Inflated beta-binomial": ("betabinomial", f"~ treat{RANDOM}", "~ 1"),
    "Random precision": ("beta_family", "~ 0", f"~ 1{RANDOM}"),
}
# What a note's words say of an inflated fit, in the order in which they are sought.
OUTCOMES = {
    "grows beyond": "SD without bound",
    "did not converge": "Otherwise not converged",
    "not accurate": "Otherwise not converged",
    "inflation runs to zero:": "No inflation",
    "inflation runs to zero,": "None in some rows",
    "": "An inner maximum",
}


def build(kind, data, **options):
    return model(kind.formula, data, **kind.options, **options)


def errors_against_twin(rng, kind, re_cov):
    data = joint_twin.simulate(kind, rng, 60)
    fits = [build(kind, data, re_cov=re_cov).fit(method, rng=rng) for method in METHODS]
    params, covariance = fits[1].params.to_dict(), fits[1].cov_params().fillna(0).to_numpy()
    n_nodes = 161 if "precision_Intercept" in params else 81
    best = joint_twin.maximum(kind, params, covariance, data, n_nodes)
    return [abs(fit.llf - best) for fit in fits]


def accuracy_rows(arguments, n):
    for number, (name, kind) in enumerate(KINDS.items()):
        row = {"Model": name}
        for re_cov in ("block", "full")[: 1 if kind.family == "ordbeta" else 2]:
            key, options = [arguments.seed, number], {"kind": kind, "re_cov": re_cov}
            worst = np.max(replicate(errors_against_twin, n, key, arguments, **options), 0)
            label = "Correlated" if re_cov == "full" else "Independent"
            row |= {
                f"{label}, SAEM": f"{worst[0]:.0e}",
                f"{label}, quadrature": f"{worst[1]:.0e}",
            }
        yield row


def in_glmmtmb(name, data, repeats, has_effects=True):
    """Return its seconds, its log-likelihood, and its coefficients of the mean."""
    family, *others = IN_GLMMTMB[name]
    formulas = [KINDS[name].formula.split(" |")[0] + RANDOM, *others]
    if not has_effects:
        formulas = [text.replace(RANDOM, "") for text in formulas]
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder, "data.csv"), index=False)
        output = run_r(PEER_SCRIPTS / "joint_models.R", path, repeats, family, *formulas)
    taken, llf, *coefficients = np.array(output.replace("NA", "nan").split(), float)
    return taken, llf, np.array(coefficients)


def laplace_rows(arguments, n):
    for number, name in enumerate(IN_GLMMTMB):
        kind, found = KINDS[name], []
        for i in range(n):
            data = joint_twin.simulate(
                kind, np.random.default_rng([arguments.seed, number, i])
            )
            plain = kind.formula.replace("(1 | subject)", "1")
            fits = {
                True: build(kind, data).fit("quad", control=zibrmix.QuadControl(1)),
                False: model(plain, data, re_formula="0", **kind.options).fit(),
            }
            for has_effects, fit in fits.items():
                _, llf, coefficients = in_glmmtmb(name, data, 0, has_effects)
                moves = abs(fit.params.iloc[:3] - coefficients) / fit.bse.iloc[:3]
                found += [abs(fit.llf - llf), moves.max()]
            found.append(abs(fits[True].llf - build(kind, data).fit("quad").llf))
        medians = np.median(np.reshape(found, (n, 5)), axis=0)
        headings = ["One node: llf", "Coefficients, in SEs", "No effects: llf"]
        headings += ["Coefficients there", "Laplace's own error"]
        yield {
            "Model": name,
            **{h: f"{x:.1g}" for h, x in zip(headings, medians, strict=True)},
        }


def inflated_outcome(rows, family):
    """Return what became of a real taxon's inflated fit, and its gain on the plain one."""
    plain = model(formula(family), rows, family=family).fit()
    fit = model(f"{formula(family)} | arm", rows, family=family, zeros="inflate").fit()
    notes = " ".join(fit.summary().notes)
    outcome = next(text for words, text in OUTCOMES.items() if words in notes)
    assert fit.converged != outcome.startswith(("SD", "Otherwise"))
    return outcome, fit.llf - plain.llf


def real_rows(arguments, n_taxa):
    for name in ("Romero", "Zhou")[: 1 if arguments.quick else 2]:
        taxa = list(real_taxa(arguments.data, name, n_taxa))
        for family in ("negbin", "betabinomial"):
            calls = (
                joblib.delayed(quietly)(inflated_outcome, rows, family) for rows in taxa
            )
            outcomes, gains = zip(*joblib.Parallel(arguments.jobs)(calls), strict=True)
            counts = Counter(outcomes)
            yield {
                "Data": name,
                "Family": f"`{family}`",
                **{text: counts[text] for text in reversed(OUTCOMES.values())},
                "Least gain on the plain fit": f"{min(gains):.4f}",
            }


def rejections(rng, rows, options):
    """Return whether each test finds a random arm, in a real taxon's abundance."""
    rows = with_random_arm(rows, 0.5, rng).eval("y = k / n")
    text = (
        "y ~ arm + time" if options["family"] == "ordbeta" else formula(options["family"])
    )
    fit = model(text, rows, **options).fit("quad")
    score = fit.score_test_terms("arm")["pvalue"]["arm"]
    return fit.pvalues["abundance_arm"], score["abundance"], score.get("presence", np.nan)


def level_rows(arguments, n_taxa):
    names = ("Vincent", "Zhou")[: 1 if arguments.quick else 2]
    taxa = [rows for name in names for rows in real_taxa(arguments.data, name, n_taxa)]
    for name in list(KINDS)[:3]:
        options, streams = (
            KINDS[name].options,
            np.random.default_rng(arguments.seed).spawn(len(taxa)),
        )
        calls = (
            joblib.delayed(quietly)(rejections, *pair, options)
            for pair in zip(streams, taxa, strict=True)
        )
        pvalues = np.array(joblib.Parallel(arguments.jobs)(calls)).T
        made = [p[~np.isnan(p)] for p in pvalues]
        texts = [f"{share(p < 0.05)} of {len(p)}" if len(p) else "" for p in made]
        headings = ["Abundance, Wald", "Abundance, score", "Presence, score"]
        yield {"Model": name, **dict(zip(headings, texts, strict=True))}


def covers(rng, kind):
    limits = build(kind, joint_twin.simulate(kind, rng)).fit().conf_int()
    truth = pd.Series(kind.truth)[limits.index]
    return (limits[0] <= truth) & (truth <= limits[1])


def coverage_rows(arguments, n):
    for number, (name, kind) in enumerate(KINDS.items()):
        rates = pd.DataFrame(
            replicate(covers, n, [arguments.seed, number], arguments, kind=kind)
        ).mean()
        is_coefficient = rates.index.str.match("abundance|presence|one")
        spans = [
            rates[mask].agg(["min", "max"]) for mask in (is_coefficient, ~is_coefficient)
        ]
        texts = [" to ".join(f"{rate:.3f}" for rate in span) for span in spans]
        yield {"Model": name, "Coefficients": texts[0], "Other parameters": texts[1]}


def rejects_ones(rng):
    kind = KINDS["Random ones"]
    data, outcomes = joint_twin.simulate(kind, rng), []
    for terms in ("treat", kind.options["one_formula"]):
        fit = model(kind.formula, data, **kind.options | {"one_formula": terms}).fit()
        is_noted = any("ones cluster" in note for note in fit.summary().notes)
        outcomes.append((fit.pvalues["one_treat"] < 0.05, is_noted))
    return outcomes


def ones_rows(arguments, n):
    found = np.array(replicate(rejects_ones, n, [arguments.seed, 9], arguments))
    for k, terms in enumerate(("treat", "treat + (1 \\| subject)")):
        rejected, warned = found[:, k].T
        yield {
            "`one_formula`": f"`{terms}`",
            "Rejected": share(rejected),
            "Warned of clustering": f"{warned.mean():.3f}",
        }


def speed_rows(arguments, n):
    """Time from the formula to the standard errors. R and we take turns."""
    for number, name in enumerate(IN_GLMMTMB):
        kind, found = KINDS[name], []
        for i in range(n):
            data = joint_twin.simulate(
                kind, np.random.default_rng([arguments.seed, number, i])
            )
            theirs = in_glmmtmb(name, data, 3)[0]
            ours = [
                seconds(lambda k=kind, d=data, m=m: build(k, d).fit(m).bse, 9)
                for m in METHODS
            ]
            found.append([1e3 * theirs, *(theirs / np.array(ours))])
        taken, saem, quad = gmean(found)
        yield {
            "Model": name,
            "glmmTMB, ms": f"{taken:.0f}",
            "SAEM": f"{saem:.0f}x",
            "Quadrature": f"{quad:.0f}x",
        }


if __name__ == "__main__":
    tables = {
        "accuracy": (accuracy_rows, 4),
        "real": (real_rows, 20),
        "level": (level_rows, 150),
        "coverage": (coverage_rows, 2000),
        "ones": (ones_rows, 1000),
        "laplace": (laplace_rows, 3),
        "speed": (speed_rows, 3),
    }
    parser = make_parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=tables, help="some of the tables")
    parser.add_argument("--seed", type=int, default=1)
    arguments = start(parser, needs_data=True)
    for table in arguments.only or list(tables)[: 5 if arguments.quick else None]:
        make_rows, size = tables[table]
        rows = list(make_rows(arguments, 1 if arguments.quick else size))
        footnote = f"{hardware()}; glmmTMB {glmmtmb.version()}." if table == "speed" else ""
        report(f"joint_{table}", rows, arguments, footnote)
