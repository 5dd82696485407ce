"""How a block is integrated and simulated: subject by subject, or set by set.

Each scheme also gives the search that suits it.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from zibrmix._arrays import Array
from zibrmix._core.steps import Point
from zibrmix.estimation.blocks.block import Block
from zibrmix.estimation.blocks.outer_block import OuterBlock
from zibrmix.estimation.control import Control, QuadControl, SAEMControl
from zibrmix.estimation.integration import outer_units
from zibrmix.estimation.integration.axes import AxisGrid
from zibrmix.estimation.integration.likelihood import (
    LADDERS,
    AdaptedGrid,
    ClosedForm,
    FixedGrid,
    FrugalGrid,
    ImportanceSample,
    Likelihood,
    StableGrid,
    Subjects,
    sharpened,
)
from zibrmix.estimation.integration.nodes import MOST_GRID_NODES
from zibrmix.estimation.integration.outer_likelihood import OuterRule, Sets
from zibrmix.estimation.integration.outer_rules import (
    GRID_LADDERS,
    OuterClosedForm,
    OuterGrid,
    OuterLaplace,
    OuterSample,
)
from zibrmix.estimation.integration.serial import Paths, SerialGrid
from zibrmix.estimation.problem import Problem
from zibrmix.estimation.saem.chains import Progress, SaemRun, iterate
from zibrmix.estimation.saem.outer_chains import iterate_outer
from zibrmix.estimation.searches.base import Search
from zibrmix.estimation.searches.mixture import MixtureSearch, MixtureSetSearch
from zibrmix.estimation.searches.serial import SerialSearch
from zibrmix.estimation.searches.sets import SetSearch
from zibrmix.estimation.solution import Posterior, Units
from zibrmix.exceptions import ZIBRError
from zibrmix.families.parts import Form

Seed = np.random.Generator | list[int] | int

_OUTER_MCSE = 0.005
_AXIS_TOLERANCE = 1e-3  # for each axis, in all of the subjects
_PATH_TOLERANCE = 0.05  # of the coarser of two rules, of which the finer is used
_ONE_EFFECT_PATH_TOLERANCE = 1e-3  # a nearly separated presence needs it, and it is cheap
_PATH_DRAWS = 128  # more are asked for only on the way to an infinite limit


class Scheme(ABC):
    """All that depends on whether a block has one grouping factor or several."""

    block: Block

    @property
    @abstractmethod
    def search(self) -> Search:
        """What the search for its maximum must know."""

    @abstractmethod
    def likelihood(self, control: Control, seed: Seed) -> Likelihood:
        """Return the rule that ``control`` asks for."""

    @abstractmethod
    def rough_likelihood(self) -> Likelihood:
        """Return a cheap rule that is good enough to find the way to a maximum."""

    @abstractmethod
    def tight_likelihood(self) -> Likelihood:
        """Return a rule that is more exact than a fit needs, and has no random seed."""

    @abstractmethod
    def run_saem(
        self,
        theta: Array,
        control: SAEMControl,
        rng: np.random.Generator,
        progress: Progress,
    ) -> SaemRun:
        """Run SAEM from ``theta``."""

    @abstractmethod
    def units(self, problem: Problem, found: Subjects, grouping: int | None) -> Units:
        """Share the score and Hessian among a grouping's levels, which hold the subjects.

        With None, they go to the levels of all groupings, numbered in turn.
        """

    @abstractmethod
    def posteriors(self, found: Subjects) -> list[Posterior]:
        """Return the posterior of the effects of each of the block's groupings."""

    def starts_with_saem(self, control: SAEMControl) -> bool:
        """Tell whether chains are run, or Newton's method does all."""
        is_asked = not control.refine or control.n_explore is not None
        return not self.block.closed_form and (is_asked or self._has_use_for_chains)

    @property
    def _has_use_for_chains(self) -> bool:
        """Whether they are the best way to a start for Newton's method."""
        return False

    def path_likelihood(self) -> Likelihood:
        """Return a rule whose scores are exact enough to place an interval's limit."""
        return self.likelihood(exact_control(self.block.q), 0)

    def paths(self, theta: Array) -> Paths:
        """Return the posterior of a serial process, for a block that has one."""
        raise NotImplementedError

    def exact_point(self, theta: Array) -> Point:
        """Evaluate the likelihood tightly, with the same nodes on every call."""
        likelihood = self.tight_likelihood()
        return sharpened(likelihood, likelihood(theta))


