"""The optimum on a grid that a closed loop tries, with the errors that its jumps show."""

from dataclasses import dataclass

import numpy as np

from mpc_fenicsx.adapt.problem import HorizonProblem
from mpc_fenicsx.adapt.roughness import Roughness
from mpc_fenicsx.linalg.operator import is_steady
from mpc_fenicsx.optimize.nonlinear.optimum import Optimum
from mpc_fenicsx.parallel import Array
from mpc_fenicsx.timegrid.panels import SAME_TIME


@dataclass(frozen=True)
class Trial:
    """All errors are relative, and those of the worst component."""

    problem: HorizonProblem
    offsets: Array
    optimum: Optimum
    window: float
    inside: float  # The error over the window.
    squares: Array  # The mean squared error on each interval.
    each: Array  # Its root, or if that is larger the adjoint's error, which limits may hide.
    is_steady: bool  # Whether the optimum is the same linear function of the data in every step.

    @classmethod
    def of(
        cls, problem: HorizonProblem, offsets: Array, optimum: Optimum, roughness: Roughness
    ) -> "Trial":
        assert problem.window is not None
        window = problem.window(offsets)
        errors = roughness.errors(window)
        inside = float((roughness.spans(window) @ errors).max()) ** 0.5
        each = squares = errors.max(axis=1)
        if optimum.system.is_bounded:
            each = np.maximum(squares, roughness.pull_errors(window).max(axis=1))
        return cls(
            problem, offsets, optimum, window, inside, squares, np.sqrt(each), _is_steady(optimum)
        )

    @property
    def sources(self) -> Array:
        """The errors that may be passed on. Limits can do so within the window too."""
        if not self.is_steady:
            return self.each
        return self.each * (self.offsets[1:] > self.window * (1 + SAME_TIME))


def _is_steady(optimum: Optimum) -> bool:
    system = optimum.system
    if system.is_bounded or optimum.transcription.assembled.is_nonlinear:
        return False
    cost, dynamics = system.objective, system.dynamics
    if not (dynamics.is_constant and dynamics.B.is_constant and cost.R.is_constant):
        return False
    # The last stage holds the terminal cost too.
    return all(
        operator.is_constant
        or (not operator.local and all(is_steady(c[:-1]) for c, _ in operator.shared))
        for operator in (cost.Q, cost.S)
    )
