"""What each command does."""

import os
import re
import sys
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import pandas as pd

from zibrmix._checks import check_share
from zibrmix._dates import given_dates
from zibrmix._files import replacing
from zibrmix._notes import Note, warn
from zibrmix.cli.outputs import PLAN_FILES, STUDY_FILES, write_plan, write_study
from zibrmix.exceptions import ZIBRError
from zibrmix.families import find_family
from zibrmix.families.supports import NUMBERS
from zibrmix.formula.frames import with_chosen_numbers
from zibrmix.formula.selection import select_subset
from zibrmix.formula.specification import require_data
from zibrmix.formula.syntax import has_dot, mentioned
from zibrmix.inference.intervals.pairs import Requests
from zibrmix.io.metadata import (
    carried_metadata,
    load_metadata,
    read_data,
    refuse_spoilt_columns,
    warn_of_doubts,
)
from zibrmix.io.tables import load_table
from zibrmix.io.taxonomy import with_taxonomy
from zibrmix.model import ZIBRMixed
from zibrmix.model_set import ModelSet, compare
from zibrmix.planning.run import plan_study
from zibrmix.report.document import check_suffix, format_cell, write_document
from zibrmix.taxa.run import fit_taxa


def _pick(arguments: Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in names}


def _model_options(arguments: Namespace) -> dict[str, Any]:
    groups = arguments.groups
    return {"groups": groups[0] if groups and len(groups) == 1 else groups} | _pick(
        arguments,
        "family",
        "zeros",
        "link",
        "power",
        "weights",
        "exposure",
        "serial",
        "re_formula",
        "re_cov",
        "ones",
        "one_formula",
        "subset",
    )


def _tested_terms(arguments: Namespace) -> list[str] | None:
    """Join the terms of one test that the shell has split at its +."""
    if arguments.test is None:
        return None
    return re.sub(r"\n?\+\n?", "+", "\n".join(arguments.test)).split("\n")


def _comparisons(arguments: Namespace, data: pd.DataFrame) -> dict[str, Any]:
    at: dict[str, list[Any]] = {}
    for name, values in arguments.at or []:
        at.setdefault(name, []).extend(value.strip() for value in values.split(","))
    for name, texts in at.items():
        if name in data and data[name].dtype.kind == "M":
            at[name] = given_dates(texts, data[name], arguments.dayfirst)
    return {"at": at or None, **_pick(arguments, "pairwise", "versus")}


def _check_outputs(
    outputs: Sequence[Path], inputs: Sequence[Path], make_folders: bool
) -> None:
    """Fail before the work rather than after it."""
    for number, path in enumerate(outputs):
        if path.resolve() in [other.resolve() for other in (*inputs, *outputs[:number])]:
            raise ZIBRError(f"{path} would overwrite an input or another output.")
        folder = next(parent for parent in path.resolve().parents if parent.exists())
        if not make_folders and folder != path.resolve().parent:
            raise ZIBRError(f"Cannot write {path}: its folder does not exist.")
        if path.is_dir() or not folder.is_dir() or not os.access(folder, os.W_OK):
            raise ZIBRError(
                f"Cannot write {path}: a file or folder is in the way, or is read-only."
            )


def _print(text: object) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    print(str(text).encode(encoding, "backslashreplace").decode(encoding))


def _models(arguments: Namespace, data: pd.DataFrame) -> list[ZIBRMixed]:
    """Build each formula's model, on the rows that all of them can use."""
    options = _model_options(arguments)
    options["ones"] = arguments.ones or "error"
    given = [*arguments.formula, *(arguments.groups or ()), *options.values()]
    reads_all = any(map(has_dot, arguments.formula))
    warn_of_doubts(data, data.columns if reads_all else mentioned(data.columns, given))
    models = [ZIBRMixed.from_formula(text, data, **options) for text in arguments.formula]
    chosen = with_chosen_numbers(data, select_subset(data, arguments.subset))
    for model in models:
        refuse_spoilt_columns(chosen, model._spec.bare_variables())
    used = [set(require_data(model._dataset).positions) for model in models]
    common = set.intersection(*used)
    if n_lost := len(set.union(*used) - common):
        text = f"{n_lost} rows lack a variable of some model, and were left out of all."
        warn([Note("specification", text)])
        options["subset"] = np.isin(range(len(data)), list(common))
        return [ZIBRMixed.from_formula(text, data, **options) for text in arguments.formula]
    return models


