"""From the JSON of format 4 to that of format 5.

The names here are those of the two formats, and must never change.
"""

import copy
from typing import Any

Json = dict[str, Any]

_RENAMED = {"pvalue": "pvalue_lrt", "qvalue": "qvalue_lrt"}


def migrate(manifest: Json) -> Json:
    """Return the same fit or study in format 5. Any exposure stays in its formula."""
    migrated = copy.deepcopy(manifest)
    migrated["model"]["exposure"] = None
    if "study" in migrated:
        names = migrated["study"]["tests"]["names"]["$index"][1][0]["$labels"][1]
        names[:] = [_RENAMED.get(n, n) if isinstance(n, str) else n for n in names]
    return migrated
