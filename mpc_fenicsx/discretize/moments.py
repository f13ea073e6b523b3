"""The moments of a horizon at which a limit is held."""

from typing import NamedTuple

import numpy as np

from mpc_fenicsx.discretize.readings import Points
from mpc_fenicsx.discretize.sampling import Sampling
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.parallel import Array

# An expression that is no line in time is held at so many points of each piece on which its data
# are smooth. In between it can pass its bound by under 2% of its sag over the piece.
SAMPLES = 9


class Moments(NamedTuple):
    """Where a quantity is taken. For a total, `weights` are those of the integral."""

    points: Points
    times: Array
    weights: Array | None = None

    @classmethod
    def at_ends(cls, sampling: Sampling) -> "Moments":
        """An interval reads its own side of a jump in the data."""
        grid = sampling.grid
        times = np.column_stack([grid.times[:-1] + sampling.nudge, grid.times[1:] - sampling.nudge])
        return cls(
            Points.at_ends(grid, np.arange(grid.count)), times[:, -grid.scheme.size :].ravel()
        )

    @classmethod
    def at_stages(cls, sampling: Sampling) -> "Moments":
        grid = sampling.grid
        return cls(Points.at_stages(grid, np.arange(grid.count)), sampling.times[sampling.size :])

    @classmethod
    def throughout(cls, sampling: Sampling) -> "Moments":
        grid, widths = sampling.grid, sampling.widths[:, None]
        nudges = np.minimum(sampling.nudge, widths / SAMPLES)
        times = (
            sampling.edges[:-1, None] + nudges + (widths - 2 * nudges) * np.linspace(0, 1, SAMPLES)
        )
        exact = (sampling.edges[:-1, None] + widths * np.linspace(0, 1, SAMPLES)).ravel()
        intervals = np.repeat(sampling.intervals[:: len(sampling.rule[0])], SAMPLES)
        positions = np.clip((exact - grid.times[intervals]) / grid.steps[intervals], 0, 1)
        return cls(Points.at(grid, intervals, positions), times.ravel())

    @classmethod
    def of_rule(cls, sampling: Sampling) -> "Moments":
        if not sampling.grid.scheme.averages_data:
            return cls.at_stages(sampling)._replace(weights=sampling.grid.weights)
        points = Points.at(sampling.grid, sampling.intervals, sampling.positions)
        return cls(points, sampling.times[: sampling.size], sampling.weights)

    def last(self) -> "Moments":
        return Moments(Points(*(part[-1:] for part in self.points)), self.times[-1:])

    @property
    def rows(self) -> Array:
        """The row that each point goes to."""
        return np.arange(len(self.times)) * (self.weights is None)

    @property
    def factors(self) -> Array:
        return np.ones(len(self.times)) if self.weights is None else self.weights


def actuators_at_ends(sampling: Sampling, u: Tensor) -> Array:
    return sampling.grid.at_ends(u.layout.with_ghosts(u.dense()).T)
