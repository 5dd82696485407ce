"""The results class."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults

from zibrmix._checks import check_choice, check_share
from zibrmix._files import PathLike
from zibrmix._notes import Note, warn
from zibrmix.exceptions import ZIBRError
from zibrmix.families.parts import PRESENCE
from zibrmix.formula.hypotheses import locate_parameter
from zibrmix.formula.names import caller_scope
from zibrmix.inference.checks import diagnostics, variances
from zibrmix.inference.checks.notes import all_notes
from zibrmix.inference.family_choice import family_notes
from zibrmix.inference.fit import Fit
from zibrmix.inference.hypotheses import comparison, wald
from zibrmix.inference.hypotheses.ratio_tests import drop1
from zibrmix.inference.hypotheses.wald_terms import wald_terms
from zibrmix.inference.intervals.bootstrap import BootstrapResults, bootstrap
from zibrmix.inference.intervals.pairs import Requests
from zibrmix.inference.intervals.profile import profile_intervals
from zibrmix.inference.intervals.tables import effect_sizes, score_intervals
from zibrmix.inference.prediction import margins
from zibrmix.inference.prediction import predictor as prediction
from zibrmix.inference.prediction.predictor import PredictionResults, Predictor
from zibrmix.inference.prediction.random_effects import (
    LevelEffects,
    level_effects,
    posterior_effects,
)
from zibrmix.inference.prediction.rows import read_designs, read_exog
from zibrmix.inference.score.tests import score_test_terms
from zibrmix.inference.selection.subsets import fit_subsets
from zibrmix.inference.selection.table import CRITERIA
from zibrmix.model_set import ModelSet, fit_of
from zibrmix.report.document import Summary, write_document
from zibrmix.report.margins import MarginalEffects
from zibrmix.report.paper_tables import TableColumn
from zibrmix.report.plotting import PlotMethods
from zibrmix.report.summary import summarise
from zibrmix.storage.archive import write_archive
from zibrmix.storage.schema import write_fit

Names = str | Sequence[str]


def _as_list(names: Names) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


class ZIBRMixedResults(PlotMethods, LikelihoodModelResults):
    """A fitted mixed model.

    Attributes
    ----------
    model : ZIBRMixed
    nobs, n_groups : int
        Rows and subjects used. With several factors, subjects are the finest's levels.
    df_model, df_resid : int
        The parameters less an intercept, and the rows less the parameters.
    llf, llf_mcse : float
        The maximised log-likelihood, and its Monte Carlo error.
    aic, aicc, bic : float
        All count every parameter. The sample size of AICc and BIC is the number of rows.
    converged : bool
        Whether the score is zero at the estimates, and the integrals are accurate.
    cov_type : str
    reml : bool
    """

    scale = 1.0

    def __init__(self, model: Any, fit: Fit) -> None:
        self.model, self._fit, self._names = model, fit, pd.Index(fit.names)
        self.nobs, self.n_groups = fit.counts.rows, fit.counts.subjects
        self.k_constant = model.k_constant
        self.df_model = len(fit.params) - model.k_constant
        self.df_resid = self.nobs - len(fit.params)
        self.llf_mcse = fit.solution.mcse
        self.aic, self.aicc, self.bic = fit.aic, fit.aicc, fit.bic
        self.converged, self.reml = fit.solution.converged, fit.settings.reml
        self.cov_type, self._use_t = fit.cov_type, bool(np.isfinite(fit.df))
        self.df_resid_inference = fit.df if self._use_t else self.df_resid

    def _labelled(self, values: Any) -> pd.Series:
        return pd.Series(values, self._names.view(), copy=True)

    def _frame(
        self, exog: Any, arrays: Mapping[str, Any] | None = None
    ) -> pd.DataFrame | None:
        if exog is None and arrays:
            raise TypeError(f"Unexpected argument {next(iter(arrays))!r} without exog.")
        return None if exog is None else read_exog(self._fit.spec, exog, arrays or {})

    def _rows(self, exog: Any, arrays: Mapping[str, Any], transform: bool) -> Any:
        if transform or exog is None or self._fit.spec.options.formula is None:
            return self._frame(exog, arrays)
        return read_designs(self._fit.spec, {"exog": exog, **arrays})

    @property
    def _results(self) -> "ZIBRMixedResults":
        # statsmodels' tools unwrap results by this name.
        return self

    def __repr__(self) -> str:
        model = self.model.formula or self.model.endog_names
        return f"<ZIBRMixedResults: {model}; llf {self.llf:.3f}. See .summary().>"

    @property
    def llf(self) -> float:
        """The maximised log-likelihood."""
        return self._fit.solution.llf

    @property
    def params(self) -> pd.Series:
        """Coefficients, ``phi``, ``sigma`` or ``theta``, SDs and correlations.

        Each reading gives a copy, so editing it leaves the fit as it was.
        """
        return self._labelled(self._fit.params)

    @params.setter
    def params(self, values: Any) -> None:
        raise TypeError(
            "The estimates of a fit cannot be changed. To use other values, pass them to "
            "results.model.predict(params) or results.model.loglike(params)."
        )

    @property
    def bse(self) -> pd.Series:
        """Standard errors; NaN where they are withheld."""
        return self._labelled(self._fit.bse)

    @property
    def tvalues(self) -> pd.Series:
        """Wald statistics of the coefficients; NaN for phi and variance components."""
        return (self.params / self.bse).where(self._fit.is_coefficient)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of :attr:`tvalues`."""
        return self._labelled(wald.two_sided(self.tvalues.to_numpy(), self._fit.df))

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        """The same as :meth:`cov_params`."""
        return self.cov_params()

    @property
    def fe_params(self) -> pd.Series:
        """The coefficients, without phi and the variance components."""
        return self.params[self._fit.is_coefficient]

    def _by_factor(self, make: Callable[[LevelEffects], pd.DataFrame]) -> Any:
        tables = [make(effects) for effects in level_effects(self._fit)]
        names = self._fit.spec.grouping_names
        return dict(zip(names, tables, strict=True)) if len(tables) > 1 else tables[0]

    @property
    def cov_re(self) -> Any:
        """The covariance matrix of the random effects; with several factors, a dict."""
        return self._by_factor(
            lambda of: pd.DataFrame(of.prior_covariance, of.names, of.names)
        )

    @property
    def random_effects(self) -> Any:
        """Each subject's posterior mean effects; with several factors, a dict."""

        def table(of: LevelEffects) -> pd.DataFrame:
            levels, means, _ = posterior_effects(self._fit, of.grouping)
            return pd.DataFrame(means, levels, of.names)

        return self._by_factor(table)

    @property
    def random_effects_cov(self) -> Any:
        """Their posterior covariances; ``.loc[subject]`` is one subject's matrix."""

        def table(of: LevelEffects) -> pd.DataFrame:
            levels, _, covariances = posterior_effects(self._fit, of.grouping)
            index = pd.MultiIndex.from_product([levels, of.names])
            return pd.DataFrame(
                covariances.reshape(len(index), len(of.names)), index, of.names
            )

        return self._by_factor(table)

    @property
    def fittedvalues(self) -> pd.Series:
        """Means given each subject's effects, as ``fitted`` gives in lme4 and glmmTMB."""
        return self.predict(effects="subject")

    @property
    def resid(self) -> pd.Series:
        """The response, or its share of the trials, less :attr:`fittedvalues`."""
        return (self._fit.data.observed - self.fittedvalues).rename("resid")

    @property
    def resid_pearson(self) -> pd.Series:
        """:attr:`resid` over the response's standard deviation, given the same effects.

        As in R, each is multiplied by the root of its row's weight.
        """
        variances = self.predict(which="var", effects="subject")
        if (weights := self._fit.data.weights) is not None:
            variances = variances / weights
        return (self.resid / np.sqrt(variances)).rename("resid_pearson")

    @property
    def fit_history(self) -> pd.DataFrame:
        """The iterates, by phase (start, explore, smooth, newton) and iteration."""
        phases, linear = self._fit.solution.history()
        index = pd.MultiIndex.from_arrays(
            [phases, range(len(phases))], names=["phase", "iteration"]
        )
        return pd.DataFrame(self._fit.layout.to_natural(linear), index, self._fit.names)

    @property
    def notes(self) -> list[str]:
        """The notes of the summary."""
        return [note.text for note in all_notes(self._fit)]

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """Return the covariance of the estimates.

        Parameters
        ----------
        r_matrix : array_like, optional
            Give the covariance of these linear combinations instead.
        column : str, int or a sequence of them, optional
            Give only these rows and columns.
        scale, cov_p, other : optional
            As in statsmodels: a multiplier, another covariance, and a matrix to stand on
            the right of ``r_matrix``.

        Returns
        -------
        pandas.DataFrame or numpy.ndarray
            NaN where a standard error is withheld.
        """
        fit = self._fit
        matrix = np.eye(len(fit.params)) if r_matrix is None else np.atleast_2d(r_matrix)
        right = matrix if other is None else np.atleast_2d(other)
        covariance = (
            matrix @ (fit.covariance if cov_p is None else np.asarray(cov_p)) @ right.T
        )
        covariance *= 1 if scale is None else scale
        covariance[~np.outer(fit.is_testable(matrix), fit.is_testable(right))] = np.nan
        if r_matrix is not None:
            return covariance
        table = pd.DataFrame(covariance, fit.names, fit.names)
        if column is None:
            return table
        by_name = np.asarray(column).dtype.kind in "OU"
        return (table.loc if by_name else table.iloc)[column, column]

    def summary(
        self, alpha: float = 0.05, *, exponentiate: bool = False, effects: bool = True
    ) -> Summary:
        """Summarise the fit: its effects and score tests, then the model's parameters.

        Parameters
        ----------
        alpha : float
            One less the coverage of the intervals.
        exponentiate : bool
            Show the coefficients as odds ratios, or rate ratios under the log link.
        effects : bool
            Open with the table of effects. It gets a second or ten times the fit,
            whichever is more, and a note names any rows that this left out.

        Returns
        -------
        Summary
            It prints as text, and converts to HTML, LaTeX, Markdown and CSV.
        """
        return summarise(self._fit, alpha, exponentiate, effects)

    def summary_frame(
        self, alpha: float = 0.05, *, exponentiate: bool = False
    ) -> pd.DataFrame:
        """Tabulate every parameter.

        Parameters
        ----------
        alpha : float
            One less the coverage of the intervals.
        exponentiate : bool
            Give coefficients as ratios, with delta-method standard errors.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``std_err``, ``statistic``, ``pvalue``, ``ci_lower`` and
            ``ci_upper``.
        """
        return wald.parameter_table(self._fit, alpha, exponentiate)

    def conf_int(
        self,
        alpha: float = 0.05,
        method: str = "wald",
        *,
        params: Names | None = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Return confidence intervals.

        Parameters
        ----------
        alpha : float
            One less the coverage.
        method : {"wald", "score", "profile", "bootstrap"}
            Wald intervals follow ``cov_type``. Score intervals invert the score test in
            the fit's own family, and are NaN but for coefficients. The others trust
            the model.
        params : str or sequence of str, optional
            The parameters wanted; all by default.
        **options
            Passed to :meth:`bootstrap`.

        Returns
        -------
        pandas.DataFrame
            Lower limits in column 0, and upper limits in column 1.
        """
        check_choice("method", method, ("wald", "score", "profile", "bootstrap"))
        check_share("alpha", alpha)
        fit = self._fit
        names = fit.names if params is None else _as_list(params)
        chosen = [locate_parameter(name, fit.names) for name in names]
        if method == "bootstrap":
            return self.bootstrap(**options).conf_int(alpha).iloc[chosen]
        if options:
            raise TypeError(f"{next(iter(options))!r} applies only to method='bootstrap'.")
        if method == "score":
            return pd.DataFrame(score_intervals(fit, alpha, chosen), names)
        if method == "profile":
            return pd.DataFrame(profile_intervals(fit, alpha, chosen), names)
        return pd.DataFrame(wald.intervals(fit, alpha)[chosen], names)

    def get_robustcov_results(self, cov_type: str = "jackknife") -> "ZIBRMixedResults":
        """Return the same fit with other standard errors.

        Parameters
        ----------
        cov_type : {"jackknife", "cluster", "nonrobust"}
            The first two use t and F references with one less than the number of subjects.

        Returns
        -------
        ZIBRMixedResults
        """
        return type(self)(self.model, self._fit.with_covariance(cov_type))

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test linear hypotheses one by one.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Text such as ``"abundance_treat = presence_treat"``, a matrix R, or (R, q).
        cov_p : array_like, optional
            Another covariance of the estimates.
        use_t : bool, optional
            Use a t reference; by default, only under a robust covariance.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        use_t = self.use_t if use_t is None else use_t
        return wald.t_test(self._fit, r_matrix, cov_p, use_t, self.df_resid_inference)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        *,
        use_f: bool | None = None,
        scalar: bool = True,
    ) -> ContrastResults:
        """Test linear hypotheses jointly.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Text such as ``"abundance_treat = 0, presence_treat = 0"``, R, or (R, q).
        cov_p : array_like, optional
            Another covariance of the estimates.
        use_f : bool, optional
            Use an F reference; by default, only under a robust covariance.
        scalar : bool
            Accepted as in statsmodels. The statistic is always a scalar.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        use_f = self.use_t if use_f is None else use_f
        return wald.wald_test(self._fit, r_matrix, cov_p, use_f, self.df_resid_inference)

    def f_test(self, r_matrix: Any, cov_p: Any = None) -> ContrastResults:
        """Run :meth:`wald_test` with an F reference."""
        return self.wald_test(r_matrix, cov_p, use_f=True)

    def wald_test_terms(
        self,
        terms: Names | bool | None = None,
        *,
        type: int | None = None,
        skip_single: bool = False,
        scalar: bool = True,
    ) -> pd.DataFrame:
        """Test each term by a Wald test.

        Parameters
        ----------
        terms : str or sequence of str, optional
            As in :meth:`drop1`.
        type : {2, 3}, optional
            Test every term, main effects too. Type 2 ignores the interactions that contain
            a term, as ``car::Anova`` does. Type 3 averages over the other factors, as
            ``emmeans::joint_tests`` does. No coding changes these tests.
        skip_single : bool
            Leave out the tests of a single coefficient.
        scalar : bool
            Accepted as in statsmodels.

        Returns
        -------
        pandas.DataFrame
            ``statistic``, ``df`` and ``pvalue`` by term and part. The statistic is
            chi-square, or F under a robust covariance. ``.table`` has statsmodels' columns.
        """
        if isinstance(terms, bool):  # statsmodels has skip_single first
            return wald_terms(self._fit, None, type, terms)
        return wald_terms(self._fit, terms, type, skip_single)

    def drop1(self, terms: Names | None = None) -> pd.DataFrame:
        """Test each term by a likelihood-ratio test: in each part, and jointly.

        Parameters
        ----------
        terms : str or sequence of str, optional
            By default, every term that no higher-order term contains. A named term is
            tested regardless, at zero of the variables that it interacts with.
            ``"arm + arm:time"`` is one test of both terms.

        Returns
        -------
        pandas.DataFrame
            ``statistic``, ``df``, ``pvalue``, and the reduced model's ``llf`` and
            ``aic``, by term and part. ``joint`` is presence and abundance together,
            in a model that has both.
        """
        return drop1(self._fit, terms)

    def score_test_terms(self, terms: Names | None = None) -> pd.DataFrame:
        """Test each term by a score test that holds its level when the model is wrong.

        Its distribution is drawn, from the fit's seed, by flipping the subjects' scores and
        by shuffling the labels. A Beta fit's abundance is scored in the logit-normal
        family. The p-value of ``"arm + arm:time"`` combines the score of all its
        columns, whose ``statistic`` and ``df`` are shown, with that of a constant
        difference.

        Parameters
        ----------
        terms : str or sequence of str, optional
            As in :meth:`drop1`.

        Returns
        -------
        pandas.DataFrame
            ``statistic``, ``df``, ``pvalue``, ``status``, and the ``units`` that count as
            independent, by term and part. Unless the
            status is ``ok``, the test is NaN and a warning says why. ``attrs["family"]``
            names the family that was scored.
        """
        return score_test_terms(self._fit, terms)

    def effect_sizes(
        self,
        terms: Names | None = None,
        *,
        pairwise: Names | None = None,
        at: Mapping[str, Any] | None = None,
        versus: Any = None,
        contrasts: Mapping[str, str] | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Return each effect with the interval and the p-value of its score test.

        A row comes from one model, which for a Beta fit's abundance is the logit-normal.
        Its ratio is a typical subject's. Its interval excludes zero exactly when its
        p-value is below ``alpha``.

        Parameters
        ----------
        terms : str or sequence of str, optional
            As in :meth:`drop1`. Each of their columns gets a row for each part.
        pairwise : str or sequence of str, optional
            ``"arm"`` adds each pair of levels, and ``"arm | visit"`` adds them at each
            visit. Either side may join variables, as in ``"arm:sex"`` and
            ``"arm | sex + visit"``. Other variables are averaged as in emmeans. A number
            or date with over 30 values gets a round grid, within what both arms have.
        at : dict, optional
            The values of a variable after the bar, such as ``{"month": [1, 6, 12]}``.
        versus : optional
            A level, such as the control. Only the pairs with it are kept. With
            ``pairwise="day"``, it is the day from which a course is measured.
        contrasts : dict, optional
            Further rows by name, such as ``{"c vs b": "arm[T.c] - arm[T.b]"}``.
        alpha : float
            One less the coverage of each interval, and of each band.

        Returns
        -------
        pandas.DataFrame
            ``term``, ``contrast`` and ``measure``; ``estimate``, ``ci_lower`` and
            ``ci_upper`` on the log scale, where they may be infinite; their exponentials
            ``ratio``, ``ratio_lower`` and ``ratio_upper``; ``pvalue``, ``family`` and
            ``status``. A column inside an interaction is named with where it holds, as in
            ``arm[T.b] | time = 0``. A pair also has ``at``,
            its value of a number after the bar, and ``band_lower`` and ``band_upper``,
            which hold together for all rows of one ``pairwise`` text and measure.
        """
        requests = Requests.checked(pairwise, at, versus, contrasts)
        return effect_sizes(self._fit, terms, requests, alpha)[0]

    def t_test_pairwise(
        self, term: str, part: str = "abundance", method: str = "holm", alpha: float = 0.05
    ) -> pd.DataFrame:
        """Compare all levels of a factor, on the scale of one part's link.

        As in emmeans, other factors and two-valued numbers are averaged with equal
        weights, and other numbers are held at their means.

        Parameters
        ----------
        term : str
            A factor, or an interaction of factors.
        part : {"abundance", "presence", "one", "precision"}
        method : str
            ``"tukey"``, ``"none"``, or a correction of statsmodels' ``multipletests``.
        alpha : float
            One less the joint coverage of the intervals. They are Tukey's or Sidak's with
            those methods, and Bonferroni's with any other.

        Returns
        -------
        pandas.DataFrame
            The columns of :meth:`summary_frame`, and ``pvalue_adjusted``.
        """
        return wald.pairwise(self._fit, term, part, method, alpha)

    def compare_lr_test(self, restricted: "ZIBRMixedResults") -> tuple[float, float, int]:
        """Test a nested model against this one.

        Parameters
        ----------
        restricted : ZIBRMixedResults
            A special case of this model, fitted to the same rows.

        Returns
        -------
        statistic, pvalue : float
            If variances are tested against zero, the reference is a chi-bar-square.
        df_diff : int

        Raises
        ------
        ComparisonError
            If the rows differ or the models are not nested.
        """
        return comparison.lr_test(self._fit, fit_of(restricted))

    def dredge(
        self, keep: Names | None = None, criterion: str = "aicc", n_jobs: int | None = 1
    ) -> ModelSet:
        """Fit every subset of the fixed terms to the same rows, as ``MuMIn::dredge`` does.

        Abundance and presence get their terms separately. An interaction comes only with
        the terms that it contains. Offsets, random effects and other parts stay.

        Parameters
        ----------
        keep : str or sequence of str, optional
            Terms that every model has. ``"presence_time"`` keeps one in a single part.
        criterion : {"aicc", "aic", "bic"}
        n_jobs : int, optional
            Processes, as in joblib. The numbers do not depend on it.

        Returns
        -------
        ModelSet

        Raises
        ------
        ComparisonError
            If there are more than 4,096 subsets, or the fit is by REML.
        """
        check_choice("criterion", criterion, tuple(CRITERIA))
        found = fit_subsets(self._fit, _as_list(keep or ()), n_jobs)
        return ModelSet._of_subsets(*found, criterion, type(self.model)._restored)

    def bootstrap(
        self,
        n_boot: int = 1000,
        *,
        restricted: "ZIBRMixedResults | None" = None,
        rng: Any = 0,
        n_jobs: int | None = None,
        disp: bool | None = None,
    ) -> BootstrapResults:
        """Run a parametric bootstrap.

        Parameters
        ----------
        n_boot : int
        restricted : ZIBRMixedResults, optional
            Simulate from this nested model, to test it by its likelihood ratio.
        rng : int, numpy.random.Generator or None
        n_jobs : int, optional
            Processes, as in joblib. The numbers do not depend on it.
        disp : bool, optional
            Show a progress bar; by default, on a terminal or in a notebook.

        Returns
        -------
        BootstrapResults
        """
        null = None if restricted is None else fit_of(restricted)
        return bootstrap(self._fit, null, n_boot, rng, n_jobs, disp)

    def update(
        self, formula: str | None = None, *, data: Any = None, **options: Any
    ) -> "ZIBRMixedResults":
        """Refit with a changed formula, by the same method and on the same rows.

        Parameters
        ----------
        formula : str, optional
            Such as ``". ~ . - time"`` for abundance and presence, or ``". ~ . | . + age"``.
        data : DataFrame, optional
            Fit to these rows instead.
        **options
            ``reml``, or arguments of :meth:`ZIBRMixed.from_formula` to change.

        Returns
        -------
        ZIBRMixedResults
        """
        settings = replace(self._fit.settings, reml=options.pop("reml", self.reml))
        scope = caller_scope(options.pop("context", None))
        return self.model._updated(formula, data, options, scope)._fit(
            settings, self.cov_type
        )

    def predict(
        self,
        exog: Any = None,
        which: str = "mean",
        effects: str = "marginal",
        *,
        groups: Any = None,
        allow_new_groups: bool = False,
        transform: bool = True,
        **arrays: Any,
    ) -> pd.Series:
        """Predict for the rows of the fit, or for new ones.

        Parameters
        ----------
        exog : DataFrame or dict, optional
            New rows. One with a missing value gives NaN.
        which : str
            ``"mean"`` or ``"var"`` of the response; the probability of ``"presence"``;
            the family's mean of y, ``"abundance"``; ``"linear-presence"``;
            ``"linear-abundance"``;
            ``"nonzero"`` for the mean among the values between 0 and 1;
            ``"one"`` for P(y = 1 | y > 0); or ``"precision"``, phi, theta or 1 / sigma^2.
            With trials, the mean and variance are those of the share of successes.
        effects : {"marginal", "zero", "subject"}
            Integrate the random effects out, set them to zero, or use each subject's.
        groups : str or array_like, optional
            The subjects of the new rows, unless they are in the fit's grouping column.
            With several factors, a table of their columns.
        allow_new_groups : bool
            Give an unseen level of any factor effects of zero, in place of an error.
        transform : bool
            If False, ``exog`` is the design matrix itself, and ``exog_presence`` and the
            like give the designs that differ from it.
        **arrays
            For a model made from arrays: ``exog_presence`` and the like.

        Returns
        -------
        pandas.Series
        """
        if isinstance(which, bool):  # statsmodels has transform second
            which, transform = "mean", which
        frame = self._rows(exog, arrays, transform)
        return Predictor(
            self._fit, frame, which, effects, groups, allow_new_groups
        ).values()

    def get_prediction(
        self,
        exog: Any = None,
        which: str = "mean",
        effects: str = "marginal",
        *,
        groups: Any = None,
        allow_new_groups: bool = False,
        transform: bool = True,
        **arrays: Any,
    ) -> PredictionResults:
        """Predict with standard errors and confidence intervals.

        Parameters
        ----------
        exog, which, effects, groups, allow_new_groups, transform, **arrays
            As in :meth:`predict`.

        Returns
        -------
        PredictionResults
        """
        frame = self._rows(exog, arrays, transform)
        return Predictor(
            self._fit, frame, which, effects, groups, allow_new_groups
        ).with_errors()

    def get_margeff(
        self,
        which: Names | None = None,
        variables: Names | None = None,
        *,
        at: str | Mapping[str, Any] = "overall",
        by: Names = (),
        exog: Any = None,
        effects: str = "marginal",
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Return average marginal effects.

        A continuous variable gets its average slope. A factor, or a variable with two
        values, gets each level's average difference from the first.

        Parameters
        ----------
        which : str or sequence of str, optional
            Any of ``"mean"``, ``"presence"``, ``"abundance"``, ``"nonzero"``, ``"one"``.
            The default is the first three, or the mean alone if zeros have no part.
        variables : str or sequence of str, optional
            Columns of the data; by default all that the fixed effects use.
        at : {"overall", "mean", "median", "zero"} or dict
            Leave the numeric variables as they are in each row, or hold them there. A dict
            holds the variables that it names, as in ``{"week": 8}``.
        by : str or sequence of str
            Average within the rows of each level of these factors.
        exog : DataFrame, optional
            The rows to average over; by default those of the fit.
        effects : {"marginal", "zero"}
        alpha : float
            One less the coverage of the intervals.

        Returns
        -------
        pandas.DataFrame
            The columns of :meth:`summary_frame`, by quantity and variable. As in
            statsmodels, it has ``summary()``, ``margeff`` and ``margeff_se``.
        """
        names = None if variables is None else _as_list(variables)
        if which is None:
            has_parts = PRESENCE in self._fit.spec.recipes
            which = ("mean", "presence", "abundance") if has_parts else "mean"
        table = margins.marginal_effects(
            self._fit,
            self._frame(exog),
            _as_list(which),
            names,
            _as_list(by),
            effects,
            at,
            alpha,
        )
        table = MarginalEffects(table)
        table.attrs = {"Response": self._fit.spec.response, "At": str(at)}
        return table

    def marginal_means(
        self,
        by: Names,
        which: str = "mean",
        *,
        at: Mapping[str, Any] | None = None,
        pairwise: bool = False,
        ratio: bool = False,
        type: str | None = None,
        letters: bool = False,
        method: str = "holm",
        over: str | None = None,
        exog: Any = None,
        effects: str = "marginal",
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Return the average prediction at each level of some variables.

        Parameters
        ----------
        by : str or sequence of str
            Columns of the data. ``"arm | visit"`` compares the arms within each visit.
        which : str
            As in :meth:`predict`, except ``"var"`` and ``"precision"``.
        at : dict, optional
            Values to hold variables at, such as ``{"week": [0, 8]}``.
        pairwise : bool
            Return the differences between levels of ``by``, at each value of ``at``.
        ratio : bool
            Return ratios in their place, with tests and intervals on the log scale.
        type : "response", optional
            As emmeans does, average the linear predictor of abundance, or of presence if
            ``which`` names that, and transform the result back. Pairs are then ratios.
        letters : bool
            Add ``letters``, in which two means share one unless they differ.
        method : str
            Corrects the pairs' p-values and intervals, as in :meth:`t_test_pairwise`,
            within each value after the bar. ``"tukey"`` corrects within each ``at`` too.
        over : {"data", "grid"}, optional
            Average over the rows or, as emmeans does, over equally weighted levels with
            continuous variables at their means. The grid is the default with ``type``.
        exog : DataFrame, optional
            The rows to use in place of the fit's.
        effects : {"marginal", "zero"}
        alpha : float
            One less the coverage of the intervals.

        Returns
        -------
        pandas.DataFrame
        """
        if (ratio and not pairwise) or (letters and pairwise):
            raise ZIBRError("ratio=True needs pairwise=True, and letters=True excludes it.")
        if type is not None:
            check_choice("type", type, ("response",))
            which = margins.linear_quantity(which)
        fit, over = self._fit, over or ("grid" if type else "data")
        cells = margins.Cells.read(
            fit, self._frame(exog), _as_list(by), at or {}, which, effects, over
        )
        if pairwise:
            return margins.pairs_of_means(fit, cells, method, alpha, bool(type), ratio)
        correction = method if letters else None
        return margins.marginal_means(fit, cells, alpha, bool(type), correction)

    def marginal_trends(
        self,
        variable: str,
        by: Names | None = None,
        which: str = "mean",
        *,
        at: Mapping[str, Any] | None = None,
        pairwise: bool = False,
        method: str = "holm",
        over: str = "data",
        exog: Any = None,
        effects: str = "marginal",
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Return a variable's average slope at each level of others, as emtrends does.

        Parameters
        ----------
        variable : str
            A continuous column of the data. A date's slope is per day.
        by, which, at, pairwise, method, over, exog, effects, alpha
            As in :meth:`marginal_means`. ``which="linear-abundance"`` with ``over="grid"``
            gives emtrends' default.

        Returns
        -------
        pandas.DataFrame
            The columns of :meth:`summary_frame`.
        """
        cells = margins.Cells.read(
            self._fit, self._frame(exog), _as_list(by or ()), at or {}, which, effects, over
        )
        correction = method if pairwise else None
        return margins.marginal_trends(self._fit, variable, cells, correction, alpha)

    def r2(self) -> pd.DataFrame:
        """Return Nakagawa's R squared for each part, on the scale of its link.

        Returns
        -------
        pandas.DataFrame
            ``marginal`` is the fixed terms' share of the variance, and ``conditional``
            that of the fixed and random terms together.
        """
        return variances.r_squared(self._fit)

    def icc(self) -> pd.DataFrame:
        """Return the intraclass correlation of each part and grouping factor.

        Returns
        -------
        pandas.DataFrame
            ``adjusted`` is the factor's share of the random and residual variance.
            ``unadjusted`` counts the fixed terms' variance too. A part's rows add up to
            the correlation of two rows that share every factor.
        """
        return variances.intraclass_correlations(self._fit)

    def vif(self) -> pd.DataFrame:
        """Return each term's variance inflation factor in each part, as ``car::vif`` does.

        Returns
        -------
        pandas.DataFrame
            The generalised ``vif``, the term's ``df``, and ``vif_adjusted``, which is
            vif to the power 1 / (2 df): the factor by which standard errors grow.
        """
        return diagnostics.variance_inflation(self._fit)

    def simulate(
        self,
        n_sim: int | None = None,
        *,
        exog: Any = None,
        effects: str = "marginal",
        groups: Any = None,
        params: Any = None,
        rng: Any = 0,
    ) -> pd.Series | pd.DataFrame:
        """Draw responses from the fitted model.

        Parameters
        ----------
        n_sim : int, optional
            The number of data sets.
        exog, groups
            As in :meth:`predict`.
        effects : {"marginal", "zero", "subject"}
            Draw new random effects, set them to zero, or keep each subject's.
        params : dict, Series or array_like, optional
            Values to draw with, as in :attr:`params`. Any that a dict or Series leaves out
            keep their estimates. Power from such draws is too high; see :func:`plan_study`.
        rng : int, numpy.random.Generator or None
            The default is a fixed seed, so two calls give the same draws.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            One response, or with ``n_sim`` a column for each. With trials, the successes.
        """
        count = 1 if n_sim is None else n_sim
        draws = prediction.simulate_responses(
            self._fit, self._frame(exog), count, effects, groups, rng, params
        )
        return draws[0].rename(self._fit.spec.response) if n_sim is None else draws

    def quantile_residuals(self, n_sim: int = 250, *, rng: Any = 0) -> pd.Series:
        """Return residuals that are uniform on (0, 1) if the model is right.

        Parameters
        ----------
        n_sim : int
            Simulated data sets, each with new random effects.
        rng : int, numpy.random.Generator or None

        Returns
        -------
        pandas.Series
        """
        return diagnostics.quantile_residuals(self._fit, n_sim, rng)

    def check_residuals(
        self, n_sim: int = 250, *, time: Any = None, rng: Any = 0
    ) -> pd.DataFrame:
        """Check uniformity, zeros and dispersion against simulated data sets.

        Parameters
        ----------
        n_sim : int
        time : str or array_like, optional
            Each row's time, which adds a check of serial correlation.
        rng : int, numpy.random.Generator or None

        Returns
        -------
        pandas.DataFrame
            Each check's ``observed`` and ``expected`` statistic, and its ``pvalue``.

        Warns
        -----
        SpecificationWarning
            If another family's AIC is lower by more than 10. The table's
            ``attrs["notes"]`` has the same text.
        """
        checks = diagnostics.residual_checks(self._fit, n_sim, rng, time)
        notes = family_notes(self._fit)
        checks.attrs["notes"] = [note.text for note in notes]
        warn(Note("specification", note.text) for note in notes)
        return checks

    def get_influence(self) -> pd.DataFrame:
        """Return each subject's influence, from the jackknife's fits without it.

        Returns
        -------
        pandas.DataFrame
            ``n_rows``, ``cooks_distance``, and for each parameter the estimate with the
            subject less that without, in standard errors.
        """
        return diagnostics.influence(self._fit)

    def write_report(
        self,
        path: PathLike,
        terms: Names | None = None,
        *,
        pairwise: Names | None = None,
        at: Mapping[str, Any] | None = None,
        versus: Any = None,
    ) -> None:
        """Write one HTML page: the summary, score tests, effects, residuals and methods.

        Parameters
        ----------
        path : str or path
            If it ends in ``.md``, ``.tex``, ``.csv`` or ``.txt``, it gets the summary.
        terms, pairwise, at, versus
            As in :meth:`effect_sizes`.
        """
        requests = Requests.checked(pairwise, at, versus, None)
        write_document(path, lambda: self._page(terms, requests), self.summary)

    def _page(self, terms: Names | None, requests: Requests) -> str:
        from zibrmix.report.pages import fit_page  # loads Matplotlib

        return fit_page(self._fit, self.summary(effects=False), terms, requests)

    def save(self, path: PathLike, remove_data: bool = False) -> None:
        """Write the fit to a file that :func:`zibrmix.load` opens, in later versions too.

        Parameters
        ----------
        path : str or path
        remove_data : bool
            Leave out everything about single rows and subjects. This object keeps them.
        """
        fit = self._fit.without_data() if remove_data else self._fit
        write_archive(write_fit(fit), path)

    @classmethod
    def load(cls, path: PathLike) -> None:
        """Refuse: statsmodels would unpickle here. Use :func:`zibrmix.load`."""
        raise TypeError("Open a saved fit with zibrmix.load(path).")

    def remove_data(self) -> None:
        """Forget everything about single rows and subjects, to pickle a small object."""
        self._fit = self._fit.without_data()
        self.model = self.model._without_data(self._fit.spec)

    def to_list(self) -> list[Any]:
        """Return the fit as ``maketables.ETable`` reads it; that function calls this."""
        return [TableColumn(self._fit)]
