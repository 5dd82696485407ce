"""The summary of a study."""

import pandas as pd

from zibrmix._wording import join_words, list_some
from zibrmix.families import FAMILIES
from zibrmix.inference.family_choice import CLEAR_AIC_GAIN
from zibrmix.inference.hypotheses.terms import JOINT
from zibrmix.report.document import Summary
from zibrmix.report.ratios import as_shown
from zibrmix.taxa.analysis import NOT_LISTED
from zibrmix.taxa.composition import one_sided_notes
from zibrmix.taxa.record import ASKED_FOR, StudyRecord, main_part

_NEED_ACTION = ("failed", "not_converged", "exact_ones", "unidentified")
_FEW_UNITS, _N_NEAREST = 20, 3


def summarise_study(record: StudyRecord, fdr: float) -> Summary:
    """List each term's discoveries, and then the notes that call for action."""
    study, found = record.study, record.discoveries(fdr)
    sections: dict[str, pd.DataFrame] = {}
    outcomes, routine = [], list(record.provenance.routine_notes)
    if record.provenance.release >= (0, 5):
        alerts = study.too_few_units
    else:
        alerts = [
            f"zibrmix {record.provenance.version} made this study. Its score tests can "
            "miss large effects, and find some where there are none. Run it again."
        ]
    if len(study.dataset.groupings) > 1:
        units = ", ".join(f"{u.name} for {term}" for term, u in study.test_units.items())
        routine.append(f"The score tests' independent units are the levels of {units}.")
    for term, tests in record.with_effects(record.tests).groupby("term", sort=False):
        hits = found[found["term"] == term]
        if hits.empty:
            outcomes.append(why_none(record, term))
        else:
            sections |= _discovery_sections(term, tests, hits, record)
    advice = _family_notes(record)
    # The listed taxa are no fair sample, and amounts are no shares of a whole.
    if NOT_LISTED not in set(record.taxa["status"]) and record.scale != "amounts":
        advice[:0] = one_sided_notes(study, record.coefficients)
    losses = _left_out_notes(record)
    routine += [text for text, is_routine in losses.items() if is_routine]
    urgent = [n for n in (*record.notes, *advice, *losses, *outcomes) if n not in routine]
    title = f"{study.spec.title} mixed models by {record.nouns[0]}"
    facts, notes = _facts(record, fdr), [*urgent, *routine]
    return Summary(title, facts, sections, notes, alerts, advice, routine=routine)


def why_none(record: StudyRecord, term: str) -> str:
    """Say that a term has no discovery, how near one came, and if subjects are few."""
    tests = record.tests[record.tests["term"] == term]
    tests = tests[tests["part"] == main_part(tests)].dropna(subset="pvalue_robust")
    text = f"No {record.nouns[0]} is discovered for {term}."
    if tests.empty:
        return f"{text} None could be tested: see their statuses."
    nearest = tests.nsmallest(_N_NEAREST, "pvalue_robust")
    pairs = zip(nearest["taxon"], nearest["qvalue_robust"], strict=True)
    text += f" Nearest are {join_words(f'{name} (q = {q:.2g})' for name, q in pairs)}."
    units = record.study.test_units[term]
    if units.n_levels < _FEW_UNITS:
        text += (
            f" With {units.n_levels} levels of {units.name}, even large effects can hide."
        )
    return text


def _facts(record: StudyRecord, fdr: float) -> dict[str, str]:
    dataset = record.study.dataset
    facts = {
        "Formula": str(record.study.spec.options.formula),
        "Samples": f"{len(dataset.y)} ({len(record.left_out)} left out)",
        "Subjects": str(max((len(g.levels) for g in dataset.groupings), default=0)),
        record.nouns[1].capitalize(): f"{len(record.proportions)} of {len(record.taxa)}",
        "FDR": f"{100 * fdr:g}%, by score tests",
    }
    if len(dataset.groupings) > 1:
        sizes = (f"{len(g.levels)} {g.levels.name}" for g in dataset.groupings)
        facts["Groups"] = ", ".join(sizes)
        del facts["Subjects"]  # the factor with most levels need not be the subject
    return facts


def _discovery_sections(
    term: str, tests: pd.DataFrame, hits: pd.DataFrame, record: StudyRecord
) -> dict[str, pd.DataFrame]:
    """Tabulate the q-values of one term's discoveries, and of those in one part only."""
    parts = list(tests["part"].unique())
    main = main_part(tests)
    qvalues = tests.pivot(index="taxon", columns="part", values="qvalue_robust")
    table = qvalues[parts].add_prefix("q ")
    own = tests[tests["part"] == main].set_index("taxon")
    table[f"q LRT {main}"] = own["qvalue_lrt"]
    if main == JOINT and own["estimate"].notna().any():
        spec = record.study.spec
        name = "fold change" if spec.family.has_ratios else "difference"
        table.insert(0, name, as_shown(spec, own["estimate"].reindex(table.index)))
    table = table.loc[hits["taxon"].unique()].sort_values(f"q {main}", kind="stable")
    is_listed = table.index.isin(hits.loc[hits["part"] == main, "taxon"])
    sections = {
        f"{term}: {is_listed.sum()} {record.nouns[1]} by the {main} test": table[is_listed]
    }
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


def _left_out_notes(record: StudyRecord) -> dict[str, bool]:
    """Say what was not fitted as usual, and whether each such note is routine."""
    notes = {}
    for reason, own in record.left_out.groupby("reason", sort=False):
        text = f"Samples left out, {reason} ({len(own)}): {list_some(own['sample'], 3)}."
        notes[text] = reason in ASKED_FOR
    for status, own in record.taxa[record.taxa["status"] != "ok"].groupby("status"):
        text = f"with the status {status} ({len(own)}): {list_some(own.index, 3)}."
        notes[f"{record.nouns[1].capitalize()} {text}"] = status not in _NEED_ACTION
    return notes
