"""The likelihood in plain NumPy and SciPy, on a dense grid, with no code of zibrmix."""

import numpy as np
from scipy import stats
from scipy.special import expit, log_expit, logit, logsumexp


def beta(y, eta, phi):
    return stats.beta.logpdf(y, expit(eta) * phi, expit(-eta) * phi)


def logitnormal(y, eta, sigma):
    return stats.norm.logpdf(logit(y), eta, sigma) - np.log(y * (1 - y))


def row_loglike(y, abundance, presence, phi, density=beta):
    inside = density(np.where(y > 0, y, 0.5), abundance, phi)
    return np.where(y > 0, log_expit(presence) + inside, log_expit(-presence))


def normal_grid(q, n, limit=7.0):
    axis = np.linspace(-limit, limit, n)
    z = np.stack(np.meshgrid(*[axis] * q)).reshape(q, -1)
    return z, stats.norm.logpdf(z).sum(axis=0) + q * np.log(axis[1] - axis[0])


def subject_posteriors(y, groups, abundance, presence, phi, loadings, n=61, density=beta):
    """Yield nodes and joint log weights. `loadings` are each part's rows by effects."""
    z, log_weights = normal_grid(loadings[0].shape[1], n)
    phi = np.broadcast_to(phi, y.shape)
    for label in np.unique(groups):
        rows = groups == label
        etas = (
            eta[rows, None] + w[rows] @ z
            for eta, w in zip((abundance, presence), loadings, strict=True)
        )
        yield (
            z,
            log_weights
            + row_loglike(y[rows, None], *etas, phi[rows, None], density).sum(axis=0),
        )


def intercepts_inputs(params, data):
    """Arguments for `y ~ treat + time | treat`, with random intercepts."""
    b0, b1, b2, a0, a1, phi, sd_b, sd_a, *correlation = np.asarray(params)
    rho = correlation[0] if correlation else 0.0
    treat, time, ones = (
        data["treat"].to_numpy(),
        data["time"].to_numpy(),
        np.ones((len(data), 1)),
    )
    loadings = ones * [sd_b, 0], ones * [sd_a * rho, sd_a * np.sqrt(1 - rho**2)]
    y, groups = data["y"].to_numpy(), data["subject"].to_numpy()
    return y, groups, b0 + b1 * treat + b2 * time, a0 + a1 * treat, phi, loadings


def loglike(*arguments, **options):
    return sum(logsumexp(joint) for _, joint in subject_posteriors(*arguments, **options))


def peaked_abundance_loglike(y, groups, eta, phi, sd):
    """One part's likelihood on a grid that zooms in on each subject's narrow posterior."""
    total = 0.0
    for label in np.unique(groups):
        rows, low, high = groups == label, -8.0, 8.0
        for _ in range(4):
            z = np.linspace(low, high, 101)
            joint = row_loglike(y[rows, None], eta[rows, None] + sd * z, np.inf, phi).sum(
                axis=0
            )
            joint += stats.norm.logpdf(z)
            step, mass = z[1] - z[0], z[joint > joint.max() - 40]
            low, high = mass[0] - step, mass[-1] + step
        total += logsumexp(joint) + np.log(step)
    return total
