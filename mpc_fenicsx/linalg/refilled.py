"""A PETSc solver whose matrix changes its entries, and keeps its sparsity."""

from typing import NamedTuple

from petsc4py import PETSc

from mpc_fenicsx.linalg.ksp import DIRECT_LIMIT, FEW_SIDES, SpatialSolver, petsc_matrix
from mpc_fenicsx.linalg.matrix import Matrix
from mpc_fenicsx.linalg.petsc_options import CAUTIOUS_ITERATION, PetscOptions
from mpc_fenicsx.parallel import Array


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
        self,
        pattern: BlockPattern,
        entries: Array,
        dimension: int,
        options: PetscOptions,
        pivots: bool,
    ) -> None:
        whole, block, self._order, units = pattern
        layout, local = whole.rows, whole.local
        self._symmetric, self._options, self._factors = False, options, [units, units]
        self._pivots = pivots
        # PETSc's own factorisation is over twice as fast in blocks. Other solvers may refuse them.
        is_own = layout.comm.size == 1 and layout.size <= DIRECT_LIMIT[dimension]
        self._is_blocked = block > 1 and is_own and not (options.advice or pivots)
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
        # PETSc's own factors take many right sides too, but not transposed.
        if not (transposed or self._pivots) and len(block) > FEW_SIDES and self._comm.size == 1:
            found = self._at_once(block, transposed)
            if found is not None:
                return found
        return super().solve_all(block, transposed)
