"""Cheap solutions of one horizon's problem, for the error estimators."""

from typing import NamedTuple

from mpc_fenicsx.discretize.system import System
from mpc_fenicsx.discretize.transcription import Transcription
from mpc_fenicsx.linalg.tensor import Tensor, Vectors
from mpc_fenicsx.optimize.coarse_spaces import CoarseSpace
from mpc_fenicsx.optimize.common.solution import Solution, WarmStart
from mpc_fenicsx.optimize.linear import LinearSolver
from mpc_fenicsx.optimize.nonlinear.optimum import Optimum
from mpc_fenicsx.optimize.nonlinear.sqp import optimize
from mpc_fenicsx.optimize.reduced.modal import Frame
from mpc_fenicsx.optimize.reduced.space import ReducedSpace, obstacle
from mpc_fenicsx.parallel import Array

ROUGH_RTOL = 1e-4  # Two such solutions are subtracted, and the difference must be the grids'.
FIRST_RTOL = 1e-3  # The solve that fills an empty space need only find the main directions.


class Eigenmodes(NamedTuple):
    """The eigenpairs of A in a coarse space, and the initial state's coordinates in them."""

    rates: Array
    initial: Array
    span: Vectors
    coefficients: Array  # One column for each mode.

    def of_loads(self, loads: Tensor) -> Array:
        return loads.tested(self.span)[:, : len(self.coefficients)] @ self.coefficients

    def functions(self) -> Array:
        return self.coefficients.T @ self.span.array[: len(self.coefficients)]


class Surrogate:
    """Solves one horizon's problem on any grid: cheaply in a coarse space, and then accurately.

    `first` is the problem on some grid. Each solve starts from the one before, and the first
    from `guess`.
    """

    def __init__(
        self, linear: LinearSolver, coarse: CoarseSpace, first: Transcription, guess: Optimum | None
    ) -> None:
        self._linear, self._coarse, self._first, self._guess = linear, coarse, first, guess
        self._space: ReducedSpace | None = None

    def solve(self, transcription: Transcription) -> Optimum:
        """Unchecked in the coarse space, or else to a loose tolerance in the full one."""
        actuators = transcription.model.spaces.actuators
        if obstacle(transcription.is_bounded, actuators, transcription.grid):
            solve = self._linear.solve_in_full_space
        else:
            space = self._coarse_space()

            def solve(system: System, rtol: float, warm: WarmStart) -> Solution:
                return space.solve(system, warm.active_set)

        self._guess = optimize(transcription, solve, ROUGH_RTOL, self._guess)
        return self._guess

    def eigenmodes(self, system: System) -> Eigenmodes:
        """For a system whose A is symmetric and constant."""
        basis = self._coarse_space().nonempty_basis()
        frame = Frame.of(system, basis)
        assert frame.rates is not None
        initial = frame.inverse @ basis.initial_coordinates(system.initial)
        return Eigenmodes(frame.rates[0], initial, basis.vectors, frame.vectors)

    def verify(self, transcription: Transcription) -> tuple[Optimum, float]:
        """The accurate optimum, and how much of it the cheap solutions' space lacked.

        Cheap solutions that follow lack none of it.
        """
        optimum = self._accurate(transcription, self._linear.settings.rtol)
        if self._space is None:
            return optimum, 0.0
        self._space = None
        return optimum, self._coarse.learn(optimum)

    def _accurate(self, transcription: Transcription, rtol: float) -> Optimum:
        self._guess = optimize(transcription, self._linear.solve, rtol, self._guess)
        return self._guess

    def _coarse_space(self) -> ReducedSpace:
        if self._space is None:
            first, guess = self._first, self._guess
            if not self._coarse.is_ready(first.model.states):
                if guess is None or guess.transcription is not first:
                    guess = self._accurate(first, FIRST_RTOL)
                self._coarse.learn(guess)
            self._space = self._coarse.around(first)
        return self._space
