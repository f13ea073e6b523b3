"""The slips that users make, and what they are told."""

import math

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from cases import WORLD, box, bump, constant, facets, heaters, unstable
from catalogue import Symbols
from dolfinx import fem
from test_nonlinear import reacting
from ufl import dx

import mpc_fenicsx as mpc
from mpc_fenicsx.optimize.nonlinear import descent, sqp

SHORT = {"horizon": 0.5, "grid": mpc.Uniform(5)}


def heat(**changes):
    return mpc.heat(box(1, 8), **{"alpha": 1e-3, "target": 1.0} | changes)


def stated(**changes):
    """A sound problem, with some arguments replaced by functions of its symbols."""
    s = Symbols(WORLD)
    arguments = {
        "state": s.y,
        "control": s.u,
        "time": s.t,
        "dynamics": s.diffusion - s.u * s.v * dx,
        "cost": ((s.y - 1) ** 2 + s.u**2) * dx,
    }
    return mpc.Problem(**arguments | {name: change(s) for name, change in changes.items()})


def elsewhere():
    return fem.Function(fem.functionspace(box(1, 5), ("Lagrange", 1)))


def fixed_to(value, space):
    return fem.dirichletbc(value, fem.locate_dofs_topological(space, 0, facets(space.mesh)), space)


def spoilt_on_the_last_rank(space):
    function = fem.Function(space)
    if WORLD.rank == WORLD.size - 1:
        function.x.array[:] = np.nan
    return function


PROBLEMS = [
    ("not NumPy, math", lambda: heat(target=lambda t, x: np.sin(x[0]))),
    ("not NumPy, math", lambda: heat(source=lambda t, x: math.sin(t) * x[0])),
    ("not NumPy, math", lambda: heat(initial=lambda x: math.exp(x[0]))),
    ("not NumPy, math", lambda: heat(target=lambda t, x: 1 if t < 0.5 else 0)),
    ("trial function", lambda: stated(dynamics=lambda s: ufl.TrialFunction(s.V) * s.v * dx)),
    ("cost must be a scalar form.*ufl.dx", lambda: stated(cost=lambda s: s.y**2 + s.u**2)),
    ("cost must be a scalar form", lambda: stated(cost=lambda s: s.u * s.v * dx)),
    ("does not penalise the control", lambda: stated(cost=lambda s: s.y**2 * dx)),
    ("does not penalise the control", lambda: stated(cost=lambda s: (s.y**2 + s.u) * dx)),
    ("does not penalise the control", lambda: stated(cost=lambda s: (s.y**2 - s.u**2) * dx)),
    ("wherever it acts", lambda: stated(cost=lambda s: s.y**2 * dx + s.u**2 * s.half)),
    ("control appears nowhere", lambda: stated(dynamics=lambda s: s.diffusion)),
    (
        "Pass it as time=t",
        lambda: stated(
            time=lambda s: None,
            cost=lambda s: ((s.y - mpc.tabulated(s.t, [0, 1], [0, 1])) ** 2 + s.u**2) * dx,
        ),
    ),
    ("whose value is the time", lambda: stated(bcs=lambda s: [fixed_to(s.t, s.V)])),
    ("measure that has no tags", lambda: stated(cost=lambda s: s.u**2 * dx + s.y**2 * dx(1))),
    ("called with x, since", lambda: stated(control_bounds=lambda s: (0, lambda t: 1 + t))),
    ("but time is not", lambda: stated(time=lambda s: None, breakpoints=lambda s: [0.2])),
    ("mixes two meshes", lambda: heat(target=elsewhere())),
    ("mixes two meshes", lambda: stated(cost=lambda s: (s.u**2 + elsewhere()) * dx(s.domain))),
    (r"not finite at t = 0\.3", lambda: heat(source=lambda t, x: ufl.sqrt(0.3 - t))),
    (r"not finite at t = 0\.\d", lambda: heat(source=lambda t, x: ufl.sqrt(0.3 + x[0] - t))),
    ("not finite at t = 0", lambda: heat(source=lambda t, x: ufl.ln(x[0] - 0.5))),
    ("target must be finite", lambda: heat(target=np.nan)),
    ("not finite", lambda: stated(initial=lambda s: spoilt_on_the_last_rank(s.V))),
    (
        "not finite",
        lambda: stated(cost=lambda s: ((s.y - spoilt_on_the_last_rank(s.V)) ** 2 + s.u**2) * dx),
    ),
    ("alpha must be positive", lambda: heat(alpha=0)),
    ("nu must not be negative", lambda: heat(nu=-1)),
    ("nu < 0", lambda: stated(dynamics=lambda s: -s.diffusion - s.u * s.v * dx)),
    ("control_bounds are crossed", lambda: heat(control_bounds=(1, 0))),
    (r"crossed at t = 0\.[34]", lambda: heat(state_bounds=(lambda t, x: t, 0.3))),
    ("each of the 3 components", lambda: heaters(box(1, 8), control_bounds=(0, [1, 2]))),
    (
        "Dirichlet control by a field",
        lambda: stated(bcs=lambda s: [mpc.Dirichlet(s.u, facets(s.domain))]),
    ),
]


