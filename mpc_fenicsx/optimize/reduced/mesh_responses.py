"""Actuators on an operator that keeps changing: condensing on the mesh itself.

No basis outlasts such an operator. Where a time step is cheap, it is quicker to march the response
to every control through the horizon. That also gives the whole Hessian, and so its signs.
"""

import weakref
from collections.abc import Sequence

import numpy as np

from mpc_fenicsx.deadline import interrupt_if_late
from mpc_fenicsx.discretize.rows import Rows
from mpc_fenicsx.discretize.system import Fields, System
from mpc_fenicsx.linalg.indefinite import convexifying, negative_part
from mpc_fenicsx.linalg.operator import Operator
from mpc_fenicsx.linalg.quadratic import Unsettled
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.optimize.common.idle import driven_components, without_idle
from mpc_fenicsx.optimize.common.intervals import IntervalSolvers, Marching
from mpc_fenicsx.optimize.common.rates import state_stiffness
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
from mpc_fenicsx.optimize.reduced.space import as_breakdown
from mpc_fenicsx.optimize.reduced.stretch_program import Point, ProjectedRows, StretchProgram
from mpc_fenicsx.parallel import Array, total

MOST_GROWTH = 3e3  # Of a response. The Hessian's condition has its square.
LEAST_DEPTH = 400  # A product over fewer unknowns takes longer to add up than to compute.
BINDING = 1e-9  # A smaller multiplier, relative to its row's stiffness and size, holds nothing.
RIPPLE = 0.1  # On a direction that is tried, so that no symmetry hides a negative curvature.


def _columns(operator: Operator, count: int) -> Array:
    """What each actuator gives at each stage, in shape (stages, actuators, unknowns)."""
    units = operator.columns.identity()
    found = np.zeros((count, len(units), operator.rows.size))
    for number, unit in enumerate(units if not operator.is_zero else ()):
        steady = Tensor.of(operator.columns, np.tile(unit, (count, 1)))
        found[:, number] = operator.apply(steady).dense()
    return found


def _stacked(blocks: Sequence[Array], width: int) -> Array:
    """One below the other, with zeros on the right."""
    if len(blocks) == 1:
        return blocks[0]
    stack = np.zeros((len(blocks), len(blocks[0]), width))
    for place, block in zip(stack, blocks, strict=True):
        place[:, : block.shape[1]] = block
    return stack.reshape(-1, width)


class Responses:
    """The state that each actuator causes, by its value at each end of an interval."""

    def __init__(self, system: System, solvers: IntervalSolvers) -> None:
        self._grid = grid = system.grid
        self._comm, self._width = system.mass.comm, system.actuators
        self.marching, size = Marching(system, solvers), grid.scheme.size
        pushes = grid.by_interval(_columns(system.dynamics.B, grid.count))
        own = np.einsum("se,isan->ieasn", grid.scheme.from_ends, pushes)
        self._stages: list[Array] = []  # One row for each control up to the stage's interval.
        before = np.zeros((0, pushes.shape[-1]))
        volumes = state_stiffness(system)[system.states.components.labels] * system.mass.diagonal
        first = np.zeros(0)  # The squared size of each response at its start.
        for interval in range(len(grid.steps)):
            loads = np.zeros((len(before) + size * self._width, size, before.shape[1]))
            loads[len(before) :] = own[interval].reshape(loads[len(before) :].shape)
            states = self.marching.step(interval, loads, before)
            self._stages += list(np.ascontiguousarray(states.transpose(1, 0, 2)))
            before = self._stages[-1]
            squares = total(self._comm, np.einsum("csn,csn,n->c", states, states, volumes))
            first = np.append(first, squares[len(first) :])
            if np.any(squares > MOST_GROWTH**2 * first):
                raise Breakdown("The state grows too fast for condensing.")
        self._tracking: tuple[object, Array] | None = None

    def hessian(self, system: System) -> Array:
        cost, grid, width = system.objective, self._grid, self._width
        if self._tracking is None or self._tracking[0] != (cost.Q.key, cost.S.key):
            self._tracking = (cost.Q.key, cost.S.key), self._through_the_state(cost.Q, cost.S)
        penalties = np.zeros((grid.count, width, width))
        penalties[..., : cost.R.rows.size] = _columns(cost.R, grid.count)
        penalties = grid.by_interval(grid.weights[:, None, None] * total(self._comm, penalties))
        mixes, count, each = grid.scheme.from_ends, len(grid.steps), grid.scheme.size * width
        blocks = np.einsum("se,sf,isab->ieafb", mixes, mixes, penalties).reshape(count, each, each)
        hessian, intervals = self._tracking[1].copy(), np.arange(count)
        hessian.reshape(count, each, count, each)[intervals, :, intervals] += blocks
        return (hessian + hessian.T) / 2

    def _through_the_state(self, Q: Operator, S: Operator) -> Array:
        """Its symmetric part is the Hessian's."""
        grid, size = self._grid, self._grid.scheme.size
        hessian, mixed = np.zeros((len(self._stages[-1]),) * 2), _columns(S, grid.count)
        layout, batch = Q.rows, list[tuple[Array, Array]]()
        for stage, terms in enumerate(Q.by_stage(grid.count)):
            interrupt_if_late()
            # With the ghosts, so that each rank multiplies by its own share of Q.
            responses = np.ascontiguousarray(layout.with_ghosts(self._stages[stage]))
            pulls = np.zeros(responses.shape)
            for coefficient, matrix in terms:
                product = matrix.local @ responses
                pulls += np.multiply(product, coefficient * grid.weights[stage], out=product)
            if not S.is_zero:
                own = 2 * grid.scheme.from_ends[stage % size, :, None, None] * mixed[stage]
                own = grid.weights[stage] * own.reshape(size * self._width, layout.size)
                pulls[: layout.size, -len(own) :] += own.T
            batch.append((pulls, responses))
            if len(batch) * len(pulls) >= LEAST_DEPTH or stage == grid.count - 1:
                count = pulls.shape[1]
                left, right = (_stacked(side, count) for side in zip(*batch, strict=True))
                hessian[:count, :count] += left.T @ right
                batch = []
        return total(self._comm, hessian)

    def state(self, controls: Array) -> Array:
        return np.array([controls[: len(responses)] @ responses for responses in self._stages])

    def gradient(self, by_state: Array) -> Array:
        """Of one functional, which is given by its derivatives at all stages."""
        gradient = np.zeros(len(self._stages[-1]))
        for responses, load in zip(self._stages, by_state, strict=True):
            gradient[: len(responses)] += responses @ load
        return total(self._comm, gradient)

    def readings(self, rows: Rows) -> Array:
        """The derivatives of what the rows read of the state."""
        assert rows.state is not None
        (intervals, weights), scheme = rows.state.points, self._grid.scheme
        found, weights = np.zeros((len(intervals), len(self._stages[-1]))), weights @ scheme.ends
        for interval in np.unique(intervals).tolist():
            points = np.flatnonzero(intervals == interval)
            for place in range(scheme.size):
                responses = self._stages[scheme.size * interval + place]
                values = rows.state.local_products(points, responses)
                found[points, : len(responses)] += weights[points, place, None] * values
        found = total(self._comm, found)
        return found.sum(axis=0, keepdims=True) if rows.count < len(found) else found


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
        key = system.grid, system.states, system.dynamics.A.key, system.dynamics.B.key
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