@dataclass(frozen=True)
class BySubject(Scheme):
    """With one grouping factor, the likelihood is a product over the subjects."""

    block: Block

    @property
    def search(self) -> Search:
        """What the search for its maximum must know."""
        return (MixtureSearch if self.block.is_mixture else Search)(self.block)

    @property
    def _goes_by_axes(self) -> bool:
        """Whether there are several effects, some of which may have no variance."""
        return self.block.q in (3, 4) and not self.block.is_mixture

    @property
    def _prefers_a_grid(self) -> bool:
        """Whether a grid is faster than chains and draws, as well as more exact.

        Draws need long to find the cliffs of a mixture's posteriors, and chains to settle
        on counts.
        """
        block = self.block
        return (
            block.q <= 2 if block.is_mixture else block.q == 1 and block.law.has_heavy_tails
        )

    @property
    def _has_use_for_chains(self) -> bool:
        """Chains could take a Tweedie's power to 1, where whole numbers have a spike.

        A mixture has its own starts, from which both methods must end alike.
        """
        is_tweedie = self.block.parts[0].form == Form.COMPOUND
        return not (self._prefers_a_grid or self.block.is_mixture or is_tweedie)

    def likelihood(self, control: Control, seed: Seed) -> Likelihood:
        """Return the rule that ``control`` asks for."""
        block = self.block
        if block.closed_form:
            return ClosedForm(block)
        check_grid(block.q, control)
        if block.q == 0 or not len(block.subjects):
            return FixedGrid(block, 1)
        if isinstance(control, SAEMControl):
            is_asked = control.n_importance or control.mcse_tolerance or not control.refine
            if self._prefers_a_grid and not is_asked:
                return StableGrid(block)
            if self._goes_by_axes and not is_asked:
                return AxisGrid(block, _AXIS_TOLERANCE)
            return ImportanceSample(block, control, np.random.default_rng(seed))
        if control.is_exact and self._goes_by_axes:
            return AxisGrid(block, _AXIS_TOLERANCE)
        if control.is_exact:
            return StableGrid(block)
        rule = AdaptedGrid if control.adaptive else FixedGrid
        return rule(block, control.n_nodes or 30)

    def rough_likelihood(self) -> Likelihood:
        """Return a small grid, or a small sample for many effects."""
        block = self.block
        if block.closed_form:
            return ClosedForm(block)
        if block.q <= 2:
            sizes = (24, 10) if block.is_mixture else (8, 4)
            return FixedGrid(block, sizes[block.q - 1], mode_tolerance=1e-2)
        if self._goes_by_axes:
            return FixedGrid(block, 3, mode_tolerance=1e-2)
        return self.likelihood(SAEMControl(n_importance=1024), 0)

    def tight_likelihood(self) -> Likelihood:
        """Return a grid with a small tolerance, or a sample for many effects."""
        block = self.block
        if self._goes_by_axes and not block.closed_form:
            return AxisGrid(block, _AXIS_TOLERANCE / 10)
        if 1 <= block.q <= 3 and not block.closed_form:
            return StableGrid(block, tolerance=(1e-8, 1e-5, 1e-3)[block.q - 1])
        return self.likelihood(SAEMControl() if block.q else QuadControl(), 0)

    def path_likelihood(self) -> Likelihood:
        """Return a grid with a looser tolerance, where there is one random effect."""
        if self.block.q == 1 and len(self.block.subjects) and not self.block.closed_form:
            return StableGrid(self.block, _ONE_EFFECT_PATH_TOLERANCE)
        return super().path_likelihood()

    def run_saem(
        self,
        theta: Array,
        control: SAEMControl,
        rng: np.random.Generator,
        progress: Progress,
    ) -> SaemRun:
        """Run chains on each subject's effects."""
        return iterate(self.block, theta, control, rng, progress)

    def units(self, problem: Problem, found: Subjects, grouping: int | None) -> Units:
        """Return the subjects' scores and Hessians, added up if a level holds several."""
        block = self.block
        if grouping is None:
            first = sum(problem.n_levels[: block.groupings[0]])
            return Units(first + block.subjects, found.scores, found.hessians)
        if len(problem.groupings) == 1:
            return Units(block.subjects, found.scores, found.hessians)
        levels = block.subject_levels(problem, grouping)
        assert levels is not None
        return Units.added_up(levels, found.scores, found.hessians)

    def posteriors(self, found: Subjects) -> list[Posterior]:
        """Return the posterior of the subjects' effects, if they have any."""
        block = self.block
        if not block.q:
            return []
        moments = found.z_means, found.z_covariances, found.z_slopes
        return [
            Posterior(block.groupings[0], block.subjects, tuple(block.effects), *moments)
        ]


