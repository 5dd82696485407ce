"""The files that ``zibrmix taxa`` writes."""

from contextlib import ExitStack
from pathlib import Path

from zibrmix._files import replacing
from zibrmix.report.document import spreadsheet_text
from zibrmix.taxa.results import TaxaResults

STUDY_FILES = ("tests.tsv", "coefficients.tsv", "report.html")


def write_study(results: TaxaResults, folder: Path, fdr: float) -> None:
    """Write them all. They are replaced only once all are ready."""
    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        tests, coefficients, page = (
            stack.enter_context(replacing(folder / name)) for name in STUDY_FILES
        )
        for frame, path in ((results.tests, tests), (results.coefficients, coefficients)):
            frame.map(spreadsheet_text).to_csv(path, sep="\t", index=False, na_rep="NA")
        results.write_report(page, fdr)
