"""The paper's mixed form in y and w = M⁻¹A y, as a sum of products (in time) ⊗ (in space):

    ∫ (y_t, v_t) + σ² (y, v) + a(w, v) + a(y, v)_t dt = load(v)    for v(t₀) = 0,
    ∫ a(y, z) - (w, z) dt = 0.

Both are continuous and linear in time. PETSc's FGMRES solves it in the eigenfunctions of -d²/dt².
There the system nearly splits into one block [[s² M, A], [A, -M]] for each, with s² = λ + σ².
The preconditioner adds 2 s A to the first entry. The block's Schur complement is then
(A + s M) M⁻¹ (A + s M), which is within a factor of two of s² M + A M⁻¹ A for any mesh and σ.
"""

import logging
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy import linalg

from mpc_fenicsx.discretize.assembly import Assembler
from mpc_fenicsx.errors import SolverError
from mpc_fenicsx.linalg.fgmres import Fgmres
from mpc_fenicsx.linalg.ksp import reason_name
from mpc_fenicsx.linalg.layout import Layout
from mpc_fenicsx.linalg.matrix import Matrix
from mpc_fenicsx.linalg.metric import Metric
from mpc_fenicsx.optimize.common.factors import Factors, condition_of
from mpc_fenicsx.optimize.common.settings import Settings
from mpc_fenicsx.optimize.common.sweeps import quantised
from mpc_fenicsx.parallel import Array, total

log = logging.getLogger("mpc_fenicsx")
RTOL = 1e-9  # The indicator is a difference of large terms, and must be right to marking's TIE.
MOST_ITERATIONS = 500  # It takes about 20.
SHIFTS_PER_OCTAVE = 1  # Each costs a factorisation.
ABOVE_GROWTH = 2  # The least shift over the growth rate: positive definite even once rounded.


class TimeFactors(NamedTuple):
    """∫ y_t v_t, ∫ y v and ∫ (y v)_t, for the hat functions of a grid."""

    stiffness: Array
    mass: Array
    trace: Array

    @classmethod
    def on_unit_interval(cls, comm: MPI.Comm) -> "TimeFactors":
        space = fem.functionspace(mesh.create_unit_interval(comm, 1), ("Lagrange", 1))
        y, v, layout = ufl.TrialFunction(space), ufl.TestFunction(space), Layout.of_space(space)
        t = space.tabulate_dof_coordinates()[: layout.size, 0]
        hats = np.array([1 - t, t])
        matrices = (
            Assembler(integrand * ufl.dx, (layout, layout), []).matrix()
            for integrand in (y.dx(0) * v.dx(0), y * v, (y * v).dx(0))
        )
        return cls(*(total(comm, hats @ matrix.apply(hats).T) for matrix in matrices))

    def on(self, steps: Array) -> "TimeFactors":
        """From those on the unit interval."""
        factors, nodes = [], np.arange(len(steps))
        for reference, scales in zip(self, (1 / steps, steps, np.ones(len(steps))), strict=True):
            factors.append(np.zeros((len(steps) + 1,) * 2))
            for row, column in np.ndindex(2, 2):
                factors[-1][nodes + row, nodes + column] += scales * reference[row, column]
        return TimeFactors(*factors)


class SpaceFactors(NamedTuple):
    """M and A on the `free` unknowns, and about how fast the state can grow by itself."""

    mass: Matrix
    operator: Matrix
    free: Array
    growth: float


class MixedSolution(NamedTuple):
    """The values at the nodes in time."""

    y: Array
    w: Array


