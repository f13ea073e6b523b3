"""The units of the benchmarks: forward simulations by plain DOLFINx and PETSc."""

import time
from collections.abc import Callable

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc
from report import require_agreement
from scipy import sparse

import mpc_fenicsx as mpc

STEPS = 19
CHOLESKY = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_ordering_type": "nd"}
# To the controller's own tolerance, from the last step's state.
CG = {"ksp_type": "cg", "ksp_rtol": 1e-6, "ksp_initial_guess_nonzero": True}
# These start from the best combination of the earlier steps' states.
FISCHER = {"ksp_guess_type": "fischer", "ksp_guess_fischer_model": "1,20"}
POD = {"ksp_guess_type": "pod"}
# MUMPS and SuperLU_DIST solve at under half the speed of PETSc's own factors.
FACTORISATIONS = {
    f"{kind} in the order {order}": CHOLESKY
    | {"pc_type": kind, "pc_factor_mat_ordering_type": order}
    for kind in ("cholesky", "lu")
    for order in ("nd", "metisnd", "qmd")
    if order != "metisnd" or PETSc.Sys.hasExternalPackage("metis")
}
ITERATIONS = {
    f"CG with {name}, from {start}": CG | {"pc_type": name} | guess
    for name in ("icc", "ilu", "eisenstat", "jacobi", "gamg")
    for start, guess in (("Fischer's guess", FISCHER), ("POD", POD), ("the last state", {}))
}
# In 3D a factor of more unknowns takes seconds to make, and its solves lose to CG by far.
MOST_FACTORISED = 15_000
REFERENCE = {"CG to round-off": CG | {"pc_type": "icc", "ksp_rtol": 1e-12}}
BEHIND = 1.5  # A solver that takes so many times the best is not just unlucky, and drops out.
FINALISTS, ROUNDS = 3, 6
_finalists: dict[tuple, list[str]] = {}  # For each matrix that has been timed.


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


def pruned(matrix: PETSc.Mat) -> PETSc.Mat:
    """In its place, one without the zeros that boundary conditions and mixed spaces leave."""
    rows = sparse.csr_array(matrix.getValuesCSR()[::-1], matrix.size)
    rows.eliminate_zeros()
    matrix.destroy()
    return PETSc.Mat().createAIJ(rows.shape, csr=(rows.indptr, rows.indices, rows.data))


def sweep(problem: mpc.Problem, horizon: float) -> float:
    """Seconds for 19 Euler steps of a symmetric problem, by PETSc's fastest solver, once set up."""
    space = problem.space
    is_large = space.mesh.topology.dim == 3 and space.dofmap.index_map.size_global > MOST_FACTORISED
    solvers = (REFERENCE if is_large else FACTORISATIONS) | ITERATIONS
    return fastest_sweep(problem, horizon, walls(problem), solvers)


def fastest_sweep(
    problem: mpc.Problem, horizon: float, bcs: list[fem.DirichletBC], solvers: dict[str, dict]
) -> float:
    """All `solvers` run once and must agree with the first. The best few then take turns.

    The state decays freely. That spares the loads, and is the easiest case for a guess.
    """
    form = problem.mass + horizon / STEPS * ufl.derivative(problem.dynamics, problem.state)
    mass, matrix = pruned(assembled(problem.mass, bcs)), pruned(assembled(form, bcs))
    (state, load), kept = matrix.createVecs(), {}

    def simulate(name: str, allowed: float = np.inf) -> float:
        # A guess would remember the last run's states, so its solver is made anew.
        if name in kept and "ksp_guess_type" in solvers[name]:
            kept.pop(name).destroy()
        if name not in kept:
            kept[name] = solver_for(matrix, solvers[name])
        state.set(1.0)
        petsc.set_bc(state, bcs)
        start = time.perf_counter()
        for _ in range(STEPS):
            mass.mult(state, load)
            kept[name].solve(load, state)
            if kept[name].getConvergedReason() < 0 or time.perf_counter() - start > allowed:
                return np.inf
        return time.perf_counter() - start

    def heat() -> list[str]:
        first, *others = solvers
        timings, exact = {first: simulate(first)}, state.array.copy()
        for name in others:
            took = simulate(name, BEHIND * min(timings.values()))
            kept.pop(name).destroy()
            if took < np.inf:
                distance = np.linalg.norm(state.array - exact) / np.linalg.norm(exact)
                require_agreement(name, distance, 1e-4)
                timings[name] = took
        return sorted(timings, key=timings.get)[:FINALISTS]

    key = matrix.size, matrix.norm(), *solvers
    if key not in _finalists:
        _finalists[key] = heat()
    best = min(simulate(name) for _ in range(ROUNDS) for name in _finalists[key])
    for item in (*kept.values(), state, load, matrix, mass):
        item.destroy()
    return best


