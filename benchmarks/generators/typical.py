"""Typical studies of six designs, with known changes planted in real counts."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from zibrmix.planning.draws import chances_kept, thin

N_SUBJECTS, MOST_SAMPLES, N_TAXA = 40, 6, 60
CHANGES = ["eighth"] * 6 + ["lost"] * 3 + ["never zero"] * 3
FOLD, SHARE_LOST = 8, 0.75
# The fixed terms, and the one that is tested.
MODELS = {
    "arm": ("arm + time", "arm"),
    "arm by time": ("arm * time", "arm:time"),
    "before and after": ("period", "period"),
    "confounded": ("arm + age", "arm"),
    "three arms": ("arm + time", "arm"),
    "skewed exposure": ("dose", "dose"),
}
TWO_GROUPS = ("arm", "before and after", "confounded")


@dataclass
class Typical:
    counts: pd.DataFrame
    samples: pd.DataFrame  # subject, depth, and the design's variables
    truth: pd.DataFrame  # each taxon's change, its sign, and its prevalence beforehand

    @property
    def proportions(self):
        """Shares of the totals from before, so that the other taxa are true nulls."""
        return self.counts.div(self.samples["depth"], axis=0)

    @property
    def affected(self):
        return set(self.truth.index[self.truth["change"] != "none"])


def choose_samples(samples, design, rng):
    """Draw subjects and some of their samples. Time is the rank within the subject."""
    sizes = samples["subject"].value_counts(sort=False)
    is_paired = design == "before and after"
    eligible = sizes.index[sizes >= (2 if is_paired or design == "arm by time" else 1)]
    subjects = rng.choice(eligible, min(N_SUBJECTS, len(eligible)), replace=False)
    shuffled = samples[samples["subject"].isin(subjects)].sample(frac=1, random_state=rng)
    chosen = shuffled.groupby("subject").head(2 if is_paired else MOST_SAMPLES)
    times = chosen.groupby("subject")["time"]
    last = times.transform("size") - 1
    time = (times.rank() - 1 - last / 2) / last.clip(lower=1)
    return chosen.assign(time=time, period=times.cumcount())


def with_design(samples, design, rng):
    """Give each subject an age, a dose, and a random arm that may follow the age."""
    subject = pd.factorize(samples["subject"])[0]
    n = subject.max() + 1
    age, dose = rng.normal(size=n), rng.lognormal(size=n)
    order = rng.normal(size=n) + age * (design == "confounded")
    arm = order.argsort().argsort() * (3 if design == "three arms" else 2) // n
    if design == "three arms":
        arm = np.array(list("abc"))[arm]
    return samples.assign(
        arm=arm[subject], age=age[subject], dose=dose[subject] / np.quantile(dose, 0.75)
    )


def exposure(samples, design, sign, rng):
    """Return each sample's number of eightfold falls. With a sign of 1 the taxon rises."""
    if design == "three arms":
        return (samples["arm"] == rng.choice(list("abc"))).to_numpy(float)
    if design == "arm by time":  # one arm falls as the other rises
        direction = np.where(samples["arm"] == (sign < 0), 1, -1)
        return 0.5 + direction * samples["time"].to_numpy()
    values = samples[MODELS[design][1]].to_numpy(float)
    return values if sign < 0 else 1 - values


def changed(counts, change, exposed, subject, rng, fold=FOLD):
    if change == "lost":
        threshold = rng.random(subject.max() + 1)[subject]
        return np.where(threshold < SHARE_LOST * np.minimum(exposed, 1), 0, counts)
    spared = np.minimum(counts, 1) if change == "never zero" else 0
    return spared + thin(counts - spared, chances_kept(1 / fold, exposed), rng)


def moved_by_age(counts, age, rng):
    logs = np.outer(age, rng.choice([-0.5, 0.5], counts.shape[1]))
    return rng.binomial(counts, np.exp(logs - logs.max(axis=0)))


def plant(table, samples, design, rng, n_taxa=N_TAXA):
    """Draw one study; docs/validation.md describes the designs and the changes."""
    samples = with_design(choose_samples(samples, design, rng), design, rng)
    table, subject = table.loc[samples.index], pd.factorize(samples["subject"])[0]
    common = table.columns[(table > 0).mean() >= 0.1]
    taxa = rng.choice(common, min(n_taxa, len(common)), replace=False)
    counts = table[taxa].astype(np.int64)
    if design == "confounded":
        counts[:] = moved_by_age(counts, samples["age"], rng)
    truth = pd.DataFrame({"change": "none", "sign": 0, "prevalence": (counts > 0).mean()})
    for taxon, change in zip(taxa, CHANGES, strict=False):
        sign = -1 if design == "skewed exposure" else rng.choice([-1, 1])
        exposed = exposure(samples, design, sign, rng)
        counts[taxon] = changed(counts[taxon].to_numpy(), change, exposed, subject, rng)
        truth.loc[taxon, ["change", "sign"]] = change, sign
    return Typical(counts, samples.assign(depth=table.sum(axis=1)), truth)


def with_bloom(study, table, rng):
    """Let one to three of the five most abundant taxa grow in one arm. Totals follow."""
    table, depth = table.loc[study.samples.index], study.samples["depth"]
    abundant = table.div(depth, axis=0).mean().nlargest(5).index
    blooming = rng.choice(abundant, rng.integers(1, 4), replace=False)
    arm = rng.integers(2)
    growth = np.where(study.samples["arm"] == arm, FOLD, 1)
    counts, truth = study.counts.copy(), study.truth.copy()
    for taxon in counts.columns.intersection(blooming):
        counts[taxon] = table[taxon] * growth
        truth.loc[taxon, ["change", "sign"]] = "bloom", 2 * arm - 1
    depth = depth + table[blooming].sum(axis=1) * (growth - 1)
    return Typical(counts, study.samples.assign(depth=depth), truth)
