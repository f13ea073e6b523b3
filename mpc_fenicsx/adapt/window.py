"""The application window: how much of each plan is applied."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mpc_fenicsx.adapt.grids import Adaptive
from mpc_fenicsx.errors import instance_of, positive_number
from mpc_fenicsx.parallel import Array
from mpc_fenicsx.timegrid.panels import SAME_TIME

# As shares of the horizon. The loop would crawl on shorter windows, and a disturbance would go
# unseen for too long on longer ones.
SHORTEST, LONGEST_WITH_TOL = 1e-5, 1 / 4
# With `tol` the first step may be as thin as any layer, so a window holds as many steps as it takes
# the state to move by this share of its scale. It is at least that share of the longest.
MOST_CHANGE, LEAST_WITH_TOL = 1 / 3, 1 / 16


def default_longest(grid: object) -> float:
    """As a share of the horizon. At steady state an adaptive first interval would be a half."""
    if not isinstance(grid, Adaptive):
        return 1.0
    if grid.tol is not None or grid.nodes is None:
        return LONGEST_WITH_TOL
    # A power of two, at most twice the step of a uniform grid with as many nodes.
    return min(2.0 ** math.floor(math.log2(2 / (grid.nodes - 1))), 1.0)


@dataclass(frozen=True)
class Window:
    """Computes how much of a plan is applied, from the controller's options."""

    apply: float | None
    hold: bool
    longest: float | None
    shortest: float | None
    default_share: float
    has_tol: bool

    def __post_init__(self) -> None:
        given = {"apply": self.apply, "max_window": self.longest, "min_window": self.shortest}
        lengths = {
            name: positive_number(name, value) for name, value in given.items() if value is not None
        }
        vars(self).update(
            zip(("apply", "longest", "shortest"), map(lengths.get, given), strict=True)
        )
        instance_of("hold", self.hold, bool, "True or False")
        ordered = [name for name in ("min_window", "apply", "max_window") if name in lengths]
        for short, long in zip(ordered, ordered[1:], strict=False):
            if lengths[short] > lengths[long]:
                raise ValueError(
                    f"{short} = {lengths[short]:g} must not be longer than {long} = "
                    f"{lengths[long]:g}."
                )

    @property
    def least_horizon(self) -> float:
        return max(self.apply or 0.0, self.shortest or 0.0)

    def require_within(self, horizon: float | None) -> None:
        if horizon is not None and self.least_horizon > horizon:
            name = "min_window" if self.apply is None else "apply"
            raise ValueError(
                f"{name} = {self.least_horizon:g} must not be longer than horizon = {horizon}."
            )

    def limit(self, horizon: float) -> float:
        """The longest window."""
        default = max(self.default_share * horizon, self.shortest or 0.0)
        return min(self.apply or self.longest or default, horizon)

    def length(self, offsets: Array) -> float:
        """The window on a grid: up to its first node that is far enough from the start."""
        horizon = float(offsets[-1])
        if self.apply is not None:
            return self.apply
        least = LEAST_WITH_TOL * self._longest_with_tol(horizon) if self.has_tol else 0.0
        shortest = self.shortest or least or SHORTEST * horizon
        node = offsets.searchsorted(min(shortest, horizon) * (1 - SAME_TIME))
        return min(float(offsets[node]), self.limit(horizon))

    def following(self, offsets: Array, changes: Callable[[], Array]) -> float:
        """The window with `tol`. `changes` tells how far the state has moved at each later node."""
        if self.apply is not None:
            return self.apply
        horizon = float(offsets[-1])
        calm = offsets[np.argmax(np.append(changes(), np.inf) > MOST_CHANGE)]
        node = offsets.searchsorted(min(calm, self._longest_with_tol(horizon)) * (1 - SAME_TIME))
        return min(max(float(offsets[node]), self.length(offsets)), self.limit(horizon))

    def _longest_with_tol(self, horizon: float) -> float:
        """The horizon's end is never a good plan, so only `min_window` goes beyond the middle."""
        return min(self.limit(horizon), max(horizon / 2, self.shortest or 0.0))
