"""The solution of one linear-quadratic system, and what the next solve can start from."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from mpc_fenicsx.discretize.system import Fields, System
from mpc_fenicsx.errors import SolverError
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.parallel import Array
from mpc_fenicsx.timegrid.schemes import Grid


class NotConvex(ArithmeticError):
    """The system's cost has no minimum."""


class Breakdown(SolverError):
    """A projected system cannot be solved. That says nothing about the system itself."""


class StateForces(NamedTuple):
    """For each component of a bounded state: the sum of its bounds' forces, and its size."""

    totals: Array
    sizes: Array


class ActiveRows(NamedTuple):
    """The bounds that hold at a solution in a basis, as a list."""

    times: Array
    nodes: Array  # A global node of the state, or -1 - the number of an actuator.
    sides: Array  # 0 for an upper bound, 1 for a lower one.


class Multipliers(NamedTuple):
    """The bounds' multipliers at a solution in the full space, and their stiffness, by field."""

    grid: Grid
    by_field: dict[str, tuple[Array, Array]]


ActiveSet = ActiveRows | Multipliers


class WarmStart(NamedTuple):
    """A guess of the fields, on the system's own grid, and the active set of an earlier solve."""

    fields: Fields | None = None
    active_set: ActiveSet | None = None


COLD = WarmStart()


@dataclass(frozen=True, eq=False)
class Solution:
    """The fields that solve a `System`, and how they were found."""

    fields: Fields
    # The change of the solution when (q, r) are added to the data and the active bounds stay.
    sensitivity: Callable[[Tensor, Tensor], Fields]
    method: str
    # The forces of the state's and the control's bounds.
    forces: tuple[Tensor, Tensor] | None = None
    state_forces: StateForces | None = None
    active_set: ActiveSet | None = None
    residual: float = float("nan")
    # The residual in the recycled basis as it was, before it was enriched.
    first_residual: float = 0.0
    iterations: int = 0
    active_set_iterations: int = 0
    # The adjoint is accurate only where it acts on the control; see `SubspaceSolver`.
    rough_adjoint: bool = False


# Solves a system to a relative residual.
Solve = Callable[[System, float, WarmStart], Solution]