@dataclass(frozen=True)
class BySeries(BySubject):
    """With a serial process, each subject's likelihood is a pass along its series."""

    @property
    def search(self) -> Search:
        """What the search for its maximum must know."""
        return SerialSearch(self.block)

    def likelihood(self, control: Control, seed: Seed) -> Likelihood:
        """Return the one exact rule."""
        check_serial_control(control)
        return SerialGrid(self.block)

    def rough_likelihood(self) -> Likelihood:
        """Return its coarsest rung."""
        return SerialGrid(self.block, rung=0)

    def tight_likelihood(self) -> Likelihood:
        """Return it with a smaller tolerance."""
        return SerialGrid(self.block, tolerance=1e-4)

    def path_likelihood(self) -> Likelihood:
        """Return it with a loose tolerance."""
        return SerialGrid(self.block, _PATH_TOLERANCE)

    def starts_with_saem(self, control: SAEMControl) -> bool:
        """Run no chains: the coarsest rung is a faster guide."""
        return False

    def paths(self, theta: Array) -> Paths:
        """Return the posterior of the process."""
        rule = SerialGrid(self.block)
        sharpened(rule, rule(theta))
        return Paths.from_moments(*rule.moments(theta))


@dataclass(frozen=True)
class BySet(Scheme):
    """With several factors, it is a product over the sets of levels that are linked."""

    block: OuterBlock

    @property
    def search(self) -> Search:
        """What the search for its maximum must know."""
        return (MixtureSetSearch if self.block.is_mixture else SetSearch)(self.block)

    def _rule(
        self,
        seed: Seed,
        mcse: float = _OUTER_MCSE,
        error: float = 1e-3,
        most_draws: int | None = None,
    ) -> OuterRule:
        """Return a rule with that Monte Carlo error, or that error of quadrature."""
        block = self.block
        if block.closed_form:
            return OuterClosedForm(block, ClosedForm(block.inner))
        inner = self._inner_rule(error)
        if block.dimension in GRID_LADDERS:
            return OuterGrid(block, inner, error)
        return OuterSample(block, inner, mcse, np.random.default_rng(seed), most_draws)

    def _inner_rule(self, error: float) -> Likelihood:
        inner = self.block.inner
        if inner.q not in LADDERS:
            raise ZIBRError(
                f"With several grouping factors, the finest can have {max(LADDERS)} random "
                f"effects that are integrated together, not {inner.q}."
            )
        if inner.q > 1 and not inner.is_mixture:
            return AxisGrid(inner, 4 * error, mode_tolerance=1e-2)
        return FrugalGrid(inner, error * (2 if inner.q == 1 else 10))

    def likelihood(self, control: Control, seed: Seed) -> Likelihood:
        """Return the one exact rule, with the Monte Carlo error that ``control`` allows."""
        check_outer_control(control)
        wanted = control.mcse_tolerance if isinstance(control, SAEMControl) else None
        return self._rule(seed, wanted or _OUTER_MCSE)

    def rough_likelihood(self) -> Likelihood:
        """Return Laplace's approximation for the outer effects."""
        block = self.block
        inner = ClosedForm(block.inner) if block.closed_form else self._inner_rule(1e-3)
        return OuterLaplace(block, inner)

    def path_likelihood(self) -> Likelihood:
        """Return the usual rule with a loose tolerance for its draws."""
        return self._rule(0, mcse=_PATH_TOLERANCE, most_draws=_PATH_DRAWS)

    def tight_likelihood(self) -> Likelihood:
        """Return the usual rule with smaller tolerances."""
        return self._rule(0, mcse=0.002, error=1e-5)

    def run_saem(
        self,
        theta: Array,
        control: SAEMControl,
        rng: np.random.Generator,
        progress: Progress,
    ) -> SaemRun:
        """Run chains on each set's outer effects."""
        return iterate_outer(self._rule(rng), theta, control, rng, progress)

    def units(self, problem: Problem, found: Subjects, grouping: int | None) -> Units:
        """Add up whole sets if the levels hold them, and else condition on the sets."""
        assert isinstance(found, Sets)
        if grouping is None:
            return outer_units.crossed_units(problem, self.block, found)
        if (levels := self.block.summand_levels(problem, grouping)) is not None:
            return Units.added_up(levels, found.scores, found.hessians)
        levels = self.block.subject_levels(problem, grouping)
        assert levels is not None
        return outer_units.conditional_units(self.block, found, levels)

    def posteriors(self, found: Subjects) -> list[Posterior]:
        """Return the subjects' posterior, and then each outer factor's."""
        assert isinstance(found, Sets)
        return outer_units.outer_posteriors(self.block, found)


