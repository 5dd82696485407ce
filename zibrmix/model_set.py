"""Comparing several fits: a table of them, or a weighted set."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from zibrmix._files import PathLike
from zibrmix._notes import Note, warn
from zibrmix._wording import list_some, suggest
from zibrmix.exceptions import ComparisonError
from zibrmix.inference.fit import Fit
from zibrmix.inference.selection import averaging
from zibrmix.inference.selection.independent import Partition
from zibrmix.inference.selection.table import (
    criteria_table,
    model_labels,
    nested_tests,
    validation_columns,
)
from zibrmix.inference.selection.validation import left_out_log_likelihoods
from zibrmix.report.document import Summary, write_document
from zibrmix.report.methods import papers_cited
from zibrmix.report.selection import selection_paragraph, summarise_models

_NO_WEIGHT = 1e-10  # a model below it changes no average, and need not be evaluated


def fit_of(results: Any) -> Fit:
    """Return the fit behind a user's results."""
    if not isinstance(fit := getattr(results, "_fit", None), Fit):
        raise ComparisonError(
            f"Expected the results of ZIBRMixed.fit(), not {type(results).__name__}."
        )
    return fit


def _named(models: Any, names: Sequence[str] | None) -> tuple[list[Any], list[Any]]:
    """Return the results of a list or a dict, and their labels."""
    if isinstance(models, Mapping):
        models, names = models.values(), list(models) if names is None else names
    is_several = isinstance(models, Iterable) and not isinstance(models, str)
    results = list(models) if is_several else [models]
    fits = [fit_of(each) for each in results]
    if not fits or (names is not None and len(names) != len(fits)):
        raise ComparisonError("Give at least one fit, and one name for each if any.")
    return results, model_labels(fits) if names is None else list(names)


def compare(
    *models: Any,
    names: Sequence[str] | None = None,
    criterion: str = "aic",
    cv: int | None = None,
    rng: Any = 0,
    n_jobs: int | None = 1,
) -> pd.DataFrame:
    """Compare fits to the same rows, like R's ``anova``, ``AIC`` and ``loo`` together.

    Parameters
    ----------
    *models : ZIBRMixedResults, or one list of them, or one dict of them by name
    names : sequence of str, optional
        Row labels; the formulas by default.
    criterion : {"aic", "aicc", "bic"}
        Decides the weights, and which model is the best.
    cv : int, optional
        Cross-validate in this many folds of whole independent units. With fewer units
        than that, each is a fold.
    rng : int, numpy.random.Generator or None
        Draws the folds.
    n_jobs : int, optional
        Processes for the folds' refits, as in joblib.

    Returns
    -------
    pandas.DataFrame
        ``n_params``, ``llf``, ``aic``, ``aicc``, ``bic``, their differences from the
        best, the standard error ``delta_se`` of that difference, and the ``weight``.
        Where a model and the one above it are nested, their likelihood ratio has
        ``statistic``, ``df`` and ``pvalue``, and ``pvalue_robust`` is the score test of
        the added fixed terms. ``cv`` adds ``elpd``, the summed log-likelihood of the
        units that were left out, and ``delta_elpd``, each with its standard error.

    Raises
    ------
    ComparisonError
        If the likelihoods are not comparable.
    """
    results, labels = _named(models[0] if len(models) == 1 else models, names)
    fits = [fit_of(each) for each in results]
    partition = Partition.of(fits)
    table = criteria_table(fits, labels, criterion, partition)
    if failed := list(table.index[[not fit.solution.converged for fit in fits]]):
        text = f"{list_some(failed)} did not converge, so the comparison is in doubt."
        warn([Note("not_converged", text)])
    columns = nested_tests(fits)
    if cv is not None:
        by_unit = left_out_log_likelihoods(fits, labels, partition, cv, rng, n_jobs)
        columns |= validation_columns(by_unit)
    return table.assign(**columns)


