"""The worst errors over 75 real fits, against a plain NumPy integrator's exact fits."""

import joblib
import numpy as np
import pandas as pd
from scipy import special

import zibrmix
from benchmarks.helpers import public_data
from benchmarks.helpers.common import model, report, start
from tests.twins.count_twin import RandomIntercept

METHODS = {
    "SAEM, four seeds": [{"rng": seed} for seed in range(4)],
    "Quadrature": [{"method": "quad"}],
    "SAEM without refinement": [{"control": zibrmix.SAEMControl(refine=False)}],
    "Laplace": [{"method": "quad", "control": zibrmix.QuadControl(1)}],
}


def cases(folder):
    """Yield each model's terms and rows."""
    table, samples = public_data.ibd(folder)
    for genus in table:
        yield ["baseline", "week", "treat"], public_data.ibd_genus(table, samples, genus)
    table, samples = public_data.romero(folder)
    for taxon in table:
        yield ["time", "pregnant", "age"], samples.assign(y=table[taxon])


def beta(y, trials, eta, phi):
    """Return the log density, and its derivatives in eta and log phi."""
    a, b = (np.maximum(phi * special.expit(side * eta), 1e-200) for side in (1, -1))
    in_a, in_b = np.log(y) - special.digamma(a), np.log1p(-y) - special.digamma(b)
    value = (a - 1) * np.log(y) + (b - 1) * np.log1p(-y) - special.betaln(a, b)
    return (
        value,
        a * b / phi * (in_a - in_b),
        a * in_a + b * in_b + phi * special.digamma(phi),
    )


def exact_part(law, y, x, subjects, starts):
    """Return one part's maximum, and its coefficients with their standard errors."""
    to_user = np.linalg.inv(np.linalg.qr(x / np.sqrt(len(x)), mode="r"))
    twin = RandomIntercept(law, y, 1, x @ to_user, 0, subjects)
    k, constant = x.shape[1], np.linalg.inv(to_user)[:, 0]
    point = twin.best_point([[*(level * constant), *others] for level, *others in starts])
    for _ in range(3):  # Newton's steps, from differences of the gradient
        moves = 1e-4 * np.eye(len(point))
        hessian = np.array([twin(point + m)[1] - twin(point - m)[1] for m in moves]) / 2e-4
        covariance = np.linalg.pinv(-(hessian + hessian.T) / 2, 1e-10)
        step = covariance @ twin(point)[1]
        point = point + step * (twin(point + step)[0] > twin(point)[0])
    errors = np.sqrt(np.diag(to_user @ covariance[:k, :k] @ to_user.T))
    return twin(point)[0], to_user @ point[:k], errors


def exact_fit(terms, rows):
    """Fit both parts with no code of zibrmix, from starts of their own."""
    x = np.column_stack([np.ones(len(rows)), rows[terms]])
    y, subjects = rows["y"].to_numpy(), rows["subject"].to_numpy()
    present = y > 0
    level = special.logit(y[present].mean())
    starts = [
        (level, -level / 2, 0.2),
        (level, -level, 0.3),
        (level - 1, 1 - level, 1.0),
        (level - 3, 3 - level, 3.0),
    ]
    abundance = exact_part(beta, y[present], x[present], subjects[present], starts)
    presence = exact_part("binomial", present, x, subjects, [(0, 0, 0.5), (0, 0, 3.0)])
    names = [
        f"{part}_{c}" for part in ("abundance", "presence") for c in ("Intercept", *terms)
    ]
    params, bse = (pd.Series(np.r_[abundance[j], presence[j]], names) for j in (1, 2))
    return abundance[0] + presence[0], params, bse


def errors(results, llf, params, bse):
    return (
        abs(results.llf - llf),
        ((results.params - params) / bse).abs().max(),
        (results.bse / bse - 1).abs().max(),
    )


if __name__ == "__main__":
    arguments, table = start(__doc__, needs_data=True), []
    chosen = list(cases(arguments.data))[:: 40 if arguments.quick else 1]
    exact = joblib.Parallel(arguments.jobs)(joblib.delayed(exact_fit)(*c) for c in chosen)
    models = [model(f"y ~ {' + '.join(terms)}", rows) for terms, rows in chosen]
    for name, calls in METHODS.items():
        pairs = zip(models, exact, strict=True)
        llf, coefficients, bse = np.transpose(
            [errors(ours.fit(**call), *theirs) for ours, theirs in pairs for call in calls]
        )
        table.append(
            {
                "Method": name,
                "`llf`, median": f"{np.median(llf):.1g}",
                "`llf`, worst": f"{llf.max():.2g}",
                "Coefficients, in standard errors": f"{coefficients.max():.1g}",
                "Their standard errors": f"{bse.max():.2%}",
            }
        )
    report("accuracy", table, arguments)
