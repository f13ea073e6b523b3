"""One small linear-quadratic problem for each kind of control, equation, cost and bound."""

import basix.ufl
import numpy as np
import ufl
from cases import box, constant, facets, heaters, left, right, unstable
from dolfinx import fem, mesh
from ufl import dx, grad, inner, pi, sin

import mpc_fenicsx as mpc

KINK = 0.27  # Of the table in `varying_in_time`.


class Symbols:
    """A state on a small mesh whose left half has the tag 1, as has its right-hand side."""

    def __init__(self, comm, dimension=1, element=("Lagrange", 1), control=("Lagrange", 1)):
        self.domain = domain = box(dimension, {1: 12, 2: 4}[dimension], comm)
        self.V = V = fem.functionspace(domain, element(domain) if callable(element) else element)
        self.y, self.v = fem.Function(V), ufl.TestFunction(V)
        is_field = isinstance(control, tuple)
        self.u = (
            fem.Function(fem.functionspace(domain, control))
            if is_field
            else constant(domain, control)
        )
        self.t, self.x = constant(domain, 0), ufl.SpatialCoordinate(domain)
        half = mesh.locate_entities(domain, dimension, lambda x: x[0] < 0.5 + 1e-9)
        self.half = dx(1, domain=domain, subdomain_data=mesh.meshtags(domain, dimension, half, 1))
        self.side = ufl.ds(
            1,
            domain=domain,
            subdomain_data=mesh.meshtags(domain, dimension - 1, facets(domain, right), 1),
        )
        self.diffusion = inner(grad(self.y), grad(self.v)) * dx

    def problem(self, dynamics, cost, **options):
        return mpc.Problem(
            state=self.y, control=self.u, time=self.t, dynamics=dynamics, cost=cost, **options
        )

    def zero_on(self, where):
        return [mpc.Dirichlet(0, facets(self.domain, where))]


def field_on_a_subdomain(comm, **options):
    s = Symbols(comm, 2, control=("Lagrange", 2))
    cost = (s.y - s.x[1]) ** 2 / 2 * dx + 1e-3 * s.u**2 * s.half
    return s.problem(s.diffusion - s.u * s.v * s.half, cost, bcs=s.zero_on(left), **options)


def neumann_field(comm, **options):
    s = Symbols(comm, 2)
    cost = (s.y - s.x[1]) ** 2 / 2 * s.half + 1e-3 * s.u**2 * s.side
    return s.problem(s.diffusion - s.u * s.v * s.side, cost, initial=lambda x: x[0], **options)


def stiff_robin(comm):
    s = Symbols(comm, control=0.0)
    cost = ((s.y - 1) ** 2 + 1e-6 * s.u**2) / 2 * dx
    return s.problem(s.diffusion + 1e4 * (s.y - s.u) * s.v * s.side, cost, bcs=s.zero_on(left))


def dirichlet_control(comm, **options):
    s = Symbols(comm, 2, control=[0, 0])
    bcs = [*s.zero_on(left), mpc.Dirichlet(0.2 + s.u[0] + s.u[1] * s.x[1], facets(s.domain, right))]
    cost = ((s.y - s.x[1]) ** 2 + 1e-2 * inner(s.u, s.u)) / 2 * dx
    return s.problem(s.diffusion, cost, bcs=bcs, terminal_cost=s.y**2 * dx, **options)


def weighted_mass_and_gradient_cost(comm):
    s = Symbols(comm, element=("Lagrange", 2), control=("Discontinuous Lagrange", 0))
    mass = (1 + s.x[0]) * ufl.TrialFunction(s.V) * s.v * dx
    cost = (0.1 * s.y.dx(0) ** 2 + 0.01 * (s.u - s.x[0]) ** 2 + 0.02 * s.u * s.y) * dx + (
        s.y - 1
    ) ** 2 * s.side
    fixed = fem.dirichletbc(0.5, fem.locate_dofs_geometrical(s.V, left), s.V)
    dynamics = (1 + s.x[0] ** 2) * s.y.dx(0) * s.v.dx(0) * dx - s.u * s.v * dx
    return s.problem(
        dynamics, cost, mass=mass, bcs=[fixed], initial=1.0, terminal_cost=(s.y - 2) ** 2 * dx
    )


