"""What a figure needs to know of a result."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem

from mpc_fenicsx.parallel import Array
from mpc_fenicsx.results.observations import Observations


class Curve(NamedTuple):
    """A limited quantity as it was planned: a row for each time, and a column for each actuator.

    One that is limited at the horizon's end or in total has a single time.
    """

    name: str
    times: Array
    values: Array
    lower: Array
    upper: Array

    def applied(self, start: float, end: float) -> "Curve":
        """What a closed loop keeps of it."""
        if len(self.times) == 1:
            return self._replace(times=np.array([start]))
        count = max(int(np.searchsorted(self.times, end)), 1)
        return Curve(
            self.name, np.minimum(self.times[:count], end), *(part[:count] for part in self[2:])
        )

    def until(self, end: float) -> "Curve":
        count = max(int(np.searchsorted(self.times, end, side="right")), 1)
        return Curve(self.name, *(part[:count] for part in self[1:]))


def joined(steps: list[list[Curve]]) -> list[Curve]:
    return [
        Curve(
            pieces[0].name, *(np.concatenate(part) for part in list(zip(*pieces, strict=True))[1:])
        )
        for pieces in zip(*steps, strict=False)
    ]


@dataclass(frozen=True, eq=False)
class History:
    """A result's fields as functions of time, and its numbers for each interval."""

    times: Array
    state: Callable[[float], fem.Function]
    control: Callable[[float], Any]
    # The cost's terms without the control, integrated over each interval of `times`.
    state_costs: Array
    costs: Array  # With all terms.
    # The control's bounds in shape (intervals, 2, actuators); for a field, their envelope.
    bounds: Array
    # One prediction grid for each step of a closed loop; empty for an open loop.
    grids: list[Array]
    curves: list[Curve]
    observations: Observations | None = None
