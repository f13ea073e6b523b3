"""Independent solutions on one rank, from plain DOLFINx assembly and SciPy or Clarabel."""

import inspect

import clarabel
import numpy as np
import ufl
from cases import values
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from scipy import integrate, linalg, sparse

MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def compiled(form):
    """DOLFINx 0.9 wants the same tags on all integrals of one type, the untagged too."""
    tags = {i.integral_type(): i.subdomain_data() for i in form.integrals() if i.subdomain_data()}
    integrals = [
        i.reconstruct(subdomain_data=tags.get(i.integral_type())) for i in form.integrals()
    ]
    return fem.form(ufl.Form(integrals) if tags else form)


def solved(system, options=MUMPS):
    """The solution of one of space_time's systems."""
    named = "petsc_options_prefix" in inspect.signature(LinearProblem).parameters
    prefix = {"petsc_options_prefix": "reference_"} if named else {}  # Not in DOLFINx 0.9.
    return LinearProblem(
        system.a, system.L, bcs=system.bcs, petsc_options=options, **prefix
    ).solve()


def dense(form):
    return fem.assemble_matrix(compiled(form)).to_dense()


class Semidiscrete:
    """A problem's forms, evaluated at given values of its own symbols."""

    def __init__(self, problem):
        self.problem, self.y, self.u = problem, problem.state, problem.control
        self.is_field = isinstance(self.u, fem.Function)
        self.control_values = self.u.x.array if self.is_field else self.u.value.reshape(-1)
        self.n, self.m = len(self.y.x.array), len(self.control_values)
        self.mass = dense(problem.mass)
        self._dynamics, self._cost = compiled(problem.dynamics), compiled(problem.cost)
        self._by_y = compiled(ufl.derivative(problem.cost, self.y))
        self._terminal = problem.terminal_cost
        self._by_u = self.is_field and compiled(ufl.derivative(problem.cost, self.u))
        self._expressions = {}
        self.fixed = np.zeros(self.n, dtype=bool)
        self._conditions = []
        for condition in problem.bcs:
            if isinstance(condition, fem.DirichletBC):
                dofs = condition.dof_indices()[0]
            else:
                dimension = problem.space.mesh.topology.dim - 1
                dofs = fem.locate_dofs_topological(problem.space, dimension, condition.facets)
            self.fixed[dofs] = True
            self._conditions.append((condition, dofs))

    def at(self, t, w):
        self.problem.time.value = t
        self.y.x.array[:], self.control_values[:] = w[: self.n], w[self.n :]

    def nodal(self, expression, space):
        if not ufl.domain.extract_domains(expression):
            entries = [
                float(expression[i] if i else expression) for i in np.ndindex(expression.ufl_shape)
            ]
            return np.resize(entries, self.n if space is self.problem.space else self.m)
        if id(expression) not in self._expressions:
            points = space.element.interpolation_points
            points = points() if callable(points) else points
            self._expressions[id(expression)] = fem.Expression(
                expression, points, comm=space.mesh.comm
            )
        function = fem.Function(space)
        function.interpolate(self._expressions[id(expression)])
        return function.x.array

    def equations(self, t, w):
        """The dynamics; in the Dirichlet rows, y less its boundary value."""
        self.at(t, w)
        rows = fem.assemble_vector(self._dynamics).array
        boundary = np.zeros(self.n)
        for condition, dofs in self._conditions:
            if isinstance(condition, fem.DirichletBC):
                condition.set(boundary)
            else:
                boundary[dofs] = self.nodal(condition.value, self.problem.space)[dofs]
        return np.where(self.fixed, w[: self.n] - boundary, rows)

    def cost(self, t, w):
        self.at(t, w)
        return fem.assemble_scalar(self._cost)

    def gradient(self, t, w):
        self.at(t, w)
        by_y = fem.assemble_vector(self._by_y).array
        if self.is_field:
            return np.append(by_y, fem.assemble_vector(self._by_u).array)
        steps = np.eye(self.n + self.m)[self.n :] / 10
        return np.append(by_y, [5 * (self.cost(t, w + e) - self.cost(t, w - e)) for e in steps])

    def affine(self, function, t):
        """The matrix and the offset of an affine function of w = (y, u)."""
        offset = function(t, np.zeros(self.n + self.m))
        return np.transpose([function(t, e) - offset for e in np.eye(self.n + self.m)]), offset

    def terminal(self, t):
        """The Hessian, the gradient and the value at zero."""
        hessian, gradient = np.zeros((self.n + self.m,) * 2), np.zeros(self.n + self.m)
        if self._terminal is None:
            return hessian, gradient, 0.0
        self.at(t, gradient)
        by_y = ufl.derivative(self._terminal, self.y)
        hessian[: self.n, : self.n] = dense(ufl.derivative(by_y, self.y))
        gradient[: self.n] = fem.assemble_vector(compiled(by_y)).array
        return hessian, gradient, fem.assemble_scalar(compiled(self._terminal))

    def sorted_values(self, w):
        """In the order of `cases.values`."""
        self.at(0, w)
        return values(self.y), values(self.u) if self.is_field else w[self.n :].copy()


