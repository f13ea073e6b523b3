"""Quadratic penalties at the ends of the intervals: the active sets of a Newton step."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from mpc_fenicsx.discretize.rows import Rows
from mpc_fenicsx.discretize.system import Fields, System
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.optimize.limited.conditions import Conditions
from mpc_fenicsx.parallel import Array, total
from mpc_fenicsx.timegrid.schemes import Grid

CONTROL_RTOL = 1e-3  # It is part of a preconditioner, which is itself rougher than this.
MOST_CG_STEPS = 100  # A mass matrix needs about ten.


class RowPenalty:
    """Some conditions as springs with these `weights`. Those of a group share a further one.

    `on_state` and `on_control` are this rank's parts of the rows, with a column for each unknown
    and end. Rank 0 has those of the actuators.
    """

    def __init__(
        self, system: System, conditions: Conditions, chosen: Array, weights: Array
    ) -> None:
        count, (y, u, _) = system.grid.count, system.zeros()
        self._layouts, self._grid, self.weights = (y.layout, u.layout), system.grid, weights
        widths = [count * len(layout.indices) for layout in self._layouts]
        is_chosen, blocks, self.reads_state = (
            np.zeros(len(conditions.bounds), dtype=bool),
            [],
            False,
        )
        is_chosen[chosen] = True
        for part, flags in zip(conditions.parts, conditions.split(is_chosen), strict=True):
            rows = part.family
            if isinstance(rows, Rows) and flags.any():
                places, columns, values = rows.actuators
                ends, actuators = np.divmod(columns, u.layout.global_size)
                kept = actuators < u.layout.size
                entries = values[kept], (places[kept], (count * actuators + ends)[kept])
                on_state, on_control = (
                    sparse.csr_array((rows.count, widths[0]))
                    if rows.state is None
                    else rows.state.matrix(count),
                    sparse.csr_array(entries, (rows.count, widths[1]))
                    if rows.field is None
                    else rows.field.matrix(count),
                )
                lines, signs = part.rows[flags], part.signs[flags]
                choice = sparse.csr_array(
                    (signs, (np.arange(len(lines)), lines)), (len(lines), rows.count)
                )
                blocks.append((choice @ on_state, choice @ on_control))
                self.reads_state |= rows.state is not None
        self.on_state, self.on_control = (
            sparse.csr_array(sparse.vstack(side)) for side in zip(*blocks, strict=True)
        )
        self._transposes = self.on_state.T, self.on_control.T
        self._groups, self._shared = conditions.groups[chosen] + 1, conditions.shared[chosen]

    def compliances(self) -> Any:
        """The matrix that `pull` inverts."""
        rows = np.arange(len(self.weights))
        members = sparse.csr_array((np.sqrt(self._shared), (rows, self._groups)))
        return members @ members.T + sparse.csr_array((1 / self.weights, (rows, rows)))

    def pull(self, values: Array) -> Array:
        """The springs' forces."""
        groups, weights, shared = self._groups, self.weights, self._shared
        sums, pulls = (np.bincount(groups, terms)[groups] for terms in (weights, weights * values))
        mean = pulls / sums
        return weights * (values - mean * (shared > 0)) + (shared > 0) * weights * mean / (
            1 + shared * sums
        )

    def forces(self, fields: Fields, in_size: bool = False) -> tuple[Tensor, Tensor]:
        """With `in_size`, how large the terms of those are."""
        grid, values = self._grid, np.zeros(len(self.weights))
        for matrix, field in zip((self.on_state, self.on_control), fields, strict=False):
            if matrix.nnz:
                ends = np.zeros(matrix.shape[1])
                ends[: field.count * field.layout.size] = grid.at_ends(field.dense()).T.ravel()
                values += abs(matrix) @ np.abs(ends) if in_size else matrix @ ends
        values = total(self._layouts[0].comm, values)
        pulls = self.weights * values if in_size else self.pull(values)
        y, u = (
            Tensor.of(
                layout,
                grid.from_ends(
                    ((abs(matrix) if in_size else matrix) @ pulls)
                    .reshape(-1, grid.count)[: layout.size]
                    .T
                ),
            )
            for matrix, layout in zip(self._transposes, self._layouts, strict=True)
        )
        return y, u


@dataclass(frozen=True, eq=False)
class Penalty:
    """Adds Σ weights · at_ends(y)² / 2 to the cost, the same for u, and the springs of `rows`."""

    state: Array | None = None
    control: Array | None = None
    rows: RowPenalty | None = None

    @property
    def is_zero(self) -> bool:
        return self.state is None and self.control is None and self.rows is None

    def forces(self, grid: Grid, fields: Fields) -> tuple[Tensor, Tensor] | None:
        if self.is_zero:
            return None
        y, u = force(grid, self.state, fields.y), force(grid, self.control, fields.u)
        if self.rows is None:
            return y, u
        more = self.rows.forces(fields)
        return y + more[0], u + more[1]

    def pressed(self, system: System) -> tuple[Tensor, Tensor]:
        """Stand-ins for the forces, which are nonzero in every component that one can reach."""
        y, u, _ = system.zeros()
        y = Tensor(y.layout, y.count, full=self.state)
        if self.rows is None:
            return y, u
        ones = (Tensor.of(f.layout, np.ones((f.count, f.layout.size))) for f in system.zeros())
        more = self.rows.forces(Fields(*ones), in_size=True)
        return y + more[0], more[1]

    def terms(self, grid: Grid, fields: Fields) -> list[Tensor]:
        """About the size of what is summed up in `forces`, and so of their round-off."""
        sizes = [
            Tensor(field.layout, field.count)
            if weights is None
            else Tensor.of(field.layout, stiffening(grid, weights) * np.abs(field.dense()))
            for weights, field in zip((self.state, self.control), fields, strict=False)
        ]
        if self.rows is None:
            return sizes
        return [a + b for a, b in zip(sizes, self.rows.forces(fields, in_size=True), strict=True)]


