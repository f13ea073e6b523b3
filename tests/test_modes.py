"""Unstable modes that are hidden from the sensors or the actuators."""

import re

import numpy as np
import pytest
import ufl
from cases import box, constant, facets, left, right
from dolfinx import fem
from marks import thorough
from mass_cases import taylor_hood
from scipy import linalg
from ufl import div, ds, dx, grad, inner, pi

import mpc_fenicsx as mpc
from mpc_fenicsx.discretize.semidiscrete import Semidiscrete
from mpc_fenicsx.discretize.transcription import InitialState, Transcription
from mpc_fenicsx.linalg import ksp
from mpc_fenicsx.linalg.matrix import Matrix
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.observe.gauges import Gauges
from mpc_fenicsx.observe.modes import hidden_modes
from mpc_fenicsx.observe.sensors import Sensor
from mpc_fenicsx.optimize.common.factors import Factors
from mpc_fenicsx.optimize.common.settings import Settings
from mpc_fenicsx.timegrid.schemes import SCHEMES, Grid


def tangent(problem):
    model = Semidiscrete(problem)
    model.move_to(0.0, 1e-3)
    start = InitialState(model, model.initial_state())
    transcription = Transcription(model, Grid(np.array([0, 1e-3]), SCHEMES["euler"]), start)
    y, u = Tensor.of(model.spaces.state, start.whole[None]), Tensor(model.spaces.control, 1)
    system = transcription.equation(transcription.dynamics(y, u))
    model.close()
    return system, start.whole, model.spaces.coordinates


def findings(problem, *readings, factorises=True, **settings):
    """For sensors that are given as (quantity, place): what they miss, and the actuators."""
    system, state, points = tangent(problem)
    gauges = Gauges([Sensor(quantity, at=at, noise=1.0) for quantity, at in readings], problem)
    factors = Factors(Settings(**settings), system.dimension)
    found = hidden_modes(system, gauges.gradients(0.0, state).array, factors, points)
    assert (factors.bytes > 0) == factorises
    factors.close()
    assert found == system.mass.comm.bcast(found)
    return [[one for one in found if one.startswith(f"The {who}")] for who in ("sens", "actu")]


def numbers(sentences, after="growth rate"):
    return [float(re.search(rf"{after} ([-+.\de]*\d)", one)[1]) for one in sentences]


def dense_rates(problem):
    system = tangent(problem)[0]
    layout = system.mass.rows
    free = np.concatenate(layout.comm.allgather(system.states.free))
    A, M = (
        np.hstack(layout.comm.allgather(Matrix.combination(terms).apply(layout.identity())))
        for terms in (system.typical(system.dynamics.A), system.typical(system.masses))
    )
    rates = linalg.eigvals(-A[free][:, free], M[free][:, free])
    rates = rates[np.abs(rates) < 1e7]
    return rates[np.argsort(-rates.real)]


def scalar(domain, mu, at=(0.13, 0.71), nu=1.0, flow=0.0, cooling=0.0, walls=None):
    """Two actuators at places along x, which are stronger towards the top."""
    V = fem.functionspace(domain, ("Lagrange", 1))
    y, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    u, at = constant(domain, [0, 0]), constant(domain, at)
    nu, mu, flow, cooling = (constant(domain, value) for value in (nu, mu, flow, cooling))
    heating = sum(u[i] * ufl.exp(-200 * (x[0] - at[i]) ** 2) for i in (0, 1)) * x[len(x) - 1] ** (
        len(x) - 1
    )
    dynamics = (nu * inner(grad(y), grad(v)) + (flow * y.dx(0) - mu * y - heating) * v) * dx
    return mpc.Problem(
        state=y,
        control=u,
        dynamics=dynamics + cooling * y * v * ds,
        cost=(y**2 + inner(u, u)) * dx,
        bcs=[mpc.Dirichlet(0, facets(domain))] if walls is None else walls,
    )


def pair(diffusion, reaction, gains=(1, 1), masses=(1, 1), units=(1, 1), cells=40, walls=True):
    """On a rod. The components are stated in `units`, and so are their equations."""
    domain = box(1, cells)
    V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
    y, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    u, units = constant(domain, [0]), np.array(units, dtype=float)
    D, R, M = (
        constant(domain, np.array(table) * units / units[:, None])
        for table in (diffusion, reaction, np.diag(masses))
    )
    push = u[0] * x[0] ** 3 * constant(domain, gains / units)
    return mpc.Problem(
        state=y,
        control=u,
        mass=inner(M * ufl.TrialFunction(V), v) * dx,
        dynamics=(inner(D * y.dx(0), v.dx(0)) - inner(R * y + push, v)) * dx,
        cost=(inner(y, y) + inner(u, u)) * dx,
        bcs=[mpc.Dirichlet(0, facets(domain))] * walls,
    )


