"""The bounds of the state or of the control at the ends of the intervals, and their multipliers.

Each bound reads gap = bound ∓ value + multiplier / stiffness ≥ 0. The control's bounds are
rigid. The state's yield a little, so that there is always a solution, and they are stiffened
until they are met or that proves hopeless.
"""

from typing import NamedTuple

import numpy as np

from mpc_fenicsx.discretize.sampled_bounds import SampledBounds
from mpc_fenicsx.discretize.system import Fields, System
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.optimize.common.rates import state_stiffness
from mpc_fenicsx.optimize.common.scales import NIL, ROUND_OFF, state_sizes
from mpc_fenicsx.optimize.common.settings import BOUND_TOLERANCE, INFEASIBLE_PRICE
from mpc_fenicsx.optimize.common.solution import StateForces
from mpc_fenicsx.parallel import Array, anywhere

# Stiffnesses, in units of the cost's own curvature: where the path starts, and where a bound is
# met to the tolerance but the cost is not yet lost in round-off.
SOFT, RIGID = 1e3, {"y": 1e10, "u": 1e9}
HARDEST = 1e3 * RIGID["y"]  # Beyond this the Newton systems cannot be solved.
# Stiffening restarts Newton's method, so it must gain the first factor. More than the second
# would throw the iterate off the path.
LEAST_STIFFENING, MOST_STIFFENING = 3, 1e3
TOO_STIFF = 100  # Times the affordable stiffness.
DAMPING = 1e5  # The control's stiffness over its largest multiplier, for steps that hardly yield.
MET = 0.3 * BOUND_TOLERANCE  # Leaves room for the solver's own error.
# The path starts this far inside, as a share of the field's size, at no less than this share of
# the cost of such a move.
FIRST_SLACK, LEAST_PRICE = 0.3, 1e-2
# The slacks are right if they are off by less than these shares of the yield and of the size.
SLACK_OF_YIELD, SLACK_OF_SIZE = 0.3, 1e-8
SIGNS = np.array([1.0, -1.0])[:, None, None]


class Tangent(NamedTuple):
    """How the multipliers change in a Newton step that changes the signed values."""

    offset: Array
    slope: Array

    def change(self, signed: Array) -> Array:
        return self.offset + self.slope * signed


