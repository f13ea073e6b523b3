"""Steps in which only the state and the data have changed."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from cases import WORLD, box, constant, facets, owned, plateau, unstable, values
from dolfinx import fem
from marks import thorough
from references import quadratic_program

import mpc_fenicsx as mpc
from mpc_fenicsx.discretize.semidiscrete import Semidiscrete
from mpc_fenicsx.discretize.transcription import InitialState, Transcription
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.optimize.common.factors import Factors
from mpc_fenicsx.optimize.common.scales import Scales
from mpc_fenicsx.optimize.common.settings import MEMORY_BUDGET, RTOL, Settings
from mpc_fenicsx.optimize.optimizer import Optimizer
from mpc_fenicsx.optimize.reduced import projected
from mpc_fenicsx.optimize.reduced.riccati import Riccati
from mpc_fenicsx.optimize.reduced.subspace import SubspaceSolver
from mpc_fenicsx.timegrid.moving import TOLERANCE, MovingVector
from mpc_fenicsx.timegrid.schemes import SCHEMES, Grid

OFFSETS = 0.5 * np.linspace(0, 1, 9) ** 2


@pytest.fixture
def general_solves(monkeypatch):
    """The times at which the general solver was asked."""
    times, solve = [], SubspaceSolver.solve

    def counted(self, system, *arguments):
        times.append(system.grid.times[0])
        return solve(self, system, *arguments)

    monkeypatch.setattr(SubspaceSolver, "solve", counted)
    return times


def varying(t, x):
    return plateau(t, x) * (1 + 0.3 * ufl.sin(6 * t)) + ufl.cos(3 * t) * x[0]


def rod(domain, wall=0.0, terminal=False, flow=0.0):
    """With Constants in every term, and a Function as its target."""
    V = fem.functionspace(domain, ("Lagrange", 1))
    y, u, v, target = fem.Function(V), fem.Function(V), ufl.TestFunction(V), fem.Function(V)
    target.interpolate(lambda x: wall + np.minimum(x[0], 0.4))
    given = {"capacity": 2.0, "nu": 0.1, "source": 1.0, "alpha": 1e-2, "wall": wall}
    given = {name: constant(domain, value) for name, value in given.items()}
    capacity, nu, source, alpha, wall = given.values()
    terms = nu * ufl.inner(ufl.grad(y), ufl.grad(v)) + (flow * y.dx(0) - source - u) * v
    problem = mpc.Problem(
        state=y,
        control=u,
        mass=capacity * ufl.TrialFunction(V) * v * ufl.dx,
        dynamics=terms * ufl.dx,
        cost=((y - target) ** 2 + alpha * u**2) / 2 * ufl.dx,
        terminal_cost=(y - target) ** 2 * ufl.dx if terminal else None,
        bcs=[mpc.Dirichlet(wall, facets(domain))],
        initial=fem.Function(V),
    )
    problem.initial.x.array[:] = wall.value
    return problem, given | {"target": target}


PROBLEMS = {
    "steady": lambda: unstable(box(1, 60)),
    "varying": lambda: unstable(box(1, 60), target=varying, source=lambda t, x: t * x[0]),
    "kelvin": lambda: rod(box(1, 60), wall=300.0, terminal=True)[0],
    "long": lambda: unstable(box(2, 48), target=varying),
}


@pytest.mark.parametrize("name", ["steady", "varying", "kelvin", thorough("long")])
@pytest.mark.parametrize("scheme", ["dg1", "euler"])
def test_the_reported_residual_bounds_that_on_the_mesh(name, scheme, general_solves):
    """Two grids take turns. The states are the plans' own, and a little off."""
    model, settings = (
        Semidiscrete(PROBLEMS[name]()),
        Settings("auto", RTOL, MEMORY_BUDGET, {}, None),
    )
    optimizer = Optimizer(settings, Factors(settings, model.spaces.dimension), None, None)
    model.move_to(0.0, 0.5)
    state, optimum, ratios = model.initial_state(), None, []
    for step in range(12):
        time, offsets = 0.01 * step, OFFSETS if step % 2 else np.linspace(0, 0.5, 6)
        model.move_to(time, 0.5)
        grid, start = Grid(time + offsets, SCHEMES[scheme]), InitialState(model, state)
        optimum = optimizer.solve(Transcription(model, grid, start), optimum)
        system, solution = optimum.system, optimum.solution
        if time not in general_solves:
            residuals = system.residuals(solution.fields)
            dense = residuals._make(Tensor.of(part.layout, part.dense()) for part in residuals)
            exact = Scales(system, solution.fields, RTOL).relative(dense).norm
            assert exact <= (1 + 1e-3) * solution.residual <= (1 + 1e-3) * RTOL
            ratios.append(solution.residual / exact)
        noise = 3e-8 * model.spaces.state.noise(step)[0] * model.lifting.free
        state = optimum.fields.y.dense()[0] + noise
    optimizer.close()
    model.close()
    assert len(ratios) >= 4
    assert max(ratios) < 2