@pytest.mark.parametrize(("cells", "time"), [thorough(60, 1.0), (60, 1e-9), (6000, 1e9)])
def test_a_sensor_or_an_actuator_at_a_node_misses_that_mode(cells, time):
    rod = scalar(box(1, cells), 100 * time, nu=time)
    y, exact = rod.state, (100 - (pi * np.arange(4)) ** 2) * time
    assert findings(rod, (y, 0.2)) == [[], []]
    [middle], _ = findings(rod, (1e9 * y, 0.5))
    assert numbers([middle]) == pytest.approx([exact[2]], rel=0.01)
    assert numbers([middle], "x =") == pytest.approx([0.25], abs=0.02)
    assert numbers(findings(rod, (y, 1 / 3))[0]) == pytest.approx([exact[3]], rel=0.03)
    assert findings(rod, (1e9 * y, 0.5), (1e-9 * y, 1 / 3)) == [[], []]
    # A flux sees what a value does not, however fine the mesh.
    assert findings(rod, (y.dx(0), 0.0)) == [[], []]
    rod = scalar(box(1, cells), 100 * time, nu=time, at=(1 / 3, 2 / 3))
    unseen, unreached = findings(rod, (rod.state, 0.2))
    assert not unseen and numbers(unreached) == pytest.approx([exact[3]], rel=0.03)


@pytest.mark.parametrize("is_iterative", [False, True])
def test_one_sensor_cannot_see_two_modes_of_one_rate(is_iterative, monkeypatch):
    if is_iterative:
        monkeypatch.setitem(ksp.DIRECT_LIMIT, 2, 0)
    square = scalar(box(2, 24), 7.0, nu=0.1)
    y = square.state
    [found], unreached = findings(square, (y, (0.3, 0.4)))
    assert "1 of 2 unstable modes" in found and not unreached
    assert numbers([found]) == pytest.approx([7 - 0.5 * pi**2], rel=0.03)
    if not is_iterative:
        assert findings(square, (y, (0.3, 0.4)), (y, (0.6, 0.2))) == [[], []]
        assert "2 of 2" in findings(square, (y, (0.5, 0.5)))[0][0]


def test_growth_through_the_boundary_is_found():
    """With y' = ±5 y at the ends, the odd mode is sinh(k (x - 1/2)) for k = 5 tanh(k / 2)."""
    rod = scalar(box(1, 200), 0.0, cooling=-5.0, walls=[])
    assert numbers(findings(rod, (rod.state, 0.5))[0]) == pytest.approx([4.928**2], rel=0.01)


def test_a_flow_hides_its_mode_from_upstream_sensors_and_downstream_actuators():
    rod = scalar(box(1, 100), 250.0, flow=30.0, at=(0.85, 0.95))
    [unseen], [unreached] = findings(rod, (rod.state, 0.1))
    assert numbers([unseen, unreached]) == pytest.approx([dense_rates(rod)[0].real] * 2, rel=5e-3)
    peak = np.arctan(pi / 15) / pi  # Of exp(-15 x) sin(πx).
    assert numbers([unseen, unreached], "x =") == pytest.approx([1 - peak, peak], abs=0.015)
    rod = scalar(box(1, 100), 250.0, flow=30.0, at=(0.05, 0.95))
    assert findings(rod, (rod.state, 0.9)) == [[], []]


@pytest.mark.parametrize("units", [thorough((1, 1)), (1e-9, 1e6), thorough((1e9, 1e-3))])
def test_systems_in_any_units(units):
    spiral = pair(0.1 * np.eye(2), [[5, -40], [40, 5]], units=units)
    assert findings(spiral, (spiral.state[1], 0.3)) == [[], []]
    [found], _ = findings(spiral, (spiral.state[1], 0.5))
    assert numbers([found]) == pytest.approx([5 - 0.4 * pi**2], rel=0.02)
    assert numbers([found], "frequency") == [40]
    # The first component drives the second, and does not feel it.
    chain = pair(np.eye(2), [[15, 0], [1, 30]], gains=(0, 1), units=units)
    unseen, unreached = findings(chain, (chain.state[0], 0.3))
    assert numbers(unseen + unreached) == pytest.approx([30 - pi**2, 15 - pi**2], rel=0.01)
    assert "component 1" in unseen[0] and "component 0" in unreached[0]
    # With equal rates they form a Jordan chain, which one sensor and one actuator master.
    chain = pair(np.eye(2), [[15, 0], [1, 15]], gains=(1, 0), units=units)
    assert findings(chain, (chain.state[1], 0.3)) == [[], []]
    assert len(findings(chain, (chain.state[0], 0.3))[0]) == 1
    # Uncoupled, they need two of each.
    twins = pair(np.eye(2), 15 * np.eye(2), units=units)
    a, b = (unit * part for unit, part in zip(units, twins.state, strict=True))
    unseen, [unreached] = findings(twins, (a + b, 0.3), (a - b, 0.3))
    assert not unseen and "1 of 2" in unreached