def boundary_values(problem: mpc.Problem) -> Callable[[], None]:
    """A function that writes them into the state, for the present time and control."""
    space, values, parts = problem.space, fem.Function(problem.space), []
    for wall, condition in zip(problem.bcs, walls(problem), strict=True):
        value, dofs = wall.value, condition.dof_indices()[0]
        if ufl.domain.extract_domains(value):
            value = fem.Expression(value, space.element.interpolation_points, comm=space.mesh.comm)
        parts.append((value, dofs))

    def impose() -> None:
        for value, dofs in parts:
            if isinstance(value, fem.Expression):
                values.interpolate(value)
                problem.state.x.array[dofs] = values.x.array[dofs]
            else:
                problem.state.x.array[dofs] = float(value)

    return impose


def nodal(value: fem.Function | np.ndarray) -> np.ndarray:
    return value.x.array if isinstance(value, fem.Function) else value


def nonlinear_simulation(
    problem: mpc.Problem,
    horizon: float,
    steps: int = STEPS,
    plan: mpc.Trajectory | None = None,
) -> float:
    """Seconds for Euler steps by Newton's method. The symbolic factorisation is reused.

    The control is that of `plan`, or zero.
    """
    bcs, y, before = walls(problem), problem.state, fem.Function(problem.space)
    u = problem.control.x.array if problem.control_space else problem.control.value
    form = ufl.replace(problem.mass, {problem.mass.arguments()[1]: y - before})
    form += horizon / steps * problem.dynamics
    residual, jacobian = fem.form(form), fem.form(ufl.derivative(form, y))
    initial, impose = mpc.Plant(problem).state.x.array, boundary_values(problem)
    times = np.linspace(0, horizon, steps + 1)[1:]
    controls = [nodal(plan.control(t)) if plan else 0.0 for t in times]

    # Convection can vanish at the start, so symmetry is tested at another point.
    y.x.array[:], u[...] = initial + np.linspace(0.1, 0.2, len(initial)), 1.0
    matrix = assembled(ufl.derivative(form, y), bcs)
    symmetric = matrix.isSymmetric(1e-14 * matrix.norm())
    ksp = solver_for(matrix, CHOLESKY if symmetric else CHOLESKY | {"pc_type": "lu"})
    update, load = matrix.createVecs()

    def advance() -> None:
        first = None
        for _ in range(50):
            load.set(0.0)
            petsc.assemble_vector(load, residual)
            petsc.set_bc(load, bcs)
            first = first or load.norm()
            if load.norm() <= 1e-6 * first:
                return
            matrix.zeroEntries()
            petsc.assemble_matrix(matrix, jacobian, bcs=bcs).assemble()
            ksp.solve(load, update)
            y.x.array[:] -= update.array_r
            if update.norm() <= 1e-12 * np.linalg.norm(y.x.array):  # At rest, to round-off.
                return
        raise RuntimeError("An Euler step of the yardstick did not converge.")

    def simulate() -> None:
        y.x.array[:] = initial
        for t, control in zip(times, controls, strict=True):
            problem.time.value, u[...], before.x.array[:] = t, control, y.x.array
            impose()
            advance()

    best = seconds(simulate, 3)
    y.x.array[:] = u[...] = problem.time.value = 0
    for item in (ksp, update, load, matrix):
        item.destroy()
    return best
