"""The state that a control leads to, step by step. It needs no good guess."""

from typing import Any

import numpy as np

from mpc_fenicsx.discretize.remainder import NotFinite
from mpc_fenicsx.discretize.system import Fields
from mpc_fenicsx.discretize.transcription import Transcription
from mpc_fenicsx.errors import SolverError
from mpc_fenicsx.linalg.matrix import Terms
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.optimize.common.intervals import IntervalSolvers
from mpc_fenicsx.optimize.common.scales import ratios
from mpc_fenicsx.parallel import Array

TOLERANCE = 1e-10  # Costs are compared, and their differences can be tiny.
NOISE = 1e-6  # An update below this that does not shrink is round-off.
OFFSET_SHARE = 1e-3  # A state is measured by its range, and by at least this share of its size.
MOST_ITERATIONS = 30  # Newton's method gains a fixed amount in each on an exponential.
SHORTEST = 1e-3  # No shorter share of a step is tried: the equation has a fold there.
FAST = 0.05  # While the updates shrink by this factor, the Jacobian is kept.


class NoTrajectory(ArithmeticError):
    """The equation of one time step has no solution that Newton's method can find."""

    def __init__(self, time: float) -> None:
        self.time = time


def simulated(transcription: Transcription, solvers: IntervalSolvers, point: Fields) -> Fields:
    """The point with the state that its control gives. Its own state is the guess."""
    return point._replace(y=_Simulation(transcription, solvers, point).run())


class _Simulation:
    """Damped Newton in each interval, with Deuflhard's test: the next update must be smaller."""

    def __init__(
        self, transcription: Transcription, solvers: IntervalSolvers, point: Fields
    ) -> None:
        self._transcription, self._solvers, self._u = transcription, solvers, point.u
        self._equation = transcription.equation(transcription.fixed_dynamics).driven_by(point.u)
        self._grid = grid = transcription.grid
        self._layout, self._components = point.y.layout, point.y.layout.components
        self._terms = self._equation.dynamics.A.by_stage(grid.count)
        self._loads = self._equation.dynamics.f.dense()
        self._boundary = transcription.boundary_part(point.u).dense()
        self._guesses = grid.by_interval(point.y.dense() - self._boundary)
        self._sizes = self._sizes_of(transcription.start.whole)

    def _sizes_of(self, values: Array) -> Array:
        components = self._components
        return np.maximum(components.ranges(values), OFFSET_SHARE * components.maxima(abs(values)))

    def run(self) -> Tensor:
        states, before = np.empty_like(self._guesses), self._transcription.start.interior.dense()[0]
        for interval, guess in enumerate(self._guesses):
            drift = before - self._guesses[interval - 1, -1] if interval else 0.0
            for start in (guess + drift, np.tile(before, (len(guess), 1))):
                if (found := self._root(interval, start, before)) is not None:
                    break
            else:
                raise NoTrajectory(float(self._grid.times[interval]))
            states[interval], before = found, found[-1]
        return Tensor.of(self._layout, states.reshape(self._boundary.shape) + self._boundary)

    def _root(self, interval: int, state: Array, before: Array) -> Array | None:
        stages = slice(len(state) * interval, len(state) * (interval + 1))
        u, update, terms = self._u.rows(stages), None, []
        try:
            for _ in range(MOST_ITERATIONS):
                if update is None:
                    terms = self._jacobian(stages, state, u)
                    update = self._update(stages, terms, state, before, u)
                sizes = np.maximum(self._sizes, self._sizes_of(state + self._boundary[stages]))
                scales = np.maximum(sizes, self._components.maxima(np.abs(update)))
                if (size := self._norm(update, scales)) <= TOLERANCE:
                    self._sizes = sizes
                    return state - update
                length, contraction = 2.0, np.inf
                while not contraction <= 1 - length / 4:
                    if length < 2 and size <= NOISE:
                        return state
                    if (length := length / 2) < SHORTEST:
                        return None
                    try:
                        following = self._update(stages, terms, state - length * update, before, u)
                    except NotFinite:
                        continue
                    contraction = self._norm(following, scales) / size
                state, update = state - length * update, following if contraction < FAST else None
        except (NotFinite, SolverError):
            pass
        return None

    def _norm(self, update: Array, scales: Array) -> float:
        squares = self._components.sums((update**2).sum(axis=0)) / self._layout.global_size
        return float(np.linalg.norm(ratios(np.sqrt(squares), scales)))

    def _remainder(self, stages: slice, state: Array, u: Tensor, derivative: str) -> Any:
        transcription, y = self._transcription, state + self._boundary[stages]
        return transcription.assembled.remainder.stage_dynamics(
            transcription.sampling, stages.start, Tensor.of(self._layout, y), u, derivative
        )

    def _jacobian(self, stages: slice, state: Array, u: Tensor) -> list[Terms]:
        own = self._remainder(stages, state, u, "y").by_stage(len(state))
        return [fixed + more for fixed, more in zip(self._terms[stages], own, strict=True)]

    def _update(
        self, stages: slice, terms: list[Terms], state: Array, before: Array, u: Tensor
    ) -> Array:
        scheme, interval = self._grid.scheme, stages.start // len(state)
        change = (scheme.derivative @ (state - before)) / self._grid.steps[interval]
        residual = self._equation.mass.apply(change) - self._loads[stages]
        residual += self._remainder(stages, state, u, "").dense()
        for row, values, fixed in zip(residual, state, self._terms[stages], strict=True):
            for coefficient, matrix in fixed:
                row += coefficient * matrix.apply(values[None])[0]
        return self._solvers.solve(self._equation, interval, terms, residual[None])[0]
