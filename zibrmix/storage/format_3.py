"""From the JSON of format 3 to that of format 4.

The names here are those of the two formats, and must never change.
"""

from typing import Any

Json = dict[str, Any]


def migrate(manifest: Json) -> Json:
    """Return the same fit or study in format 4. None of its terms was a process."""
    model = manifest["model"]
    terms = [term | {"process": None} for term in model["random_terms"]]
    added = {"serial": None, "link": None, "weights": None, "weights_are_trials": False}
    migrated = manifest | {"model": model | added | {"random_terms": terms}}
    if manifest.get("data"):
        migrated["data"] = manifest["data"] | {"weights": None}
    if "fit" in manifest:
        blocks = [block | {"stop": ""} for block in manifest["fit"]["blocks"]]
        migrated["fit"] = manifest["fit"] | {"blocks": blocks}
    if "study" in manifest:
        migrated["study"] = _study(manifest["study"])
    return migrated


def _study(study: Json) -> Json:
    """List each test's columns, which were a range, and gather what was compared."""
    hypotheses = [
        h | {"columns": {name: [*range(*ends)] for name, ends in h["columns"].items()}}
        for h in study["hypotheses"]
    ]
    requests: Json = {
        "pairwise": study["pairwise"],
        "at": {},
        "versus": None,
        "contrasts": {},
    }
    kept = {key: value for key, value in study.items() if key != "pairwise"}
    return kept | {"hypotheses": hypotheses, "requests": requests}
