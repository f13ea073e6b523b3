"""Any projected system, by a Riccati recursion over the intervals.

On each interval the unknowns w = (y, u at each stage) meet C w = E x + d, where x is the end
of the interval before. They are written in the null space of C, which has full rank even
where the step matrix M + τA is singular.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from mpc_fenicsx.discretize.system import System
from mpc_fenicsx.errors import SolverError
from mpc_fenicsx.optimize.basis import Basis
from mpc_fenicsx.optimize.solution import NotConvex
from mpc_fenicsx.parallel import Array


class _Constraint(NamedTuple):
    inverse: Array  # A right inverse of C.
    null: Array
    inflow: Array  # E
    carried: Array  # inverse @ E


class _Interval(NamedTuple):
    """The optimum is w = closed_loop @ x + offset; w + freedom @ v costs |v|² / 2 more."""

    constraint: _Constraint
    hessian: Array
    closed_loop: Array
    freedom: Array
    pushed: Array  # hessian @ freedom


class Riccati:
    """Arrays have one row for each stage, with the coordinates of y and then those of u."""

    def __init__(
        self, system: System, states: Basis, controls: Basis, constraints: dict[object, _Constraint]
    ) -> None:
        self._grid = grid = system.grid
        self._held, cost = system.held, system.objective
        self.rank, self.width = len(states), len(states) + len(controls)
        self._A = states.stages(system.dynamics.A, states, grid.count)
        self._B = states.stages(system.dynamics.B, controls, grid.count)
        Q, S = (
            states.stages(cost.Q, states, grid.count),
            states.stages(cost.S, controls, grid.count),
        )
        R = controls.stages(cost.R, controls, grid.count)
        self._costs = np.empty((max(len(Q), len(S), len(R)), self.width, self.width))
        r = self.rank
        self._costs[:, :r, :r], self._costs[:, :r, r:] = Q, S
        self._costs[:, r:, :r], self._costs[:, r:, r:] = S.transpose(0, 2, 1), R
        self._known = constraints
        self._constant = len(self._A) == len(self._B) == 1
        self._operators = hash((self._A[0].tobytes(), self._B[0].tobytes(), grid.scheme.name))
        self._intervals: list[_Interval] = []
        future = np.zeros((0, 0))
        for interval in reversed(range(len(grid.steps))):
            future = self._step_back(interval, future)
        self._intervals.reverse()
        self._splits = np.cumsum([step.freedom.shape[1] for step in self._intervals])

    def _carried(self, size: int) -> slice:
        """Where the next interval's x lies in w."""
        first = (self._grid.scheme.size - 1) * self.width
        return slice(first, first + size)

    def _step_back(self, interval: int, future: Array) -> Array:
        size, width = self._grid.scheme.size, self.width
        hessian = np.zeros((size * width,) * 2)
        for number, stage in enumerate(range(interval * size, (interval + 1) * size)):
            block = slice(number * width, (number + 1) * width)
            hessian[block, block] = (
                self._grid.weights[stage] * self._costs[stage % len(self._costs)]
            )
        hessian[(self._carried(len(future)),) * 2] += future
        constraint = self._constraint(interval)
        pushed = hessian @ constraint.null
        try:
            root = np.linalg.inv(np.linalg.cholesky(constraint.null.T @ pushed)).T
        except np.linalg.LinAlgError:
            raise NotConvex from None
        freedom, pushed = constraint.null @ root, pushed @ root
        closed_loop = constraint.carried - freedom @ (pushed.T @ constraint.carried)
        self._intervals.append(_Interval(constraint, hessian, closed_loop, freedom, pushed))
        value = closed_loop.T @ (hessian @ closed_loop)
        return (value + value.T) / 2

    def _constraint(self, interval: int) -> _Constraint:
        scheme, step = self._grid.scheme, self._grid.steps[interval]
        size, r, width = scheme.size, self.rank, self.width
        stages = range(interval * size, (interval + 1) * size)
        held = [stage - stages[0] for stage in stages if 0 < stage < self._held]
        key = self._operators, f"{step:.10g}", tuple(held)
        if self._constant and key in self._known:
            return self._known[key]
        C = np.kron(scheme.derivative, np.eye(r, width))
        for number, stage in enumerate(stages):
            block = np.hstack([self._A[stage % len(self._A)], -self._B[stage % len(self._B)]])
            C[number * r : (number + 1) * r, number * width : (number + 1) * width] += step * block
        E = np.kron(scheme.inflow[:, None], np.eye(r, width if 0 in held else r))
        control = np.eye(width)[r:]
        for number in held:  # This stage's control equals that of the stage before.
            C = np.vstack([C, np.kron(np.eye(size)[number] - np.eye(size, k=-1)[number], control)])
            E = np.vstack([E, control if number == 0 else np.zeros((len(control), E.shape[1]))])
        # Rows of fast modes are large. Scaled, they do not spoil the slow ones.
        scales = 1 / np.maximum(np.linalg.norm(C, axis=1), 1e-300)
        orthogonal, triangle = linalg.qr(C.T * scales, check_finite=False)
        if np.abs(np.diag(triangle)).min(initial=1) < 1e-14:
            raise SolverError(
                f"A step of {step:.6g} is singular in a mode that the control cannot reach. Use more nodes."
            )
        inverse = (
            linalg.solve_triangular(
                triangle[: len(C)], orthogonal[:, : len(C)].T, check_finite=False
            ).T
            * scales
        )
        constraint = _Constraint(
            inverse, np.ascontiguousarray(orthogonal[:, len(C) :]), E, inverse @ E
        )
        if self._constant:
            if len(self._known) > 40:
                self._known.clear()
            self._known[key] = constraint
        return constraint

    def _flat(self, rows: Array) -> Array:
        return rows.reshape(len(self._intervals), -1)

    def primal(self, f: Array, load: Array) -> Array:
        """The optimum without bounds. `f` includes the initial state; `load` is (q, r)."""
        sources = self._flat(f) * self._grid.steps[:, None]
        pulls = self._flat(self._grid.weights[:, None] * load)
        offsets, future = [], np.zeros(0)
        for step, source, pull in zip(
            self._intervals[::-1], sources[::-1], pulls[::-1], strict=True
        ):
            pull[self._carried(len(future))] += future
            offset = step.constraint.inverse[:, : len(source)] @ source
            pull -= step.hessian @ offset
            offsets.append(offset + step.freedom @ (pull @ step.freedom))
            future = pull @ step.closed_loop
        return self._forward(offsets[::-1])

    def deviation(self, v: Array) -> Array:
        """The change of the solution that costs |v|² / 2."""
        parts = np.split(v, self._splits[:-1])
        return self._forward(
            [step.freedom @ part for step, part in zip(self._intervals, parts, strict=True)]
        )

    def _forward(self, offsets: list[Array]) -> Array:
        for number, step in enumerate(self._intervals[1:], 1):
            before = offsets[number - 1][self._carried(step.closed_loop.shape[1])]
            offsets[number] = offsets[number] + step.closed_loop @ before
        return np.reshape(offsets, (self._grid.count, self.width))

    def responses(self, intervals: Array, functionals: Array) -> Array:
        """How `deviation(v)` changes functionals of w, each on its interval: one row for each."""
        order = np.argsort(-intervals, kind="stable")
        intervals, functionals = intervals[order], functionals[order]
        result = np.zeros((len(order), self._splits[-1]))
        future = np.zeros((0, 0))
        for number in range(intervals.max(initial=-1), -1, -1):
            step, old, count = (
                self._intervals[number],
                len(future),
                int(np.sum(intervals >= number)),
            )
            carried, new = self._carried(future.shape[1]), functionals[old:count]
            columns = slice(self._splits[number] - step.freedom.shape[1], self._splits[number])
            result[order[:count], columns] = np.vstack(
                [future @ step.freedom[carried], new @ step.freedom]
            )
            future = np.vstack([future @ step.closed_loop[carried], new @ step.closed_loop])
        return result

    def adjoint(self, solution: Array, load: Array) -> Array:
        """The adjoint at an optimum. `load` includes the forces of the bounds."""
        grid = self._grid
        gradients = self._flat(
            grid.weights[:, None] * ((self._costs @ solution[:, :, None])[:, :, 0] - load)
        )
        multipliers, future = [], np.zeros(0)
        for step, gradient in zip(self._intervals[::-1], gradients[::-1], strict=True):
            gradient[self._carried(len(future))] += future
            multiplier = (
                gradient - step.pushed @ (gradient @ step.freedom)
            ) @ step.constraint.inverse
            future = multiplier @ step.constraint.inflow
            multipliers.append(multiplier[: grid.scheme.size * self.rank])
        weights = np.tile(grid.scheme.weights, len(grid.steps))
        return np.reshape(multipliers[::-1], (grid.count, self.rank)) / weights[:, None]


def march(system: System, basis: Basis) -> Array:
    """The projected state equation alone."""
    grid, scheme, rank = system.grid, system.grid.scheme, len(basis)
    A = basis.stages(system.dynamics.A, basis, grid.count)
    f = grid.by_interval((system.dynamics.f + system.inflow).tested(basis.vectors))
    y, before = np.empty_like(f), np.zeros(rank)
    for interval, step in enumerate(grid.steps):
        matrix = np.kron(scheme.derivative / step, np.eye(rank))
        for number in range(scheme.size):
            block = slice(number * rank, (number + 1) * rank)
            matrix[block, block] += A[(interval * scheme.size + number) % len(A)]
        load = f[interval] + np.outer(scheme.inflow / step, before)
        try:
            y[interval] = np.linalg.solve(matrix, load.ravel()).reshape(load.shape)
        except np.linalg.LinAlgError:
            raise SolverError(f"A step of {step:.6g} is singular. Use more nodes.") from None
        before = y[interval, -1]
    return y.reshape(grid.count, rank)
