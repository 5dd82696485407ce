"""Cython kernels. The vector loops under them are in ``simd/``."""

import os
from importlib import metadata, util
from pathlib import Path

FIRST_PROCESS = os.getpid()  # any other that runs the kernels is a fork of it


def _find_compiled_kernels() -> None:
    # In a source checkout, the source shadows an installed, compiled copy.
    if util.find_spec(f"{__name__}.kernel") is not None:
        return
    here = Path(__file__).parent
    for distribution in metadata.distributions(name="zibrmix"):
        installed = Path(str(distribution.locate_file("zibrmix/_core")))
        sources = [*here.glob("*.pyx"), *here.glob("*.pxd"), *here.glob("simd/*")]
        twins = [(source, installed / source.relative_to(here)) for source in sources]
        if all(b.is_file() and a.read_bytes() == b.read_bytes() for a, b in twins):
            __path__.append(str(installed))
    if util.find_spec(f"{__name__}.kernel") is None:
        raise ImportError(
            f"zibrmix was imported from the source folder {here.parent}, whose kernels "
            "are not compiled, and no installed copy matches them. Start Python in "
            "another folder, or build them here with `pip install -e .`."
        )


_find_compiled_kernels()
