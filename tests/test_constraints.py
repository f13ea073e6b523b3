"""Constraints, rates and economic costs, beside Clarabel and SLSQP."""

import functools
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from cases import WORLD, constant, values
from catalogue import Symbols, dirichlet_control
from dolfinx import fem
from marks import long, long_but
from random_problems import Draw, Extras, Statement, Units
from references import quadratic_program
from scipy import optimize
from test_random_problems import TIMES, error_beside_a_dense_solve, error_beside_a_finer_grid
from ufl import dx

import mpc_fenicsx as mpc

PAIR = np.ones(2)
RATES = {"rate_bounds": np.array([[-2, -np.inf], [3, 1.5]]), "initial_control": 0.1 * PAIR}
ECONOMIC = {"prices": np.array([0.05, 0.2]), "absolute": 0.02 * PAIR}
EXTRAS = {
    "rate bounds": Extras(**RATES),
    "rate cost": Extras(rate_cost=np.array([2e-3, 0]), initial_control=0.1 * PAIR),
    "supply": Extras(supply=1.0),
    "budget": Extras(budget=0.5),
    "output": Extras(output=0.5),
    "output at the end": Extras(output=0.2, output_when="end"),
    "output in total": Extras(output=0.2, output_when="total"),
    "absolute values": Extras(absolute=0.1 * PAIR),
    "prices": Extras(prices=ECONOMIC["prices"]),
    "all": Extras(
        RATES["rate_bounds"], 1e-4 * PAIR, supply=1.0, budget=0.6, output=0.6, **ECONOMIC
    ),
}


def drawn(extras, **fixed):
    plain = {"kind": "scalar", "has_field": False, "dimension": 1, "cubic": 0, "cells": 8}
    bounds = {"control_bounds": np.array([[-0.3, -0.2], [1.5, 1.2]]), "state_bound": np.inf}
    return replace(Draw.of(7, **plain | bounds | fixed), extras=extras)


@functools.cache
def cost_with(name):
    draw = drawn(EXTRAS[name] if name else Extras())
    return Statement(draw.with_state_bound(WORLD, TIMES), WORLD).solve(TIMES).cost


@pytest.mark.parametrize(("scheme", "solver"), [("dg1", "subspace"), ("euler", "full")])
@pytest.mark.parametrize("name", long_but(EXTRAS, "output in total", "all"))
def test_each_kind_agrees_with_a_general_solver(name, scheme, solver):
    draw, units = drawn(EXTRAS[name]), replace(Units.drawn(3), reordered=False)
    assert error_beside_a_dense_solve(draw, units, scheme, solver, WORLD) < 1e-4
    assert abs(cost_with(name) / cost_with(None) - 1) > 1e-3


@pytest.mark.parametrize(("scheme", "solver"), [("euler", "subspace"), ("dg1", "full")])
@pytest.mark.long
def test_all_kinds_beside_a_state_bound(scheme, solver):
    draw = drawn(EXTRAS["all"], state_bound=0.5)
    assert error_beside_a_dense_solve(draw, Units(), scheme, solver, WORLD) < 1e-4


@pytest.mark.parametrize("bounds", [np.inf, 1.0])
@pytest.mark.long
def test_a_field_with_constraints(bounds):
    extras, sides = Extras(supply=0.7, budget=0.4, output=0.5), bounds * np.array([-PAIR, PAIR])
    draw = drawn(extras, has_field=True, control_bounds=sides)
    assert error_beside_a_dense_solve(draw, Units(), "dg1", "auto", WORLD) < 1e-4
    assert (
        error_beside_a_finer_grid(replace(draw, extras=Extras(budget=0.4)), Units(), 3e-2, WORLD)
        < 2
    )


