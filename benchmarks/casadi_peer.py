"""The discrete problem of scheme="euler", in the full space, for IPOPT with exact Hessians."""

import time
from collections.abc import Iterator
from typing import NamedTuple

from mpi4py import MPI  # noqa: F401

import casadi as ca
import numpy as np
import ufl
from casadi_forms import Interpreter
from scipy import interpolate, sparse
from scipy.sparse.linalg import spsolve

import mpc_fenicsx as mpc

COLD = {
    "tol": 1e-6,
    "print_level": 0,
    "sb": "yes",
    "max_iter": 300,
    "nlp_scaling_method": "none",  # All is scaled here.
    "mumps_pivot_order": 5,  # METIS. MUMPS's own choice is up to several times as slow.
}
PUSHES = "bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mult_bound_push"
WARM = COLD | {"warm_start_init_point": "yes", "mu_init": 1e-6}
WARM |= {f"warm_start_{name}": 1e-6 for name in PUSHES}


class Optimum(NamedTuple):
    cost: float
    states: np.ndarray  # One row for each interval, as for the controls.
    controls: np.ndarray
    iterations: int
    seconds: float
    evaluating: float  # The seconds in CasADi's functions. Compiling them could save no more.


class Euler:
    """A problem's implicit Euler steps, with the data and the cost at their right ends."""

    def __init__(self, problem: mpc.Problem, offsets: np.ndarray) -> None:
        if problem.constraints or problem.rate_bounds or problem.rate_cost is not None:
            raise ValueError("The peer takes no constraints and no rates.")
        self.problem, self.ends, self.steps = problem, offsets[1:], np.diff(offsets)
        self.forms = forms = Interpreter(problem)
        t, y, u = forms.t, forms.y, forms.u
        self.n, self.m = y.numel(), u.numel()
        self.initial = ca.evalf(forms.nodal(problem.initial, problem.space)).full().ravel()
        inertia = forms.assemble(ufl.action(problem.mass, problem.state))
        mass = ca.evalf(ca.jacobian(inertia, y)).sparse()
        self.forces, self.free = forms.assemble(problem.dynamics), np.ones(self.n, dtype=bool)
        for row, value in forms.boundary_values().items():
            self.forces[row], self.free[row] = y[row] - value, False
        self.mass = sparse.csc_matrix(sparse.diags(1.0 * self.free) @ mass)
        terminal = forms.assemble(problem.terminal_cost) if problem.terminal_cost else ca.SX(0)
        self.running = ca.Function("running", [t, y, u], [forms.assemble(problem.cost)])
        self.terminal = ca.Function("terminal", [t, y], [terminal])
        self.linearised = ca.Function("step", [t, y, u], [self.forces, ca.jacobian(self.forces, y)])
        self.limits = ca.Function("limits", [t], [self._limit(0), self._limit(1)])

    def _limit(self, side: int) -> ca.SX:
        problem, parts, none = self.problem, [], (-np.inf, np.inf)[side]
        for bounds, space, size in (
            (problem.state_bounds, problem.space, self.n),
            (problem.control_bounds, problem.control_space, self.m),
        ):
            if bounds and bounds[side]:
                present = self.forms.nodal(bounds[side].present, space)
                parts.append(ca.if_else(present, self.forms.nodal(bounds[side].value, space), none))
            else:
                parts.append(ca.SX(np.full(size, none)))
        return ca.vertcat(*parts)

    def bounds(self, start: float) -> list[np.ndarray]:
        """The lower and the upper ones of (y, u), with a row for each interval."""
        return [side.full().T for side in self.limits(start + self.ends[None])]

    def cost(self, start: float, states: np.ndarray, controls: np.ndarray) -> float:
        running = self.running(start + self.ends[None], states.T, controls.T) @ self.steps
        return float(running + self.terminal(start + self.ends[-1], states[-1]))

    def simulate(
        self, controls: np.ndarray, start: float = 0.0, state: np.ndarray | None = None
    ) -> tuple[float, np.ndarray]:
        """The cost and the states under `controls`, by Newton's method."""
        states = [self.initial if state is None else state]
        for t, step, u in zip(start + self.ends, self.steps, controls, strict=True):
            y = states[-1]
            for _ in range(100):
                forces, jacobian = self.linearised(t, y, u)
                residual = self.mass @ (y - states[-1]) / step + forces.full().ravel()
                update = spsolve(self.mass / step + jacobian.sparse(), residual)
                y = y - update
                if abs(update).max() <= 1e-9 * abs(y).max():
                    break
            else:
                raise RuntimeError(f"The peer's Euler step to t = {t:g} did not converge.")
            states.append(y)
        return self.cost(start, np.array(states[1:]), controls), np.array(states[1:])