def test_growth_of_fourth_order_with_a_singular_mass():
    """y_t = -w_xx with w = 0.02 y_xx + y, whose second mode is the fastest."""
    film = pair([[0, -1], [0.02, 0]], [[0, 0], [1, -1]], (1, 0), masses=(1, 0), cells=100)
    squares = (2 * pi) ** 2
    assert numbers(findings(film, (film.state[0], 0.5))[0]) == pytest.approx(
        [squares - 0.02 * squares**2], rel=0.01
    )


@pytest.mark.thorough
def test_a_stokes_flow_that_is_fed_in_proportion_to_its_speed():
    domain, W = taylor_hood(box(1, 4).comm, (6, 3))
    y, u, feed = fem.Function(W), constant(domain, [0]), constant(domain, 0)
    (w, p), (v, q) = ufl.split(y), ufl.TestFunctions(W)
    # A uniform force is a gradient, and the pressure takes it up.
    dynamics = inner(grad(w), grad(v)) - p * div(v) - q * div(w) - feed * inner(w, v) - u[0] * v[0]
    problem = mpc.Problem(
        state=y,
        control=u,
        mass=inner(ufl.TrialFunctions(W)[0], v) * dx,
        dynamics=dynamics * dx,
        cost=(inner(w, w) + inner(u, u)) * dx,
        bcs=[mpc.Dirichlet(0, facets(domain), space=W.sub(0))],
    )
    assert findings(problem, (w[0], (1, 0.5))) == [[], []]
    first, second = -dense_rates(problem)[:2].real
    feed.value = (first + second) / 2
    unseen, unreached = findings(problem, (w[0], (1, 0.5)))  # The eye of the vortex.
    assert numbers(unseen + unreached) == pytest.approx([(second - first) / 2] * 2, rel=0.01)
    assert not findings(problem, (w[0], (1, 0.25)))[0]


@pytest.mark.parametrize("cells", [30, 3000])
def test_dirichlet_control(cells):
    domain = box(1, cells)
    V = fem.functionspace(domain, ("Lagrange", 1))
    y, v, u = fem.Function(V), ufl.TestFunction(V), constant(domain, [0])
    other = constant(domain, 0)
    problem = mpc.Problem(
        state=y,
        control=u,
        dynamics=(y.dx(0) * v.dx(0) - constant(domain, 60) * y * v) * dx,
        cost=(y**2 + inner(u, u)) * dx,
        bcs=[
            mpc.Dirichlet(u[0], facets(domain, left)),
            mpc.Dirichlet(other * u[0], facets(domain, right)),
        ],
    )
    assert findings(problem, (y, 0.3)) == [[], []]
    other.value = 1  # Both ends move together, which leaves the odd mode alone.
    assert numbers(findings(problem, (y, 0.3))[1]) == pytest.approx([60 - 4 * pi**2], rel=0.01)


@pytest.mark.thorough
def test_a_field_reaches_the_modes_that_live_where_it_acts():
    domain = box(1, 100)
    V = fem.functionspace(domain, ("Lagrange", 1))
    y, u, v, x = (
        fem.Function(V),
        fem.Function(V),
        ufl.TestFunction(V),
        ufl.SpatialCoordinate(domain),
    )
    start = constant(domain, 0.2)
    sources = ufl.conditional(x[0] < 0.25, 450, -450) * y + ufl.conditional(x[0] > start, u, 0)
    problem = mpc.Problem(
        state=y,
        control=u,
        dynamics=(y.dx(0) * v.dx(0) - sources * v) * dx,
        cost=(y**2 + u**2) * dx,
        bcs=[mpc.Dirichlet(0, facets(domain))],
    )
    assert findings(problem, (y, 0.2)) == [[], []]
    start.value = 0.6
    fastest = dense_rates(problem)[0].real
    assert numbers(findings(problem, (y, 0.2))[1]) == pytest.approx([fastest], rel=5e-3)


def test_what_does_not_grow_gives_no_alarm():
    for cells in (40, 1000):
        for walls in (True, False):  # Without them a wave can drift, as a rigid body.
            wave = pair([[0, 0], [1, 0]], [[0, 1], [0, 0]], (0, 0), cells=cells, walls=walls)
            assert findings(wave, (wave.state[0], 0.0)) == [[], []]
    exchange = pair(np.eye(2), [[-1, 1], [1, -1]], (0, 0), walls=False)
    assert findings(exchange, (exchange.state[0] - exchange.state[1], 0.5)) == [[], []]
    # A disturbance grows by e⁶⁰ on its way, and then leaves.
    swept = scalar(box(1, 400), 6000.0, flow=160.0)
    assert findings(swept, (swept.state, 0.0)) == [[], []]


def test_diffusion_needs_no_solver():
    for options in ({"cooling": 2.0, "walls": []}, {"walls": []}, {"flow": 50.0}):
        plate = scalar(box(2, 12), 0.0, **options)
        assert findings(plate, (plate.state, (0, 0)), factorises=False) == [[], []]


def test_a_failed_solve_ends_the_search_quietly():
    rod = scalar(box(1, 60), 100.0)
    hopeless = {"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 1}
    assert findings(rod, (rod.state, 0.5), petsc_options=hopeless) == [[], []]