def run_fit(arguments: Namespace) -> None:
    """Fit one response, by one formula or by several."""
    report, save = arguments.report, arguments.save
    _check_outputs(
        [path for path in (report, save) if path], [arguments.data], make_folders=False
    )
    if report:
        check_suffix(report)
    data = read_data(
        arguments.data, **_pick(arguments, "decimal", "encoding", "sheet", "dayfirst")
    )
    terms, comparisons = _tested_terms(arguments), _comparisons(arguments, data)
    is_tested = bool(terms) or any(comparisons.values())
    is_compared = len(arguments.formula) > 1 or arguments.cv is not None
    if is_compared and (save or is_tested):
        raise ZIBRError("--save, --test and --pairwise take one --formula, and no --cv.")
    how = _pick(arguments, "method", "reml", "cov_type")
    running = {"rng": arguments.seed, "n_jobs": arguments.jobs}
    fits = [model.fit(**how, **running) for model in _models(arguments, data)]
    if is_compared:
        table = compare(fits, **_pick(arguments, "criterion", "cv"), **running)
        if report:
            ModelSet(fits, arguments.criterion).write_report(report)
        _print(_comparison_text(table))
        return
    (results,) = fits
    summary, tables = results.summary(), []
    if is_tested:
        tables = [
            results.score_test_terms(terms),
            results.effect_sizes(terms, **comparisons),
        ]
    with ExitStack() as stack:
        if report:
            path = stack.enter_context(replacing(report))
            page = partial(
                results._page, terms, Requests.checked(**comparisons, contrasts=None)
            )
            write_document(path, page, lambda: summary)
        if save:
            results.save(save)
    answers = [table.to_string(float_format="{:.3g}".format) for table in tables]
    _print("\n\n".join([str(summary), *answers]))


def _comparison_text(table: pd.DataFrame) -> str:
    """List the models by number, and give each a column."""
    numbers = [f"({k})" for k in range(1, len(table) + 1)]
    cells = [[format_cell(name, value) for value in own] for name, own in table.items()]
    body = pd.DataFrame(cells, table.columns, numbers).to_string()
    return "\n".join([*map("{} {}".format, numbers, table.index), "", body])


@contextmanager
def _backend(scheduler: str | None) -> Iterator[None]:
    if scheduler is None:
        yield
        return
    try:
        from distributed import Client
    except ImportError:
        raise ZIBRError("--scheduler needs Dask: run `pip install distributed`.") from None
    try:
        client = Client(scheduler, timeout=10)
    except (OSError, ValueError) as error:
        raise ZIBRError(f"Cannot reach a Dask scheduler at {scheduler}: {error}") from error
    with client, joblib.parallel_config("dask", n_jobs=-1):
        yield


def _read_study(arguments: Namespace, files: Sequence[str]) -> dict[str, Any]:
    """Check the outputs, and return the table, the metadata and how to use them."""
    outputs = [arguments.out / name for name in files if arguments.out]
    inputs = (arguments.table, arguments.metadata, arguments.taxonomy)
    _check_outputs(outputs, [Path(path) for path in inputs if path], make_folders=True)
    table = load_table(
        arguments.table,
        empty=arguments.empty or "missing",
        is_signed=find_family(arguments.family).support is NUMBERS,
        **_pick(arguments, "row_names", "decimal", "encoding", "sheet"),
    )
    if arguments.taxonomy:
        table = with_taxonomy(table, arguments.taxonomy, arguments.encoding)
    reading = _pick(arguments, "sample_column", "decimal", "dayfirst")
    if arguments.metadata is None and arguments.metadata_sheet is None:
        metadata = carried_metadata(table, **reading)
    else:
        metadata = load_metadata(
            arguments.metadata or arguments.table,
            encoding=arguments.encoding,
            sheet=arguments.metadata_sheet,
            **reading,
        )
    options = _pick(arguments, "scale", "sample_column", "depth", "rank", "not_taxa")
    options |= _pick(arguments, "min_prevalence", "min_abundance", "empty")
    running = {"rng": arguments.seed, "n_jobs": arguments.jobs}
    return {"table": table, "metadata": metadata, **options, **running}


def run_taxa(arguments: Namespace) -> None:
    """Analyse a study."""
    check_share("--fdr", arguments.fdr)
    options = _read_study(arguments, STUDY_FILES) | _model_options(arguments)
    options |= _pick(arguments, "baseline", "subject", "rarefy", "reference")
    options |= _pick(arguments, "details", "checkpoint", "method", "cov_type")
    options |= _comparisons(arguments, options["metadata"])
    with _backend(arguments.scheduler):
        results = fit_taxa(
            arguments.formula,
            test=_tested_terms(arguments),
            contrasts=dict(arguments.contrast or []),
            **options,
        )
    write_study(results, arguments.out, arguments.fdr)
    _print(results.summary(arguments.fdr))
    _print(f"Wrote {', '.join(STUDY_FILES)} to {arguments.out}.")


def run_plan(arguments: Namespace) -> None:
    """Plan a study."""
    check_share("--power", arguments.power, 0.8)
    options = _read_study(arguments, PLAN_FILES)
    options |= _pick(arguments, "groups", "family", "zeros", "ones", "subset", "taxa")
    options |= _pick(arguments, "fold_change", "n_subjects", "n_visits", "time", "design")
    options |= _pick(arguments, "alpha", "n_sim", "share_changed", "allocation")
    with _backend(arguments.scheduler):
        plan = plan_study(**options, **_pick(arguments, "dropout", "read_depth"))
    _print(plan.sample_size(arguments.power).to_string(index=False, na_rep="-"))
    if arguments.out:
        write_plan(plan, arguments.out, arguments.power)
        _print(f"Wrote {', '.join(PLAN_FILES)} to {arguments.out}.")
