"""A 2D plate whose temperature follows a hot spot that moves in a circle.

The run is written to a folder as it goes: open state.pvd in ParaView. Stop it at any time,
and go on with --resume.
"""

from mpi4py import MPI

import ufl
from common import parse, say
from dolfinx import mesh

import mpc_fenicsx as mpc

flags = parse(__doc__, cells=64, nodes=20, until=1.0, resume=False)


def spot(t, x):
    """Data are UFL expressions, so they use ufl.cos and not numpy.cos."""
    centre = ufl.as_vector(
        [0.5 + 0.25 * ufl.cos(2 * ufl.pi * t), 0.5 + 0.25 * ufl.sin(2 * ufl.pi * t)]
    )
    return ufl.exp(-ufl.dot(x - centre, x - centre) / 0.02)


plate = mesh.create_unit_square(MPI.COMM_WORLD, flags.cells, flags.cells)
problem = mpc.heat(plate, nu=0.1, alpha=1e-4, target=spot)

run = mpc.simulate(
    problem,
    horizon=0.25,
    until=flags.until,
    grid=mpc.Adaptive(flags.nodes),
    output=flags.results / "plate",
    resume=flags.resume,
    overwrite=not flags.resume,
)
say(run)
run.plot(flags.results / "plate.png")
run.animate(flags.results / "plate.gif", frames=25)
say("Figure, animation and ParaView files:", flags.results / "plate*")
