"""The forms of space_time, solved by plain DOLFINx."""

import basix.ufl
import numpy as np
import pytest
import ufl
from cases import (
    WORLD,
    box,
    bump,
    constant,
    facets,
    heaters,
    left,
    rates,
    right,
    unstable,
    values,
)
from catalogue import CONSTANT, VARYING, Symbols
from dolfinx import fem, mesh
from dolfinx.mesh import CellType
from marks import long, thorough
from references import solved
from test_nonlinear import reacting
from ufl import div, dx, grad, inner, pi, sin

import mpc_fenicsx as mpc
from mpc_fenicsx import compat

END = 0.8


class Optimum:
    """Picks y and p, and derives the data of y_t - ∇·(ν∇y) - μy = f + gain u for which they are
    optimal. With `robin`, the side x = 1 has that kind of condition, and the others hold y."""

    def __init__(self, domain, degree=1, control=None, robin=False):
        self.dimension, self.robin = domain.topology.dim, robin
        self.mu, self.alpha, self.gain, self.tracking = 2.0, 0.05, 1.5, 3.0
        V = fem.functionspace(domain, ("Lagrange", degree))
        y, v = fem.Function(V), ufl.TestFunction(V)
        u = fem.Function(fem.functionspace(domain, control) if control else V)
        time, x = constant(domain, 0), ufl.SpatialCoordinate(domain)
        t, nu = ufl.variable(time), self.nu(x)
        ye, pe = self.y(t, x), self.p(t, x)
        f = ufl.diff(ye, t) - div(nu * grad(ye)) - self.mu * ye - self.gain * self.u(t, x)
        target = ye + (ufl.diff(pe, t) + div(nu * grad(pe)) + self.mu * pe) / self.tracking
        dynamics = (nu * inner(grad(y), grad(v)) - (self.mu * y + f + self.gain * u) * v) * dx
        walls = facets(domain)
        if robin:
            side = facets(domain, right)
            walls = np.setdiff1d(walls, side)
            tags = mesh.meshtags(domain, self.dimension - 1, side, 1)
            # ν p_x = -h p there, for p = x exp(-2x) and ν = 0.4.
            transfer = 0.4 * ufl.FacetNormal(domain)[0]
            flux = transfer * (y - ye) - nu * ye.dx(0)
            dynamics += flux * v * ufl.ds(1, domain=domain, subdomain_data=tags)
        self.problem = mpc.Problem(
            state=y,
            control=u,
            time=time,
            dynamics=dynamics,
            cost=(self.tracking * (y - target) ** 2 + self.alpha * u**2) / 2 * dx,
            bcs=[mpc.Dirichlet(self.y(time, x), walls)],
            initial=self.y(0.0, x),
        )

    def nu(self, x):
        return 0.3 + 0.1 * x[0]

    def y(self, t, x):
        return bump(x) * ufl.cos(2 * t) + (1 + x[0] ** 2) * (1 + t)

    def p(self, t, x):
        along = x[0] * ufl.exp(-2 * x[0]) if self.robin else sin(pi * x[0])
        return along * bump(list(x)[1:]) * sin(2 * (END - t)) / 10

    def u(self, t, x):
        return -self.gain * self.p(t, x) / self.alpha

    def errors(self, times):
        """Of the mixed system's y and w, and of the state and the adjoint equation."""
        systems = mpc.space_time(self.problem, times)
        *x, t = ufl.SpatialCoordinate(systems.mesh)
        y, p = self.y(t, x), self.p(t, x)
        w = -sum((self.nu(x) * y.dx(axis)).dx(axis) for axis in range(self.dimension))
        for function, exact in ((systems.u, self.u(t, x)), (systems.y, y)):
            points = function.function_space.element.interpolation_points
            points = points() if callable(points) else points
            function.interpolate(fem.Expression(exact, points, comm=WORLD))
        found = *solved(systems.mixed).split(), solved(systems.state), solved(systems.adjoint)
        return [size(one - exact) for one, exact in zip(found, (y, w, y, p), strict=True)]


def size(expression):
    square = fem.assemble_scalar(fem.form(inner(expression, expression) * dx(degree=6)))
    return np.sqrt(WORLD.allreduce(square))


def skip_without_quadratic_prisms(name):
    if name in ("quadratic triangles", "curved cells") and compat.MOST_PRISM_DEGREE < 2:
        pytest.skip("This DOLFINx has no quadratic prisms.")


def graded(intervals):
    share = np.linspace(0, 1, intervals + 1)
    return END * share * (1 + share) / 2


QUADRILATERALS = {"cell_type": CellType.quadrilateral}
RATES = {
    "interval": (1, 16, {}, {}),
    "quadratic": (1, 8, {}, {"degree": 2}),
    "cubic": (1, 4, {}, {"degree": 3}),
    "Robin end": (1, 16, {}, {"robin": True}),
    "piecewise constant control": (1, 16, {}, {"control": ("DG", 0)}),
    "triangles": (2, 8, {}, {}),
    "quadrilaterals": (2, 8, QUADRILATERALS, {}),
    "triangles with a Robin side": (2, 8, {}, {"robin": True}),
    "quadratic triangles": (2, 4, {}, {"degree": 2}),
}
# Other tests have quadrilaterals, Robin sides in 2D and quadratic prisms.
SLOW = "quadrilaterals", "triangles with a Robin side", "quadratic triangles"
ON_TWO_RANKS = "quadratic", "triangles"


