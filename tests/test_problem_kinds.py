"""Each kind of problem against a general QP solver on the same discrete problem."""

import functools

from mpi4py import MPI

import numpy as np
import pytest
from cases import WORLD, box, heaters, values
from catalogue import CONSTANT, KINK, TIMES, VARYING, dirichlet_control
from marks import long
from references import quadratic_program, riccati_cost

import mpc_fenicsx as mpc

PROBLEMS = CONSTANT | VARYING


@functools.cache
def problem_named(name):
    return PROBLEMS[name](WORLD)


@functools.cache
def reference(name, scheme):
    problem_named(name)  # All ranks compile together before rank 0 goes on alone.
    found = (
        quadratic_program(PROBLEMS[name](MPI.COMM_SELF), TIMES, scheme, kinks=[KINK])
        if WORLD.rank == 0
        else None
    )
    return WORLD.bcast(found)


def assert_matches(result, cost, states, controls):
    assert result.cost == pytest.approx(cost, rel=2e-5)
    for field, expected in ((result.state, states), (result.control, controls)):
        found = np.array([values(field(t)) for t in TIMES[1:]])
        assert np.abs(found - expected).max() < 3e-4 * np.abs(expected).max()


@pytest.mark.parametrize("solver", ["auto", "full"])
@pytest.mark.parametrize(
    ("name", "scheme"),
    [(name, "dg1") for name in CONSTANT]
    + [(name, "euler") for name in VARYING]
    + [("varying in time", "dg0")]
    + [long(name, scheme) for name in CONSTANT for scheme in ("euler", "dg0")],
)
def test_optimum_equals_that_of_a_qp_solver(name, scheme, solver):
    result = mpc.solve(
        problem_named(name), horizon=TIMES[-1], grid=TIMES, scheme=scheme, solver=solver
    )
    assert result.statistics.residual <= 1e-6
    assert_matches(result, *reference(name, scheme))


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.long
def test_adaptive_closed_loop_follows_its_first_plan(name):
    problem, plans = problem_named(name), []
    run = mpc.simulate(
        problem, horizon=0.7, until=0.02, grid=mpc.Adaptive(12), on_step=plans.append
    )
    planned = values(plans[0].plan.state(run.times[1]))
    assert np.all(run.steps["nodes"] == 12)
    assert np.abs(values(run.state(run.times[1])) - planned).max() < 0.1 * np.abs(planned).max()


@pytest.mark.parametrize("solver", ["auto", "full"])
def test_state_bounds_with_dirichlet_control(solver):
    def problem(comm):
        return dirichlet_control(comm, state_bounds=(None, 0.9))

    result = mpc.solve(problem(WORLD), horizon=TIMES[-1], grid=TIMES, scheme="euler", solver=solver)
    assert_matches(result, *quadratic_program(problem(MPI.COMM_SELF), TIMES, "euler"))


@pytest.mark.parametrize("changes", [{}, {"mu": 5.0}, {"flow": 0.5, "alpha": 1e-4}])
@pytest.mark.long
def test_25_adaptive_nodes_reach_the_riccati_cost(changes):
    result = mpc.solve(heaters(box(1, 20), **changes), horizon=1.0, grid=mpc.Adaptive(25))
    exact = riccati_cost(heaters(box(1, 20, MPI.COMM_SELF), **changes), 1.0)
    assert result.cost == pytest.approx(exact, rel=1e-3)
