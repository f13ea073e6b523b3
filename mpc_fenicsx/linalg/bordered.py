"""An incomplete Cholesky factor that reaches across the borders between the ranks."""

from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from mpc_fenicsx.linalg.matrix import Matrix
from mpc_fenicsx.parallel import Array

# Of a diagonal entry, the share that the border leaves at least. A dominant one keeps that much.
LEAST_DIAGONAL = 0.5


def border_of(matrix: Matrix) -> Array:
    """This rank's unknowns that a symmetric matrix joins to those of a lower rank."""
    layout, local = matrix.rows, matrix.local
    owners = layout.with_ghosts(np.full((1, layout.size), float(layout.comm.rank)))[:, 0]
    rows = np.repeat(np.arange(layout.size, len(owners)), np.diff(local.indptr[layout.size :]))
    columns = local.indices[local.indptr[layout.size] :]
    higher = np.where(owners[rows] > owners[columns], rows, columns)
    marks = np.zeros((len(owners), 1))
    marks[higher[owners[rows] != owners[columns]]] = 1
    return np.flatnonzero(layout.sum_ghosts(marks)[0])


class BorderedFactor:
    """A symmetric positive definite preconditioner, as the context of one of PETSc's.

    Factors that stop at the borders almost double CG's iterations. Here the `border` unknowns are
    eliminated first, which leaves each rank's others to itself. With C their couplings, it is

        [B  0] [B⁻¹  0 ] [B  C]
        [Cᵀ R] [0   R⁻¹] [0  R],

    where B and R are incomplete factors of the border and of the rest's Schur complement, whose
    change is taken on the diagonal alone. It costs two exchanges with the neighbours.
    """

    def __init__(self, matrix: Any, border: Array) -> None:
        comm, (start, end) = matrix.comm, matrix.getOwnershipRange()
        self._border = border = border.astype(PETSc.IntType)
        local = PETSc.IS().createGeneral(border, MPI.COMM_SELF)
        rows = PETSc.IS().createGeneral(start + border, comm)
        columns = PETSc.IS().createStride(end - start, start, 1, comm)
        self._couplings = couplings = matrix.createSubMatrix(rows, columns)
        self._load, self._on_border = couplings.createVecs()
        self._load.set(1.0)
        self._load.array[border] = 0
        couplings.diagonalScale(None, self._load)

        block = matrix.getDiagonalBlock()
        own, rest = block.createSubMatrix(local, local), block.copy()
        self._own_vectors, self._rest_vectors = own.createVecs(), rest.createVecs()
        diagonal = rest.getDiagonal(self._rest_vectors[0])
        change = self._schur_diagonal(diagonal.array[border])
        diagonal.array[:] = np.maximum(diagonal.array - change, LEAST_DIAGONAL * diagonal.array)
        rest.setDiagonal(diagonal)
        rest.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        rest.zeroRowsColumns(local)
        self._own, self._rest = _incomplete_factor(own), _incomplete_factor(rest)
        for item in (local, rows, columns, block, own, rest):
            item.destroy()

    def _schur_diagonal(self, pivots: Array) -> Array:
        """Of Cᵀ diag(pivots)⁻¹ C."""
        couplings = self._couplings
        indptr, indices, values = couplings.getValuesCSR()
        csr = indptr, indices, values**2
        squares = PETSc.Mat().createAIJ(couplings.sizes, csr=csr, comm=couplings.comm)
        self._on_border.array[:] = 1 / np.where(pivots > 0, pivots, np.inf)
        squares.multTranspose(self._on_border, self._load)
        squares.destroy()
        return self._load.array_r

    def apply(self, _: Any, residual: Any, result: Any) -> None:
        given = residual.array_r[self._border]
        self._on_border.array_w[:] = self._solved_on_border(-given)
        self._couplings.multTransposeAdd(self._on_border, residual, self._load)
        load, solution = self._rest_vectors
        load.placeArray(self._load.array_w)
        solution.placeArray(result.array_w)
        try:
            self._rest.apply(load, solution)
        finally:
            load.resetArray()
            solution.resetArray()
        self._couplings.mult(result, self._on_border)
        result.array_w[self._border] = self._solved_on_border(given - self._on_border.array_r)

    def _solved_on_border(self, values: Array) -> Array:
        load, solution = self._own_vectors
        load.array_w[:] = values
        self._own.apply(load, solution)
        return solution.array_r

    def destroy(self, _: Any) -> None:
        """PETSc calls it when the preconditioner is destroyed."""
        vectors = self._load, self._on_border, *self._own_vectors, *self._rest_vectors
        for item in (self._own, self._rest, self._couplings, *vectors):
            item.destroy()


def _incomplete_factor(matrix: Any) -> Any:
    factor = PETSc.PC().create(MPI.COMM_SELF)
    factor.setOperators(matrix)
    factor.setType("icc")
    factor.setUp()
    return factor
