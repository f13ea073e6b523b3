"""The result of one open-loop solve."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from mpc_fenicsx.linalg.layout import assign
from mpc_fenicsx.parallel import Array
from mpc_fenicsx.results.base import Result, Segment
from mpc_fenicsx.results.history import History
from mpc_fenicsx.timegrid.piecewise import Piecewise


@dataclass(frozen=True)
class Statistics:
    """How a plan was found.

    Attributes:
        solver: "subspace" or "full".
        residual: The relative residual of the optimality system, in the full space.
        iterations: Krylov iterations, or rounds in which the subspace was enriched.
        newton_iterations: SQP iterations; 0 for a linear problem.
        active_set_iterations: Changes of the active set; 0 without bounds.
        rank: The size of the recycled basis.
        estimate: With `Adaptive(tol=...)`, the estimated relative error; else NaN.
        capped: Whether refinement had to stop before it met `tol`.
        violation: By how much the planned state passes its bounds.
    """

    solver: str
    residual: float
    iterations: int
    newton_iterations: int
    active_set_iterations: int
    rank: int
    estimate: float
    capped: bool
    violation: float


@dataclass(frozen=True, eq=False)
class Details:
    """What plants and figures need besides, and what is computed only when it is asked for."""

    segment: Segment
    control_space: fem.FunctionSpace | None
    adjoint: Callable[[], Piecewise]
    indicators: Callable[[], Array]
    # The root mean square of each component's spread, and what would be nil beside the others.
    state_sizes: Callable[[], tuple[Array, Array]]
    state_costs: Array
    bounds: Array


class Trajectory(Result):
    """An open-loop optimum, from `solve` or `Controller.step`.

    Attributes:
        apply_until: The end of the part that is meant to be applied.
        statistics: How it was found; see `Statistics`.
        details: For the plant and the recorders. It is no part of the public interface.
    """

    def __init__(
        self,
        space: fem.FunctionSpace,
        initial: Array,
        cost: float,
        apply_until: float,
        statistics: Statistics,
        details: Details,
    ) -> None:
        super().__init__(space, details.control_space, initial)
        self.times, self.cost = details.segment.state.times.copy(), cost
        self.apply_until, self.statistics = apply_until, statistics
        self.details = details

    def _segment(self, time: float) -> Segment:
        return self.details.segment

    def _history(self) -> History:
        return History(
            self.times,
            self.state,
            self.control,
            self.details.state_costs,
            self.details.bounds,
            [],
        )

    @functools.cached_property
    def _adjoint(self) -> Piecewise:
        return self.details.adjoint()

    def adjoint(self, t: float) -> fem.Function:
        """The adjoint p at time `t`, with the sign for which α u + p = 0 in the heat problem."""
        return assign(
            fem.Function(self._space, name="adjoint"), self._adjoint.vector(self._in_range(t))
        )

    @functools.cached_property
    def indicators(self) -> Array:
        """The error indicator η_i of each interval. It is computed, collectively, on first use."""
        return self.details.indicators()

    def __repr__(self) -> str:
        steps, statistics = np.diff(self.times), self.statistics
        lines = [
            f"Open-loop optimum on [{self.times[0]:g}, {self.times[-1]:g}]",
            f"  cost        {self.cost:.8g}",
            f"  nodes       {len(self.times)}, with steps from {steps.min():.3g} to "
            f"{steps.max():.3g}",
            f"  solver      {statistics.solver}, residual {statistics.residual:.1e}",
        ]
        return "\n".join(
            lines + remarks(statistics.estimate, statistics.capped, statistics.violation)
        )


def remarks(estimate: float, capped: bool, violation: float) -> list[str]:
    lines = []
    if not np.isnan(estimate):
        missed = "; tol was not met" if capped else ""
        lines.append(f"  error       about {estimate:.1e}{missed}")
    if violation > 0:
        lines.append(f"  bounds      the planned state passes them by up to {violation:.2g}")
    return lines
