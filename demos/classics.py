"""The classic nonlinear problems of the field, with P1 elements, and settings that resolve them.

Where a problem is "after" a source, it is of the kind that those authors study. Only the neuron's
parameters were checked against a publication, the MOR Wiki's page. The weights, the limits and the
targets are our choice.
"""

from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import grad, inner
from ufl.core.expr import Expr

import mpc_fenicsx as mpc

WORLD = MPI.COMM_WORLD
dx = ufl.dx(degree=4)  # Exact for a cubic reaction.
LEFT, RIGHT, TOP = 1, 2, 3
FEED, FEED_TEMPERATURE, JACKET, HOT_SPOT = 20.0, 340.0, 380.0, 400.0  # mol/m³, K, K, K


class Classic(NamedTuple):
    build: Callable[..., mpc.Problem]  # Takes the cells along a side, and a communicator.
    cells: int
    few_cells: int  # The fewest on which the physics is still sensible.
    horizon: float
    nodes: int
    apply: float
    until: float


def symbols(domain: mesh.Mesh, *shape: int) -> tuple[fem.Function, Expr, Expr]:
    """The state, its test function and the coordinates."""
    V = fem.functionspace(domain, ("Lagrange", 1, shape) if shape else ("Lagrange", 1))
    return fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)


def side(domain: mesh.Mesh, axis: int, at: float) -> np.ndarray:
    dimension = domain.topology.dim - 1
    return mesh.locate_entities_boundary(domain, dimension, lambda x: np.isclose(x[axis], at))


def boundary(domain: mesh.Mesh, *sides: np.ndarray) -> ufl.Measure:
    """Tags the sides in the order LEFT, RIGHT, TOP."""
    facets = np.concatenate(sides)
    marks = np.repeat(np.arange(1, len(sides) + 1, dtype=np.int32), [len(s) for s in sides])
    order = np.argsort(facets)
    tags = mesh.meshtags(domain, domain.topology.dim - 1, facets[order], marks[order])
    return ufl.Measure("ds", domain, subdomain_data=tags, metadata={"quadrature_degree": 4})


def burgers(cells: int, comm: MPI.Comm = WORLD) -> mpc.Problem:
    """Robin controls at both ends bring a viscous shock to rest. After Volkwein."""
    domain = mesh.create_unit_interval(comm, cells)
    (y, v, x), u = symbols(domain), fem.Constant(domain, np.zeros(2))
    ds = boundary(domain, side(domain, 0, 0), side(domain, 0, 1))
    return mpc.Problem(
        state=y,
        control=u,
        dynamics=(0.01 * y.dx(0) * v.dx(0) + y * y.dx(0) * v) * dx
        + (0.1 * y - u[0]) * v * ds(LEFT)
        + (0.1 * y - u[1]) * v * ds(RIGHT),
        cost=(y**2 + 1e-2 * inner(u, u)) / 2 * dx,
        initial=ufl.conditional(x[0] < 0.5 + 1e-9, 1.0, 0.0),
    )


def schloegl(cells: int, comm: MPI.Comm = WORLD) -> mpc.Problem:
    """A field stops two fronts at t = 2.5. After Buchholz, Engel, Kammann and Tröltzsch."""
    domain = mesh.create_interval(comm, cells, [0, 20])
    (y, v, x), t = symbols(domain), fem.Constant(domain, 0.0)
    u = fem.Function(y.function_space)

    def plateau(reach: Expr | float) -> Expr:
        return 3**0.5 / 2 * (ufl.tanh(x[0] - 10 + reach) - ufl.tanh(x[0] - 10 - reach))

    # Left alone, the fronts approach a speed of 2.
    target = plateau(1 + 2 * ufl.min_value(t, 2.5))
    return mpc.Problem(
        state=y,
        control=u,
        time=t,
        dynamics=(y.dx(0) * v.dx(0) + (y**3 / 3 - y - u) * v) * dx,
        cost=((y - target) ** 2 + 1e-6 * u**2) / 2 * dx,
        initial=plateau(1.0),
    )


def fitzhugh_nagumo(cells: int, comm: MPI.Comm = WORLD) -> mpc.Problem:
    """A current at one end suppresses a neuron's spikes. After Chaturantabut and Sorensen."""
    domain = mesh.create_unit_interval(comm, cells)
    y, v, _ = symbols(domain, 2)
    u, t = fem.Constant(domain, np.zeros(1)), fem.Constant(domain, 0.0)
    ds, epsilon, voltage, recovery = boundary(domain, side(domain, 0, 0)), 0.015, y[0], y[1]
    excitation = voltage * (voltage - 0.1) * (1 - voltage) - recovery + 0.05
    stimulus = 5e4 * t**3 * ufl.exp(-15 * t)
    return mpc.Problem(
        state=y,
        control=u,
        time=t,
        dynamics=(epsilon * voltage.dx(0) * v[0].dx(0) - excitation / epsilon * v[0]) * dx
        - (0.5 * voltage - 2 * recovery + 0.05) * v[1] * dx
        - epsilon * (u[0] + stimulus) * v[0] * ds(LEFT),
        cost=(inner(y, y) + 1e-3 * u[0] ** 2) * dx,
    )


