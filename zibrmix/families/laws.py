"""What estimation asks of the law of one part's response.

A law has a linear predictor ``eta``, and may have a second one, ``log_precision``.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from zibrmix._arrays import Array
from zibrmix.families.links import LOGIT, Link

N_STATISTICS = 3  # that the kernels hold for each pool of rows
ClosedForm = Callable[..., list[Array]]


class Start(NamedTuple):
    """Where a climb begins, relative to the fit without random effects."""

    sd: float  # between subjects
    log_precision_gain: float = 0.0  # since they take over some of the spread
    shift: float = 0.0  # of eta


@dataclass(frozen=True)
class Law(ABC):
    """A density in the kernels, and what a search for its maximum needs."""

    name: ClassVar[str]
    link: Link = LOGIT
    has_precision: ClassVar[bool] = False
    # Rows with equal covariates are pooled. Unless a few means of their responses give
    # the whole likelihood, the responses must be equal too.
    pools_unequal_responses: ClassVar[bool] = True
    # Whether some outcome becomes certain as eta goes to infinity.
    can_separate: ClassVar[bool] = False
    # Whether one subject's observed information can swamp all the others'. Score tests
    # then weigh the subjects by the design.
    has_heavy_tails: ClassVar[bool] = False
    first_start: ClassVar[Start]

    @property
    def closed_form(self) -> ClosedForm | None:
        """A kernel that integrates the random effects out exactly, if there is one."""
        return None

    @property
    def link_number(self) -> int:
        """Its link in _core/simd/sweeps.h, where 0 is the density's own."""
        return self.link.number

    def unit(self, response: Array, offset: Array) -> float:
        """Return the unit of y and eta in the kernels, whose tolerances expect about 1."""
        return 1.0

    @property
    def density(self) -> str:
        """The name of its density in _core/simd/densities.h."""
        return self.name

    @abstractmethod
    def statistics(self, response: Array, pool: Array) -> list[Array]:
        """Return what its density needs to know of each pool of rows."""

    @abstractmethod
    def moment_start(
        self, statistics: Array, count: Array, offset: Array
    ) -> tuple[Array | float, float]:
        """Return an eta, offset included, and a constant log precision that roughly fit.

        The eta is that of the law's own link.
        """

    @abstractmethod
    def residual_variance(
        self, eta: Array, log_precision: Array, trials: Array | None
    ) -> float:
        """Return the variance of the response on the link's scale, for R squared."""

    def other_starts(self, log_precision: float, is_singular: bool) -> tuple[Start, ...]:
        """Return starts that may lead to a second maximum.

        The first maximum has that mean log precision, and perhaps a variance near zero.
        """
        return ()

    def certain_side(self, response: Array) -> Array:
        """Return -1 or 1 where eta's going that way makes the outcome certain, else 0."""
        return np.zeros(len(response))

    def log_sharpness(self, statistics: Array) -> Array:
        """Return what adds to the log precision to say how narrow each density is.

        A probability never exceeds 1, so no precision makes it too narrow to compute.
        """
        return np.full(statistics.shape[1], -np.inf)


@dataclass(frozen=True)
class AbundanceLaw(Law):
    """A law for how much there is, with what predictions and simulations need."""

    eta_meaning: ClassVar[str]
    precision_meaning: ClassVar[str] = ""

    @abstractmethod
    def variance(self, mean: Array, log_precision: Array, trials: Array | None) -> Array:
        """Return Var(y), given the mean with any noise. With trials, y is a share."""

    @abstractmethod
    def draw(
        self,
        eta: Array,
        log_precision: Array,
        trials: Array | None,
        rng: np.random.Generator,
    ) -> Array:
        """Draw a value for each row."""


@dataclass(frozen=True)
class CountLaw(AbundanceLaw):
    """One for whole numbers, with what a part for its zeros needs."""

    # Whether a count above zero is surely 1, as the mean goes to zero.
    rare_counts_are_ones: ClassVar[bool] = True
    # Whether the likelihood of counts that are all 0 or 1 has a maximum, or a limit.
    takes_yes_or_no: ClassVar[bool] = True

    @abstractmethod
    def log_zero_chance(
        self, eta: Array, log_precision: Array, trials: Array | None
    ) -> Array:
        """Return log P(y = 0), with all its digits even where it is near 0."""

    @abstractmethod
    def draw_positive(
        self,
        eta: Array,
        log_precision: Array,
        trials: Array | None,
        rng: np.random.Generator,
    ) -> Array:
        """Draw counts above zero: when the first event comes, and then how many follow."""


def pool_means(values: Array, pool: Array) -> Array:
    """Average over the rows of each pool."""
    return np.bincount(pool, values) / np.bincount(pool)