@pytest.mark.parametrize(
    "name",
    [
        name if name in ON_TWO_RANKS else (thorough if name in SLOW else long)(name)
        for name in RATES
    ],
)
def test_systems_converge_to_a_manufactured_optimum(name):
    dimension, cells, shape, options = RATES[name]
    skip_without_quadratic_prisms(name)
    errors = [
        Optimum(box(dimension, count, **shape), **options).errors(graded(count))
        for count in (cells, 2 * cells)
    ]
    (y, w, state, adjoint), order = rates(errors)[0], options.get("degree", 1) + 1
    assert y == pytest.approx(order, abs=0.15)
    # A second derivative of y loses up to half an order at boundary values that move.
    assert w > order - (0.15 if order == 2 else 0.65)
    assert min(state, adjoint) > order - 0.15


def nodal(function, time):
    """A space-time function at one time, in the order of `cases.values`."""
    space = function.function_space
    if space.num_sub_spaces:
        parts = [function.sub(i).collapse() for i in range(space.num_sub_spaces)]
        return np.concatenate([nodal(part, time) for part in parts])
    owned, axis = space.dofmap.index_map.size_local, space.mesh.geometry.dim - 1
    rows = np.column_stack([space.tabulate_dof_coordinates()[:owned], function.x.array[:owned]])
    rows = np.vstack(WORLD.allgather(rows[np.abs(rows[:, axis] - time) < 1e-12]))
    return rows[np.lexsort(np.round(rows[:, :3], 9).T[::-1]), 3]


def two_materials():
    """Tags, a Function, a heat capacity, a flux, a table, and a start that breaks the wall."""
    s = Symbols(WORLD, 2)
    conductivity = fem.Function(fem.functionspace(s.domain, ("Lagrange", 2)))
    conductivity.interpolate(lambda x: 0.1 + 0.1 * x[1] ** 2)
    diffusion, capacity = inner(grad(s.y), grad(s.v)), 1 + s.x[0]
    dx = s.half("everywhere")  # DOLFINx 0.9 wants the same tags on all cell integrals.
    dynamics = conductivity * diffusion * dx + ufl.CellDiameter(s.domain) * diffusion * s.half
    dynamics += (s.x[1] * s.y - capacity * s.u) * s.v * dx + (s.y - s.t) * s.v * s.side
    target = mpc.tabulated(s.t, [0, 0.3, 1], [0, 2, 1]) * s.x[0]
    return s.problem(
        dynamics,
        capacity * ((s.y - target) ** 2 + 0.1 * s.u**2) * dx,
        mass=capacity * ufl.TrialFunction(s.V) * s.v * dx,
        bcs=[fem.dirichletbc(0.5, fem.locate_dofs_geometrical(s.V, left), s.V)],
        initial=1.0,
    )


def coupled(element):
    s = Symbols(WORLD, element=element, control=[0, 0])
    u = fem.Function(s.V)
    exchange = (s.y[0] - s.y[1]) * (s.v[0] - s.v[1])
    gap = s.y - ufl.as_vector([1, sin(s.x[0] - s.t)])
    return mpc.Problem(
        state=s.y,
        control=u,
        time=s.t,
        dynamics=0.1 * s.diffusion + (exchange - inner(u, s.v)) * dx,
        cost=(inner(gap, gap) + 0.1 * inner(u, u)) * dx,
        bcs=[mpc.Dirichlet(s.t, facets(s.domain, left), space=s.V.sub(1))],
    )


def two_degrees(domain):
    parts = [basix.ufl.element("P", domain.basix_cell(), degree) for degree in (2, 1)]
    return basix.ufl.mixed_element(parts)


def curved():
    """Two quadratic triangles with sides that bulge."""
    points = np.array([[a / 2, b / 2] for b in range(3) for a in range(3)])
    points[:, 0] += 0.3 * points[:, 1] * (1 - points[:, 1]) * points[:, 0]
    cells, given = np.array([[0, 2, 8, 5, 4, 1], [0, 8, 6, 7, 3, 4]]), slice(9 * (WORLD.rank == 0))
    element = ufl.Mesh(basix.ufl.element("P", "triangle", 2, shape=(2,)))
    domain = mesh.create_mesh(WORLD, cells=cells[given], x=points[given], e=element)
    return mpc.heat(domain, alpha=0.1, nu=0.1, target=lambda t, x: t * x[0], degree=2)


KINDS = {
    "two materials": two_materials,
    "vector space": lambda: coupled(("Lagrange", 1, (2,))),
    "mixed space": lambda: coupled(two_degrees),
    "curved cells": curved,
}


