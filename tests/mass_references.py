"""Dense solutions of the problems in mass_cases.py, on one rank.

Only the residual and the cost are compiled. Every derivative is a difference of their values,
and every vector is in the order of `cases.values`.
"""

import functools

from mpi4py import MPI

import numpy as np
import ufl
from cases import gauss_points, values
from dolfinx import fem
from mass_cases import CASES, component_numbers, nodal
from references import minimum
from scipy import integrate, linalg

# The Butcher matrices of Radau IIA. Their row sums are the stages, their last rows the weights.
BUTCHER = {"euler": np.ones((1, 1)), "dg1": np.array([[5, -1], [9, 3]]) / 12}
# From the values at the stages to those at the interval's ends, where limits are imposed.
ENDS = {"euler": np.ones((1, 1)), "dg1": np.array([[1.5, -0.5], [0, 1]])}


def jacobian(function, point, step=1.0):
    """Exact for a quadratic function."""
    changes = [function(point + e) - function(point - e) for e in step * np.eye(len(point))]
    return np.transpose(changes) / (2 * step)


def stages(times, scheme):
    """Their times and their weights."""
    steps, butcher = np.diff(times)[:, None], BUTCHER[scheme]
    points = times[1:, None] - steps * (1 - butcher.sum(axis=1))
    return points.ravel(), (steps * butcher[-1]).ravel()


def order_of(function):
    function.x.array[:] = np.arange(len(function.x.array))
    return values(function).astype(int)


@functools.cache
def dense_model(name):
    return Model(CASES[name](MPI.COMM_SELF))


