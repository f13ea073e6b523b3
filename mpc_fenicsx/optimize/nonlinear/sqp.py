"""Nonlinear problems by SQP: Newton's method with a line search, on linear-quadratic systems."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mpc_fenicsx.discretize.conflicts import Conflict
from mpc_fenicsx.discretize.economics import Economics
from mpc_fenicsx.discretize.expansion import LinearDynamics, QuadraticCost
from mpc_fenicsx.discretize.remainder import NotFinite, centred
from mpc_fenicsx.discretize.rows import Rows
from mpc_fenicsx.discretize.system import Fields, System
from mpc_fenicsx.discretize.transcription import Transcription
from mpc_fenicsx.errors import SolverError
from mpc_fenicsx.linalg.operator import Operator
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.optimize.common.rates import state_stiffness
from mpc_fenicsx.optimize.common.scales import FINEST_COMPARED, Scales, ratios
from mpc_fenicsx.optimize.common.solution import ActiveSet, NotConvex, Solve, WarmStart
from mpc_fenicsx.optimize.nonlinear.forward import NOISE_IN_RTOL
from mpc_fenicsx.optimize.nonlinear.line_search import LineSearch, advice
from mpc_fenicsx.optimize.nonlinear.optimum import Optimum, clipped
from mpc_fenicsx.parallel import Array

MOST_ITERATIONS = 100  # Problems that converge take under 30.
# While the relative step is above FAR, a rough one is as good as an accurate one.
FAR, ROUGH_RTOL = 0.1, 1e-4
CLOSE = 1e-2  # Steps below this that shrink are Newton's, and a line search would only cut them.
SLOWEST_CONTRACTION = 0.5  # Assumed of the steps to come, unless the last ones shrank faster.
TRUSTED_LENGTH = 0.2  # After a shorter step the adjoint is too poor to weigh the curvature.
MOST_OVERRUNS = 8  # Each weakens a token curvature by up to 1e8. Then there is no minimum.
DAMPINGS = 4.0 ** np.arange(-1, 14)  # From below the cost's curvature to a pure gradient step.


def optimize(
    transcription: Transcription, solve: Solve, rtol: float, guess: Optimum | None
) -> Optimum:
    window = f"on [{transcription.grid.times[0]:.6g}, {transcription.grid.times[-1]:.6g}]"
    try:
        for _ in range(MOST_OVERRUNS):
            optimum = _optimum(transcription, solve, rtol, guess)
            controls = transcription.model.controls
            if not isinstance(controls, Economics) or not controls.misjudged(
                optimum.system, optimum.solution.fields
            ):
                return optimum
        raise NotConvex
    except NotConvex:
        raise ValueError(
            f"cost has no minimum {window}: it is not convex, or nothing limits the control. It "
            "must penalise or limit the control at all times, and must not reward the state."
        ) from None
    except NotFinite as error:
        if not transcription.assembled.is_nonlinear:
            raise ValueError(f"The data are not usable: {error}.") from None
        raise SolverError(f"Newton's method failed {window}: {error}.") from None


def _optimum(
    transcription: Transcription, solve: Solve, rtol: float, guess: Optimum | None
) -> Optimum:
    active_set = guess.solution.active_set if guess else None
    if transcription.assembled.is_nonlinear:
        point = _first_point(transcription, guess)
        return _Sqp(transcription, solve, rtol).run(point, active_set, warm=guess is not None)
    # Only a solver that iterates on the mesh has a use for a first guess.
    is_full = guess is not None and (
        transcription.has_bounded_field or guess.solution.method == "full"
    )
    first = guess.interior_on(transcription.grid, stretched=True) if guess and is_full else None
    return _solved(
        transcription, transcription.linear_system(), solve, rtol, WarmStart(first, active_set)
    )


def _solved(
    transcription: Transcription, system: System, solve: Solve, rtol: float, warm: WarmStart
) -> Optimum:
    try:
        return Optimum(transcription, system, solve(system, rtol, warm))
    except Conflict as conflict:
        system = replace(system, rows=tuple(conflict.rows))
    try:
        return Optimum(transcription, system, solve(system, rtol, warm))
    except Conflict:
        raise SolverError(
            f"The actuators' limits leave too little room at t = {system.grid.times[0]:.6g}."
        ) from None


def _first_point(transcription: Transcription, guess: Optimum | None) -> Fields:
    spaces, grid = transcription.model.spaces, transcription.grid
    zero = Tensor(spaces.state, grid.count)
    y, u, p = guess.on(grid) if guess else (zero, Tensor(spaces.control, grid.count), zero)
    u = clipped(transcription, u)
    if guess is None:
        y = Tensor.of(spaces.state, np.tile(transcription.start.whole, (grid.count, 1)))
    # The boundary values must be right from the start: the line search keeps them so.
    boundary = transcription.boundary_part(u).dense()
    return Fields(
        Tensor.of(spaces.state, np.where(transcription.model.lifting.free, y.dense(), boundary)),
        u,
        p,
    )


def _multipliers(families: list[Rows], active_set: ActiveSet | None) -> dict[str, Array]:
    known = {} if active_set is None else active_set.rows
    return {
        rows.name: known[rows.name].on(rows.times).densities[:, 0] * rows.spans
        for rows in families
        if rows.name in known
    }


def _interior(transcription: Transcription, point: Fields) -> Fields:
    return point._replace(y=point.y - transcription.boundary_part(point.u))


def _dense(fields: Fields) -> Fields:
    return Fields(*(Tensor.of(field.layout, field.dense()) for field in fields))


class _Sqp:
    """Computes a local optimum of one transcription, from a given point."""

    def __init__(self, transcription: Transcription, solve: Solve, rtol: float) -> None:
        self._transcription, self._solve, self._rtol = transcription, solve, rtol
        self._iterations = self._active_set_iterations = 0
        self._first_residual = 0.0
        transcription.assembled.remainder.compile_hessians()

    def run(self, point: Fields, active_set: ActiveSet | None, warm: bool) -> Optimum:
        transcription, point = self._transcription, _dense(point)
        size = np.inf
        exact, search = warm, LineSearch(transcription, self._solve, self._rtol, point)
        for iteration in range(1, MOST_ITERATIONS + 1):
            rtol = self._rtol if warm or size < FAR else max(self._rtol, ROUGH_RTOL)
            optimum = self._step(point, exact, rtol, active_set)
            active_set = optimum.solution.active_set
            step = _dense(optimum.fields.plus(point, -1.0))
            size, before = self._size(optimum, step), size
            contraction = min(size / before if 0 < before < np.inf else 1.0, SLOWEST_CONTRACTION)
            remaining = size * contraction / (1 - contraction)
            if rtol == self._rtol and (remaining <= rtol or size <= NOISE_IN_RTOL * rtol):
                solution = replace(
                    optimum.solution,
                    iterations=self._iterations,
                    active_set_iterations=self._active_set_iterations,
                    first_residual=self._first_residual,
                )
                return replace(optimum, solution=solution, newton_iterations=iteration)
            is_close = size < CLOSE and size < before
            point, length = (
                (point.plus(step, 1.0), 1.0) if is_close else search(optimum, point, step)
            )
            exact = length > TRUSTED_LENGTH
            if length < 1:
                size = np.inf
        times = transcription.grid.times
        raise SolverError(
            f"Newton's method did not converge in {MOST_ITERATIONS} iterations on [{times[0]:.6g}, "
            f"{times[-1]:.6g}]. {advice(transcription)}"
        )

    def _step(
        self, point: Fields, exact: bool, rtol: float, active_set: ActiveSet | None
    ) -> Optimum:
        """The first of the ever more cautious models that has a minimum."""
        transcription, (y, u, _) = self._transcription, point
        dynamics, cost = transcription.dynamics(y, u), transcription.cost(y, u)
        guess = _interior(transcription, point)
        rows = transcription.limits.rows(y, u)
        bends, squares = transcription.limits.curvatures(y, u, _multipliers(rows, active_set))
        for added in self._curvatures(point, exact, dynamics, cost, rows, bends):
            system = transcription.system(dynamics, cost, rows + squares, added)
            try:
                optimum = _solved(
                    transcription, system, self._solve, rtol, WarmStart(guess, active_set)
                )
            except NotConvex:
                continue
            solution = optimum.solution
            self._iterations += solution.iterations
            self._active_set_iterations += solution.active_set_iterations
            self._first_residual = max(self._first_residual, solution.first_residual)
            step = solution.fields.plus(guess, -1.0)
            # The full space cannot tell a saddle point, except by the curvature along the step.
            if (
                solution.method == "subspace"
                or system.grid.weights @ system.objective.curvature(step.y, step.u) >= 0
            ):
                return optimum
        raise NotConvex

    def _curvatures(
        self,
        point: Fields,
        exact: bool,
        dynamics: LinearDynamics,
        cost: QuadraticCost,
        rows: list[Rows],
        bends: list[QuadraticCost],
    ) -> Iterator[QuadraticCost | None]:
        """Newton's Hessian, then Gauss-Newton's, then that with ever more damping."""
        transcription, (y, u, p) = self._transcription, point
        if exact:
            for share in (1.0, 0.5):
                remainder, sampling = transcription.assembled.remainder, transcription.sampling
                yield sum(bends, remainder.curvature(sampling, y, u, p.scaled(share)))
        if bends:
            yield sum(bends[1:], bends[0])
        yield None
        system = transcription.system(dynamics, cost, rows)
        states, controls, ones = system.states, system.controls, np.ones(y.count)
        roots = np.sqrt(states.scale * state_stiffness(system))[states.components.labels]
        stiffness = states.matrix.scaled(roots, roots)
        for damping in DAMPINGS:
            Q = Operator(y.layout, y.layout, ((damping * ones, stiffness),))
            R = Operator(u.layout, u.layout, ((damping * controls.scale * ones, controls.matrix),))
            zero_y, zero_u, _ = system.zeros()
            yield centred(QuadraticCost(Q, Operator(y.layout, u.layout), R, zero_y, zero_u), y, u)

    def _size(self, optimum: Optimum, step: Fields) -> float:
        """The largest relative change of any component."""
        system, weights = optimum.system, optimum.grid.weights
        scales = Scales(system, optimum.solution.fields, self._rtol, FINEST_COMPARED)
        y = ratios(system.states.norms(step.y, weights), scales.state)
        u = ratios(system.controls.norms(step.u, weights), scales.control)
        return float(max(y.max(), u.max()))
