"""Cheap solutions of one horizon's problem, for the error estimators."""

import functools
from typing import NamedTuple

from mpc_fenicsx.discretize.system import System
from mpc_fenicsx.discretize.transcription import Transcription
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.linalg.vectors import Vectors
from mpc_fenicsx.optimize.coarse_spaces import CoarseSpace, LearnedSpace
from mpc_fenicsx.optimize.common.solution import Breakdown, Solution, WarmStart
from mpc_fenicsx.optimize.linear import LinearSolver
from mpc_fenicsx.optimize.nonlinear.optimum import Optimum
from mpc_fenicsx.optimize.nonlinear.sqp import optimize
from mpc_fenicsx.optimize.reduced.modal import Frame
from mpc_fenicsx.optimize.reduced.space import ReducedSpace
from mpc_fenicsx.parallel import Array

# Two cheap solutions are subtracted, and the difference must be the grids'. So their residual is
# at most this, and at most this share of a tolerance that is to be checked.
ROUGH_RTOL, SHARE_OF_TOL = 1e-4, 0.1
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
    from `guess`, which may be the accurate optimum of `first` itself.
    """

    def __init__(
        self,
        linear: LinearSolver,
        coarse: CoarseSpace,
        first: Transcription,
        guess: Optimum | None,
        tol: float | None,
    ) -> None:
        self._linear, self._coarse, self._first, self._guess = linear, coarse, first, guess
        self.factors, self._spaces = linear.solvers.factors, dict[bool, ReducedSpace]()
        self._known = guess if guess is not None and guess.transcription is first else None
        self._rtol = min(ROUGH_RTOL, SHARE_OF_TOL * (tol or 1.0))
        # A projection of a system can be unstable, as for waves. And its error can touch a bound
        # that the state stays clear of, so that a tolerance is sought for another problem.
        is_system = first.model.spaces.state.components.count > 1
        is_sensitive = tol is not None and bool(
            first.assembled.state_bounds or any(q.reads_state for q in first.assembled.quantities)
        )
        # Many limited actuators have a basis of their own, which is better than any learned one.
        has_own = first.assembled.has_many_limited_actuators
        # A nonlinear problem's projected steps could not be safeguarded by simulations.
        self._is_checked = first.has_bounded_field or (
            (is_system or is_sensitive or has_own or first.assembled.is_nonlinear)
            and isinstance(coarse, LearnedSpace)
        )

    def solve(self, transcription: Transcription) -> Optimum:
        """Unchecked in the coarse space where that serves, or else to a loose tolerance."""
        cheap = None
        if not self._is_checked:
            cheap = functools.partial(self._unchecked, self._coarse_space())
        is_comparable = self._is_checked or self._coarse.is_the_solvers
        if self._known is not None and transcription is self._first and is_comparable:
            return self._known
        self._guess = optimize(transcription, self._linear.solvers, self._rtol, self._guess, cheap)
        return self._guess

    def _unchecked(
        self, space: ReducedSpace, system: System, rtol: float, warm: WarmStart
    ) -> Solution:
        try:
            return space.solve(system, warm.active_set)
        except Breakdown:
            return self._linear.solve(system, rtol, warm)

    def eigenmodes(self, system: System) -> Eigenmodes:
        """For a system whose A is symmetric and constant."""
        basis = self._coarse_space(for_modes=True).nonempty_basis()
        frame = Frame.of(system, basis)
        assert frame.rates is not None
        initial = frame.inverse @ basis.initial_coordinates(system.initial)
        return Eigenmodes(frame.rates[0], initial, basis.vectors, frame.vectors)

    def verify(self, transcription: Transcription) -> tuple[Optimum, float]:
        """The accurate optimum, and how much of it the cheap solutions' space lacked.

        Cheap solutions that follow lack none of it.
        """
        optimum = self._accurate(transcription, self._linear.settings.rtol)
        if not self._spaces:
            return optimum, 0.0
        self._spaces = {}
        return optimum, self._coarse.learn(optimum)

    def _accurate(self, transcription: Transcription, rtol: float) -> Optimum:
        self._guess = optimize(transcription, self._linear.solvers, rtol, self._guess)
        return self._guess

    def _coarse_space(self, for_modes: bool = False) -> ReducedSpace:
        if for_modes not in self._spaces:
            first = self._first
            if self._known is not None:
                self._coarse.learn(self._known)
            elif not self._coarse.is_ready(first.model.states):
                self._coarse.learn(self._accurate(first, FIRST_RTOL))
            self._spaces[for_modes] = self._coarse.around(first, for_modes)
        return self._spaces[for_modes]
