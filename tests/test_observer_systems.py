"""The observer against a dense Kalman filter where it needs a basis: plates, systems and flows."""

import logging
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from cases import WORLD, box, constant, facets, heaters, values
from dense_filter import ModalFilter, kernel
from dolfinx import fem
from marks import long, thorough
from mass_cases import WATER, component_numbers, flow, parabolic_elliptic, scalar_parts
from references import compiled, dense
from ufl import dx

import mpc_fenicsx as mpc


class Setting(NamedTuple):
    """`units` are those of the components, of the time and of the control."""

    problem: mpc.Problem
    forms: list
    noise: list
    spread: list
    drift: list
    units: tuple = (1.0, 1.0, 1.0)


def plate(comm, flow=0.0, dimension=2, cells=14):
    problem = heaters(box(dimension, cells, comm), mu=3.0, flow=flow)
    y, x = problem.state, ufl.SpatialCoordinate(problem.space.mesh)
    forms = [y * dx, y * x[0] * x[1] * dx, y.dx(0) * x[1] * ufl.ds, y * x[0] ** 3 * dx]
    return Setting(problem, forms, [0.01, 0.002, 0.05, 0.003], [1.0], [0.2])


def reactor(comm, units=(1.0, 1.0), second=1.0):
    """Two components that drive each other, each in a unit of its own."""
    domain = box(1, 90, comm)
    V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
    y, v, u = fem.Function(V), ufl.TestFunction(V), constant(domain, [0.0])
    rates = np.array([[-1.0, 3.0], [-2.0, 0.5]]) * np.outer(units, np.reciprocal(units)) / second
    nu, gain = constant(domain, np.diag([0.05, 0.2]) / second), constant(domain, units[0] / second)
    dynamics = ufl.inner(nu * y.dx(0), v.dx(0)) + ufl.inner(constant(domain, rates) * y, v)
    problem = mpc.Problem(
        state=y,
        control=u,
        dynamics=(dynamics - gain * u[0] * ufl.SpatialCoordinate(domain)[0] * v[0]) * dx,
        cost=(ufl.inner(y, y) + u[0] ** 2) * dx,
        bcs=[mpc.Dirichlet(0, facets(domain, lambda x: x[0] < 1e-9))],
    )
    sizes = np.array(units)
    forms, noise = [y[0] * ufl.ds, y[1] * dx], sizes * [0.02, 0.01]
    drift = sizes * [0, 0.3] / np.sqrt(second)
    return Setting(problem, forms, noise, sizes * [1, 0.5], drift, (sizes, second, 1.0))


def elliptic(comm):
    case = parabolic_elliptic(comm, gains=(0.3, 1))
    forms = [case.y[1] * dx, case.y[0] * ufl.ds]
    return Setting(case.at_rest().problem(), forms, [0.02, 0.02], [1.0, 0.0], [0.3, 0.0])


def stokes(comm, units=None):
    case = flow(comm, **({"units": units} if units else {}))
    length, second, speed, pressure, force = (
        (units.length, units.time, units.speed, units.pressure, units.force) if units else [1.0] * 5
    )
    y, domain = case.y, case.y.function_space.mesh
    x = ufl.SpatialCoordinate(domain)
    per_area, across = constant(domain, length**-2), constant(domain, 1 / length)
    forms = [per_area * q * dx for q in (y[0] * x[1] * across, y[1], y[2])]
    sizes = np.array([speed, speed, pressure])
    spread, drift = sizes * [1, 1, 0], sizes * [0.2, 0.2, 0] / np.sqrt(second)
    return Setting(
        case.at_rest().problem(), forms, 0.01 * sizes, spread, drift, (sizes, second, force)
    )


SETTINGS = {
    "plate": (plate, plate),
    "plate in a wind": [lambda comm: plate(comm, flow=1.5)] * 2,
    "cube": [lambda comm: plate(comm, dimension=3, cells=6)] * 2,
    "reactor in SI units": (lambda comm: reactor(comm, (300.0, 1e-7), 3600.0), reactor),
    "elliptic": (elliptic, elliptic),
    "water": (lambda comm: stokes(comm, WATER), stokes),
}


def dense_filter(setting):
    """Also the map from its vectors to those of `values`, and the components there."""
    problem, space = setting.problem, setting.problem.space
    u, n = problem.control, len(problem.state.x.array)
    marker = fem.Function(space)
    for wall in problem.bcs:
        part, dimension = wall.space or space, space.mesh.topology.dim - 1
        dofs = fem.locate_dofs_topological(part, dimension, wall.facets)
        marker.x.array.reshape(-1, space.dofmap.bs)[dofs] = 1
    free, B = marker.x.array == 0, []
    for unit in np.eye(u.value.size):
        u.value = unit
        B.append(-fem.assemble_vector(compiled(problem.dynamics)).array[free])
    M, A = map(dense, (problem.mass, ufl.derivative(problem.dynamics, problem.state)))
    gradients = [ufl.derivative(form, problem.state) for form in setting.forms]
    H = np.array([fem.assemble_vector(compiled(form)).array[free] for form in gradients])
    covariances, parts = np.zeros((2, n, n)), scalar_parts(problem.space)
    for (dofs, x), *sizes in zip(parts, setting.spread, setting.drift, strict=True):
        shape = kernel(x.T, np.ptp(x, axis=1).max() / 4)
        covariances[:, dofs[:, None], dofs] = np.square(sizes)[:, None, None] * shape
    reference = ModalFilter(
        M[free][:, free],
        A[free][:, free],
        np.transpose(B),
        lambda _, x: H @ x,
        setting.noise,
        np.zeros(free.sum()),
        *covariances[:, free][:, :, free],
    )
    marker.x.array[:] = np.arange(n)
    return reference, np.eye(n)[values(marker).astype(int)][:, free], component_numbers(space)


@pytest.mark.parametrize(
    "name",
    [
        "plate in a wind",
        long("plate"),
        long("reactor in SI units"),
        long("water"),
        thorough("cube"),
        thorough("elliptic"),
    ],
)
def test_it_agrees_with_a_dense_kalman_filter(name, caplog):
    """The reference is in units in which all is of size one."""
    caplog.set_level(logging.INFO, "mpc_fenicsx")
    ours, theirs = SETTINGS[name][0](WORLD), SETTINGS[name][1](MPI.COMM_SELF)
    (reference, to_values, labels), random = dense_filter(theirs), np.random.default_rng(0)
    sizes, second, force = ours.units
    units, per_reading = np.resize(sizes, 3)[labels], np.divide(ours.noise, theirs.noise)
    sensors = [mpc.Sensor(q, noise=s) for q, s in zip(ours.forms, ours.noise, strict=True)]
    with mpc.Observer(ours.problem, sensors, spread=ours.spread, drift=ours.drift) as observer:
        for t in (0.05, 0.1, 0.13, 0.3, 0.35, 0.4):
            u = random.normal(size=reference.steady.shape[1])
            reference.update(t, np.full(len(sensors), np.nan), lambda _, u=u: u)
            readings = reference.drawn(random)
            reference.update(t, readings, None)
            observer.update(t * second, readings * per_reading, u * force)
            mean, spread = to_values @ reference.mean, to_values @ reference.spread
            found = values(observer.state) / units, values(observer.spread) / units
            for own in labels == np.unique(labels)[:, None]:
                assert found[1][own] == pytest.approx(spread[own], abs=1e-3 * spread[own].max())
                assert found[0][own] == pytest.approx(mean[own], abs=1e-3 * abs(mean[own]).max())
    assert "full space" not in caplog.text
