"""The paper's case studies from the published files, and where the exact fit differs."""

from pathlib import Path

import numpy as np  # noqa: F401 (the formula uses it)
import pandas as pd
import statsmodels.formula.api as smf

import zibrmix
from benchmarks.helpers import public_data
from benchmarks.helpers.common import SETTINGS, model, replicate, report, start
from zibrmix.report.document import format_pvalue

PUBLISHED = Path(__file__).parent / "published"


def joint(result, term):
    return result.tests.query("term == @term and part == 'joint'").set_index("taxon")


def ibd_study(arguments):
    table, samples = public_data.ibd(arguments.data)
    result = zibrmix.fit_taxa(
        "~ baseline + week + treat",
        table,
        samples,
        "subject",
        baseline="week == 0",
        n_jobs=arguments.jobs,
    )
    tests = (
        joint(result, "treat")
        .join(pd.read_csv(PUBLISHED / "ibd.csv", index_col=0))
        .sort_values("pvalue_lrt")
    )
    headings = {
        "pvalue_lrt": "p",
        "qvalue_lrt": "q",
        "treatment_qvalue": "Published q",
        "qvalue_robust": "Score q",
    }
    rows = (
        tests[list(headings)]
        .map(format_pvalue)
        .assign(treatment_qvalue=tests["treatment_qvalue"].map("{:.4f}".format))
        .rename(columns=headings)
        .rename_axis("Genus")
    )
    counts = [(tests[column] <= 0.05).sum() for column in list(headings)[1:]]
    report(
        "ibd",
        rows.reset_index(),
        arguments,
        "Genera at 5% FDR: {} here, {} published, {} by the score test.".format(*counts),
    )

    bse = result["Escherichia"].bse[
        ["presence_baseline", "presence_week", "presence_treat"]
    ]
    rows = public_data.ibd_genus(table, samples, "Bacteroides")
    linear = smf.mixedlm(
        "np.arcsin(np.sqrt(y)) ~ baseline + week + treat", rows, groups="subject"
    ).fit()
    yield (
        "*Escherichia*: standard errors of presence",
        "89.5, 0.0412, 0.882",
        ", ".join(f"{se:.3g}" for se in bse),
    )
    yield (
        "*Bacteroides*: p of treatment, ZIBR and linear",
        "q = 0.213",
        f"{tests.at['Bacteroides', 'pvalue_lrt']:.3f} and {linear.pvalues['treat']:.3f}",
    )


def romero_study(arguments):
    table, samples = public_data.romero(arguments.data)
    published = (
        pd.read_csv(PUBLISHED / "romero.csv", index_col=0)
        .rename(index=lambda name: name.replace(" ", "."))
        .loc[table.columns]
    )
    first, second = (
        zibrmix.fit_taxa(
            formula,
            table,
            samples,
            "subject",
            test=terms,
            rarefy=False,
            n_jobs=arguments.jobs,
        )
        for formula, terms in (
            ("~ time + pregnant + age", "pregnant"),
            ("~ time * pregnant + age", ["pregnant", "time:pregnant"]),
        )
    )
    rows = []
    for name, tests, column in (
        ("Model 1, pregnancy", joint(first, "pregnant"), "model1_pregnancy"),
        ("Model 2, pregnancy", joint(second, "pregnant"), "model2_pregnancy"),
        ("Model 2, interaction", joint(second, "time:pregnant"), "model2_interaction"),
    ):
        ours, theirs = tests["pvalue_lrt"] < 0.05, published[column] == 1
        rows.append(
            {
                "Test": name,
                "Taxa with p < 0.05": ours.sum(),
                "Marked in the paper's table": theirs.sum(),
                "Agreeing, of 57": (ours == theirs).sum(),
                "By the score test": (tests["pvalue_robust"] < 0.05).sum(),
                "Failed": tests["pvalue_lrt"].isna().sum(),
            }
        )
    report("romero", rows, arguments)

    for label, result, column, name in (
        ('Model 1, logistic "Age"', first, "model1_logistic_age", "presence_age"),
        (
            'Model 2, logistic "Interaction"',
            second,
            "model2_logistic_interaction",
            "presence_time:pregnant",
        ),
    ):
        estimates = result.coefficients.pivot(
            index="taxon", columns="parameter", values="estimate"
        )
        correlations = estimates[[name, "abundance_Intercept"]].corrwith(published[column])
        yield (
            f"{label}: correlation with that coefficient, and with the Beta intercept",
            "",
            "{:.2f} and {:.2f}".format(*correlations),
        )


def capped_bias(rng, cap):
    rows = zibrmix.simulate_data(rng=rng, **SETTINGS[1])
    return (
        model("y ~ treat", rows.assign(y=rows["y"].clip(upper=cap)))
        .fit()
        .params["sd_abundance_Intercept"]
        - 2.6
    )


def cap_study(arguments):
    for gap in (1e-6, 1e-15):
        errors = pd.Series(
            replicate(
                capped_bias, 3 if arguments.quick else 1000, [1], arguments, cap=1 - gap
            )
        )
        label = (
            "Setting 1, 5 visits: bias of the Beta part's standard deviation, with y "
            f"capped at 1 - {gap:.0e}"
        )
        yield label, "-0.164" * (gap == 1e-6), f"{errors.mean():.3f} ({errors.sem():.3f})"


if __name__ == "__main__":
    arguments = start(__doc__, needs_data=True)
    points = [*ibd_study(arguments), *romero_study(arguments), *cap_study(arguments)]
    report(
        "differences",
        pd.DataFrame(points, columns=["Point", "Published", "Here"]),
        arguments,
    )
