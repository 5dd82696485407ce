"""SAEM: the calls to its kernels, and its chains on outer effects.

In those chains the subjects' own effects are integrated out at each step, so they do not
have to trade a cage's effect against its mice's, which they would do slowly.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from zibrmix._arrays import Array
from zibrmix._core.paper import run_paper_saem
from zibrmix._core.saem import run_saem as run_chains
from zibrmix._core.steps import Point
from zibrmix.estimation.blocks.block import Block
from zibrmix.estimation.blocks.outer_block import OuterBlock
from zibrmix.estimation.control import SAEMControl
from zibrmix.estimation.differences import central_differences
from zibrmix.estimation.integration.likelihood import IndependentSample
from zibrmix.estimation.integration.nodes import proposal_table
from zibrmix.estimation.integration.outer_likelihood import OuterRule
from zibrmix.estimation.integration.outer_mode import times
from zibrmix.estimation.integration.rules import make_rule, prefers_a_grid
from zibrmix.families.parts import Form

Progress = Callable[[], object] | None

_PROPOSAL_CELLS = 4096  # small enough to stay in the cache
_MOST_EXPLORING = 100
_CHAINS_PER_OUTER_CHAIN = 8  # an outer chain integrates each subject over as many nodes


@dataclass(frozen=True)
class SaemRun:
    """Iterates from the start on; the paper's algorithm has its own errors and llf."""

    iterates: Array
    n_explore: int
    hessian: Array | None = None
    sample: IndependentSample | None = None


def starts_with_saem(block: Block, control: SAEMControl) -> bool:
    """Tell whether chains are run, or Newton's method does all.

    Chains could take a Tweedie's power to 1, where whole numbers have a spike. A mixture
    has its own starts, from which both methods must end alike. With a process or several
    factors, a rough rule is a faster guide.
    """
    if block.closed_form or block.process or not (block.q and len(block.subjects)):
        return False
    has_own_way = block.parts[0].form in (Form.COMPOUND, Form.INFLATED)
    has_use = not (has_own_way or prefers_a_grid(block) or isinstance(block, OuterBlock))
    return has_use or not control.refine or control.n_explore is not None


def run_saem(
    block: Block,
    theta: Array,
    control: SAEMControl,
    rng: np.random.Generator,
    progress: Progress,
) -> SaemRun:
    """Run the algorithm that ``control`` names from ``theta``."""
    if isinstance(block, OuterBlock):
        rule = make_rule(block, seed=rng)
        assert isinstance(rule, OuterRule)
        return SaemRun(*iterate_outer(rule, theta, control, rng, progress))
    if control.algorithm == "paper":
        return _iterate_as_published(block, theta, control, rng, progress)
    iterates, n_explore = run_chains(
        block.kernel,
        theta,
        block.factor_index,
        block.absorbers(),
        proposal_table(control.df, _PROPOSAL_CELLS),
        df=control.df,
        n_chains=control.n_chains,
        n_explore=control.n_explore,
        window=5 if control.refine else 10,
        n_smooth=control.n_smooth,
        seed=int(rng.integers(2**63)),
        progress=progress,
    )
    return SaemRun(iterates, n_explore)


def _iterate_as_published(
    block: Block,
    theta: Array,
    control: SAEMControl,
    rng: np.random.Generator,
    progress: Progress,
) -> SaemRun:
    # The mean of a random effect is the coefficient of the same column, if there is one.
    mean_index = np.full(block.q, -1, dtype=np.intc)
    for effect, index, levels in block.absorbed_columns:
        if np.isin(levels, (0, 1)).all() and block.inverse[:, index].any():
            position = np.abs(block.inverse[:, index]).argmax()
            if np.isclose(
                block.inverse[position, index], block.effect_inverse[effect, effect]
            ):
                mean_index[effect] = position
    free = np.ones(block.n_params, dtype=bool)
    free[[*mean_index[mean_index >= 0], *block.positions["factor"]]] = False
    n_explore = control.n_explore or 0
    iterates, hessians, scores, products, moments = run_paper_saem(
        block.kernel,
        theta,
        block.factor_index,
        mean_index,
        free.astype(np.uint8),
        proposal_table(np.inf, _PROPOSAL_CELLS),
        n_chains=control.n_chains,
        n_explore=n_explore,
        n_smooth=control.n_smooth,
        seed=int(rng.integers(2**63)),
        progress=progress,
    )
    prior = _CentredPrior(mean_index, block.factor_index)
    smoothed = iterates[n_explore + 1 :]

    # With step sizes 1/k, the paper's recursions for D and G are plain means.
    scores = scores * free + prior.score(smoothed[:, None], products)
    scores = scores.reshape(-1, block.n_params)
    lower = np.tril(hessians.mean(axis=0)) * np.outer(free, free)
    prior_hessian = central_differences(
        lambda move: prior.score(smoothed + move, products.mean(axis=1)).mean(axis=0),
        np.zeros(block.n_params),
        1e-7,
    )
    complete = lower + np.tril(lower, -1).T + (prior_hessian + prior_hessian.T) / 2
    hessian = complete + np.cov(scores, rowvar=False, bias=True)

    mean, inverse = prior.unpack(iterates[-1])
    sd = np.sqrt(np.maximum(moments[1] - moments[0] ** 2, 1e-20))
    centres = (moments[0] - mean) @ inverse.T
    scales = np.linalg.cholesky((inverse * sd[:, None, :] ** 2 @ inverse.T)[:, ::-1, ::-1])
    scales = np.ascontiguousarray(scales[:, ::-1, ::-1].swapaxes(1, 2))
    sample = IndependentSample(block, control, rng, centres, scales)
    return SaemRun(iterates, n_explore, hessian, sample)


