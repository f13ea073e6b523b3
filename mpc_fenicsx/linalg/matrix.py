"""Distributed spatial matrices that act on many vectors at once."""

import functools
import weakref
from collections.abc import Iterable
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy import sparse

from mpc_fenicsx.linalg.layout import Layout
from mpc_fenicsx.parallel import Array, anywhere, largest, total

# Matrices that agree to this are equal but for the round-off of assembly.
SAME = 1e-11
# From this length on, SciPy's transposed copy of a block costs more than a loop over its vectors.
LONG = 3000
NARROW = 4  # With so few columns of that length, looking for zeros costs more than keeping them.
MOST_COMPARED = 4  # Matrices of which one remembers whether it is their multiple.


class Matrix:
    """The sum over the ranks of `local`, which has rows and columns for the ghosts too.

    Unlike a PETSc matrix it needs no collective destruction, so it can be made and dropped
    freely, and its transpose costs nothing.
    """

    # If it is a multiple of another, the factor and that one, whose kept products then serve.
    base: "tuple[float, Matrix] | None" = None

    def __init__(self, rows: Layout, columns: Layout, local: Any, transpose: Any = None) -> None:
        self.rows, self.columns, self.local = rows, columns, local
        self.comm, self._transpose = rows.comm, transpose
        self.key = object()  # Names the matrix in a cache without keeping it alive.
        self._largest_ratio: tuple[object, float] = None, 0.0
        self._multiples: dict[object, float | None] = {}
        self._latest: dict[bool, tuple[weakref.ref[Array], Array]] = {}

    @functools.cached_property
    def _products(self) -> "weakref.WeakKeyDictionary[Matrix, dict[bool, Matrix]]":
        return weakref.WeakKeyDictionary()

    @classmethod
    def from_columns(cls, rows: Layout, actuators: Layout, block: Array) -> "Matrix":
        """The matrix with one vector of `block` for each actuator."""
        whole = np.zeros((len(rows.indices), len(actuators.indices)))
        whole[: block.shape[1], : len(block)] = block.T
        return cls.from_dense(rows, actuators, whole)

    @classmethod
    def from_dense(cls, rows: Layout, actuators: Layout, local: Array) -> "Matrix":
        if local.size > LONG * NARROW:
            return cls(rows, actuators, sparse.csr_array(local))
        return cls(rows, actuators, *refilled(_dense_templates(local.shape), local.ravel()))

    @classmethod
    def from_diagonal(cls, layout: Layout, owned: Array) -> "Matrix":
        count, used = len(layout.indices), np.arange(layout.size)
        return cls(layout, layout, sparse.csr_array((owned, (used, used)), (count, count)))

    @classmethod
    def combination(cls, terms: Iterable[tuple[float, "Matrix"]]) -> "Matrix":
        (weight, first), *others = terms
        local = weight * first.local
        for weight, matrix in others:
            local = local + weight * matrix.local
        return cls(first.rows, first.columns, local)

    def multiplied(self, factor: float) -> "Matrix":
        result = Matrix(self.rows, self.columns, factor * self.local)
        result.base = factor, self
        return result

    def oriented(self, transposed: bool) -> Any:
        """`local`, or its transpose."""
        if transposed and self._transpose is None:
            self._transpose = self.local.T
        return self._transpose if transposed else self.local

    def apply(self, block: Array, transposed: bool = False) -> Array:
        source, target = (self.rows, self.columns) if transposed else (self.columns, self.rows)
        return target.sum_ghosts(_product(self.oriented(transposed), source.with_ghosts(block)))

    def image(self, block: Array, transposed: bool = False) -> Array:
        """The same for a block that never changes. The last is kept for as long as that lives."""
        latest = self._latest
        if transposed not in latest or latest[transposed][0]() is not block:
            latest.clear()
            latest[transposed] = (
                weakref.ref(block, lambda _: latest.clear()),
                self.apply(block, transposed),
            )
        return latest[transposed][1]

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
    def off_diagonal_sums(self) -> Array:
        """At least the sum of the sizes of each row's other entries."""
        local = self.local
        rows = np.repeat(np.arange(local.shape[0]), np.diff(local.indptr))
        sizes = np.abs(local.data) * (rows != local.indices)
        return self.rows.sum_ghosts(1.0 * np.bincount(rows, sizes, local.shape[0])[:, None])[0]

    @functools.cached_property
    def sums_by_component(self) -> Array:
        """The row sums, over the columns of each component in turn."""
        return self.apply(self.columns.components.masks.astype(float))

    @functools.cached_property
    def row_sums(self) -> Array:
        """Of a square matrix, over the columns of each row's own component."""
        return self.sums_by_component[self.rows.components.labels, np.arange(self.rows.size)]

    def absolute(self) -> "Matrix":
        """With the size of each rank's share of an entry, which bounds that entry's round-off."""
        local = self.local.copy()
        local.data = np.abs(local.data)
        return Matrix(self.rows, self.columns, local)

    def pruned(self) -> "Matrix":
        """Without its zeros. A mixed space has room for all blocks, and most forms fill few."""
        local = self.local.copy()
        local.eliminate_zeros()
        return Matrix(self.rows, self.columns, local)

    def squared(self) -> "Matrix":
        """With the square of each rank's share of an entry."""
        return Matrix(self.rows, self.columns, self.local.power(2))

    def block_diagonal(self) -> "Matrix":
        """Without the entries that join two components; the matrix itself if it has none."""
        labels, local = self.rows.labels, self.local
        joins = np.repeat(labels, np.diff(local.indptr)) != labels[local.indices]
        if not anywhere(self.comm, local.data[joins]):
            return self
        local = local.copy()
        local.data[joins] = 0
        return Matrix(self.rows, self.columns, local)

    @functools.cached_property
    def symmetric(self) -> bool:
        if self.rows is not self.columns:
            return False
        if self.base is not None:
            return self.base[1].symmetric
        skew, noise = self._asymmetry()
        return agree(self.comm, skew, np.zeros(1), noise)

    def _asymmetry(self) -> tuple[Array, Array]:
        probes, sizes = self._probes(), self.absolute()
        noise = sizes.apply(np.abs(probes)) + sizes.apply(np.abs(probes), True)
        return self.apply(probes, True) - self.apply(probes), noise

    @functools.cached_property
    def asymmetry(self) -> tuple[Array, Array]:
        """Aᵀ - A on some fixed vectors, and the sizes of the terms in that."""
        return self._asymmetry()

    def _probes(self) -> Array:
        """Vectors that show two matrices to differ, be it in a component whose unit is tiny."""
        return self.columns.noise(0) * self.columns.components.masks

    def largest_ratio(self, mass: "Matrix") -> float:
        """The largest ratio of the diagonals."""
        if self._largest_ratio[0] is not mass.key:
            used = mass.diagonal > 0
            ratios = np.abs(self.diagonal[used]) / mass.diagonal[used]
            self._largest_ratio = mass.key, largest(self.comm, ratios)
        return self._largest_ratio[1]

    def feels(self, vector: Array, where: Array | bool = True, transposed: bool = False) -> bool:
        """Whether the product is more than round-off in some component, in the rows `where`."""
        maxima = (self.columns if transposed else self.rows).components.maxima
        image = np.abs(self.apply(vector[None], transposed))
        terms = self.absolute().apply(np.abs(vector[None]), transposed)
        return bool(np.any(maxima(image * where) > SAME * maxima(terms * where)))

    def multiple_of(self, other: "Matrix") -> float | None:
        if self.rows is not other.rows or self.columns is not other.columns:
            return None
        if other is self:
            return 1.0
        if other.base is not None:
            multiple = self.multiple_of(other.base[1])
            return multiple and multiple / other.base[0]
        if self.base is not None:
            multiple = self.base[1].multiple_of(other)
            return multiple and multiple * self.base[0]
        if other.key not in self._multiples:
            if len(self._multiples) >= MOST_COMPARED:
                self._multiples.clear()
            self._multiples[other.key] = self._factor_beside(other)
        return self._multiples[other.key]

    def _factor_beside(self, other: "Matrix") -> float | None:
        factor, probes = best_factor(self.comm, self.diagonal, other.diagonal), self._probes()
        noise = abs(factor) * other.absolute().apply(np.abs(probes))
        same = agree(self.comm, self.apply(probes), factor * other.apply(probes), noise)
        return factor if same else None


