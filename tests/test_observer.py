"""The observer against a dense Kalman filter, and against its own errors."""

import functools
import json
import logging
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dense_filter import DenseFilter, kernel
from dolfinx import fem, mesh
from marks import long, long_but
from scipy import linalg, stats

import mpc_fenicsx as mpc
from mpc_fenicsx.observe.observer import Checkpoint

CELLS, PLACES, NOISE = 16, (0.25, 0.59375), (0.02, 0.05, 0.01)
X = np.linspace(0, 1, CELLS + 1)
TIMES = (0.0, 0.05, 0.1, 0.17, 0.17, 0.2, 0.45, 0.5)
USUAL = {"nu": 0.1, "mu": 2.0, "wind": 0.0, "load": 1.0, "wall": 0.5, "capacity": 1.0, "bias": 0.0}


def nodal(function):
    """The values of all ranks in the order of x, with a row for each component."""
    space = function.function_space
    count = space.dofmap.index_map.size_local
    table = np.column_stack(
        [space.tabulate_dof_coordinates(), function.x.array.reshape(-1, space.dofmap.bs)]
    )
    table = np.vstack(space.mesh.comm.allgather(table[:count]))
    return table[np.lexsort(np.round(table[:, 1::-1].T, 9)), 3:].T.squeeze()


@functools.cache
def rod(kind="plain"):
    """capacity y_t = nu y_xx - wind y_x + mu y + load sin(9 t) + u x, with y(0) = wall."""
    domain = mesh.create_unit_interval(MPI.COMM_WORLD, CELLS)
    V = fem.functionspace(domain, ("Lagrange", 1))
    y, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)[0]
    c = SimpleNamespace(**{name: fem.Constant(domain, value) for name, value in USUAL.items()})
    u, t = fem.Constant(domain, 0.0), fem.Constant(domain, 0.0)
    nu = c.nu * (1 + ufl.sin(7 * t) / 2) if kind == "varying" else c.nu
    sources = c.mu * y + c.load * ufl.sin(9 * t) + u * x - c.wind * y.dx(0)
    dynamics = (nu * y.dx(0) * v.dx(0) - sources * v) * ufl.dx
    if kind == "cubic":
        dynamics += y**3 * v * ufl.dx(scheme="vertex", degree=1)
    left = mesh.locate_entities_boundary(domain, 0, lambda x: x[0] < 1e-9)
    problem = mpc.Problem(
        state=y,
        control=u,
        time=t,
        dynamics=dynamics,
        mass=c.capacity * ufl.TrialFunction(V) * v * ufl.dx,
        cost=(y**2 + 1e-2 * u**2) / 2 * ufl.dx,
        bcs=[mpc.Dirichlet(c.wall, left)],
        initial=c.wall + x * (1 - x),
    )
    second = y**3 + y if kind == "cubic" else y + c.bias
    quantities = (y, PLACES[0]), (second, PLACES[1]), (y * ufl.dx, None)
    sensors = [mpc.Sensor(q, at=at, noise=s) for (q, at), s in zip(quantities, NOISE, strict=True)]
    return problem, sensors, c


def fresh_rod(kind="plain", **values):
    problem, sensors, constants = rod(kind)
    for name, value in (USUAL | values).items():
        getattr(constants, name).value = value
    return problem, sensors, constants


