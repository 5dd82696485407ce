"""The files that ``zibrmix taxa`` and ``zibrmix plan`` write."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path

import pandas as pd

from zibrmix._files import replacing
from zibrmix.planning.results import StudyPlan
from zibrmix.report.document import delimited_text
from zibrmix.taxa.results import TaxaResults

STUDY_FILES = (
    "tests.tsv",
    "coefficients.tsv",
    "effects.tsv",
    "discoveries.tsv",
    "proportions.tsv",
    "taxa.tsv",
    "report.html",
)
PLAN_FILES = ("power.tsv", "sample_size.tsv", "plan.html")


def write_study(results: TaxaResults, folder: Path, fdr: float) -> None:
    """Write a study's tables and report."""
    tables = (
        results.tests,
        results.coefficients,
        results.effect_sizes,
        results.discoveries(fdr),
        results.proportions.reset_index(names="sample", allow_duplicates=True),
        results.taxa.reset_index(),
    )
    _write_all(folder, STUDY_FILES, tables, lambda page: results.write_report(page, fdr))


def write_plan(plan: StudyPlan, folder: Path, power: float) -> None:
    """Write a plan's tables and report."""
    tables = plan.power, plan.sample_size(power)
    _write_all(folder, PLAN_FILES, tables, lambda page: plan.write_report(page, power))


def _write_all(
    folder: Path,
    names: Sequence[str],
    tables: Sequence[pd.DataFrame],
    write_page: Callable[[Path], None],
) -> None:
    """Replace the files only once all are ready."""
    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        *paths, page = (stack.enter_context(replacing(folder / name)) for name in names)
        for table, path in zip(tables, paths, strict=True):
            rows = [table.columns, *table.itertuples(index=False, name=None)]
            path.write_text(delimited_text(rows, "\t", "NA"), "utf-8", newline="")
        write_page(page)
