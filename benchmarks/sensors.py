"""The observer: an update in forward simulations, and its memory. Linux only."""

import subprocess
import sys
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from problems import HORIZON
from report import report
from yardstick import sweep

import mpc_fenicsx as mpc

PLACES = 0.1 + 0.8 * (np.arange(1, 11)[:, None] * [0.7549, 0.5698] % 1)
CASES = {
    "No drift": {"drift": 0.0},
    "Drift": {},
    "Drift, uneven times": {"jitter": 0.5},
    "Drift, two unknown coefficients": {"has_unknowns": True},
    "Drift, convection": {"wind": 0.5},
    "Drift, convection, two unknown coefficients": {"wind": 0.5, "has_unknowns": True},
}


def plate(domain: mesh.Mesh, nu: float, mu: float, wind: float, guess: float):
    """Test 1 with a field control, and its two coefficients."""
    V = fem.functionspace(domain, ("Lagrange", 1))
    y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    x, constants = ufl.SpatialCoordinate(domain), [fem.Constant(domain, c) for c in (nu, mu)]
    bump, t = ufl.sin(ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1]), fem.Constant(domain, 0.0)
    dynamics = constants[0] * ufl.inner(ufl.grad(y), ufl.grad(v)) - (constants[1] * y + u) * v
    walls = mesh.locate_entities_boundary(domain, 1, lambda x: np.full(x.shape[1], True))
    problem = mpc.Problem(
        state=y,
        control=u,
        time=t,
        dynamics=(dynamics + wind * y.dx(0) * v) * ufl.dx,
        cost=((y - 2 * (1 + ufl.sin(3 * t)) * bump * x[0]) ** 2 + 1e-3 * u**2) / 2 * ufl.dx,
        bcs=[mpc.Dirichlet(0.0, walls)],
        initial=guess * bump * (1 + x[1]),
    )
    return problem, constants


def observed(cells: int, drift: float = 0.05, has_unknowns: bool = False, wind: float = 0.0):
    domain = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    model, constants = plate(domain, *((0.12, 4.5) if has_unknowns else (0.1, 5.0)), wind, 0.0)
    sensors = [mpc.Sensor(model.state, at=place, noise=0.01) for place in PLACES]
    unknowns = [mpc.Unknown(c, spread=0.2 * float(c.value)) for c in constants if has_unknowns]
    options = {"spread": 1.0, "drift": drift, "unknowns": unknowns}
    return model, plate(domain, 0.1, 5.0, wind, 0.5)[0], sensors, options


def updates(jitter: float = 0.0, steps: int = 100, **case) -> np.ndarray:
    """The seconds of each update in a closed loop. The first includes making the observer."""
    model, real, sensors, options = observed(128, **case)
    plant, random = mpc.Plant(real, tol=None), np.random.default_rng(0)
    readings, began = plant.measure(sensors), time.perf_counter()
    observer = mpc.Observer(model, sensors, **options)
    observer.update(0.0, readings)
    seconds = np.zeros(steps)
    seconds[0] = time.perf_counter() - began
    with observer, mpc.Controller(model, horizon=HORIZON, grid=mpc.Adaptive(20), apply=0.02) as c:
        for step in range(steps):
            if case.get("wind"):  # The controller would take seconds, so the feedback is plain.
                plan = observer.state
                plan.x.array[:] *= -10
            else:
                plan = c.step(observer.time, observer.state)
            plant.advance(plan, plant.time + 0.02 * (1 + jitter * random.uniform(-1, 1)))
            readings, began = plant.measure(sensors), time.perf_counter()
            observer.update(plant.time, readings, plan)
            seconds[step] += time.perf_counter() - began
    plant.close()
    return seconds


def speed() -> None:
    found, unit, yardstick = {}, np.inf, observed(128)[0]
    for title, case in CASES.items():
        updates(steps=2, **case)  # Compiling is left out.
        found[title], unit = updates(**case), min(unit, sweep(yardstick, HORIZON))
    for title, seconds in found.items():
        print(f"{title}: {len(seconds)} updates, in units of {1e3 * unit:.3g} ms")
        report("an update, on average after the first", seconds[1:].mean() / unit, most=3)
        report("the worst of them", seconds[1:].max() / unit)
        report("the first, with the set-up", seconds[0] / unit)


def resident(name: str) -> float:
    """The bytes of this process now, "VmRSS", or at its peak, "VmHWM"."""
    return 1024.0 * int(Path("/proc/self/status").read_text().split(f"{name}:")[1].split()[0])


def peak(cells: int) -> float:
    """The bytes that an observer adds to its process's peak, in twenty updates."""
    model, _, sensors, options = observed(cells, has_unknowns=True)
    before, random = resident("VmRSS"), np.random.default_rng(0)
    with mpc.Observer(model, sensors, **options) as observer:
        for step in range(20):
            observer.update(0.02 * step, observer.fitted + random.normal(0, 0.01, 10), 1.0)
    return resident("VmHWM") - before


def memory() -> None:
    peak(8)  # Compiling is left out.
    command = [sys.executable, __file__, "--peak"]
    small, large = (float(subprocess.check_output([*command, str(n)])) for n in (128, 407))
    print(f"16,641 unknowns take {small / 1e6:.0f} MB, and 166,464 take {large / 1e6:.0f} MB")
    report("memory for ten times the unknowns", large / small, most=12)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--peak"]:
        print(peak(int(sys.argv[2])))
    else:
        for name in sys.argv[1:] or ("memory", "speed"):
            globals()[name]()