@pytest.mark.parametrize("reaction", [long(1.0), -12.0])
def test_a_horizon_of_many_stretches(reaction):
    """The budget and the rates reach across them. The unstable plant is cut up by its growth."""
    draw = drawn(EXTRAS["all"] if reaction > 0 else Extras(**RATES, budget=0.1), is_pinned=False)
    draw = replace(draw, reaction=reaction * np.eye(2), start=-0.01 * PAIR, diffusion=2 * np.eye(2))
    times = np.linspace(0, 1, 101 if reaction > 0 else 21)
    assert error_beside_a_dense_solve(draw, Units(), "dg1", "subspace", WORLD, times) < 1e-3


@pytest.mark.parametrize("name", ["rate bounds", "output", "all"])
@pytest.mark.long
def test_a_tolerance_is_met(name):
    assert 0.05 < error_beside_a_finer_grid(drawn(EXTRAS[name]), Units(), 1e-2, WORLD) < 2


@pytest.mark.parametrize("solver", ["subspace", "full"])
@pytest.mark.parametrize("scheme", [long("euler"), "dg1"])
def test_a_held_control_jumps_by_its_rate_times_the_window(scheme, solver):
    draw = drawn(Extras(**RATES, rate_cost=1e-3 * PAIR, supply=1.0), frequency=0)
    problem, times = Statement(draw, WORLD).problem, np.linspace(0, 1, 9)
    options = {"grid": times, "scheme": scheme, "solver": solver, "apply": 0.25, "hold": True}
    plan = mpc.Controller(problem, horizon=1, **options).step(0, mpc.Plant(problem).state)
    held = 2 * (1 + (scheme == "dg1"))
    cost, _, controls = quadratic_program(
        Statement(draw, MPI.COMM_SELF).problem, times, scheme, held
    )
    assert plan.cost == pytest.approx(cost, rel=1e-6)
    assert np.array([plan.control(t) for t in times[1:]]) == pytest.approx(controls, abs=1e-5)


@pytest.mark.parametrize("solver", ["subspace", "full"])
@pytest.mark.long
def test_an_output_that_a_dirichlet_control_sets(solver):
    def problem(comm):
        plain = dirichlet_control(comm)
        given = {
            name: getattr(plain, name)
            for name in ("state", "control", "time", "dynamics", "cost", "bcs")
        }
        return mpc.Problem(**given, constraints=[mpc.Constraint(plain.state * ufl.ds, upper=1.0)])

    plan = mpc.solve(problem(WORLD), horizon=1, grid=TIMES, scheme="euler", solver=solver)
    assert plan.cost == pytest.approx(
        quadratic_program(problem(MPI.COMM_SELF), TIMES, "euler")[0], rel=1e-6
    )
    assert plan.details.curves[0].values.max() == pytest.approx(1, abs=1e-6)


class Tank(Symbols):
    """y' + y + cubic y³ = u₀ + 2 u₁, the same at every point, which is to reach a level."""

    def __init__(self, cubic=0.0, level=2.0):
        super().__init__(WORLD, control=[0, 0])
        y, u, self.level = self.y, self.u, constant(self.domain, level)
        drain = y + constant(self.domain, cubic) * y**3 if cubic else y
        self.dynamics = self.diffusion + (drain - u[0] - 2 * u[1]) * self.v * dx
        self.tracking = (y - self.level) ** 2 / 2 * dx
        self.cost = self.tracking + 0.01 * ufl.inner(u, u) / 2 * dx(self.domain)

    def limited(self, *constraints, **options):
        options = {"cost": self.cost, "constraints": constraints} | options
        return self.problem(self.dynamics, **options)


NONLINEAR = {
    "ball": (lambda y, u, t: u[0] ** 2 + u[1] ** 2, 0.8, "always"),
    "product": (lambda y, u, t: u[0] * u[1] + (1 + t) * u[1], 1.0, "always"),
    "energy": (lambda y, u, t: (1 + t) * (u[0] ** 2 + u[1] ** 2), 0.7, "total"),
    "radiation": (lambda y, u, t: y**4, 1.0, "always"),
    "work": (lambda y, u, t: y * u[1] + y**2, 1.2, "total"),
    "content": (lambda y, u, t: y**2, 0.5, "end"),
}


