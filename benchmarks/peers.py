"""Other ways to solve the paper's Test 1 with implicit Euler on a uniform grid."""

import warnings
from collections.abc import Callable

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from problems import HORIZON, plateau
from scipy import optimize, sparse
from scipy.linalg import lapack
from scipy.sparse import linalg
from yardstick import CHOLESKY, STEPS, solver_for, walls

import mpc_fenicsx as mpc

ALPHA, STEP = 1e-3, HORIZON / STEPS
# Takes the state at the free nodes, and returns the first control there.
Law = Callable[[np.ndarray], np.ndarray]


class Matrices:
    """M y_t + A y = M u on the free nodes, with the cost y.M y / 2 - q.y + α u.M u / 2."""

    def __init__(self, problem: mpc.Problem) -> None:
        self.free = np.ones(len(problem.state.x.array), dtype=bool)
        self.free[walls(problem)[0].dof_indices()[0]] = False
        forms = problem.mass, ufl.derivative(problem.dynamics, problem.state)
        self.M, self.A = (
            fem.assemble_matrix(fem.form(form)).to_scipy()[self.free][:, self.free]
            for form in forms
        )
        gradient = fem.form(ufl.derivative(problem.cost, problem.state))
        self.q, self.size = -fem.assemble_vector(gradient).array[self.free], self.M.shape[0]
        self.masses = sparse.kron(sparse.eye(STEPS), self.M)
        change = sparse.eye(STEPS) - sparse.eye(STEPS, k=-1)
        self.L = sparse.kron(change / STEP, self.M) + sparse.kron(sparse.eye(STEPS), self.A)


def osqp_law(m: Matrices, eps: float = 1e-7, **settings: object) -> Law:
    """Factorised once, and warm-started from the last solution."""
    import osqp

    unit, count = 1 / m.M.diagonal().max(), STEPS * m.size
    mass = unit * m.M
    limits, solver = np.zeros(count), osqp.OSQP()
    solver.setup(
        sparse.csc_matrix(unit * sparse.block_diag([m.masses, ALPHA * m.masses])),
        np.append(-unit * np.tile(m.q, STEPS), np.zeros(count)),
        sparse.csc_matrix(unit * STEP * sparse.hstack([m.L, -m.masses])),
        limits,
        limits,
        verbose=False,
        **{"eps_abs": eps, "eps_rel": eps, "max_iter": 20_000} | settings,
    )

    def law(state: np.ndarray) -> np.ndarray:
        limits[: m.size] = mass @ state
        solver.update(l=limits, u=limits)
        return solver.solve(raise_error=False).x[count : count + m.size].copy()

    return law


def optimality_system(m: Matrices) -> tuple[sparse.spmatrix, np.ndarray]:
    """In y and √α u, in which the blocks are balanced. The load is for a zero initial state."""
    root = np.sqrt(ALPHA)
    system = sparse.bmat([[m.masses / root, m.L.T], [m.L, -m.masses / root]], format="csr")
    return system, np.append(np.tile(m.q, STEPS) / root, np.zeros(STEPS * m.size))


def superlu_law(m: Matrices, trans: str = "N", **settings: object) -> Law:
    """The optimality system, factorised once. It is symmetric, so either `trans` solves it."""
    system, load = optimality_system(m)
    factor, mass = linalg.splu(system.tocsc(), **settings), m.M / STEP
    first = slice(STEPS * m.size, (STEPS + 1) * m.size)

    def law(state: np.ndarray) -> np.ndarray:
        load[first] = mass @ state
        return factor.solve(load, trans)[first] / np.sqrt(ALPHA)

    return law


def banded_law(m: Matrices) -> Law:
    """The same by LAPACK, in the order of the narrowest band: node, time, field."""
    system, load = optimality_system(m)
    order = np.arange(len(load)).reshape(2, STEPS, m.size).T.ravel()
    system, load, mass = system[order][:, order].tocoo(), load[order], m.M / STEP
    width, first = np.abs(system.row - system.col).max(), slice(1, None, 2 * STEPS)
    band = np.zeros((3 * width + 1, len(load)), order="F")
    band[2 * width + system.row - system.col, system.col] = system.data
    band, pivots, _ = lapack.dgbtrf(band, width, width, overwrite_ab=True)

    def law(state: np.ndarray) -> np.ndarray:
        load[first] = mass @ state
        return lapack.dgbtrs(band, width, width, load, pivots)[0][first] / np.sqrt(ALPHA)

    return law


