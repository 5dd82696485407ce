"""A random intercept and a serial process on fixed grids, with no code of zibrmix."""

import numpy as np
from scipy import stats
from scipy.special import expit, log_expit, logit, logsumexp

from tests.twins import count_twin


def beta(y, trials, eta, phi):
    return stats.beta.logpdf(
        y, *(np.maximum(phi * expit(s * eta), 1e-200) for s in (1, -1))
    )


def logitnormal(y, trials, eta, sigma):
    return stats.norm.logpdf(logit(y), eta, sigma) - np.log(y * (1 - y))


def bernoulli(y, trials, eta, _):
    return log_expit(eta if y > 0 else -eta)


def ordbeta(y, trials, eta, parameters):
    phi, lower, upper = parameters
    if y in (0, 1):
        return log_expit(eta - upper if y else lower - eta)
    between = (
        log_expit(eta - lower) + log_expit(upper - eta) + np.log(-np.expm1(lower - upper))
    )
    return between + beta(y, trials, eta, phi)


def tweedie(y, trials, eta, parameters):
    dispersion, power = parameters
    return count_twin.tweedie(power)(np.full((1, 1), y), trials, eta, dispersion)[0][0]


def log_density(family, y, trials, eta, parameter, is_truncated):
    if family not in count_twin.LAWS:
        return globals()[family](y, trials, eta, parameter)
    law = count_twin.LAWS[family]
    value = law(y, trials, eta, parameter)[0]
    if is_truncated:
        zero = law(0.0, trials, eta, parameter)[0]
        value = value - np.log(-np.expm1(np.minimum(zero, -1e-300)))
    return value


def loglike(family, rows, sd, sd_serial, rho, parameter=None, truncated=False, n_nodes=151):
    """Filter each subject's rows, which have ``y``, ``trials``, ``eta`` and ``time``.

    The intercept's nodes are multiples of the process's step, so that a row's density is
    needed on one grid alone.
    """
    step = 15 * (sd_serial or sd or 1) / (n_nodes - 1)
    path = np.arange(n_nodes) - n_nodes // 2 if sd_serial else np.zeros(1, int)
    stride = max(1, int(min(sd / 6, sd_serial / 4) / step))
    reach = int(7 * sd / step / stride)
    levels = stride * np.arange(-reach, reach + 1)
    sums = levels[:, None] + path
    shifts = step * np.arange(sums.min(), sums.max() + 1)
    z = path * step / (sd_serial or 1)
    prior = -0.5 * (levels * step / (sd or 1)) ** 2
    transitions, total = {}, 0.0
    for _, series in rows.sort_values("time").groupby("subject"):
        mass = np.tile(np.exp(-z * z / 2) / np.exp(-z * z / 2).sum(), (len(levels), 1))
        logs, last = prior - logsumexp(prior), series["time"].iloc[0]
        for row in series.itertuples():
            if (r := rho ** (row.time - last)) != 1:
                if r not in transitions:
                    weights = np.exp(-0.5 * (z - r * z[:, None]) ** 2 / (1 - r * r))
                    transitions[r] = weights / weights.sum(axis=1, keepdims=True)
                mass = mass @ transitions[r]
            values = log_density(
                family, row.y, row.trials, row.eta + shifts, parameter, truncated
            )
            mass = mass * np.exp(values - values.max())[sums - sums.min()]
            sizes = np.maximum(mass.sum(axis=1), 1e-300)
            mass, logs = mass / sizes[:, None], logs + np.log(sizes) + values.max()
            mass[mass < 1e-150] = 0  # subnormal numbers are slow
            last = row.time
        total += logsumexp(logs)
    return total


def on_own_grids(family, rows, sd, sd_serial, rho, parameter, truncated, n_nodes):
    """Filter with a grid for each row where its density is, which suits narrow ones.

    The grids are of the intercept plus the process. Times must not be tied.
    """
    levels = np.linspace(-7, 7, n_nodes) * sd if sd else np.zeros(1)
    prior, total = -0.5 * (levels / (sd or 1)) ** 2, 0.0
    for _, series in rows.sort_values("time").groupby("subject"):
        logs, last = prior - logsumexp(prior), -np.inf
        mass, before = np.ones((len(levels), 1, 1)), np.zeros((len(levels), 1, 1))
        for row in series.itertuples():
            grid = np.linspace(-9, 9, n_nodes) * np.hypot(sd, sd_serial)
            for _ in range(8):
                values = log_density(
                    family, row.y, row.trials, row.eta + grid, parameter, truncated
                )
                inside = np.flatnonzero(values > values.max() - 25)
                if len(inside) > 0.8 * n_nodes:
                    break
                ends = np.clip([inside[0] - 1, inside[-1] + 1], 0, n_nodes - 1)
                grid = np.linspace(*grid[ends], n_nodes)
            r, path = rho ** (row.time - last), grid - levels[:, None, None]
            spread = sd_serial * np.sqrt(1 - r * r)
            steps = np.exp(-0.5 * np.minimum(((path - r * before) / spread) ** 2, 600))
            mass = mass @ steps * np.exp(values - values.max())
            sizes = np.maximum(mass.sum(axis=2, keepdims=True), 1e-300)
            mass, before, last = mass / sizes, path.swapaxes(1, 2), row.time
            logs = (
                logs + np.log(sizes.ravel() * (grid[1] - grid[0]) / spread) + values.max()
            )
        total += logsumexp(logs) - len(series) * np.log(2 * np.pi) / 2
    return total


def of_fit(fit, rows, family, hurdle, columns, n_nodes=151, by=loglike):
    """Return the log-likelihood at a fit's parameters, if both parts have those columns."""
    params, total = fit.params, 0.0
    scales = "phi", "sigma", "theta", "dispersion"
    parameter = next((params[k] for k in scales if k in params), None)
    if family == "tweedie":
        parameter = parameter, params["power"]
    if family == "ordbeta":
        cuts, y = list(params.filter(like="cut")), rows["y"]
        lower = cuts[0] if (y == 0).any() else -np.inf
        parameter = (parameter, lower, cuts[-1] if (y == 1).any() else np.inf)
    x = np.c_[np.ones(len(rows)), rows[columns]]
    for part, law in [("abundance", family), *[("presence", "bernoulli")] * hurdle]:
        eta = x @ params[[f"{part}_{name}" for name in ["Intercept", *columns]]].to_numpy()
        own = rows.assign(eta=eta)
        if part == "abundance":
            own = own.assign(eta=eta + rows.get("offset", 0.0))
            own = own[own["y"] > 0] if hurdle else own
        names = f"sd_{part}_Intercept", f"sd_{part}_serial", f"rho_{part}"
        sd, sd_serial, rho = (params.get(name, 0.0) for name in names)
        total += by(law, own, sd, sd_serial, rho, parameter, hurdle, n_nodes)
    return total


def without_noise(fit, rows, columns=("arm", "time"), **changes):
    """Return the log-likelihood of proportions whose logits are the path itself."""
    p, total = {**fit.params, **changes}, 0.0
    for _, series in rows.groupby("subject"):
        y, time = series["y"].to_numpy(), series["time"].to_numpy()
        mean = p["abundance_Intercept"] + sum(
            p[f"abundance_{c}"] * series[c] for c in columns
        )
        drift = p["sd_abundance_serial"] ** 2 * p["rho_abundance"] ** abs(
            time - time[:, None]
        )
        covariance = p["sd_abundance_Intercept"] ** 2 + drift
        total += stats.multivariate_normal.logpdf(logit(y) - mean, cov=covariance)
        total -= np.log(y * (1 - y)).sum()
    return total
