"""Limits on one grid as rows: bounds, rates, sums, outputs, and the costs that act like them."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mpc_fenicsx.discretize.readings import Integrals, Points, Readings
from mpc_fenicsx.discretize.sampled_bounds import SampledBounds
from mpc_fenicsx.linalg.layout import Layout
from mpc_fenicsx.linalg.matrix import Matrix
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.parallel import Array
from mpc_fenicsx.timegrid.schemes import Grid

RATES, TANGENTS, UNYIELDING = range(3)


class Entries(NamedTuple):
    """A sparse matrix with a column for each end of an interval and each actuator there."""

    rows: Array
    columns: Array
    values: Array

    @classmethod
    def at(cls, points: Points, gradients: Array, rows: Array) -> "Entries":
        """With one gradient for each point, which goes to the given row."""
        products = points.weights[:, :, None] * gradients[:, None]
        point, end, actuator = np.nonzero(products)
        columns = points.ends[point, end] * gradients.shape[1] + actuator
        return cls(rows[point], columns, products[point, end, actuator])

    @classmethod
    def joined(cls, parts: list["Entries"]) -> "Entries":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def times(self, values: Array, count: int) -> Array:
        return np.bincount(self.rows, self.values * values.ravel()[self.columns], count)

    def transposed_times(self, forces: Array, width: int) -> Array:
        return np.bincount(self.columns, self.values * forces[self.rows], width)


NO_ENTRIES = Entries(np.zeros(0, dtype=int), np.zeros(0, dtype=int), np.zeros(0))


@dataclass(frozen=True, eq=False)
class Rows:
    """lower ≤ state · y + field · u + actuators · u ≤ upper, the same on all ranks.

    The bounds have one line for each of `times`, and the rows run along those lines. Equal bounds
    can be a cost instead: `prices` times the distance, or its square over twice `give`.
    A row that `is_soft` yields where it cannot be met.
    """

    name: str
    times: Array
    spans: Array  # The time that each line stands for.
    lower: Array
    upper: Array
    actuators: Entries = NO_ENTRIES
    state: Readings | None = None
    field: Readings | None = None
    is_soft: bool = False
    # Where exact rows conflict, those of the lowest rank give way. The highest never does.
    rank: int = UNYIELDING
    prices: Array | None = None
    give: Array | None = None

    @classmethod
    def of_bounds(cls, grid: Grid, limits: SampledBounds, layout: Layout) -> "Rows":
        """Those of the actuators."""
        shape = grid.count, layout.global_size
        whole = SampledBounds(
            *(layout.with_ghosts(side).T for side in (limits.lower, limits.upper))
        )
        whole, places = whole.expanded(grid.count), np.arange(np.prod(shape))
        entries = Entries(places, places, np.ones(len(places)))
        return cls("control_bounds", grid.end_times, grid.spans, whole.lower, whole.upper, entries)

    @property
    def count(self) -> int:
        return self.lower.size

    @property
    def is_cost(self) -> bool:
        return self.prices is not None or self.give is not None

    @property
    def reads_control(self) -> bool:
        return self.field is not None or self.actuators is not NO_ENTRIES

    def values(self, y: Tensor, u: Tensor) -> Array:
        """For fields that are given at the ends."""
        values = np.zeros(self.count)
        if self.actuators is not NO_ENTRIES:
            values += self.actuators.times(u.layout.with_ghosts(u.dense()).T, self.count)
        for readings, field in ((self.state, y), (self.field, u)):
            if readings is not None:
                values += readings.values(field)
        return values.reshape(self.lower.shape)

    def excess(self, values: Array) -> Array:
        return np.maximum(np.maximum(self.lower - values, values - self.upper), 0)

    def costs(self, values: Array) -> Array:
        """One for each row."""
        if self.prices is not None:
            return self.prices * self.excess(values)
        assert self.give is not None
        return self.excess(values) ** 2 / (2 * self.give)

    def forces(self, multipliers: Array, y: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        """Added to the forces y and u, which act at the ends."""
        if not multipliers.any():
            return y, u
        if self.state is not None:
            y += self.state.forces(multipliers, y.count)
        if self.field is not None:
            u += self.field.forces(multipliers, u.count)
        if self.actuators is not NO_ENTRIES:
            forces = self.actuators.transposed_times(multipliers, u.count * u.layout.global_size)
            u += Tensor.of(u.layout, forces.reshape(u.count, -1)[:, : u.layout.size])
        return y, u

    def homogeneous(self, grid: Grid, lift: Tensor, gain: Matrix | None) -> "Rows":
        """In z, where the state is z + lift + gain u."""
        if not isinstance(self.state, Integrals):
            return self
        rows = self if lift.is_zero else self.shifted(self.state.values(lift.in_time(grid.at_ends)))
        if gain is None:
            return rows
        direct = gain.columns.with_ghosts(
            self.state.gradients.image(gain, transposed=True).dense()
        ).T
        entries = Entries.at(self.state.points, direct, self.state.rows)
        return replace(rows, actuators=Entries.joined([self.actuators, entries]))

    def shifted(self, offsets: Array) -> "Rows":
        """For values that lack these offsets."""
        offsets = offsets.reshape(self.lower.shape)
        return replace(self, lower=self.lower - offsets, upper=self.upper - offsets)
