"""A part with a hole and four heaters of limited power.

Two working zones are to follow a schedule, and no point may pass a temperature limit. The
real part conducts less, and loses more heat, than the controller's model believes.
"""

import numpy as np
import ufl
from common import parse, say
from dolfinx import fem, mesh
from part import HEATERS, ZONE, read_part

import mpc_fenicsx as mpc

SWITCHES, TARGETS = [0.0, 1.5, 2.5], [1.0, 0.6, 1.1]
MOST_POWER, HOTTEST, POWER_PRICE = 20, 1.6, 1e-5
CONDUCTIVITY, COOLING = 0.48, 0.23  # Of the real part.


def heated_part(
    domain: mesh.Mesh,
    regions: mesh.MeshTags,
    conductivity: float | fem.Constant = 0.5,
    cooling: float | fem.Constant = 0.2,
) -> mpc.Problem:
    V = fem.functionspace(domain, ("Lagrange", 1))
    y, v = fem.Function(V), ufl.TestFunction(V)  # The temperature above that of the room.
    power = fem.Constant(domain, np.zeros(4))
    t = fem.Constant(domain, 0.0)
    k, h = (
        c if isinstance(c, fem.Constant) else fem.Constant(domain, c)
        for c in (conductivity, cooling)
    )
    dx, ds = ufl.Measure("dx", domain, subdomain_data=regions), ufl.ds

    dynamics = k * ufl.inner(ufl.grad(y), ufl.grad(v)) * dx + h * y * v * ds
    for number, tag in enumerate(HEATERS):
        dynamics -= power[number] * v * dx(tag)

    schedule = mpc.tabulated(t, SWITCHES, TARGETS, hold=True)
    cost = (y - schedule) ** 2 / 2 * dx(ZONE) + POWER_PRICE / 2 * ufl.inner(power, power) * dx

    return mpc.Problem(
        state=y,
        control=power,
        time=t,
        dynamics=dynamics,
        cost=cost,
        control_bounds=(0, MOST_POWER),
        state_bounds=(None, HOTTEST),
    )


if __name__ == "__main__":
    flags = parse(__doc__, refinements=2, nodes=20, until=4.0)
    domain, regions = read_part(flags.refinements)
    run = mpc.simulate(
        heated_part(domain, regions),
        horizon=1.0,
        until=flags.until,
        grid=mpc.Adaptive(flags.nodes),
        apply=0.05,
        plant=mpc.Plant(heated_part(domain, regions, CONDUCTIVITY, COOLING)),
    )
    say(run)
    run.plot(flags.results / "heater.png")
    say("Figure:", flags.results / "heater.png")
