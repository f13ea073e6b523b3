"""The rows of a system as the one-sided conditions of a quadratic program."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mpc_fenicsx.discretize.readings import NodeValues
from mpc_fenicsx.discretize.rows import Rows
from mpc_fenicsx.discretize.sampled_bounds import SampledBounds
from mpc_fenicsx.discretize.system import System
from mpc_fenicsx.optimize.common.rates import state_stiffness
from mpc_fenicsx.optimize.common.solution import Binding, Magnitudes
from mpc_fenicsx.parallel import Array

NODAL = 100  # A node that yields by itself has a tiny volume, and must be that much stiffer.
OWN_SHARE = 1e-5  # Nodes that yield together also do so a little alone, or their forces are open.
LEAST_SHARE = 1e-2  # A violation on a tiny interval is priced as on this share of the mean one.
NOISE = 8 * float(np.finfo(float).eps)  # In the difference of a value and its bound.


@dataclass(frozen=True, eq=False)
class FieldBounds:
    """Bounds on each of this rank's unknowns of "y" or "u", which stand in for `Rows`."""

    name: str
    variable: str
    times: Array
    spans: Array
    lower: Array
    upper: Array
    prices = give = None

    @classmethod
    def of(cls, system: System, variable: str, limits: SampledBounds) -> "FieldBounds":
        grid, name = system.grid, "state_bounds" if variable == "y" else "control_bounds"
        limits = limits.expanded(grid.count)
        return cls(name, variable, grid.end_times, grid.spans, limits.lower, limits.upper)

    @property
    def is_soft(self) -> bool:
        return self.variable == "y"


Family = Rows | FieldBounds


