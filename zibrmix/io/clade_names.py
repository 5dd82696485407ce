"""What the taxa at one rank are called."""

from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any

from zibrmix.io.strangers import is_leftover

UNASSIGNED = "Unassigned"


def name_clades(paths: Sequence[tuple[str, ...]], ranks: Sequence[str]) -> list[str]:
    """Give each clade the shortest of its names that no other clade has.

    A path has a clade's name at each of the ranks, from the coarsest.
    """
    choices = []
    for *above, own in paths:
        name = own or UNASSIGNED
        parents = [step for step in above if step]
        if list(ranks[-2:]) == ["genus", "species"] and _is_epithet(own, above[-1]):
            own = name = f"{parents.pop()} {own}"
        placed = f"{name} ({parents[-1]})" if parents else name
        choices.append(
            (own or placed, placed, f"{name} ({', '.join(filter(None, above))})")
        )
    counts = [Counter(names) for names in zip(*choices, strict=True)]
    return [
        next(
            (n for n, count in zip(names, counts, strict=True) if count[n] == 1), names[-1]
        )
        for names in choices
    ]


def _is_epithet(species: str, genus: str) -> bool:
    """Tell whether a species' name lacks its genus, as DADA2's and Greengenes' do."""
    is_no_species = is_leftover(species) or "metagenome" in species
    return species[:1].islower() and not is_no_species and genus not in species


def full_name(taxon: Any, taxa: Collection[Any]) -> Any:
    """Return the one taxon that ``coli`` or ``coli (Escherichia)`` means, or the name."""
    if taxon in taxa or not isinstance(taxon, str) or not taxon[:1].islower():
        return taxon
    epithet, _, genus = taxon.removesuffix(")").partition(" (")
    meant = [name for name in taxa if str(name).endswith(f"{genus} {epithet}")]
    return meant[0] if len(meant) == 1 else taxon
