"""A model as arrays, and the two forms of its parameter vector.

The *linear* form holds each predictor's coefficients, then the entries of the Cholesky
factor of the random effects' covariance, and then the parameter of each serial process.
The *natural* form, which users see, has standard deviations and correlations for the
factor, and all further parameters on their own scales.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from zibrmix._arrays import Array
from zibrmix.estimation.covariance.factor import CholeskyFactor
from zibrmix.estimation.covariance.serial import SerialTerm
from zibrmix.estimation.random_terms import Grouping, RandomTerm, outermost
from zibrmix.families.base import HURDLE, Family, Parameter
from zibrmix.families.parts import ABUNDANCE, PRECISION, Part


@dataclass(frozen=True)
class Layout:
    """Where each parameter stands in the vector."""

    family: Family
    sizes: dict[str, int]  # coefficients of each predictor that the model has
    random_terms: tuple[RandomTerm, ...]  # by part, and within a part by grouping
    constant_precision: bool
    zeros: str = HURDLE

    @cached_property
    def parts(self) -> tuple[Part, ...]:
        """The parts that the model has."""
        kept = (part.keeping(self.sizes) for part in self.family.parts(self.zeros))
        return tuple(part for part in kept if part is not None)

    def part_of(self, predictor: str) -> Part:
        """Return the part that a linear predictor belongs to."""
        return self._parts_by_predictor[predictor]

    @cached_property
    def _parts_by_predictor(self) -> dict[str, Part]:
        return {name: part for part in self.parts for name in part.predictors}

    @cached_property
    def effect_terms(self) -> tuple[RandomTerm, ...]:
        """The random term of each effect."""
        return tuple(term for term in self.random_terms for _ in term.clusters)

    @cached_property
    def serial_terms(self) -> tuple[SerialTerm, ...]:
        """The terms that are processes."""
        return tuple(term for term in self.random_terms if isinstance(term, SerialTerm))

    @cached_property
    def cholesky(self) -> CholeskyFactor:
        """The covariance of all the effects that a row can have."""
        return CholeskyFactor(tuple(c for term in self.random_terms for c in term.clusters))

    @property
    def q(self) -> int:
        """Number of random effects that a row can have."""
        return self.cholesky.q

    @cached_property
    def n_fixed(self) -> int:
        """Number of parameters before the variance components."""
        return sum(self.sizes.values())

    @cached_property
    def in_factor(self) -> slice:
        """Position of the Cholesky factor's entries."""
        return slice(self.n_fixed, self.n_fixed + len(self.cholesky.entries))

    def sd_position(self, term: SerialTerm) -> int:
        """Return where a process's sd stands among the natural parameters."""
        return self.n_fixed + self.effect_terms.index(term)

    def rho_position(self, term: SerialTerm) -> int:
        """Return the position of a process's parameter."""
        return self.in_factor.stop + self.serial_terms.index(term)

    @property
    def n_params(self) -> int:
        """Length of the vector, in either form."""
        return self.in_factor.stop + len(self.serial_terms)

    @cached_property
    def slices(self) -> dict[str, slice]:
        """Position of each predictor's coefficients."""
        stops = np.cumsum(list(self.sizes.values())).tolist()
        pairs = zip(self.sizes.items(), stops, strict=True)
        return {part: slice(stop - size, stop) for (part, size), stop in pairs}

    @cached_property
    def parameters(self) -> dict[int, Parameter]:
        """The further parameters by position; a precision formula replaces one."""
        of_family = {
            self.slices[each.predictor].start: each
            for each in self.family.parameters
            if each.predictor in self.sizes
            and (self.constant_precision or each.predictor != PRECISION)
        }
        return of_family | {self.rho_position(t): t.rho for t in self.serial_terms}

    @cached_property
    def owners(self) -> list[str]:
        """The predictor that each parameter belongs to."""
        fixed = [name for name, size in self.sizes.items() for _ in range(size)]
        random = [self.effect_terms[a].part for a, _ in self.cholesky.entries]
        return fixed + random + [term.part for term in self.serial_terms]

    def process_of(self, parts: tuple[Part, ...]) -> SerialTerm | None:
        """Return the serial term of a block of these parts, if it has one."""
        return next((t for t in self.serial_terms if t.part == parts[0].name), None)

    def effects_of(self, predictor: str) -> list[int]:
        """Positions of a predictor's random effects."""
        return [a for a, term in enumerate(self.effect_terms) if term.part == predictor]

    def effects_in(self, parts: tuple[Part, ...]) -> list[int]:
        """Positions of the random effects of all predictors of some parts."""
        names = [name for part in parts for name in part.predictors]
        return [a for a, term in enumerate(self.effect_terms) if term.part in names]

    def has_closed_form(self, parts: tuple[Part, ...]) -> bool:
        """Tell whether a block of these parts is a linear mixed model."""
        is_normal = len(parts) == 1 and parts[0].law.closed_form is not None
        return is_normal and not self.effects_of(PRECISION) and not self.process_of(parts)

    def effects_over(self, grouping: int) -> list[int]:
        """Positions of a grouping factor's random effects."""
        return [a for a, term in enumerate(self.effect_terms) if term.grouping == grouping]

    def factor(self, linear: Array) -> Array:
        """Return the Cholesky factor, for one vector or for each row of several."""
        return self.cholesky.matrix(linear[..., self.in_factor])

    def to_natural(self, linear: Array) -> Array:
        """Convert one vector, or each row."""
        natural = linear.copy()
        for j, parameter in self.parameters.items():
            natural[..., j] = parameter.to_natural(linear[..., j])
        natural[..., self.in_factor] = self.cholesky.to_natural(linear[..., self.in_factor])
        return natural

    def to_linear(self, natural: Array) -> Array:
        """Invert :meth:`to_natural` for one vector."""
        linear = np.array(natural, dtype=float)
        for j, parameter in self.parameters.items():
            linear[j] = parameter.to_linear(natural[j])
        linear[self.in_factor] = self.cholesky.to_linear(natural[self.in_factor])
        return linear

    def natural_jacobian(self, linear: Array) -> Array:
        """Differentiate :meth:`to_natural`."""
        jacobian, factor = np.eye(self.n_params), self.in_factor
        for j, parameter in self.parameters.items():
            jacobian[j, j] = parameter.slope(float(parameter.to_natural(linear[j])))
        jacobian[factor, factor] = self.cholesky.jacobian(linear[factor])
        return jacobian


