"""Incompressible flow: the cost of a step, and the plant against the cylinder benchmark."""

import sys

from mpi4py import MPI

import basix.ufl
import channel
import numpy as np
import ufl
from dolfinx import fem, mesh
from report import report
from ufl import div, dot, dx, grad, inner
from wake import wake
from yardstick import fastest_sweep

import mpc_fenicsx as mpc

DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
SOLVERS = {
    "MUMPS": DIRECT,
    "MUMPS with AMF": DIRECT | {"mat_mumps_icntl_7": 2},
    "MUMPS with METIS": DIRECT | {"mat_mumps_icntl_7": 5},
    "SuperLU_DIST": DIRECT | {"pc_factor_mat_solver_type": "superlu_dist"},
}


def flow_sweep(problem: mpc.Problem, horizon: float) -> float:
    """Seconds for 19 Euler steps, by the fastest of `SOLVERS`. Their set-up is left out."""
    V, bcs = problem.space, []
    velocities, _ = V.sub(0).collapse()
    for wall in problem.bcs:
        dofs = fem.locate_dofs_topological((V.sub(0), velocities), 1, wall.facets)
        bcs.append(fem.dirichletbc(fem.Function(velocities), dofs, V.sub(0)))
    return fastest_sweep(problem, horizon, bcs, SOLVERS)


def duct(
    control: str, convects: bool = False, cells: int = 48, constants: bool = False
) -> mpc.Problem:
    """A unit square with an inflow on the left, whose flow is to lean toward the upper wall."""
    domain = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    V, x = channel.taylor_hood(domain), ufl.SpatialCoordinate(domain)
    y, (v, q) = fem.Function(V), ufl.TestFunctions(V)
    w, p = ufl.split(y)

    def fixed(value, where) -> mpc.Dirichlet:
        return mpc.Dirichlet(value, mesh.locate_entities_boundary(domain, 1, where), space=V.sub(0))

    def spot(centre: float):
        return 10 * ufl.exp(-((x[0] - centre) ** 2 + (x[1] - centre) ** 2) / 0.03)

    u = fem.Constant(domain, np.zeros(2))
    force, floor = ufl.as_vector([u[1] * spot(0.6), u[0] * spot(0.4)]), 0.0
    if control == "field":
        u = force = fem.Function(
            fem.functionspace(domain, basix.ufl.element("P", "triangle", 1, shape=(2,)))
        )
    if control == "blowing":
        force = ufl.as_vector([0, u[0] * spot(0.4)])
        floor = ufl.as_vector([0, u[1] * ufl.sin(ufl.pi * x[0])])
    nu = fem.Constant(domain, 0.05) if constants else 0.05
    dynamics = nu * inner(grad(w), grad(v)) - p * div(v) - q * div(w) - dot(force, v)
    miss = w - ufl.as_vector([2 * x[1], 0.3 * x[0]])
    return mpc.Problem(
        state=y,
        control=u,
        mass=dot(ufl.TrialFunctions(V)[0], v) * dx,
        dynamics=(dynamics + dot(grad(w) * w, v) if convects else dynamics) * dx,
        cost=(dot(miss, miss) + 1e-2 * dot(u, u)) / 2 * dx,
        bcs=[
            fixed(ufl.as_vector([4 * x[1] * (1 - x[1]), 0]), lambda x: np.isclose(x[0], 0)),
            fixed(0.0, lambda x: np.isclose(x[1], 1)),
            fixed(floor, lambda x: np.isclose(x[1], 0)),
        ],
        control_bounds=(-0.3, 0.3) if control == "blowing" else None,
    )


def measure(title: str, model: mpc.Problem, real: mpc.Problem, **settings) -> None:
    settings = {"horizon": 1.0, "until": 1.0, "apply": 0.05, "grid": mpc.Adaptive(20)} | settings
    # Compiling and assembly are left out.
    mpc.Controller(model, horizon=settings["horizon"], grid=mpc.Uniform(2)).step(
        0, mpc.Plant(real).state
    )
    unit = flow_sweep(model, settings["horizon"])
    run = mpc.simulate(model, plant=mpc.Plant(real, tol=None), **settings)
    unit = min(unit, flow_sweep(model, settings["horizon"]))
    steps, unknowns = (
        run.steps["controller_seconds"] / unit,
        model.space.dofmap.index_map.size_global,
    )
    print(f"{title}: {unknowns} unknowns, {len(steps)} steps, in units of {1e3 * unit:.3g} ms")
    report("a step, on average after the first", steps[1:].mean(), most=5)
    report("the worst of them", steps[1:].max())
    report("the first", steps[0])


def steps() -> None:
    for control in ("forces", "blowing", "field"):
        measure(f"Stokes, {control}", *[duct(control)] * 2)
    measure("Stokes, forces, on a Navier-Stokes plant", duct("forces"), duct("forces", True))


def demo_steps() -> None:
    domain, tags = channel.read_channel(1)
    steady = channel.steady_flow(channel.taylor_hood(domain), tags, 1.5)
    model, real = wake(steady, tags, 1.5, linearised=True), wake(steady, tags, 1.5, kick=0.1)
    measure(
        "The cylinder demo", model, real, horizon=0.6, until=0.4, apply=0.02, grid=mpc.Uniform(16)
    )


def cylinder() -> None:
    """The references are those of John and Matthies for 2D-1, and FeatFlow's for 2D-2."""
    domain, tags = channel.read_channel(1)
    V = channel.taylor_hood(domain)
    plant, forces = (
        mpc.Plant(wake(fem.Function(V), tags, 0.3), tol=None),
        channel.Forces(V, tags, 0.3),
    )
    for until in (0.1, 0.5, 2, 10, 50, 250):
        plant.advance(0.0, until)
    print(f"DFG 2D-1: {V.dofmap.index_map.size_global} unknowns")
    _compare("drag", forces(plant.state)[0], 5.579535, most=0.5)
    _compare("lift", forces(plant.state)[1], 0.010619)
    _compare("pressure difference", forces.pressure_difference(plant.state), 0.117520, most=0.5)

    plant = mpc.Plant(wake(channel.steady_flow(V, tags, 1.5), tags, 1.5, kick=1.0), tol=None)
    forces, times, found = channel.Forces(V, tags, 1.5), np.linspace(0, 5, 501)[1:], []
    for until in times:
        plant.advance(0.0, until)
        found.append(forces(plant.state))
    drag, lift = np.transpose(found)
    print("DFG 2D-2")
    _compare("Strouhal number", 0.1 / channel.period_of(times, lift), 0.3018, most=2)
    _compare("largest drag", drag[-70:].max(), 3.227)
    _compare("largest lift", lift[-70:].max(), 0.987)


def _compare(name: str, value: float, reference: float, most: float | None = None) -> None:
    report(f"{name}, {value:.6g}: its error in %", 100 * abs(value / reference - 1), most=most)


if __name__ == "__main__":
    for part in sys.argv[1:] or ("steps", "demo_steps", "cylinder"):
        globals()[part]()
