"""One value of the control, as the user gives it."""

from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np
from dolfinx import fem

from mpc_fenicsx.discretize.spaces import Spaces
from mpc_fenicsx.discretize.transfer import Transfer, owned_values
from mpc_fenicsx.errors import finite_number, finite_numbers, instance_of
from mpc_fenicsx.parallel import Array, anywhere, collectively


class ControlReader:
    """Reads a number, an array or a Function, for the argument `name`."""

    def __init__(self, name: str, wanted: str, spaces: Spaces) -> None:
        self._name, self._wanted, self._spaces = name, wanted, spaces
        self._transfer: Transfer | None = None

    def __call__(self, given: Any) -> Array:
        """This rank's entries of one control."""
        name, spaces, comm = self._name, self._spaces, self._spaces.comm
        if isinstance(given, fem.Function):
            return self._of_function(given)
        given = given.value if isinstance(given, fem.Constant) else given
        owned = spaces.control.size
        counts = (
            (spaces.actuators,) if spaces.has_actuators else (len(spaces.control.indices), owned)
        )
        with collectively(comm):
            if isinstance(given, Real) or (isinstance(given, np.ndarray) and not given.ndim):
                given = np.full(counts[0], finite_number(name, given))
            instance_of(name, given, Iterable, self._wanted)
            values = finite_numbers(name, given, self._wanted)
            if len(values) not in counts:
                what = (
                    "actuators" if spaces.has_actuators else "unknowns of the control on this rank"
                )
                raise ValueError(
                    f"{name} must give one value for each of the {counts[0]} {what}, but gives "
                    f"{len(values)}. It may be {self._wanted}."
                )
        if spaces.has_actuators and anywhere(comm, values != comm.bcast(values)):
            raise ValueError(f"{self._name} differs between the ranks.")
        return values[:owned]

    def _of_function(self, function: fem.Function) -> Array:
        source, target = function.function_space, self._spaces.control_space
        if target is None:
            raise TypeError(
                f"{self._name} is a field, but this problem has actuators. Give numbers."
            )
        values = owned_values(function)
        if anywhere(self._spaces.comm, ~np.isfinite(values)):
            raise ValueError(f"{self._name} is not finite everywhere.")
        if source == target:
            return values
        if self._transfer is None or self._transfer.source is not source:
            self._transfer = Transfer(self._name, source, target)
        return self._transfer(values)
