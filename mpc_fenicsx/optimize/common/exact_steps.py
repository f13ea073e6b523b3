"""The state equation and its adjoint on the mesh, with one factorisation for each interval."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from mpc_fenicsx.discretize.system import System
from mpc_fenicsx.linalg.ksp import DIRECT_LIMIT, PIVOTING_LIMIT, SpatialSolver
from mpc_fenicsx.linalg.layout import Layout
from mpc_fenicsx.linalg.matrix import Matrix
from mpc_fenicsx.parallel import Array

# A small matrix for the ends of an interval, times a spatial one.
Blocks = list[tuple[Array, Matrix]]


def can_factorise(system: System) -> bool:
    limit = PIVOTING_LIMIT if system.pivots else DIRECT_LIMIT
    return system.grid.scheme.size * system.mass.rows.global_size <= limit[system.dimension]


def blocks_of(system: System, interval: int) -> Blocks:
    """One interval's equations for a constant mass, in the values at its ends and tested there."""
    scheme, A, mixes = system.grid.scheme, system.dynamics.A, system.grid.scheme.from_ends
    blocks = {system.mass: mixes.T @ (scheme.weights[:, None] * scheme.derivative) @ mixes}
    for stage, mix in enumerate(mixes, interval * scheme.size):
        terms = [(c[stage], matrix) for c, matrix in A.shared]
        for c, matrix in terms + [(c, matrix) for own, c, matrix in A.local if own == stage]:
            blocks[matrix] = blocks.get(matrix, 0) + c * system.grid.weights[stage] * np.outer(
                mix, mix
            )
    return [(block, matrix) for matrix, block in blocks.items()]


def joined(blocks: Blocks, added: Array | None = None) -> Matrix:
    """With the ends of each node side by side. `added` has a diagonal for each end."""
    layout: Layout = blocks[0][1].rows.repeated(len(blocks[0][0]))
    diagonal = np.zeros(len(layout.indices))
    if added is not None:
        diagonal[: added.size] = added.T.ravel()
    local = sparse.diags(diagonal, format="csr")
    for block, matrix in blocks:
        local = local + (
            block[0, 0] * matrix.local
            if block.size == 1
            else sparse.kron(matrix.local, block, "csr")
        )
    return Matrix(layout, layout, sparse.csr_array(local))


def march(
    system: System, solver_of: Callable[[int], SpatialSolver], loads: Array, backward: bool = False
) -> Array:
    """The values at the ends, from a zero start. The `loads` act there, and are overwritten."""
    intervals, before = system.grid.by_interval(loads), np.zeros((1, loads.shape[1]))
    for interval in range(len(intervals))[:: -1 if backward else 1]:
        values = intervals[interval]
        values[-1 if backward else 0] += system.mass.apply(before, backward)[0]
        values[:] = solver_of(interval).solve(values.T.ravel(), backward).reshape(-1, len(values)).T
        before = values[:1] if backward else values[-1:]
    return loads
