"""The model class."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from types import SimpleNamespace
from typing import Any, Self

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModel

from zibrmix._arrays import Array
from zibrmix._checks import check_choice
from zibrmix._core.steps import Point
from zibrmix._notes import warn
from zibrmix.estimation import marginal
from zibrmix.estimation.control import Control
from zibrmix.estimation.fitting import Settings
from zibrmix.estimation.solution import COV_TYPES
from zibrmix.exceptions import FormulaError
from zibrmix.families.parts import ABUNDANCE, PRESENCE
from zibrmix.formula.arrays import assemble_arrays, with_log_exposure
from zibrmix.formula.assemble import assemble
from zibrmix.formula.context import Context
from zibrmix.formula.frames import as_frame
from zibrmix.formula.names import caller_scope
from zibrmix.formula.plan import with_intercepts_of_groups
from zibrmix.formula.serial import known_steps
from zibrmix.formula.specification import Dataset, Options, Specification, require_data
from zibrmix.formula.structure import Structure, find_structure
from zibrmix.formula.syntax import split_formula
from zibrmix.formula.update import update_inputs
from zibrmix.formula.weights import (
    GIVEN_EXPOSURE,
    check_same_meaning,
    check_takes_exposure,
    with_row_values,
)
from zibrmix.inference.arguments import make_settings, read_params, refuse_unsupported
from zibrmix.inference.checks import notes
from zibrmix.inference.fit import Fit, run_fit
from zibrmix.inference.parallel import count_threads, progress_bar
from zibrmix.inference.prediction import rows
from zibrmix.inference.prediction.response import Response, predictors_for
from zibrmix.results import ZIBRMixedResults


class ZIBRMixed(LikelihoodModel):
    """A mixed model for proportions with zeros, or for counts and amounts.

    By default, the response is zero with probability 1 - p, and otherwise Beta with mean
    u and precision phi. The *presence* part models logit p and the *abundance* part
    logit u, each with normal random effects. ``family`` chooses another distribution.
    Most users want :meth:`from_formula`.

    Parameters
    ----------
    endog : array_like
        Proportions in [0, 1), counts, or two columns of successes and failures.
    exog : array_like
        The abundance design. No intercept is added.
    exog_presence : array_like, optional
        The presence design; ``exog`` by default.
    groups : array_like or None
        The subject of each row.
    exog_re, exog_re_presence : array_like or False, optional
        Random-effects designs; ``False`` for none. The first defaults to an intercept,
        and the second to the first.
    exog_precision, exog_one : array_like, optional
        Designs for the log precision and for exact ones; constants by default.
    offset, offset_presence : array_like, optional
        Added to each part's linear predictor.
    weights, exposure : array_like, optional
    family, zeros, link, power, re_cov, ones
        As in :meth:`from_formula`.
    missing : {"drop", "raise"}
        What to do with rows that have a missing value.
    """

    def __init__(
        self,
        endog: Any,
        exog: Any,
        exog_presence: Any = None,
        *,
        groups: Any,
        exog_re: Any = None,
        exog_re_presence: Any = None,
        exog_precision: Any = None,
        exog_one: Any = None,
        offset: Any = None,
        offset_presence: Any = None,
        family: str = "beta",
        zeros: str | None = None,
        link: str | None = None,
        power: float | None = None,
        weights: Any = None,
        exposure: Any = None,
        re_cov: str = "block",
        ones: str = "error",
        missing: str = "drop",
        **unsupported: Any,
    ) -> None:
        refuse_unsupported(unsupported)
        arrays = {
            "exog": exog,
            "exog_presence": exog_presence,
            "exog_re": exog_re,
            "exog_re_presence": exog_re_presence,
            "exog_precision": exog_precision,
            "exog_one": exog_one,
            "offset": offset,
            "offset_presence": offset_presence,
        }
        options = Options(
            None, None, re_cov, ones, None, missing, family, zeros, link=link, power=power
        )
        if exposure is not None:
            check_takes_exposure(options)
            options = replace(options, exposure=GIVEN_EXPOSURE)
            arrays["offset"] = with_log_exposure(offset, exposure)
        spec, dataset = assemble_arrays(options, endog, groups, arrays, weights)
        self._attach(spec, dataset, find_structure(spec, dataset))
        warn(self._structure.notes)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        groups: Any = None,
        *,
        family: str = "beta",
        zeros: str | None = None,
        link: str | None = None,
        power: float | None = None,
        weights: Any = None,
        exposure: Any = None,
        serial: str | None = None,
        re_formula: str | None = None,
        re_cov: str = "block",
        ones: str = "error",
        one_formula: str | None = None,
        missing: str = "drop",
        subset: Any = None,
        context: Mapping[str, Any] | None = None,
        **unsupported: Any,
    ) -> Self:
        """Build a model from a formula.

        Parameters
        ----------
        formula : str
            ``"y ~ abundance | presence | precision"``. With no bar, abundance and
            presence get the same terms, but a count's offset stays out of presence. It may
            hold lme4's ``(1 + time | subject)``, in any of the three.
        data : pandas or polars DataFrame, or dict
        groups : str, array_like or list of str, optional
            The subject of each row, or several factors, such as ``["cage", "mouse"]`` or
            ``"cage/mouse"``. Each gets a random intercept in abundance and presence.
        family : str
            ``"beta"``, ``"logitnormal"`` or ``"ordbeta"`` for proportions; ``"poisson"``,
            ``"negbin"``, ``"nbinom1"`` or ``"genpois"`` for counts; ``"binomial"`` or
            ``"betabinomial"`` for ``cbind(k, n - k)``; ``"lognormal"``, ``"gamma"`` or
            ``"tweedie"`` for amounts; ``"gaussian"`` for any numbers.
        zeros : {"hurdle", "inflate", "none"}, optional
            Whether a presence part gives all zeros, as it does for proportions by default
            and for lognormal or Gamma amounts if their formula has a bar;
            or only the excess zeros of counts, as it does if their formula has a bar. With
            ``"none"``, the formula is ``"y ~ abundance | precision"``.
        link : {"logit", "probit", "cloglog", "log"}, optional
            That of abundance: the first three in a Beta or binomial family, and the log in
            place of the Gaussian's identity. Presence keeps the logit.
        power : float, optional
            Holds a Tweedie's power at this value, from 1.01 to 1.99.
        weights : str or array_like, optional
            As in glmmTMB: the trials, if the response is a share in a family of trials;
            otherwise a multiplier of each row's log density. They are not survey weights.
        exposure : str or array_like, optional
            Adds ``offset(log(exposure))`` to abundance.
        serial : str, optional
            A column of times or dates. Abundance and presence then drift within each
            subject, as with ``ou(time | subject)`` in their formulas.
        re_formula : str, optional
            Random terms: ``"1 + time"`` for both parts, or ``"1 + time | 0"`` in turn.
        re_cov : {"block", "diagonal", "full"}
            Random effects are correlated within a part, not at all, or across parts too.
        ones : {"error", "inflate", "squeeze"}
            Refuse responses of exactly 1, model their probability, or move all non-zero
            values toward 1/2.
        one_formula : str, optional
            Terms for P(y = 1 | y > 0) under ``ones="inflate"``; an intercept by default.
            It may hold random terms.
        missing : {"drop", "raise"}
            What to do with rows that have a missing value.
        subset : str or array_like, optional
            A condition such as ``"week > 0"``, a mask, or index labels.
        context : dict, optional
            Functions and constants for the formula, beside those of the caller.
        **unsupported
            Such as ``ziformula`` or ``offset``, which are refused with what to do instead.

        Returns
        -------
        ZIBRMixed

        Raises
        ------
        FormulaError, DataError
            For bad input. Both are ``ValueError``.
        """
        refuse_unsupported(unsupported)
        options = Options(
            formula,
            re_formula,
            re_cov,
            ones,
            one_formula,
            missing,
            family,
            zeros,
            serial,
            link,
            power=power,
        )
        frame, options = as_frame(data), with_intercepts_of_groups(options, groups)
        options, scope = with_row_values(
            options, weights, exposure, caller_scope(context), frame
        )
        return cls._from_options(options, frame, groups, subset, scope)

    @classmethod
    def _from_options(
        cls, options: Options, data: Any, groups: Any, subset: Any, scope: Mapping[str, Any]
    ) -> Self:
        if not split_formula(options.formula)[0]:
            raise FormulaError("The formula needs a response, as in 'y ~ treat + time'.")
        frame = as_frame(data)
        spec, dataset = assemble(options, frame, groups, subset, scope)
        model = cls.__new__(cls)
        model._attach(spec, dataset, find_structure(spec, dataset), frame.copy(deep=False))
        warn(model._structure.notes)
        return model

    def _attach(
        self,
        spec: Specification,
        dataset: Dataset | None,
        structure: Structure,
        source: pd.DataFrame | None = None,
    ) -> None:
        # statsmodels' own set-up assumes one design, so its attributes are set here.
        self._spec, self._dataset, self._structure = spec, dataset, structure
        self._source = source
        self.formula = spec.options.formula
        self.k_constant = int(
            any(not term.factors for term in spec.recipes[ABUNDANCE].terms)
        )
        names = list(structure.names)
        self.data = SimpleNamespace(
            ynames=spec.response, xnames=names, param_names=names, cov_names=names
        )
        designs = structure.problem(dataset).design.fixed if dataset else {}
        self.endog = dataset.y if dataset else None
        self.exog, self.exog_presence = designs.get(ABUNDANCE), designs.get(PRESENCE)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_source": None}

    def _updated(
        self,
        formula: str | None,
        data: Any,
        changes: dict[str, Any],
        scope: Mapping[str, Any],
    ) -> Self:
        inputs = update_inputs(
            self._spec, self._dataset, self._source, formula, data, changes
        )
        scope = {**scope, **known_steps(self._spec)} if data is None else scope
        model = self._from_options(
            *inputs, Context({**scope, **self._spec.context}, self._spec.context.trust)
        )
        if "weights" not in changes:
            check_same_meaning(self._spec, model._spec)
        return model

    @property
    def groups(self) -> pd.Series | pd.DataFrame | None:
        """The subject of each row that is used; with several factors, a column for each."""
        dataset = require_data(self._dataset)
        if len(names := self._spec.grouping_names) > 1:
            columns = {name: dataset.labels(k).array for k, name in enumerate(names)}
            return pd.DataFrame(columns, dataset.index)
        return dataset.labels(0) if dataset.groupings else None

    def _evaluate(self, params: Any, derivatives: bool = True) -> Point:
        problem = self._structure.problem(require_data(self._dataset))
        return marginal.evaluate(problem, read_params(params, self._structure), derivatives)

    def loglike(self, params: Any) -> float:
        """Return the marginal log-likelihood, by a deterministic rule.

        Parameters
        ----------
        params : array_like, Series or dict
            In the order and on the scale of ``results.params``.

        Returns
        -------
        float
            NaN if a standard deviation or the precision is too large to integrate over,
            such as 1000 on the logit scale, or 1e12.
        """
        return self._evaluate(params, derivatives=False).value

    def score(self, params: Any) -> Array:
        """Return the gradient of :meth:`loglike`.

        Parameters
        ----------
        params : array_like, Series or dict

        Returns
        -------
        numpy.ndarray
        """
        return self._evaluate(params).gradient

    def hessian(self, params: Any) -> Array:
        """Return the second derivatives of :meth:`loglike`.

        Parameters
        ----------
        params : array_like, Series or dict

        Returns
        -------
        numpy.ndarray
        """
        return self._evaluate(params).hessian

    def information(self, params: Any) -> Array:
        """Return the observed information, the negative of :meth:`hessian`.

        Parameters
        ----------
        params : array_like, Series or dict

        Returns
        -------
        numpy.ndarray
        """
        return -self.hessian(params)

    def predict(
        self,
        params: Any,
        exog: Any = None,
        which: str = "mean",
        effects: str = "marginal",
        **arrays: Any,
    ) -> pd.Series:
        """Predict at any parameters.

        Parameters
        ----------
        params : array_like, Series or dict
        exog, which, effects, **arrays
            As in :meth:`ZIBRMixedResults.predict`, but not ``effects="subject"``.

        Returns
        -------
        pandas.Series
        """
        check_choice("effects", effects, ("marginal", "zero"))
        layout = self._structure.layout
        source = (
            require_data(self._dataset)
            if exog is None
            else rows.read_exog(self._spec, exog, arrays)
        )
        new = rows.make_rows(
            self._spec,
            self._structure,
            source,
            predictors_for(which, layout),
            effects != "zero",
        )
        linear = layout.to_linear(read_params(params, self._structure))
        values = Response(layout, linear, new.design, None).value(which)
        return pd.Series(values, new.index, name=which).mask(
            np.any([*new.aliased.values(), np.isnan(values)], axis=0)
        )

    def fit(
        self,
        start_params: Any = None,
        method: str = "saem",
        *,
        control: Control | None = None,
        reml: bool = False,
        cov_type: str = "nonrobust",
        rng: Any = 0,
        n_jobs: int | None = 1,
        disp: bool = False,
        **statsmodels_options: Any,
    ) -> ZIBRMixedResults:
        """Maximise the likelihood.

        Parameters
        ----------
        start_params : array_like, Series or dict, optional
            Rarely needed. In the order and on the scale of ``results.params``. A name in
            its place, as in ``fit("quad")``, is the method.
        method : {"saem", "quad"}
            Stochastic approximation EM, or adaptive Gauss-Hermite quadrature. Where
            chains would not help, as for counts, both use quadrature; the summary says.
        control : SAEMControl or QuadControl, optional
        reml : bool
            Integrate out the fixed effects, for less biased variance components.
        cov_type : {"nonrobust", "cluster", "jackknife"}
            Model-based, sandwich, or leave-one-subject-out standard errors.
        rng : int, numpy.random.Generator or None
            The default is a fixed seed; None gives a fresh one.
        n_jobs : int
            Threads, or -1 for all cores. The numbers do not depend on it.
        disp : bool
            Show a progress bar.
        **statsmodels_options
            ``maxiter``, ``full_output``, ``skip_hessian`` and ``retall`` are accepted, and
            change nothing: the fit runs to the maximum and keeps everything.

        Returns
        -------
        ZIBRMixedResults

        Warns
        -----
        ConvergenceWarning, SeparationWarning, IdentificationWarning
            The summary repeats each of them.
        """
        idle = ("maxiter", "full_output", "skip_hessian", "retall")
        refuse_unsupported({k: v for k, v in statsmodels_options.items() if k not in idle})
        if isinstance(start_params, str):
            start_params, method = None, start_params
        settings = make_settings(method, control, reml, rng)
        check_choice("cov_type", cov_type, COV_TYPES)
        start = None
        if start_params is not None:
            start = self._structure.layout.to_linear(
                read_params(start_params, self._structure)
            )
        return self._fit(settings, cov_type, start, count_threads(n_jobs), disp)

    def _fit(
        self,
        settings: Settings,
        cov_type: str,
        start: Array | None = None,
        n_threads: int = 1,
        disp: bool = False,
    ) -> ZIBRMixedResults:
        dataset = require_data(self._dataset)
        with ExitStack() as stack:
            bar = (
                stack.enter_context(progress_bar(settings, self._structure.layout))
                if disp
                else None
            )
            fit = run_fit(
                self._spec,
                dataset,
                self._structure,
                settings,
                start,
                n_threads,
                bar,
                cov_type,
            )
        warn(notes.fit_notes(fit))
        return ZIBRMixedResults(self, fit)

    def _without_data(self, spec: Specification) -> Self:
        model = self.__new__(type(self))
        model._attach(spec, None, self._structure)
        return model

    @classmethod
    def _restored(cls, fit: Fit) -> ZIBRMixedResults:
        """Wrap a fit that was made or saved elsewhere."""
        model = cls.__new__(cls)
        model._attach(fit.spec, fit.dataset, fit.structure)
        return ZIBRMixedResults(model, fit)