@dataclass(frozen=True)
class _CentredPrior:
    """The normal density of effects mu + L z, as a function of theta."""

    mean_index: Array
    factor_index: Array

    def unpack(self, theta: Array) -> tuple[Array, Array]:
        """Return mu and the inverse of L."""
        mean = theta[..., self.mean_index] * (self.mean_index >= 0)
        return mean, np.linalg.inv(theta[..., self.factor_index] * (self.factor_index >= 0))

    def score(self, theta: Array, products: Array) -> Array:
        """Return the score, given the subjects' summed products of (1, effects)."""
        mean, inverse = self.unpack(theta)
        to_z = np.concatenate([-inverse @ mean[..., None], inverse], axis=-1)
        z_products = to_z @ products @ to_z.swapaxes(-1, -2)
        excess = z_products - products[..., :1, :1] * np.eye(mean.shape[-1])
        by_mean = (inverse.swapaxes(-1, -2) @ to_z @ products[..., :1])[..., 0]
        by_factor = inverse.swapaxes(-1, -2) @ excess
        score = np.zeros((*products.shape[:-2], theta.shape[-1]))
        for index, values in ((self.mean_index, by_mean), (self.factor_index, by_factor)):
            score[..., index[index >= 0]] = values[..., index >= 0]
        return score


def iterate_outer(
    rule: OuterRule,
    theta: Array,
    control: SAEMControl,
    rng: np.random.Generator,
    progress: Callable[[], object] | None,
) -> tuple[Array, int]:
    """Run Metropolis-Hastings chains for each set, with proposals at its mode."""
    block, iterates = rule.block, [theta]
    n_chains = -(-control.n_chains // _CHAINS_PER_OUTER_CHAIN)
    states = rng.standard_normal((n_chains, block.n_sets, block.dimension))
    mode = rule.mode_at(theta)
    n_explore = _MOST_EXPLORING if control.n_explore is None else control.n_explore
    while mode is not None and len(iterates) <= n_explore + control.n_smooth:
        x = np.concatenate([states, rng.standard_normal(states.shape)])
        u, evaluate = (
            mode.at(theta) + times(mode.root, x),
            rule.at_nodes.exactly(mode, theta),
        )
        values, scores, hessians, _ = rule.derivatives_at(mode, theta, u, evaluate)
        log_weights = values + 0.5 * (x**2).sum(axis=2)
        chance = np.exp(np.minimum(log_weights[n_chains:] - log_weights[:n_chains], 0))
        states = np.where(
            (rng.random(chance.shape) < chance)[..., None], x[n_chains:], states
        )

        # Both the state and the proposal count, by their chances of being kept.
        weights = np.concatenate([1 - chance, chance]) / n_chains
        point = Point(
            theta, 0.0, np.tensordot(weights, scores, 2), np.tensordot(weights, hessians, 2)
        )
        step, gain = point.ascent
        step = step / max(1.0, np.abs(step).max())
        is_exploring = len(iterates) <= n_explore
        moved = theta + step / (1 if is_exploring else len(iterates) - n_explore)
        if not point.is_finite or block.is_too_precise(moved):
            break
        if is_exploring and control.n_explore is None and gain < len(block.outer_positions):
            n_explore = len(iterates)  # what is left to gain is the chain's own noise
        iterates.append(theta := moved)
        if np.abs(theta - mode.theta).max() > 0.1:
            mode = rule.mode_at(theta)
        if progress is not None:
            progress()
    return np.array(iterates), min(n_explore, len(iterates) - 1)