@pytest.mark.parametrize(("scheme", "flow"), [("dg1", 0), thorough("euler", 0), ("euler", 1)])
def test_every_change_reaches_the_next_plan(scheme, flow, general_solves, monkeypatch):
    """With a flow there are no modes, and the general solver keeps its recursion."""
    meshes = box(1, 12), box(1, 12, MPI.COMM_SELF)
    (problem, given), (serial, copies) = (rod(domain, flow=flow) for domain in meshes)
    anew = [] if flow else general_solves
    monkeypatch.setattr(
        projected,
        "Riccati",
        lambda system, *rest: anew.append(system.grid.times[0]) or Riccati(system, *rest),
    )
    state, plans = problem.initial, []

    def check(controller, time):
        plan = controller.step(time, state)
        cost, y, u = quadratic_program(serial, plan.times, scheme)
        assert plan.cost == pytest.approx(cost, rel=1e-5)
        assert values(plan.state(plan.times[-1])) == pytest.approx(y[-1], abs=1e-5)
        assert values(plan.control(plan.times[1])) == pytest.approx(u[0], abs=1e-4)
        plans.append((plan, plan.cost, owned(plan.control(plan.times[1]))))

    with mpc.Controller(problem, horizon=0.5, grid=OFFSETS[::2], scheme=scheme) as controller:
        for number, name in enumerate([*given, "horizon", "state"]):
            controller.step(number, state)
            check(controller, number + 0.25)
            assert number + 0.25 not in anew
            for start, changed in ((state, given), (serial.initial, copies)):
                if name == "horizon":
                    controller.horizon = 0.8
                elif name == "state":
                    start.interpolate(lambda x: 0.2 + np.sin(3 * np.pi * x[0]))
                elif name == "target":
                    changed[name].interpolate(lambda x: x[0] ** 2)
                else:
                    changed[name].value = 1.5 * changed[name].value or 0.2
            check(controller, number + 0.5)
    for plan, cost, control in plans:
        assert plan.cost == cost
        assert np.array_equal(owned(plan.control(plan.times[1])), control)


@pytest.mark.parametrize("limit", ["control_bounds", thorough("state_bounds")])
def test_a_limit_that_comes_to_bind_is_kept(limit):
    domain = box(1, 20)
    bound = constant(domain, 1e3)
    problem = unstable(domain, **{limit: (None, bound)})
    state, read = fem.Function(problem.space), limit.removesuffix("_bounds")
    with mpc.Controller(problem, horizon=0.5, grid=OFFSETS[::2], scheme="euler") as controller:
        free = [controller.step(time, state) for time in (0.0, 0.1, 0.2)][-1]
        bound.value = values(getattr(free, read)(free.times[1])).max() / 2
        plan = controller.step(0.3, state)
    assert values(getattr(plan, read)(plan.times[1])).max() == pytest.approx(bound.value, rel=1e-3)


def test_a_state_outside_the_basis_goes_to_the_general_solver(general_solves):
    problem = unstable(box(1, 200))
    state = fem.Function(problem.space)
    with mpc.Controller(problem, horizon=0.5, grid=OFFSETS) as controller:
        for time in (0.0, 0.1, 0.2):
            controller.step(time, state)
        state.interpolate(lambda x: 1e-3 * np.exp(-(((x[0] - 0.3) / 0.01) ** 2)))
        plan = controller.step(0.3, state)
    assert general_solves == [0.0, 0.3]
    with mpc.Controller(problem, horizon=0.5, grid=OFFSETS, solver="full", rtol=1e-10) as other:
        exact = other.step(0.3, state)
    for time in plan.times[1:3]:
        assert values(plan.state(time)) == pytest.approx(values(exact.state(time)), abs=1e-5)


@pytest.mark.parametrize(("width", "most"), [(0.02, 25), (0.002, 130)])
def test_a_travelling_target_is_interpolated_from_few_assemblies(width, most, monkeypatch):
    def target(t, x):
        return ufl.exp(-2 * (x[0] - 0.2 - 0.4 * t) ** 2 / width)

    model = Semidiscrete(unstable(box(1, 60), target=target))
    model.move_to(0.0, 0.5)
    series, times = model.assembled.cost.load("y"), np.linspace(0.001, 0.499, 41)
    signals, exactly, counts = model.timeline.clock.sample(times), MovingVector.exactly, []
    exact = series.exactly(times, signals).dense()
    monkeypatch.setattr(
        MovingVector, "exactly", lambda self, at: counts.append(len(at)) or exactly(self, at)
    )
    found = series.at(times, signals, model.timeline).dense()
    error, size = (WORLD.allreduce(np.abs(a).max(), MPI.MAX) for a in (found - exact, exact))
    assert error <= 10 * TOLERANCE * size
    assert 0 < sum(counts) <= most