def quadratic_program(problem, times, scheme, held=0):
    """The cost, and (y, u) at each interval's end, of a linear-quadratic problem.

    "dg1" is written in the values at both ends of each interval, and needs constant data.
    The control is the same in the first `held` of them.
    """
    model = Semidiscrete(problem)
    n, width = model.n, model.n + model.m
    if scheme == "dg1":
        time_mass, change = np.array([[2, 1], [1, 2]]) / 6, np.array([[1, 1], [-1, 1]]) / 2
    else:
        time_mass = change = np.ones((1, 1))
    size, count = len(change), len(times) - 1
    inertia = np.hstack([model.mass * ~model.fixed[:, None], np.zeros((n, model.m))])
    hessians, gradients, blocks, loads, offset = [], [], [], [], 0.0
    for step, time in zip(np.diff(times), times[1:], strict=True):
        if scheme != "dg1" or not blocks:
            (H, g), (C, d) = model.affine(model.gradient, time), model.affine(model.equations, time)
        hessians.append(np.kron(step * time_mass, H))
        gradients.append(np.kron(step * time_mass.sum(axis=1), g))
        offset += step * model.cost(time, np.zeros(width))
        blocks.append(np.kron(change, inertia) + np.kron(step * time_mass, C))
        loads.append(-np.kron(step * time_mass.sum(axis=1), d))
    H, g, value = model.terminal(times[-1])
    hessians[-1][-width:, -width:] += H
    gradients[-1][-width:] += g
    loads[0][:n] += inertia[:, :n] @ model.nodal(problem.initial, problem.space)
    carry = np.kron(np.eye(size, k=size - 1), inertia)
    equalities = sparse.block_diag([sparse.coo_array(block) for block in blocks]) - sparse.kron(
        sparse.eye(count, k=-1), carry
    )
    if held:
        differences = np.diff(np.eye(held, count * size), axis=0)
        holding = sparse.kron(sparse.coo_array(differences), np.eye(model.m, width, n))
        equalities = sparse.vstack([equalities, holding])
        loads.append(np.zeros(holding.shape[0]))
    rows, limits = [equalities], loads
    for bounds, space, first, length in (
        (problem.state_bounds, problem.space, 0, n),
        (problem.control_bounds, problem.control_space, n, model.m),
    ):
        for bound, sign in zip(bounds or (), (-1, 1), strict=False):
            if bound is not None:
                chosen = model.nodal(bound.present, space) > 0
                rows.append(
                    sign
                    * sparse.kron(sparse.eye(count * size), np.eye(length, width, first)[chosen])
                )
                limits = [
                    *limits,
                    np.tile(sign * model.nodal(bound.value, space)[chosen], count * size),
                ]
    matrix, hessian = (
        sparse.vstack(rows, format="csc"),
        sparse.block_diag([sparse.coo_array(H) for H in hessians], format="csc"),
    )
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.tol_gap_abs, settings.tol_gap_rel, settings.tol_feas = (
        False,
        1e-13,
        1e-13,
        1e-12,
    )
    settings.static_regularization_constant = 1e-9
    cones = [
        clarabel.ZeroConeT(equalities.shape[0]),
        clarabel.NonnegativeConeT(matrix.shape[0] - equalities.shape[0]),
    ]
    solution = clarabel.DefaultSolver(
        sparse.triu(hessian, format="csc"),
        np.concatenate(gradients),
        matrix,
        np.concatenate(limits),
        cones,
        settings,
    ).solve()
    assert "Solved" in str(solution.status)
    ends = np.reshape(solution.x, (count, size, width))[:, -1]
    return solution.obj_val + offset + value, *map(
        np.array, zip(*map(model.sorted_values, ends), strict=True)
    )


