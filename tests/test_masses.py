"""Masses that are singular, unsymmetric or varying, against dense references.

What holds for any mass is tested here, for flows too. test_flows.py has what is theirs alone.
"""

from mpi4py import MPI

import numpy as np
import pytest
from cases import WORLD, constant, rates, values
from marks import long, thorough
from mass_cases import (
    CASES,
    TIMES,
    assert_close,
    manufactured,
    manufactured_capacity,
    manufactured_flow,
    relative_errors,
    sampled,
)
from mass_references import Model, Program, dense_model, integrated, stages

import mpc_fenicsx as mpc

SOLVERS = ["subspace", "full"]
LINEAR = [
    "SUPG",
    "half a mass",
    thorough("elliptic"),
    long("elliptic, actuated"),
    thorough("fourth order"),
    thorough("Biot"),
    long("outflow, pressure"),
    thorough("enclosed, pressure"),
]
LOOP = {"horizon": 0.5, "grid": mpc.Uniform(6), "apply": 0.1}


def assert_optimum(plan, program, expected, tolerance):
    cost, states, controls = expected
    found = sampled(plan, program.points)
    assert plan.cost == pytest.approx(cost, rel=tolerance)
    assert_close(found[0], states, tolerance, program.model.components)
    assert_close(found[1], controls, tolerance)


@pytest.mark.parametrize("scheme", ["dg1", thorough("euler")])
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    "name",
    [
        *LINEAR,
        "outflow",
        "enclosed",
        long("outflow, blowing"),
        long("enclosed, blowing"),
        thorough("outflow, field"),
        thorough("enclosed, field"),
        thorough("outflow, finer"),
        thorough("enclosed, blowing, finer"),
    ],
)
def test_the_discrete_optimum(name, solver, scheme):
    model = dense_model(name)
    program = Program(model, TIMES, scheme, model.initial)
    plan = mpc.solve(
        CASES[name](WORLD).problem(), horizon=1, grid=TIMES, scheme=scheme, solver=solver, rtol=1e-9
    )
    assert plan.statistics.solver == solver
    assert_optimum(plan, program, program.optimum(), 1e-6)


def limited(case, limit, bound):
    """The case's problem from rest, where the size of one quantity is at most `bound`."""
    others = [None] * (case.y.ufl_shape[0] - 1) if case.y.ufl_shape else None
    options = {
        "control": {"control_bounds": (-bound, bound)},
        "rate": {"rate_bounds": (-bound, bound)},
        "state": {"state_bounds": [[b, *others] if others else b for b in (-bound, bound)]},
        "output": {"constraints": [mpc.Constraint(case.output, -bound, bound)]},
    }
    return case.at_rest().problem(**options[limit])


@pytest.mark.parametrize("scheme", [long("dg1"), thorough("euler")])
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("name", "limit"),
    [
        pytest.param(name, limit, marks=getattr(entry, "marks", ()))
        for entry in LINEAR
        for name in getattr(entry, "values", [entry])
        for limit in ("control", "state", "output", "rate")
        if (name, limit) != ("enclosed, pressure", "output")  # It would read a free level.
    ],
)
def test_the_discrete_optimum_with_a_limit(name, limit, solver, scheme):
    model = dense_model(name)
    program = Program(model, TIMES, scheme, 0 * model.initial)
    unlimited, _, controls = program.optimum()
    bound = 0.6 * program.peak(limit, controls)
    expected = program.optimum(**{limit: bound})
    assert expected[0] > unlimited * (1 + 1e-5)
    problem = limited(CASES[name](WORLD), limit, bound)
    plan = mpc.solve(problem, horizon=1, grid=TIMES, scheme=scheme, solver=solver, rtol=1e-9)
    assert plan.statistics.solver == solver
    assert not plan.violations
    assert_optimum(plan, program, expected, 1e-4)


@pytest.mark.parametrize("kind", [long("state"), thorough("time and space")])
@pytest.mark.parametrize(("scheme", "order"), [thorough("euler", 1), ("dg1", 2)])
def test_rate_with_a_capacity_that_varies(kind, scheme, order):
    case = manufactured_capacity(WORLD, kind)
    problem, exact, errors = case.problem(), manufactured(case), []
    for nodes in (33, 65):
        plan = mpc.solve(problem, horizon=1, grid=mpc.Uniform(nodes), scheme=scheme)
        errors.append(np.concatenate(relative_errors(plan, exact)))
    assert rates(errors) == pytest.approx(np.full((1, 3), order), abs=0.2)


