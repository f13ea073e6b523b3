"""PETSc solvers for one spatial matrix: factorisation or multigrid, whichever is cheaper."""

import functools
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from mpc_fenicsx.errors import SolverError
from mpc_fenicsx.linalg.blocks import Blocks
from mpc_fenicsx.linalg.bordered import BorderedFactor, border_of
from mpc_fenicsx.linalg.equilibration import equilibration
from mpc_fenicsx.linalg.matrix import Matrix
from mpc_fenicsx.linalg.petsc_options import NO_OPTIONS, PetscOptions
from mpc_fenicsx.machine import fits
from mpc_fenicsx.parallel import Array, delivered, total

# Unknowns up to which a factorisation beats multigrid, by the mesh's dimension.
DIRECT_LIMIT = {1: np.inf, 2: 600_000, 3: 15_000}
# For a matrix that needs pivoting, memory decides: these flows have factors of about 2 GB.
# With 200 solves MUMPS is still several times as fast as the block preconditioner.
PIVOTING_LIMIT = {1: np.inf, 2: 600_000, 3: 150_000}
# MUMPS stores dense fronts, and takes at most this share of what `fill_in` expects for a flow.
PIVOTING_SHARE = {1: 1.0, 2: 0.4, 3: 0.25}
# A parallel solve takes 0.4 ms however small it is, so each rank factorises such a matrix itself.
TINY = 4000
# Condition numbers that choose the preconditioner: Jacobi's for a mass matrix, an incomplete
# factor while its iterations cost less than multigrid's set-up, and multigrid above.
INCOMPLETE_FACTOR_RANGE = 5, 1000
JACOBI_LIMIT = 30
EXACT_RTOL = 1e-13  # An iteration that stands in for a factorisation goes down to round-off.
MOST_ITERATIONS = 500  # A preconditioner that suits the matrix needs under a third of these.
PIVOTING = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
ROOMY_PIVOTING = PIVOTING | {"mat_mumps_icntl_14": 100}
# Below 3D this ordering is as good as nested dissection, which takes as long as the factorisation.
MINIMUM_FILL = {"mat_mumps_icntl_7": 2}
FEW_SIDES = 3  # Fewer right sides are not worth a dense matrix of their own.
# An iteration's memory, in copies of the matrix. Each level of a field split holds one more.
MULTIGRID_COPIES, BLOCK_COPIES = 3, 8


def petsc_matrix(comm: MPI.Comm, size: int, indices: Array, local: Any) -> Any:
    """The sum of the ranks' square `local` matrices. `indices` are global, the owned first."""
    if comm.size == 1:
        return _from_owned_rows(comm, local)
    starts = np.concatenate([[0], np.cumsum(comm.allgather(size))])
    end, numbers = local.indptr[size], indices.astype(PETSc.IntType)
    rows = np.repeat(numbers[size:], np.diff(local.indptr[size:]))
    entries = rows, numbers[local.indices[end:]], local.data[end:]
    owners = np.searchsorted(starts, rows, side="right") - 1
    parcels = {int(r): [side[owners == r] for side in entries] for r in np.unique(owners)}
    received = [side[:0] for side in entries], *delivered(comm, parcels).values()
    rows, columns, values = map(np.concatenate, zip(*received, strict=True))
    csr = local.data[:end], numbers[local.indices[:end]], local.indptr[: size + 1]
    owned = sparse.csr_array(csr, (size, starts[-1])).sorted_indices()
    added = sparse.csr_array((values, (rows - starts[comm.rank], columns)), owned.shape)
    return _from_owned_rows(comm, owned + added)


def _from_owned_rows(comm: MPI.Comm, rows: Any) -> Any:
    rows.sort_indices()
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    return PETSc.Mat().createAIJ(size=((rows.shape[0], None),) * 2, csr=csr, comm=comm)


def restricted(matrix: Matrix, left: Array, right: Array) -> Any:
    """The scaled PETSc matrix, with the identity where the factors are zero."""
    layout = matrix.rows
    fixed = np.zeros(len(layout.indices))
    fixed[: layout.size] = left == 0
    local = matrix.scaled(left, right).local
    if matrix.symmetric:
        # Round-off can cancel an entry but not its mirror, and PETSc's ordering then never ends.
        local = (local + local.T) / 2
    if len(fixed):
        local = local + sparse.csr_array(sparse.diags(fixed, shape=local.shape))
    return petsc_matrix(layout.comm, layout.size, layout.indices, sparse.csr_array(local))


def fill_in(size: int, dimension: int) -> float:
    """At most about so many entries of a factor, by nested dissection, for each of the matrix."""
    return float({1: 2.0, 2: np.log2(size + 1), 3: size ** (1 / 3) * 2}[dimension])


