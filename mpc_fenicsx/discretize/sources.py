"""Source terms that are no part of the problem, such as a plant's disturbances."""

from typing import NamedTuple

import ufl

from mpc_fenicsx.discretize.assembly import needed_at
from mpc_fenicsx.discretize.discretizer import Discretizer
from mpc_fenicsx.discretize.sampling import Sampling
from mpc_fenicsx.discretize.series import Series
from mpc_fenicsx.discretize.spaces import Spaces
from mpc_fenicsx.discretize.watch import Cached
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.model.expressions import Expr
from mpc_fenicsx.model.problem import Problem
from mpc_fenicsx.parallel import Array
from mpc_fenicsx.timegrid.timeline import Timeline, probe_points


class Source(NamedTuple):
    """The load of one source term, and the timeline that resolves it."""

    series: Series
    timeline: Timeline

    def edges(self, start: float, end: float) -> list[Array]:
        return self.timeline.edges(start, end) + self.series.edges(self.timeline, start, end)

    def exactly(self, times: Array) -> Tensor:
        return self.series.exactly(times, self.timeline.clock.sample(times))

    def load(self, sampling: Sampling) -> Tensor:
        times = sampling.times
        values = self.series.at(times, self.timeline.clock.sample(times), self.timeline)
        return values.in_time(sampling.projected, sampling.grid.count)


class Sources:
    """Assembles the loads of some densities.

    They have a clock and a timeline of their own, so no controller's grid can follow them.
    """

    def __init__(self, problem: Problem, spaces: Spaces, densities: list[Expr]) -> None:
        discretizer, test = Discretizer(problem, spaces), ufl.TestFunction(spaces.space)
        splitter, self._watch = discretizer.splitter, discretizer.watch
        self._loads: list[Cached[Series]] = []
        for density in densities:
            parts = splitter.sort(ufl.inner(density, test) * ufl.dx, highest=1)
            terms = parts.by_degree.get((0, 0), [])
            self._loads.append(discretizer.load(terms, "", 1.0, tested=True))
        self._watch.inputs_of(discretizer.clock.signals)
        self._timeline = Timeline(splitter, problem.breakpoints, probe_points(splitter.domain))

    def around(self, start: float, horizon: float) -> list[Source]:
        """The sources with the present values of their coefficients, for the times ahead."""
        self._timeline.focus(start, horizon)
        if self._watch.version != self._watch.look():
            self._timeline.reset()
        with needed_at(start):
            return [Source(load(), self._timeline) for load in self._loads]