class Inequalities:
    """The multipliers and slacks of one field's bounds, and their part in each step.

    Arrays have the shape (upper and lower, ends, nodes), and are replaced, never changed.
    Multipliers are densities. Stiffnesses and sizes come one for each component.
    """

    def __init__(self, name: str, system: System, limits: SampledBounds, first: Fields) -> None:
        metric = system.states if name == "y" else system.controls
        self.name, self._system, self._limits = name, system, limits
        self._grid, self._layout, self._comm = system.grid, metric.matrix.rows, metric.matrix.comm
        size = self._grid.scheme.size
        self._volumes = np.outer(
            np.repeat(self._grid.steps / size, size), metric.scale * metric.matrix.diagonal
        )
        band = limits.expanded(len(self._volumes))
        sides = np.array([band.upper, -band.lower])
        # Where both bounds are equal they are one equation, whose multiplier has either sign.
        pinned = sides[0] == -sides[1]
        self._pinned, self._present = (
            np.array([pinned, pinned & False]),
            np.isfinite(sides) & ~pinned,
        )
        self._bounds = np.where(np.isfinite(sides), sides, 0.0)
        self._components = components = metric.components
        self._labels, sizes = components.labels, self._spreads(first)
        if name == "y":  # It may be at rest, and have to move.
            sizes = np.maximum(sizes, components.maxima(self._violation(first)))
        else:
            sizes = np.maximum(sizes, NIL * components.maxima(np.abs(first.u.dense())))
        self._first_sizes = np.where(sizes > 0, sizes, 1.0)
        self._unit = state_stiffness(system) if name == "y" else np.ones(components.count)
        # The cost of moving a bounded value by its size, as a density and for each component.
        self.prices = (self._unit * self._first_sizes**2)[self._labels]
        self.energies = self._integrals(self._present * self.prices)
        self.stiffness = RIGID[name] * self._unit
        self.multipliers, self.slacks = np.zeros(sides.shape), np.ones(sides.shape)

    def start_from(self, multipliers: Array, stiffness: Array) -> None:
        """A held control has one multiplier for all its stages."""
        self.stiffness = stiffness
        self.multipliers = np.where(
            self._pinned, multipliers, np.maximum(multipliers, 0) * self._present
        )
        if self.name == "u":
            self.multipliers = np.array([self._system.hold(side) for side in self.multipliers])

    def follow(self, tangent: Tangent, step: Fields) -> None:
        self.multipliers = self.multipliers + tangent.change(self.signed(step))

    def move(self, moves: Array) -> None:
        self.multipliers, self.slacks = self.multipliers + moves[0], self.slacks + moves[1]

    def _integrals(self, density: Array) -> Array:
        return self._components.sums((self._volumes * density).sum(axis=(0, 1)))

    @property
    def _stiffness(self) -> Array:
        return self.stiffness[self._labels]

    def signed(self, fields: Fields) -> Array:
        return SIGNS * self._grid.at_ends(getattr(fields, self.name).dense())

    def _spreads(self, fields: Fields) -> Array:
        if self.name == "y":
            return state_sizes(self._system, fields.y, fields.u)
        u = self._grid.at_ends(fields.u.dense())
        within = np.clip(u, self._limits.lower, self._limits.upper)
        least = NIL * self._components.maxima(np.abs(within - u))
        return np.maximum(self._components.ranges(within), least)

    def _sizes(self, fields: Fields) -> Array:
        """A value that comes to rest on its bound keeps a share of the size that it had."""
        return np.maximum(self._spreads(fields), NIL * self._first_sizes)

    def _violation(self, fields: Fields) -> Array:
        return np.maximum(self.signed(fields) - self._bounds, 0) * self._present

    def gaps(self, fields: Fields) -> Array:
        yielded = self.multipliers / self._stiffness if self.name == "y" else 0
        return np.where(
            self._present | self._pinned, self._bounds - self.signed(fields) + yielded, 1.0
        )

    def force(self, multipliers: Array) -> Tensor:
        forces = self._volumes * (multipliers[0] - multipliers[1])
        return Tensor.of(self._layout, self._grid.from_ends(forces))

    def state_forces(self, fields: Fields) -> StateForces:
        return StateForces(self._integrals(np.abs(self.multipliers)), self._sizes(fields))

    def weights(self, tangent: Tangent) -> Array | None:
        if not anywhere(self._comm, tangent.slope != 0):
            return None
        return self._volumes * tangent.slope.sum(axis=0)

    def is_met(self, fields: Fields, gaps: Array, rtol: float) -> bool:
        """Whether gaps and multipliers are complementary, and neither is negative."""
        pressures, maxima = self.multipliers / self._unit[self._labels], self._components.maxima
        defects = maxima(np.abs(np.where(self._pinned, gaps, np.minimum(gaps, pressures))))
        noise = ROUND_OFF * maxima(np.abs(pressures)) if self.name == "u" else 0.0
        noise += ROUND_OFF * maxima(np.abs(self.signed(fields)))
        return bool(np.all(defects <= rtol * self._sizes(fields) + noise))

    def _affordable(self, fields: Fields, energy: float) -> Array:
        """The stiffness at which the present violation outweighs the cost hopelessly."""
        if self.name == "u":
            return self.stiffness
        violation = self._violation(fields)
        is_met = self._components.maxima(violation) <= MET * self._sizes(fields)
        affordable = (
            INFEASIBLE_PRICE * energy / np.where(is_met, 1.0, self._integrals(violation**2))
        )
        return np.where(
            is_met, self.stiffness, np.clip(affordable, SOFT * self._unit, HARDEST * self._unit)
        )

    def stiffen(self, fields: Fields, energy: float) -> bool:
        """Returns whether that has changed the problem."""
        if self.name == "u":  # Here the stiffness only damps the steps of the multipliers.
            pressures = self._components.maxima(self.multipliers) / self._sizes(fields)
            self.stiffness = np.maximum(RIGID["u"], DAMPING * pressures)
            return False
        affordable = self._affordable(fields, energy)
        gains = affordable >= LEAST_STIFFENING * self.stiffness
        self.stiffness = np.where(
            gains, np.minimum(affordable, MOST_STIFFENING * self.stiffness), self.stiffness
        )
        return bool(gains.any())

    def is_too_stiff(self, fields: Fields, energy: float) -> bool:
        """The cost would then be lost in the round-off of the violation's price."""
        return bool(np.any(self.stiffness > TOO_STIFF * self._affordable(fields, energy)))

    def active(self, gaps: Array) -> Array:
        active = self._present & (self.multipliers > self._unit[self._labels] * gaps)
        # A value that is pushed past its other bound lets go first, or it would swing between them.
        return active & ~((self.multipliers == 0) & (self.multipliers[::-1] != 0)) | self._pinned

    def on_active_set(self, gaps: Array, active: Array) -> Tangent:
        offset = np.where(active, -self._stiffness * gaps, -self.multipliers)
        return Tangent(offset, self._stiffness * active)

    def centre(self, fields: Fields, share: float) -> Fields:
        """Start the central path, with a duality gap of this share of `energies`."""
        if self.name == "y":
            self.stiffness = SOFT * self._unit
        else:
            u = np.clip(fields.u.dense(), self._limits.lower, self._limits.upper)
            fields = fields._replace(u=Tensor.of(self._layout, self._system.hold(u)))
        sizes = self._first_sizes[self._labels]
        self.slacks = np.maximum(np.abs(self._bounds - self.signed(fields)), FIRST_SLACK * sizes)
        self.multipliers = self._present * max(share, LEAST_PRICE) * self.prices / self.slacks
        return fields

    def on_path(self, gaps: Array, products: Array) -> Tangent:
        """Toward gaps = slacks and multipliers * slacks = products."""
        give = self.slacks + self._present * self.multipliers / self._stiffness
        offset = self._present * (products - self.multipliers * gaps) / give
        inside = Tangent(offset, self.multipliers / give)
        return Tangent(*np.where(self._pinned, self.on_active_set(gaps, self._pinned), inside))

    def moves(self, tangent: Tangent, gaps: Array, step: Fields) -> Array:
        """The changes of the multipliers and of the slacks."""
        signed = self.signed(step)
        change = tangent.change(signed)
        slacks = gaps - self.slacks - signed + change / self._stiffness
        return np.array([change, slacks * self._present])

    def shrinkage(self, moves: Array) -> Array:
        return -moves[:, self._present] / [
            self.multipliers[self._present],
            self.slacks[self._present],
        ]

    def duality(self, moves: Array | tuple[float, float] = (0.0, 0.0)) -> float:
        products = (self.multipliers + moves[0]) * (self.slacks + moves[1])
        return float(self._integrals(self._present * products).sum())

    def is_feasible(self, fields: Fields) -> bool:
        """Whether the slacks are the gaps, well enough to judge the violation."""
        maxima = self._components.maxima
        defects = maxima(self._present * (self.slacks - self.gaps(fields)) - self.slacks)
        yielded = maxima(self.multipliers) / self.stiffness * (self.name == "y")
        return bool(
            np.all(defects <= SLACK_OF_YIELD * yielded + SLACK_OF_SIZE * self._sizes(fields))
        )
