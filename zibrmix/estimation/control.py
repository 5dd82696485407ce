"""Settings of the two estimation methods."""

from dataclasses import dataclass
from typing import Literal

from zibrmix._checks import check_choice, check_count, check_positive


@dataclass(frozen=True)
class SAEMControl:
    """Settings of ``fit(method="saem")``.

    Parameters
    ----------
    n_chains : int
        Markov chains for each subject. Multiples of 8 use the processor best.
    n_explore : int, optional
        Iterations with step size 1. By default they end when the estimates stop
        drifting, or after 300.
    n_smooth : int, optional
        Iterations with step sizes 1, 1/2, 1/3, ... The default is 2, or 20 without
        refinement.
    n_importance : int, optional
        Importance draws that each subject starts with, rounded up to a power of 2. The
        default runs from 64 for one random effect to 4096 for five or more.
    df : float
        Degrees of freedom of the Student t proposals.
    refine : bool
        Finish with Newton steps on the importance-sampled likelihood.
    mcse_tolerance : float, optional
        Draws are added until the Monte Carlo error of each block's log-likelihood is
        below this. The default is 0.001 for one random effect and 0.0015 times their
        number for more, but 0.0012 for one in each of two linked parts.
        Beyond 200 subjects it grows with the root of their number.
    algorithm : {"expanded", "paper"}
        Use :meth:`paper` to get the second.
    """

    n_chains: int = 8
    n_explore: int | None = None
    n_smooth: int = None  # type: ignore[assignment]  # settled below
    n_importance: int | None = None
    df: float = 5.0
    refine: bool = True
    mcse_tolerance: float | None = None
    algorithm: Literal["expanded", "paper"] = "expanded"

    def __post_init__(self) -> None:
        check_count("n_chains", self.n_chains, 1, 10_000)
        if self.n_importance is not None:
            check_count("n_importance", self.n_importance, 1, 2**18)
        check_choice("algorithm", self.algorithm, ("expanded", "paper"))
        paper = self.algorithm == "paper"
        if self.n_smooth is None:
            object.__setattr__(self, "n_smooth", 2 if self.refine else 20)
        check_count("n_smooth", self.n_smooth, int(paper), 10**6)
        if self.n_explore is not None or paper:
            check_count("n_explore", self.n_explore, 0, 10**6)
        check_positive("df", self.df)
        if self.mcse_tolerance is not None:
            check_positive("mcse_tolerance", self.mcse_tolerance)

    @property
    def is_exact(self) -> bool:
        """Whether the fit ends at the maximum, and not merely near it."""
        return self.refine

    @classmethod
    def paper(cls) -> "SAEMControl":
        """Return the algorithm of Barrera, Meza and Arribas-Gil, as they wrote it.

        It is slower and less exact than the default, and its standard errors are noisy.

        Returns
        -------
        SAEMControl
            5 chains, 750 + 250 iterations, 500 independent draws, no refinement.
        """
        return cls(5, 750, 250, 500, refine=False, algorithm="paper")


@dataclass(frozen=True)
class QuadControl:
    """Settings of ``fit(method="quad")``.

    Parameters
    ----------
    n_nodes : int, optional
        Gauss-Hermite nodes for each random effect; 1 is the Laplace approximation.
        By default each subject's count rises until its integral is stable.
    adaptive : bool
        Centre and scale the nodes for each subject. ``False`` is the method of the R
        package ZIBR, and then ``n_nodes`` defaults to 30.
    """

    n_nodes: int | None = None
    adaptive: bool = True

    def __post_init__(self) -> None:
        if self.n_nodes is not None:
            check_count("n_nodes", self.n_nodes, 1 if self.adaptive else 2, 1000)

    @property
    def is_exact(self) -> bool:
        """Whether the nodes are raised until the likelihood is stable."""
        return self.adaptive and self.n_nodes is None


Control = SAEMControl | QuadControl
