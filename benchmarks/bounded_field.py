"""Test 1 with a bounded field and a bounded state, beside sparse interior-point solvers."""

import sys
import time

from mpi4py import MPI  # noqa: F401

import casadi
import clarabel
import numpy as np
import piqp
from dolfinx import fem
from peers import ALPHA, STEP, Matrices
from problems import HORIZON, unstable
from report import report, require_agreement
from scipy import sparse
from yardstick import STEPS

import mpc_fenicsx as mpc

MOST, HOTTEST = 25.0, 3.5
TRIAL_CELLS = 24  # All peers run on these. On the real mesh each takes from 13 minutes to hours.


def problem(cells: int) -> mpc.Problem:
    return unstable(2, cells, control_bounds=(-MOST, MOST), state_bounds=(None, HOTTEST))


class Program:
    """In the state and the control at all nodes, scaled so that the entries are about one."""

    def __init__(self, cells: int) -> None:
        given = problem(cells)
        m, steps = Matrices(given), sparse.eye(STEPS)
        mass = fem.assemble_matrix(fem.form(given.mass)).to_scipy()
        unit, self.states, self.controls = 1 / m.M.diagonal().max(), STEPS * m.size, mass.shape[0]
        self.H = sparse.csc_matrix(
            unit * sparse.block_diag([m.masses, ALPHA * sparse.kron(steps, mass)])
        )
        self.g = np.append(-unit * np.tile(m.q, STEPS), np.zeros(STEPS * self.controls))
        self.A = sparse.csc_matrix(
            unit * STEP * sparse.hstack([m.L, -sparse.kron(steps, mass[m.free])])
        )
        sizes = self.states, STEPS * self.controls
        self.lower, self.upper = (
            np.repeat([-np.inf, -MOST], sizes),
            np.repeat([HOTTEST, MOST], sizes),
        )
        for matrix in (self.H, self.A):
            matrix.eliminate_zeros()


def by_ipopt(p: Program, **settings: object) -> np.ndarray:
    x, H, A = casadi.MX.sym("x", len(p.g)), casadi.DM(p.H), casadi.DM(p.A)
    weight, forces, none = casadi.MX.sym("w"), casadi.MX.sym("l", p.states), casadi.MX.sym("p", 0)
    constant = dict.fromkeys(("hessian_constant", "jac_c_constant", "jac_d_constant"), "yes")
    options = {
        "hess_lag": casadi.Function("H", [x, none, weight, forces], [weight * casadi.triu(H)]),
        "jac_g": casadi.Function("A", [x, none], [A @ x, A]),
        "print_time": False,
        "ipopt": {"print_level": 0, "sb": "yes", "mehrotra_algorithm": "yes"} | constant | settings,
    }
    nlp = {"x": x, "f": casadi.dot(x, H @ x / 2 + p.g), "g": A @ x}
    return (
        casadi.nlpsol("field", "ipopt", nlp, options)(lbx=p.lower, ubx=p.upper, lbg=0, ubg=0)["x"]
        .full()
        .ravel()
    )


def by_clarabel(p: Program, method: str) -> np.ndarray:
    settings, bounded = clarabel.DefaultSettings(), np.isfinite(p.lower)
    settings.verbose, settings.direct_solve_method, settings.max_threads = False, method, 1
    settings.tol_gap_rel = settings.tol_gap_abs = 1e-10
    units = sparse.eye(len(p.g), format="csr")
    rows = sparse.vstack([p.A, units, -units[bounded]], format="csc")
    limits = np.concatenate([np.zeros(p.states), p.upper, -p.lower[bounded]])
    cones = [clarabel.ZeroConeT(p.states), clarabel.NonnegativeConeT(len(limits) - p.states)]
    return np.array(
        clarabel.DefaultSolver(sparse.triu(p.H, format="csc"), p.g, rows, limits, cones, settings)
        .solve()
        .x
    )


def by_piqp(p: Program) -> np.ndarray:
    solver = piqp.SparseSolver()
    solver.setup(p.H, p.g, p.A, np.zeros(p.states), x_l=p.lower, x_u=p.upper)
    solver.solve()
    return solver.result.x


PEERS = {
    "IPOPT, MUMPS with METIS": lambda p: by_ipopt(p, mumps_pivot_order=5, tol=1e-7),
    "IPOPT, MUMPS with AMF": lambda p: by_ipopt(p, mumps_pivot_order=2, tol=1e-7),
    "Clarabel, faer": lambda p: by_clarabel(p, "faer"),
    "Clarabel, QDLDL": lambda p: by_clarabel(p, "qdldl"),
    "PIQP": by_piqp,
}


def compare(cells: int, names: list[str]) -> dict[str, float]:
    """Each peer's time over ours. Both sides start from compiled forms."""
    start = time.perf_counter()
    plan = mpc.solve(problem(cells), horizon=HORIZON, grid=mpc.Uniform(STEPS + 1), scheme="euler")
    ours, ratios = time.perf_counter() - start, {}
    print(f"{cells} × {cells} cells: {ours:.3g} s", flush=True)
    expected = np.concatenate([plan.control(t).x.array for t in plan.times[1:]])
    for name in names:
        start = time.perf_counter()
        program = Program(cells)
        found = PEERS[name](program)[program.states :]
        ratios[name] = (time.perf_counter() - start) / ours
        require_agreement(name, np.linalg.norm(found - expected) / np.linalg.norm(expected), 1e-3)
        report(f"{name}, over ours", ratios[name], least=None if cells == TRIAL_CELLS else 10)
    return ratios


if __name__ == "__main__":
    compare(4, [])
    compare(TRIAL_CELLS, list(PEERS))
    compare(64, sys.argv[1:] or ["IPOPT, MUMPS with METIS"])