@pytest.mark.parametrize(("message", "build"), PROBLEMS)
def test_a_wrong_problem(message, build):
    with pytest.raises((ValueError, TypeError), match=message):
        mpc.solve(build(), **SHORT)


def test_a_tag_that_marks_nothing():
    with pytest.warns(RuntimeWarning, match="tag 7, which marks nothing"):
        stated(cost=lambda s: s.u**2 * dx + s.y**2 * s.half(7))


def test_bounds_in_the_order_of_scipy():
    s = Symbols(WORLD, control=[0, 0])
    forms = s.diffusion - s.u[0] * s.v * dx, (s.y**2 + ufl.inner(s.u, s.u)) * dx
    with pytest.warns(RuntimeWarning, match=r"read as \(lower, upper\)"):
        s.problem(*forms, control_bounds=[(0, 3), (0, 5)])


CALLS = [
    ("one of 'dg1', 'dg0', 'euler'", lambda p: mpc.solve(p, **SHORT, scheme="rk4")),
    (r"out of range.*\[0, 0.5\]", lambda p: mpc.solve(p, **SHORT).state(0.6)),
    ("out of range", lambda p: mpc.simulate(p, **SHORT, until=0.1).control(-0.1)),
    ("horizon must be positive", lambda p: mpc.solve(p, horizon=0, grid=mpc.Uniform(3))),
    ("grid must be Uniform", lambda p: mpc.solve(p, horizon=1, grid=20)),
    ("strictly increasing", lambda p: mpc.solve(p, horizon=1, grid=[0, 0.6, 0.5, 1])),
    ("must run from 0 to horizon", lambda p: mpc.solve(p, horizon=1, grid=[0, 0.5])),
    ("nodes must be at least 2", lambda p: mpc.Uniform(1)),
    ("limit of 100000", lambda p: mpc.Adaptive(10**9)),
    ("limit of 2000", lambda p: mpc.Adaptive(2001, estimator="mixed")),
    ("needs nodes or tol", lambda p: mpc.Adaptive()),
    ("limit of 10000000", lambda p: mpc.simulate(p, **SHORT, until=1e9)),
    ("until must be later", lambda p: mpc.simulate(p, **SHORT, until=0)),
    ("not be longer than horizon", lambda p: mpc.Controller(p, **SHORT, apply=0.6)),
    (r"Adaptive\(tol=", lambda p: mpc.simulate(p, **SHORT, until=1, tol=1e-3)),
    (r"Plant\(problem, dist", lambda p: mpc.simulate(p, **SHORT, until=1, disturbances=[])),
    ("needs a duration", lambda p: mpc.Disturbance(1, source=1)),
    ("resume and overwrite need output", lambda p: mpc.simulate(p, **SHORT, until=1, resume=True)),
    (
        "state is not finite",
        lambda p: mpc.Controller(p, **SHORT).step(0, spoilt_on_the_last_rank(p.space)),
    ),
]


