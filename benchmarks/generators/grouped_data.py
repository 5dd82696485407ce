"""Simulated designs with a second grouping factor."""

import numpy as np
import pandas as pd
from scipy.special import expit

TRUTH = {
    "abundance_Intercept": -1.5,
    "abundance_treat": 0.6,
    "abundance_time": 0.4,
    "presence_Intercept": 0.5,
    "presence_treat": 0.8,
    "presence_time": -0.5,
}


def simulate(rng, n_outer, n_subjects, n_visits, crossed=False, effect=1.0, drift=0.0):
    """Treatment goes by outer level if nested, and by subject if crossed."""
    subject = np.arange(n_subjects).repeat(n_visits)
    time = np.tile(np.linspace(0, 1, n_visits), n_subjects)
    outer = rng.integers(n_outer, size=len(time)) if crossed else subject % n_outer
    treat = (subject if crossed else outer) % 2

    def predictor(part, sd_subject, sd_outer):
        fixed = TRUTH[f"{part}_treat"] * treat + TRUTH[f"{part}_time"] * time
        slopes = (
            rng.normal(0, drift, n_subjects)[subject] + rng.normal(0, drift, n_outer)[outer]
        )
        return (
            TRUTH[f"{part}_Intercept"]
            + effect * fixed
            + rng.normal(0, sd_subject, n_subjects)[subject]
            + rng.normal(0, sd_outer, n_outer)[outer]
            + slopes * (time - 0.5)
        )

    u = expit(predictor("abundance", 0.6, 0.5))
    is_present = rng.random(len(u)) < expit(predictor("presence", 1.3, 0.9))
    y = rng.beta(9 * u, 9 * (1 - u)).clip(1e-12, 1 - 1e-12) * is_present
    return pd.DataFrame(
        {"outer": outer, "subject": subject, "treat": treat, "time": time, "y": y}
    )
