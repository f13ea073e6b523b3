"""The whole optimality system as one distributed matrix, factorised by MUMPS.

It is the preconditioner of last resort: exact for any active set, but costly beyond 1D.
"""

from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from mpc_fenicsx.discretize.system import Fields, System
from mpc_fenicsx.errors import SolverError
from mpc_fenicsx.linalg.ksp import PIVOTING, petsc_matrix
from mpc_fenicsx.linalg.layout import Layout
from mpc_fenicsx.linalg.operator import Operator
from mpc_fenicsx.linalg.petsc_options import PetscOptions
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.machine import fits
from mpc_fenicsx.optimize.full.penalty import Penalty, RowPenalty
from mpc_fenicsx.parallel import Array, total

# Space-time unknowns of the state up to which the factors fit in a few GB, by dimension.
LIMIT = {1: 2_000_000, 2: 250_000, 3: 50_000}
BYTES_PER_UNKNOWN = {1: 4e3, 2: 1.5e4, 3: 6e4}
# The time of a factorisation over that of a Krylov iteration, for each such unknown.
ITERATIONS_PER_UNKNOWN = {1: 0.0, 2: 7e-3, 3: 3e-2}
OPTIONS = PIVOTING | {"mat_mumps_icntl_14": 300}
REFINED = OPTIONS | {"mat_mumps_icntl_10": -2}  # Where no Krylov method mends the round-off.


def unknowns(system: System) -> int:
    return system.grid.count * system.mass.rows.global_size


def is_affordable(system: System) -> bool:
    count, comm = unknowns(system), system.mass.comm
    needed = BYTES_PER_UNKNOWN[system.dimension] * count / comm.size
    return count <= LIMIT[system.dimension] and fits(comm, needed)


def cost_in_sweeps(system: System) -> int:
    """About how many Krylov iterations take as long as one factorisation."""
    return int(ITERATIONS_PER_UNKNOWN[system.dimension] * unknowns(system))