def force(grid: Grid, weights: Array | None, values: Tensor) -> Tensor:
    if weights is None or values.is_zero:
        return Tensor(values.layout, values.count)
    return Tensor.of(values.layout, grid.from_ends(weights * grid.at_ends(values.dense())))


def stiffening(grid: Grid, weights: Array | None) -> Array | float:
    """What the penalty adds to the diagonal of Q or R, roughly, at each stage."""
    if weights is None:
        return 0.0
    return grid.each_interval(grid.scheme.ends.T**2, weights) / grid.weights[:, None]


class ActuatorSolver:
    """Solves (R + penalty) u = c on rank 0, with the rows that read the actuators alone."""

    def __init__(self, system: System, rows: RowPenalty, weights: Array | None) -> None:
        grid, R, count = system.grid, system.objective.R, system.actuators
        self._weights, comm = grid.weights, system.mass.comm
        terms = [(c, matrix) for c, matrix in R.shared]
        terms += [(c * (np.arange(grid.count) == stage), matrix) for stage, c, matrix in R.local]
        hessian = sum(
            sparse.kron(
                sparse.csr_array(total(comm, matrix.local.toarray())),
                sparse.diags(c * grid.weights),
            )
            for c, matrix in terms
        )
        to_stages = sparse.kron(sparse.identity(count * len(grid.steps)), grid.scheme.from_ends)
        reads_state = total(comm, np.diff(rows.on_state.indptr).astype(float)) > 0
        hessian = to_stages.T @ hessian @ to_stages
        hessian += rows.on_control.T @ sparse.diags(rows.weights * ~reads_state) @ rows.on_control
        if weights is not None and weights.size:
            hessian += sparse.diags(weights.T.ravel())
        ends = np.arange(grid.count)
        owners = np.maximum(ends - max(system.held - 1, 0), 0)
        holding = sparse.kron(
            sparse.identity(count), sparse.csr_array((ends * 0 + 1.0, (ends, owners)))
        )
        hessian = holding.T @ hessian @ holding
        units = sparse.diags(np.abs(hessian.diagonal()) ** -0.5)
        self._basis = sparse.csr_array(to_stages @ holding @ units)
        self._factors = linalg.splu(sparse.csc_matrix(units @ hessian @ units))

    def __call__(self, right_side: Array) -> Array:
        if not right_side.size:
            return right_side
        load = (right_side.T * self._weights).ravel() @ self._basis
        return (self._basis @ self._factors.solve(load)).reshape(-1, len(right_side)).T


class ControlSolver:
    """Solves (R + penalty) u = c roughly, by CG with each unknown's own stages as the blocks."""

    def __init__(self, system: System, weights: Array | None) -> None:
        self._system, self._weights = system, weights
        grid, free, size = system.grid, system.controls.free, system.grid.scheme.size
        diagonals = np.broadcast_to(
            system.objective.R.diagonals(grid.count), (grid.count, len(free))
        )
        blocks = np.einsum(
            "isn,st->inst", grid.by_interval(np.where(free, np.abs(diagonals), 1.0)), np.eye(size)
        )
        if weights is not None:
            ends = grid.scheme.ends
            added = np.einsum("ien,es,et->inst", grid.by_interval(weights), ends, ends)
            blocks = blocks + added / grid.by_interval(grid.weights)[:, None, :, None]
        self._inverses = np.ascontiguousarray(_inverted(blocks).transpose(0, 2, 3, 1)) * free

    def __call__(self, right_side: Array) -> Array:
        system, layout = self._system, self._system.controls.matrix.rows
        residual, solution = system.hold(right_side), np.zeros_like(right_side)
        direction = self._precondition(residual)
        first = energy = self._dot(residual, direction)
        for _ in range(MOST_CG_STEPS):
            if energy <= CONTROL_RTOL**2 * first:
                break
            values = Tensor.of(layout, direction)
            image = system.hold(
                (
                    system.objective.R.apply(values) + force(system.grid, self._weights, values)
                ).dense()
            )
            length = energy / self._dot(direction, image)
            solution += length * direction
            residual = residual - length * image
            gradient = self._precondition(residual)
            energy, previous = self._dot(residual, gradient), energy
            direction = gradient + energy / previous * direction
        # This last step removes the residual in the rows whose penalty is huge.
        return solution + self._precondition(residual)

    def _precondition(self, rows: Array) -> Array:
        blocks = self._system.grid.by_interval(rows)
        return self._system.hold(
            np.einsum("istn,itn->isn", self._inverses, blocks).reshape(rows.shape)
        )

    def _dot(self, one: Array, other: Array) -> float:
        local = self._system.grid.weights @ np.einsum("kn,kn->k", one, other)
        return float(self._system.mass.comm.allreduce(local))


def _inverted(blocks: Array) -> Array:
    """Many 1 by 1 or 2 by 2 matrices, far faster than one LAPACK call for each."""
    if blocks.shape[-1] == 1:
        return 1 / blocks
    (a, b), (c, d) = np.moveaxis(blocks, (-2, -1), (0, 1))
    return np.moveaxis(np.array([[d, -b], [-c, a]]) / (a * d - b * c), (0, 1), (-2, -1))
