"""Problems that several tests share."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner, pi, sin

import mpc_fenicsx as mpc

WORLD = MPI.COMM_WORLD
# Time, size of the source and size of the jump in the paper's Test 1.
BLOWS = [(3.51, 75.85, 6.78), (4.73, 380.44, 7.57), (5.85, 567.82, 7.43), (8.30, 753.72, 3.92)]


def box(dimension, cells, comm=WORLD, **options):
    create = {1: mesh.create_unit_interval, 2: mesh.create_unit_square, 3: mesh.create_unit_cube}
    return create[dimension](comm, *[cells] * dimension, **options)


def constant(domain, value):
    """Another value in a Constant needs no new compilation."""
    return fem.Constant(domain, np.array(value, dtype=float))


def facets(domain, where=lambda x: np.full(x.shape[1], True)):
    return mesh.locate_entities_boundary(domain, domain.topology.dim - 1, where)


def left(x):
    return np.isclose(x[0], 0)


def right(x):
    return np.isclose(x[0], 1)


def bump(x):
    result = 1
    for coordinate in x:
        result *= sin(pi * coordinate)
    return result


def plateau(t, x):
    result = 5
    for coordinate in x:
        result *= 2 - 2 * abs(coordinate - 0.25) - 2 * abs(coordinate - 0.75)
    return result


def unstable(domain=None, **changes):
    """The paper's Test 1."""
    arguments = {"nu": 0.1, "mu": 5.0, "alpha": 1e-3, "target": plateau} | changes
    return mpc.heat(domain or box(1, 100), **arguments)


def blows(**rule):
    return [
        mpc.Disturbance(at, state=lambda x, b=b: -b * sin(pi * x[0]), source=-a, **rule)
        for at, a, b in BLOWS
    ]


def layer(cells=100, at=0.5, comm=WORLD):
    """The paper's Test 2, whose optimal state is sin(πx) atan((t - at) / 0.001)."""
    rod = box(1, cells, comm)
    at = constant(rod, at)

    def front(t):
        return ufl.atan((t - at) / 1e-3)

    def source(t, x):
        return bump(x) * (1e-3 / ((t - at) ** 2 + 1e-6) + pi**2 * front(t) + sin(pi * t))

    def target(t, x):
        return bump(x) * (front(t) + pi * ufl.cos(pi * t) - pi**2 * sin(pi * t))

    return mpc.heat(
        rod, alpha=1, source=source, target=target, initial=lambda x: bump(x) * front(0)
    )


def heaters(domain, alpha=1e-3, nu=0.1, mu=0.0, flow=0.0, target=1.0, **options):
    """Three actuators along the first axis, and zero boundary values."""
    V = fem.functionspace(domain, ("Lagrange", 1))
    y, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    u, t = constant(domain, [0, 0, 0]), constant(domain, 0)
    alpha, nu, mu = (constant(domain, value) for value in (alpha, nu, mu))
    heating = sum(u[i] * ufl.exp(-60 * (x[0] - c) ** 2) for i, c in enumerate((0.2, 0.5, 0.75)))
    dynamics = (nu * inner(grad(y), grad(v)) - (mu * y + heating) * v) * dx
    if flow:
        dynamics += constant(domain, flow) * y.dx(0) * v * dx
    level = target(t) if callable(target) else constant(domain, target)
    cost = ((y - level * bump(x)) ** 2 + alpha * inner(u, u)) / 2 * dx
    options = {
        name: value(t, x, y) if name.endswith(("bounds", "cost")) and callable(value) else value
        for name, value in options.items()
    }
    bcs = [mpc.Dirichlet(0, facets(domain))]
    return mpc.Problem(state=y, control=u, time=t, dynamics=dynamics, cost=cost, bcs=bcs, **options)