def riccati_cost(problem, horizon):
    """The optimal cost in continuous time, for constant data and zero boundary values."""
    model = Semidiscrete(problem)
    free = np.append(~model.fixed, np.ones(model.m, dtype=bool))
    (H, g), (C, d) = model.affine(model.gradient, 0), model.affine(model.equations, 0)
    n = int(np.sum(~model.fixed))
    # The state is extended by the constant 1, which makes the problem homogeneous.
    order = np.r_[:n, free.sum(), n : free.sum()]
    H = np.block([[H[free][:, free], g[free, None]], [g[None, free], 2 * model.cost(0, 0 * g)]])[
        order
    ][:, order]
    mass = model.mass[~model.fixed][:, ~model.fixed]
    slope = np.vstack(
        [-linalg.solve(mass, np.column_stack([C[:, free], d])[~model.fixed][:, order]), 0 * order]
    )
    A, B, Q, S, R = (
        slope[:, : n + 1],
        slope[:, n + 1 :],
        H[: n + 1, : n + 1],
        H[: n + 1, n + 1 :],
        H[n + 1 :, n + 1 :],
    )

    def change(_, flat):
        P = flat.reshape(Q.shape)
        return (A.T @ P + P @ A + Q - (P @ B + S) @ linalg.solve(R, (P @ B + S).T)).ravel()

    P = integrate.solve_ivp(change, (0, horizon), 0 * Q.ravel(), "DOP853", rtol=1e-9, atol=1e-13).y[
        :, -1
    ]
    start = np.append(model.nodal(problem.initial, problem.space)[~model.fixed], 1)
    return start @ P.reshape(Q.shape) @ start / 2


def exact_law_cost(horizon, until, cells=100, nu=0.1, mu=5.0, alpha=1e-3):
    """Test 1 under the exact receding-horizon law: one scalar Riccati equation for each mode."""
    h, x = 1 / cells, np.arange(1, cells) / cells
    ones = np.eye(cells - 1, k=1) + np.eye(cells - 1, k=-1)
    mass = h * (4 * np.eye(cells - 1) + ones) / 6
    rates, modes = linalg.eigh(nu * (2 * np.eye(cells - 1) - ones) / h - mu * mass, mass)
    target = modes.T @ mass @ (10 - 10 * abs(x - 0.25) - 10 * abs(x - 0.75))

    def change(_, unknowns):
        P, s = np.split(unknowns, 2)
        return np.append(1 - 2 * rates * P - P**2 / alpha, -(rates + P / alpha) * s - target)

    P, s = np.split(
        integrate.solve_ivp(
            change, (0, horizon), np.zeros(2 * len(x)), "LSODA", rtol=1e-11, atol=1e-14
        ).y[:, -1],
        2,
    )
    decay = rates + P / alpha
    limit = -s / alpha / decay

    def running(t):
        y = limit * (1 - np.exp(-decay * t))
        return np.sum((y - target) ** 2 + (P * y + s) ** 2 / alpha) / 2

    return integrate.quad(
        running, 0, until, epsabs=1e-12, points=[1e-4, 1e-3, 1e-2, 0.1], limit=200
    )[0]
