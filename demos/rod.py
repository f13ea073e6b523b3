"""A first closed loop: hold an unstable rod at a tent-shaped profile, through a disturbance."""

from mpi4py import MPI

import ufl
from common import parse, say
from dolfinx import mesh

import mpc_fenicsx as mpc

flags = parse(__doc__, cells=100, nodes=20, until=2.0)

# y_t - 0.1 Δy - 5 y = u. Left alone, the state would grow like exp(4 t).
rod = mesh.create_unit_interval(MPI.COMM_WORLD, flags.cells)
problem = mpc.heat(rod, nu=0.1, mu=5.0, alpha=1e-3, target=lambda t, x: 5 - 10 * abs(x[0] - 0.5))

# The plant stands for reality. The controller learns of the blow only through the state.
blow = mpc.Disturbance(1.1, state=lambda x: -4 * ufl.sin(ufl.pi * x[0]))
plant = mpc.Plant(problem, disturbances=[blow])

run = mpc.simulate(
    problem, horizon=0.5, until=flags.until, grid=mpc.Adaptive(flags.nodes), plant=plant
)
say(run)
run.plot(flags.results / "rod.png")
say("Figure:", flags.results / "rod.png")
