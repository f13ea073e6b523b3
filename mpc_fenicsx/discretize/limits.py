"""All limits of a problem on one grid, from one state and one control."""

import functools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mpc_fenicsx.discretize.assembled import AssembledProblem
from mpc_fenicsx.discretize.expansion import QuadraticCost
from mpc_fenicsx.discretize.moments import actuators_at_ends
from mpc_fenicsx.discretize.quantities import Tangent
from mpc_fenicsx.discretize.rate_rows import durations
from mpc_fenicsx.discretize.rows import Rows
from mpc_fenicsx.discretize.sampled_bounds import SampledBounds
from mpc_fenicsx.discretize.sampling import Sampling
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.parallel import Array

# Just after the start the state is given, not chosen. There its bounds make room for it, with
# this share of its range to spare, or the control would only fight the scheme's own jump.
START_MARGIN = 1e-8


class Applied(NamedTuple):
    """The end of the part of a plan that is applied, and whether the control is held on it."""

    until: float
    is_held: bool


class Limits:
    """Computes the bounds and the rows. States are whole ones.

    Without the `control` that acts at the start, as in a plant, there are no rates.
    """

    def __init__(
        self,
        assembled: AssembledProblem,
        sampling: Sampling,
        state: Array,
        control: Array | None,
        applied: Applied | None,
    ) -> None:
        self._assembled, self._sampling, self._grid = assembled, sampling, sampling.grid
        self._state, self._control, self._applied = state, control, applied
        self.held = self._grid.leading_stages(
            applied.until if applied and applied.is_held else None
        )

    @functools.cached_property
    def durations(self) -> Array:
        return durations(self._grid, self._applied and self._applied.until, self.held)

    @functools.cached_property
    def _rates(self) -> list[Rows]:
        if self._control is None or not self._assembled.rates.exist:
            return []
        return self._assembled.rates.rows(self._sampling, self.durations, self._control)

    @functools.cached_property
    def _pinned(self) -> Array:
        """The start of each actuator that cannot jump, and NaN for the others."""
        if not self._rates:
            return np.full(self._assembled.spaces.actuators, np.nan)
        lower, upper = self._rates[0].lower[0], self._rates[0].upper[0]
        return np.where(lower == upper, lower, np.nan)

    @functools.cached_property
    def of_control(self) -> SampledBounds | None:
        band, owned = self._assembled.control_bounds, self._assembled.spaces.control.size
        start = self._pinned[:owned] if self._rates else None
        return band.of_control(self._sampling, start) if band else None

    @functools.cached_property
    def of_state(self) -> SampledBounds | None:
        band = self._assembled.state_bounds
        return band.of_state(self._sampling) if band else None

    @functools.cached_property
    def of_state_after_the_start(self) -> SampledBounds | None:
        limits, start = self.of_state, self._state
        if limits is None or self._grid.scheme.size == 1:
            return limits
        components = self._assembled.spaces.state.components
        margin = START_MARGIN * components.ranges(start)[components.labels]
        limits = limits.expanded(max(len(limits.lower), 2))
        limits.lower[0] = np.minimum(limits.lower[0], start - margin)
        limits.upper[0] = np.maximum(limits.upper[0], start + margin)
        return limits

    @functools.cached_property
    def _fixed(self) -> list[Rows]:
        absolute = self._assembled.absolute
        return self._rates + ([absolute.rows(self._sampling)] if absolute else [])

    def tangents(self, y: Tensor, u: Tensor) -> list[Tangent]:
        """One for each constraint."""
        return [q.tangent(self._sampling, y, u, self._pinned) for q in self._assembled.quantities]

    def rows(self, y: Tensor, u: Tensor) -> list[Rows]:
        return self._fixed + [self._after_the_start(rows) for rows, _ in self.tangents(y, u)]

    def _after_the_start(self, rows: Rows) -> Rows:
        grid, readings = self._grid, rows.state
        if readings is None or rows.reads_control:
            return rows
        if grid.scheme.size == 1 or readings.points.intervals[0] or readings.points.weights[0, 1]:
            return rows
        layout, lower, upper = self._assembled.spaces.state, rows.lower.copy(), rows.upper.copy()
        start = Tensor.of(layout, np.broadcast_to(self._state, (grid.count, layout.size)))
        value = readings.values(start)[0]
        margin = START_MARGIN * readings.gains[0] @ layout.components.ranges(self._state)
        lower[0], upper[0] = (
            np.minimum(lower[0], value - margin),
            np.maximum(upper[0], value + margin),
        )
        return replace(rows, lower=lower, upper=upper)

    def curvatures(
        self, y: Tensor, u: Tensor, multipliers: dict[str, Array]
    ) -> tuple[list[QuadraticCost], list[Rows]]:
        """What the nonlinear constraints add to the Hessian of the Lagrangian."""
        found = [
            quantity.curvature(self._sampling, y, u, multipliers[quantity.name])
            for quantity in self._assembled.quantities
            if quantity.is_nonlinear and np.any(multipliers.get(quantity.name, 0))
        ]
        return [c for c in found if isinstance(c, QuadraticCost)], [
            c for c in found if isinstance(c, Rows)
        ]

    def values(self, rows: Rows, y: Tensor, u: Tensor) -> Array:
        return rows.values(*(field.in_time(self._grid.at_ends, field.count) for field in (y, u)))

    def excess(self, y: Tensor, u: Tensor) -> dict[Rows, Array]:
        """By how much each row of the rates and the constraints passes its bounds."""
        limits = self._rates[:1] + [rows for rows, _ in self.tangents(y, u)]
        return {rows: rows.excess(self.values(rows, y, u)) for rows in limits}

    def exact_rows(self, y: Tensor, u: Tensor) -> list[Rows]:
        """The limits on the actuators alone, beside their bounds."""
        own = [q for q in self._assembled.quantities if not q.reads_state]
        rows = self._rates[:1] + [q.tangent(self._sampling, y, u, self._pinned).rows for q in own]
        return [part for part in rows if not part.is_soft]

    def costs(self, y: Tensor, u: Tensor, name: str | None = None) -> Array:
        """Of the rates and the absolute values, or one of them, on each interval."""
        costs = np.zeros(self._grid.count)
        for rows in self._fixed:
            if rows.is_cost and name in (None, rows.name):
                costs += rows.costs(self.values(rows, y, u)).sum(axis=1)
        return self._grid.by_interval(costs).sum(axis=1)

    def rates(self, u: Tensor) -> tuple[Array, Array]:
        """On each interval: the time for which a rate counts, and that of each actuator."""
        assert self._control is not None
        changes = np.diff(actuators_at_ends(self._sampling, u), axis=0, prepend=self._control[None])
        times = np.nan_to_num(self.durations)
        rates = changes / np.where(times > 0, times, np.inf)[:, None]
        return self._grid.by_interval(times).sum(axis=1), self._grid.by_interval(rates).sum(axis=1)