class Manufactured:
    """Picks y and p, and derives the source and the target for which they are optimal."""

    def __init__(
        self, domain, y_of, p_of, degree=1, alpha=0.1, cubic=False, bounds=None, nu=lambda t, x: 1
    ):
        self.domain, self._p_of = domain, p_of
        self._alpha, self._bounds = alpha, bounds
        V = fem.functionspace(domain, ("Lagrange", degree))
        y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
        time, x = constant(domain, 0), ufl.SpatialCoordinate(domain)
        t = ufl.variable(time)
        ye, pe, reaction = y_of(t, x), p_of(t, x), 5.0 * cubic
        f = ufl.diff(ye, t) - ufl.div(nu(t, x) * grad(ye)) + reaction * ye**3 - self.control(t, x)
        target = ye + ufl.diff(pe, t) + ufl.div(nu(t, x) * grad(pe)) - 3 * reaction * ye**2 * pe
        self.problem = mpc.Problem(
            state=y,
            control=u,
            time=time,
            dynamics=(nu(time, x) * inner(grad(y), grad(v)) + (reaction * y**3 - f - u) * v) * dx,
            cost=((y - target) ** 2 + alpha * u**2) / 2 * dx,
            bcs=[mpc.Dirichlet(0, facets(domain))],
            initial=ufl.replace(y_of(time, x), {time: constant(domain, 0)}),
            control_bounds=bounds,
        )
        self._time, self._found = constant(domain, 0), fem.Function(V)
        self._squares = [
            fem.form((self._found - exact) ** 2 * dx(degree=2 * degree + 3))
            for exact in (y_of(self._time, x), self.control(self._time, x))
        ]

    def control(self, t, x):
        free = -self._p_of(t, x) / self._alpha
        if self._bounds is None:
            return free
        return ufl.max_value(self._bounds[0], ufl.min_value(self._bounds[1], free))

    def errors(self, result, pieces=1):
        """The L2 errors in space and time of state and control."""
        squares = np.zeros(2)
        for time, weight in zip(*gauss_points(result.times, pieces), strict=True):
            self._time.value = time
            for field, found in enumerate((result.state(time), result.control(time))):
                self._found.x.array[:] = found.x.array
                squares[field] += weight * fem.assemble_scalar(self._squares[field])
        return np.sqrt(self.domain.comm.allreduce(squares))


def gauss_points(times, pieces=1):
    edges = np.interp(
        np.arange(pieces * (len(times) - 1) + 1) / pieces, np.arange(len(times)), times
    )
    points, weights = np.polynomial.legendre.leggauss(3)
    steps = np.diff(edges)[:, None]
    return (edges[:-1, None] + steps * (points + 1) / 2).ravel(), (steps * weights / 2).ravel()


def values(field):
    """All nodal values on every rank, in the order of their coordinates; or the actuators."""
    if not isinstance(field, fem.Function):
        return np.asarray(field)
    space = field.function_space
    if space.num_sub_spaces:
        return np.concatenate(
            [values(field.sub(i).collapse()) for i in range(space.num_sub_spaces)]
        )
    owned = space.dofmap.index_map.size_local
    rows = np.column_stack([space.tabulate_dof_coordinates()[:owned], field.x.array[:owned]])
    rows = np.vstack(space.mesh.comm.allgather(rows))
    return rows[np.lexsort(np.round(rows, 9).T[::-1]), 3]


def distances(result, reference, times=None):
    """The relative L2 distances in time of the nodal states and of the controls."""
    points, weights = gauss_points(
        np.union1d(result.times, reference.times) if times is None else times
    )
    found = []
    for field in ("state", "control"):
        one, two = (
            np.array([owned(getattr(r, field)(t)) for t in points]) for r in (result, reference)
        )
        squares = np.array([weights @ np.sum(rows**2, axis=1) for rows in (one - two, two)])
        squares = WORLD.allreduce(squares)
        found.append(np.sqrt(squares[0] / squares[1]))
    return np.array(found)


def owned(field):
    if not isinstance(field, fem.Function):
        return field
    dofmap = field.function_space.dofmap
    return field.x.array[: dofmap.index_map.size_local * dofmap.index_map_bs].copy()


def layer_error(result, at=0.5, linear=False):
    """The L2 error of Test 2's state; with `linear`, of the state joined between the nodes."""
    space = result.state(0.0).function_space
    exact, shape = fem.Function(space), ufl.SpatialCoordinate(space.mesh)
    size, cross = fem.form(exact**2 * dx), fem.form(exact * bump(shape) * dx)

    def square(nodal, time):
        exact.x.array[:] = nodal
        front = np.arctan((time - at) / 1e-3)
        local = fem.assemble_scalar(size) - 2 * front * fem.assemble_scalar(cross)
        return space.mesh.comm.allreduce(local) + front**2 / 2

    def state(time):
        if not linear:
            return result.state(time).x.array
        after = np.searchsorted(result.times, time)
        start, end = result.times[after - 1 : after + 1]
        return (state_at(start) * (end - time) + state_at(end) * (time - start)) / (end - start)

    def state_at(time):
        return result.state(time).x.array

    near = at + np.outer([-1, 1], np.geomspace(2e-4, 1, 25)).ravel()
    edges = np.union1d(result.times, near[(near > 0) & (near < result.times[-1])])
    points, weights = gauss_points(edges)
    return np.sqrt(weights @ [square(state(time), time) for time in points])


def rates(errors):
    errors = np.array(errors)
    return np.log2(errors[:-1] / errors[1:])


def stored_with_bounds():
    """Its runs in `tests/data` hold an absent bound, a moving one and a negative power."""
    rod = box(1, 8)
    return unstable(
        rod,
        target=lambda t, x: 0.1 * (x[0] + 0.02) ** -1,
        control_bounds=(None, lambda t, x: 6 + 5 * ufl.cos(40 * t)),
    )
