"""The units of the benchmarks: forward simulations by plain DOLFINx and PETSc."""

import functools
import time
from collections.abc import Callable

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc
from report import require_agreement

import mpc_fenicsx as mpc

STEPS = 19
CHOLESKY = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_ordering_type": "nd"}
# To the controller's own tolerance, from the last step's state.
CG = {"ksp_type": "cg", "ksp_rtol": 1e-6, "ksp_initial_guess_nonzero": True}
SOLVERS = {"Cholesky": CHOLESKY} | {
    f"CG with {name}": CG | {"pc_type": name} for name in ("icc", "jacobi", "gamg")
}


def seconds(function: Callable[[], object], repeats: int = 1) -> float:
    """The best of some runs."""
    best = np.inf
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        best = min(best, time.perf_counter() - start)
    return best


def solver_for(matrix: PETSc.Mat, options: dict[str, object]) -> PETSc.KSP:
    ksp, database = PETSc.KSP().create(matrix.comm), PETSc.Options("benchmark_")
    ksp.setOperators(matrix)
    ksp.setOptionsPrefix("benchmark_")
    for key, value in options.items():
        database[key] = value
    ksp.setFromOptions()
    ksp.setUp()
    for key in options:
        del database[key]
    return ksp


def walls(problem: mpc.Problem) -> list[fem.DirichletBC]:
    space, dimension = problem.space, problem.space.mesh.topology.dim - 1
    return [
        fem.dirichletbc(0.0, fem.locate_dofs_topological(space, dimension, wall.facets), space)
        for wall in problem.bcs
    ]


def assembled(form: ufl.Form, bcs: list[fem.DirichletBC]) -> PETSc.Mat:
    matrix = petsc.assemble_matrix(fem.form(form), bcs=bcs)
    matrix.assemble()
    return matrix


def sweep(problem: mpc.Problem, horizon: float) -> float:
    """Seconds for 19 Euler steps, by the fastest of `SOLVERS`. Their set-up is left out."""
    bcs, step = walls(problem), horizon / STEPS
    mass = assembled(problem.mass, bcs)
    matrix = assembled(problem.mass + step * ufl.derivative(problem.dynamics, problem.state), bcs)
    (state, load), timings, exact = matrix.createVecs(), [], None

    def simulate(ksp: PETSc.KSP) -> None:
        state.set(1.0)
        petsc.set_bc(state, bcs)
        for _ in range(STEPS):
            mass.mult(state, load)
            ksp.solve(load, state)

    for name, options in SOLVERS.items():
        ksp = solver_for(matrix, options)
        timings.append(seconds(functools.partial(simulate, ksp), 7))
        exact = state.array.copy() if exact is None else exact
        require_agreement(name, np.linalg.norm(state.array - exact) / np.linalg.norm(exact), 1e-4)
        ksp.destroy()
    for item in (state, load, matrix, mass):
        item.destroy()
    return min(timings)


def nonlinear_simulation(problem: mpc.Problem, horizon: float) -> float:
    """Seconds for 19 Euler steps by Newton's method. The symbolic factorisation is reused."""
    bcs, y, before = walls(problem), problem.state, fem.Function(problem.space)
    form = (y - before) * ufl.TestFunction(
        problem.space
    ) * ufl.dx + horizon / STEPS * problem.dynamics
    residual, jacobian = fem.form(form), fem.form(ufl.derivative(form, y))
    matrix = assembled(ufl.derivative(form, y), bcs)
    ksp, (update, load) = solver_for(matrix, CHOLESKY), matrix.createVecs()
    initial = mpc.Plant(problem).state.x.array

    def simulate() -> None:
        y.x.array[:] = initial
        for _ in range(STEPS):
            before.x.array[:], first = y.x.array, None
            while True:
                load.set(0.0)
                petsc.assemble_vector(load, residual)
                petsc.set_bc(load, bcs)
                first = first or load.norm()
                if load.norm() <= 1e-6 * first:
                    break
                matrix.zeroEntries()
                petsc.assemble_matrix(matrix, jacobian, bcs=bcs).assemble()
                ksp.solve(load, update)
                y.x.array[:] -= update.array_r

    best = seconds(simulate, 3)
    y.x.array[:] = 0
    return best