@pytest.mark.parametrize(("message", "call"), CALLS)
def test_a_wrong_call(message, call):
    with pytest.raises((ValueError, TypeError), match=message):
        call(heat())


@pytest.mark.parametrize(
    ("estimator", "reason", "build"),
    [
        ("state", "has control bounds", lambda: heat(control_bounds=(0, 1))),
        ("state", "does not act everywhere", lambda: heaters(box(1, 8))),
        ("mixed", "does not act everywhere", lambda: heaters(box(1, 8))),
        ("adjoint", "not symmetric", lambda: heaters(box(1, 8), flow=0.5)),
        ("adjoint", "has state bounds", lambda: heat(state_bounds=(None, 1))),
        ("adjoint", "is nonlinear", lambda: reacting(box(1, 8))),
    ],
)
def test_an_estimator_that_is_not_valid_is_refused(estimator, reason, build):
    with pytest.raises(ValueError, match=reason):
        mpc.solve(build(), horizon=0.5, grid=mpc.Adaptive(8, estimator=estimator))


@pytest.mark.parametrize(
    ("cells", "coarse", "reason"), [(8, 1, "no node off the Dirichlet"), (8, 12, "or finer")]
)
def test_mixed_refuses_a_coarse_mesh_that_it_cannot_use(cells, coarse, reason):
    grid = mpc.Adaptive(8, estimator="mixed", coarse=box(1, coarse))
    with pytest.raises(ValueError, match=reason):
        mpc.solve(unstable(box(1, cells)), horizon=0.5, grid=grid)


@pytest.mark.skipif(WORLD.size == 1, reason="It needs two sizes of communicator.")
def test_a_coarse_mesh_on_other_ranks_is_refused():
    problem, grid = unstable(box(1, 8, MPI.COMM_SELF)), mpc.Adaptive(8, coarse=box(1, 4))
    with pytest.raises(ValueError, match="mesh of coarse is on"):
        mpc.solve(problem, horizon=0.5, grid=grid)


def test_an_exception_on_one_rank_ends_all():
    def on_step(step):
        if WORLD.rank == WORLD.size - 1:
            raise KeyError("only here")

    with pytest.raises(KeyError, match="only here"):
        mpc.simulate(heat(), **SHORT, until=1, on_step=on_step)


def test_a_controller_survives_bad_data():
    rod = box(1, 8)
    level = constant(rod, 1)
    problem = unstable(rod, target=lambda t, x: level * bump(x))
    controller, state = mpc.Controller(problem, **SHORT), fem.Function(problem.space)
    before = controller.step(0, state).cost
    level.value = np.nan if WORLD.rank == 0 else 1
    with pytest.raises(ValueError, match="not finite"):
        controller.step(0, state)
    level.value = 1
    assert controller.step(0, state).cost == pytest.approx(before)


def test_a_failed_solve_is_never_returned():
    options = {"ksp_type": "richardson", "pc_type": "none", "ksp_max_it": 1}
    with pytest.raises(mpc.SolverError, match="petsc_options"):
        mpc.solve(heat(), **SHORT, petsc_options=options)


def test_advice_fits_the_problem(monkeypatch):
    monkeypatch.setattr(descent, "MOST_ITERATIONS", 1)
    monkeypatch.setattr(sqp, "STUBBORN", sqp.Patience(1, 1.0))
    kinked = stated(dynamics=lambda s: s.diffusion + (abs(s.y) - s.u) * s.v * dx)
    explosive = stated(
        dynamics=lambda s: s.diffusion - (1e3 * (1 + s.y**2) + s.u) * s.v * dx,
        control_bounds=lambda s: (0, 1),
    )
    for problem, guess, fits, does_not in (
        (explosive, None, "blow up", "abs"),
        (kinked, -5, "abs of y", "blow up"),
    ):
        with pytest.raises(mpc.SolverError, match=fits) as raised:
            mpc.solve(problem, **SHORT, guess=guess)
        assert does_not not in str(raised.value)
