"""Underfloor heating of three rooms through two days of changing prices, in SI units.

The screed stores heat, so it pays to warm it while power is cheap. The mats share one supply and
must ramp gently, and each room's floor must stay in a band that is lower at night.
"""

from mpi4py import MPI

import numpy as np
import ufl
from common import parse, say
from dolfinx import fem, mesh

import mpc_fenicsx as mpc

HOUR, DAY, ZERO_CELSIUS = 3600.0, 86400.0, 273.15
WALLS, DEPTH = [0.0, 4.0, 7.0, 9.0], 4.0  # m
# A made-up tariff in € per kWh, for each hour of the day.
TARIFF = (
    np.array(
        [
            18,
            16,
            15,
            15,
            16,
            20,
            29,
            38,
            41,
            34,
            27,
            22,
            19,
            18,
            20,
            26,
            34,
            44,
            47,
            42,
            34,
            28,
            23,
            20,
        ]
    )
    / 100
)
SUPPLY = 3500.0  # W


def heated_floor(cells_per_metre: int, days: int) -> mpc.Problem:
    counts = [round(cells_per_metre * length) for length in (WALLS[-1], DEPTH)]
    domain = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [WALLS[-1], DEPTH]], counts)
    V = fem.functionspace(domain, ("Lagrange", 1))
    T, v, x, dx = (
        fem.Function(V),
        ufl.TestFunction(V),
        ufl.SpatialCoordinate(domain),
        ufl.dx(domain),
    )
    power, t = fem.Constant(domain, np.zeros(3)), fem.Constant(domain, 0.0)  # W, s
    rooms = [
        ufl.conditional(abs(2 * x[0] - a - b) < b - a, 1.0, 0.0)
        for a, b in zip(WALLS, WALLS[1:], strict=False)
    ]
    areas = DEPTH * np.diff(WALLS)

    capacity, conductance = 2100 * 1000 * 0.08, 1.4 * 0.08  # Of 8 cm of screed: J/(m² K), W/K.
    outdoors = ZERO_CELSIUS + 2 - 4 * ufl.cos(2 * np.pi * (t - 4 * HOUR) / DAY)
    heat = sum(power[i] * rooms[i] / areas[i] for i in range(3))
    dynamics = (
        conductance * ufl.inner(ufl.grad(T), ufl.grad(v)) + (2.2 * (T - outdoors) - heat) * v
    ) * dx
    dynamics += 0.15 * (T - outdoors) * v * ufl.ds

    hours = HOUR * np.arange(24 * (days + 1))
    price = mpc.tabulated(t, hours, np.resize(TARIFF, len(hours)) / 3.6e6, hold=True)  # € per J
    is_day = (hours % DAY >= 7 * HOUR) & (hours % DAY < 22 * HOUR)
    coolest = mpc.tabulated(t, hours, ZERO_CELSIUS + np.where(is_day, 22.0, 19.5), hold=True)
    comfort = [
        mpc.Constraint(T * rooms[i] / areas[i] * dx, coolest, ZERO_CELSIUS + 25) for i in range(3)
    ]
    whole = power[0] + power[1] + power[2]
    return mpc.Problem(
        state=T,
        control=power,
        time=t,
        mass=capacity * ufl.TrialFunction(V) * v * dx,
        dynamics=dynamics,
        initial=ZERO_CELSIUS + 20.5,
        cost=price * whole / areas.sum() * dx,
        control_bounds=(0, 120 * areas),
        rate_bounds=(-1000 / HOUR, 1000 / HOUR),
        constraints=[*comfort, mpc.Constraint(whole, upper=SUPPLY)],
    )


if __name__ == "__main__":
    flags = parse(__doc__, cells_per_metre=8, days=2)
    floor = heated_floor(flags.cells_per_metre, flags.days)
    run = mpc.simulate(floor, horizon=DAY, until=flags.days * DAY, grid=mpc.Uniform(49), apply=HOUR)
    say(run)
    times = np.linspace(0, flags.days * DAY, 2000)
    energy = np.mean([run.control(t).sum() for t in times]) * flags.days * 24 / 1000
    say(
        f"{energy:.1f} kWh at {run.cost / energy:.3f} € each, on a tariff of {TARIFF.mean():.3f} €."
    )
    run.plot(flags.results / "floor.png")
    say("Figure:", flags.results / "floor.png")
