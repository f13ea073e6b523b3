"""Exact time steps for an operator that differs from stage to stage, and from solve to solve.

Its sparsity stays, so each interval keeps its PETSc matrix and its symbolic factorisation.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from mpc_fenicsx.deadline import interrupt_if_late
from mpc_fenicsx.discretize.expansion import LinearDynamics
from mpc_fenicsx.discretize.system import System
from mpc_fenicsx.linalg.matrix import Matrix, Terms, applied
from mpc_fenicsx.linalg.refilled import BlockPattern, RefilledSolver
from mpc_fenicsx.optimize.common.settings import Settings
from mpc_fenicsx.parallel import Array, anywhere

MOST_PARALLEL_SOLVERS = 64  # Each holds communicators, of which MPI has few.
MOST_KNOWN_PATTERNS = 32  # One for each form. More are those of matrices that are gone.


class Stage(NamedTuple):
    """The terms of A at one stage, and those of the mass if that varies."""

    terms: Terms
    masses: Terms | None


def stages_of(dynamics: LinearDynamics, count: int) -> list[Stage]:
    masses = dynamics.M.by_stage(count) if dynamics.M else [None] * count
    return list(map(Stage, dynamics.A.by_stage(count), masses))


def _keys(matrix: Matrix) -> Array:
    local = matrix.local
    rows = np.repeat(np.arange(local.shape[0], dtype=np.int64), np.diff(local.indptr))
    return rows * local.shape[1] + local.indices


class _Sparsity:
    """The entries of an interval's matrix, with the stages of each node side by side."""

    def __init__(self, system: System, keys: Array) -> None:
        mass, size, free = system.mass, system.grid.scheme.size, system.states.free
        self.keys, self.owner = keys, (mass.key, size, system.states)
        layout, self._known = mass.rows, dict[int, tuple[Array, Array | None]]()
        count = len(layout.indices)
        rows, columns = np.divmod(keys, max(count, 1))
        stages = np.arange(size)
        lines, places = np.broadcast_arrays(
            size * rows[:, None, None] + stages[:, None], size * columns[:, None, None] + stages
        )
        entries, repeated = (
            (np.ones(lines.size), (lines.ravel(), places.ravel())),
            layout.repeated(size),
        )
        matrix = Matrix(repeated, repeated, sparse.csr_array(entries, (size * count,) * 2))
        order, units = (
            np.lexsort((places.ravel(), lines.ravel())),
            free / np.sqrt(system.definite_mass.diagonal),
        )
        self.pattern = BlockPattern(matrix, size, order, np.repeat(units, size))
        ghosted = layout.with_ghosts(units[None])[:, 0]
        self._scaling = ghosted[rows] * ghosted[columns]
        self._identity = (rows == columns) & (rows < layout.size) & (ghosted[rows] == 0)
        self._derivative = system.grid.scheme.derivative
        self._inertia = self._sum([(1.0, mass)])[:, None, None] * self._derivative

    def places(self, matrix: Matrix) -> Array | None:
        """Of its entries among all; None if some are not there."""
        indices = matrix.local.indices
        if id(indices) not in self._known:
            if len(self._known) > MOST_KNOWN_PATTERNS:
                self._known.clear()
            keys = _keys(matrix)
            places = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
            self._known[id(indices)] = (
                indices,
                places if np.all(self.keys[places] == keys) else None,
            )
        return self._known[id(indices)][1]

    def _sum(self, terms: Terms) -> Array:
        entries = np.zeros(len(self.keys))
        for coefficient, matrix in terms:
            entries[self.places(matrix)] += coefficient * matrix.local.data
        return entries * self._scaling

    def entries(self, stages: list[Stage], step: float) -> Array:
        blocks = self._inertia.copy()
        for stage, (terms, masses) in enumerate(stages):
            if masses is not None:
                blocks[:, stage] = self._sum(masses)[:, None] * self._derivative[stage]
            blocks[:, stage, stage] += step * self._sum(terms) + self._identity
        return blocks.ravel()


