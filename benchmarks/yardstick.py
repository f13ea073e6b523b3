"""The units of the benchmarks: forward simulations by plain DOLFINx and PETSc."""

import time
from collections.abc import Callable

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

import mpc_fenicsx as mpc

STEPS = 19
CHOLESKY = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_ordering_type": "nd"}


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
    """Seconds for 19 Euler steps with a Cholesky factor that is already computed."""
    bcs, step = walls(problem), horizon / STEPS
    mass = assembled(problem.mass, bcs)
    matrix = assembled(problem.mass + step * ufl.derivative(problem.dynamics, problem.state), bcs)
    ksp, (state, load) = solver_for(matrix, CHOLESKY), matrix.createVecs()

    def simulate() -> None:
        state.set(1.0)
        for _ in range(STEPS):
            mass.mult(state, load)
            ksp.solve(load, state)

    best = seconds(simulate, 7)
    for item in (ksp, state, load, matrix, mass):
        item.destroy()
    return best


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
