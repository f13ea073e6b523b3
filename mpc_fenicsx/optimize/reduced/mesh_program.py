"""The optimum of a system with actuators, as a dense program in their responses on the mesh."""

import weakref

import numpy as np

from mpc_fenicsx.discretize.rows import Rows
from mpc_fenicsx.discretize.system import Fields, System
from mpc_fenicsx.linalg.indefinite import convexifying, negative_part
from mpc_fenicsx.linalg.quadratic import Unsettled
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.optimize.common.idle import driven_components, without_idle
from mpc_fenicsx.optimize.common.intervals import IntervalSolvers
from mpc_fenicsx.optimize.common.scales import Scales
from mpc_fenicsx.optimize.common.solution import (
    Breakdown,
    Convexity,
    NotConvex,
    Solution,
    WarmStart,
)
from mpc_fenicsx.optimize.limited.conditions import Conditions
from mpc_fenicsx.optimize.limited.rounds import Limited, forces_of, solve_limited
from mpc_fenicsx.optimize.reduced.condensing import (
    Stretch,
    cholesky,
    merged,
    ties_and_prices,
    untied,
)
from mpc_fenicsx.optimize.reduced.mesh_responses import Responses
from mpc_fenicsx.optimize.reduced.space import as_breakdown
from mpc_fenicsx.optimize.reduced.stretch_program import Point, ProjectedRows, StretchProgram
from mpc_fenicsx.parallel import Array

BINDING = 1e-9  # A smaller multiplier, relative to its row's stiffness and size, holds nothing.
RIPPLE = 0.1  # On a direction that is tried, so that no symmetry hides a negative curvature.


class _MeshProgram(StretchProgram):
    """One stretch, whose unknowns are the actuators alone.

    If the cost is not convex it gets more curvature about `centre`; without one, it is refused.
    """

    def __init__(self, system: System, responses: Responses, centre: Tensor | None) -> None:
        self._system, self._responses, self._grid = system, responses, system.grid
        grid, width, cost = system.grid, system.actuators, system.objective
        tied, priced = ties_and_prices(system, width)
        owners, weights = untied(tied), system.controls.volumes
        hessian = merged(merged(responses.hessian(system), owners).T, owners).T
        self._is_indefinite = cholesky(hessian) is None
        if self._is_indefinite:
            if centre is None:
                raise NotConvex
            priced = np.outer(grid.spans, np.ones(width))
        curvature = np.abs(hessian.diagonal()) + np.bincount(owners, (priced * weights).ravel())
        units = curvature**-0.5
        self._exact = hessian * units * units[:, None]
        self._stretch = Stretch(
            range(len(grid.steps)), 0, 0, owners, units, self._exact, self._exact[:0]
        )
        self._free = responses.marching.forward((system.dynamics.f + system.inflow).dense())
        free = Tensor.of(system.mass.rows, self._free)
        slope = self._gradient(*cost.gradient(free, system.zeros().u))
        super().__init__(system, [self._stretch], width, slope)
        self._centre = centre
        self._added: Array | None = None

    def _gradient(self, by_state: Tensor, by_control: Tensor) -> Array:
        direct = self._grid.by_ends(by_control.layout.with_ghosts(by_control.dense()).T)
        through = self._responses.gradient(self._grid.weights[:, None] * by_state.dense())
        return self._stretch.gathered(direct.ravel() + through)

    def _projected(self, rows: Rows) -> ProjectedRows:
        entries = self._by_unknown(rows.actuators)
        if rows.state is None:
            return ProjectedRows(entries, [], np.zeros(rows.count), None)
        matrix = self._stretch.gathered(self._responses.readings(rows))
        free = Tensor.of(self._system.mass.rows, self._grid.at_ends(self._free))
        dense = [(0, np.arange(rows.count), matrix)]
        return ProjectedRows(entries, dense, rows.state.values(free), None)

    def impose(self, conditions: Conditions, expected: Array) -> None:
        super().impose(conditions, expected)
        if not self._is_indefinite or self._added is not None:
            return
        self._added = convexifying(*self._hessian_and_rows(expected))
        self._stretches[0] = self._stretch._replace(hessian=self._exact + self._added)
        self._slope = self._slope - self._added @ self._unknowns_of_centre()

    def _hessian_and_rows(self, binding: Array) -> tuple[Array, Array]:
        """Rows that are squares in the cost are curvature, and bind nothing."""
        conditions = self._conditions
        is_square = (conditions.give > 0) & ~conditions.is_soft
        roots = np.sqrt(conditions.give * self.stiffness)[is_square, None]
        squares = self._rows.dense(is_square) / roots
        return self._exact + squares.T @ squares, self._rows.dense(binding & ~is_square)

    def _unknowns_of_centre(self) -> Array:
        assert self._centre is not None
        ends = self._grid.at_ends(self._centre.layout.with_ghosts(self._centre.dense()).T)
        return np.bincount(self._owners, ends.ravel() / self._units) / np.bincount(self._owners)

    def convexity(self, found: Limited) -> Convexity:
        if self._added is None:
            return Convexity()
        step, multipliers = found.point.unknowns - self._unknowns_of_centre(), found.multipliers
        margins = np.minimum(multipliers - self.least, self.most - multipliers)
        binding = margins > BINDING * self.stiffness * self.sizes
        hessian, rows = self._hessian_and_rows(binding)
        ripple = np.random.default_rng(0).uniform(1 - RIPPLE, 1 + RIPPLE, len(step))
        wish = ripple * self._inward(found.u) / self._stretch.units

        def downhill() -> tuple[Tensor, float] | None:
            if (direction := negative_part(hessian, rows, wish)) is None:
                return None
            return self._actuators(self._system, direction), float(direction @ hessian @ direction)

        return Convexity(float(step @ self._added @ step), downhill)

    def _inward(self, u: Tensor) -> Array:
        """A move of each unknown that is of one size in the metric, and away from the bounds."""
        signs = u.layout.with_ghosts(self._system.inward(u)).T
        moves = signs / np.sqrt(self._system.controls.volumes)
        return np.bincount(self._owners, moves.ravel()) / np.bincount(self._owners)

    def fields(self, point: Point) -> tuple[Tensor, Tensor]:
        y = self._free + self._responses.state(point.unknowns[self._owners] * self._units)
        return Tensor.of(self._system.mass.rows, y), self._actuators(self._system, point.unknowns)

    def adjoint(self, load: Tensor) -> Tensor:
        return Tensor.of(load.layout, self._responses.marching.backward(load.dense()))

    def response(self, q: Tensor, r: Tensor) -> Fields:
        """The change of the optimum for a change of the data, if the active rows stay."""
        system, zero = self._system, self.origin.unknowns
        unknowns, _, change = self._newton.solve(-self._gradient(q, r), zero, 0 * self._lengths)
        y = Tensor.of(q.layout, self._responses.state(unknowns[self._owners] * self._units))
        u, cost = self._actuators(self._system, unknowns), system.objective
        forces = forces_of(system, self._conditions, change / self._lengths)[0]
        return Fields(y, u, self.adjoint(cost.Q.apply(y) + cost.S.apply(u) - q + forces))


