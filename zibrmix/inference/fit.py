"""A fitted model as plain data, with its estimates on the natural scale."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from time import thread_time

import numpy as np

from zibrmix._arrays import Array
from zibrmix._checks import check_choice
from zibrmix._wording import list_some
from zibrmix.estimation.covariance.serial import SerialTerm
from zibrmix.estimation.fitting import Settings, solve
from zibrmix.estimation.problem import Layout, Problem
from zibrmix.estimation.rank import is_estimable
from zibrmix.estimation.saem import Progress
from zibrmix.estimation.solution import COV_TYPES, BlockFit, Solution
from zibrmix.estimation.tolerances import LARGEST_BINARY_PROCESS
from zibrmix.exceptions import ZIBRError
from zibrmix.formula.axes import Axis
from zibrmix.formula.privacy import without_subjects
from zibrmix.formula.specification import Dataset, Specification, require_data
from zibrmix.formula.structure import Structure
from zibrmix.inference.parallel import slow_progress
from zibrmix.inference.prediction.grid import ReferenceGrid
from zibrmix.inference.robust import refitted_influences, robust_covariance, unit_influences


@dataclass(frozen=True)
class GroupSizes:
    """The number of a grouping's levels, and the fewest and most rows that one has."""

    levels: int
    smallest: int
    largest: int


@dataclass(frozen=True)
class Counts:
    """The size of the data, which outlives their removal."""

    rows: int
    zeros: int
    ones: int
    dropped: int
    groupings: tuple[GroupSizes, ...]

    @classmethod
    def of(cls, dataset: Dataset) -> "Counts":
        """Count a data set."""
        y, groupings = dataset.y, []
        for grouping in dataset.groupings:
            sizes = np.bincount(grouping.codes)
            groupings.append(GroupSizes(len(sizes), int(sizes.min()), int(sizes.max())))
        zeros, ones = int((y == 0).sum()), int((y == 1).sum())
        return cls(len(y), zeros, ones, dataset.n_dropped, tuple(groupings))

    @property
    def subjects(self) -> int:
        """The number of levels of the finest grouping, or 0 without one."""
        return max((sizes.levels for sizes in self.groupings), default=0)


