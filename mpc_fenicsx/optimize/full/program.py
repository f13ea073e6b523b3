"""A system with limits, on the whole mesh, as a quadratic program."""

import numpy as np

from mpc_fenicsx.discretize.rows import Rows
from mpc_fenicsx.discretize.system import Fields, System
from mpc_fenicsx.errors import SolverError
from mpc_fenicsx.linalg.quadratic import Unsettled
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.optimize.common.idle import driven_components, without_idle
from mpc_fenicsx.optimize.common.scales import ROUND_OFF, Scales, Sizes
from mpc_fenicsx.optimize.common.solution import COLD, NotConvex, Solution, WarmStart
from mpc_fenicsx.optimize.full.krylov import SENSITIVITY_RTOL, KrylovSolver
from mpc_fenicsx.optimize.full.penalty import Penalty, RowPenalty
from mpc_fenicsx.optimize.limited.conditions import Conditions, Family, FieldBounds
from mpc_fenicsx.optimize.limited.rounds import forces_of, solve_limited
from mpc_fenicsx.parallel import Array, anywhere

STEP_RTOL = 1e-4  # The next step mends the error of this one.
PATH_RTOL = 1e-2  # On the central path a step gains no more than this in any case.
STEP_SHARE = 1e-3  # A step's residual need not be below this share of what the solution's may be.
# An exact row is a spring in each step, and its multiplier mends what that yields. It is at least
# the first times as stiff as the cost, and the second times as stiff as its largest force asks.
RIGID, OVER_PRESSURE = 1e9, 1e5
BY_FACTORS = 1e3  # A factorisation takes stiffer ones, which two rows a sliver apart need.
EXACT = 1e-10  # The tolerance of the actuators' own limits.
SOFT_SHARE = 0.1  # Of rtol, for a soft limit, whose violation the user is told of.
DISTANCE_IN_RTOL = 3  # How far an interior point may be from the optimum.


def solve_bounded(krylov: KrylovSolver, system: System, rtol: float, warm: WarmStart) -> Solution:
    program, point = _FullProgram(krylov, system, rtol), system.zeros()
    if warm.fields is not None:
        y, u, p = (field.dense() for field in warm.fields)
        free = system.states.free
        blocks = y * free, system.hold(u) * system.controls.free, p * free
        point = Fields(*(Tensor.of(f.layout, b) for f, b in zip(point, blocks, strict=True)))
    try:
        found = solve_limited(system, program, point, warm.active_set)
    except Unsettled as error:
        if warm.active_set is not None and not system.is_staged:
            # After a large change of the data, the earlier solution's sizes mislead.
            return solve_bounded(krylov, system, rtol, COLD)
        times = system.grid.times
        raise SolverError(
            str(error)
            or f"The active sets did not settle on [{times[0]:.6g}, {times[-1]:.6g}]. "
            "A larger control penalty makes the problem easier."
        ) from None
    penalty = program.penalty
    return Solution(
        found.point,
        lambda q, r: (
            krylov.solve(system.with_data(q=q, r=r), SENSITIVITY_RTOL, penalty=penalty).fields
        ),
        "full",
        forces=forces_of(system, found.conditions, found.multipliers),
        pressures=found.pressures,
        residual=program.residual,
        iterations=program.iterations,
        active_set_iterations=found.steps,
        active_set=found.active_set,
    )


def _bounded(family: Family) -> str | None:
    """The variable that these are bounds for throughout, if they are. They add to a diagonal."""
    if isinstance(family, FieldBounds):
        return family.variable
    return "u" if family.name == "control_bounds" and not family.is_cost else None


