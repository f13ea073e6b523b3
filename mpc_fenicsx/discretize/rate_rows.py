"""Bounds on the actuators' rates, and their cost, as rows on any grid.

A rate is the change from one end of an interval to the next, over the time that it takes. With
"dg1" no time passes across a node, so an actuator with a limited rate cannot jump there.
"""

from typing import Any

import numpy as np

from mpc_fenicsx.discretize.assembly import Interpolator
from mpc_fenicsx.discretize.bound_series import BoundSeries
from mpc_fenicsx.discretize.discretizer import Discretizer
from mpc_fenicsx.discretize.rows import RATES, Entries, Rows
from mpc_fenicsx.discretize.sampling import Sampling
from mpc_fenicsx.discretize.watch import Cached
from mpc_fenicsx.linalg.layout import Layout
from mpc_fenicsx.model.problem import Problem
from mpc_fenicsx.parallel import Array
from mpc_fenicsx.timegrid.panels import SAME_TIME
from mpc_fenicsx.timegrid.schemes import Grid


def durations(grid: Grid, window_end: float | None, held: int) -> Array:
    """The time for the change that leads to each end; NaN where the control is held.

    A jump is paid for by the time until the next, which may be the next window's.
    """
    steps, starts = grid.steps, grid.times[:-1]
    if grid.scheme.size > 1:
        times = np.column_stack([0 * steps, steps]).ravel()
    else:
        left = np.inf * steps if window_end is None else window_end - starts
        times = np.where((left > SAME_TIME * grid.length) & (left < steps), left, steps)
    if held:
        times[0], times[1:held] = grid.weights[:held].sum(), np.nan
    return times


class Rates:
    """Computes the rows of `rate_bounds` and `rate_cost`, and reads `initial_control`."""

    def __init__(self, problem: Problem, discretizer: Discretizer) -> None:
        layout, watch = Layout.local(discretizer.spaces.actuators), discretizer.watch
        self.exist = problem.rate_bounds is not None or problem.rate_cost is not None
        self.band = problem.rate_bounds and BoundSeries(
            "rate_bounds", discretizer, problem.rate_bounds, layout, None
        )

        def reader(name: str, least: float) -> Cached[Array]:
            given = getattr(problem, name)

            def read() -> Array:
                values = (
                    np.zeros(layout.size)
                    if given is None
                    else Interpolator.of(given, layout, None)()
                )
                if not np.all(np.isfinite(values) & (values >= least)):
                    wanted = "finite" if least else "finite and not negative"
                    raise ValueError(f"{name} must be {wanted}, but is {values}.")
                return values

            return Cached(watch.inputs_of([] if given is None else [given]), read)

        self.weights, self.initial = reader("rate_cost", 0.0), reader("initial_control", -np.inf)

    def cached_values(self) -> list[Cached[Any]]:
        return [self.weights, self.initial, *(self.band.cached_values() if self.band else ())]

    def bounds(self, sampling: Sampling) -> tuple[Array, Array]:
        """The tightest on the interval of each end."""
        grid, count = sampling.grid, len(self.weights())
        if not self.band:
            return np.full((grid.count, count), -np.inf), np.full((grid.count, count), np.inf)
        band = self.band.of_control(sampling).expanded(grid.count)
        sides = grid.by_interval(band.lower).max(axis=1), grid.by_interval(band.upper).min(axis=1)
        lower, upper = (np.repeat(side, grid.scheme.size, axis=0) for side in sides)
        return lower, upper

    def rows(self, sampling: Sampling, times: Array, start: Array) -> list[Rows]:
        """`times` are the `durations`, and `start` is the control before the first."""
        grid, weights, times = sampling.grid, self.weights(), times[:, None]
        places, before = np.arange(grid.count * len(start)), np.zeros((grid.count, len(start)))
        later, before[0] = places[len(start) :], start
        entries = Entries(
            np.concatenate([places, later]),
            np.concatenate([places, later - len(start)]),
            np.repeat([1.0, -1.0], [len(places), len(later)]),
        )
        sides = []
        for sign, rates in zip((-1, 1), self.bounds(sampling), strict=True):
            limited = np.isfinite(rates) & (times >= 0)
            changes = np.where(limited, np.where(limited, rates, 0.0) * times, sign * np.inf)
            sides.append(before + np.where((times == 0) & (weights > 0), 0.0, changes))
        found = [
            Rows("rate_bounds", grid.end_times, grid.spans, sides[0], sides[1], entries, rank=RATES)
        ]
        if (priced := (times > 0) & (weights > 0)).any():
            lower, upper = (np.where(priced, before, side) for side in (-np.inf, np.inf))
            give = np.where(priced, times / np.where(weights > 0, weights, 1.0), 1.0)
            found.append(
                Rows("rate_cost", grid.end_times, grid.spans, lower, upper, entries, give=give)
            )
        return found
