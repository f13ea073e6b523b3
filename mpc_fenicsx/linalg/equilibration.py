"""Scaling that takes the user's units out of a spatial matrix."""

import numpy as np

from mpc_fenicsx.linalg.components import balancing_units
from mpc_fenicsx.linalg.matrix import Matrix
from mpc_fenicsx.parallel import Array


def equilibration(matrix: Matrix) -> tuple[Array, Array]:
    """Powers of two for the rows and the columns, which take the user's units out of a matrix.

    PETSc's threshold for a pivot is absolute. They are the same throughout a component, so that
    multigrid still finds the constants smooth.
    """
    components, sizes = matrix.rows.components, np.abs(matrix.diagonal)
    used = (sizes > 0) & np.isfinite(sizes)
    logarithms, counts = components.sums(np.array([np.log2(np.where(used, sizes, 1.0)), used]))
    left = right = np.exp2(-np.round(logarithms / np.maximum(counts, 1) / 2))
    if components.count > 1 and not (matrix.symmetric and counts.all()):
        blocks = components.sums(matrix.absolute().sums_by_component).T
        if counts.any() and not counts.all():
            left, right = _with_multipliers(blocks, left, counts > 0)
        blocks = left[:, None] * blocks * right
        # A multiplier's Schur complement is now about as large as its couplings.
        blocks += np.diag(np.where(counts > 0, 0.0, blocks.max(axis=1) * counts.any()))
        units = balancing_units(blocks)
        left, right = left / units, right * units
    return left[components.labels], right[components.labels]


def _with_multipliers(blocks: Array, factors: Array, has_diagonal: Array) -> tuple[Array, Array]:
    """A component with no diagonal gets couplings as large as the others' own blocks."""
    own = np.where(has_diagonal, factors * np.diag(blocks), np.inf)
    sides = [(table / own).max(axis=1) for table in (blocks, blocks.T)]
    left, right = (
        np.where(has_diagonal, factors, np.exp2(-np.round(np.log2(np.where(side > 0, side, 1.0)))))
        for side in sides
    )
    return left, right
