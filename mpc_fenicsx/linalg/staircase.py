"""Linear systems whose dense blocks overlap like the steps of a staircase."""

from collections.abc import Iterable

import numpy as np
from scipy.linalg import lapack

from mpc_fenicsx.parallel import Array


class Staircase:
    """An LU factorisation with row pivoting, in time that is linear in the number of blocks.

    Each block comes with the number of its own columns. Its further columns are the first of the
    next block. Unlike a Riccati recursion it stays accurate where a block cannot meet its
    equations without those before it.
    """

    def __init__(self, blocks: Iterable[tuple[Array, int]]) -> None:
        self._steps: list[tuple[Array, Array, Array, Array]] = []
        left = np.zeros((0, 0))
        for matrix, own in blocks:
            if len(left):
                matrix = np.vstack([np.zeros((len(left), matrix.shape[1])), matrix])
                matrix[: len(left), : left.shape[1]] = left
            factors, order = matrix[:, :own], np.arange(len(matrix), dtype=float)[:, None]
            if own:
                factors, pivots, singular = lapack.dgetrf(factors, overwrite_a=True)
                if singular:
                    raise np.linalg.LinAlgError("it is singular")
                order = lapack.dlaswp(order, pivots)
            order = order[:, 0].astype(int)
            square, below = np.asfortranarray(factors[:own]), factors[own:].copy()
            beside = _lower_solve(square, matrix[order[:own], own:])
            left = matrix[order[own:], own:] - below @ beside
            self._steps.append((order, square, below, beside))

    def solve(self, loads: list[Array]) -> list[Array]:
        """From one load for each block's equations, the values of its own columns."""
        left, parts = np.zeros(0), []
        for (order, square, below, _), load in zip(self._steps, loads, strict=True):
            load = np.concatenate([left, load])[order]
            parts.append(_lower_solve(square, load[: len(square)]))
            left = load[len(square) :] - below @ parts[-1]
        later = np.zeros(0)
        for number, (_, square, _, beside) in reversed(list(enumerate(self._steps))):
            later = parts[number] - beside @ later[: beside.shape[1]]
            parts[number] = later = lapack.dtrtrs(square, later)[0] if len(later) else later
        return parts


def _lower_solve(square: Array, load: Array) -> Array:
    return lapack.dtrtrs(square, load, lower=True, unitdiag=True)[0] if load.size else load
