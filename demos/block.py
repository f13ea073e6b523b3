"""An unstable 3D block that follows a set-point which changes half-way.

Nothing here is special to 3D or to MPI. For a large run, try
    mpirun -n 2 python demos/block.py --cells 64
"""

from mpi4py import MPI

import ufl
from common import parse, say
from dolfinx import mesh

import mpc_fenicsx as mpc

flags = parse(__doc__, cells=20, tol=1e-2, until=1.0)


def target(t, x):
    """One bump, and from t = 0.5 on two. The controller sees the change coming."""
    across = ufl.sin(ufl.pi * x[1]) * ufl.sin(ufl.pi * x[2])
    one, two = ufl.sin(ufl.pi * x[0]), abs(ufl.sin(2 * ufl.pi * x[0]))
    return ufl.conditional(t < 0.5, one, 2 * two) * across


block = mesh.create_unit_cube(MPI.COMM_WORLD, flags.cells, flags.cells, flags.cells)
problem = mpc.heat(block, nu=0.1, mu=5.0, alpha=1e-3, target=target)

# Ask for an accuracy, and let the controller choose its nodes.
run = mpc.simulate(problem, horizon=0.25, until=flags.until, grid=mpc.Adaptive(tol=flags.tol))
say(run)
run.plot(flags.results / "block.png")
say("Figure:", flags.results / "block.png")