class ModelSet:
    """Candidate models of the same rows, ranked and weighted.

    :meth:`ZIBRMixedResults.dredge` makes one from all subsets of a model's terms.
    ``models[name]`` gives one model's results.

    Parameters
    ----------
    models : list of ZIBRMixedResults, or a dict of them by name
    criterion : {"aicc", "aic", "bic"}

    Attributes
    ----------
    table : pandas.DataFrame
        The criteria and weights of :func:`compare`, best first. A model whose ``status``
        is not ``ok`` has no weight.
    criterion : str
    """

    def __init__(self, models: Any, criterion: str = "aicc") -> None:
        results, labels = _named(models, None)
        given = dict(zip(labels, results, strict=True))
        self._results, self._restore = given, None
        self._rank({name: fit_of(each) for name, each in given.items()}, {}, criterion)

    _restore: Callable[[Fit], Any] | None  # makes a subset's results when they are wanted

    @classmethod
    def _of_subsets(
        cls,
        fits: dict[str, Fit],
        failures: dict[str, str],
        criterion: str,
        restore: Callable[[Fit], Any],
    ) -> "ModelSet":
        models = cls.__new__(cls)
        models._results, models._restore = {}, restore
        models._rank(fits, failures, criterion)
        return models

    def _rank(self, fits: dict[str, Fit], failures: dict[str, str], criterion: str) -> None:
        sound = {name: fit for name, fit in fits.items() if fit.solution.converged}
        statuses = dict.fromkeys(sound, "ok")
        statuses |= {name: "not_converged" for name in fits if name not in sound}
        statuses |= {name: f"failed: {reason}" for name, reason in failures.items()}
        if not sound:
            raise ComparisonError("None of the models converged.")
        if failed := [name for name in statuses if name not in sound]:
            text = f"{list_some(failed)} failed or did not converge, and got no weight."
            warn([Note("not_converged", text)])
        ranked = list(sound.values())
        same_rows = [np.arange(ranked[0].counts.rows)] * len(ranked)
        partition = Partition.of(ranked, same_rows if self._restore else None)
        table = criteria_table(ranked, list(sound), criterion, partition)
        table = table.sort_values(criterion, kind="stable")
        table = table.reindex([*table.index, *failed])
        self.table = table.assign(status=[statuses[name] for name in table.index])
        self._fits, self.criterion = fits, criterion

    def __len__(self) -> int:
        return len(self.table)

    def __iter__(self) -> Iterator[str]:
        return iter(self.table.index)

    def __getitem__(self, name: str) -> Any:
        if name not in self._fits:
            if name in self.table.index:
                raise KeyError(f"{name!r} {self.table.loc[name, 'status']}")
            advice = suggest(str(name), map(str, self._fits))
            raise KeyError(f"There is no model {name!r}. {advice}")
        if name not in self._results and self._restore:
            self._results[name] = self._restore(self._fits[name])
        return self._results[name]

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @property
    def best(self) -> Any:
        """The results of the first model in the table."""
        return self[self.table.index[0]]

    def _weights(self, least: float = 0.0) -> pd.Series:
        return self.table["weight"][self.table["weight"] >= least]

    @cached_property
    def importance(self) -> pd.Series:
        """The summed weights of the models that have each term, by term and part."""
        weights = self._weights()
        fits = [self._fits[name] for name in weights.index]
        return averaging.summed_weights(fits, weights.to_numpy())

    def average(self, alpha: float = 0.05) -> pd.DataFrame:
        """Average the coefficients over the models.

        Parameters
        ----------
        alpha : float
            One less the coverage of the intervals.

        Returns
        -------
        pandas.DataFrame
            ``full`` counts a coefficient as zero in the models that lack it, and
            ``conditional`` averages over those that have it. Each has ``_se``,
            ``_lower`` and ``_upper``, which include the spread between the models.
            ``importance`` is the weight of the models that have it.
        """
        weights = self._weights()
        fits = [self._fits[name] for name in weights.index]
        return averaging.average_coefficients(fits, weights.to_numpy(), alpha)

    def predict(
        self,
        exog: Any = None,
        which: str = "mean",
        effects: str = "marginal",
        **options: Any,
    ) -> pd.Series:
        """Average the models' predictions, on the scale of the quantity predicted.

        Parameters
        ----------
        exog, which, effects, **options
            As in :meth:`ZIBRMixedResults.predict`.

        Returns
        -------
        pandas.Series
        """
        if which == "var":
            raise ComparisonError("An average of the models' variances is not a variance.")
        weights = self._weights(_NO_WEIGHT)
        first, *others = (
            self[name].predict(exog, which, effects, **options) * weight / weights.sum()
            for name, weight in weights.items()
        )
        return sum(others, first)

    def summary(self) -> Summary:
        """Summarise the ranking, the terms' weights, and the best models side by side.

        Returns
        -------
        Summary
        """
        return summarise_models(self.table, self._fits, self.importance, self.criterion)

    def write_report(self, path: PathLike) -> None:
        """Write one HTML page, with the summary and a methods paragraph.

        Parameters
        ----------
        path : str or path
            If it ends in ``.md``, ``.tex``, ``.csv`` or ``.txt``, it gets the summary.
        """
        from zibrmix.report.pages import render  # loads Matplotlib

        best, are_subsets = self._fits[self.table.index[0]], self._restore is not None
        text = selection_paragraph(self.table, best, self.criterion, are_subsets)
        content = {"methods": text, "papers": papers_cited(text)}
        write_document(
            path,
            lambda: render("models.html", summary=self.summary(), **content),
            self.summary,
        )
