"""The masses that are refused, and the algebraic systems that have no solution."""

import numpy as np
import pytest
import ufl
from cases import WORLD, box, constant, facets
from dolfinx import fem, mesh
from marks import long_but
from mass_cases import flow
from ufl import dx

import mpc_fenicsx as mpc

SHORT = {"horizon": 0.5, "grid": mpc.Uniform(3)}


def system(mass, diffusion=None, reaction=None, fixed=(), controlled=False, initial=0.0):
    """Three components on a rod, with tables for the coefficients. The first is heated."""
    domain = box(1, 4)
    V = fem.functionspace(domain, ("Lagrange", 1, (3,)))
    y, v, rate = fem.Function(V), ufl.TestFunction(V), ufl.TrialFunction(V)
    u, t = constant(domain, [0]), constant(domain, 0)
    diffusion = constant(domain, np.eye(3) if diffusion is None else diffusion)
    reaction = constant(domain, np.zeros((3, 3)) if reaction is None else reaction)
    bcs = [mpc.Dirichlet(0.0, facets(domain), space=V.sub(number)) for number in fixed]
    bcs += [mpc.Dirichlet(u[0], facets(domain), space=V.sub(0))] * controlled
    masses = mass(t, y, u) * rate if callable(mass) else constant(domain, mass) * rate
    dynamics = ufl.inner(diffusion * y.dx(0), v.dx(0)) + ufl.inner(reaction * y, v) - u[0] * v[0]
    return mpc.Problem(
        state=y,
        control=u,
        time=t,
        mass=ufl.inner(masses, v) * dx,
        dynamics=dynamics * dx,
        cost=((y[0] - 1) ** 2 + u[0] ** 2) * dx,
        bcs=bcs,
        initial=initial,
    )


def channel_that_fills():
    """The lid of a closed box blows in, and nothing leaves."""
    case = flow(is_enclosed=True)
    V = case.y.function_space
    lid = mesh.locate_entities_boundary(V.mesh, 1, lambda x: np.isclose(x[1], 1))
    problem = case.problem()
    problem.bcs += (mpc.Dirichlet(ufl.as_vector([0.0, -1.0]), lid, space=V.sub(0)),)
    return problem


def without_a_root():
    domain = box(1, 4)
    V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
    y, v, u = fem.Function(V), ufl.TestFunction(V), constant(domain, [0])
    return mpc.Problem(
        state=y,
        control=u,
        mass=ufl.TrialFunction(V)[0] * v[0] * dx,
        dynamics=((y[0] - u[0]) * v[0] + (y[1] ** 2 + 1) * v[1]) * dx,
        cost=(y[0] ** 2 + u[0] ** 2) * dx,
        initial=[0.0, 0.3],
    )


def level_read_for_a_while():
    """Its weight is assembled at each stage, and vanishes at the last."""
    problem = system(FIRST_TWO)
    x = ufl.SpatialCoordinate(problem.space.mesh)[0]
    problem.cost += ufl.max_value(x - 4 * problem.time, 0) * problem.state[2] ** 2 * dx
    return problem


FIRST_TWO = np.diag([1.0, 1, 0])
REFUSED = {
    "control in it": ("mass depends on the control", lambda: system(lambda t, y, u: 1 + u[0])),
    "negative": ("must not be negative", lambda: system(np.diag([1.0, -1, 1]))),
    "negative later": (r"negative, but is at t = 0\.[34]", lambda: system(lambda t, y, u: 0.3 - t)),
    "not finite": ("mass must be finite", lambda: system(np.diag([1.0, np.nan, 1]))),
    "not finite at the start": ("mass is not finite", lambda: system(lambda t, y, u: 1 / y[0])),
    "zero": ("at least one component", lambda: system(np.zeros((3, 3)))),
    "swapped": ("of that same component", lambda: system(np.eye(3)[[1, 2, 0]])),
    "no equation": ("Component 2 .* not determined", lambda: system(FIRST_TWO, FIRST_TWO)),
    "index 3": (
        "index above 2",
        lambda: system(FIRST_TWO, FIRST_TWO, [[0, -1, 0], [0, 0, 1], [1, 0, 0]]),
    ),
    "shared level": (
        "level that several components",
        lambda: system([[1, 0, 0], [0, 1, -1], [0, -1, 1]]),
    ),
    "net source": (
        "sources add up",
        lambda: system(FIRST_TWO, reaction=[[0, 0, 0], [0, 0, 0], [1, 0, 0]], initial=1.0),
    ),
    "level read": ("cost depends on the level of component 2", level_read_for_a_while),
    "net inflow": ("let out as much as they let in", channel_that_fills),
    "no consistent state": ("no state near it meets them", without_a_root),
    "Dirichlet control, varying": (
        "Dirichlet control .* if mass depends on the time or the state",
        lambda: system(lambda t, y, u: 1 + t, controlled=True),
    ),
    "Dirichlet control, crossed": (
        "Dirichlet control is not supported with this mass",
        lambda: system([[1, 0, 0], [0, 1, 0], [1, 0, 0]], reaction=np.eye(3), controlled=True),
    ),
}