class Monolithic:
    """Solves the optimality system with a penalty, exactly.

    Each rank's unknowns are y, u, p in turn; the stages of one node are adjacent.
    """

    def __init__(self, system: System) -> None:
        self._system, count = system, system.grid.count
        self._layouts = [tensor.layout for tensor in system.zeros()]
        comm = system.mass.comm
        # The unknowns are the values at the intervals' ends, where the penalties are diagonal.
        to_stages = sparse.csr_array(
            sparse.kron(
                sparse.identity(len(system.grid.steps)), np.linalg.inv(system.grid.scheme.ends)
            )
        )
        self._holding = _holding(system)
        self._in_time = to_stages, to_stages @ self._holding, to_stages
        self._selections = [
            _selection(self._layouts[0], system.states.free, to_stages),
            _selection(self._layouts[1], system.controls.free, self._in_time[1]),
        ]
        self._unpenalised = sparse.csr_array(sparse.bmat(self._blocks(), format="csr"))
        self._units = self._equilibration()
        sizes = np.array([layout.size * count for layout in self._layouts])
        firsts = sum(comm.allgather(sizes.sum())[: comm.rank]) + np.cumsum(sizes) - sizes
        indices = np.concatenate(
            [
                _numbers(layout, first, count)
                for layout, first in zip(self._layouts, firsts, strict=True)
            ]
        )
        owned = (indices >= firsts[0]) & (indices < firsts[0] + sizes.sum())
        self._order = np.argsort(~owned, kind="stable")
        self._indices, self._ends = indices[self._order], np.cumsum(sizes)
        self._penalty: Penalty | None = None
        self._objects: list[Any] = []

    def _equilibration(self) -> Array:
        """A factor for each unknown that takes the user's units out of the matrix.

        There is one for each component of y, u and p, from a least-squares fit of the logarithms
        of the blocks' sizes to zero (Curtis and Reid). MUMPS refines that by a scaling of its own.
        """
        firsts = np.cumsum([0, *(layout.components.count for layout in self._layouts)])
        count, stages = firsts[-1], self._system.grid.count
        labels = np.concatenate(
            [
                np.repeat(first + layout.labels, stages)
                for first, layout in zip(firsts, self._layouts, strict=False)
            ]
        )
        (Y, _), (U, _) = self._selections
        used = np.concatenate([np.ravel(abs(part).sum(axis=0)) > 0 for part in (Y, U, Y)])
        members = sparse.csr_array((used * 1.0, (np.arange(len(used)), labels)), (len(used), count))
        comm = self._layouts[0].comm
        sizes = total(comm, (members.T @ abs(self._unpenalised) @ members).toarray())
        present = sizes > 0
        logarithms = np.log2(
            np.where(present, sizes / (stages * self._layouts[0].global_size), 1.0)
        )
        normal = np.diag(present.sum(axis=1)) + present
        exponents = np.linalg.lstsq(normal, -logarithms.sum(axis=1), rcond=None)[0]
        return np.where(used, np.exp2(np.round(exponents))[labels], 1.0)

    def serves(self, system: System) -> bool:
        ours = self._system
        pairs = (ours.dynamics.A, system.dynamics.A), (ours.objective.Q, system.objective.Q)
        is_same = ours.grid is system.grid and ours.dynamics.M is system.dynamics.M
        return is_same and all(one is other for one, other in pairs)

    def factorise(self, penalty: Penalty) -> None:
        if self._penalty is penalty:
            return
        self.close()
        system, (state, control, _) = self._system, self._layouts
        on_u = None if penalty.control is None else self._holding.T @ penalty.control
        entries = [
            _padded(layout, system.grid.count, weights, metric.free)
            for layout, weights, metric in (
                (state, penalty.state, system.states),
                (control, on_u, system.controls),
                (state, None, system.states),
            )
        ]
        local = self._unpenalised + _diagonal(np.concatenate(entries))
        local = sparse.csr_array(_diagonal(self._units) @ local @ _diagonal(self._units))
        comm, local = self._layouts[0].comm, local[self._order][:, self._order]
        size, indices, self._row_units = int(self._ends[-1]), self._indices, np.zeros(0)
        if penalty.rows is not None:
            size, indices, local = self._bordered(local, penalty.rows)
        matrix = petsc_matrix(comm, size, indices, local)
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self._input, self._output = matrix.createVecs()
        self._ksp = PETSc.KSP().create(comm)
        self._objects = [self._ksp, self._input, self._output, matrix]
        self._ksp.setOperators(matrix)
        PetscOptions().configure(self._ksp, OPTIONS if penalty.rows is None else REFINED)
        self._penalty = penalty

    def _bordered(self, local: Any, rows: RowPenalty) -> tuple[int, Array, Any]:
        """With the springs' forces as further unknowns, which the last rank owns."""
        comm, size, count = self._layouts[0].comm, int(self._ends[-1]), len(rows.weights)
        grid, (Y, _), (U, _) = self._system.grid, *self._selections
        parts = [
            matrix
            @ sparse.kron(sparse.identity(matrix.shape[1] // grid.scheme.size), grid.scheme.ends)
            @ selection
            for matrix, selection in ((rows.on_state, Y), (rows.on_control, U))
        ]
        border = sparse.hstack([*parts, sparse.csr_array((count, Y.shape[1]))])
        border = sparse.csr_array(border @ _diagonal(self._units))[:, self._order]
        compliances, is_last = rows.compliances(), comm.rank == comm.size - 1
        squares = total(comm, np.ravel(border.multiply(border).sum(axis=1)))
        self._row_units = (squares + compliances.diagonal()) ** -0.5
        units = _diagonal(self._row_units)
        border, corner = units @ border, -float(is_last) * units @ compliances @ units
        local = sparse.csr_array(sparse.bmat([[local, border.T], [border, corner]]))
        indices = np.append(self._indices, comm.allreduce(size) + np.arange(count))
        order = np.r_[:size, len(self._indices) : len(indices), size : len(self._indices)]
        return size + is_last * count, indices[order], local[order][:, order]

    def _blocks(self) -> list[list[Any]]:
        """The Hessian of the Lagrangian, with ghost rows and the identity on fixed unknowns."""
        system, cost = self._system, self._system.objective
        grid = system.grid
        scheme, count = grid.scheme, len(grid.steps)
        inflow = np.outer(scheme.start, np.eye(scheme.size)[-1])
        change = sparse.kron(sparse.identity(count), scheme.weights[:, None] * scheme.derivative)
        change = sparse.csr_array(change - sparse.kron(sparse.eye(count, k=-1), inflow))
        change.eliminate_zeros()
        if system.dynamics.M is None:
            inertia = sparse.kron(system.mass.local, change)
        else:
            rates = sparse.kron(
                sparse.identity(len(system.mass.rows.indices)), _diagonal(1 / grid.weights) @ change
            )
            inertia = self._weighted(system.masses) @ rates
        L = inertia + self._weighted(system.dynamics.A)
        Q, S, R, B = map(self._weighted, (cost.Q, cost.S, cost.R, system.dynamics.B))
        (Y, fixed_y), (U, fixed_u) = self._selections
        L, S, B = Y.T @ L @ Y, Y.T @ S @ U, Y.T @ B @ U
        return [
            [Y.T @ Q @ Y + fixed_y, S, -L.T],
            [S.T, U.T @ R @ U + fixed_u, B.T],
            [-L, B, fixed_y],
        ]

    def _weighted(self, operator: Operator) -> Any:
        weights = self._system.grid.weights
        count = len(weights)
        result = sparse.csr_array(
            (len(operator.rows.indices) * count, len(operator.columns.indices) * count)
        )
        for coefficients, matrix in operator.shared:
            result = result + sparse.kron(
                matrix.local, sparse.diags(weights * coefficients), format="csr"
            )
        for stage, coefficient, matrix in operator.local:
            factor = sparse.coo_array(
                ([weights[stage] * coefficient], ([stage], [stage])), (count, count)
            )
            result = result + sparse.kron(matrix.local, factor, format="csr")
        return result

    def __call__(self, residuals: Fields) -> Fields:
        return self.solve(residuals, np.zeros(len(self._row_units)))[0]

    def solve(self, residuals: Fields, values: Array) -> tuple[Fields, Array]:
        """The fields that leave these residuals, if the springs rest at `values`; their forces."""
        system, weights = self._system, self._system.grid.weights[:, None]
        state, control, adjoint = (weights * residual.dense() for residual in residuals)
        free = system.states.free
        rows = -adjoint * free, control * system.controls.free, -state * free
        units = self._units[self._order[: self._ends[-1]]]
        owned = len(self._input.array) - len(units)
        self._input.array[len(units) :] = (self._row_units * values)[:owned]
        self._input.array[: len(units)] = units * np.concatenate(
            [(block.T @ basis).ravel() for block, basis in zip(rows, self._in_time, strict=True)]
        )
        self._ksp.solve(self._input, self._output)
        if self._ksp.getConvergedReason() < 0:
            raise SolverError(
                "MUMPS could not factorise the optimality system: it is singular, or too large."
            )
        parts = np.split(units * self._output.array_r[: len(units)], self._ends[:-1])
        blocks = [
            basis @ part.reshape(-1, len(weights)).T
            for part, basis in zip(parts, self._in_time, strict=True)
        ]
        forces = np.zeros(len(values))
        forces[:owned] = self._output.array_r[len(units) :]
        forces = self._row_units * total(system.mass.comm, forces)
        return Fields(*map(Tensor.of, self._layouts, blocks)), forces

    def close(self) -> None:
        while self._objects:
            self._objects.pop(0).destroy()
        self._penalty = None


def _holding(system: System) -> Any:
    """Copies the first stage's control to all held stages."""
    stages = np.arange(system.grid.count)
    return sparse.csr_array(
        (np.ones(len(stages)), (stages, np.where(stages < system.held, 0, stages))),
        (len(stages),) * 2,
    )


def _padded(layout: Layout, count: int, weights: Array | None, free: Array) -> Array:
    """The weights in the order of the unknowns, with zeros for the ghosts."""
    entries = np.zeros((len(layout.indices), count))
    if weights is not None:
        entries[: layout.size] = (weights * free).T
    return entries.ravel()


def _diagonal(entries: Array) -> Any:
    return sparse.csr_array(
        (entries, np.arange(len(entries)), np.arange(len(entries) + 1)), (len(entries),) * 2
    )


def _selection(layout: Layout, free: Array, in_time: Any) -> tuple[Any, Any]:
    """The map from the unknowns to the values, and the identity on owned unknowns that it drops."""
    mask = layout.with_ghosts(free[None].astype(float))[:, 0]
    selection = sparse.csr_array(sparse.kron(_diagonal(mask), in_time))
    unused = np.ravel(abs(selection).sum(axis=0)) == 0
    unused[layout.size * in_time.shape[0] :] = False
    return selection, _diagonal(unused.astype(float))


def _numbers(layout: Layout, first: int, count: int) -> Array:
    bases = layout.with_ghosts((first + count * np.arange(layout.size, dtype=float))[None])
    return (bases + np.arange(count)).ravel().astype(np.int64)
