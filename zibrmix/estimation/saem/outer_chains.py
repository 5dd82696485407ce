"""SAEM with several grouping factors: the chain is on the outer effects.

The subjects' own effects are integrated out at each step, so the chain does not have to
trade a cage's effect against its mice's, which it would do slowly.
"""

import numpy as np

from zibrmix._arrays import Array
from zibrmix._core.steps import Point
from zibrmix.estimation.control import SAEMControl
from zibrmix.estimation.integration.outer_likelihood import OuterRule
from zibrmix.estimation.integration.outer_mode import times
from zibrmix.estimation.saem.chains import Progress, SaemRun

_MOST_EXPLORING = 100
_CHAINS_PER_OUTER_CHAIN = 8  # an outer chain integrates each subject over as many nodes


def iterate_outer(
    rule: OuterRule,
    theta: Array,
    control: SAEMControl,
    rng: np.random.Generator,
    progress: Progress,
) -> SaemRun:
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
    return SaemRun(np.array(iterates), min(n_explore, len(iterates) - 1))
