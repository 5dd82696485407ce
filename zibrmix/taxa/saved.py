"""A saved study's keys, and the fields that they fill; docs/taxa.md has the format.

Every key is spelt out here, so that renaming a field changes no file.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from zibrmix.inference.hypotheses.terms import Hypothesis
from zibrmix.inference.intervals.pairs import Requests
from zibrmix.storage import format_4, schema
from zibrmix.storage.schema import Document
from zibrmix.taxa.reads import Reads
from zibrmix.taxa.record import Provenance, Rarefying, StudyRecord
from zibrmix.taxa.reference import Reference
from zibrmix.taxa.study import Study


def _write_table(table: pd.DataFrame) -> Document:
    columns = [column for _, column in table.items()]
    return {"index": table.index, "names": table.columns, "columns": columns}


def _read_table(table: Document) -> pd.DataFrame:
    columns = {j: column.infer_objects() for j, column in enumerate(table["columns"])}
    frame = pd.DataFrame(columns, pd.RangeIndex(len(table["index"])))
    return frame.set_axis(table["index"]).set_axis(table["names"], axis=1)


def _write_hypothesis(hypothesis: Hypothesis) -> Document:
    columns = dict(hypothesis.columns)
    return {"term": hypothesis.term, "part": hypothesis.part, "columns": columns}


def _read_hypothesis(hypothesis: Document) -> Hypothesis:
    columns = dict(hypothesis["columns"])
    return Hypothesis(term=hypothesis["term"], part=hypothesis["part"], columns=columns)


def _write_reference(reference: Reference) -> Document:
    return {
        "taxon": reference.taxon,
        "columns": list(reference.columns),
        "values": reference.values,
        "units": reference.units,
        "errors": reference.errors,
        "other_variance": reference.other_variance,
    }


def _read_reference(reference: Document) -> Reference:
    return Reference(
        taxon=reference["taxon"],
        columns=tuple(reference["columns"]),
        values=reference["values"],
        units=reference["units"],
        errors=reference["errors"],
        other_variance=reference["other_variance"],
    )


def _write_reads(reads: Reads) -> Document:
    return {"totals": reads.totals, "depths": reads.depths, "name": reads.name}


def _read_reads(reads: Document) -> Reads:
    return Reads(totals=reads["totals"], depths=reads["depths"], name=reads["name"])


def _write_rarefying(done: Rarefying) -> Document:
    return {
        "depths": list(done.depths),
        "follows_trend": done.follows_trend,
        "spares_overall": done.spares_overall,
    }


def _read_rarefying(done: Document) -> Rarefying:
    least, most = done["depths"]
    return Rarefying((least, most), done["follows_trend"], done["spares_overall"])


def _write_requests(requests: Requests) -> Document:
    return {
        "pairwise": list(requests.pairwise),
        "at": {
            name: pd.Series(values, dtype=object) for name, values in requests.at.items()
        },
        "versus": requests.versus,
        "contrasts": dict(requests.contrasts),
    }


def _read_requests(requests: Document) -> Requests:
    return Requests(
        pairwise=tuple(requests["pairwise"]),
        at={name: list(values) for name, values in requests["at"].items()},
        versus=requests["versus"],
        contrasts=requests["contrasts"],
    )


def write_study(saved: StudyRecord) -> Document:
    """Describe a study."""
    study, taxonomy, effects = saved.study, saved.taxonomy, saved.effect_sizes
    references = {term: _write_reference(each) for term, each in study.references.items()}
    return {
        "model": schema.write_model(study.spec),
        "settings": schema.write_settings(study.settings, study.cov_type),
        "data": schema.write_data(study.dataset),
        "study": {
            "fitted_by": saved.provenance.version,
            "combines_tests": saved.provenance.combines_tests,
            "names_baseline": saved.provenance.names_baseline,
            "rank": saved.provenance.rank,
            "depths_from_least": saved.provenance.depths_from_least,
            "rarefying": (done := saved.provenance.rarefying) and _write_rarefying(done),
            "min_prevalence": saved.provenance.min_prevalence,
            "min_abundance": saved.provenance.min_abundance,
            "scale": saved.scale,
            "notes": list(saved.notes),
            "routine_notes": list(saved.provenance.routine_notes),
            "fitted_taxa": pd.Index(list(saved.proportions), tupleize_cols=False),
            "proportions": np.stack(list(saved.proportions.values())),
            "baseline_rows": study.baseline_rows,
            "matched_depths": study.matched_depths,
            "reads": study.reads and _write_reads(study.reads),
            "hypotheses": [*map(_write_hypothesis, study.hypotheses)],
            "references": references,
            "tests": _write_table(saved.tests),
            "coefficients": _write_table(saved.coefficients),
            "effect_sizes": None if effects is None else _write_table(effects),
            "ones_by_taxon": study.ones_by_taxon,
            "requests": _write_requests(study.requests),
            "taxa": _write_table(saved.taxa),
            "left_out": _write_table(saved.left_out),
            "taxonomy": None if taxonomy is None else _write_table(taxonomy),
        },
    }


def read_study(document: Document, context: Mapping[str, Any]) -> StudyRecord:
    """Invert :func:`write_study`."""
    spec, own = schema.read_model(document["model"], context), document["study"]
    settings, cov_type = schema.read_settings(document["settings"])
    study = Study(
        spec=spec,
        dataset=schema.read_data(document["data"]),
        baseline_rows=format_4.migrate_baselines(own["baseline_rows"]),
        context=dict(spec.context),
        hypotheses=[*map(_read_hypothesis, own["hypotheses"])],
        settings=settings,
        cov_type=cov_type,
        references={term: _read_reference(r) for term, r in own["references"].items()},
        matched_depths=own["matched_depths"],
        reads=own["reads"] and _read_reads(own["reads"]),
        ones_by_taxon=own["ones_by_taxon"],
        requests=_read_requests(own["requests"]),
    )
    effects = own["effect_sizes"] and _read_table(own["effect_sizes"])
    if effects is not None and document["format_version"] < 5:
        effects = format_4.migrate_effects(effects, spec, study.contrasts)
    return StudyRecord(
        study=study,
        proportions=dict(zip(own["fitted_taxa"], own["proportions"], strict=True)),
        provenance=Provenance(
            min_prevalence=own["min_prevalence"],
            min_abundance=own["min_abundance"],
            version=own["fitted_by"],
            combines_tests=own["combines_tests"],
            names_baseline=own["names_baseline"],
            rank=own["rank"],
            routine_notes=tuple(own["routine_notes"]),
            depths_from_least=own["depths_from_least"],
            rarefying=own["rarefying"] and _read_rarefying(own["rarefying"]),
        ),
        tests=_read_table(own["tests"]),
        coefficients=_read_table(own["coefficients"]),
        effect_sizes=effects,
        taxa=_read_table(own["taxa"]),
        left_out=_read_table(own["left_out"]),
        taxonomy=None if own["taxonomy"] is None else _read_table(own["taxonomy"]),
        scale=own["scale"],
        notes=own["notes"],
    )