class Sides(NamedTuple):
    """The conditions signs * values[rows] ≤ bounds of one family. Equal bounds are one."""

    family: Family
    rows: Array
    signs: Array
    bounds: Array
    least: Array
    most: Array
    softness: Array  # About how far a unit force moves the value.
    # Of a soft row: the component of the state that it bounds, or 0 for a constraint.
    labels: Array

    def only(self, kept: Array) -> "Sides":
        return Sides(self.family, *(array[kept] for array in self[1:]))

    @property
    def spans(self) -> Array:
        return self.family.spans[self.rows // max(self.family.lower.shape[1], 1)]

    def by_row(self, values: Array) -> Array:
        return np.bincount(self.rows, values, self.family.lower.size)

    def binding(self, multipliers: Array, active: Array) -> Binding:
        family, shape = self.family, self.family.lower.shape
        densities = self.by_row(self.signs * multipliers).reshape(shape) / family.spans[:, None]
        return Binding(family.times, densities, self.by_row(active).reshape(shape) > 0)

    def guess(self, earlier: Binding | None) -> tuple[Array, Array]:
        """The multipliers, and the active rows, at the nearest of the earlier times."""
        family = self.family
        if earlier is None or earlier.active.shape[1:] != family.lower.shape[1:]:
            return np.zeros(len(self.rows)), np.isfinite(self.most)
        earlier = earlier.on(family.times)
        forces = self.signs * (earlier.densities * family.spans[:, None]).ravel()[self.rows]
        active = earlier.active.ravel()[self.rows] & ((forces > 0) | (self.least < 0))
        return np.clip(forces, self.least, self.most), active


class Weighing:
    """Computes how large and how stiff the rows of a system are, in any units."""

    def __init__(self, system: System) -> None:
        self._system, self._grid = system, system.grid

    @functools.cached_property
    def _state_stiffness(self) -> Array:
        return state_stiffness(self._system)

    def sides(self, family: Family) -> Sides:
        lower, upper = family.lower.ravel(), family.upper.ravel()
        equal = lower == upper
        prices = np.full(len(upper), np.inf) if family.prices is None else family.prices.ravel()
        above = np.flatnonzero(np.isfinite(upper) & (prices > 0))
        below = np.flatnonzero(np.isfinite(lower) & ~equal)
        rows, signs = np.concatenate([above, below]), np.repeat([1.0, -1], [len(above), len(below)])
        softness, labels = self._softness(family)
        sides = Sides(
            family,
            rows,
            signs,
            np.concatenate([upper[above], -lower[below]]),
            np.where(equal[rows], -prices[rows], 0.0),
            prices[rows],
            softness[rows],
            labels[rows],
        )
        # Nothing can be done about a row that reads nothing.
        return sides if sides.softness.all() else sides.only(sides.softness > 0)

    def _softness(self, family: Family) -> tuple[Array, Array]:
        system, grid = self._system, self._grid
        if isinstance(family, FieldBounds):
            metric = system.states if family.is_soft else system.controls
            labels = metric.components.labels
            units = self._state_stiffness[labels] if family.is_soft else 1.0
            volumes = units * metric.scale * np.where(metric.free, metric.matrix.diagonal, 1.0)
            return 1 / np.outer(family.spans, volumes).ravel(), np.tile(labels, grid.count)
        on_state = 0 * system.states.volumes
        if family.state is not None:
            on_state = 1 / np.sqrt(self._state_stiffness * system.states.volumes * grid.length)
        on_control = 1 / np.sqrt(system.controls.volumes * grid.length)
        shares = np.clip(family.spans * grid.count / grid.length, LEAST_SHARE, None)
        if len(shares) == 1:
            shares = np.ones(1)
        softness = self.reach(family, Magnitudes(on_state, on_control)) ** 2
        labels = np.zeros(family.count, dtype=int)
        if isinstance(family.state, NodeValues):
            labels = family.state.labels
        return softness / np.repeat(shares, family.lower.shape[1]), labels

    def reach(self, rows: Rows, sizes: Magnitudes) -> Array:
        """The most that the rows change if each component changes by its size."""
        if isinstance(rows.state, NodeValues):
            return sizes.state[rows.state.labels]
        places, columns, values = rows.actuators
        moves = np.abs(values) * sizes.control[columns % len(sizes.control)]
        reach = np.zeros(rows.count) + np.bincount(places, moves, rows.count)
        for readings, size in ((rows.state, sizes.state), (rows.field, sizes.control)):
            if readings is not None:
                reach += readings.gains @ size
        return reach

    def sizes(self, sides: Sides, magnitudes: Magnitudes) -> Array:
        family = sides.family
        if isinstance(family, FieldBounds):
            return magnitudes[not family.is_soft][sides.labels]
        return self.reach(family, magnitudes)[sides.rows]


class Conditions:
    """The sides of all families in a row, and how far each yields to its multiplier.

    Bounds at single nodes yield together, in `groups` of one time and one component: what counts
    is the worst node. `stiffness` has that of each soft limit's components, by name.
    """

    def __init__(
        self, parts: Sequence[Sides], sizes: Sequence[Array], stiffness: dict[str, Array]
    ) -> None:
        self.parts, self._ends = parts, np.cumsum([len(part.rows) for part in parts])
        self.bounds, self.least, self.most, self.softness = (
            np.concatenate([getattr(part, name) for part in parts])
            for name in ("bounds", "least", "most", "softness")
        )
        self.sizes = np.concatenate(sizes)
        self.is_soft = np.repeat([p.family.is_soft for p in parts], np.diff(self._ends, prepend=0))
        self.give, self.groups = np.zeros(len(self.bounds)), np.full(len(self.bounds), -1)
        self.shared = np.zeros(len(self.bounds))
        for part, give, groups, shared in zip(
            parts, *map(self.split, (self.give, self.groups, self.shared)), strict=True
        ):
            family = part.family
            if family.give is not None:
                give[:] = family.give.ravel()[part.rows]
            elif family.is_soft:
                factors = stiffness[family.name]
                softness = part.softness / factors[part.labels]
                if isinstance(family, FieldBounds):
                    give[:] = softness / NODAL
                elif isinstance(family.state, NodeValues):
                    groups[:] = family.state.ends[part.rows] * len(factors) + part.labels
                    shared[:], give[:] = softness, OWN_SHARE * softness
                else:
                    give[:] = softness
        self.grouped = np.flatnonzero(self.groups >= 0)

    def split(self, values: Array) -> list[Array]:
        """One view for each family."""
        return np.split(values, self._ends[:-1])

    def yields(self, multipliers: Array) -> Array:
        yields, rows = self.give * multipliers, self.grouped
        if len(rows):
            groups = self.groups[rows]
            yields[rows] += self.shared[rows] * np.bincount(groups, multipliers[rows])[groups]
        return yields

    def defects(self, values: Array, multipliers: Array) -> Array:
        """From the signed values. Rows that repeat each other must not fight over round-off."""
        defects = values - self.bounds - self.yields(multipliers)
        return defects * (np.abs(defects) > NOISE * np.abs(values))
