"""The search for the lattice's generator, and its error beside Sobol points."""

import numpy as np
from scipy import stats

from benchmarks.helpers.common import report, start
from zibrmix.estimation.integration.nodes import LATTICE_BITS, lattice_points


def search(dimensions):
    """Add one component at a time, to be near the best at every size from 32 points on."""
    n, rng = 2**LATTICE_BITS, np.random.default_rng(0)
    k = np.arange(n)
    kernel = 1 + 0.3 * 2 * np.pi**2 * ((k / n) ** 2 - k / n + 1 / 6)
    generator, product = [1], kernel
    for _ in range(dimensions - 1):
        candidates = rng.integers(0, n // 4, 1500) * 2 + 1
        trials = (product * kernel[k * z % n] for z in candidates)
        errors = np.array(
            [
                [trial[:: n >> m].mean() - 1 for m in range(5, LATTICE_BITS + 1)]
                for trial in trials
            ]
        )
        generator.append(
            int(candidates[(errors / errors.min(axis=0)).max(axis=1).argmin()])
        )
        product = product * kernel[k * generator[-1] % n]
    return generator


def error(draw_points, width, repeats):
    """Return the root mean square error in integrating a standard normal density."""
    proposal = stats.t(5, scale=width)
    draws = (proposal.ppf(draw_points()) for _ in range(repeats))
    totals = [
        np.exp((stats.norm.logpdf(x) - proposal.logpdf(x)).sum(axis=1)).mean()
        for x in draws
    ]
    return f"{np.sqrt(np.mean(np.square(np.log(totals)))):.0e}"


if __name__ == "__main__":
    arguments, rng, table = start(__doc__), np.random.default_rng(0), []
    generator = search(2 if arguments.quick else 16)
    assert (
        generator
        == (
            lattice_points(len(generator))[:, 2 ** (LATTICE_BITS - 1)] >> 32 - LATTICE_BITS
        ).tolist()
    )
    for q, n, width in [
        (1, 16, 2.5),
        (2, 64, 2.0),
        (3, 256, 2.0),
        (4, 1024, 1.5),
        (6, 4096, 1.0),
    ]:
        lattice = lattice_points(q)[:, :n].T / 2**32
        samplers = {
            "Sobol": lambda q=q, n=n: stats.qmc.Sobol(q, seed=rng).random(n),
            "Lattice": lambda q=q, lattice=lattice: (lattice + rng.random(q)) % 1,
        }
        repeats = 3 if arguments.quick else 200
        errors = {
            f"{name}{label}": error(draw, w, repeats)
            for name, draw in samplers.items()
            for label, w in (("", 1.0), (", widened", width))
        }
        table.append({"Effects": q, "Points": n, "Widening": width, **errors})
    report("lattice", table, arguments)