class MixedSystem:
    """Solves the mixed form on any time grid."""

    def __init__(
        self, in_time: TimeFactors, in_space: SpaceFactors, factors: Factors, settings: Settings
    ) -> None:
        self._in_time, self._in_space, self._factors = in_time, in_space, factors
        comm = in_space.mass.comm
        self._method = Fgmres(comm, settings.petsc, "mixed_", settings.memory_budget)

    def solve(self, times: Array, coupling: float, load: Array, initial: Array) -> MixedSolution:
        """`coupling` is σ², `load` has a row for each node, and y starts from `initial`."""
        M, A, free, _ = self._in_space
        in_time, count = self._in_time.on(np.diff(times)), len(times) - 1
        frequencies, W = _eigenfunctions(in_time)
        Y, shifts = W[:, :count], np.sqrt(frequencies**2 + coupling)
        # The time factors of M and of A, for the unknowns y - initial and w.
        cross = Y.T @ in_time.mass @ W
        of_mass = linalg.block_diag(
            Y.T @ in_time.stiffness @ Y + coupling * cross[:, :count], -W.T @ in_time.mass @ W
        )
        of_operator = np.block([[Y.T @ in_time.trace @ Y, cross], [cross.T, 0 * in_time.mass]])
        dual_roots = np.sqrt(Metric(M, 1.0, free).dual_weights)
        weights = np.outer(np.append(1 / shifts, np.ones(count + 1)), dual_roots)
        inverse = np.divide(1, weights, out=np.zeros_like(weights), where=weights > 0)

        def multiply(vector: Array) -> Array:
            block = vector.reshape(weights.shape)
            return (weights * (of_mass @ M.apply(block) + of_operator @ A.apply(block))).ravel()

        def precondition(vector: Array) -> Array:
            return self._precondition(rounded, inverse * vector.reshape(weights.shape)).ravel()

        least = ABOVE_GROWTH * self._in_space.growth
        rounded = np.array([quantised(max(shift, least), SHIFTS_PER_OCTAVE) for shift in shifts])
        volumes, inertia, pull = in_time.mass.sum(axis=1), M.apply(initial), A.apply(initial)
        load = load - np.outer(volumes, coupling * inertia) - np.outer(in_time.trace.sum(1), pull)
        right_side = weights * np.vstack([Y.T @ load, -np.outer(W.T @ volumes, pull)])
        stopping = {"ksp_rtol": RTOL, "ksp_atol": 0.0, "ksp_max_it": MOST_ITERATIONS}
        found = self._method.solve(multiply, precondition, right_side.ravel(), stopping)
        if found.reason < 0:
            raise SolverError(
                f"The mixed system on [{times[0]:.6g}, {times[-1]:.6g}] was not solved: PETSc "
                f"reports {reason_name(found.reason)} after {found.iterations} iterations. "
                'Check petsc_options, or use estimator="state".'
            )
        log.debug("The mixed system on %d nodes took %d iterations.", len(times), found.iterations)
        block = found.vector.reshape(weights.shape)
        return MixedSolution(initial + Y @ block[:count], W @ block[count:])

    def _precondition(self, shifts: Array, residual: Array) -> Array:
        """Two solves with A + s M for each block, and one with M for the w that has no y."""
        M, A, free, _ = self._in_space
        count, result = len(shifts), np.empty_like(residual)
        for shift in np.unique(shifts):
            modes = np.flatnonzero(shifts == shift)
            first, second = residual[modes], residual[count + modes]
            condition = condition_of(A.largest_ratio(M), shift)
            solver = self._factors.shifted([(1.0, A), (shift, M)], free, condition)
            half = solver.solve_all(first - shift * second)
            result[modes] = solver.solve_all(M.apply(half) + second)
            result[count + modes] = half - shift * result[modes]
        result[-1] = -self._factors.mass_like(M, free).solve(residual[-1])
        return result


def _eigenfunctions(in_time: TimeFactors) -> tuple[Array, Array]:
    """The roots of the eigenvalues of -d²/dt² with y(t₀) = 0, and orthonormal eigenfunctions.

    They are columns of nodal values. A last one completes the basis for w, which is free at t₀.
    """
    mass, stiffness = (np.linalg.cholesky(m[1:, 1:]) for m in (in_time.mass, in_time.stiffness))
    # The eigenvalues of a graded grid span more digits than there are; their roots do not.
    left, roots, _ = np.linalg.svd(linalg.solve_triangular(mass, stiffness, lower=True))
    functions = np.zeros_like(in_time.mass)
    functions[1:, :-1] = linalg.solve_triangular(mass, left, trans="T", lower=True)
    last = np.linalg.solve(in_time.mass, np.eye(len(functions))[0])
    functions[:, -1] = last / np.sqrt(last[0])
    return roots, functions