@pytest.mark.parametrize(("cubic", "solver"), [(0.0, "auto"), (0.3, "auto"), (0.3, "full")])
@pytest.mark.parametrize("name", NONLINEAR)
@pytest.mark.long
def test_nonlinear_constraints_agree_with_slsqp(name, cubic, solver):
    (quantity, most, when), s, count = NONLINEAR[name], Tank(cubic), 8
    stated = quantity(s.y, s.u, s.t)
    stated = stated if name in ("ball", "product", "energy") else stated * dx
    problem = s.limited(mpc.Constraint(stated, upper=most, when=when), rate_bounds=(-6, 6))
    plan = mpc.solve(problem, horizon=1, grid=mpc.Uniform(count + 1), scheme="euler", solver=solver)

    def room(w):
        found = quantity(w[:count], w[count:].reshape(2, -1), np.arange(1, count + 1) / count)
        changes = count * np.diff(w[count:].reshape(2, -1), prepend=0).ravel()
        found = {"always": found, "total": [found.mean()], "end": found[-1:]}[when]
        return np.concatenate([most - np.array(found), 6 - changes, 6 + changes])

    def defects(w):
        y, u0, u1 = w.reshape(3, -1)
        return count * np.diff(y, prepend=0) + y + cubic * y**3 - u0 - 2 * u1

    expected = optimize.minimize(
        lambda w: (np.sum((w[:count] - 2) ** 2) + 0.01 * np.sum(w[count:] ** 2)) / 2 / count,
        np.array([values(plan.state(t))[0] for t in plan.times[1:]] + [0.1] * 2 * count),
        method="SLSQP",
        constraints=[{"type": "eq", "fun": defects}, {"type": "ineq", "fun": room}],
        options={"ftol": 1e-13, "maxiter": 500},
    )
    assert room(expected.x)[: -4 * count].min() == pytest.approx(0, abs=1e-7)
    assert plan.cost == pytest.approx(expected.fun, rel=1e-6)
    assert not plan.violations


def test_limits_on_the_actuators_hold_between_the_nodes():
    s = Tank()
    supply, ball = 1.2 + 0.5 * ufl.sin(20 * s.t), ufl.inner(s.u, s.u)
    problem = s.limited(
        mpc.Constraint(s.u[0] + s.u[1], upper=supply), mpc.Constraint(ball, upper=1.1)
    )
    plan, times = mpc.solve(problem, horizon=1, grid=mpc.Adaptive(12)), np.linspace(0, 1, 401)
    controls = np.array([plan.control(t) for t in times])
    assert -0.02 < np.max(controls.sum(axis=1) - 1.2 - 0.5 * np.sin(20 * times)) < 1e-9
    assert np.max((controls**2).sum(axis=1)) == pytest.approx(1.1, abs=1e-8)


@pytest.mark.long
def test_the_cheapest_hours_are_used():
    """The level must be reached at the end. Heat that comes earlier decays, but costs less."""
    s = Tank()
    price = mpc.tabulated(s.t, [0, 0.25, 0.5], [3.0, 1.0, 3.0], hold=True)
    full = mpc.Constraint(s.y * dx, lower=0.2, when="end")
    problem = s.limited(
        full, cost=price * (s.u[0] + 3 * s.u[1]) * dx(s.domain), control_bounds=(0, None)
    )
    plan = mpc.solve(problem, horizon=1, grid=mpc.Uniform(41), scheme="dg0")
    assert plan.cost == pytest.approx(0.2 * (1 + 1 / 40) ** 21, rel=1e-6)
    assert [t for t in plan.times[1:] if plan.control(t).max() > 1e-6] == [0.5]