@pytest.mark.parametrize("kind", [long("state"), thorough("time and space")])
def test_tol_is_met_with_a_capacity_that_varies(kind):
    case = manufactured_capacity(WORLD, kind)
    plan = mpc.solve(case.problem(), horizon=1, grid=mpc.Adaptive(tol=1e-3))
    error = np.concatenate(relative_errors(plan, manufactured(case))).max()
    assert 1e-3 / 20 < error < 2e-3


@pytest.mark.parametrize("scheme", ["dg1", thorough("euler")])
@pytest.mark.parametrize(
    "name",
    [
        "SUPG",
        long("capacity of the state"),
        long("capacity linear in time"),  # The reference samples it, and "dg1" projects it.
        thorough("Cahn-Hilliard"),
        long("Navier-Stokes"),
        thorough("Navier-Stokes, enclosed"),
    ],
)
def test_the_adjoint_gives_the_gradient(name, scheme):
    """Equal bounds pin the control. The costs beside it come from the reference."""
    case, model, times = CASES[name](WORLD), dense_model(name), TIMES[:4]
    offset, slope = np.array([0.8, -0.5]), np.array([-1.0, 2.0]) * (scheme == "dg1")
    domain = case.y.function_space.mesh
    line = constant(domain, offset) + case.t * constant(domain, slope)
    problem = case.problem(control_bounds=(line, line))
    plan = mpc.solve(problem, horizon=times[-1], grid=times, scheme=scheme, rtol=1e-9)
    points = stages(times, scheme)[0]
    found, controls = sampled(plan, points)
    assert_close(controls, offset + np.outer(points, slope), 1e-7)
    states, cost = model.march(times, scheme, controls)
    assert_close(found, states, 1e-6, model.components)
    assert plan.cost == pytest.approx(cost, rel=1e-7)

    adjoints = [values(plan.adjoint(t)) for t in points]
    direction = np.random.default_rng(0).uniform(0.2, 1, controls.shape) * [1, -1]
    derivative = np.sum(model.gradient(times, scheme, states, controls, adjoints) * direction)
    steps = np.array([4e-3, 2e-3, 1e-3, -1e-3])
    costs = np.array([model.march(times, scheme, controls + h * direction)[1] for h in steps])
    assert rates(np.abs(costs - cost - steps * derivative)[:3]) == pytest.approx([2, 2], abs=0.05)
    assert derivative == pytest.approx((costs[2] - costs[3]) / 2e-3, rel=1e-5)


@pytest.mark.parametrize(
    "name",
    [
        thorough("outflow, blowing"),
        long("Navier-Stokes, blowing"),
        thorough("Navier-Stokes, enclosed, blowing"),
        thorough("Cahn-Hilliard"),
        long("capacity of the state"),
        thorough("capacity in time"),
        "SUPG",
        thorough("elliptic, actuated"),
    ],
)
def test_the_plant_under_a_control_that_jumps(name):
    """Its narrow bounds change their sign after each window."""
    case, model = CASES[name](WORLD), dense_model(name)
    middle = constant(case.y.function_space.mesh, [0.5, -0.4])
    room = constant(case.y.function_space.mesh, [0.1, 0.1])

    def flip(step):
        middle.value = -middle.value

    problem = case.problem(control_bounds=(middle - room, middle + room))
    run = mpc.simulate(problem, **LOOP, until=0.3, hold=True, on_step=flip)
    found, controls = sampled(run, run.times[1:])
    assert np.abs(np.diff(controls, axis=0)).min() > 0.5
    states, cost = integrated(model, run.times, controls)
    assert_close(found, states, 1e-4, model.components)
    assert run.cost == pytest.approx(cost, rel=1e-4)


@pytest.mark.long
def test_cahn_hilliard_conserves_its_mass():
    problem, model = CASES["Cahn-Hilliard"](WORLD).problem(), dense_model("Cahn-Hilliard")
    plans = []
    run = mpc.simulate(problem, **LOOP, until=0.2, on_step=lambda step: plans.append(step.plan))
    for result in (run, *plans):
        states = sampled(result, np.linspace(result.times[0], result.times[-1], 8))[0]
        assert np.ptp(states[:, model.components == 0], axis=0).max() > 0.02
        assert states @ model.output == pytest.approx(model.output @ model.initial, rel=1e-6)


@pytest.mark.parametrize(
    "name",
    [
        "outflow",
        "enclosed",
        long("elliptic"),
        long("fourth order"),
        thorough("Biot"),
        long("Cahn-Hilliard"),
        "half a mass",
    ],
)
def test_an_inconsistent_initial_state_is_projected(name):
    """The actuators are off, as some act on the algebraic equations. A pressure is not compared."""
    problem, model = CASES[name](WORLD).problem(control_bounds=(0, 0)), dense_model(name)
    expected = model.consistent(model.initial)
    assert np.abs(expected - model.initial).max() > 0.05
    compared = model.components < (2 if name in ("outflow", "enclosed") else 3)
    given = values(problem.initial)
    for state in (mpc.solve(problem, horizon=1, grid=TIMES).state(0.0), mpc.Plant(problem).state):
        assert_close(values(state)[compared], expected[compared], 1e-6, model.components[compared])
    assert np.array_equal(values(problem.initial), given)