def do_mpc_law(m: Matrices) -> Law:
    """The implicit step is an algebraic equation, so that IPOPT sees sparse matrices."""
    warnings.simplefilter("ignore")  # About optional parts of do-mpc.
    import casadi
    import do_mpc

    unit = 1 / m.M.diagonal().max()
    M, A = (casadi.DM(sparse.csc_matrix(unit * matrix)) for matrix in (m.M, m.A))
    model = do_mpc.model.Model("discrete", "SX")
    y, u, after = (model.set_variable(kind, kind[1], (m.size, 1)) for kind in ("_x", "_u", "_z"))
    model.set_alg("step", M @ (after - y - STEP * u) + STEP * A @ after)
    model.set_rhs("x", after)
    model.setup()
    controller = do_mpc.controller.MPC(model)
    settings = controller.settings
    settings.n_horizon, settings.t_step, settings.store_full_solution = STEPS, STEP, False
    settings.supress_ipopt_output()
    for name in ("jac_c_constant", "jac_d_constant", "hessian_constant", "warm_start_init_point"):
        settings.nlpsol_opts[f"ipopt.{name}"] = "yes"
    y, u = model.x["x"], model.u["u"]
    tracking = y.T @ M @ y / 2 - casadi.dot(casadi.DM(unit * m.q), y)
    controller.set_objective(lterm=tracking + ALPHA * u.T @ M @ u / 2, mterm=tracking)
    controller.set_rterm(u=0)
    controller.setup()
    controller.set_initial_guess()
    return lambda state: controller.make_step(state).ravel()


def monolithic(problem: mpc.Problem, options: dict[str, object]) -> np.ndarray:
    """All controls, from the system in y and p that MUMPS factorises whole."""
    m = Matrices(problem)
    system, given = optimality_system(m)
    matrix = PETSc.Mat().createAIJ(system.shape, csr=(system.indptr, system.indices, system.data))
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    ksp = solver_for(
        matrix, {"ksp_type": "preonly", "pc_factor_mat_solver_type": "mumps"} | options
    )
    solution, load = matrix.createVecs()
    load.array[:] = given
    ksp.solve(load, solution)
    controls = np.zeros((STEPS, len(m.free)))
    controls[:, m.free] = solution.array.reshape(2, STEPS, -1)[1] / np.sqrt(ALPHA)
    for item in (ksp, solution, load, matrix):
        item.destroy()
    return controls


def by_dolfinx_adjoint(problem: mpc.Problem, is_done: Callable[[np.ndarray], bool]) -> np.ndarray:
    """All controls, by L-BFGS in the L2 scaling. It is stopped as soon as it is accurate enough."""
    import dolfinx_adjoint as adjoint
    import pyadjoint

    pyadjoint.set_working_tape(pyadjoint.Tape())
    V, dx = problem.space, ufl.dx
    y, before, u = (adjoint.Function(V) for _ in range(3))
    w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    step = adjoint.LinearProblem(
        ((1 / STEP - 5) * w * v + 0.1 * ufl.inner(ufl.grad(w), ufl.grad(v))) * dx,
        (before / STEP + u) * v * dx,
        u=y,
        bcs=walls(problem),
        petsc_options=CHOLESKY,
        adjoint_petsc_options=CHOLESKY,
    )
    running = STEP * ((y - plateau(0, ufl.SpatialCoordinate(V.mesh))) ** 2 + ALPHA * u**2) / 2 * dx
    controls, cost = [adjoint.Function(V) for _ in range(STEPS)], 0.0
    for control in controls:
        adjoint.assign(control, u)
        step.solve()
        cost += adjoint.assemble_scalar(running)
        adjoint.assign(y, before)
    reduced = pyadjoint.ReducedFunctional(cost, [pyadjoint.Control(c) for c in controls])
    scale = 1 / np.sqrt(ALPHA * STEP * fem.assemble_vector(fem.form(v * dx)).array)

    def evaluate(scaled: np.ndarray) -> tuple[float, np.ndarray]:
        for control, values in zip(controls, scale * scaled.reshape(STEPS, -1), strict=True):
            control.x.array[:] = values
        value = float(reduced(controls))
        return value, np.ravel([scale * gradient.x.array for gradient in reduced.derivative()])

    def stop_if_done(scaled: np.ndarray) -> None:
        if is_done(scale * scaled.reshape(STEPS, -1)):
            raise StopIteration

    found = optimize.minimize(
        evaluate,
        np.zeros(STEPS * len(scale)),
        jac=True,
        method="L-BFGS-B",
        callback=stop_if_done,
        options={"maxcor": 50, "ftol": 0, "gtol": 0, "maxiter": 1000},
    )
    return scale * found.x.reshape(STEPS, -1)
