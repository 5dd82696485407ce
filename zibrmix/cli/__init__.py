"""The command line."""

import sys
import warnings
from collections.abc import Sequence
from typing import Any

from zibrmix.cli.arguments import make_parser


def _show_warning(message: Any, *details: Any, **more: Any) -> None:
    print(f"zibrmix: warning: {message}", file=sys.stderr)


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
    except (ValueError, OSError) as error:
        is_about_file = isinstance(error, OSError) and error.filename
        message = f"{error.filename}: {error.strerror}" if is_about_file else error  # type: ignore[union-attr]
        print(f"zibrmix: error: {message}", file=sys.stderr)
        return 1
    return 0
