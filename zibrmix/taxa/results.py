"""The results of many taxa."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from zibrmix._checks import check_choice, check_count, check_share
from zibrmix._files import PathLike
from zibrmix._notes import Note, warn
from zibrmix._wording import suggest
from zibrmix.exceptions import DataError
from zibrmix.inference.family_choice import working_fit
from zibrmix.io.clade_names import full_name
from zibrmix.model import ZIBRMixed
from zibrmix.report.document import Summary, write_document
from zibrmix.results import ZIBRMixedResults
from zibrmix.storage.archive import write_archive
from zibrmix.taxa.effects import ALPHA
from zibrmix.taxa.record import SUFFIXES, StudyRecord
from zibrmix.taxa.saved import write_study
from zibrmix.taxa.stages import recomputed_effects, table_of_effects
from zibrmix.taxa.summary import summarise_study
from zibrmix.taxa.taxon import Taxon

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class TaxaResults:
    """Tests and estimates for every taxon. ``result[taxon]`` gives its full results.

    Full results are fitted again on request, with the same numbers, so that memory does
    not grow with the number of taxa.

    Attributes
    ----------
    tests : pandas.DataFrame
        One row for each taxon, term and part. ``pvalue_robust`` is the score test, ranked
        among all taxa's, and ``pvalue_lrt`` the likelihood-ratio test. Each q-value is
        Benjamini-Hochberg's, across taxa within a term and part.
    coefficients : pandas.DataFrame
        One row for each taxon and parameter, with 95% Wald intervals.
    taxa : pandas.DataFrame
        Every taxon of the table, filtered or not, with its status and a message.
        ``better_family`` names a family whose AIC is lower by more than 10.
    left_out : pandas.DataFrame
        Each sample that is not a row of the fits, with the reason.
    taxonomy : pandas.DataFrame or None
        Each taxon's name at each rank, if that is known.
    scale : str
        How the table's values were read.
    notes : list of str
        How the table was matched and normalised.
    """

    def __init__(self, record: StudyRecord) -> None:
        self._study, self._proportions = record.study, record.proportions
        self._provenance, self.taxonomy = record.provenance, record.taxonomy
        self.tests, self.coefficients = record.tests, record.coefficients
        self.taxa, self.left_out = record.taxa, record.left_out
        self.scale, self.notes = record.scale, record.notes
        self._effect_sizes = record.effect_sizes

    @property
    def _record(self) -> StudyRecord:
        """The study as it stands, since users may have replaced a table."""
        return StudyRecord(
            study=self._study,
            proportions=self._proportions,
            provenance=self._provenance,
            tests=self.tests,
            coefficients=self.coefficients,
            effect_sizes=self._effect_sizes,
            taxa=self.taxa,
            left_out=self.left_out,
            taxonomy=self.taxonomy,
            scale=self.scale,
            notes=self.notes,
        )

    def _record_with_effects(self) -> StudyRecord:
        """Return the study with its effect sizes, or with none and a warning of why."""
        try:
            return replace(self._record, effect_sizes=self.effect_sizes)
        except DataError as error:
            warn([Note("specification", str(error))])
            return replace(
                self._record, effect_sizes=table_of_effects({}, self._study.spec, [])
            )

    def _fitted_name(self, taxon: Any) -> Any:
        taxon = full_name(taxon, self.taxa.index)
        if taxon not in self._proportions:
            if taxon in self.taxa.index:
                raise KeyError(
                    f"{taxon!r} was filtered out. {self.taxa.at[taxon, 'message']}"
                )
            raise KeyError(
                f"No taxon {taxon!r}. {suggest(str(taxon), map(str, self._proportions))}"
            )
        return taxon

    def __getitem__(self, taxon: Any) -> ZIBRMixedResults:
        taxon = self._fitted_name(taxon)
        return ZIBRMixed._restored(
            Taxon(self._study, taxon, self._proportions[taxon]).for_users()
        )

    def __iter__(self) -> Iterator[Any]:
        return iter(self._proportions)

    def __len__(self) -> int:
        return len(self._proportions)

    def __repr__(self) -> str:
        return (
            f"<TaxaResults: {self._study.spec.options.formula}; {len(self)} taxa. See "
            ".summary().>"
        )

    @property
    def effect_sizes(self) -> pd.DataFrame:
        """Each taxon's effects, with 95% intervals that agree with their score tests.

        The columns are those of :meth:`ZIBRMixedResults.effect_sizes`, with ``taxon`` and
        ``qvalue``. The measure ``overall`` is a typical subject's fold change, zeros
        included. Each q-value is across taxa, within a contrast and a measure. A study
        that was saved without this table computes it here, once.
        """
        if self._effect_sizes is None:
            self._effect_sizes = recomputed_effects(self._study, self._proportions)
        return self._effect_sizes

    @property
    def proportions(self) -> pd.DataFrame:
        """The table that was fitted: normalised, filtered and perhaps rarefied.

        Its rows are the samples of the fits, and its columns their taxa.
        """
        dataset = self._study.dataset
        values = np.column_stack(list(self._proportions.values()))[dataset.positions]
        taxa = pd.Index(list(self), name="taxon", tupleize_cols=False)
        return pd.DataFrame(values, dataset.index, taxa)

    def discoveries(self, fdr: float = 0.05, by: str = "robust") -> pd.DataFrame:
        """Return the rows of :attr:`tests` with a q-value within ``fdr``, best first.

        Parameters
        ----------
        fdr : float
        by : {"robust", "lrt"}
            The score test, or the likelihood-ratio test. On real data the second list
            has far more false discoveries than ``fdr``.

        Returns
        -------
        pandas.DataFrame
            Where a term is one column, ``estimate``, ``ci_lower`` and ``ci_upper`` are
            those of :attr:`effect_sizes`. A joint test's are the overall change.
        """
        check_share("fdr", fdr)
        check_choice("by", by, tuple(SUFFIXES))
        record = self._record_with_effects()
        return record.with_effects(record.discoveries(fdr, by))

    def summary(self, fdr: float = 0.05) -> Summary:
        """List each term's discoveries, and what was read and left out.

        Parameters
        ----------
        fdr : float
            The false discovery rate.

        Returns
        -------
        Summary
        """
        check_share("fdr", fdr)
        return summarise_study(self._record.of_interest(), fdr)

    def plot_effects(
        self, taxon: Any, fig: "Figure | None" = None, *, measure: str | None = None
    ) -> "Figure":
        """Plot a taxon's difference curves, which ``pairwise="arm | month"`` asks for.

        Parameters
        ----------
        taxon
        fig : matplotlib.figure.Figure, optional
        measure : str, optional
            Draw only this one, such as ``"overall"``.

        Returns
        -------
        matplotlib.figure.Figure
            The ratio against time, with its 95% interval and band.
        """
        from zibrmix.report.curves import plot_effects  # loads Matplotlib

        taxon, study, effects = self._fitted_name(taxon), self._study, self.effect_sizes
        own = effects[[name == taxon for name in effects["taxon"]]]
        return plot_effects(study.spec, own, study.contrasts, measure, fig, ALPHA)

    def plot_fit(
        self,
        taxon: Any,
        x: str | None = None,
        by: str | None = None,
        fig: "Figure | None" = None,
    ) -> "Figure":
        """Plot a taxon's data and fitted curves, as :meth:`ZIBRMixedResults.plot_fit` does.

        The model is the one that was tested: for a Beta study, the logit-normal.

        Parameters
        ----------
        taxon
        x, by : str, optional
            The variable along the axis, and the factor whose levels get a curve each. By
            default, those of ``pairwise``, or else of the first tested term.
        fig : matplotlib.figure.Figure, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        from zibrmix.taxa.report.figures import default_view  # loads Matplotlib

        if x is None:
            x, usual = default_view(self._study)
            by = by or usual
        return ZIBRMixed._restored(working_fit(self[taxon]._fit)).plot_fit(x, by, fig)

    def write_report(self, path: PathLike, fdr: float = 0.05, n_panels: int = 8) -> None:
        """Write one self-contained HTML page.

        Parameters
        ----------
        path : str or path
            If it ends in ``.md``, ``.tex``, ``.csv`` or ``.txt``, it gets the summary.
        fdr : float
            The false discovery rate.
        n_panels : int
            How many of the top taxa, discovered or not, are shown with their model's full
            summary, which takes a refit. Every discovery is shown with a plot regardless.
        """
        check_share("fdr", fdr)
        check_count("n_panels", n_panels, 0)
        from zibrmix.taxa.report.page import study_page  # loads Matplotlib

        write_document(
            path,
            lambda: study_page(self._record_with_effects().of_interest(), fdr, n_panels),
            lambda: self.summary(fdr),
        )

    def save(self, path: PathLike) -> None:
        """Write the whole study, with its data, for :func:`zibrmix.load`.

        Parameters
        ----------
        path : str or path
        """
        write_archive(write_study(self._record), path)