class Ipopt:
    """The first `solve` starts cold, and each further one from the last primal and dual values.

    These are moved along with the horizon. Fatrop, whose stages are dense, is far slower.
    """

    def __init__(self, euler: Euler) -> None:
        self.euler, self.last = euler, None
        n, components = euler.n, euler.problem.space.dofmap.bs
        sizes = np.resize(abs(euler.initial).reshape(-1, components).max(axis=0), n)
        limits = np.nan_to_num(abs(np.vstack(euler.bounds(0.0))[:, n:]), posinf=0).max(axis=0)
        self.scales = np.append(sizes, limits)
        self.scales[self.scales == 0] = 1
        nlp, derivatives = self._transcribe()
        common = derivatives | {"print_time": False, "record_time": True, "calc_lam_p": False}
        common |= {"no_nlp_grad": True}
        self.cold = ca.nlpsol("cold", "ipopt", nlp, common | {"ipopt": COLD})
        self.warm = ca.nlpsol("warm", "ipopt", nlp, common | {"ipopt": WARM})

    def _transcribe(self) -> tuple[dict[str, ca.MX], dict[str, ca.Function]]:
        """One stage is differentiated as SX, and mapped over time. All as SX is no faster."""
        euler, forms, n, count = self.euler, self.euler.forms, self.euler.n, len(self.euler.steps)
        t, z, dual = forms.t, ca.SX.sym("z", n + euler.m), ca.SX.sym("dual", n)
        h, running, final = ca.SX.sym("h"), ca.SX.sym("running"), ca.SX.sym("final")
        y, u = ca.vertsplit(z * self.scales, [0, n, z.numel()])
        # Each row is a change of its scaled unknown.
        rows = 1 / np.where(euler.free, euler.mass @ self.scales[:n], self.scales[:n])
        inertia = sparse.diags(rows) @ euler.mass @ sparse.diags(self.scales[:n])
        inertia = ca.DM(sparse.csc_matrix(inertia @ sparse.eye(n, z.numel())))
        forces = ca.Function("forces", [t, forms.y, forms.u], [euler.forces])(t, y, u)
        forces *= rows * (h * ca.DM(1.0 * euler.free) + 1.0 * ~euler.free)
        cost = running * h * euler.running(t, y, u) + final * euler.terminal(t, y)

        x, p = ca.MX.sym("x", z.numel() * count), ca.MX.sym("p", 2 + n)
        start, weight, state = p[0], p[1], p[2:]
        by_cost, by_rows = ca.MX.sym("by_cost"), ca.MX.sym("by_rows", n * count)
        stages = ca.reshape(x, -1, count)

        def mapped(e: ca.SX, factor: ca.MX, duals: ca.MX | float = 0.0) -> ca.MX:
            stage = ca.Function("stage", [t, h, z, running, final, dual], [e], {"cse": True})
            times, last = start + ca.DM(euler.ends).T, factor * ca.DM(np.eye(count)[-1:])
            return stage.map(count)(times, euler.steps[None], stages, factor, last, duals)

        def diagonal(blocks: ca.MX) -> ca.MX:
            return ca.diagcat(*ca.horzsplit(blocks, z.numel()))

        change = ca.kron(ca.sparsify(ca.DM(np.eye(count) - np.eye(count, k=-1))), inertia)
        first = ca.vertcat(inertia[:, :n] @ (state / self.scales[:n]), ca.DM(n * (count - 1), 1))
        f = ca.sum2(mapped(cost, weight))
        g = change @ x - first + ca.vec(mapped(forces, weight))
        jacobian = change + diagonal(mapped(ca.jacobian(forces, z), weight))
        hessian = ca.triu(ca.hessian(cost + ca.dot(dual, forces), z)[0])
        hessian = diagonal(mapped(hessian, weight * by_cost, ca.reshape(by_rows, n, count)))
        gradient = ca.densify(ca.vec(mapped(ca.gradient(cost, z), weight)))
        return {"x": x, "p": p, "f": f, "g": g}, {
            "grad_f": ca.Function("grad_f", [x, p], [f, gradient]),
            "jac_g": ca.Function("jac_g", [x, p], [g, jacobian]),
            "hess_lag": ca.Function("hess_lag", [x, p, by_cost, by_rows], [hessian]),
        }

    def _starts(
        self, start: float, state: np.ndarray, controls: np.ndarray, guess: np.ndarray | None
    ) -> Iterator[tuple[ca.Function, dict[str, np.ndarray]]]:
        """Solvers with their guesses, in the order in which they are tried."""
        euler = self.euler
        if self.last is not None:
            before, found = self.last
            times = np.minimum(euler.ends + start - before, euler.ends[-1])
            moved = interpolate.make_interp_spline(euler.ends, np.eye(len(times)), k=1)(times)
            yield self.warm, {f"{name}0": (moved @ rows).ravel() for name, rows in found.items()}
        states = np.tile(state, (len(controls), 1))
        # The scaled cost is about one for each unknown, so that its gradient is near one.
        self.weight = states.size / (abs(euler.cost(start, states, controls)) or 1.0)
        if guess is not None:
            yield self.warm, {"x0": (guess / self.scales).ravel()}
        yield self.cold, {"x0": (np.hstack([states, controls]) / self.scales).ravel()}
        states = euler.simulate(controls, start, state)[1]
        yield self.cold, {"x0": (np.hstack([states, controls]) / self.scales).ravel()}

    def solve(
        self, start: float = 0.0, state: np.ndarray | None = None, guess: np.ndarray | None = None
    ) -> Optimum:
        """`guess` has (y, u) for each interval, and replaces the cold start."""
        euler, n, began = self.euler, self.euler.n, time.perf_counter()
        state, (lower, upper) = euler.initial if state is None else state, euler.bounds(start)
        box = {"lbx": (lower / self.scales).ravel(), "ubx": (upper / self.scales).ravel()}
        iterations, evaluating = 0, 0.0
        for solver, first in self._starts(start, state, np.clip(0, lower, upper)[:, n:], guess):
            found = solver(p=np.r_[start, self.weight, state], lbg=0, ubg=0, **box, **first)
            stats = solver.stats()
            iterations += stats["iter_count"]
            evaluating += sum(value for key, value in stats.items() if key.startswith("t_wall_nlp"))
            if stats["success"]:
                break
        else:
            raise RuntimeError(f"IPOPT failed: {stats['return_status']}.")
        rows = {
            name: found[name].full().reshape(len(lower), -1) for name in ("x", "lam_x", "lam_g")
        }
        self.last, values = (start, rows), rows["x"] * self.scales
        cost, seconds = float(found["f"]) / self.weight, time.perf_counter() - began
        return Optimum(cost, values[:, :n], values[:, n:], iterations, seconds, evaluating)