class SpatialSolver:
    """Solves with `matrix` on the free unknowns. It must be closed, collectively.

    `condition` is about its condition number. Multigrid pays only where that is large.
    A matrix that `pivots` may be indefinite, and may have zeros on its diagonal.
    """

    _blocks: Blocks | None = None
    _mixing: Any = None  # If there is one, the solver's matrix is its product with `matrix`.
    _make_mirror: "Callable[[], SpatialSolver] | None" = None  # For the transposed solves.
    _mirror: "SpatialSolver | None" = None

    def __init__(
        self,
        matrix: Matrix,
        free: Array,
        dimension: int,
        options: PetscOptions = NO_OPTIONS,
        condition: float = np.inf,
        rtol: float = EXACT_RTOL,
        pivots: bool = False,
    ) -> None:
        self._symmetric, self._options = matrix.symmetric and not pivots, options
        self._pivots = pivots
        left, right = equilibration(matrix)
        self._factors = [free * left, free * right]
        self.matrix = restricted(matrix, *self._factors)
        if pivots and (matrix.rows.global_size > PIVOTING_LIMIT[dimension] or options.advice):
            self._blocks = Blocks(matrix.scaled(left, right), free)
        self._set_up(matrix, dimension, self._iteration(condition, rtol))
        # The user's parts of a field split may have no transpose, as PETSc's LSC has none.
        if self._blocks and options.advice and self._ksp.getPC().getType() == "fieldsplit":
            self.bytes *= 2
            self._make_mirror = lambda: SpatialSolver(
                Matrix(matrix.rows, matrix.rows, sparse.csr_array(matrix.local.T)),
                free,
                dimension,
                options,
                condition,
                rtol,
                pivots,
            )

    def _set_up(self, matrix: Matrix, dimension: int, iteration: dict[str, Any]) -> None:
        """`iteration` is for a matrix that is too large to factorise."""
        comm, size = matrix.comm, matrix.rows.global_size
        is_copied = comm.size > 1 and size <= TINY and not self._pivots
        self.matrix.setOption(PETSc.Mat.Option.SYMMETRIC, self._symmetric and not is_copied)
        self._input, self._output = self.matrix.createVecs()
        self._ksp = PETSc.KSP().create(comm)
        self._ksp.setOperators(self.matrix)
        direct = size <= (PIVOTING_LIMIT if self._pivots else DIRECT_LIMIT)[dimension]
        if not direct:
            defaults = iteration
        elif is_copied:
            defaults = {"ksp_type": "preonly", "pc_type": "redundant"}
        else:
            defaults = self._factorisation(comm, dimension)
        if self._blocks and not direct and not self._options.names("pc_type"):
            self._mix(self._blocks.mixing())
        # An entry takes 12 bytes.
        entries = total(comm, np.array([float(matrix.local.nnz)]))[0]
        self._factor_bytes = 12 * entries * (1 + fill_in(size, dimension)) / comm.size
        self._factor_bytes *= PIVOTING_SHARE[dimension] if self._pivots else 1
        copies = BLOCK_COPIES if self._blocks else MULTIGRID_COPIES
        self.bytes = self._factor_bytes if direct else 12 * copies * entries / comm.size
        self._comm, self._may_recover = comm, True
        self._takes_blocks = direct and self._pivots and not self._options.advice
        complete = self._blocks.set_up if self._blocks else None
        if comm.size > 1 and defaults.get("sub_pc_type") == "icc" and not self._options.advice:
            defaults = {key: value for key, value in defaults.items() if key.startswith("ksp_")}
            complete = functools.partial(self._reach_across_ranks, matrix)
        try:
            self._options.configure(self._ksp, defaults, complete=complete)
        except SolverError:
            if not (self._blocks and self._recover()):
                self.close()
                raise

    def _reach_across_ranks(self, matrix: Matrix, preconditioner: Any) -> None:
        preconditioner.setType("python")
        preconditioner.setPythonContext(BorderedFactor(self.matrix, border_of(matrix)))

    def _mix(self, mixing: Any) -> None:
        if mixing is None:
            return
        indptr, indices, values = self.matrix.getValuesCSR()
        shape = mixing.shape[0], self.matrix.size[1]
        rows = mixing @ sparse.csr_array((values, indices, indptr), shape)
        mixed = _from_owned_rows(self.matrix.comm, rows)
        self._ksp.setOperators(mixed)
        mixed.destroy()  # The solver keeps it alive.
        self._mixing = mixing

    def _recover(self) -> bool:
        """Turn to a factorisation that pivots, unless the failed solver is the user's choice."""
        may_recover, self._may_recover = self._may_recover and not self._options.advice, False
        if not may_recover or not fits(self._comm, self._factor_bytes):
            return False
        self._close_solver()
        self._ksp, self.bytes = PETSc.KSP().create(self._comm), self._factor_bytes
        self._ksp.setOperators(self.matrix)
        self._options.configure(self._ksp, ROOMY_PIVOTING)
        return True

    def _factorisation(self, comm: MPI.Comm, dimension: int) -> dict[str, Any]:
        if self._pivots:
            return ROOMY_PIVOTING | (MINIMUM_FILL if dimension < 3 else {})
        defaults = {"ksp_type": "preonly", "pc_type": "cholesky" if self._symmetric else "lu"}
        if comm.size > 1:
            return defaults | {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 100}
        return defaults | {"pc_factor_mat_ordering_type": "nd"}

    def _iteration(self, condition: float, rtol: float) -> dict[str, Any]:
        defaults = {
            "ksp_type": "cg" if self._symmetric else "gmres",
            "ksp_rtol": rtol,
            "ksp_max_it": MOST_ITERATIONS,
        }
        if self._blocks:
            return defaults | self._blocks.options(not self._options.names("ksp_type"))
        low, high = INCOMPLETE_FACTOR_RANGE
        if self._symmetric and low < condition < high:
            return defaults | {"pc_type": "bjacobi", "sub_pc_type": "icc"}
        if condition < JACOBI_LIMIT:
            return defaults | {"pc_type": "jacobi"}
        return defaults | {"pc_type": "gamg"}

    def solve(self, vector: Array, transposed: bool = False) -> Array:
        if transposed and self._make_mirror:
            self._mirror = self._mirror or self._make_mirror()
            return self._mirror.solve(vector)
        left, right = self._factors[:: -1 if transposed else 1]
        np.multiply(vector, left, out=self._input.array)
        if self._mixing is not None and not transposed:
            self._input.array[:] = self._mixing @ self._input.array_r
        solve = self._ksp.solveTranspose if transposed and not self._symmetric else self._ksp.solve
        try:
            solve(self._input, self._output)
            reason = self._ksp.getConvergedReason()
        except PETSc.Error:
            if self._may_recover:
                raise
            reason = PETSc.KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED  # MUMPS has no factors.
        if reason < 0 and self._recover():
            return self.solve(vector, transposed)
        if reason < 0:
            advice = self._options.advice or (
                " A step may be singular: use more nodes."
                if self.bytes == self._factor_bytes
                else " It is too large to factorise: give a preconditioner in petsc_options."
            )
            raise SolverError(
                f"A spatial solve failed: PETSc reports {reason_name(reason)}.{advice}"
            )
        if self._mixing is not None and transposed:
            return self._mixing.T @ self._output.array_r * right
        return self._output.array_r * right

    def multiply(self, vector: Array, transposed: bool = False) -> Array:
        left, right = self._inverse_factors[:: -1 if transposed else 1]
        np.multiply(vector, right, out=self._input.array)
        (self.matrix.multTranspose if transposed else self.matrix.mult)(self._input, self._output)
        return self._output.array_r * left

    @functools.cached_property
    def _inverse_factors(self) -> list[Array]:
        return [(side != 0) / np.where(side != 0, side, 1.0) for side in self._factors]

    def solve_all(self, block: Array, transposed: bool = False) -> Array:
        if self._takes_blocks and len(block) >= FEW_SIDES:
            found = self._at_once(block, transposed)
            if found is not None:
                return found
        return np.array([self.solve(vector, transposed) for vector in block]).reshape(block.shape)

    def _at_once(self, block: Array, transposed: bool) -> Array | None:
        """MUMPS then reads its factors once, and is six times as fast. None if it fails."""
        left, right = self._factors[:: -1 if transposed else 1]
        arrays = np.ascontiguousarray(block * left), np.empty(block.shape)
        size = (block.shape[1], None), (None, len(block))
        sides = [PETSc.Mat().createDense(size, None, a.ravel(), self._comm) for a in arrays]
        try:
            (self._ksp.matSolveTranspose if transposed else self._ksp.matSolve)(*sides)
        except PETSc.Error:
            return None
        finally:
            for side in sides:
                side.destroy()
        if self._ksp.getConvergedReason() < 0:
            return None
        return np.multiply(arrays[1], right, out=arrays[1])

    def _close_solver(self) -> None:
        self._ksp.destroy()
        if self._blocks:
            self._blocks.close()
        self._blocks = self._mixing = None

    def close(self) -> None:
        if self._mirror:
            self._mirror.close()
        self._close_solver()
        for item in (self._input, self._output, self.matrix):
            item.destroy()


def reason_name(reason: int) -> str:
    names = vars(PETSc.KSP.ConvergedReason)
    return next((name for name, code in names.items() if code == reason), str(reason))