class Model:
    """The equations R(t, y, y_t, u) = 0 and the cost of a case on COMM_SELF."""

    def __init__(self, case):
        self.case, space = case, case.y.function_space
        self._rate, self._order = fem.Function(space), order_of(case.y)
        is_field = isinstance(case.u, fem.Function)
        self._controls = case.u.x.array if is_field else case.u.value
        self._control_order = order_of(case.u) if is_field else np.arange(len(self._controls))
        self.n, self.m = len(self._order), len(self._controls)
        self._residual = fem.form(ufl.action(case.mass, self._rate) + case.dynamics)
        self._cost = fem.form(case.cost)
        self.components = component_numbers(space)
        self.initial = values(nodal(space, case.initial))
        self._x = np.array([values(nodal(space, lambda x, i=i: [x[i]] * 3)) for i in range(2)])
        self._sides = [
            (side, k, side.where(self._x) & (self.components == component))
            for side in case.sides
            for k, component in enumerate(side.components)
        ]
        self.free = np.ones(self.n, dtype=bool)
        for _, _, rows in self._sides:
            self.free &= ~rows

    def _set(self, t, y, u):
        self.case.t.value = t
        self.case.y.x.array[self._order], self._controls[self._control_order] = y, u

    @functools.cached_property
    def output(self):
        """The case's linear output, as a row."""
        form = fem.form(self.case.output)

        def value(y):
            self._set(0, y, 0)
            return fem.assemble_scalar(form)

        return jacobian(value, np.zeros(self.n))

    def cost(self, t, y, u):
        self._set(t, y, u)
        return fem.assemble_scalar(self._cost)

    def residual(self, t, y, rate, u):
        """A Dirichlet row has y less its value. An enclosed flow's last, redundant row has ∫ p."""
        self._set(t, y, u)
        self._rate.x.array[self._order] = rate
        rows = fem.assemble_vector(self._residual).array[self._order]
        for side, k, fixed in self._sides:
            rows[fixed] = y[fixed] - (side.value(t, self._x[:, fixed], u)[k] if side.value else 0)
        if self.case.is_enclosed:
            rows[-1] = self.output @ y
        return rows

    def linearised(self, t, y, rate, u, step=1.0):
        """The residual's derivatives by y, by y_t and by u."""
        return (
            jacobian(lambda y: self.residual(t, y, rate, u), y, step),
            jacobian(lambda rate: self.residual(t, y, rate, u), rate),
            jacobian(lambda u: self.residual(t, y, rate, u), u),
        )

    @functools.cached_property
    def matrices(self):
        """A, M and B of M y_t + A y + B u = 0, which is the equation linearised at rest."""
        return self.linearised(0, np.zeros(self.n), np.zeros(self.n), np.zeros(self.m))

    @functools.cached_property
    def quadratic(self):
        """The cost is w H w / 2 + g w + c, with w = (y, u)."""

        def cost(w):
            return self.cost(0, w[: self.n], w[self.n :])

        units = np.eye(self.n + self.m)
        c, single, H = cost(0 * units[0]), np.array([cost(e) for e in units]), 0 * units
        for i, j in zip(*np.triu_indices(len(units)), strict=True):
            H[i, j] = H[j, i] = cost(units[i] + units[j]) - single[i] - single[j] + c
        return H, single - c - np.diag(H) / 2, c

    @functools.cached_property
    def kernels(self):
        """The directions that have no inertia, and the combinations of rows that have none."""
        M, embedding = self.matrices[1], np.eye(self.n)[:, self.free]
        return embedding @ linalg.null_space(M @ embedding), linalg.null_space(M.T)

    def consistent(self, y, u=None):
        """y after an impulse of the multipliers that brings it onto the algebraic equations.

        Those must be affine in what changes. A pressure stays as it is.
        """
        u, rest = np.zeros(self.m) if u is None else u, np.zeros(self.n)
        (A, M, _), (N, W) = self.matrices, self.kernels
        matrix = np.block([[M, A @ N], [W.T @ A, np.zeros((W.shape[1], N.shape[1]))]])
        load = np.append(rest, -W.T @ self.residual(0, y, rest, u))
        return y + linalg.lstsq(matrix, load, cond=1e-11)[0][: self.n]

    def march(self, times, scheme, controls):
        """The states at the stages and the cost, by Newton's method on each interval."""
        (points, weights), size = stages(times, scheme), len(BUTCHER[scheme])
        before, states = self.consistent(self.initial), []
        for k, step in enumerate(np.diff(times)):
            here = slice(size * k, size * (k + 1))
            D, Y = linalg.inv(step * BUTCHER[scheme]), np.tile(before, (size, 1))
            for iteration in range(60):
                arguments = list(
                    zip(points[here], Y, D @ (Y - before), controls[here], strict=True)
                )
                if iteration % 6 == 0:
                    A, M, _ = zip(*(self.linearised(*a, 1e-4) for a in arguments), strict=True)
                    inertia = linalg.block_diag(*M) @ np.kron(D, np.eye(self.n))
                    factors = linalg.lu_factor(linalg.block_diag(*A) + inertia)
                rows = np.concatenate([self.residual(*a) for a in arguments])
                change = linalg.lu_solve(factors, rows).reshape(Y.shape)
                Y = Y - change
                if np.abs(change).max() < 1e-12 * np.abs(Y).max():
                    break
            else:
                raise AssertionError("The reference's Newton method has not converged.")
            before = Y[-1]
            states.extend(Y)
        costs = [self.cost(*a) for a in zip(points, states, controls, strict=True)]
        return np.array(states), weights @ costs

    def gradient(self, times, scheme, states, controls, adjoints):
        """The cost's derivative by the controls at the stages, if `adjoints` are right."""
        rows = [
            jacobian(functools.partial(self.cost, t, y), u) - p @ self.matrices[2]
            for t, y, u, p in zip(stages(times, scheme)[0], states, controls, adjoints, strict=True)
        ]
        return stages(times, scheme)[1][:, None] * rows


