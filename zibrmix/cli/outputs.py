"""The files that ``zibrmix taxa`` writes."""

from contextlib import ExitStack
from pathlib import Path

import pandas as pd

from zibrmix._files import replacing
from zibrmix.report.document import spreadsheet_text
from zibrmix.taxa.results import TaxaResults

STUDY_FILES = (
    "tests.tsv",
    "coefficients.tsv",
    "discoveries.tsv",
    "proportions.tsv",
    "report.html",
)


def write_study(results: TaxaResults, folder: Path, fdr: float) -> None:
    """Write them all. They are replaced only once all are ready."""
    folder.mkdir(parents=True, exist_ok=True)
    tables = (
        results.tests.map(spreadsheet_text),
        results.coefficients.map(spreadsheet_text),
        results.discoveries(fdr).map(spreadsheet_text),
        _with_sample_column(results.proportions),
    )
    with ExitStack() as stack:
        *paths, page = (
            stack.enter_context(replacing(folder / name)) for name in STUDY_FILES
        )
        for table, path in zip(tables, paths, strict=True):
            table.to_csv(path, sep="\t", index=False, na_rep="NA")
        results.write_report(page, fdr)


def _with_sample_column(proportions: pd.DataFrame) -> pd.DataFrame:
    table = proportions.rename(columns=spreadsheet_text)
    samples = [spreadsheet_text(name) for name in table.index]
    table.insert(0, "sample", samples, allow_duplicates=True)
    return table