@pytest.mark.parametrize(
    "name",
    [
        "enclosed",
        thorough("outflow, blowing"),
        thorough("capacity of the state"),
        thorough("Cahn-Hilliard"),
        thorough("Navier-Stokes"),
    ],
)
def test_a_stored_run_is_resumed_and_loaded(name, folder):
    def run(until, **options):
        problem = CASES[name](WORLD).problem()
        plant = mpc.Plant(problem, tol=None)
        return mpc.simulate(problem, **LOOP, until=until, plant=plant, rtol=1e-9, **options)

    unbroken, times = run(0.3), [0.05, 0.1, 0.17, 0.3]
    states, controls = sampled(unbroken, times)
    assert len(run(0.1, output=folder).times) == 2
    for result in (run(0.3, output=folder, resume=True), mpc.load(folder)):
        found = sampled(result, times)
        assert result.times == pytest.approx(unbroken.times)
        assert result.cost == pytest.approx(unbroken.cost, rel=1e-6)
        assert_close(found[0], states, 1e-5, dense_model(name).components)
        assert_close(found[1], controls, 1e-5)


@pytest.mark.skipif(WORLD.size == 1, reason="It compares several ranks with one.")
@pytest.mark.parametrize(
    "name",
    [
        "enclosed",
        "half a mass",
        long("outflow, blowing"),
        long("Navier-Stokes, enclosed"),
        long("Cahn-Hilliard"),
        long("capacity of the state"),
    ],
)
def test_a_distributed_loop_equals_that_on_one_rank(name):
    runs = []
    for comm in (WORLD, MPI.COMM_SELF):
        problem = CASES[name](comm).problem()
        plant, grid = mpc.Plant(problem, tol=None), mpc.Adaptive(7)
        runs.append(mpc.simulate(problem, **LOOP | {"grid": grid}, until=0.2, plant=plant))
    (states, controls), expected = (sampled(run, [0.05, 0.2]) for run in runs)
    assert np.ravel(list(runs[0].steps["grid"])) == pytest.approx(
        np.ravel(list(runs[1].steps["grid"]))
    )
    assert runs[0].cost == pytest.approx(runs[1].cost, rel=1e-5)
    assert_close(states, expected[0], 1e-4, dense_model(name).components)
    assert_close(controls, expected[1], 1e-4)


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["outflow, field", "enclosed, blowing", "SUPG", "Biot"])
def test_the_references_agree_on_the_discrete_state(name):
    """Condensing against Newton's method."""
    model = dense_model(name)
    program = Program(model, TIMES, "dg1", model.initial)
    cost, states, controls = program.optimum()
    found, found_cost = model.march(TIMES, "dg1", controls)
    assert_close(found, states, 1e-9, model.components)
    assert found_cost == pytest.approx(cost, rel=1e-9)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "name",
    [
        "Navier-Stokes, blowing",
        "Navier-Stokes, enclosed, blowing",
        "Cahn-Hilliard",
        "capacity of the state",
        "capacity in time",
        "elliptic, actuated",
    ],
)
def test_the_references_agree_on_the_plant(name):
    """Radau's steps against SciPy's."""
    model, controls = dense_model(name), np.array([[0.5, -0.3], [-0.4, 0.6]])
    states, cost = integrated(model, np.array([0, 0.1, 0.2]), controls)
    found, found_cost = model.march(np.linspace(0, 0.2, 41), "dg1", np.repeat(controls, 40, axis=0))
    assert_close(found[39::40], states, 1e-4, model.components)
    assert found_cost == pytest.approx(cost, rel=1e-4)


@pytest.mark.thorough
@pytest.mark.parametrize("kind", ["flow", "state", "time and space"])
def test_the_references_agree_on_a_manufactured_optimum(kind):
    """Its control gives its state, and the cost is stationary there."""
    comm, times = MPI.COMM_SELF, np.linspace(0, 1, 33)
    case = manufactured_flow(comm) if kind == "flow" else manufactured_capacity(comm, kind)
    model, (states, controls) = Model(case), manufactured(case)(stages(times, "dg1")[0])
    found, cost = model.march(times, "dg1", controls)
    assert_close(found, states, 2e-3, model.components)
    up, down = (model.march(times, "dg1", controls + [h, h / 2])[1] for h in (0.01, -0.01))
    assert abs(up - down) < 0.02 * (up + down - 2 * cost)