class Program:
    """A linear model's discrete problem, condensed into the controls at all stages."""

    def __init__(self, model, times, scheme, initial):
        self.model, self._steps, self._size = model, np.diff(times), len(BUTCHER[scheme])
        (A, M, B), (H, g, c) = model.matrices, model.quadratic
        size, n, m = self._size, model.n, model.m
        self.points, weights = stages(times, scheme)
        # States and controls are matrices that act on (all controls, 1).
        count = len(weights) * m
        self._u = np.eye(count, count + 1).reshape(-1, m, count + 1)
        before, states = np.outer(model.consistent(initial), np.eye(count + 1)[-1]), []
        for k, step in enumerate(self._steps):
            D = linalg.inv(step * BUTCHER[scheme])
            loads = np.kron(D.sum(axis=1)[:, None], M @ before)
            loads -= np.vstack(B @ self._u[size * k : size * (k + 1)])
            Y = linalg.solve(np.kron(D, M) + np.kron(np.eye(size), A), loads)
            states.extend(Y.reshape(size, n, -1))
            before = states[-1]
        self._y = np.array(states)
        w = np.concatenate([self._y, self._u], axis=1)
        self._hessian = np.tensordot(weights[:, None, None] * w, H @ w, ([0, 1], [0, 1]))
        self._gradient, self._offset = weights @ (g @ w), weights.sum() * c
        to_ends = np.kron(np.eye(len(self._steps)), ENDS[scheme])
        y, u = (np.tensordot(to_ends, rows, 1) for rows in (self._y, self._u))
        self._changes = np.diff(u, axis=0, prepend=0)
        self._quantities = {
            "control": u,
            "state": y[:, model.free & (model.components == 0)],
            "rate": self._changes[size - 1 :: size] / self._steps[:, None, None],
        }
        self._at_ends = y

    def _rows(self, limit):
        rows = self.model.output @ self._at_ends if limit == "output" else self._quantities[limit]
        return rows.reshape(-1, rows.shape[-1])

    def peak(self, limit, controls):
        """The largest size of what `limit` is about."""
        return np.abs(self._rows(limit) @ np.append(controls, 1)).max()

    def optimum(self, **limits):
        """The cost, and the states and controls at the stages. Each limit bounds a size."""
        hessian = self._hessian[:-1, :-1]
        gradient = self._hessian[-1, :-1] + self._gradient[:-1]
        if limits:
            has_no_jumps = "rate" in limits and self._size == 2
            tied = (
                np.vstack(self._changes[::2]) if has_no_jumps else np.zeros((0, len(hessian) + 1))
            )
            rows, bounds = [tied], [np.zeros(len(tied))]
            for limit, bound in limits.items():
                rows += [self._rows(limit) / bound, -self._rows(limit) / bound]
                bounds.append(np.ones(2 * len(rows[-1])))
            rows, bounds = np.vstack(rows), np.concatenate(bounds)
            found = minimum(hessian, gradient, rows[:, :-1], bounds - rows[:, -1], len(tied)).x
        else:
            found = linalg.solve(hessian, -gradient)
        w = np.append(found, 1)
        cost = w @ self._hessian @ w / 2 + self._gradient @ w + self._offset
        return cost, self._y @ w, self._u @ w


class Solenoidal:
    """A flow's velocity as Z z + L u, with both free of divergence and orthonormal in the mass.

    Z vanishes on the walls, and L takes the actuators' boundary values. So z does not jump with u.
    """

    def __init__(self, model):
        self.model, (A, M, B) = model, model.matrices
        self.is_velocity = velocity = model.components < 2
        algebraic, embedding = ~(velocity & model.free), np.eye(model.n)[:, velocity]
        Z = embedding @ linalg.null_space(A[algebraic] @ embedding)
        self.Z = Z @ linalg.inv(linalg.cholesky(Z.T @ M @ Z))
        L = -embedding @ linalg.lstsq(A[algebraic] @ embedding, B[algebraic], cond=1e-11)[0]
        self.L = L - self.Z @ self.Z.T @ M @ L
        self.start = self.Z.T @ M @ model.initial

    def slope(self, t, z, u):
        y = self.Z @ z + self.L @ u
        return -self.Z.T @ self.model.residual(t, y, 0 * y, u)

    def state(self, t, z, u, u_t=None):
        """With the pressure that balances the momentum equations."""
        y, rate = self.Z @ z + self.L @ u, self.Z @ self.slope(t, z, u)
        rate = rate if u_t is None else rate + self.L @ u_t
        y[~self.is_velocity] = -self._pressures @ self.model.residual(t, y, rate, u)
        return y

    @functools.cached_property
    def _pressures(self):
        return linalg.pinv(self.model.matrices[0][:, ~self.is_velocity])


