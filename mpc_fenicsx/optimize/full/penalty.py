"""Quadratic penalties at the ends of the intervals: the active sets of a Newton step."""

from dataclasses import dataclass

import numpy as np

from mpc_fenicsx.discretize.system import Fields, System
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.parallel import Array
from mpc_fenicsx.timegrid.schemes import Grid

CONTROL_RTOL = 1e-3  # It is part of a preconditioner, which is itself rougher than this.
MOST_CG_STEPS = 100  # A mass matrix needs about ten.


@dataclass(frozen=True, eq=False)
class Penalty:
    """Adds Σ weights · at_ends(y)² / 2 to the cost, and the same for u."""

    state: Array | None = None
    control: Array | None = None

    @property
    def is_zero(self) -> bool:
        return self.state is None and self.control is None

    def forces(self, grid: Grid, fields: Fields) -> tuple[Tensor, Tensor] | None:
        if self.is_zero:
            return None
        return force(grid, self.state, fields.y), force(grid, self.control, fields.u)


def force(grid: Grid, weights: Array | None, values: Tensor) -> Tensor:
    if weights is None or values.is_zero:
        return Tensor(values.layout, values.count)
    return Tensor.of(values.layout, grid.from_ends(weights * grid.at_ends(values.dense())))


def stiffening(grid: Grid, weights: Array | None) -> Array | float:
    """What the penalty adds to the diagonal of Q or R, roughly, at each stage."""
    if weights is None:
        return 0.0
    return grid.each_interval(grid.scheme.ends.T**2, weights) / grid.weights[:, None]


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
