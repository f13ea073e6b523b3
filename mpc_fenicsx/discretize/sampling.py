"""Data on one time grid: accurate integrals, and the stage values that a scheme uses."""

import functools

import numpy as np

from mpc_fenicsx.discretize.series import Series
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.model.signals import product
from mpc_fenicsx.parallel import Array
from mpc_fenicsx.timegrid.schemes import Grid, gauss_rule, lagrange
from mpc_fenicsx.timegrid.timeline import Timeline

# The first is exact for a panel's polynomial times one of degree 7; the second serves constants.
FINE_RULE, PLAIN_RULE = gauss_rule(10), gauss_rule(2)
# Stage values are read this much earlier: some hundred ulps, and a sliver of the shortest step.
NUDGE_OF_TIME, NUDGE_OF_STEP = 1e-13, 1e-3


class Sampling:
    """A Gauss rule on the pieces into which the data's panels cut the grid's intervals.

    `edges` are those of the panels, or None if the data are constant. `times` holds the rule's
    points, and after them the stage times.
    """

    def __init__(
        self,
        grid: Grid,
        timeline: Timeline,
        edges: Array | None,
        rule: tuple[Array, Array] | None = None,
    ) -> None:
        self.grid, self.clock, self.timeline = grid, timeline.clock, timeline
        self.rule = rule or (PLAIN_RULE if edges is None else FINE_RULE)
        self.edges = grid.times if edges is None else np.union1d(grid.times, edges)
        self.size = (len(self.edges) - 1) * len(self.rule[0])
        # The rest waits for its first use, which constant data never make. Signals cannot wait,
        # since they read the user's Constants.
        self.signals = (
            self.clock.sample(self.times)
            if self.clock.signals
            else np.empty((self.size + grid.count, 0))
        )

    @functools.cached_property
    def widths(self) -> Array:
        return self.edges[1:] - self.edges[:-1]

    @functools.cached_property
    def weights(self) -> Array:
        return (self.widths[:, None] * self.rule[1]).ravel()

    @functools.cached_property
    def firsts(self) -> Array:
        """The first point of each interval."""
        return self.edges.searchsorted(self.grid.times[:-1]) * len(self.rule[0])

    @functools.cached_property
    def intervals(self) -> Array:
        """That of each point."""
        of_pieces = self.grid.times.searchsorted(self.edges[:-1], side="right") - 1
        return of_pieces.repeat(len(self.rule[0]))

    @functools.cached_property
    def positions(self) -> Array:
        """Of each point in its interval."""
        grid, intervals = self.grid, self.intervals
        return (self.times[: self.size] - grid.times[intervals]) / grid.steps[intervals]

    @functools.cached_property
    def nudge(self) -> float:
        """An interval that ends at a jump of the data reads the value from before the jump."""
        latest = max(abs(self.grid.times[0]), abs(self.grid.times[-1]))
        return float(min(NUDGE_OF_TIME * latest, NUDGE_OF_STEP * self.grid.steps.min()))

    @functools.cached_property
    def times(self) -> Array:
        points = (self.edges[:-1, None] + self.widths[:, None] * self.rule[0]).ravel()
        return np.concatenate([points, self.grid.stage_times - self.nudge])

    def integrals(self, rows: Array) -> Array:
        """The integral over each interval of values at the rule's points."""
        return np.add.reduceat((self.weights * rows[: self.size].T).T, self.firsts)

    @functools.cached_property
    def _moments(self) -> Array:
        scheme = self.grid.scheme
        basis = lagrange(scheme.stages, self.positions) / scheme.weights
        return basis * (self.weights / self.grid.steps[self.intervals])[:, None]

    def projected(self, rows: Array) -> Array:
        """The stage values of the L2 projection, or for "euler" the values at the right ends."""
        if not self.grid.scheme.averages_data:
            return rows[self.size :]
        moments = self._moments[:, :, None] * rows[: self.size, None, :]
        return np.add.reduceat(moments, self.firsts).reshape(self.grid.count, rows.shape[1])

    def at_points(self, series: Series) -> Tensor:
        return series.at(self.times, self.signals, self.timeline)

    def load(self, series: Series) -> Tensor:
        if series.is_constant:
            return series.repeated(self.grid.count)
        return self.at_points(series).in_time(self.projected, self.grid.count)

    def at_stages(self, series: Series) -> Tensor:
        if series.is_constant:
            return series.repeated(self.grid.count)
        return series.at(self.times[self.size :], self.signals[self.size :], self.timeline)

    def boundary_values(self, series: Series) -> Tensor:
        """Exact at the right ends; with two stages, exact in the mean as well."""
        if series.is_constant or self.grid.scheme.size == 1:
            return self.at_stages(series)
        first, last = self.grid.scheme.weights

        def keep_means(rows: Array) -> Array:
            values = rows[self.size :].copy()
            values[::2] = (
                self.integrals(rows) / self.grid.steps[:, None] - last * values[1::2]
            ) / first
            return values

        return self.at_points(series).in_time(keep_means, self.grid.count)

    def coefficient(self, numbers: tuple[int, ...], pointwise: bool = False) -> Array:
        """The stage values of a product of signals that multiplies an operator."""
        if not numbers:
            return np.ones(self.grid.count)
        values = product(self.signals, numbers)
        return values[self.size :] if pointwise else self._limited(values[:, None])[:, 0]

    @functools.cached_property
    def stage_signals(self) -> Array:
        return self._limited(self.signals)

    def _limited(self, rows: Array) -> Array:
        """The projection, flattened where it leaves the data's range: ν(t) must stay positive."""
        grid = self.grid
        with np.errstate(all="ignore"):
            values = grid.by_interval(self.projected(rows))
            if grid.scheme.size > 1:
                stages = grid.by_interval(rows[self.size :])
                low = np.minimum(
                    np.minimum.reduceat(rows[: self.size], self.firsts), stages.min(axis=1)
                )
                high = np.maximum(
                    np.maximum.reduceat(rows[: self.size], self.firsts), stages.max(axis=1)
                )
                mean = (grid.scheme.weights @ values)[:, None]
                room = (np.clip(values, low[:, None], high[:, None]) - mean) / (values - mean)
                factor = np.clip(np.nan_to_num(room, nan=1.0), 0, 1).min(axis=1, keepdims=True)
                values = np.where(
                    (low == high)[:, None], low[:, None], mean + factor * (values - mean)
                )
        return values.reshape(grid.count, rows.shape[1])