def dense_rod(kind, values, spread, drift, unknowns, length=0.25):
    """The same rod from its stencils. The state is y at the free nodes, and then the unknowns."""

    def banded(*local):
        matrix = np.zeros((CELLS + 1, CELLS + 1))
        for cell in range(CELLS):
            matrix[cell : cell + 2, cell : cell + 2] += local
        return matrix

    M, K = banded([2, 1], [1, 2]) / (6 * CELLS), banded([1, -1], [-1, 1]) * CELLS
    D, inverse, volumes = banded([-1, 1], [-1, 1]) / 2, np.linalg.inv(M[1:, 1:]), M.sum(axis=0)

    def parts(x):
        c = SimpleNamespace(**USUAL | values | dict(zip(unknowns, x[CELLS:], strict=True)))
        return np.vstack([c.wall + 0 * x[:1], x[:CELLS]]), c

    def rate(t, x, u):
        y, c = parts(x)
        nu = c.nu * (1 + np.sin(7 * t) / 2) if kind == "varying" else c.nu
        sources = c.mu * y + c.load * np.sin(9 * t) + u * X[:, None]
        forces = M @ sources - nu * (K @ y) - c.wind * (D @ y)
        forces = forces - (kind == "cubic") * volumes[:, None] * y**3
        return np.vstack([inverse @ forces[1:] / c.capacity, 0 * x[CELLS:]])

    def read(t, x):
        y, c = parts(x)
        middle = (y[9] + y[10]) / 2
        second = middle**3 + middle if kind == "cubic" else middle + c.bias
        return np.array([y[4], second, volumes @ y])

    C, given = kernel(X[1:], length), np.reshape(list(unknowns.values()), (-1, 2))
    first, walk = (
        linalg.block_diag(size**2 * C, np.diag(own**2))
        for size, own in zip((spread, drift), given.T, strict=True)
    )
    if "wall" in unknowns:
        # The initial state rises with the wall. A jump of the wall alone also moves its neighbours.
        place, rises, jumps = CELLS + list(unknowns).index("wall"), *[np.eye(len(first))] * 2
        rises, jumps = rises.copy(), jumps.copy()
        rises[:CELLS, place], jumps[:CELLS, place] = 1, -inverse @ M[1:, 0]
        first, walk = rises @ first @ rises.T, jumps @ walk @ jumps.T
    c = USUAL | values
    mean = np.append(c["wall"] + (X * (1 - X))[1:], [c[name] for name in unknowns])
    return DenseFilter(rate, read, NOISE, mean, first, walk)


def observer_of(kind, values, spread, drift, unknowns, **options):
    problem, sensors, constants = fresh_rod(kind, **values)
    listed = [
        mpc.Unknown(getattr(constants, name), spread=first, drift=walk)
        for name, (first, walk) in unknowns.items()
    ]
    return mpc.Observer(problem, sensors, spread=spread, drift=drift, unknowns=listed, **options)


def estimate_of(observer):
    values = [float(unknown.constant.value) for unknown in observer.unknowns]
    return (
        np.append(nodal(observer.state)[1:], values),
        np.append(nodal(observer.spread)[1:], observer.unknown_spreads),
    )


def require_agreement(estimate, dense, parts):
    """The mean agrees to a thousandth even of the spread."""
    mean, spread = estimate
    for part in parts:
        size = dense.spread[part].max()
        np.testing.assert_allclose(mean[part], dense.mean[part], rtol=0, atol=1e-3 * size)
        np.testing.assert_allclose(spread[part], dense.spread[part], rtol=0, atol=1e-3 * size)


COEFFICIENTS = {"nu": (0.01, 0.003), "mu": (0.3, 0), "capacity": (0.05, 0), "wind": (0.1, 0)}
LOADS = {"load": (1.0, 2.0), "wall": (0.2, 0.1), "bias": (0.1, 0.05)}
CASES = {
    "no drift": ("plain", {}, 1.0, 0.0, {}),
    "drift": ("plain", {}, 0.5, 0.3, {}),
    "drift alone, stiff": ("plain", {"nu": 1.0, "mu": -60.0}, 0.0, 0.3, {}),
    "wind": ("plain", {"wind": 2.0}, 0.5, 0.3, {}),
    "loads": ("plain", {}, 0.5, 0.1, LOADS),
    "loads alone": ("plain", {"wind": 1.0}, 0.0, 0.0, LOADS),
    "coefficients": ("plain", {}, 0.2, 0.1, COEFFICIENTS),
    "varying": ("varying", {}, 0.5, 0.3, LOADS),
    "nonlinear": ("cubic", {}, 0.2, 0.1, COEFFICIENTS),
}


@pytest.mark.parametrize("name", long_but(CASES, "wind", "coefficients", "nonlinear"))
def test_it_agrees_with_a_dense_kalman_filter(name, caplog):
    """At uneven times, twice at one time, and with readings missing."""
    caplog.set_level(logging.INFO, "mpc_fenicsx")
    dense, random = dense_rod(*CASES[name]), np.random.default_rng(0)
    parts = [slice(CELLS), *(slice(k, k + 1) for k in range(CELLS, len(dense.mean)))]
    with observer_of(*CASES[name]) as observer:
        for number, t in enumerate(TIMES):
            u = np.cos(number)
            dense.update(t, np.full(3, np.nan), lambda _, u=u: u)
            readings = dense.drawn(random)
            readings[{2: [1], 5: [0, 1, 2]}.get(number, [])] = np.nan
            dense.update(t, readings, None)
            observer.update(t, readings, u)
            require_agreement(estimate_of(observer), dense, parts)
            assert observer.faults == tuple(np.where(np.isnan(readings), "missing", ""))
    assert observer.time == TIMES[-1]
    assert "full space" not in caplog.text


