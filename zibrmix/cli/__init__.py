"""The command line."""

import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from zibrmix.cli.arguments import make_parser

_FLAGS = {"n_jobs": "--jobs", "rng": "--seed"} | {
    name: "--" + name.replace("_", "-")
    for name in (
        "serial",
        "fold_change",
        "n_subjects",
        "n_visits",
        "n_sim",
        "share_changed",
        "re_formula",
        "one_formula",
        "re_cov",
        "sample_column",
        "row_names",
        "not_taxa",
        "min_prevalence",
        "min_abundance",
    )
}


def _in_flags(message: object) -> str:
    """Name options as the command line spells them."""
    text = str(message).replace(
        "dayfirst=True or dayfirst=False to the reader", "--dayfirst or --no-dayfirst"
    )
    text = re.sub(
        rf"(?<!')\b({'|'.join(_FLAGS)})\b=?",
        lambda m: _FLAGS[m[1]] + " " * m[0].endswith("="),
        text,
    )
    text = text.replace("empty='zero'", "--empty zero")
    text = text.replace(", to read_table or fit_taxa", "")
    return re.sub(
        r"\b(depth|rarefy|reference|family|groups|ones|scale|method|taxonomy|rank|subject|pairwise|at|versus|zeros)=",
        r"--\1 ",
        text,
    ).replace(" ,", ",")


def _show_warning(message: Any, *details: Any, **more: Any) -> None:
    print(f"zibrmix: warning: {_in_flags(message)}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    arguments = make_parser().parse_args(argv)
    try:
        from zibrmix.cli import commands  # slow, and not needed for --help

        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            getattr(commands, f"run_{arguments.command}")(arguments)
    except KeyboardInterrupt:
        print("zibrmix: interrupted", file=sys.stderr)
        return 130
    except MemoryError:
        print(
            "zibrmix: error: out of memory. Filter out rare taxa, collapse them to a "
            "higher rank, or use fewer --jobs.",
            file=sys.stderr,
        )
        return 1
    except (ValueError, OSError) as error:
        is_about_file = isinstance(error, OSError) and error.filename
        message = f"{error.filename}: {error.strerror}" if is_about_file else error  # type: ignore[union-attr]
        print(f"zibrmix: error: {_in_flags(message)}", file=sys.stderr)
        return 1
    return 0