@pytest.mark.parametrize("name", KINDS)
@pytest.mark.long
def test_mixed_system_has_the_optimum_that_solve_finds(name):
    """On the same mesh the two differ in time alone."""
    skip_without_quadratic_prisms(name)
    problem, times = KINDS[name](), 0.1 + END * np.linspace(0, 1, 81) ** 2
    expected = mpc.solve(problem, horizon=END, start=0.1, grid=times)
    y = solved(mpc.space_time(problem, times).mixed).sub(0).collapse()
    for time in times[[40, -1]]:
        assert nodal(y, time) == pytest.approx(values(expected.state(time)), abs=2e-4)


def test_a_pulse_far_shorter_than_a_step_keeps_its_area():
    def pulse(t, x):
        return ufl.conditional(abs(t - 0.37) < 1e-3, 500, 0) * 4 * x[0] * (1 - x[0])

    problem = mpc.heat(box(1, 4), alpha=1, nu=0.0, source=pulse, degree=2)
    y = solved(mpc.space_time(problem, [0, 0.5, 1]).state)
    assert nodal(y, 1.0).max() == pytest.approx(1, rel=1e-6)


@pytest.mark.parametrize(("dimension", "cells"), [(1, 40), long(2, 8)])
def test_the_default_solver_of_dolfinx_solves_each_system(dimension, cells):
    systems = mpc.space_time(Optimum(box(dimension, cells)).problem, graded(cells))
    for system in (systems.mixed, systems.state, systems.adjoint):
        found, expected = solved(system, options=None), solved(system)
        assert size(found - expected) < 1e-3 * size(expected)


@pytest.mark.parametrize("dimension", [1, 2])
def test_the_ranks_share_the_product_mesh_evenly(dimension):
    domain, times = box(dimension, 6), [1, 1.25, 2, 3]
    product = mpc.space_time(unstable(domain), times).mesh
    flat, cells = (m.topology.index_map(m.topology.dim) for m in (domain, product))
    assert cells.size_local == 3 * flat.size_global / WORLD.size
    heights = np.concatenate(WORLD.allgather(product.geometry.x[:, dimension]))
    assert list(np.unique(heights)) == times


def test_the_forms_keep_the_coefficients_that_they_were_given():
    rod = box(1, 8)
    nu, alpha = constant(rod, 0.1), constant(rod, 0.01)
    systems = mpc.space_time(unstable(rod, nu=nu, alpha=alpha), graded(4))
    before = solved(systems.mixed)
    nu.value = alpha.value = 1
    assert size(solved(systems.mixed) - before) < 1e-12 * size(before)


def stated(dynamics=lambda s: 0, cost=lambda s: 0, **symbols):
    s = Symbols(WORLD, **symbols)
    return s.problem(s.diffusion - s.u * s.v * dx + dynamics(s), (s.y**2 + s.u**2) * dx + cost(s))


REFUSED = [
    ("has control bounds", lambda: unstable(box(1, 8), control_bounds=(0, 1))),
    ("has state bounds", lambda: unstable(box(1, 8), state_bounds=(0, 1))),
    ("does not act everywhere alike", lambda: heaters(box(1, 8))),
    ("does not act everywhere alike", lambda: CONSTANT["field on a subdomain"](WORLD)),
    (
        "does not act everywhere alike",
        lambda: stated(cost=lambda s: s.u.dx(0) ** 2 * dx, control=("Lagrange", 2)),
    ),
    ("does not track the state everywhere", lambda: stated(cost=lambda s: s.x[0] * s.y**2 * dx)),
    ("linear term in the control", lambda: stated(cost=lambda s: s.u * dx)),
    ("not symmetric", lambda: stated(dynamics=lambda s: s.y.dx(0) * s.v * dx)),
    ("is nonlinear", lambda: reacting(box(1, 8))),
    ("vary in time", lambda: VARYING["varying in time"](WORLD)),
    ("terminal cost", lambda: CONSTANT["Dirichlet control"](WORLD)),
    ("no 4D mesh", lambda: unstable(box(3, 2))),
    ("discontinuous in space", lambda: stated(element=("DG", 1))),
    ("degree 3 on triangles", lambda: unstable(box(2, 2), degree=3)),
    ("interior facet", lambda: stated(dynamics=lambda s: ufl.avg(s.y * s.v) * ufl.dS)),
]


@pytest.mark.parametrize(("reason", "build"), REFUSED)
def test_a_problem_without_a_mixed_form_is_refused(reason, build):
    with pytest.raises(ValueError, match=reason):
        mpc.space_time(build(), [0, 0.5, 1])


@pytest.mark.parametrize(
    ("times", "reason"),
    [(5, "a sequence of times"), ([0], "at least 2"), ([0, 1, 1], "strictly increasing")],
)
def test_wrong_times_are_refused(times, reason):
    with pytest.raises((TypeError, ValueError), match=reason):
        mpc.space_time(unstable(box(1, 8)), times)
