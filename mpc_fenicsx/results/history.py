"""What a figure needs to know of a result."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from dolfinx import fem

from mpc_fenicsx.parallel import Array


@dataclass(frozen=True, eq=False)
class History:
    """A result's fields as functions of time, and its numbers for each interval."""

    times: Array
    state: Callable[[float], fem.Function]
    control: Callable[[float], Any]
    # The cost's terms without the control, integrated over each interval of `times`.
    state_costs: Array
    # The control's bounds in shape (intervals, 2, actuators); for a field, their envelope.
    bounds: Array
    # One prediction grid for each step of a closed loop; empty for an open loop.
    grids: list[Array]
