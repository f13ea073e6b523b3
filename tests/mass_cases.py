"""Problems whose mass is singular, unsymmetric or varying, on tiny meshes.

Coefficients are Constants, so that variants share their compiled forms. Data are polynomials
in space, so that no result depends on a quadrature rule.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import basix.ufl
import numpy as np
import ufl
from cases import WORLD, box, constant, facets, gauss_points, left, right, values
from dolfinx import fem, mesh
from ufl import as_vector, div, dot, dx, grad, inner

import mpc_fenicsx as mpc

TIMES = np.array([0, 0.1, 0.25, 0.45, 0.7, 1.0])


class Side(NamedTuple):
    """A Dirichlet condition. `value(t, x, u)` lists its components, for UFL and NumPy alike."""

    where: Callable
    components: tuple = (0,)
    part: int | None = None
    value: Callable | None = None


@dataclasses.dataclass
class Case:
    """The UFL of a problem, which the package and the references each read on their own."""

    y: fem.Function
    u: fem.Function | fem.Constant
    t: fem.Constant
    mass: ufl.Form
    dynamics: ufl.Form
    cost: ufl.Form
    sides: list
    initial: Callable
    output: ufl.Form | None = None
    is_enclosed: bool = False
    exact: Callable | None = None  # t, x -> the optimal state's components, and the actuators.

    def problem(self, **options):
        space = self.y.function_space
        x, bcs = ufl.SpatialCoordinate(space.mesh), []
        for where, _, part, value in self.sides:
            entries = value(self.t, x, self.u) if value else [0]
            bcs.append(
                mpc.Dirichlet(
                    as_vector(entries) if len(entries) > 1 else entries[0],
                    facets(space.mesh, where),
                    space=None if part is None else space.sub(part),
                )
            )
        return mpc.Problem(
            state=self.y,
            control=self.u,
            time=self.t,
            mass=self.mass,
            dynamics=self.dynamics,
            cost=self.cost,
            bcs=bcs,
            initial=nodal(space, self.initial),
            **options,
        )

    def at_rest(self):
        return dataclasses.replace(self, initial=lambda x: [0, 0, 0])


def scalar_parts(space):
    """For each component, its unknowns in the whole space and their coordinates."""
    if space.num_sub_spaces:
        return [p for i in range(space.num_sub_spaces) for p in scalar_parts(space.sub(i))]
    if not len(space.component()):
        points = space.tabulate_dof_coordinates()
        return [(np.arange(len(points)), points.T)]
    collapsed, dofs = space.collapse()
    return [(np.ravel(dofs), collapsed.tabulate_dof_coordinates().T)]


def nodal(space, components):
    function = fem.Function(space)
    for index, (dofs, x) in enumerate(scalar_parts(space)):
        function.x.array[dofs] = components(x)[index]
    return function


def component_numbers(space):
    """In the order of `values`."""
    return values(nodal(space, lambda x: range(3))).astype(int)


def sampled(result, times):
    """The states and the controls, with a row for each time."""
    return [np.array([values(at(t)) for t in times]) for at in (result.state, result.control)]


def relative_errors(result, exact):
    """L2 in time, for each component of the state, and for each actuator or the whole field.

    `exact(times)` has the states and the controls as `sampled` does.
    """
    points, weights = gauss_points(result.times)
    (y, u), (exact_y, exact_u) = sampled(result, points), exact(points)
    is_field = isinstance(result.control(points[0]), fem.Function)
    groups = component_numbers(result.state(0.0).function_space), np.arange(u.shape[1])
    return [
        np.sqrt(
            np.bincount(group, weights @ (found - expected) ** 2)
            / np.bincount(group, weights @ expected**2)
        )
        for found, expected, group in (
            (y, exact_y, groups[0]),
            (u, exact_u, groups[1] * (not is_field)),
        )
    ]


def manufactured(case):
    """The optimum of a case that has one, for `relative_errors`."""
    space = case.y.function_space
    x = np.array([values(nodal(space, lambda x, i=i: [x[i]] * 3)) for i in range(2)])
    numbers = component_numbers(space)

    def at(times):
        states, controls = zip(*(case.exact(t, x) for t in times), strict=True)
        return np.array([np.choose(numbers, state) for state in states]), np.array(controls)

    return at


def assert_close(found, expected, tolerance, groups=None):
    """Relative to the largest value; with `groups`, to that among the columns of each group."""
    found, expected = np.asarray(found), np.asarray(expected)
    groups = np.zeros(expected.shape[-1]) if groups is None else groups
    for group in np.unique(groups):
        one, two = found[..., groups == group], expected[..., groups == group]
        error, size = np.abs(one - two).max(), np.abs(two).max()
        assert error <= tolerance * size, f"Group {group} is off by {error:.2e} in {size:.2e}."


def sine(t):
    return ufl.sin(t) if isinstance(t, ufl.core.expr.Expr) else np.sin(t)


def ends(x):
    return left(x) | right(x)


def taylor_hood(comm, cells, length=1.0):
    domain = mesh.create_rectangle(comm, [[0, 0], [2 * length, length]], cells)
    velocity = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    pressure = basix.ufl.element("Lagrange", "triangle", 1)
    return domain, fem.functionspace(domain, basix.ufl.mixed_element([velocity, pressure]))


def force_of(u, x):
    return u[0] * as_vector([x[1] ** 2, 0]) + u[1] * as_vector([1 - x[1], x[0] * (1 - x[0])])


class Units(NamedTuple):
    length: float = 1.0
    time: float = 1.0
    speed: float = 1.0
    density: float = 1.0

    @property
    def force(self):
        return self.density * self.speed / self.time

    @property
    def pressure(self):
        return self.force * self.length


SCALED = Units()
WATER = Units(length=1e-3, time=0.1, speed=1e-3, density=1e3)  # Its viscosity is 1e-3 Pa s.


def flow(
    comm=WORLD,
    control="force",
    is_enclosed=False,
    convects=False,
    reads_pressure=False,
    units=SCALED,
    cells=(3, 2),
):
    """A channel of 2 by 1, which is open on the right unless it is enclosed.

    `control` is "force", "blowing" or "field". The initial velocity is not free of divergence.
    """
    domain, W = taylor_hood(comm, cells, units.length)
    y, t = fem.Function(W), constant(domain, 0)
    (w, p), (v, q) = ufl.split(y), ufl.TestFunctions(W)
    x = ufl.SpatialCoordinate(domain) * constant(domain, 1 / units.length)
    density, speed = constant(domain, units.density), constant(domain, units.speed)
    viscosity = constant(domain, 0.1 * units.density * units.length**2 / units.time)
    if control == "field":
        u = force = fem.Function(fem.functionspace(domain, ("DG", 0, (2,))))
    else:
        u = constant(domain, [0, 0])
        force = constant(domain, control == "force") * force_of(u, x)
    dynamics = viscosity * inner(grad(w), grad(v)) - p * div(v) - q * div(w) - inner(force, v)
    if convects:
        dynamics += density * inner(dot(grad(w), w), v)
    miss = w - speed * as_vector([1 - 2 * x[1], x[0] - 0.5])
    alpha = constant(domain, 0.05 * (units.speed / units.force) ** 2)
    cost = inner(miss, miss) + alpha * inner(u, u)
    if reads_pressure:
        weight = constant(domain, 0.5 * (units.speed / units.pressure) ** 2)
        excess = p - constant(domain, units.pressure) * x[0]
        if is_enclosed:  # Only differences of its pressure have a meaning.
            excess = constant(domain, units.length) * grad(excess)
        cost += weight * inner(excess, excess)

    def lid(x):
        return np.isclose(x[1] / units.length, 1)

    def walls(x):
        x0, x1 = x[:2] / units.length
        return lid(x) | np.isclose(x1, 0) | np.isclose(x0, 0) | (is_enclosed & np.isclose(x0, 2))

    def blowing(t, x, u):
        """Only the second actuator of an open channel has a net flux."""
        arch = x[0] * (2 - x[0])
        return [u[1] * arch, (u[0] * (1 - x[0]) + (0 if is_enclosed else 0.5) * u[1]) * arch]

    def initial(x):
        x0, x1 = x[:2] / units.length
        bubble = 4 * units.speed * x0 * (2 - x0) * x1 * (1 - x1)
        return [bubble * x1, bubble * (x0 - 0.7), 0]

    sides = [Side(walls, (0, 1), 0)] + [Side(lid, (0, 1), 0, blowing)] * (control == "blowing")
    mass = density * inner(ufl.TrialFunctions(W)[0], v) * dx
    return Case(y, u, t, mass, dynamics * dx, cost / 2 * dx, sides, initial, p * dx, is_enclosed)


def manufactured_flow(comm=WORLD):
    """Navier-Stokes between two moving, porous walls. The elements hold the optimum.

    The load is the residual of the chosen state and control. The cost is their squared distance,
    plus the linearised equation tested with the chosen adjoint, which makes them stationary.
    """
    domain, W = taylor_hood(comm, (2, 2))
    y, u, time = fem.Function(W), constant(domain, [0, 0]), constant(domain, 0)
    (w, p), (v, q) = ufl.split(y), ufl.TestFunctions(W)
    x, t = ufl.SpatialCoordinate(domain), ufl.variable(time)

    def exact(t, x):
        a, b = sine(2 * t + 1), sine(3 * t) / 4
        state = [4 * a * x[1] * (1 - x[1]) + b * x[0] ** 2, b * (1 - 2 * x[0] * x[1])]
        return [*state, sine(2 * t + 0.5) * (2 - x[0] + x[1])], [sine(2 * t), sine(3 * t + 1)]

    def stokes(w, p, u, v):
        return 0.2 * inner(grad(w), grad(v)) - p * div(v) - inner(force_of(u, x), v)

    (*we, pe), ue = exact(t, x)
    we, ue = as_vector(we), as_vector(ue)
    z = as_vector([x[1] * (1 - x[1]) * sine(2 * (1 - t)), 0])
    load = inner(ufl.diff(we, t) + dot(grad(we), we), v) + stokes(we, pe, ue, v)
    dynamics = stokes(w, p, u, v) + inner(dot(grad(w), w), v) - q * div(w) - load
    pull = inner(dot(grad(we), w) + dot(grad(w), we), z) - inner(w, ufl.diff(z, t))
    pull += 0.2 * inner(grad(w), grad(z)) - inner(force_of(u, x), z)
    cost = (inner(w - we, w - we) + 0.1 * inner(u - ue, u - ue)) / 2 + pull
    walls = Side(lambda x: ends(x[1:]), (0, 1), 0, lambda t, x, u: exact(t, x)[0][:2])
    mass = inner(ufl.TrialFunctions(W)[0], v) * dx
    return Case(
        y, u, time, mass, dynamics * dx, cost * dx, [walls], lambda x: exact(0, x)[0], exact=exact
    )


def rod(comm, cells, degree=1, shape=None):
    domain = box(1, cells, comm)
    V = fem.functionspace(domain, ("Lagrange", degree, shape))
    y, u, t = fem.Function(V), constant(domain, [0, 0]), constant(domain, 0)
    return domain, y, u, t, ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)


def heating(u, x):
    return u[0] * (1 - x[0]) ** 2 + u[1] * x[0] ** 2


def tracking(y, u, x):
    return ((y - 1 - x[0] * (1 - 3 * x[0])) ** 2 + 0.02 * inner(u, u)) / 2


CAPACITIES = {
    "state": lambda t, x, y: 1 + y**2,
    "linear in time": lambda t, x, y: 1 + 2 * t * x[0],
    "time and space": lambda t, x, y: 1 + (x[0] - t) ** 2 + x[0] * sine(4 * t) / 2,
}


def capacity(comm=WORLD, kind="state"):
    """A heat capacity that varies, between boundary values that move."""
    _, y, u, t, trial, v, x = rod(comm, 6)
    mass = CAPACITIES[kind](t, x, y) * trial * v * dx
    dynamics = (0.2 * y.dx(0) * v.dx(0) - heating(u, x) * v) * dx
    sides = [Side(left, value=lambda t, x, u: [0.5 + t])]
    return Case(y, u, t, mass, dynamics, tracking(y, u, x) * dx, sides, lambda x: [0.5 + x[0]])


def manufactured_capacity(comm=WORLD, kind="state"):
    """Built as `manufactured_flow` is. Of the capacity c, the adjoint z sees -c z_t - c_t z."""
    _, y, u, time, trial, v, x = rod(comm, 4, degree=2)
    t, c = ufl.variable(time), CAPACITIES[kind]

    def exact(t, x):
        state = 0.5 + sine(2 * t + 1) * 4 * x[0] * (1 - x[0]) + sine(3 * t) * (x[0] - 0.3)
        return [state], [sine(2 * t), sine(3 * t + 1)]

    def linear(y, u, v):
        return 0.2 * y.dx(0) * v.dx(0) - heating(u, x) * v

    (ye,), ue = exact(t, x)
    ue, z = as_vector(ue), x[0] * (1 - x[0]) * sine(2 * (1 - t)) / 2
    load = c(t, x, ye) * ufl.diff(ye, t) * v + linear(ye, ue, v)
    c_t = 0 if kind == "state" else ufl.diff(c(t, x, ye), t)
    pull = linear(y, u, z) - (c(t, x, ye) * ufl.diff(z, t) + c_t * z) * y
    cost = ((y - ye) ** 2 + 0.1 * inner(u - ue, u - ue)) / 2 + pull
    mass, dynamics = c(time, x, y) * trial * v * dx, (linear(y, u, v) - load) * dx
    sides = [Side(ends, value=lambda t, x, u: exact(t, x)[0])]
    return Case(y, u, time, mass, dynamics, cost * dx, sides, lambda x: exact(0, x)[0], exact=exact)


def transport(comm=WORLD, upwinding=0.0, reach=2.0, nu=0.2):
    """SUPG with `upwinding`. The mass vanishes beyond x = `reach`."""
    domain, y, u, t, trial, v, x = rod(comm, 8)
    w = v + constant(domain, upwinding) * v.dx(0)
    mass = ufl.conditional(x[0] < constant(domain, reach), 1, 0) * trial * w * dx
    dynamics = (constant(domain, nu) * y.dx(0) * v.dx(0) + (y.dx(0) - heating(u, x)) * w) * dx
    cost, sides = tracking(y, u, x) * dx, [Side(left)]
    return Case(y, u, t, mass, dynamics, cost, sides, lambda x: [x[0] * (1 - x[0])], y * dx)


def pair(comm, diffusion, reaction, gains, sides):
    """Two linear equations, of which only the first has a time derivative."""
    domain, y, u, t, trial, v, x = rod(comm, 6, shape=(2,))
    diffusion, reaction, gains = (constant(domain, c) for c in (diffusion, reaction, gains))
    dynamics = inner(diffusion * y.dx(0), v.dx(0)) + inner(reaction * y - heating(u, x) * gains, v)
    cost = (tracking(y[0], u, x) + 0.05 * (y[1] - 1) ** 2) * dx

    def initial(x):
        return [x[0] * (1 - x[0]), 0]

    return Case(y, u, t, trial[0] * v[0] * dx, dynamics * dx, cost, sides, initial, y[1] * dx)


def parabolic_elliptic(comm=WORLD, gains=(1, 0)):
    return pair(comm, [[0.2, 0], [0, 0.5]], [[0, -1], [-2, 1]], gains, [Side(left, (0, 1))])


def fourth_order(comm=WORLD):
    """y_t + 0.01 y_xxxx = u, with the second component -0.1 y_xx."""
    return pair(comm, [[0, 0.1], [-0.1, 0]], [[0, 0], [0, 1]], (1, 0), [Side(ends, (0, 1))])


def biot(comm=WORLD):
    """A porous block, clamped on the left and drained on the right, with two wells."""
    domain, W = taylor_hood(comm, (2, 2))
    y, u, t = fem.Function(W), constant(domain, [0, 0]), constant(domain, 0)
    (d, p), (v, q), (d_t, p_t) = ufl.split(y), ufl.TestFunctions(W), ufl.TrialFunctions(W)
    x = ufl.SpatialCoordinate(domain) / 2
    elastic = 2 * inner(ufl.sym(grad(d)), grad(v)) + (div(d) - p) * div(v)
    dynamics = (elastic + 0.3 * inner(grad(p), grad(q)) - heating(u, x) * q) * dx
    mass, cost = (div(d_t) + 0.1 * p_t) * q * dx, (tracking(d[0], u, x) + 0.05 * p**2) * dx
    sides = [Side(left, (0, 1), 0), Side(lambda x: np.isclose(x[0], 2), (2,), 1)]
    return Case(y, u, t, mass, dynamics, cost, sides, lambda x: [0, 0, 2 - x[0]], p * dx)


def cahn_hilliard(comm=WORLD):
    """The actuators shift the chemical potential, so ∫ c dx stays as it is."""
    domain = box(1, 8, comm)
    element = basix.ufl.element("Lagrange", "interval", 1)
    W = fem.functionspace(domain, basix.ufl.mixed_element([element, element]))
    y, u, t = fem.Function(W), constant(domain, [0, 0]), constant(domain, 0)
    (c, mu), (v, q), x = ufl.split(y), ufl.TestFunctions(W), ufl.SpatialCoordinate(domain)
    dynamics = 0.05 * mu.dx(0) * v.dx(0) + (mu - c**3 + c - heating(u, x)) * q
    dynamics -= 0.05 * c.dx(0) * q.dx(0)
    mass, cost = ufl.TrialFunctions(W)[0] * v * dx, tracking(c, u, x) * dx

    def initial(x):
        return [0.2 + 0.5 * np.cos(np.pi * x[0]), 0]

    return Case(y, u, t, mass, dynamics * dx, cost, [], initial, c * dx)


CASES = {
    "outflow": flow,
    "enclosed": lambda comm: flow(comm, is_enclosed=True),
    "outflow, blowing": lambda comm: flow(comm, "blowing"),
    "enclosed, blowing": lambda comm: flow(comm, "blowing", is_enclosed=True),
    "outflow, field": lambda comm: flow(comm, "field"),
    "enclosed, field": lambda comm: flow(comm, "field", is_enclosed=True),
    "outflow, finer": lambda comm: flow(comm, cells=(6, 4)),
    "enclosed, blowing, finer": lambda comm: flow(comm, "blowing", True, cells=(6, 4)),
    "outflow, pressure": lambda comm: flow(comm, reads_pressure=True),
    "enclosed, pressure": lambda comm: flow(comm, is_enclosed=True, reads_pressure=True),
    "Navier-Stokes": lambda comm: flow(comm, convects=True),
    "Navier-Stokes, enclosed": lambda comm: flow(comm, is_enclosed=True, convects=True),
    "Navier-Stokes, blowing": lambda comm: flow(comm, "blowing", convects=True),
    "Navier-Stokes, enclosed, blowing": lambda comm: flow(comm, "blowing", True, convects=True),
    "SUPG": lambda comm: transport(comm, upwinding=1 / 16, nu=1e-3),
    "half a mass": lambda comm: transport(comm, reach=0.5),
    "elliptic": parabolic_elliptic,
    "elliptic, actuated": lambda comm: parabolic_elliptic(comm, gains=(0.3, 1)),
    "fourth order": fourth_order,
    "Biot": biot,
    "Cahn-Hilliard": cahn_hilliard,
    "capacity of the state": capacity,
    "capacity linear in time": lambda comm: capacity(comm, "linear in time"),
    "capacity in time": lambda comm: capacity(comm, "time and space"),
}
