"""A PETSc solver whose matrix changes its entries, and keeps its sparsity."""

from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from mpc_fenicsx.linalg.ksp import (
    CAUTIOUS_ITERATION,
    DIRECT_LIMIT,
    PetscOptions,
    SpatialSolver,
    petsc_matrix,
)
from mpc_fenicsx.linalg.matrix import Matrix
from mpc_fenicsx.parallel import Array

FEW_SIDES = 4  # Fewer right sides are not worth a dense matrix of their own.


class BlockPattern(NamedTuple):
    """A sparsity of full square blocks. Entries come block by block, and row by row in each."""

    matrix: Matrix
    block: int
    order: Array  # Of the entries, in the rows of the matrix.
    units: Array  # They scale the unknowns and the equations alike, and are zero for fixed ones.


class RefilledSolver(SpatialSolver):
    """For one matrix after another, which share the symbolic factorisation of `pattern`.

    The entries come scaled, with ones on the diagonal for the fixed unknowns.
    """

    def __init__(
        self, pattern: BlockPattern, entries: Array, dimension: int, options: PetscOptions
    ) -> None:
        whole, block, self._order, units = pattern
        layout, local = whole.rows, whole.local
        self._symmetric, self._options, self._factors = False, options, [units, units]
        # PETSc's own factorisation is over twice as fast in blocks. Other solvers may refuse them.
        is_own = layout.comm.size == 1 and layout.size <= DIRECT_LIMIT[dimension]
        self._is_blocked = block > 1 and is_own and not options.advice
        if self._is_blocked:
            local = local[::block, ::block]
        self._csr = local.indptr.astype(PETSc.IntType), local.indices.astype(PETSc.IntType)
        if self._is_blocked:
            self.matrix = PETSc.Mat().createBAIJ(
                whole.local.shape, block, csr=self._csr, comm=layout.comm
            )
        else:
            self.matrix = petsc_matrix(layout.comm, layout.size, layout.indices, local)
            numbers = PETSc.LGMap().create(layout.indices.astype(PETSc.IntType), comm=layout.comm)
            self.matrix.setLGMap(numbers, numbers)
            numbers.destroy()
        self.refill(entries)
        self._set_up(whole, dimension, CAUTIOUS_ITERATION | {"pc_type": "bjacobi"})

    @property
    def has_failed(self) -> bool:
        """Then the next matrix is better off with a new solver."""
        return not self._may_recover

    def refill(self, entries: Array) -> None:
        """The next solve factorises."""
        if self._is_blocked:
            self.matrix.setValuesBlockedCSR(*self._csr, entries)
        else:
            self.matrix.zeroEntries()
            self.matrix.setValuesLocalCSR(*self._csr, entries[self._order], addv=True)
        self.matrix.assemble()

    def solve_all(self, block: Array, transposed: bool = False) -> Array:
        if transposed or len(block) < FEW_SIDES or self._comm.size > 1:
            return super().solve_all(block, transposed)
        arrays = block * self._factors[0], np.empty(block.shape)
        sides = [
            PETSc.Mat().createDense(block.shape[::-1], None, a.ravel(), self._comm) for a in arrays
        ]
        self._ksp.matSolve(*sides)
        for side in sides:
            side.destroy()
        if self._ksp.getConvergedReason() < 0:
            return super().solve_all(block)
        return np.multiply(arrays[1], self._factors[1], out=arrays[1])
