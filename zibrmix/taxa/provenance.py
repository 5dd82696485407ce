"""What the methods of a study must state, and its design does not hold."""

from dataclasses import dataclass

from zibrmix import __version__


@dataclass(frozen=True)
class Provenance:
    """The filters that chose the taxa, and the version that fitted them."""

    min_prevalence: float = 0.0
    min_abundance: float = 0.0
    version: str = __version__
