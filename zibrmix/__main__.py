"""Run the command line as ``python -m zibrmix``."""

from zibrmix.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
