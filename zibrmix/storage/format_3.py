"""From the JSON of format 3 to that of format 4, which only adds keys.

The names here are those of the two formats, and must never change.
"""

from typing import Any

Json = dict[str, Any]


def migrate(manifest: Json) -> Json:
    """Return the same fit or study in format 4. None of its terms was a process."""
    model = manifest["model"]
    terms = [term | {"process": None} for term in model["random_terms"]]
    migrated = manifest | {"model": model | {"serial": None, "random_terms": terms}}
    if "fit" in manifest:
        blocks = [block | {"stop": ""} for block in manifest["fit"]["blocks"]]
        migrated["fit"] = manifest["fit"] | {"blocks": blocks}
    return migrated