@pytest.mark.long
def test_its_errors_are_as_large_as_it_says():
    """Over 200 runs, each with a first state, a load and noise of its own.

    The truth is integrated from the stencils. Each error over its spread is standard normal, so its
    squares over the runs have a chi-squared distribution.
    """
    case, runs, step, substeps = ("plain", {}, 0.5, 0.3, {"load": (1.0, 0.0)}), 200, 0.1, 200
    dense, random = dense_rod(*case), np.random.default_rng(0)

    def normal(covariance):
        return random.multivariate_normal(0 * dense.mean, covariance, runs, check_valid="ignore").T

    truth, readings = dense.mean[:, None] + normal(dense.covariance), []
    for window in range(3):
        for t in step * (window + np.arange(substeps) / substeps):
            half = truth + step / substeps / 2 * dense.rate(t, truth, 1.0)
            truth = truth + step / substeps * dense.rate(t + step / substeps / 2, half, 1.0)
            truth += normal(step / substeps * dense.drift)
        readings.append(dense.read(0, truth).T + NOISE * random.normal(size=(runs, 3)))
    squares = np.zeros(len(truth))
    with observer_of(*case) as observer:
        for run, own in enumerate(MPI.COMM_WORLD.bcast(np.stack(readings, axis=1))):
            observer.reset()
            for window, taken in enumerate(own):
                observer.update(step * (window + 1), taken, 1.0)
            mean, spread = estimate_of(observer)
            squares += ((mean - truth[:, run]) / spread) ** 2
    low, high = stats.chi2.ppf([5e-4, 1 - 5e-4], runs)
    assert low < squares.min() and squares.max() < high


def test_it_follows_a_plan_and_a_coefficient_that_the_user_changes():
    case = CASES["loads"]
    dense, random = dense_rod(*case), np.random.default_rng(0)
    with observer_of(*case) as observer:
        plan = mpc.solve(observer.problem, horizon=0.4, grid=mpc.Uniform(3))
        for t, nu, control in ((0.1, 0.1, plan), (0.2, 0.03, None), (0.4, 0.03, None)):
            rod("plain")[2].nu.value = nu
            dense.rate = dense_rod("plain", {"nu": nu}, *case[2:]).rate
            dense.update(t, np.full(3, np.nan), lambda t: float(np.ravel(plan.control(t))[0]))
            readings = dense.drawn(random)
            dense.update(t, readings, None)
            observer.update(t, readings, control)
            require_agreement(estimate_of(observer), dense, [slice(CELLS), slice(CELLS, None)])


@pytest.mark.parametrize("name", ["loads", long("nonlinear")])
def test_it_goes_on_from_a_checkpoint(name):
    readings = [0.8, 0.9, 0.7], [0.9, 1.1, 0.8]
    with observer_of(*CASES[name]) as observer:
        observer.update(0.05, readings[0], 1.0)
        fields, numbers = observer.checkpoint()
        observer.update(0.1, readings[1], 0.0)
        expected = estimate_of(observer)
    with observer_of(*CASES[name]) as observer:
        observer.restore(Checkpoint(fields, json.loads(json.dumps(numbers))))
        observer.update(0.1, readings[1], 0.0)
        np.testing.assert_allclose(estimate_of(observer), expected, rtol=1e-6)


def test_a_node_of_the_plan_may_miss_a_switch_of_the_data_by_round_off(caplog):
    domain = mesh.create_unit_interval(MPI.COMM_WORLD, CELLS)
    problem = mpc.heat(
        domain, alpha=1e-2, target=1.0, source=lambda t, x: ufl.conditional(t < 0.3, 1.0, 2.0)
    )
    sensors, states = [mpc.Sensor(problem.state, at=(0.5,), noise=0.01)], []
    for node in (0.3, np.nextafter(0.3, 1)):
        plan = mpc.solve(problem, horizon=0.5, grid=[0, node, 0.5])
        with mpc.Observer(problem, sensors, spread=1.0) as observer, caplog.at_level(logging.INFO):
            observer.update(0.0, [0.0])
            observer.update(0.5, [np.nan], plan)
            states.append(nodal(observer.state))
    assert "full space" not in caplog.text
    assert states[1] == pytest.approx(states[0], abs=1e-9)