class IntervalSolvers:
    """Keeps a solver for as many intervals as fit. It must be closed, collectively."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self._room = settings, 1
        self._sparsity: _Sparsity | None = None
        self._solvers: dict[int, tuple[object, RefilledSolver]] = {}

    def solve(
        self,
        system: System,
        interval: int,
        stages: list[Stage],
        loads: Array,
        transposed: bool = False,
    ) -> Array:
        """The interval's state from a zero start, if A has these terms at its `stages`.

        Loads and states have the shape (right sides, stages, unknowns).
        """
        step, (count, size, width) = float(system.grid.steps[interval]), loads.shape
        block = np.empty((count, width, size))
        for stage in range(size):
            np.multiply(loads[:, stage], step, out=block[..., stage])
        solver = self._solver(system, interval, stages, step)
        found = solver.solve_all(block.reshape(count, size * width), transposed)
        return found.reshape(count, width, size).transpose(0, 2, 1)

    def _solver(
        self, system: System, interval: int, stages: list[Stage], step: float
    ) -> RefilledSolver:
        sums = [terms for stage in stages for terms in stage if terms is not None]
        key = (
            step,
            system.states,
            system.mass.key,
            [[(c, m.key) for c, m in terms] for terms in sums],
        )
        held = self._solvers.get(min(interval, self._room - 1))
        if held is not None and held[0] == key:
            return held[1]
        interrupt_if_late()
        sparsity = self._sparsity_for(system, [matrix for terms in sums for _, matrix in terms])
        slot, entries = min(interval, self._room - 1), sparsity.entries(stages, step)
        if slot in self._solvers and self._solvers[slot][1].has_failed:
            self._solvers.pop(slot)[1].close()
        if slot in self._solvers:
            solver = self._solvers[slot][1]
            solver.refill(entries)
        else:
            solver = RefilledSolver(
                sparsity.pattern, entries, system.dimension, self._settings.petsc, system.pivots
            )
            self._room = max(int(self._settings.memory_budget / solver.bytes), slot + 1)
            if system.mass.comm.size > 1:
                self._room = min(self._room, MOST_PARALLEL_SOLVERS)
        self._solvers[slot] = key, solver
        return solver

    def _sparsity_for(self, system: System, matrices: list[Matrix]) -> _Sparsity:
        known, mass = self._sparsity, system.mass
        if known is not None and known.owner != (mass.key, system.grid.scheme.size, system.states):
            known = None
        if known is None or anywhere(mass.comm, any(known.places(m) is None for m in matrices)):
            self.close()
            keys = [_keys(matrix) for matrix in (mass, system.definite_mass, *matrices)] + (
                [known.keys] if known else []
            )
            known = self._sparsity = _Sparsity(system, np.unique(np.concatenate(keys)))
        return known

    def close(self) -> None:
        while self._solvers:
            self._solvers.popitem()[1][1].close()


class Marching:
    """Solves the state equation of a system, and its adjoint, from a zero start.

    `added` has further terms of A for each stage.
    """

    def __init__(
        self, system: System, solvers: IntervalSolvers, added: list[Terms] | None = None
    ) -> None:
        self._system, self._solvers, self._grid = system, solvers, system.grid
        terms, size = stages_of(system.dynamics, system.grid.count), system.grid.scheme.size
        for own, more in zip(terms, added or (), strict=False):
            own.terms.extend(more)
        self._stages = [terms[first : first + size] for first in range(0, len(terms), size)]

    def momenta(self, interval: int, block: Array) -> Array:
        """With the mass of each stage, along a new second axis."""
        if self._system.dynamics.M is None:
            return self._system.mass.apply(block)[:, None]
        images = [applied(stage.masses or [], block) for stage in self._stages[interval]]
        return np.stack(images, axis=1)

    def _outflow(self, interval: int, values: Array) -> Array:
        """The transpose of what the state before an interval gives to its stages."""
        inflow = self._grid.scheme.inflow / self._grid.steps[interval]
        if self._system.dynamics.M is None:
            return self._system.mass.apply((inflow @ values)[None], True)[0]
        pairs = zip(self._stages[interval], values, strict=True)
        return inflow @ [applied(stage.masses or [], row[None], True)[0] for stage, row in pairs]

    def step(self, interval: int, loads: Array, before: Array) -> Array:
        """For many right sides. The first few have a state `before`. `loads` is overwritten."""
        if len(before):
            inflow = self._grid.scheme.inflow[:, None] / self._grid.steps[interval]
            loads[: len(before)] += inflow * self.momenta(interval, before)
        return self._solvers.solve(self._system, interval, self._stages[interval], loads)

    def forward(self, loads: Array) -> Array:
        states = self._grid.by_interval(loads.copy())
        for interval in range(len(states)):
            before = states[max(interval - 1, 0) : interval, -1]
            states[interval] = self.step(interval, states[interval : interval + 1], before)[0]
        return states.reshape(loads.shape)

    def backward(self, loads: Array) -> Array:
        grid, weights = self._grid, self._grid.weights[:, None]
        values = grid.by_interval(weights * loads)
        for interval in reversed(range(len(values))):
            values[interval] = self._solvers.solve(
                self._system, interval, self._stages[interval], values[interval][None], True
            )[0]
            if interval:
                values[interval - 1, -1] += self._outflow(interval, values[interval])
        return values.reshape(loads.shape) / weights