Terms = list[tuple[float, Matrix]]  # A linear combination.


def applied(terms: Terms, block: Array, transposed: bool = False) -> Array:
    """For square matrices."""
    return sum((c * matrix.apply(block, transposed) for c, matrix in terms), 0 * block)


@functools.lru_cache(maxsize=16)
def _dense_templates(shape: tuple[int, ...]) -> tuple[Any, Any]:
    template = sparse.csr_array(np.ones(shape))
    return template, template.T


def refilled(templates: tuple[Any, Any], entries: Array) -> list[Any]:
    """A sparse matrix and its transpose with other entries. SciPy's constructors are slow."""
    matrices = [object.__new__(type(template)) for template in templates]
    for matrix, template in zip(matrices, templates, strict=True):
        vars(matrix).update(vars(template), data=entries)
    return matrices


def _product(matrix: Any, columns: Array) -> Array:
    if min(matrix.shape) < LONG:
        return matrix @ columns
    rows = np.empty((columns.shape[1], matrix.shape[0]))
    for row, column in zip(rows, columns.T, strict=True):
        row[:] = matrix @ column
    return rows.T


def best_factor(comm: MPI.Comm, one: Array, other: Array) -> float:
    """The number c for which c other is nearest to one."""
    cross, square = total(comm, np.array([np.vdot(one, other), np.vdot(other, other)]))
    return float(cross / square) if square else 0.0


def agree(comm: MPI.Comm, one: Array, other: Array, sizes: Array) -> bool:
    """Entry by entry, but for the round-off in sums whose terms have these sizes."""
    return not anywhere(comm, ~(np.abs(one - other) <= SAME * sizes))