@pytest.mark.long
def test_a_nonlinear_constraint_may_be_all_that_limits_a_linear_cost():
    s = Tank()
    problem = s.limited(mpc.Constraint(ufl.inner(s.u, s.u), upper=20), cost=-s.y * dx)
    plan = mpc.solve(problem, horizon=1, grid=mpc.Uniform(5), scheme="euler")
    assert plan.control(0.5) == pytest.approx([2, 4], rel=1e-5)


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
@pytest.mark.long
def test_a_yield_is_maximised_in_any_unit(unit):
    s = Tank()
    problem = s.limited(
        cost=constant(s.domain, -unit) * s.y * dx, control_bounds=(0, [1, 3]), initial=5
    )
    assert mpc.solve(problem, horizon=1, grid=mpc.Uniform(5)).control(0.5) == pytest.approx([1, 3])


def test_a_cost_that_falls_without_limit_is_refused():
    s = Tank()
    problem = s.limited(cost=(s.u[1] - s.u[0]) * dx(s.domain), control_bounds=(0, None))
    with pytest.raises(ValueError, match="no minimum"):
        mpc.solve(problem, horizon=1, grid=mpc.Uniform(4))


@pytest.mark.long
def test_rates_alone_may_be_the_cost():
    s = Tank()
    plan = mpc.solve(s.limited(cost=s.tracking, rate_cost=1e-3), horizon=20, grid=mpc.Adaptive(30))
    assert values(plan.state(10)) == pytest.approx(2, abs=1e-4)
    assert plan.control(10) == pytest.approx([0.4, 0.8], abs=1e-3)


LOOPS = {
    "dg1": {"grid": mpc.Adaptive(8), "apply": 0.1},
    "tol": {"grid": mpc.Adaptive(tol=3e-2)},
    "held": {"grid": mpc.Uniform(6), "apply": 0.05, "hold": True},
    "held, adaptive": {"grid": mpc.Adaptive(8), "hold": True},
    "euler, within a step": {"grid": mpc.Uniform(6), "apply": 0.05, "scheme": "euler"},
    "dg0, across a node": {"grid": mpc.Uniform(11), "apply": 0.15, "scheme": "dg0"},
    "any horizon": {"grid": mpc.Uniform(9), "apply": 0.1, "horizon": "auto"},
}


@pytest.mark.parametrize("name", long_but(LOOPS, "dg1", "held"))
def test_the_applied_control_keeps_its_rate_across_windows(name):
    s, options = Tank(), {"horizon": 1, "until": 0.6} | LOOPS[name]
    upper = 1.5 + 0.3 * ufl.cos(9 * s.t)
    problem = s.limited(
        rate_bounds=(-4, [2, 4]), control_bounds=(0, upper), initial_control=[0.5, 0]
    )
    run = mpc.simulate(problem, **options)
    is_smooth = name in ("dg1", "tol", "any horizon")
    times = np.linspace(0, 0.6, 601) if is_smooth else run.times
    controls = np.array([[0.5, 0], *(run.control(t) for t in times[1:])])
    rates = np.diff(controls, axis=0) / np.diff(times)[:, None]
    rates = rates if is_smooth or len(rates) < 3 else rates[:-1]  # `until` cuts the last window.
    assert rates.max(axis=0) == pytest.approx([2, 4], rel=1e-6)
    assert rates.min() > -4 - 1e-6
    assert np.all(1.5 + 0.3 * np.cos(9 * times) + 1e-12 >= controls.T)
    assert not run.steps["violation"].any()


@pytest.mark.parametrize("scheme", ["dg1", long("euler")])
def test_the_plant_pays_for_rates_and_absolute_values(scheme):
    s = Tank()
    problem = s.limited(cost=s.cost + 0.1 * abs(s.u[0] - 1) * dx(s.domain), rate_cost=[0.02, 0.01])
    plan = mpc.solve(
        problem, horizon=1, grid=mpc.Uniform(201 if scheme == "euler" else 21), scheme=scheme
    )
    assert mpc.Plant(problem).advance(plan).cost == pytest.approx(
        plan.cost, rel=2e-2 if scheme == "euler" else 1e-4
    )


