"""The saved format's keys, and the fields that they fill.

Every key is spelt out here, so that renaming a field changes no file. Changing a key is
a new format: see docs/contributing.md.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from zibrmix._notes import Note
from zibrmix.estimation.control import QuadControl, SAEMControl
from zibrmix.estimation.covariance.serial import PROCESSES, SerialTerm
from zibrmix.estimation.fitting import Settings
from zibrmix.estimation.random_terms import Grouping, RandomTerm
from zibrmix.estimation.solution import BlockFit, Posterior, Solution, Units
from zibrmix.families.parts import PRESENCE
from zibrmix.formula.context import Context, trust_of
from zibrmix.formula.factors import Factor, with_categories
from zibrmix.formula.plan import shares_offsets
from zibrmix.formula.specification import Dataset, Options, Specification
from zibrmix.formula.structure import Structure, make_structure
from zibrmix.formula.syntax import split_formula
from zibrmix.formula.terms import Recipe, Term
from zibrmix.inference.fit import Counts, Fit, GroupSizes
from zibrmix.storage.consistency import check_fit
from zibrmix.storage.values import can_encode

Document = dict[str, Any]


class _Record:
    """A dataclass in the file. Each keyword is a key there, and names its field."""

    def __init__(self, kind: type, /, **fields: str) -> None:
        self.kind, self.fields = kind, fields

    def write(self, value: Any) -> Document:
        return {key: getattr(value, field) for key, field in self.fields.items()}

    def read(self, document: Document, **others: Any) -> Any:
        given = {field: document[key] for key, field in self.fields.items()}
        return self.kind(**given, **others)


_OPTIONS = _Record(
    Options,
    formula="formula",
    family="family",
    zeros="zeros",
    re_formula="re_formula",
    re_cov="re_cov",
    ones="ones",
    one_formula="one_formula",
    missing="missing",
    serial="serial",
    link="link",
    weights="weights",
    exposure="exposure",
    power="power",
)
_VARIABLE = _Record(
    Factor,
    text="text",
    columns="variables",
    learnt="state",
    suffixes="suffixes",
    levels="levels",
    contrasts="contrasts",
    reference="reference",
    rowwise="is_rowwise",
)
_TERM = _Record(
    Term, label="label", variables="factors", codings="products", columns="columns"
)
_RANDOM_TERM = _Record(RandomTerm, part="part", factor="grouping", clusters="clusters")
_NOTE = _Record(Note, kind="kind", text="text")
_FACTOR = _Record(Grouping, levels="levels", codes="codes")
_DATA = _Record(
    Dataset,
    response="y",
    index="index",
    positions="positions",
    dropped="n_dropped",
    columns="columns",
    designs="matrices",
    offsets="offsets",
    trials="trials",
    weights="weights",
)
_CONTROLS = {
    "quad": _Record(QuadControl, n_nodes="n_nodes", adaptive="adaptive"),
    "saem": _Record(
        SAEMControl,
        n_chains="n_chains",
        n_explore="n_explore",
        n_smooth="n_smooth",
        n_importance="n_importance",
        df="df",
        refine="refine",
        mcse_tolerance="mcse_tolerance",
        algorithm="algorithm",
    ),
}
_COUNTS = _Record(Counts, rows="rows", zeros="zeros", ones="ones", dropped="dropped")
_SIZES = _Record(GroupSizes, levels="levels", smallest="smallest", largest="largest")
_BLOCK = _Record(
    BlockFit,
    estimates="theta",
    transform="matrix",
    shift="base",
    covariance="covariance",
    separated="separated",
    flat="flat",
    llf="llf",
    llf_mcse="mcse",
    remaining_gain="remaining_gain",
    approximation_error="approximation_error",
    stationary="is_stationary",
    accurate="is_accurate",
    separation_checked="is_separation_checked",
    nodes="most_nodes",
    stop="stop",
    iterates="iterates",
    phases="phase_lengths",
)
_UNITS = _Record(
    Units, levels="levels", scores="scores", hessians="hessians", unseen="unseen"
)
_POSTERIOR = _Record(
    Posterior,
    factor="grouping",
    levels="levels",
    effects="effects",
    means="means",
    covariances="covariances",
    slopes="slopes",
    sets="sets",
    roots="roots",
)


def _write_term(term: RandomTerm) -> Document:
    process = term.process if isinstance(term, SerialTerm) else None
    return _RANDOM_TERM.write(term) | {"process": process}


def _read_term(document: Document) -> RandomTerm:
    term = _RANDOM_TERM.read(document)
    if document["process"] is None:
        return term
    return SerialTerm(**vars(term), process=PROCESSES[document["process"]].call)


def write_model(spec: Specification) -> Document:
    """Describe a model apart from its rows. The caller's functions stay out."""
    return {
        **_OPTIONS.write(spec.options),
        "response": spec.response,
        "variables": {key: _VARIABLE.write(each) for key, each in spec.factors.items()},
        "designs": {
            name: {"terms": [*map(_TERM.write, recipe.terms)], "offsets": recipe.offsets}
            for name, recipe in spec.recipes.items()
        },
        "weights_are_trials": spec.weights_are_trials,
        "constant_precision": spec.constant_precision,
        "factors": [list(columns) for columns in spec.grouped_by],
        "random_terms": [*map(_write_term, spec.random_terms)],
        "constants": {
            name: value
            for name, value in spec.context.items()
            if can_encode(value) and not isinstance(value, pd.Series | pd.Index)
        },
        "notes": [*map(_NOTE.write, spec.notes)],
    }


