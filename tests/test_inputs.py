"""Inputs are read as they are meant, or refused."""

import datetime

import basix.ufl
import numpy as np
import pandas
import pytest
import ufl
from cases import WORLD, box, constant, heaters, unstable, values
from catalogue import Symbols
from dolfinx import fem
from test_bounds import tank
from ufl import dx
from ufl.corealg.traversal import unique_pre_traversal

import mpc_fenicsx as mpc
from mpc_fenicsx.linalg.ksp import SpatialSolver
from mpc_fenicsx.model.expressions import scalar_form_of
from mpc_fenicsx.model.signals import evaluate

SHORT = {"horizon": 0.5, "grid": mpc.Uniform(5)}
FRAME = pandas.DataFrame({"s": [3, 2, 1, 0], "r": [2, 1, 3, 0], "q": [0.5, 0, 0, 1]}).sort_values(
    "s"
)
SECONDS = np.arange(4) * np.timedelta64(1, "s")


def table_at(times, *table, entry=(), **options):
    t = constant(box(1, 2), 0)
    expression = mpc.tabulated(t, *table, **options)
    return evaluate(scalar_form_of(expression[entry] if entry else expression), t, np.array(times))


@pytest.mark.parametrize(
    ("times", "rows", "entry"),
    [
        (FRAME.s, FRAME.r, ()),
        (FRAME.set_index("s").index, FRAME.set_index("q").r.astype("Int64"), ()),
        (FRAME.s, FRAME[["q", "r"]], (1,)),
        (np.arange(4, dtype=np.uint8), np.array([0, 3, 1, 2], dtype=np.uint8), ()),
        (np.arange(4, dtype=np.float32), np.ma.array([0, 3, 1, 2], dtype=np.float32), ()),
        (range(4), (0, 3, 1, 2), ()),
    ],
)
@pytest.mark.long
def test_a_table_is_read_by_position(times, rows, entry):
    assert table_at([-1, 0.5, 1.5, 9], times, rows, entry=entry) == pytest.approx([0, 1.5, 2, 2])


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("unit of time", lambda: table_at([0], SECONDS.astype("m8[ns]"), FRAME.r)),
        ("unit of time", lambda: table_at([0], list(SECONDS), FRAME.r)),
        ("unit of time", lambda: table_at([0], FRAME.s, pandas.Series(SECONDS))),
        (
            "unit of time",
            lambda: table_at([0], pandas.date_range("2020", periods=4, tz="UTC"), FRAME.r),
        ),
        ("masked", lambda: table_at([0], FRAME.s, np.ma.masked_equal([0, 3, 1, 2], 3))),
        ("masked", lambda: table_at([0], np.ma.masked_equal([0, 1, 2, 3], 1), FRAME.r)),
        (
            r"values\[1\]",
            lambda: table_at([0], FRAME.s, FRAME.r.astype("Int64").replace(3, pandas.NA)),
        ),
        ("values must be a sequence", lambda: table_at([0], FRAME.s, FRAME.r.to_dict())),
        ("unit of time", lambda: mpc.solve(tank(), horizon=SECONDS[3], grid=mpc.Uniform(3))),
        ("unit of time", lambda: mpc.solve(tank(), horizon=3, grid=SECONDS)),
        (
            "unit of time",
            lambda: mpc.Controller(tank(), **SHORT, apply=datetime.timedelta(seconds=0.1)),
        ),
        ("masked", lambda: mpc.solve(tank(), horizon=3, grid=np.ma.masked_equal([0, 1, 3], 1))),
        (
            "masked",
            lambda: heaters(box(1, 4), control_bounds=(0, np.ma.masked_equal([1, 2, 3], 2))),
        ),
        ("breakpoints must be", lambda: heaters(box(1, 4), breakpoints=FRAME)),
        ("float64", lambda: unstable(box(1, 4), target=fem.Constant(box(1, 4), np.float32(1)))),
        (
            "grid cannot be changed",
            lambda: setattr(mpc.Controller(tank(), **SHORT), "grid", [0, 0.5]),
        ),
        ("tol cannot be changed", lambda: setattr(mpc.Plant(tank()), "tol", 1e-3)),
        (
            "horizon must be positive",
            lambda: setattr(mpc.Controller(tank(), **SHORT), "horizon", 0),
        ),
        (
            "differs from the plant's start",
            lambda: mpc.simulate(
                tank(), **SHORT, until=3, start=0, plant=mpc.Plant(tank(), start=2)
            ),
        ),
    ],
)
def test_what_cannot_be_read_is_refused(message, call):
    with pytest.raises((ValueError, TypeError, AttributeError), match=message):
        call()


@pytest.mark.long
def test_bounds_from_a_sorted_column():
    column = pandas.Series([9, 1, 4]).sort_values()
    costs = [
        mpc.solve(heaters(box(1, 8), control_bounds=(0, upper)), **SHORT).cost
        for upper in (column, [1, 4, 9])
    ]
    assert costs[0] == costs[1]


@pytest.mark.long
def test_single_precision_does_not_enter_the_clock():
    single = np.float32
    grid, blow = np.linspace(0, 0.7, 8, dtype=single), mpc.Disturbance(single(1e4), state=1.0)
    plant = mpc.Plant(tank(), start=1e4, disturbances=[blow])
    run = mpc.simulate(
        tank(), horizon=0.7, grid=grid, apply=single(0.001), until=1e4 + 0.0035, plant=plant
    )
    assert run.times - 1e4 == pytest.approx([0, 0.001, 0.002, 0.003, 0.0035], abs=1e-9)


