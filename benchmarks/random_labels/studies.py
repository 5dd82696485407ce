"""Draw one study, analyse it, and return its tidy rows."""

import time
import warnings
import zlib
from contextlib import contextmanager
from dataclasses import replace
from unittest import mock

import numpy as np
import pandas as pd

import zibrmix
from benchmarks.generators import typical
from benchmarks.helpers import public_data
from benchmarks.random_labels import designs
from benchmarks.random_labels.choices import (
    AMOUNT_LAWS,
    CHOICES,
    DEFAULT_MODEL,
    WITHOUT_ZEROS,
)

MORE_PLANTED = ("short exposure", "visit", "arm by visit")
GROWING = ("arm", "arm by visit", "before and after", "short exposure")
FOLDS = (2, 4, 8, 20, 50)
TAXA_FOR_A_MEDIAN = 12  # five of them must have an abundance effect
PLANTED_DATA = {"subjects": 30, "missed": False, "taxa": "any", "depth": "equal"}


def stream(seed, number, *names):
    """A study's draws depend on what it is, and not on which others are run."""
    return np.random.default_rng([seed, number, zlib.crc32(repr(names).encode())])


def described(cell):
    family, zeros, *serial = cell["law"].split()
    return cell | {"family": family, "zeros": zeros, "serial": bool(serial)}


def arguments_of(cell):
    """Translate a cell's choices into those of `fit_taxa`."""
    design, cell = designs.DESIGNS[cell["design"]], described(cell)
    return {
        "formula": f"~ {design.terms}" + f" | {design.terms}" * cell["bar"],
        "groups": ["subject", "cage"] if cell["design"] == "cages" else "subject",
        "test": design.test,
        "pairwise": design.pairwise,
        "family": cell["family"],
        "zeros": None if cell["zeros"] == "own" else cell["zeros"],
        "serial": "time" if cell["serial"] else None,
        "re_formula": "1 + time" if cell["slope"] else None,
        "reference": "median" if cell["reference"] else None,
        "baseline": "step == 0" if cell["baseline"] else None,
        "subject": "subject" if cell["baseline"] else None,
        "rarefy": False if cell["law"] in WITHOUT_ZEROS else "auto",
    } | ({"scale": "amounts", "depth": None} if cell["law"] in AMOUNT_LAWS else {})


def tidy(results):
    """Return the tests and the effects. A taxon with no joint test gets an empty row."""
    status = results.taxa["status"]
    tests = results.tests[["taxon", "part", "pvalue_robust", "qvalue_robust"]]
    tests = tests.set_axis(["taxon", "measure", "pvalue", "qvalue"], axis=1)
    absent = status.index.difference(tests.query("measure == 'joint'")["taxon"])
    empty = pd.DataFrame({"taxon": absent, "measure": "joint"})
    effects = results.effect_sizes.assign(sign=lambda rows: np.sign(rows["estimate"]))
    effects = effects[["taxon", "measure", "contrast", "pvalue", "qvalue", "sign"]]
    parts = [tests.assign(source="test"), empty.assign(source="test")]
    rows = pd.concat([*parts, effects.assign(source="effect")], ignore_index=True)
    return rows.assign(status=rows["taxon"].map(status).astype(str))


def analyse(study, **arguments):
    """Return a study's rows. One that raises has an empty joint row for each taxon."""
    began = time.perf_counter()
    with warnings.catch_warnings(), pvalues_alone():
        warnings.simplefilter("ignore")
        try:
            results = zibrmix.fit_taxa(
                table=study.proportions,
                metadata=study.samples,
                **{"scale": "proportions", "depth": "depth"} | arguments,
            )
        except Exception as error:  # it is counted and shown, and the run goes on
            rows = pd.DataFrame({"taxon": study.counts.columns, "source": "test"}).assign(
                measure="joint", contrast="", pvalue=np.nan, qvalue=np.nan, sign=np.nan
            )
            rows = rows.assign(status="error", error=f"{type(error).__name__}: {error}")
        else:
            rows = tidy(results).assign(error="")
    truth = study.truth.rename(columns={"sign": "true_sign"})
    return rows.join(truth, on="taxon").assign(seconds=time.perf_counter() - began)


@contextmanager
def pvalues_alone():
    """Skip the limits and the rival families: most of the time, and no p-value."""
    with (
        mock.patch(
            "zibrmix.inference.intervals.effects._Inversion.intervals",
            lambda self, estimate, *_: (estimate, np.full((1, 2), np.nan)),
        ),
        mock.patch("zibrmix.taxa.analysis.better_family", lambda fit: None),
    ):
        yield


def null_study(cell, number, n_taxa, seed, folder):
    if cell["reference"]:
        n_taxa = max(n_taxa, TAXA_FOR_A_MEDIAN)
    rng = stream(seed, number, *(cell[name] for name in CHOICES))
    name, study = designs.draw(cell, n_taxa, folder, rng)
    if cell["law"] in WITHOUT_ZEROS:
        samples = study.samples.assign(depth=study.samples["depth"] + n_taxa + 1)
        study = replace(study, counts=study.counts + 1, samples=samples)
    return analyse(study, **arguments_of(cell)).assign(data=name)


def typical_study(cell, number, n_taxa, seed, folder):
    """One of the studies of `benchmarks.effects`. A bloom is added to the design "arm"."""
    is_bloom, name = cell["design"] == "bloom", cell["data"]
    design = "arm" if is_bloom else cell["design"]
    key = [list(public_data.COUNTS).index(name), list(typical.MODELS).index(design)]
    rng = np.random.default_rng([seed, *key, number])
    table, samples = public_data.counts(folder, name)
    study = typical.plant(table, samples, design, rng, n_taxa)
    if is_bloom:
        study = typical.with_bloom(study, table, rng)
    terms, term = typical.MODELS[design]
    reference = "median" if cell["reference"] else None
    return analyse(
        study, formula=f"~ {terms}", groups="subject", test=term, reference=reference
    )


def planted_study(cell, number, n_taxa, seed, folder):
    """Some taxa rise, and as many fall, by `fold`. Every fold has the same draws."""
    rng = stream(seed, number, "planted", cell["design"])
    name, study = designs.draw(cell, n_taxa, folder, rng)
    exposed = designs.exposure(study.samples, cell["design"])
    subject = pd.factorize(study.samples["subject"])[0]
    for taxon, sign in zip(study.counts, [1, -1] * cell["rising"], strict=False):
        falls = exposed if sign < 0 else 1 - exposed
        study.counts[taxon] = typical.changed(
            study.counts[taxon].to_numpy(), "thinned", falls, subject, rng, cell["fold"]
        )
        study.truth.loc[taxon, ["change", "sign"]] = "thinned", sign
    return analyse(study, **arguments_of(cell)).assign(data=name)


def planted_cell(design, fold, rising):
    return {
        "design": design,
        **DEFAULT_MODEL,
        **PLANTED_DATA,
        "fold": fold,
        "rising": rising,
    }


def run(kind, function, cell, number, n_taxa, seed, folder):
    """Return one study's rows, with its choices and a name that no other study has."""
    rows = function(cell, number, n_taxa, seed, folder)
    name = f"{kind} {seed} {number} " + "/".join(map(str, cell.values()))
    return rows.assign(kind=kind, **described(cell), seed=seed, study=number, run=name)