def test_a_step_starts_from_the_control_that_it_is_told():
    problem = Tank().limited(rate_bounds=(-1, 1), initial_control=0.2)
    controller, state = (
        mpc.Controller(problem, horizon=1, grid=mpc.Uniform(5)),
        mpc.Plant(problem).state,
    )
    for time, control, expected in [
        (0, None, [0.2, 0.2]),
        (0.25, None, [0.45, 0.45]),
        (0.5, [3, 1], [3, 1]),
    ]:
        assert controller.step(time, state, control).control(time) == pytest.approx(expected)
    for wrong, error in (([1, 2, 3], ValueError), ([np.nan, 0], ValueError), ("full", TypeError)):
        with pytest.raises(error, match="control"):
            controller.step(1, state, wrong)


@pytest.mark.long
def test_a_resumed_run_keeps_its_rates_and_shows_its_limits(folder):
    def run(most=1.0, **options):
        s = Tank()
        constraints = (
            mpc.Constraint(s.y * dx, upper=0.6),
            mpc.Constraint(s.u[0], upper=most, when="total"),
        )
        problem = s.limited(*constraints, rate_bounds=(-3, 2), rate_cost=1e-3)
        return mpc.simulate(problem, horizon=1, grid=mpc.Uniform(9), **{"until": 1} | options)

    run(until=0.25, output=folder)
    with pytest.raises(ValueError, match="constraints differs"):
        run(2.0, output=folder, resume=True)
    resumed, unbroken = run(output=folder, resume=True), run()
    assert resumed.cost == pytest.approx(unbroken.cost, rel=1e-7)
    assert resumed.control(0.3) == pytest.approx(unbroken.control(0.3), abs=1e-7)
    if figure := mpc.load(folder).plot(folder / "limits.png"):
        panels = {axes.get_title(): axes.lines for axes in figure.axes}
        assert [
            line.get_ydata().max() for line in panels["Constraints[0], as planned"]
        ] == pytest.approx([0.6, 0.6])
        assert {"Constraints[1], in total, as planned", "Rates, as planned"} < set(panels)


def test_a_changed_limit_takes_effect_in_the_next_step():
    s = Tank()
    most, weight = constant(s.domain, 1.0), constant(s.domain, 1.0)
    problem = s.limited(
        mpc.Constraint(s.u[0] + weight * s.u[1], upper=most), control_bounds=(0, None)
    )
    controller, state = mpc.Controller(problem, horizon=1, grid=mpc.Uniform(5)), fem.Function(s.V)
    for most.value, weight.value in ((1.0, 1.0), (0.5, 1.0), (0.5, 0.8)):
        assert controller.step(0, state).control(0.1) == pytest.approx(
            [0, most.value / weight.value]
        )


@pytest.mark.parametrize("scheme", ["dg1", long("euler")])
@pytest.mark.long
def test_all_solvers_give_way_alike(scheme, caplog):
    """The mean is to be above what the bound allows at the right end, and heat is scarce."""
    s = Tank()
    warm = mpc.Constraint(s.y * dx, lower=ufl.conditional(s.t > 0.4, 1.0, -1.0))
    problem = s.limited(warm, control_bounds=(0, 1), state_bounds=(None, 0.9 - 0.2 * s.x[0]))
    one, other = (
        mpc.solve(problem, horizon=1, grid=mpc.Uniform(11), scheme=scheme, solver=solver)
        for solver in ("subspace", "full")
    )
    for time in np.arange(0.05, 1, 0.1):  # The cost alone shares the heat between the two.
        assert one.control(time) == pytest.approx(other.control(time), abs=1e-4)
    assert one.cost == pytest.approx(other.cost, rel=1e-5)
    for plan in (one, other):
        above, below = plan.violations
        assert (above.limit, above.point, below.limit) == ("state_bounds", (1.0,), "constraints[0]")
        assert values(plan.state(above.time + 1e-9 * (scheme == "dg1" and above.time < 1)))[
            -1
        ] == pytest.approx(0.7 + above.amount, abs=2e-2)
        assert above.amount + below.amount == pytest.approx(0.3, abs=0.03)
        assert plan.statistics.violation == max(above.amount, below.amount)
        assert str(below) in caplog.text and str(below) in repr(plan)