def read_model(model: Document, context: Mapping[str, Any]) -> Specification:
    """Invert :func:`write_model`, with the caller's ``context`` before the file's."""
    spec = Specification(
        options=_OPTIONS.read(model),
        response=model["response"],
        grouped_by=tuple(map(tuple, model["factors"])),
        recipes={
            name: Recipe(tuple(map(_TERM.read, design["terms"])), design["offsets"])
            for name, design in model["designs"].items()
        },
        factors={key: _VARIABLE.read(each) for key, each in model["variables"].items()},
        random_terms=tuple(map(_read_term, model["random_terms"])),
        weights_are_trials=model["weights_are_trials"],
        constant_precision=model["constant_precision"],
        context=Context({**model["constants"], **context}, trust_of(context)),
        notes=tuple(map(_NOTE.read, model["notes"])),
    )
    return _with_presence_written_out(spec)


def _with_presence_written_out(spec: Specification) -> Specification:
    """Give a bar to an older model that copied a count's offset into presence.

    Its formula then builds the design that it was fitted with.
    """
    options, presence = spec.options, spec.recipes.get(PRESENCE)
    if not (options.formula and presence and presence.offsets) or shares_offsets(options):
        return spec
    if len(texts := split_formula(options.formula)[1]) > 1:
        return spec
    return replace(
        spec, options=replace(options, formula=f"{options.formula} | {texts[0]}")
    )


def write_data(dataset: Dataset) -> Document:
    """Describe the rows."""
    return {**_DATA.write(dataset), "factors": [*map(_FACTOR.write, dataset.groupings)]}


def read_data(data: Document) -> Dataset:
    """Invert :func:`write_data`."""
    return _DATA.read(data, groupings=tuple(map(_FACTOR.read, data["factors"])))


def write_settings(settings: Settings, cov_type: str) -> Document:
    """Describe how a model is fitted."""
    method = "saem" if isinstance(settings.control, SAEMControl) else "quad"
    return {
        "method": method,
        "control": _CONTROLS[method].write(settings.control),
        "reml": settings.reml,
        "seed": settings.seed,
        "cov_type": cov_type,
    }


def read_settings(settings: Document) -> tuple[Settings, str]:
    """Invert :func:`write_settings`."""
    control = _CONTROLS[settings["method"]].read(settings["control"])
    return Settings(control, settings["reml"], settings["seed"]), settings["cov_type"]


def _write_block(block: BlockFit) -> Document:
    return {
        "parts": [part.name for part in block.parts],
        **_BLOCK.write(block),
        "units": block.units and _UNITS.write(block.units),
        "posteriors": [*map(_POSTERIOR.write, block.posteriors)],
    }


def _read_block(block: Document, structure: Structure) -> BlockFit:
    return _BLOCK.read(
        block,
        parts=tuple(map(structure.layout.part_of, block["parts"])),
        units=block["units"] and _UNITS.read(block["units"]),
        posteriors=tuple(map(_POSTERIOR.read, block["posteriors"])),
    )


def write_fit(fit: Fit) -> Document:
    """Describe a fit."""
    return {
        "model": write_model(fit.spec),
        "settings": write_settings(fit.settings, fit.cov_type),
        "data": fit.dataset and write_data(fit.dataset),
        "fit": {
            **_COUNTS.write(fit.counts),
            "factors": [*map(_SIZES.write, fit.counts.groupings)],
            "unit_factor": fit.solution.unit_grouping,
            "kept": fit.structure.kept,
            "aliases": fit.structure.null,
            "notes": [*map(_NOTE.write, fit.structure.notes)],
            "blocks": [*map(_write_block, fit.solution.blocks)],
            "jackknife_refits": fit.jackknife_refits,
            "covariances": fit.solution.covariances,
            **({"grid": list(fit.kept_axes)} if fit.kept_axes else {}),
        },
    }


def read_fit(document: Document, context: Mapping[str, Any]) -> Fit:
    """Invert :func:`write_fit`."""
    spec, fit = read_model(document["model"], context), document["fit"]
    notes = tuple(map(_NOTE.read, fit["notes"]))
    structure = make_structure(spec, fit["kept"], fit["aliases"], notes)
    counts = _COUNTS.read(fit, groupings=tuple(map(_SIZES.read, fit["factors"])))
    solution = Solution(
        structure.layout,
        tuple(sizes.levels for sizes in counts.groupings) or (counts.rows,),
        fit["unit_factor"],
        tuple(_read_block(block, structure) for block in fit["blocks"]),
        fit["covariances"],
    )
    settings, cov_type = read_settings(document["settings"])
    dataset = document["data"] and read_data(document["data"])
    if dataset is not None:  # format 1 did not keep the order of categories
        spec = replace(
            spec,
            factors={
                key: with_categories(each, dataset.columns)
                for key, each in spec.factors.items()
            },
        )
    restored = Fit(
        spec,
        structure,
        counts,
        settings,
        solution,
        dataset,
        cov_type,
        fit["jackknife_refits"],
        tuple(fit.get("grid", ())),
    )
    check_fit(restored)
    return restored