def allen_cahn(cells: int, comm: MPI.Comm = WORLD, gain: float = 1.0) -> mpc.Problem:
    """A field moves a disc of one phase, which would shrink. The parameters are our choice."""
    domain = mesh.create_unit_square(comm, cells, cells)
    (y, v, x), epsilon = symbols(domain), 0.05
    u = fem.Function(y.function_space)
    push = fem.Constant(domain, gain / epsilon) * u  # A gain of zero switches the field off.

    def disc(centre: float) -> Expr:
        radius = ufl.sqrt((x[0] - centre) ** 2 + (x[1] - 0.5) ** 2 + 1e-12)
        return ufl.tanh((0.25 - radius) / epsilon / 2**0.5)

    return mpc.Problem(
        state=y,
        control=u,
        dynamics=(inner(grad(y), grad(v)) + ((y**3 - y) / epsilon**2 - push) * v) * dx,
        cost=1e-2 / epsilon * u**2 / 2 * dx,
        terminal_cost=(y - disc(0.6)) ** 2 / 2 * dx,
        initial=disc(0.4),
    )


def chafee_infante(cells: int, comm: MPI.Comm = WORLD) -> mpc.Problem:
    """A bounded Dirichlet value holds the unstable zero. The parameters are our choice."""
    domain = mesh.create_unit_interval(comm, cells)
    (y, v, x), u = symbols(domain), fem.Constant(domain, np.zeros(1))
    return mpc.Problem(
        state=y,
        control=u,
        dynamics=(y.dx(0) * v.dx(0) - 15 * (y - y**3) * v) * dx,
        cost=(y**2 + 1e-2 * u[0] ** 2) / 2 * dx,
        bcs=[mpc.Dirichlet(0.0, side(domain, 0, 0)), mpc.Dirichlet(u[0], side(domain, 0, 1))],
        initial=0.5 * ufl.sin(ufl.pi * x[0]),
        control_bounds=(-0.5, 0.5),
    )


def jacketed(domain: mesh.Mesh, cooled: bool = True) -> mpc.Problem:
    """The start-up of a tubular reactor of 1 m, with four jackets along it, in SI units.

    The state is (temperature, concentration). The jackets are to convert all that they can below
    the hot-spot limit. Unless `cooled`, they stay at their nominal temperature, and it is passed.
    The kinetics are after Smets, Dochain and Van Impe. The dispersion is our choice.
    """
    (y, v, x), u = symbols(domain, 2), fem.Constant(domain, np.zeros(4))
    temperature, concentration = y[0], y[1]
    jacket = u[3]
    for zone in (2, 1, 0):
        jacket = ufl.conditional(x[0] < (zone + 1) / 4, 1.0, 0.0) * (u[zone] - jacket) + jacket
    ends = side(domain, 0, 0), side(domain, 0, 1)
    if domain.topology.dim == 1:
        ds, speed, area = boundary(domain, *ends), 0.1, 1.0
        cooling = 0.2 * (temperature - jacket) * v[0] * dx
    else:  # Half of a channel, with as much flow and about as much cooling.
        ds, area = boundary(domain, *ends, side(domain, 1, 0.1)), 0.1
        speed = 0.15 * (1 - (x[1] / 0.1) ** 2)
        cooling = 0.03 * (temperature - jacket) * v[0] * ds(TOP)
    rate = 1e6 * ufl.exp(-5665 / temperature) * concentration
    heat = 85 / FEED * rate  # The adiabatic rise is 85 K.
    feed = ufl.as_vector([FEED_TEMPERATURE, FEED])
    effort = sum(((u[zone] - JACKET) / 100) ** 2 for zone in range(4))
    return mpc.Problem(
        state=y,
        control=u,
        dynamics=(2e-3 * inner(grad(y), grad(v)) + speed * inner(y.dx(0), v)) * dx
        + (rate * v[1] - heat * v[0]) * dx
        + speed * inner(y - feed, v) * ds(LEFT)  # Danckwerts's condition.
        + cooling,
        cost=((concentration / FEED) ** 2 + 1e-2 * effort) / area * dx,
        initial=feed,
        control_bounds=(280.0, 400.0) if cooled else (JACKET, JACKET),
        state_bounds=(None, [HOT_SPOT, np.inf]) if cooled else None,
    )