@dataclass(frozen=True)
class BySetOfSeries(BySet):
    """With a process and several factors, a pass along each series at each outer node."""

    @property
    def search(self) -> Search:
        """What the search for its maximum must know."""
        return SerialSearch(self.block)

    def _inner_rule(self, error: float) -> Likelihood:
        return SerialGrid(self.block.inner, 4 * error)

    def likelihood(self, control: Control, seed: Seed) -> Likelihood:
        """Return the one exact rule."""
        check_serial_control(control)
        return super().likelihood(control, seed)

    def rough_likelihood(self) -> Likelihood:
        """Return Laplace's approximation for the outer effects, on the coarsest rung."""
        return OuterLaplace(self.block, SerialGrid(self.block.inner, rung=0))

    def starts_with_saem(self, control: SAEMControl) -> bool:
        """Run no chains."""
        return False

    def paths(self, theta: Array) -> Paths:
        """Return the posterior of the process."""
        rule = self._rule(0)
        return outer_units.averaged_paths(rule, sharpened(rule, rule(theta)).subjects)


def scheme_of(block: Block) -> Scheme:
    """Return the scheme that suits a block."""
    if isinstance(block, OuterBlock):
        return BySetOfSeries(block) if block.process else BySet(block)
    return BySeries(block) if block.process else BySubject(block)


def exact_control(q: int) -> Control:
    """Return the fastest exact method for Newton steps over q effects."""
    return QuadControl() if q <= 2 else SAEMControl()


def check_grid(q: int, control: Control) -> None:
    """Refuse a quadrature whose grid would be too large."""
    if isinstance(control, SAEMControl):
        return
    if (
        q > max(LADDERS)
        if control.is_exact
        else (control.n_nodes or 30) ** q > MOST_GRID_NODES
    ):
        raise ZIBRError(
            f"Quadrature over {q} random effects for each subject needs too large a grid. "
            "Use method='saem', which handles them."
        )


def check_serial_control(control: Control) -> None:
    """Refuse the controls that ask for an approximation."""
    is_paper = isinstance(control, SAEMControl) and control.algorithm == "paper"
    if is_paper or not control.is_exact:
        raise ZIBRError(
            "A serial process is always integrated exactly, so it takes neither a set "
            "number of nodes nor SAEM without refinement. Use the default control."
        )


def check_outer_control(control: Control) -> None:
    """Refuse the controls that reproduce one-factor methods."""
    if (
        control.algorithm == "paper"
        if isinstance(control, SAEMControl)
        else not control.is_exact
    ):
        raise ZIBRError(
            "A set number of nodes, and the paper's algorithm, take one grouping factor. "
            "With several, use the default control, which is exact."
        )
