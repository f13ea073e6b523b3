"""The user's first control, on any grid."""

from collections.abc import Callable, Iterable
from numbers import Real
from typing import Any

import numpy as np
from dolfinx import fem

from mpc_fenicsx.discretize.spaces import Spaces
from mpc_fenicsx.discretize.transfer import Transfer, owned_values
from mpc_fenicsx.errors import finite_number, finite_numbers, instance_of
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.parallel import Array, anywhere, collectively
from mpc_fenicsx.results.trajectory import Trajectory
from mpc_fenicsx.timegrid.schemes import Grid

WANTED = "a number, an array, a Function, a callable of the time or a Trajectory"


class FirstGuess:
    """Computes the control of `guess=` at the stages, and a plan's state if its space is ours."""

    def __init__(self, given: Any, spaces: Spaces) -> None:
        self._spaces, self._plan = spaces, given if isinstance(given, Trajectory) else None
        self._transfer: Transfer | None = None
        self._at: Callable[[float], Array]
        if isinstance(given, Trajectory):
            start, end = given.times[[0, -1]]
            self._at = lambda t: self._values(given.control(float(np.clip(t, start, end))))
        elif callable(given) and not isinstance(given, fem.Function | fem.Constant):
            self._at = lambda t: self._values(self._called(given, t))
        else:
            values = self._values(given)
            self._at = lambda t: values

    def __call__(self, grid: Grid) -> tuple[Tensor | None, Tensor]:
        spaces, plan, y = self._spaces, self._plan, None
        u = np.array([self._at(float(time)) for time in grid.stage_times])
        if plan is not None and plan.state(plan.times[0]).function_space == spaces.space:
            y = Tensor.of(spaces.state, plan.details.segment.state.at(grid.stage_times).dense())
        return y, Tensor.of(spaces.control, u)

    def check(self, time: float) -> None:
        """A linear problem never asks for it."""
        self._at(time)

    def _called(self, function: Callable[[float], Any], time: float) -> Any:
        with collectively(self._spaces.comm):
            return function(time)

    def _values(self, given: Any) -> Array:
        """This rank's entries of one control."""
        spaces, comm = self._spaces, self._spaces.comm
        if isinstance(given, fem.Function):
            return self._of_function(given)
        given = given.value if isinstance(given, fem.Constant) else given
        owned = spaces.control.size
        counts = (
            (spaces.actuators,) if spaces.has_actuators else (len(spaces.control.indices), owned)
        )
        with collectively(comm):
            if isinstance(given, Real) or (isinstance(given, np.ndarray) and not given.ndim):
                given = np.full(counts[0], finite_number("guess", given))
            instance_of("guess", given, Iterable, WANTED)
            values = finite_numbers("guess", given, WANTED)
            if len(values) not in counts:
                what = (
                    "actuators" if spaces.has_actuators else "unknowns of the control on this rank"
                )
                raise ValueError(
                    f"guess must give one value for each of the {counts[0]} {what}, but gives "
                    f"{len(values)}. For one that changes, pass a callable of the time."
                )
        if spaces.has_actuators and anywhere(comm, values != comm.bcast(values)):
            raise ValueError("guess differs between the ranks.")
        return values[:owned]

    def _of_function(self, function: fem.Function) -> Array:
        source, target = function.function_space, self._spaces.control_space
        if target is None:
            raise TypeError("guess is a field, but this problem has actuators. Give numbers.")
        values = owned_values(function)
        if anywhere(self._spaces.comm, ~np.isfinite(values)):
            raise ValueError("guess is not finite everywhere.")
        if source == target:
            return values
        if self._transfer is None or self._transfer.source is not source:
            self._transfer = Transfer("guess", source, target)
        return self._transfer(values)
