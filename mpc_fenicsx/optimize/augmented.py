"""Bounds in the full space: semismooth Newton on an augmented Lagrangian.

Each Newton step solves the system with a penalty on the active sets. An exact line search
makes it converge from anywhere, and the penalties rise by themselves until the bounds are met.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq

from mpc_fenicsx.discretize.limits import Limits
from mpc_fenicsx.discretize.schemes import Grid
from mpc_fenicsx.discretize.system import Fields, Metric, System
from mpc_fenicsx.discretize.tensor import Tensor
from mpc_fenicsx.errors import SolverError
from mpc_fenicsx.optimize.krylov import Krylov
from mpc_fenicsx.optimize.penalty import Penalty
from mpc_fenicsx.optimize.residual import control_gain, typical
from mpc_fenicsx.optimize.settings import BOUND_TOLERANCE
from mpc_fenicsx.optimize.solution import Solution
from mpc_fenicsx.parallel import Array, anywhere, largest, total

MOST_STEPS = 400
# A violation whose penalty outweighs the cost by this factor cannot be removed.
HOPELESS = 1e4


def state_stiffness(system: System) -> float:
    """About the cost of moving the state by one, in a unit of time and volume."""
    mass = system.states.matrix
    tracking = sum(c * matrix.row_sums.sum() for c, matrix in typical(system.objective.Q, system))
    tracking, volume = total(mass.comm, np.array([tracking, mass.row_sums.sum()]))
    gain = control_gain(system) * system.grid.length
    return float(abs(tracking) / volume + (1 / gain**2 if gain else 0)) or 1.0


@dataclass
class _Remembered:
    grid: Grid
    densities: dict[str, Array]


class _Side:
    """The bounds of y or of u, with their multipliers per unit of time and volume."""

    def __init__(
        self,
        name: str,
        system: System,
        limits: Limits,
        metric: Metric,
        unit: float,
        tolerance: float,
    ) -> None:
        self.name, self.limits, self.tolerance, self._grid = name, limits, tolerance, system.grid
        self._layout, size = metric.matrix.rows, system.grid.scheme.size
        self.volumes = np.outer(
            np.repeat(system.grid.steps / size, size), metric.scale * metric.matrix.diagonal
        )
        self.density = np.zeros_like(self.volumes)
        self.unit, self.penalty = unit, 100 * unit
        self.gap, self.settled = np.inf, False

    def ends(self, fields: Fields) -> Array:
        return self._grid.at_ends(getattr(fields, self.name).dense())

    def excess(self, values: Array) -> Array:
        return self.limits.excess(values + self.density / self.penalty)

    def linearised(self, values: Array) -> tuple[Array, Tensor]:
        """The weights on the active set, and the load that centres them on the bounds."""
        excess = self.excess(values)
        weights = self.penalty * self.volumes * (excess != 0)
        return weights, Tensor.of(self._layout, self._grid.from_ends(weights * (values - excess)))

    def force(self) -> Tensor:
        return Tensor.of(self._layout, self._grid.from_ends(self.volumes * self.density))

    def update(self, values: Array, energy: float, steps: int) -> bool:
        """Move the multipliers, and raise the penalty. Returns whether the bounds are met."""
        comm = self._layout.comm
        density = self.penalty * self.excess(values)
        size = (
            largest(comm, np.abs(values))
            if self.name == "u"
            else max(self.limits.size(self._layout), largest(comm, np.abs(values)))
        )
        gap, before = largest(comm, np.abs(density - self.density)) / self.penalty, self.gap
        self.gap = gap
        if self.settled:
            return True
        if gap <= self.tolerance * size:
            self.density = density
            return True
        if self.name == "y":
            paid = self.penalty * comm.allreduce(
                np.sum(self.volumes * self.limits.excess(values) ** 2)
            )
            if gap > 0.5 * before and (paid > HOPELESS * energy or self.penalty > 1e11 * self.unit):
                self.settled = True  # From here on it is a plain penalty: least violation.
                return True
        self.density = density
        if gap > 0.01 * before or before == np.inf:
            self.penalty *= 100 if steps == 1 else 10
        return False


def solve_bounded(
    krylov: Krylov, system: System, rtol: float, guess: Fields | None, memory: object
) -> Solution:
    grid, cost, comm = system.grid, system.objective, system.states.matrix.comm
    sides = _sides(system, rtol, memory)
    fields = guess or system.zeros()
    # The line search needs a point that meets the state equation, which a guess does not.
    on_dynamics, iterations, inner = False, 0, 0
    for step in range(1, MOST_STEPS + 1):
        values = [side.ends(fields) for side in sides]
        weights: dict[str, Array | None] = {"y": None, "u": None}
        loads = {"y": cost.q, "u": cost.r}
        for side, ends in zip(sides, values, strict=True):
            active, load = side.linearised(ends)
            if (guess or on_dynamics) and anywhere(comm, active != 0):
                weights[side.name], loads[side.name] = active, loads[side.name] + load
        free = replace(system, cost=replace(cost, q=loads["y"], r=loads["u"]))
        solution = krylov.solve(
            free, rtol, None if fields.y.is_zero else fields, Penalty(weights["y"], weights["u"])
        )
        iterations, inner = iterations + solution.iterations, inner + 1
        search = _Search(system, sides, values, fields, solution.fields, weights)
        if not search.is_nearly_exact():
            length = search.best_length() if on_dynamics else 1.0
            fields, on_dynamics = fields.plus(solution.fields.plus(fields, -1.0), length), True
            continue
        fields, on_dynamics = solution.fields, True
        energy = abs(grid.weights @ cost.curvature(fields.y, fields.u))
        if all([side.update(side.ends(fields), energy, inner) for side in sides]):  # noqa: C419
            return _finished(
                system, sides, replace(solution, iterations=iterations, active_set_iterations=step)
            )
        inner = 0
    raise SolverError(
        f"The active sets did not settle in {MOST_STEPS} Newton steps on "
        f"[{grid.times[0]:.6g}, {grid.times[-1]:.6g}]. A larger control penalty makes the problem easier."
    )


def _sides(system: System, rtol: float, memory: object) -> list[_Side]:
    sides = []
    if system.state_limits is not None:
        if system.gain is not None:
            raise ValueError(
                "State bounds together with Dirichlet control are not supported in the full "
                'space. Use solver="subspace", with at most 1000 intervals times actuators.'
            )
        sides.append(
            _Side(
                "y",
                system,
                system.state_limits,
                system.states,
                state_stiffness(system),
                BOUND_TOLERANCE / 2,
            )
        )
    if system.control_limits is not None:
        sides.append(_Side("u", system, system.control_limits, system.controls, 1.0, rtol))
    if isinstance(memory, _Remembered):
        nearest = np.minimum(
            np.searchsorted(
                memory.grid.stage_times, system.grid.stage_times - 1e-6 * system.grid.weights
            ),
            memory.grid.count - 1,
        )
        for side in sides:
            if side.name in memory.densities:
                side.density = memory.densities[side.name][nearest]
    return sides


def _finished(system: System, sides: list[_Side], solution: Solution) -> Solution:
    forces = {"y": system.zeros().y, "u": system.zeros().u}
    for side in sides:
        if side.settled:
            side.density = side.penalty * side.excess(side.ends(solution.fields))
        forces[side.name] = side.force()
        if side.name == "y":
            solution.state_force = system.states.matrix.comm.allreduce(
                np.abs(side.volumes * side.density).sum()
            )
    solution.forces = forces["y"], forces["u"]
    if not any(side.settled for side in sides):
        solution.memory = _Remembered(system.grid, {side.name: side.density for side in sides})
    return solution


class _Search:
    """The augmented Lagrangian along a Newton step, a convex and piecewise quadratic function."""

    def __init__(
        self,
        system: System,
        sides: list[_Side],
        values: list[Array],
        start: Fields,
        end: Fields,
        weights: dict[str, Array | None],
    ) -> None:
        self._system, self._comm = system, system.states.matrix.comm
        self._step = end.plus(start, -1.0)
        self._sides = []
        for side, ends in zip(sides, values, strict=True):
            active = (
                np.zeros(ends.shape, dtype=bool)
                if weights[side.name] is None
                else weights[side.name] != 0
            )
            self._sides.append((side, ends, side.ends(end) - ends, side.excess(ends), active))

    def _surprises(self, length: float) -> list[Array]:
        """The excess that the Newton step did not foresee."""
        return [
            side.excess(ends + length * change) - active * (excess + length * change)
            for side, ends, change, excess, active in self._sides
        ]

    def is_nearly_exact(self) -> bool:
        """Whether the active sets' changes are small beside the multipliers' next update."""
        for (side, ends, change, _, _), surprise in zip(
            self._sides, self._surprises(1.0), strict=True
        ):
            values = ends + change
            gap = (
                0.0
                if side.settled
                else largest(self._comm, np.abs(side.excess(values) - side.density / side.penalty))
            )
            # An excess that is overlooked would have acted with the whole penalty.
            allowed = max(0.1 * gap, 0.1 * side.tolerance * largest(self._comm, np.abs(values)))
            if largest(self._comm, np.abs(surprise)) > allowed:
                return False
        return True

    def best_length(self) -> float:
        system, step = self._system, self._step
        local = sum(
            side.penalty * np.sum(side.volumes * active * change**2)
            for side, _, change, _, active in self._sides
        )
        curvature = system.grid.weights @ system.objective.curvature(
            step.y, step.u
        ) + self._comm.allreduce(local)

        def slope(length: float) -> float:
            surprises = zip(self._sides, self._surprises(length), strict=True)
            extra = sum(
                side.penalty * np.sum(side.volumes * surprise * change)
                for (side, _, change, _, _), surprise in surprises
            )
            return float(self._comm.allreduce(extra) - (1 - length) * curvature)

        return (
            1.0
            if curvature <= 0 or slope(1.0) <= 0
            else float(brentq(slope, 0, 1, xtol=1e-12, rtol=1e-3))
        )