class Regulator:
    """The optimum of a Stokes flow in continuous time, if the cost does not read the pressure."""

    def __init__(self, model, horizon):
        self.flow, self.horizon = Solenoidal(model), horizon
        Z, L, (A, _, B), (H, g, c) = self.flow.Z, self.flow.L, model.matrices, model.quadratic
        k = Z.shape[1]
        T = np.block([[Z, L], [np.zeros((model.m, k)), np.eye(model.m)]])
        H, g = T.T @ H @ T, g @ T
        # With x = (z, 1): x_t = F x + G u, and the cost is x Q x / 2 + x S u + u R u / 2.
        F, G = linalg.block_diag(-Z.T @ A @ Z, 0), np.pad(-Z.T @ (A @ L + B), ((0, 1), (0, 0)))
        Q = np.block([[H[:k, :k], g[:k, None]], [g[:k], 2 * c]])
        S, R = np.vstack([H[:k, k:], g[k:]]), linalg.inv(H[k:, k:])

        def gain(P):
            return -R @ (P @ G + S).T

        def change(P):
            """Backward in time."""
            return F.T @ P + P @ F + Q + (P @ G + S) @ gain(P)

        def solved(slope, span, start):
            options = {"rtol": 1e-10, "atol": 1e-12, "dense_output": True}
            return integrate.solve_ivp(slope, span, start, "DOP853", **options).sol

        flat = solved(lambda t, P: -change(P.reshape(Q.shape)).ravel(), (horizon, 0), 0 * Q.ravel())

        def law(t, x):
            """u, u_t and x_t."""
            P = flat(t).reshape(Q.shape)
            u = gain(P) @ x
            x_t = F @ x + G @ u
            return u, gain(P) @ x_t + R @ G.T @ change(P) @ x, x_t

        start = np.append(self.flow.start, 1)
        self._law, self._x = law, solved(lambda t, x: law(t, x)[2], (0, horizon), start)
        self.cost = start @ flat(0).reshape(Q.shape) @ start / 2

    def at(self, times):
        """The states and the controls."""
        laws = [(t, self._x(t)[:-1], *self._law(t, self._x(t))[:2]) for t in times]
        return np.array([self.flow.state(*a) for a in laws]), np.array([a[2] for a in laws])


@functools.cache
def regulator(name):
    return Regulator(dense_model(name), 1.0)


def integrated(model, times, controls):
    """SciPy's states at the ends of the windows, and its cost, for one control in each window."""
    if model.components.max() == 2:
        flow = Solenoidal(model)
        z, slope, state = flow.start, flow.slope, flow.state
    else:
        z, moves = model.initial, model.matrices[1].any(axis=0)

        def state(t, z, u):
            return z if moves.all() else model.consistent(z, u)

        def slope(t, z, u):
            """A Dirichlet row is differentiated in time. An algebraic component is left alone."""
            y = state(t, z, u)
            rows = model.residual(t, y, 0 * y, u)
            M = jacobian(lambda rate: model.residual(t, y, rate, u), 0 * y)
            drift = jacobian(lambda t: model.residual(t[0], y, 0 * y, u), np.array([t]), 1e-4)
            M, rows = M + np.diag(~model.free | ~moves), np.where(model.free, rows, drift[:, 0])
            return linalg.solve(M, -rows * moves)

    states, cost = [], 0.0
    for k, u in enumerate(controls):
        span, options = times[k : k + 2], {"rtol": 1e-9, "atol": 1e-11, "dense_output": True}
        path = integrate.solve_ivp(slope, span, z, "DOP853", args=(u,), **options).sol
        points, weights = gauss_points(path.ts)
        cost += weights @ [model.cost(t, state(t, path(t), u), u) for t in points]
        z = path(span[1])
        states.append(state(span[1], z, u))
    return np.array(states), cost