class MeshResponseSolver:
    """Solves systems that have actuators. The responses are kept while the dynamics stay."""

    def __init__(self, solvers: IntervalSolvers) -> None:
        self._solvers = solvers
        self._known: tuple[object, Responses] | None = None
        self._latest: _MeshProgram | None = None

    def _program(self, system: System, warm: WarmStart) -> _MeshProgram:
        key = system.grid, system.states, system.mass.key, system.dynamics.key
        if self._known is None or self._known[0] != key:
            self.release()  # There may be no room for two.
            self._known = key, Responses(system, self._solvers)
        centre = warm.fields.u if warm.fields is not None and warm.is_model else None
        return _MeshProgram(system, self._known[1], centre)

    def solve(self, system: System, rtol: float, warm: WarmStart) -> Solution:
        """Raises `Breakdown` if the state grows so fast that the responses lose their digits."""
        try:
            with as_breakdown():
                program = self._program(system, warm)
                found = solve_limited(system, program, program.origin, warm.active_set)
        except Unsettled:
            raise Breakdown("The condensed limits did not settle.") from None
        self._latest, forces = program, forces_of(system, found.conditions, found.multipliers)
        p = program.adjoint(system.objective.gradient(found.y, found.u)[0] + forces[0])
        fields = without_idle(Fields(found.y, found.u, p), driven_components(system, forces))
        # The program has met the control's equation.
        residuals = system.residuals(fields, forces, with_control=False)
        residual = Scales(system, fields, rtol).relative(residuals).norm
        if not residual <= rtol:
            raise Breakdown(f"Condensing left a residual of {residual:.2g}, not {rtol:g}.")

        def sensitivity(q: Tensor, r: Tensor) -> Fields:
            """The responses are large, so a solution that the user keeps does not hold them."""
            if (alive := kept()) is not None:
                return alive.response(q, r)
            other = MeshResponseSolver(self._solvers)
            return other.solve(system, rtol, again).sensitivity(q, r)

        kept, again = weakref.ref(program), warm._replace(active_set=found.active_set)
        return Solution(
            fields,
            sensitivity,
            "full",
            forces if system.is_bounded else None,
            found.pressures,
            found.active_set,
            residual,
            active_set_iterations=found.steps * system.is_bounded,
            convexity=program.convexity(found),
        )

    def release(self) -> None:
        self._known = self._latest = None
