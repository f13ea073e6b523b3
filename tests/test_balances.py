"""Algebraic equations at rest and at a jump, where round-off and impulses are no errors."""

import numpy as np
import pytest
import ufl
from cases import WORLD, box, constant, facets
from dolfinx import fem
from mass_cases import WATER, flow, sampled, transport
from ufl import dx

import mpc_fenicsx as mpc

pytestmark = pytest.mark.long


def test_water_at_rest_under_gravity_stays_there():
    case = flow(is_enclosed=True, convects=True, units=WATER)
    domain, (v, _) = case.y.function_space.mesh, ufl.TestFunctions(case.y.function_space)
    problem, w = case.problem(), ufl.split(case.y)[0]
    problem.dynamics += constant(domain, 9810) * v[1] * dx
    problem.cost = (ufl.inner(w, w) + 1e-6 * ufl.inner(case.u, case.u)) * dx
    problem.initial = ufl.zero(3)
    plant = mpc.Plant(problem)
    plant.advance(0.0, until=1.0)
    for state in (plant.state, mpc.solve(problem, horizon=1.0, grid=mpc.Uniform(4)).state(1.0)):
        speed, pressure = (
            max(WORLD.allgather(np.abs(state.sub(k).collapse().x.array).max())) for k in (0, 1)
        )
        assert speed < 1e-12
        assert pressure == pytest.approx(9810 * WATER.length / 2)


def test_a_cost_that_comes_to_read_the_pressure():
    case, settings = flow(cells=(6, 4)), {"horizon": 0.5, "grid": mpc.Uniform(4)}
    problem, weight = case.problem(), constant(case.y.function_space.mesh, 0)
    problem.cost += weight * (ufl.split(case.y)[1] - 1) ** 2 * dx
    state = mpc.Plant(problem).state
    with mpc.Controller(problem, **settings) as controller:
        controller.step(0, state)
        weight.value = 1.0
        found = controller.step(0, state).control(0.1)
    expected = mpc.solve(problem, **settings, solver="full").control(0.1)
    assert found == pytest.approx(expected, rel=1e-4)


def electrolyte():
    """Poisson-Nernst-Planck in SI units, from the neutral state, under a voltage."""
    domain = box(1, 8)
    domain.geometry.x[:] *= 1e-7
    V = fem.functionspace(domain, ("Lagrange", 1, (3,)))
    y, v, rate = fem.Function(V), ufl.TestFunction(V), ufl.TrialFunction(V)
    u, x = constant(domain, [0]), ufl.SpatialCoordinate(domain)[0] / 1e-7
    fluxes = [y[k].dx(0) + charge * y[k] * y[2].dx(0) / 0.0257 for k, charge in enumerate((1, -1))]
    dynamics = 1e-9 * (fluxes[0] * v[0].dx(0) + fluxes[1] * v[1].dx(0))
    dynamics += 7e-10 * y[2].dx(0) * v[2].dx(0) - 96485 * (y[0] - y[1]) * v[2]
    return mpc.Problem(
        state=y,
        control=u,
        mass=(rate[0] * v[0] + rate[1] * v[1]) * dx,
        dynamics=dynamics * dx,
        cost=((y[1] - 0.75 - x / 2) ** 2 + 0.1 * u[0] ** 2) * dx,
        bcs=[mpc.Dirichlet(u[0] * x, facets(domain), space=V.sub(2))],
        initial=[1.0, 1.0, 0.0],
    )


def test_a_potential_that_vanishes_by_neutrality():
    problem, settings = electrolyte(), {"horizon": 4e-6, "grid": mpc.Uniform(4)}
    plant = mpc.Plant(problem)
    plant.advance(0.0, until=1e-6)
    assert plant.state.x.array.reshape(-1, 3) - [1, 1, 0] == pytest.approx(0, abs=1e-12)
    from_rest, from_afar = (mpc.solve(problem, **settings, guess=guess) for guess in (None, 0.01))
    assert from_rest.cost == pytest.approx(from_afar.cost, rel=1e-6, abs=0)


def pulsed(height):
    case = transport(reach=0.5)
    problem, v = case.problem(), ufl.TestFunction(case.y.function_space)
    pulse = mpc.tabulated(
        case.t, [0, 0.1, 0.2], constant(case.y.function_space.mesh, [0, height, 0]), hold=True
    )
    problem.dynamics -= pulse * v * dx
    return problem


def test_a_source_that_jumps_where_there_is_no_mass():
    gust = mpc.Disturbance(0.1, source=5.0, duration=0.1)
    plants = mpc.Plant(pulsed(5)), mpc.Plant(pulsed(0), disturbances=[gust])
    for plant in plants:
        plant.advance(1.0, until=0.25)
    assert plants[1].state.x.array == pytest.approx(plants[0].state.x.array, abs=1e-4)

    plan = mpc.solve(pulsed(5), horizon=0.4, grid=mpc.Adaptive(tol=1e-3))
    fine = mpc.solve(pulsed(5), horizon=0.4, grid=mpc.Uniform(201))
    times = np.linspace(0.0031, 0.3987, 40)
    found, expected = (sampled(result, times)[0] for result in (plan, fine))
    assert np.diff(plan.times).min() > 1e-4  # No step chases the jumps.
    assert np.linalg.norm(found - expected) < 2e-3 * np.linalg.norm(expected)


def test_dirichlet_control_of_a_potential_beside_a_capacity_that_varies():
    """The potential is u x, so it heats as the source u² would."""
    domain = box(1, 6)
    V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
    y, v, rate = fem.Function(V), ufl.TestFunction(V), ufl.TrialFunction(V)
    u, x = constant(domain, [0]), ufl.SpatialCoordinate(domain)[0]
    problem = mpc.Problem(
        state=y,
        control=u,
        mass=(1 + y[0]) * rate[0] * v[0] * dx,
        dynamics=(ufl.inner(y.dx(0), v.dx(0)) - y[1].dx(0) ** 2 * v[0]) * dx,
        cost=((y[0] - 1) ** 2 + u[0] ** 2) * dx,
        bcs=[mpc.Dirichlet(u[0] * x, facets(domain), space=V.sub(1))],
    )
    plant = mpc.Plant(problem)
    plant.advance(2.0, until=1.0)
    assert plant.state.x.array[::2] == pytest.approx(2.0, rel=1e-4)  # y + y²/2 = 4 t