class _FullProgram:
    """Computes Newton steps by the Krylov solver, with the rows as penalties. See `SystemProgram`.

    A point is the `Fields`.
    """

    def __init__(self, krylov: KrylovSolver, system: System, rtol: float) -> None:
        self._krylov, self._system, self._rtol = krylov, system, rtol
        self.comm, self.accuracy = system.mass.comm, DISTANCE_IN_RTOL * rtol
        self.penalty, self.iterations, self.residual = Penalty(), 0, float("nan")

    def impose(self, conditions: Conditions, expected: Array) -> None:
        self._conditions, count = conditions, len(conditions.bounds)
        self.least, self.most, self.sizes = conditions.least, conditions.most, conditions.sizes
        lengths = [len(part.rows) for part in conditions.parts]
        is_spread = np.repeat(
            [isinstance(p.family, FieldBounds) for p in conditions.parts], lengths
        )
        self._is_nodal = np.repeat([bool(_bounded(p.family)) for p in conditions.parts], lengths)
        shares = np.where(is_spread, 1, self._system.grid.count)
        self.stiffness, self.simple = (
            1 / (shares * conditions.softness),
            np.zeros(count, dtype=bool),
        )
        wanted = np.where(is_spread, self._rtol, EXACT)
        wanted[conditions.is_soft] = SOFT_SHARE * self._rtol
        self.tolerances = wanted + ROUND_OFF * np.abs(conditions.bounds) / self.sizes * (
            np.abs(conditions.bounds) < self.sizes / ROUND_OFF**0.5
        )

    def _values(self, fields: Fields) -> Array:
        grid, values = self._system.grid, []
        y, u = (field.in_time(grid.at_ends, grid.count) for field in fields[:2])
        for part in self._conditions.parts:
            family = part.family
            if isinstance(family, Rows):
                found = family.values(y, u)
            else:
                found = (y if family.variable == "y" else u).dense()
            values.append(part.signs * found.ravel()[part.rows])
        return np.concatenate(values)

    def defects(self, point: Fields, multipliers: Array) -> Array:
        return self._conditions.defects(self._values(point), multipliers)

    def factorise(self, compliances: Array, pressure: float) -> None:
        conditions, system = self._conditions, self._system
        least = max(RIGID, OVER_PRESSURE * pressure)
        self._is_on_path = not anywhere(self.comm, np.isinf(compliances))
        own = compliances + conditions.give
        is_direct = not self._is_nodal.all() and self._krylov.prefers_factors(
            system, Penalty(control=own)
        )
        rigid = least * np.where(is_direct & ~conditions.is_soft, BY_FACTORS, 1.0)
        is_yielding = self._is_nodal & conditions.is_soft
        self._weights = 1 / (own + ~is_yielding / (rigid * self.stiffness))
        nodal = {}
        for part, weights in zip(conditions.parts, conditions.split(self._weights), strict=True):
            if (variable := _bounded(part.family)) and anywhere(self.comm, weights):
                size = (system.states if variable == "y" else system.controls).matrix.rows.size
                nodal[variable] = part.by_row(weights).reshape(part.family.lower.shape)[:, :size]
        self._listed = np.flatnonzero(~self._is_nodal & (self._weights > 0))
        rows = None
        if len(self._listed):
            rows = RowPenalty(system, conditions, self._listed, self._weights[self._listed])
        self.penalty = Penalty(nodal.get("y"), nodal.get("u"), rows)

    def _pull(self, defects: Array) -> Array:
        """The change of the multipliers that such defects cause."""
        change = self._weights * defects
        if self.penalty.rows is not None:
            change[self._listed] = self.penalty.rows.pull(defects[self._listed])
        return change

    def step(self, point: Fields, multipliers: Array, defects: Array) -> tuple[Fields, Array]:
        system = self._system
        is_direct = self.penalty.rows and self._krylov.prefers_factors(system, self.penalty)
        try:
            step, change = (self._by_factors if is_direct else self._by_krylov)(
                point, multipliers, defects
            )
        except SolverError as error:
            raise Unsettled(str(error)) from None
        y, u, _ = step
        pushes = self.penalty.forces(system.grid, step)
        extra = 0 if pushes is None else y.dot(pushes[0]) + u.dot(pushes[1])
        if system.grid.weights @ (system.objective.curvature(y, u) + extra) < 0:
            raise NotConvex
        if system.states.components.count > 1:
            forces = forces_of(system, self._conditions, multipliers + change)
            if (driven := driven_components(system, forces)) is not None:
                step = without_idle(point.plus(step), driven).plus(point, -1.0)
        return step, change

    def _residuals(self, point: Fields, multipliers: Array) -> Fields:
        """Summed up: their terms cancel, and the round-off must not change from use to use."""
        forces = forces_of(self._system, self._conditions, multipliers)
        return Fields(
            *(Tensor.of(r.layout, r.dense()) for r in self._system.residuals(point, forces))
        )

    def _by_factors(
        self, point: Fields, multipliers: Array, defects: Array
    ) -> tuple[Fields, Array]:
        """The rows' forces are unknowns of their own, so that their stiffness costs no digits."""
        weights = self._weights * self._is_nodal
        residuals = self._residuals(point, multipliers + weights * defects)
        factors = self._krylov.factors(self._system, self.penalty)
        excess, forces = factors.solve(residuals, defects[self._listed])
        self.iterations += 1
        step = self._system.zeros().plus(excess, -1.0)
        change = weights * (defects + self._values(step))
        change[self._listed] = -forces
        return step, change

    def _by_krylov(self, point: Fields, multipliers: Array, defects: Array) -> tuple[Fields, Array]:
        system = self._system
        state, control, adjoint = residuals = self._residuals(
            point, multipliers + self._pull(defects)
        )
        rtol = PATH_RTOL if self._is_on_path else STEP_RTOL
        if found := self._krylov.step(system, residuals, self.penalty, rtol):
            self.iterations += found[1]
            return found[0], self._pull(defects + self._values(found[0]))
        scales = Scales(system, point, self._rtol).of_residuals
        least = Sizes(*(STEP_SHARE * self._rtol / STEP_RTOL * scale for scale in scales))
        data = system.with_data(f=state.scaled(-1.0), q=adjoint, r=control.scaled(-1.0))
        solution = self._krylov.solve(data, STEP_RTOL, penalty=self.penalty, least=least)
        self.iterations += solution.iterations
        return solution.fields, self._pull(defects + self._values(solution.fields))

    def foreseen(self, point: Fields, active: Array) -> None:
        return None

    def moved(self, point: Fields, step: Fields, length: float) -> Fields:
        return point.plus(step, length)

    def is_stationary(self, point: Fields, multipliers: Array) -> bool:
        system = self._system
        residuals = system.residuals(point, forces_of(system, self._conditions, multipliers))
        self.residual = Scales(system, point, self._rtol).relative(residuals).norm
        return self.residual <= self._rtol

    def fields(self, point: Fields) -> tuple[Tensor, Tensor]:
        return point.y, point.u