def vector_space(comm, **options):
    s = Symbols(comm, element=("Lagrange", 1, (2,)))
    dynamics = 0.1 * s.diffusion + (3 * s.y[1] * s.v[0] - 2 * s.y[0] * s.v[1] - s.u * s.v[0]) * dx
    return s.problem(
        dynamics, ((s.y[1] - s.x[0]) ** 2 + 1e-2 * s.u**2) * dx, initial=[0.1, -0.2], **options
    )


def mixed_space(comm):
    def element(domain):
        return basix.ufl.mixed_element(
            [basix.ufl.element("P", domain.basix_cell(), p) for p in (2, 1)]
        )

    s = Symbols(comm, element=element, control=[0, 0])
    (a, b), (v, w) = ufl.split(s.y), ufl.split(s.v)
    dynamics = (
        0.2 * s.diffusion + ((a - b) * (v - w) - s.u[0] * s.x[0] * v) * dx - s.u[1] * w * s.side
    )
    cost = ((a - 1) ** 2 + b**2 + 1e-2 * (inner(s.u, s.u) + s.u[0] * s.u[1])) * dx
    fixed = fem.dirichletbc(
        0.3, fem.locate_dofs_topological(s.V.sub(1), 0, facets(s.domain, left)), s.V.sub(1)
    )
    return s.problem(dynamics, cost, bcs=[fixed], control_bounds=([None, -0.1], [4.0, None]))


def varying_in_time(comm):
    s = Symbols(comm)
    x, t = s.x[0], s.t
    dynamics = (1 + t) * s.diffusion + (
        ufl.cos(3 * t) * s.y.dx(0) - (2 - t) * s.u - sin(x - t)
    ) * s.v * dx
    cost = (
        (1 + t**2) * (s.y - mpc.tabulated(t, [0, KINK, 1], [0, 2, 1])) ** 2
        + 0.01 * ufl.exp(-t) * s.u**2
    ) * dx(degree=4)
    bcs = [mpc.Dirichlet(lambda t, x: sin(4 * t + x[0]), facets(s.domain))]
    return s.problem(dynamics, cost, bcs=bcs, terminal_cost=t * (s.y - t) ** 2 * dx)


def moving_coefficients(comm):
    s = Symbols(comm, control=[0])
    spot = ufl.exp(-20 * (s.x[0] - s.t) ** 2)
    dynamics = (0.1 + spot) * inner(grad(s.y), grad(s.v)) * dx - s.u[0] * spot * s.v * dx
    return s.problem(
        dynamics, (spot * (s.y - sin(pi * s.x[0] * s.t)) ** 2 + 1e-3 * s.u[0] ** 2) * dx
    )


CONSTANT = {
    "heat": lambda comm: unstable(box(1, 12, comm)),
    "heat with control bounds": lambda comm: unstable(box(1, 12, comm), control_bounds=(-20, 60)),
    "heat with state bounds": lambda comm: unstable(box(1, 12, comm), state_bounds=(None, 4)),
    "heat with both bounds": lambda comm: unstable(
        box(2, 4, comm), control_bounds=(-12, lambda x: 40 + 20 * x[0]), state_bounds=(None, 3)
    ),
    "heat, bounded, with a tiny alpha": lambda comm: unstable(
        box(1, 12, comm), alpha=1e-6, control_bounds=(-20, 60)
    ),
    "field on a subdomain": field_on_a_subdomain,
    "bounded field on a subdomain": lambda comm: field_on_a_subdomain(comm, control_bounds=(0, 6)),
    "Neumann field": neumann_field,
    "bounded Neumann field": lambda comm: neumann_field(
        comm, control_bounds=(-1, 1), state_bounds=(None, 1.05)
    ),
    "stiff Robin actuator": stiff_robin,
    "Dirichlet control": dirichlet_control,
    "bounded Dirichlet control": lambda comm: dirichlet_control(comm, control_bounds=(-0.1, 1)),
    "weighted mass and gradient cost": weighted_mass_and_gradient_cost,
    "vector space": vector_space,
    "vector space with one bounded component": lambda comm: vector_space(
        comm, state_bounds=(None, [0.6, None])
    ),
    "mixed space": mixed_space,
    "unstable actuators": lambda comm: heaters(box(1, 12, comm), mu=5.0),
    "actuators with convection and both bounds": lambda comm: heaters(
        box(1, 12, comm), flow=0.5, control_bounds=(0, [9, 4, 5]), state_bounds=(None, 0.8)
    ),
}
VARYING = {"varying in time": varying_in_time, "moving coefficients": moving_coefficients}
TIMES = np.array([0, 0.02, 0.1, 0.15, 0.4, 0.65, 0.7])