@dataclass(frozen=True)
class Fit:
    """Everything that results are computed from."""

    spec: Specification
    structure: Structure
    counts: Counts
    settings: Settings
    solution: Solution
    dataset: Dataset | None
    cov_type: str = "nonrobust"
    jackknife_refits: bool = True  # False keeps the numbers of a fit saved without them
    kept_axes: tuple[Axis, ...] = ()  # of the reference grid, once the data are removed
    seconds: float = field(default=0.0, compare=False)  # that it took; 0 if it was loaded

    @property
    def layout(self) -> Layout:
        """Where each parameter stands."""
        return self.structure.layout

    @property
    def names(self) -> list[str]:
        """The parameters' names."""
        return self.structure.names

    def list_names(self, mask: Array) -> str:
        """Write the names of the marked parameters, for a note."""
        return list_some(compress(self.names, mask), 20)

    @property
    def data(self) -> Dataset:
        """The rows of the fit, or an error if they were removed."""
        return require_data(self.dataset)

    @cached_property
    def problem(self) -> Problem:
        """The arrays that were fitted."""
        return self.structure.problem(self.data)

    @cached_property
    def grid(self) -> ReferenceGrid:
        """The reference grid of means and pairs."""
        if self.dataset is None:
            return ReferenceGrid(self.spec, self.kept_axes)
        return ReferenceGrid.of(self.spec, self.dataset)

    @cached_property
    def joint_grid(self) -> ReferenceGrid:
        """The same grid, opened around its means for type III tests."""
        return self.grid.around_means()

    @cached_property
    def relatives(self) -> dict[str, "Fit"]:
        """The same model in other families, as far as they have been fitted."""
        return {}

    @cached_property
    def params(self) -> Array:
        """The estimates."""
        return self.layout.to_natural(self.solution.linear)

    @cached_property
    def _jacobian(self) -> Array:
        return self.layout.natural_jacobian(self.solution.linear)

    def leave_one_out(self) -> tuple[Array, Array]:
        """Return theta less its value without each unit, and the variance unseen there."""

        def improve(block: BlockFit, influences: Array) -> Array:
            with slow_progress("Jackknife refits") as bar:
                return refitted_influences(
                    self.problem, block, self.settings, influences, bar.update
                )

        return unit_influences(
            self.solution, True, improve if self.jackknife_refits else None
        )

    def theta_covariance(self, cov_type: str) -> Array:
        """Return a covariance of the blocks' own parameters, and keep it."""
        known = self.solution.covariances
        if cov_type == "nonrobust":
            return self.solution.model_covariance
        if cov_type not in known:
            is_jackknife = cov_type == "jackknife"
            try:
                influences, unseen = (
                    self.leave_one_out()
                    if is_jackknife
                    else unit_influences(self.solution, leave_out=False)
                )
            except np.linalg.LinAlgError as error:
                raise ZIBRError(
                    f"The subjects' scores give no {cov_type} covariance ({error})."
                ) from error
            known[cov_type] = robust_covariance(influences, is_jackknife) + unseen
        return known[cov_type]

    @cached_property
    def covariance(self) -> Array:
        """Covariance of the estimates. It holds only for contrasts that are testable."""
        gradients = self._jacobian @ self.solution.matrix
        return gradients @ self.theta_covariance(self.cov_type) @ gradients.T

    @cached_property
    def is_boundary_correlation(self) -> Array:
        """Mask of the correlations and processes that are at a bound, or undefined."""
        mask, factor = np.zeros(len(self.params), dtype=bool), self.layout.in_factor
        mask[factor] = self.layout.cholesky.is_boundary_correlation(self.params[factor])
        for term in self.layout.serial_terms:
            j, sd = (
                self.layout.rho_position(term),
                self.params[factor][self.layout.effect_terms.index(term)],
            )
            mask[j] = not sd or abs(self.solution.linear[j]) >= abs(term.rho.at_one)
            mask[self.layout.sd_position(term)] = self.takes_binary_noise(term)
        return mask

    def takes_binary_noise(self, term: SerialTerm) -> bool:
        """Tell whether a process behind yes or no is held at its largest size."""
        sd = self.params[self.layout.sd_position(term)]
        return bool(np.isclose(sd, LARGEST_BINARY_PROCESS, rtol=1e-12, atol=0))

    def is_testable(self, contrasts: Array) -> Array:
        """Tell which rows of contrasts have a standard error."""
        estimable = is_estimable(contrasts @ self._jacobian, self.solution.undetermined)
        return estimable & ~contrasts[:, self.is_boundary_correlation].any(axis=1)

    @cached_property
    def bse(self) -> Array:
        """Standard errors, with NaN for those withheld."""
        variances = np.maximum(np.diag(self.covariance), 0)
        return np.where(
            self.is_testable(np.eye(len(variances))), np.sqrt(variances), np.nan
        )

    @cached_property
    def is_separated(self) -> Array:
        """Mask of the parameters whose estimates are infinite or arbitrary."""
        return np.abs(self.solution.separated).sum(axis=1) > 0

    @cached_property
    def is_coefficient(self) -> Array:
        """Mask of the parameters for which a test against zero makes sense."""
        positions = np.arange(len(self.params))
        mask = positions < self.layout.n_fixed
        mask[list(self.layout.parameters)] = False
        return mask

    @property
    def df(self) -> float:
        """Degrees of freedom of the t reference; infinite for the normal."""
        return np.inf if self.cov_type == "nonrobust" else min(self.solution.n_levels) - 1

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting every parameter."""
        return -2 * self.solution.llf + 2 * len(self.params)

    @property
    def aicc(self) -> float:
        """The same, corrected for the number of rows; infinite if those are too few."""
        k, spare = len(self.params), self.counts.rows - len(self.params) - 1
        return self.aic + 2 * k * (k + 1) / spare if spare > 0 else np.inf

    @property
    def bic(self) -> float:
        """The Bayesian criterion, with the number of rows."""
        return -2 * self.solution.llf + float(np.log(self.counts.rows)) * len(self.params)

    def with_covariance(self, cov_type: str) -> "Fit":
        """Return the same fit with other standard errors."""
        check_choice("cov_type", cov_type, COV_TYPES)
        return replace(self, cov_type=cov_type)

    def without_data(self) -> "Fit":
        """Return the fit with nothing about single rows or subjects."""
        covariances = {kind: self.theta_covariance(kind) for kind in COV_TYPES}
        blocks = tuple(replace(b, units=None, posteriors=()) for b in self.solution.blocks)
        solution = replace(self.solution, blocks=blocks, covariances=covariances)
        grid = self.grid.without_subjects()
        spec = without_subjects(grid.spec, self.dataset) if self.dataset else self.spec
        return replace(
            self, spec=spec, solution=solution, dataset=None, kept_axes=grid.axes
        )


def run_fit(
    spec: Specification,
    dataset: Dataset,
    structure: Structure,
    settings: Settings,
    start: Array | None = None,
    n_threads: int = 1,
    progress: Progress = None,
    cov_type: str = "nonrobust",
    keep_rules: bool = False,
) -> Fit:
    """Estimate a model. One that keeps its rules is for tests, and not for users."""
    problem, began = structure.problem(dataset), thread_time()
    solution = solve(problem, settings, start, n_threads, progress)
    solution = solution if keep_rules else solution.without_rules()
    counts, seconds = Counts.of(dataset), thread_time() - began
    return Fit(
        spec, structure, counts, settings, solution, dataset, cov_type, seconds=seconds
    )


def unfitted(
    spec: Specification, dataset: Dataset, structure: Structure, settings: Settings
) -> Fit:
    """Return a model without estimates, which is all that its score tests need."""
    problem = structure.problem(dataset)
    solution = Solution(problem.layout, problem.n_levels, problem.unit_grouping, ())
    return Fit(spec, structure, Counts.of(dataset), settings, solution, dataset)
