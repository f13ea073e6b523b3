"""The state that a control leads to, step by step. It needs no good guess."""

from typing import Any

import numpy as np

from mpc_fenicsx.discretize.remainder import NotFinite
from mpc_fenicsx.discretize.system import Fields
from mpc_fenicsx.discretize.transcription import Transcription
from mpc_fenicsx.errors import SolverError
from mpc_fenicsx.linalg.matrix import applied
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.optimize.common.intervals import IntervalSolvers, Stage, stages_of
from mpc_fenicsx.optimize.common.scales import least_sizes, ratios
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
        self._stages = stages_of(self._equation.dynamics, grid.count)
        self._loads = self._equation.dynamics.f.dense()
        self._boundary = transcription.boundary_part(point.u).dense()
        self._guesses = grid.by_interval(point.y.dense() - self._boundary)
        self._boundary_rate = (
            transcription.boundary_rate.dense() if transcription.reads_rate else None
        )
        self._sizes = self._sizes_of(transcription.start.whole)
        if self._equation.pivots:
            start = transcription.start.interior.rows([0] * grid.count)
            self._sizes = np.maximum(self._sizes, least_sizes(self._equation, start, TOLERANCE))

    def _sizes_of(self, values: Array) -> Array:
        components, algebraic = self._components, self._equation.states.algebraic
        sizes = np.maximum(components.ranges(values), OFFSET_SHARE * components.maxima(abs(values)))
        return algebraic.pooled(sizes) if algebraic else sizes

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
                    terms = self._jacobian(stages, state, before, u)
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

    def _rate(self, stages: slice, state: Array, before: Array) -> Array:
        step = self._grid.steps[stages.start // len(state)]
        return self._grid.scheme.derivative @ (state - before) / step

    def _remainder(
        self, stages: slice, state: Array, before: Array, u: Tensor, *derivatives: str
    ) -> list[Any]:
        transcription, rate = self._transcription, None
        y = Tensor.of(self._layout, state + self._boundary[stages])
        if self._boundary_rate is not None:
            rate = Tensor.of(
                y.layout, self._rate(stages, state, before) + self._boundary_rate[stages]
            )
        return transcription.assembled.remainder.stage_dynamics(
            transcription.sampling, stages.start, (y, u, rate), derivatives
        )

    def _jacobian(self, stages: slice, state: Array, before: Array, u: Tensor) -> list[Stage]:
        parts = self._remainder(stages, state, before, u, "y", "w")
        return [
            Stage(fixed.terms + terms, None if fixed.masses is None else fixed.masses + masses)
            for fixed, terms, masses in zip(
                self._stages[stages], *(part.by_stage(len(state)) for part in parts), strict=True
            )
        ]

    def _update(
        self, stages: slice, terms: list[Stage], state: Array, before: Array, u: Tensor
    ) -> Array:
        residual = self._remainder(stages, state, before, u, "")[0].dense() - self._loads[stages]
        rates, constant = self._rate(stages, state, before), [(1.0, self._equation.mass)]
        for row, values, rate, fixed in zip(
            residual, state, rates, self._stages[stages], strict=True
        ):
            masses = constant if fixed.masses is None else fixed.masses
            row += (applied(masses, rate[None]) + applied(fixed.terms, values[None]))[0]
        return self._solvers.solve(
            self._equation, stages.start // len(state), terms, residual[None]
        )[0]
