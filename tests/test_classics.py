"""The classic nonlinear problems of demos/classics.py, with the default options."""

import runpy

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from cases import gauss_points, values
from dolfinx import fem
from launching import ROOT
from marks import long_but
from references import Semidiscrete, compiled
from scipy import integrate

import mpc_fenicsx as mpc

CLASSICS = runpy.run_path(str(ROOT / "demos" / "classics.py"))["CLASSICS"]
# IPOPT's for Euler on few cells, by benchmarks/casadi_peer.py.
OPTIMA = {"burgers": 0.155580939, "chafee_infante": 0.00838472435}
each = pytest.mark.parametrize("name", CLASSICS)


def simulated_cost(problem, times, controls):
    """By SciPy's Radau method. `controls` are sorted values at the intervals' Gauss points."""
    model = Semidiscrete(problem)
    free, fixed = ~model.fixed, model.fixed
    order = model.sorted_values(np.append(np.zeros(model.n), np.arange(model.m)))[1].astype(int)
    controls = np.reshape(controls, (len(times) - 1, 3, -1))[..., np.argsort(order)]
    points, weights = (part.reshape(-1, 3) for part in gauss_points(times))
    jacobian = compiled(ufl.derivative(problem.dynamics, problem.state))
    inverse = np.linalg.inv(model.mass[free][:, free])
    # The unknown is y + lift g, which is continuous where the boundary values g jump.
    lift = inverse @ model.mass[free][:, fixed]

    def whole(t, z, k):
        (a, _, b), (first, _, last) = points[k], controls[k]
        w = np.append(np.zeros(model.n), first + (t - a) / (b - a) * (last - first))
        y = w[: model.n]
        if fixed.any():
            y[fixed] = -model.equations(t, w)[fixed]
        y[free] = z - lift @ y[fixed]
        return w

    def slope(t, z, k):
        return -inverse @ model.equations(t, whole(t, z, k))[free]

    def derivative(t, z, k):
        model.at(t, whole(t, z, k))
        return -inverse @ fem.assemble_matrix(jacobian).to_dense()[free][:, free]

    start = model.nodal(problem.initial, problem.space)
    z, cost = start[free] + lift @ start[fixed], 0.0
    for k in range(len(times) - 1):
        span, options = times[k : k + 2], {"rtol": 1e-6, "atol": 1e-8, "dense_output": True}
        path = integrate.solve_ivp(slope, span, z, "Radau", jac=derivative, args=(k,), **options)
        assert path.success
        z = path.y[:, -1]
        cost += weights[k] @ [model.cost(t, whole(t, path.sol(t), k)) for t in points[k]]
    if problem.terminal_cost is not None:
        model.at(times[-1], whole(times[-1], z, k))
        cost += fem.assemble_scalar(compiled(problem.terminal_cost))
    return cost


def solved(name, grid, **options):
    classic = CLASSICS[name]
    plan = mpc.solve(
        classic.build(classic.few_cells), horizon=classic.horizon, grid=grid, **options
    )
    assert plan.statistics.status == "optimal"
    assert not plan.violations
    return plan


@pytest.mark.parametrize("name", long_but(OPTIMA, "chafee_infante"))
def test_euler_optimum_equals_that_of_ipopt(name):
    plan = solved(name, mpc.Uniform(CLASSICS[name].nodes), scheme="euler")
    assert plan.cost == pytest.approx(OPTIMA[name], rel=1e-5)


@pytest.mark.thorough
@each
def test_uniform_and_adaptive_grids_give_about_the_same_cost(name):
    nodes = CLASSICS[name].nodes
    uniform, adaptive = solved(name, mpc.Uniform(nodes)), solved(name, mpc.Adaptive(nodes))
    assert len(adaptive.times) == nodes
    assert adaptive.cost == pytest.approx(uniform.cost, rel=0.05)


@pytest.mark.thorough
@each
def test_an_independent_simulation_confirms_the_cost(name):
    classic, plan = CLASSICS[name], solved(name, mpc.Adaptive(tol=1e-3))
    controls = [values(plan.control(t)) for t in gauss_points(plan.times)[0]]
    problem = classic.build(classic.few_cells, MPI.COMM_SELF)
    assert plan.cost == pytest.approx(simulated_cost(problem, plan.times, controls), rel=5e-3)


@pytest.mark.thorough
@each
def test_closed_loop_starts_with_optimal_steps(name):
    classic, violations = CLASSICS[name], []
    run = mpc.simulate(
        classic.build(classic.few_cells),
        horizon=classic.horizon,
        until=4 * classic.apply,
        grid=mpc.Adaptive(classic.nodes),
        apply=classic.apply,
        on_step=lambda step: violations.extend(step.plan.violations),
    )
    assert list(run.steps["status"]) == ["optimal"] * 4
    assert not violations
    # The first window is a part of what the first plan foresaw, and no cost is negative.
    assert 0 < run.steps["cost"][0] < run.steps["predicted_cost"][0]