def forecast(rows, hold, as_constant=False):
    """A problem that tracks a table in quarter hours, and that table's values."""
    s, times = Symbols(WORLD, control=0.0), np.arange(rows) / 4
    prices = np.sin(times**2)
    prices = constant(s.domain, prices) if as_constant else prices
    table = mpc.tabulated(s.t / 3600, times, prices, hold)
    dynamics = (s.y - s.u) * s.v / 3600 * dx
    return s.problem(dynamics, ((s.y - table) ** 2 + 0.1 * s.u**2) * dx), prices


@pytest.mark.parametrize("as_constant", [False, True])
@pytest.mark.parametrize("hold", [False, True])
@pytest.mark.long
def test_a_year_of_rows_is_as_small_as_a_few(hold, as_constant):
    (year, prices), (day, few) = (forecast(rows, hold, as_constant) for rows in (35040, 20))
    assert len(list(unique_pre_traversal(year.cost.integrals()[0].integrand()))) < 100
    for change in (0, 1) if as_constant else (0,):
        if change:
            prices.value[3] = few.value[3] = 5
        found, expected = (
            mpc.solve(p, horizon=7200, start=1000, grid=mpc.Adaptive(24)) for p in (year, day)
        )
        assert found.times == pytest.approx(expected.times)
        assert found.cost == pytest.approx(expected.cost, rel=1e-9)
    assert not hold or np.isclose(found.times, 1800).any()


@pytest.mark.long
def test_a_long_table_is_ufl_that_dolfinx_can_compile():
    rod, times = box(1, 2), np.arange(101.0)
    t = constant(rod, 50.25)
    s = ufl.variable(t)
    for rows, expected in ((times**2, 2525.25 + 101), (times, 50.25 + 1)):
        table = mpc.tabulated(s, times, rows)
        form = fem.form((table + ufl.diff(table, s)) * dx(rod))
        assert WORLD.allreduce(fem.assemble_scalar(form)) == pytest.approx(expected)


@pytest.mark.parametrize("grid", [mpc.Uniform(6), mpc.Adaptive(6), np.array([0, 0.25, 1.0])])
@pytest.mark.long
def test_the_horizon_can_be_set_between_steps(grid):
    problem = unstable(box(1, 8))
    controller, state = mpc.Controller(problem, horizon=1.0, grid=grid), fem.Function(problem.space)
    controller.step(0, state)
    controller.horizon = 0.25
    plan = controller.step(0.1, state)
    assert controller.horizon == 0.25 == pytest.approx(plan.times[-1] - 0.1)
    assert plan.cost == pytest.approx(mpc.solve(problem, horizon=0.25, grid=plan.times - 0.1).cost)


@pytest.mark.long
def test_simulate_starts_where_the_plant_does():
    problem = heaters(box(1, 8), target=ufl.sin)
    found = mpc.simulate(problem, **SHORT, until=2.25, plant=mpc.Plant(problem, start=2))
    assert found.times[0] == 2
    assert found.cost == mpc.simulate(problem, **SHORT, until=2.25, start=2).cost


@pytest.mark.long
def test_a_problem_whose_cost_is_replaced():
    problem = tank()
    before = mpc.solve(problem, **SHORT).cost
    problem.cost = 2 * problem.cost
    assert mpc.solve(problem, **SHORT).cost == pytest.approx(2 * before)


@pytest.mark.long
def test_the_adjoint_leaves_the_controllers_factors_alone(monkeypatch):
    problem, closed = heaters(box(1, 30)), []
    controller = mpc.Controller(problem, **SHORT)
    plan = controller.step(0, fem.Function(problem.space))
    made, initialise, close = set(), SpatialSolver.__init__, SpatialSolver.close
    monkeypatch.setattr(SpatialSolver, "__init__", lambda s, *a: made.add(s) or initialise(s, *a))
    monkeypatch.setattr(SpatialSolver, "close", lambda s: closed.append(s) or close(s))
    assert values(plan.adjoint(0.1)).any()
    assert made and set(closed) == made
    controller.close()
    assert set(closed) > made


def on_a_quadrature_element(s):
    element = basix.ufl.quadrature_element(s.domain.basix_cell(), degree=1)
    target = fem.Function(fem.functionspace(s.domain, element))
    target.x.array[:] = 1
    return (s.y - target) ** 2


@pytest.mark.parametrize(
    "tracking",
    [
        lambda s: (s.y - 0.02 * (s.x[0] + 0.02) ** -1) ** 2,
        lambda s: (s.y - 1 - ufl.sin(s.t) * s.x[0]) ** 2,
        on_a_quadrature_element,
    ],
)
@pytest.mark.long
def test_the_terms_of_an_integral_share_the_rule_of_dolfinx(tracking):
    def build(comm):
        s = Symbols(comm, control=0.0)
        return s.problem(
            s.diffusion - s.u * s.v * dx, (tracking(s) + s.u**2) * dx, initial=s.x[0] ** 2
        )

    problem = build(WORLD)
    plan = mpc.solve(problem, horizon=1, grid=[0, 1], scheme="euler")
    problem.state.x.array[:], problem.control.value = plan.state(1).x.array, plan.control(1)[0]
    problem.time.value = 1
    expected = WORLD.allreduce(fem.assemble_scalar(fem.form(problem.cost)))
    assert plan.cost == pytest.approx(expected, rel=1e-10)