@pytest.mark.parametrize("name", long_but(REFUSED, "negative", "net source"))
def test_it_is_refused_by_name(name):
    message, build = REFUSED[name]
    with pytest.raises(ValueError, match=message):
        mpc.solve(build(), **SHORT)


@pytest.mark.long
def test_what_needs_a_plain_mass_says_so():
    problem = system(FIRST_TWO, fixed=[2])
    with pytest.raises(ValueError, match="mass that is singular"):
        mpc.solve(problem, horizon=0.5, grid=mpc.Adaptive(4, estimator="state"))
    with pytest.raises(ValueError, match="mass that is singular"):
        mpc.space_time(problem, [0, 1])
    with pytest.raises(ValueError, match="coarse is not supported"):
        mpc.solve(system(FIRST_TWO), horizon=0.5, grid=mpc.Adaptive(4, coarse=box(1, 2)))


def test_a_mass_of_a_difference_equals_that_in_the_difference():
    """The bidomain equations in the two potentials, and in their difference and one of them."""
    change, diffusion = np.array([[1.0, 0, 0], [0, 1, -1], [0, 0, 1]]), np.diag([1.0, 0.5, 2])
    reaction, back = np.array([[0, -1.0, 0], [-1, 0, 0], [0, 0, 0]]), np.linalg.inv(change)
    given = system(change.T @ FIRST_TWO @ change, diffusion, reaction, [1, 2], initial=[0, 1, 0])
    plain = system(
        FIRST_TWO, back.T @ diffusion @ back, back.T @ reaction @ back, [1, 2], initial=[0, 1, 0]
    )
    one, other = (mpc.simulate(p, until=0.25, **SHORT) for p in (given, plain))
    assert one.cost == pytest.approx(other.cost, rel=1e-4)
    for time in (0, 0.25):
        found, expected = (run.state(time).x.array.reshape(-1, 3) for run in (one, other))
        assert found @ change.T == pytest.approx(expected, abs=1e-4)


def test_a_fourth_order_term_makes_up_for_negative_diffusion():
    """As in Kuramoto-Sivashinsky. The same equation can have that term in the other row."""
    swap = [[0, 0, 0], [0, 0, 0], [0, 0, 1]]
    given = system(FIRST_TWO, [[-0.1, 0, 1], [0, 1, 0], [-0.1, 0, 0]], swap, [0, 2])
    other = system(
        FIRST_TWO, [[0, 0, 1], [0, 1, 0], [-0.1, 0, 0]], swap + 0.1 * np.eye(3, k=-2), [0, 2]
    )
    costs = [mpc.solve(problem, **SHORT).cost for problem in (given, other)]
    assert costs[0] == pytest.approx(costs[1], rel=1e-6)


def test_a_constant_control_for_the_plant():
    """A rod with no flux is heated evenly, so it warms at the rate of the control."""
    plant = mpc.Plant(system(np.diag([2.0, 1, 0]), fixed=[2]))
    plant.advance(3.0, until=0.5)
    outcome = plant.advance([-1.0], until=1.0)
    assert plant.state.x.array[::3] == pytest.approx(0.5)
    assert outcome.cost - outcome.state_cost == pytest.approx(0.5)
    for control, until, message in [
        (1.0, None, "until must be given"),
        (1.0, 1.0, "until must be later"),
        ([1.0, 2.0], 2.0, "plan must give one value"),
        (None, 2.0, "plan must be a Trajectory"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            plant.advance(control, until)
    assert WORLD.allgather(plant.time) == [1.0] * WORLD.size
