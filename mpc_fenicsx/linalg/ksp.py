"""PETSc solvers for one spatial matrix: factorisation or multigrid, whichever is cheaper."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from mpc_fenicsx.errors import SolverError
from mpc_fenicsx.linalg.components import balancing_units
from mpc_fenicsx.linalg.matrix import Matrix
from mpc_fenicsx.machine import fits
from mpc_fenicsx.parallel import Array, total

# Unknowns up to which a factorisation beats multigrid, by the mesh's dimension.
DIRECT_LIMIT = {1: np.inf, 2: 600_000, 3: 15_000}
# The same for a matrix that needs pivoting. Its factors come quicker, and its iterations slower.
PIVOTING_LIMIT = {1: np.inf, 2: 600_000, 3: 60_000}
# A parallel solve takes 0.4 ms however small it is, so each rank factorises such a matrix itself.
TINY = 4000
# Condition numbers that choose the preconditioner: Jacobi's for a mass matrix, an incomplete
# factor while its iterations cost less than multigrid's set-up, and multigrid above.
INCOMPLETE_FACTOR_RANGE = 5, 1000
JACOBI_LIMIT = 30
EXACT_RTOL = 1e-13  # An iteration that stands in for a factorisation goes down to round-off.
MOST_ITERATIONS = 500  # A preconditioner that suits the matrix needs under a third of these.
# For a preconditioner of the user's, of which nothing is known.
CAUTIOUS_ITERATION = {"ksp_type": "gmres", "ksp_rtol": 1e-10, "ksp_max_it": 10_000}
PIVOTING = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
ROOMY_PIVOTING = PIVOTING | {"mat_mumps_icntl_14": 100}
FEW_SIDES = 3  # Fewer right sides are not worth a dense matrix of their own.
DEFAULT_PREFIX = "mpc_fenicsx_"


@dataclass(frozen=True)
class PetscOptions:
    """The user's options, which override the toolkit's choices."""

    values: Mapping[str, Any] = field(default_factory=dict)
    prefix: str | None = None

    @property
    def advice(self) -> str:
        """A sentence for the error of a solver that failed, if the user has set any option."""
        prefix = DEFAULT_PREFIX if self.prefix is None else self.prefix
        is_set = self.values or any(key.startswith(prefix) for key in PETSc.Options().getAll())
        return " Check petsc_options." if is_set else ""

    def configure(self, ksp: Any, defaults: Mapping[str, Any], group: str = "") -> None:
        """Set the solver up, and leave the options database as it was."""
        prefix = DEFAULT_PREFIX if self.prefix is None else self.prefix
        database = PETSc.Options(prefix)
        given = {key.lstrip("-"): value for key, value in self.values.items()}
        if "pc_type" in given and not group or database.hasName(f"{group}pc_type"):
            defaults = CAUTIOUS_ITERATION
        chosen = {
            group + key: value
            for key, value in defaults.items()
            if not database.hasName(group + key)
        }
        chosen |= given
        before = {key: database.getString(key) for key in chosen if database.hasName(key)}
        try:
            for key, value in chosen.items():
                database[key] = value
            ksp.setOptionsPrefix(prefix + group)
            ksp.setFromOptions()
            ksp.setUp()
        except PETSc.Error as error:
            raise SolverError(f"PETSc could not set up a solver with {chosen}: {error}") from error
        finally:
            for key in chosen:
                del database[key]
            for key, value in before.items():
                database[key] = value


def petsc_matrix(comm: MPI.Comm, size: int, indices: Array, local: Any) -> Any:
    """The sum of the ranks' square `local` matrices. `indices` are global, the owned first."""
    if comm.size > 1:
        starts = np.concatenate([[0], np.cumsum(comm.allgather(size))])
        wide = sparse.csr_array(
            (local.data, indices[local.indices], local.indptr), (len(indices), starts[-1])
        )
        ghosts = wide[size:].tocoo()
        rows = indices[size + ghosts.row]
        owners = np.searchsorted(starts, rows, side="right") - 1
        pieces = [
            (rows[owners == r], ghosts.col[owners == r], ghosts.data[owners == r])
            for r in range(comm.size)
        ]
        rows, columns, values = map(np.concatenate, zip(*comm.alltoall(pieces), strict=True))
        local = wide[:size]
        local.sort_indices()
        local = local + sparse.csr_array((values, (rows - starts[comm.rank], columns)), local.shape)
    local.sort_indices()
    csr = local.indptr.astype(PETSc.IntType), local.indices.astype(PETSc.IntType), local.data
    return PETSc.Mat().createAIJ(size=((size, None), (size, None)), csr=csr, comm=comm)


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
            # Pivots are then chosen inside the pair of a multiplier and what it constrains.
            return left[components.labels], right[components.labels]
        units = balancing_units(left[:, None] * blocks * right)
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

    def __init__(
        self,
        matrix: Matrix,
        free: Array,
        dimension: int,
        options: PetscOptions = PetscOptions(),
        condition: float = np.inf,
        rtol: float = EXACT_RTOL,
        pivots: bool = False,
    ) -> None:
        self._symmetric, self._options = matrix.symmetric and not pivots, options
        self._pivots = pivots
        self._factors = [free * factors for factors in equilibration(matrix)]
        self.matrix = restricted(matrix, *self._factors)
        self._set_up(matrix, dimension, self._iteration(condition, rtol))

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
            defaults = self._factorisation(comm)
        try:
            self._options.configure(self._ksp, defaults)
        except SolverError:
            self.close()
            raise
        # An entry takes 12 bytes.
        entries = total(comm, np.array([float(matrix.local.nnz)]))[0]
        self._factor_bytes = 12 * entries * (1 + fill_in(size, dimension)) / comm.size
        self.bytes = self._factor_bytes if direct else 36 * entries / comm.size
        self._comm, self._may_recover = comm, True
        self._takes_blocks = direct and self._pivots and not self._options.advice

    def _recover(self) -> bool:
        """Turn to a factorisation that pivots, unless the failed solver is the user's choice."""
        may_recover, self._may_recover = self._may_recover and not self._options.advice, False
        if not may_recover or not fits(self._comm, self._factor_bytes):
            return False
        self._ksp.destroy()
        self._ksp, self.bytes = PETSc.KSP().create(self._comm), self._factor_bytes
        self._ksp.setOperators(self.matrix)
        self._options.configure(self._ksp, ROOMY_PIVOTING)
        return True

    def _factorisation(self, comm: MPI.Comm) -> dict[str, Any]:
        if self._pivots:
            return ROOMY_PIVOTING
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
        if self._pivots:
            return ROOMY_PIVOTING
        low, high = INCOMPLETE_FACTOR_RANGE
        if self._symmetric and low < condition < high:
            return defaults | {"pc_type": "bjacobi", "sub_pc_type": "icc"}
        if condition < JACOBI_LIMIT:
            return defaults | {"pc_type": "jacobi"}
        return defaults | {"pc_type": "gamg"}

    def solve(self, vector: Array, transposed: bool = False) -> Array:
        left, right = self._factors[:: -1 if transposed else 1]
        np.multiply(vector, left, out=self._input.array)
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

    def close(self) -> None:
        for item in (self._ksp, self._input, self._output, self.matrix):
            item.destroy()


def reason_name(reason: int) -> str:
    names = vars(PETSc.KSP.ConvergedReason)
    return next((name for name, code in names.items() if code == reason), str(reason))
