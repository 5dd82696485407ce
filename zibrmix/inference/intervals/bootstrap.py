"""The parametric bootstrap, of the estimates and of a likelihood-ratio test."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from zibrmix._arrays import Array
from zibrmix._checks import check_count, check_share, make_rng
from zibrmix._notes import Note, warn
from zibrmix.exceptions import ZIBRError
from zibrmix.formula.structure import TooFewNonZeroError, find_structure
from zibrmix.inference.fit import Fit, run_fit
from zibrmix.inference.hypotheses.comparison import check_nested, ratio_statistic
from zibrmix.inference.parallel import parallel_map
from zibrmix.inference.prediction.response import simulate


@dataclass(frozen=True, repr=False)
class BootstrapResults:
    """Refits of data simulated from a fitted model.

    Attributes
    ----------
    params : pandas.DataFrame
        The estimates, one row for each replicate. A failed replicate is NaN, and so
        is a coefficient that is infinite in the fit itself.
    n_failed : int
        Replicates that could not be fitted or did not converge.
    statistic, pvalue : float
        With a restricted model, the observed likelihood-ratio statistic and the share
        of replicates that reach it, counting the data as one. Otherwise NaN.
    null_statistics : pandas.Series
        With a restricted model, each replicate's statistic.
    """

    params: pd.DataFrame
    n_failed: int
    statistic: float
    pvalue: float
    null_statistics: pd.Series

    def _around_the_estimates(self) -> pd.DataFrame:
        if len(self.null_statistics):
            raise ZIBRError(
                "These replicates come from the restricted model, and give only a test. "
                "For errors and intervals, bootstrap without restricted=."
            )
        return self.params

    @property
    def bse(self) -> pd.Series:
        """Standard deviations of the replicates."""
        return self._around_the_estimates().std()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return percentile intervals.

        Parameters
        ----------
        alpha : float
            One less the coverage.

        Returns
        -------
        pandas.DataFrame
            Lower limits in column 0, and upper limits in column 1.
        """
        check_share("alpha", alpha)
        return (
            self._around_the_estimates()
            .quantile([alpha / 2, 1 - alpha / 2])
            .T.set_axis([0, 1], axis=1)
        )

    def __repr__(self) -> str:
        head = (
            f"Parametric bootstrap: {len(self.params)} replicates, {self.n_failed} failed\n"
        )
        if len(self.null_statistics):
            return f"{head}Likelihood ratio {self.statistic:.3f}, p = {self.pvalue:.4f}"
        limits = self.conf_int().set_axis(["2.5%", "97.5%"], axis=1)
        return head + pd.concat([self.bse.rename("std_err"), limits], axis=1).to_string()


def _refit(fit: Fit, y: Array, seed: int) -> Fit | None:
    dataset = replace(fit.data, y=y)
    try:
        structure = find_structure(fit.spec, dataset)
    except TooFewNonZeroError:
        return None
    refit = run_fit(fit.spec, dataset, structure, replace(fit.settings, seed=seed))
    return refit if all(block.is_usable for block in refit.solution.blocks) else None


def _replicate(
    fit: Fit, restricted: Fit | None, order: Array, seed: int
) -> tuple[Array, float, bool]:
    truth, rng = restricted or fit, np.random.default_rng(seed)
    y = simulate(truth.problem, truth.solution.linear, rng)
    full = _refit(fit, y[order], seed)
    null = _refit(restricted, y, seed) if restricted else full
    if full is None or null is None:
        return np.full(len(fit.params), np.nan), np.nan, False
    estimates = dict(zip(full.names, full.params, strict=True))
    params = np.array([estimates.get(name, np.nan) for name in fit.names])
    is_irregular = bool(full.is_separated.any()) or full.names != fit.names
    return params, ratio_statistic(full, null), is_irregular


def bootstrap(
    fit: Fit,
    restricted: Fit | None,
    n_boot: int,
    rng: Any,
    n_jobs: int | None,
    disp: bool | None,
) -> BootstrapResults:
    """Simulate from the restricted fit if there is one, else from the fit, and refit."""
    check_count("n_boot", n_boot, 1)
    if fit.data.weights is not None:
        raise ZIBRError(
            "The bootstrap draws each row once, and so cannot allow for weights. Repeat "
            "the rows, or use a profile interval."
        )
    order = check_nested(fit, restricted) if restricted else np.arange(len(fit.data.y))
    seeds = make_rng(rng).integers(2**63, size=n_boot).tolist()
    bar = {
        "total": n_boot,
        "desc": "Bootstrap",
        "disable": None if disp is None else not disp,
    }
    tasks = ((fit, restricted, order, seed) for seed in seeds)
    params, statistics, irregular = map(
        np.array, zip(*parallel_map(_replicate, tasks, n_jobs, bar), strict=True)
    )

    # Replicates of a stand-in for infinity would only repeat the stand-in.
    params[:, (restricted is None) & fit.is_separated] = np.nan
    failed = np.isnan(statistics)
    if failed.any():
        text = (
            f"{failed.sum()} of {n_boot} bootstrap replicates could not be fitted, and "
            "are left out."
        )
        warn([Note("not_converged", text)])
    if irregular.any() and restricted is None:
        warn(
            [
                Note(
                    "separation",
                    f"{irregular.sum()} of {n_boot} bootstrap replicates have separation "
                    "or lack a parameter. Extreme limits are placeholders for infinity, "
                    "and bse is not reliable.",
                )
            ]
        )
    statistic = pvalue = np.nan
    if restricted and not failed.all():
        statistic = ratio_statistic(fit, restricted)
        pvalue = float((1 + (statistics >= statistic).sum()) / (1 + (~failed).sum()))
    null = pd.Series(statistics if restricted else [], name="statistic", dtype=float)
    return BootstrapResults(
        pd.DataFrame(params, columns=fit.names), int(failed.sum()), statistic, pvalue, null
    )
