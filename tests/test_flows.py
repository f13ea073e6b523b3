"""Stokes and Navier-Stokes flows on Taylor-Hood elements, against optima in continuous time."""

import dataclasses

import numpy as np
import pytest
from cases import WORLD, gauss_points, rates
from marks import long, thorough
from mass_cases import (
    CASES,
    SCALED,
    TIMES,
    WATER,
    assert_close,
    flow,
    manufactured,
    manufactured_flow,
    relative_errors,
    sampled,
)
from mass_references import Program, dense_model, regulator

import mpc_fenicsx as mpc

SOLVERS = ["subspace", "full"]
GRADED = np.sin(np.linspace(0, np.pi / 2, 49)) ** 2
# Blowing starts with a jump, and so with an impulse in the first interval's pressure.
MIDDLES = (GRADED[1:-1] + GRADED[2:]) / 2


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    "name",
    [
        "outflow",
        thorough("enclosed"),
        long("outflow, blowing"),
        thorough("enclosed, blowing"),
        thorough("outflow, field"),
        thorough("enclosed, field"),
        thorough("outflow, finer"),
    ],
)
def test_stokes_agrees_with_riccati(name, solver):
    """Under blowing the pressure holds u_t, so it is of second order only at the middles."""
    exact, components = regulator(name), dense_model(name).components
    plan = mpc.solve(CASES[name](WORLD).problem(), horizon=1, grid=GRADED, solver=solver)
    assert plan.statistics.solver == solver
    assert plan.cost == pytest.approx(exact.cost, rel=1e-5)
    state, control = relative_errors(plan, exact.at)
    assert max(*state[: 2 if "blowing" in name else 3], *control) < 2e-3
    assert_close(sampled(plan, MIDDLES)[0], exact.at(MIDDLES)[0], 6e-3, components)


@pytest.mark.parametrize("name", ["enclosed", long("enclosed, blowing")])
def test_an_enclosed_pressure_has_mean_zero(name):
    problem, model, plans = CASES[name](WORLD).problem(), dense_model(name), []
    settings = {"horizon": 1, "grid": TIMES, "plant": mpc.Plant(problem, tol=1e-3)}
    run = mpc.simulate(problem, **settings, until=0.2, on_step=lambda s: plans.append(s.plan))
    for result in (run, *plans):
        states = sampled(result, np.linspace(result.times[0], result.times[-1], 6))[0]
        size = np.abs(states[:, model.components == 2]).max()
        assert size > 0.05
        assert np.abs(states @ model.output).max() < 1e-8 * size


@pytest.mark.long
def test_nothing_may_read_the_level_of_an_enclosed_pressure():
    case = flow(reads_pressure=True)
    walls = case.sides[0]._replace(where=lambda x: np.full(x.shape[1], True))
    enclosed = flow(is_enclosed=True)
    for problem, reader in (
        (dataclasses.replace(case, sides=[walls]).problem(), "cost"),
        (enclosed.problem(constraints=[mpc.Constraint(enclosed.output, upper=1)]), "constraints"),
        (enclosed.problem(state_bounds=(None, [None, None, 1])), "state_bounds"),
    ):
        with pytest.raises(ValueError, match=f"{reader}.* depends on the level of component 2"):
            mpc.solve(problem, horizon=1, grid=TIMES)


@pytest.mark.parametrize(
    "name", ["outflow", long("enclosed"), thorough("outflow, blowing"), thorough("enclosed, field")]
)
def test_tol_is_met_by_stokes(name):
    """It does not cover the pressure."""
    plan = mpc.solve(CASES[name](WORLD).problem(), horizon=1, grid=mpc.Adaptive(tol=1e-3))
    state, control = relative_errors(plan, regulator(name).at)
    assert 1e-3 / 20 < max(*state[:2], *control) < 2e-3


@pytest.mark.thorough
@pytest.mark.parametrize(("scheme", "order"), [("euler", 1), ("dg1", 2)])
def test_rate_of_navier_stokes(scheme, order):
    """In both components of the velocity, the pressure and both actuators."""
    case = manufactured_flow()
    problem, exact, errors = case.problem(), manufactured(case), []
    for nodes in (33, 65):
        plan = mpc.solve(problem, horizon=1, grid=mpc.Uniform(nodes), scheme=scheme)
        errors.append(np.concatenate(relative_errors(plan, exact)))
    assert rates(errors) == pytest.approx(np.full((1, 5), order), abs=0.2)


@pytest.mark.long
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("is_enclosed", "is_limited"), [thorough(False, False), (False, True), thorough(True, False)]
)
def test_water_in_a_millimetre_channel(is_enclosed, is_limited, solver):
    """In SI units and scaled. The limits are on the force and on the pressure's integral."""
    results = []
    for units in (SCALED, WATER):
        case = flow(is_enclosed=is_enclosed, reads_pressure=True, units=units).at_rest()
        area, limits = units.length**2, {}
        if is_limited:
            limits["control_bounds"] = (-0.35 * units.force, 0.35 * units.force)
            limits["constraints"] = [mpc.Constraint(case.output, upper=0.5 * units.pressure * area)]
        times = units.time * TIMES
        plan = mpc.solve(case.problem(**limits), horizon=times[-1], grid=times, solver=solver)
        states, controls = sampled(plan, gauss_points(times)[0])
        components = dense_model("outflow, pressure").components
        states /= np.where(components < 2, units.speed, units.pressure)
        cost = plan.cost / (units.speed**2 * area * units.time)
        results.append((cost, states, controls / units.force))
    scaled, water = results
    assert water[0] == pytest.approx(scaled[0], rel=1e-6)
    assert_close(water[1], scaled[1], 1e-4, components)
    assert_close(water[2], scaled[2], 1e-4)
    if is_limited:
        assert np.abs(water[2]).max() == pytest.approx(0.35)
        assert (water[1] @ dense_model("outflow, pressure").output).max() == pytest.approx(
            0.5, 1e-4
        )


@pytest.mark.thorough
@pytest.mark.parametrize(
    "name", ["outflow", "enclosed", "outflow, blowing", "enclosed, blowing", "enclosed, field"]
)
def test_the_references_agree_on_stokes(name):
    """The discrete optimum with its pressure, against Riccati's without one."""
    model, exact = dense_model(name), regulator(name)
    program = Program(model, GRADED, "dg1", model.initial)
    cost, states, controls = program.optimum()
    expected = exact.at(MIDDLES)
    assert cost == pytest.approx(exact.cost, rel=1e-5)
    assert_close((3 * states[2::2] + states[3::2]) / 4, expected[0], 6e-3, model.components)
    assert_close((3 * controls[2::2] + controls[3::2]) / 4, expected[1], 6e-3)