@dataclass(frozen=True)
class Design:
    """Design matrices and offsets of each part, over the same rows."""

    fixed: dict[str, Array]
    offsets: dict[str, Array]
    random: dict[str, Array]  # by predictor, with its random terms side by side
    trials: Array | None = None
    times: dict[str, Array] = field(default_factory=dict)  # by predictor, of its process

    def take(self, rows: Array) -> "Design":
        """Return the design of some rows."""
        fixed, offsets, random, times = (
            {name: values[rows] for name, values in each.items()}
            for each in (self.fixed, self.offsets, self.random, self.times)
        )
        trials = None if self.trials is None else self.trials[rows]
        return Design(fixed, offsets, random, trials, times)

    def predictor(self, layout: Layout, linear: Array, part: str) -> Array:
        """Return a part's linear predictor without its random effects."""
        return self.fixed[part] @ linear[layout.slices[part]] + self.offsets[part]

    def loadings(self, layout: Layout, linear: Array, part: str) -> Array:
        """Return what multiplies the standard normal effects in each row's predictor."""
        if part not in self.random:
            return np.zeros((len(self.offsets[part]), layout.q))
        return self.random[part] @ layout.factor(linear)[layout.effects_of(part)]


@dataclass(frozen=True)
class Problem:
    """All that estimation needs. Each design has full rank on its part's rows."""

    y: Array
    groupings: tuple[Grouping, ...]  # without any, each row is a level of its own
    design: Design
    layout: Layout
    weights: Array | None = None  # that multiply the rows' log densities

    @cached_property
    def unit_grouping(self) -> int | None:
        """The grouping whose levels are independent; None if the groupings are crossed."""
        return outermost(self.groupings)

    def take(self, rows: Array) -> "Problem":
        """Return the same model of some of the rows."""
        groupings = []
        for each in self.groupings:
            kept, codes = np.unique(each.codes[rows], return_inverse=True)
            groupings.append(Grouping(each.levels[kept], codes))
        weights = None if self.weights is None else self.weights[rows]
        design = self.design.take(rows)
        return Problem(self.y[rows], tuple(groupings), design, self.layout, weights)

    def is_binary(self, part: Part) -> bool:
        """Tell whether each of a part's rows says no more than yes or no."""
        trials = self.design.trials
        return part.name != ABUNDANCE or (trials is not None and trials.max() == 1)

    def response(self, part: Part) -> Array:
        """Return a part's response, on its own rows."""
        return part.response(self.y, self.design.trials)

    @cached_property
    def n_levels(self) -> tuple[int, ...]:
        """The number of levels of each grouping."""
        return tuple(len(grouping.levels) for grouping in self.groupings)
