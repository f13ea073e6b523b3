"""The solution of one linear-quadratic system, and what the next solve can start from."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mpc_fenicsx.discretize.system import Fields, System
from mpc_fenicsx.errors import SolverError
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.parallel import Array


def nearest(times: Array, wanted: Array) -> Array:
    """The place of the nearest of some sorted times."""
    return np.searchsorted(times[:-1] + np.diff(times) / 2, wanted)


class NotConvex(ArithmeticError):
    """The system's cost has no minimum."""


class Breakdown(SolverError):
    """A projected system cannot be solved. That says nothing about the system itself."""


class Pressure(NamedTuple):
    """For each component of a limit: the norm of its multipliers, and the size of what it limits.

    The norm is dual to that in which a soft limit's violation is least.
    """

    norms: Array
    sizes: Array


class Magnitudes(NamedTuple):
    """The spread of each component of a solution, to which its limits are met."""

    state: Array
    control: Array


class Binding(NamedTuple):
    """The multipliers of some rows for a unit of time, and which rows are active."""

    times: Array
    densities: Array
    active: Array

    def on(self, times: Array) -> "Binding":
        lines = nearest(self.times, times)
        return Binding(times, self.densities[lines], self.active[lines])


class Touches(NamedTuple):
    """Where the state touches its bounds: at which times and nodes, and how hard."""

    times: Array
    nodes: Array
    labels: Array
    multipliers: Array  # Positive at an upper bound.


class ActiveSet(NamedTuple):
    """The limits that bind at a solution, by name. Any solver can start from it, on any grid."""

    magnitudes: Magnitudes
    rows: dict[str, Binding]
    touches: Touches | None
    stiffness: dict[str, Array]


class WarmStart(NamedTuple):
    """A guess of the fields, on the system's own grid, and the active set of an earlier solve.

    If the system `is_model` of a nonlinear problem about those fields, a solver may add curvature
    about them in place of raising `NotConvex`. One that iterates on the mesh may stop once it has
    cut their residual by the factor `reduction`, and then reports a residual above its tolerance.
    """

    fields: Fields | None = None
    active_set: ActiveSet | None = None
    is_model: bool = False
    reduction: float = 0.0


COLD = WarmStart()


class Convexity(NamedTuple):
    """What a solver has found out about the cost's curvature in the control."""

    added: float = 0.0  # What it added to the curvature along the step from its guess.
    # Computes a change of the control that the binding limits allow and along which the curvature
    # is negative, with that curvature; or None if there is none.
    downhill: Callable[[], tuple[Tensor, float] | None] = lambda: None


@dataclass(frozen=True, eq=False)
class Solution:
    """The fields that solve a `System`, and how they were found."""

    fields: Fields
    # The change of the solution when (q, r) are added to the data and the active bounds stay.
    sensitivity: Callable[[Tensor, Tensor], Fields]
    method: str
    # The forces of the limits on the state and on the control.
    forces: tuple[Tensor, Tensor] | None = None
    pressures: dict[str, Pressure] = field(default_factory=dict)  # By the limit's name.
    active_set: ActiveSet | None = None
    residual: float = float("nan")
    # The residual in the recycled basis as it was, before it was enriched.
    first_residual: float = 0.0
    iterations: int = 0
    active_set_iterations: int = 0
    # The adjoint is accurate only where it acts on the control; see `SubspaceSolver`.
    rough_adjoint: bool = False
    convexity: Convexity | None = None  # None if the solver cannot tell.

    @property
    def touches_state_bounds(self) -> bool:
        return "state_bounds" in self.pressures and bool(self.pressures["state_bounds"].norms.any())


# Solves a system to a relative residual.
Solve = Callable[[System, float, WarmStart], Solution]
# The control within the system's exact limits that is nearest to a given one.
Nearest = Callable[[System, Tensor], Tensor]
