"""Actuators on an operator that keeps changing: condensing on the mesh itself.

No basis outlasts such an operator. Where a time step is cheap, it is quicker to march the response
to every control through the horizon. That also gives the whole Hessian, and so its signs.
"""

from collections.abc import Sequence

import numpy as np

from mpc_fenicsx.deadline import interrupt_if_late
from mpc_fenicsx.discretize.rows import Rows
from mpc_fenicsx.discretize.system import System
from mpc_fenicsx.linalg.operator import Operator
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.optimize.common.intervals import IntervalSolvers, Marching
from mpc_fenicsx.optimize.common.rates import algebraic_components, state_stiffness
from mpc_fenicsx.optimize.common.solution import (
    Breakdown,
)
from mpc_fenicsx.parallel import Array, total

MOST_GROWTH = 3e3  # Of a response. The Hessian's condition has its square.
LEAST_DEPTH = 400  # A product over fewer unknowns takes longer to add up than to compute.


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
        stiffness = state_stiffness(system) * ~algebraic_components(system)
        volumes = stiffness[system.states.components.labels] * system.definite_mass.diagonal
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
