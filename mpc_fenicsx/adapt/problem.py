"""The problem on one horizon, on any grid."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mpc_fenicsx.discretize.limits import Applied
from mpc_fenicsx.discretize.semidiscrete import Semidiscrete
from mpc_fenicsx.discretize.transcription import InitialState, Transcription
from mpc_fenicsx.optimize.nonlinear.optimum import Optimum
from mpc_fenicsx.parallel import Array
from mpc_fenicsx.timegrid.panels import SAME_TIME
from mpc_fenicsx.timegrid.schemes import Grid, Scheme


@dataclass(frozen=True)
class HorizonProblem:
    """Grids are offsets from `time`. All that follows `start` is for a closed loop."""

    model: Semidiscrete
    scheme: Scheme
    time: float
    horizon: float
    start: InitialState
    # The length of the part that is applied, on a given grid, and whether it is held.
    window: Callable[[Array], float] | None = None
    is_held: bool = False
    # The part whose cost "goal" looks at. It is fixed, or it would shrink with the first step.
    near: float | None = None
    # The longest window, if the first step is applied. Each node before it costs a further step.
    spared: float = 0.0

    def transcribe(self, offsets: Array) -> Transcription:
        applied = self.window and Applied(self.time + self.window(offsets), self.is_held)
        return Transcription(
            self.model, Grid(self.time + offsets, self.scheme), self.start, applied
        )

    def applying(self, window: float) -> "HorizonProblem":
        return replace(self, window=lambda _: window)

    def is_solved_by(self, optimum: Optimum, offsets: Array) -> bool:
        return optimum.transcription.start is self.start and np.array_equal(
            optimum.grid.times, self.time + offsets
        )

    @property
    def breaks(self) -> Array:
        """Where the data jump."""
        breaks = self.model.timeline.jumps(self.time, self.time + self.horizon) - self.time
        return breaks[(breaks > SAME_TIME * self.horizon) & (breaks < self.horizon)]
