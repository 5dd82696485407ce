"""What the families for amounts above zero share: a hurdle for any zeros."""

from dataclasses import dataclass

from zibrmix._arrays import Array
from zibrmix.families.base import HURDLE, NO_ZERO_PART, Family
from zibrmix.families.bernoulli import Bernoulli
from zibrmix.families.links import LOG, Link
from zibrmix.families.parts import Interior, Part, Presence
from zibrmix.families.supports import AMOUNTS


@dataclass(frozen=True)
class Positive(Interior):
    """The amounts above zero."""

    condition = ", given y > 0"
    values_kind = "non-zero values"

    def rows(self, y: Array) -> Array:
        """Mask those amounts."""
        return y > 0


@dataclass(frozen=True)
class AmountFamily(Family):
    """A distribution of positive amounts, and perhaps a logistic part for the zeros."""

    link: Link = LOG
    support = AMOUNTS
    has_precision = takes_raw_tables = True
    is_rival = False
    zeros = (HURDLE, NO_ZERO_PART)
    quantities = ("mean", "presence", "abundance", "var", "nonzero", "precision")

    def parts(self, zeros: str) -> tuple[Part, ...]:
        """Return abundance, and presence if zeros have a hurdle."""
        return Positive(self), *(Presence(Bernoulli()),) * (zeros == HURDLE)

    def default_zeros(self, has_bar: bool) -> str:
        """Return no hurdle, unless a bar asks for one."""
        return HURDLE if has_bar else NO_ZERO_PART

    def title(self, zeros: str) -> str:
        """Name the model, as in "hurdle Gamma"."""
        return f"hurdle {self.label}" if zeros == HURDLE else self.label
