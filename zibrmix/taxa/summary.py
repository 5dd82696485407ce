"""The summary of a study."""

import numpy as np
import pandas as pd

from zibrmix._wording import list_some
from zibrmix.families import FAMILIES
from zibrmix.inference.family_choice import CLEAR_AIC_GAIN
from zibrmix.inference.hypotheses.terms import JOINT
from zibrmix.report.document import Summary
from zibrmix.taxa.analysis import NOT_LISTED
from zibrmix.taxa.composition import one_sided_notes
from zibrmix.taxa.record import StudyRecord, main_part


def summarise_study(record: StudyRecord, fdr: float) -> Summary:
    """List each term's discoveries, and what was read and left out."""
    study, found = record.study, record.discoveries(fdr)
    sections: dict[str, pd.DataFrame] = {}
    notes = []
    if record.provenance.release >= (0, 5):
        alerts = study.too_few_units
    else:
        alerts = [
            f"zibrmix {record.provenance.version} made this study. Its score tests can "
            "miss large effects, and find some where there are none. Run it again."
        ]
    if len(study.dataset.groupings) > 1:
        units = ", ".join(f"{u.name} for {term}" for term, u in study.test_units.items())
        notes.append(f"The score tests' independent units are the levels of {units}.")
    for term, tests in record.with_effects(record.tests).groupby("term", sort=False):
        hits = found[found["term"] == term]
        if hits.empty:
            notes.append(f"No taxon is discovered for {term}.")
        else:
            sections |= _discovery_sections(term, tests, hits)
    advice = _family_notes(record)
    if NOT_LISTED not in set(record.taxa["status"]):  # the listed ones are no fair sample
        advice[:0] = one_sided_notes(study, record.coefficients)
    notes += [*advice, *_left_out_notes(record), *record.notes]
    title = f"{study.spec.title} mixed models by taxon"
    return Summary(title, _facts(record, fdr), sections, notes, alerts, advice)


def _facts(record: StudyRecord, fdr: float) -> dict[str, str]:
    dataset = record.study.dataset
    facts = {
        "Formula": str(record.study.spec.options.formula),
        "Samples": f"{len(dataset.y)} ({len(record.left_out)} left out)",
        "Subjects": str(max((len(g.levels) for g in dataset.groupings), default=0)),
        "Taxa": f"{len(record.proportions)} of {len(record.taxa)}",
        "FDR": f"{100 * fdr:g}%, by score tests",
    }
    if len(dataset.groupings) > 1:
        sizes = (f"{len(g.levels)} {g.levels.name}" for g in dataset.groupings)
        facts["Groups"] = ", ".join(sizes)
        del facts["Subjects"]  # the factor with most levels need not be the subject
    return facts


def _discovery_sections(
    term: str, tests: pd.DataFrame, hits: pd.DataFrame
) -> dict[str, pd.DataFrame]:
    """Tabulate the q-values of one term's discoveries, and of those in one part only."""
    parts = list(tests["part"].unique())
    main = main_part(tests)
    qvalues = tests.pivot(index="taxon", columns="part", values="qvalue_robust")
    table = qvalues[parts].add_prefix("q ")
    own = tests[tests["part"] == main].set_index("taxon")
    table[f"q LRT {main}"] = own["qvalue_lrt"]
    if main == JOINT and own["estimate"].notna().any():
        with np.errstate(over="ignore"):
            table.insert(0, "fold change", np.exp(own["estimate"]))
    table = table.loc[hits["taxon"].unique()].sort_values(f"q {main}", kind="stable")
    is_listed = table.index.isin(hits.loc[hits["part"] == main, "taxon"])
    sections = {f"{term}: {is_listed.sum()} taxa by the {main} test": table[is_listed]}
    sections[f"{term}: {(~is_listed).sum()} more in one part only"] = table[~is_listed]
    return {title: rows for title, rows in sections.items() if len(rows)}


def _family_notes(record: StudyRecord) -> list[str]:
    return [
        f"For {count} of {len(record.proportions)} taxa the {FAMILIES[name].label} family "
        f"has an AIC that is lower by more than {CLEAR_AIC_GAIN:g}. To use it, "
        f"pass family={name!r}."
        for name, count in record.taxa["better_family"].value_counts().items()
        if name
    ]


def _left_out_notes(record: StudyRecord) -> list[str]:
    samples = record.left_out.groupby("reason", sort=False)
    taxa = record.taxa[record.taxa["status"] != "ok"].groupby("status")
    return [
        f"Samples left out, {reason} ({len(own)}): {list_some(own['sample'], 3)}."
        for reason, own in samples
    ] + [
        f"Taxa with the status {status} ({len(own)}): {list_some(own.index, 3)}."
        for status, own in taxa
    ]
