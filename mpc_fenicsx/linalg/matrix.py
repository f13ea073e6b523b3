"""Distributed spatial matrices that act on many vectors at once."""

import functools
import weakref
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import sparse

from mpc_fenicsx.linalg.layout import Layout
from mpc_fenicsx.parallel import Array, largest, total

# Matrices that agree to this are equal but for the round-off of assembly.
SAME = 1e-12
# From this length on, SciPy's transposed copy of a block costs more than a loop over its vectors.
LONG = 3000


class Matrix:
    """The sum over the ranks of `local`, which has rows and columns for the ghosts too.

    Unlike a PETSc matrix it needs no collective destruction, so it can be made and dropped
    freely, and its transpose costs nothing.
    """

    def __init__(self, rows: Layout, columns: Layout, local: Any, transpose: Any = None) -> None:
        self.rows, self.columns, self.local = rows, columns, local
        self.comm, self._transpose = rows.comm, transpose
        self.key = object()  # Names the matrix in a cache without keeping it alive.
        self._largest_ratio: float | None = None
        self._products: weakref.WeakKeyDictionary[Matrix, dict[bool, Matrix]]
        self._products = weakref.WeakKeyDictionary()

    @classmethod
    def from_columns(cls, rows: Layout, actuators: Layout, block: Array) -> "Matrix":
        """The matrix with one vector of `block` for each actuator."""
        local = sparse.csr_array(block.T)
        local.resize((len(rows.indices), len(actuators.indices)))
        return cls(rows, actuators, local)

    @classmethod
    def combination(cls, terms: Iterable[tuple[float, "Matrix"]]) -> "Matrix":
        (weight, first), *others = terms
        local = weight * first.local
        for weight, matrix in others:
            local = local + weight * matrix.local
        return cls(first.rows, first.columns, local)

    def apply(self, block: Array, transposed: bool = False) -> Array:
        if transposed:
            if self._transpose is None:
                self._transpose = self.local.T
            return self.columns.sum_ghosts(_product(self._transpose, self.rows.with_ghosts(block)))
        return self.rows.sum_ghosts(_product(self.local, self.columns.with_ghosts(block)))

    def times(self, other: "Matrix", transposed: bool = False) -> "Matrix":
        """The product with a matrix whose columns are actuators."""
        known = self._products.setdefault(other, {})
        if transposed not in known:
            block = self.apply(other.apply(other.columns.identity()), transposed)
            rows = self.columns if transposed else self.rows
            known[transposed] = Matrix.from_columns(rows, other.columns, block)
        return known[transposed]

    def scaled(self, left: Array, right: Array) -> "Matrix":
        """diag(left) A diag(right)."""
        local = self.local.copy()
        local.data *= np.repeat(self.rows.with_ghosts(left[None])[:, 0], np.diff(local.indptr))
        local.data *= self.columns.with_ghosts(right[None])[local.indices, 0]
        return Matrix(self.rows, self.columns, local)

    @functools.cached_property
    def diagonal(self) -> Array:
        return self.rows.sum_ghosts(self.local.diagonal()[:, None])[0]

    @functools.cached_property
    def row_sums(self) -> Array:
        return self.apply(np.ones((1, self.columns.size)))[0]

    @functools.cached_property
    def symmetric(self) -> bool:
        if self.rows is not self.columns:
            return False
        noise = self.rows.noise(0)
        factor = proportion(self.rows, self.apply(noise, True), self.apply(noise), zero=1.0)
        return factor is not None and abs(factor - 1) < SAME

    def largest_ratio(self, mass: "Matrix") -> float:
        """The largest ratio of the diagonals. A matrix is only ever compared with one mass."""
        if self._largest_ratio is None:
            used = mass.diagonal > 0
            ratios = np.abs(self.diagonal[used]) / mass.diagonal[used]
            self._largest_ratio = largest(self.comm, ratios)
        return self._largest_ratio

    def multiple_of(self, other: "Matrix") -> float | None:
        if self.rows is not other.rows or self.columns is not other.columns:
            return None
        noise = self.columns.noise(1)
        return proportion(self.rows, self.apply(noise), other.apply(noise))


Terms = list[tuple[float, Matrix]]  # A linear combination.


def _product(matrix: Any, columns: Array) -> Array:
    if min(matrix.shape) < LONG:
        return matrix @ columns
    rows = np.empty((columns.shape[1], matrix.shape[0]))
    for row, column in zip(rows, columns.T, strict=True):
        row[:] = matrix @ column
    return rows.T


def proportion(layout: Layout, one: Array, other: Array, zero: float | None = None) -> float | None:
    """The number c with one = c other, if there is one; `zero` if `other` vanishes."""
    cross, square = total(layout.comm, np.array([np.vdot(one, other), np.vdot(other, other)]))
    if square == 0:
        return zero
    factor = float(cross / square)
    defect = total(layout.comm, np.array([np.sum((one - factor * other) ** 2)]))[0]
    return factor if defect <= SAME**2 * factor**2 * square else None