@pytest.mark.parametrize("solver", ["subspace", "full"])
def test_a_rate_gives_way_to_the_bounds(solver):
    problem = Tank().limited(control_bounds=(0, 1), rate_bounds=(-2, 2), initial_control=[0, 3])
    plan = mpc.solve(problem, horizon=1, grid=mpc.Uniform(5), scheme="euler", solver=solver)
    (found,) = plan.violations
    assert (found.limit, found.component, found.amount) == ("rate_bounds", 1, pytest.approx(1.5))
    assert plan.control(0.1) == pytest.approx([0.5, 1])


@pytest.mark.parametrize("solver", ["subspace", "full"])
@pytest.mark.parametrize("power", [1, 2])
def test_exact_limits_that_conflict_are_named(solver, power):
    s = Tank()
    problem = s.limited(mpc.Constraint(s.u[0] ** power + s.u[1], lower=3), control_bounds=(0, 1))
    with pytest.raises(ValueError, match=r"constraints\[0\] would have to give way by 1 at"):
        mpc.solve(problem, horizon=1, grid=mpc.Uniform(4), solver=solver)


MISTAKES = {
    "needs a lower or an upper bound": lambda s: s.limited(mpc.Constraint(s.u[0])),
    "when must be one of": lambda s: s.limited(mpc.Constraint(s.u[0], 0, when="never")),
    "quantity must be": lambda s: s.limited(mpc.Constraint(3.0, 0)),
    r"constraints\[0\] must be a Constraint": lambda s: s.limited(s.u[0]),
    "must be a list": lambda s: s.limited(constraints=mpc.Constraint(s.u[0], 0)),
    "varies in space": lambda s: s.limited(mpc.Constraint(s.y, 0)),
    "must have shape": lambda s: s.limited(mpc.Constraint(s.u, 0)),
    "must be a scalar form": lambda s: s.limited(mpc.Constraint(s.y * s.v * dx, 0)),
    "neither the state nor the control": lambda s: s.limited(mpc.Constraint(s.t, 0)),
    "are crossed": lambda s: s.limited(mpc.Constraint(s.u[0], 1, 0)),
    "crossed at t = ": lambda s: s.limited(mpc.Constraint(s.u[0], s.t, 0.5)),
    "but vary in space": lambda s: s.limited(mpc.Constraint(s.u[0], s.x[0])),
    "depends on the control": lambda s: s.limited(mpc.Constraint(s.u[0], s.u[1])),
    "rate_bounds must be a pair": lambda s: s.limited(rate_bounds=1),
    "rate_cost must be finite and not negative": lambda s: s.limited(rate_cost=[1, -1]),
    "initial_control must have shape": lambda s: s.limited(initial_control=[1, 2, 3]),
    r"u\[1\] has neither a limit": lambda s: s.limited(
        cost=s.tracking, control_bounds=([0, None], None)
    ),
    "has a weight < 0": lambda s: s.limited(cost=s.cost - 0.1 * abs(s.u[0] - 1) * dx(s.domain)),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_are_named(message):
    with pytest.raises((ValueError, TypeError), match=message):
        mpc.solve(MISTAKES[message](Tank()), horizon=1, grid=mpc.Uniform(3))


@pytest.mark.parametrize(
    "option", [{"rate_bounds": (-1, 1)}, {"rate_cost": 1}, {"initial_control": 1}]
)
def test_rates_of_a_field_are_refused(option):
    s = Symbols(WORLD)
    with pytest.raises(
        ValueError, match=f"{next(iter(option))} is not supported for a control that is a field"
    ):
        s.problem(s.diffusion - s.u * s.v * dx, s.u**2 * dx, **option)