def reactor(cells: int, comm: MPI.Comm = WORLD, cooled: bool = True) -> mpc.Problem:
    return jacketed(mesh.create_unit_interval(comm, cells), cooled)


def reactor_2d(cells: int, comm: MPI.Comm = WORLD, cooled: bool = True) -> mpc.Problem:
    return jacketed(mesh.create_rectangle(comm, [[0, 0], [1, 0.1]], [cells, cells]), cooled)


def radiating_slab(cells: int, comm: MPI.Comm = WORLD) -> mpc.Problem:
    """A furnace reheats half of a steel slab, in SI units. We chose values typical of steel."""
    domain = mesh.create_interval(comm, cells, [0, 0.1])
    (y, v, _), u = symbols(domain), fem.Constant(domain, np.zeros(1))
    ds = boundary(domain, side(domain, 0, 0))
    return mpc.Problem(
        state=y,
        control=u,
        mass=7850 * 650 * ufl.TrialFunction(y.function_space) * v * dx,
        dynamics=30 * y.dx(0) * v.dx(0) * dx + 0.8 * 5.67e-8 * (y**4 - u[0] ** 4) * v * ds(LEFT),
        cost=((y - 1450) ** 2 + 0.1 * (u[0] - 1450) ** 2) * dx,
        initial=300.0,
        control_bounds=(600.0, 1600.0),
    )


def fokker_planck(cells: int, comm: MPI.Comm = WORLD) -> mpc.Problem:
    """Tilting a double well hastens a density to equilibrium.

    The control is bilinear, after Breiten, Kunisch and Pfeiffer. The potential is our choice.
    """
    domain = mesh.create_interval(comm, cells, [-2, 2])
    (y, v, x), u, noise = symbols(domain), fem.Constant(domain, np.zeros(1)), 0.5
    points = np.linspace(-2, 2, 4001)
    total = 4 * float(np.mean(np.exp(-((points**2 - 1) ** 2) / noise)))
    equilibrium = ufl.exp(-((x[0] ** 2 - 1) ** 2) / noise) / total
    slope = 4 * x[0] * (x[0] ** 2 - 1) + u[0]
    return mpc.Problem(
        state=y,
        control=u,
        dynamics=(noise * y.dx(0) + slope * y) * v.dx(0) * dx,
        cost=((y - equilibrium) ** 2 + 1e-2 * u[0] ** 2) / 2 * dx,
        initial=ufl.exp(-((x[0] + 1) ** 2) / 0.125) / (0.125 * np.pi) ** 0.5,
    )


def transport(cells: int, comm: MPI.Comm = WORLD) -> mpc.Problem:
    """The flow through a heated pipe holds its outlet at 1. The parameters are our choice."""
    domain = mesh.create_unit_interval(comm, cells)
    y, v, _ = symbols(domain)
    u, t = fem.Constant(domain, np.zeros(1)), fem.Constant(domain, 0.0)
    inlet = side(domain, 0, 0)
    ds, heat = boundary(domain, inlet, side(domain, 0, 1)), 1 + 0.5 * ufl.sin(ufl.pi * t)
    return mpc.Problem(
        state=y,
        control=u,
        time=t,
        dynamics=(0.01 * y.dx(0) * v.dx(0) + (u[0] * y.dx(0) - heat) * v) * dx,
        cost=(y - 1) ** 2 / 2 * ds(RIGHT) + 1e-2 / 2 * (u[0] - 1) ** 2 * dx,
        bcs=[mpc.Dirichlet(0.0, inlet)],
        control_bounds=(0.2, 1.3),
    )


CLASSICS: dict[str, Classic] = {
    "burgers": Classic(burgers, 200, 50, 1.0, 20, 0.05, 1.0),
    "schloegl": Classic(schloegl, 300, 40, 5.0, 41, 0.25, 5.0),
    "fitzhugh_nagumo": Classic(fitzhugh_nagumo, 200, 60, 2.0, 101, 0.05, 1.0),
    "allen_cahn": Classic(allen_cahn, 32, 16, 0.02, 20, 0.001, 0.02),
    "chafee_infante": Classic(chafee_infante, 200, 16, 0.5, 20, 0.025, 0.5),
    "reactor": Classic(reactor, 200, 32, 10.0, 40, 0.5, 10.0),
    "reactor_2d": Classic(reactor_2d, 32, 12, 10.0, 40, 0.5, 10.0),
    "radiating_slab": Classic(radiating_slab, 200, 10, 3600.0, 20, 200.0, 4000.0),
    "fokker_planck": Classic(fokker_planck, 200, 40, 1.0, 20, 0.05, 1.0),
    "transport": Classic(transport, 200, 40, 2.0, 20, 0.1, 2.0),
}
