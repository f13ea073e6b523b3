"""The solution of one linear-quadratic system."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mpc_fenicsx.discretize.system import Fields
from mpc_fenicsx.linalg.tensor import Tensor


class NotConvex(ArithmeticError):
    """The system's cost has no minimum."""


@dataclass
class Solution:
    fields: Fields
    # The change of the solution when (q, r) are added to the data and the active bounds stay.
    sensitivity: Callable[[Tensor, Tensor], Fields]
    method: str
    # The forces of the state's and the control's bounds, and the sum of the former's sizes.
    forces: tuple[Tensor, Tensor] | None = None
    state_force: float = 0.0
    residual: float = float("nan")
    iterations: int = 0
    active_set_iterations: int = 0
    # How far the basis was from holding the solution, before it was enriched.
    novelty: float = 0.0
    # The adjoint is accurate only where it acts on the control; see `Subspace`.
    rough_adjoint: bool = False
    # What the method would like to be given back as a warm start.
    memory: Any = None
