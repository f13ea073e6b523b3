"""Functions of time that are polynomials between nodes."""

import math
from dataclasses import dataclass

import numpy as np

from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.parallel import Array
from mpc_fenicsx.timegrid.panels import split_at
from mpc_fenicsx.timegrid.schemes import Grid, gauss_rule, lagrange

# The round-off in a node: that of the sum start + offset, and that of the offset itself.
SLACK_IN_ULPS, RELATIVE_SLACK = 8, 1e-13


def slack(times: Array) -> float:
    """How far apart two times may be and still mean the same node."""
    start, end = float(times[0]), float(times[-1])
    return SLACK_IN_ULPS * math.ulp(max(abs(start), abs(end))) + RELATIVE_SLACK * (end - start)


@dataclass(frozen=True, eq=False)
class Piecewise:
    """Interpolates `values` at the relative positions `stages` of each interval."""

    times: Array
    stages: Array
    values: Tensor

    @classmethod
    def on(cls, grid: Grid, values: Tensor) -> "Piecewise":
        return cls(grid.times, grid.scheme.stages, values)

    def at(self, times: Array, from_left: bool = True) -> Tensor:
        """The values, continued by constants beyond the ends."""
        nudge = -slack(self.times) if from_left else slack(self.times)
        intervals = np.clip(np.searchsorted(self.times, times + nudge) - 1, 0, len(self.times) - 2)
        starts, ends = self.times[intervals], self.times[intervals + 1]
        weights = lagrange(self.stages, np.clip((times - starts) / (ends - starts), 0, 1))
        rows = intervals[:, None] * len(self.stages) + np.arange(len(self.stages))
        return self.values.in_time(
            lambda values: np.einsum("ks,ksn->kn", weights, values[rows]), len(times)
        )

    def vector(self, time: float, from_left: bool = True) -> Array:
        """The same for one time. A control is read so in each step, and this is far quicker."""
        times, size = self.times, len(self.stages)
        nudge = -slack(times) if from_left else slack(times)
        interval = min(max(int(times.searchsorted(time + nudge)) - 1, 0), len(times) - 2)
        if size == 1:
            return self.values.in_time(lambda rows: rows[interval : interval + 1], 1).dense()[0]
        start, end = times[interval], times[interval + 1]
        weights = lagrange(self.stages, np.array([min(max((time - start) / (end - start), 0), 1)]))
        stages = slice(interval * size, (interval + 1) * size)
        return self.values.in_time(lambda rows: weights @ rows[stages], 1).dense()[0]

    def projected(self, grid: Grid) -> Tensor:
        """The stage values of the L2 projection. The function must be linear between its nodes."""
        edges = np.union1d(grid.times, split_at(grid.times[0], grid.times[-1], self.times))
        widths, (points, weights) = np.diff(edges)[:, None], gauss_rule(2)
        times, weights = (edges[:-1, None] + widths * points).ravel(), (widths * weights).ravel()
        intervals = np.repeat(np.searchsorted(grid.times, edges[:-1], side="right") - 1, 2)
        basis = lagrange(
            grid.scheme.stages, (times - grid.times[intervals]) / grid.steps[intervals]
        )
        moments = np.zeros((len(grid.steps), grid.scheme.size, len(times)))
        moments[intervals, :, np.arange(len(times))] = weights[:, None] * basis
        matrix = moments.reshape(grid.count, -1) / grid.weights[:, None]
        return self.at(times).in_time(lambda rows: matrix @ rows, grid.count)
