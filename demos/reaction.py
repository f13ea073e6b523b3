"""An unstable reaction-diffusion equation, held at zero by four bounded actuators.

    y_t - 0.1 Δy - 6 (y - y³) = Σ u_i b_i,    y = 0 on the boundary.

Left alone, the state runs away from zero and settles near one.
"""

from mpi4py import MPI

import numpy as np
import ufl
from common import parse, say
from dolfinx import fem, mesh
from matplotlib.figure import Figure

import mpc_fenicsx as mpc

CENTRES = [(0.3, 0.3), (0.7, 0.3), (0.3, 0.7), (0.7, 0.7)]


def reaction(cells: int, limit: float = 3.0) -> mpc.Problem:
    domain = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    V = fem.functionspace(domain, ("Lagrange", 1))
    y, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    u = fem.Constant(domain, np.zeros(4))
    push = sum(
        u[i] * ufl.exp(-((x[0] - a) ** 2 + (x[1] - b) ** 2) / 0.03)
        for i, (a, b) in enumerate(CENTRES)
    )
    walls = mesh.locate_entities_boundary(domain, 1, lambda x: np.full(x.shape[1], True))
    # The nonlinear term is written as it stands. UFL gives its derivatives.
    dynamics = 0.1 * ufl.inner(ufl.grad(y), ufl.grad(v)) - (6 * (y - y**3) + push) * v
    return mpc.Problem(
        state=y,
        control=u,
        dynamics=dynamics * ufl.dx(degree=4),
        cost=(y**2 + 1e-3 * ufl.inner(u, u)) / 2 * ufl.dx,
        bcs=[mpc.Dirichlet(0.0, walls)],
        initial=ufl.sin(ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1]) * (0.1 + 0.8 * x[0] * x[1]),
        control_bounds=(-limit, limit),
    )


if __name__ == "__main__":
    flags = parse(__doc__, cells=32, nodes=12, until=1.0)
    settings = {"horizon": 0.5, "until": flags.until, "apply": 0.05}
    run = mpc.simulate(reaction(flags.cells), grid=mpc.Adaptive(flags.nodes), **settings)
    # Bounds of zero switch the actuators off.
    free = mpc.simulate(reaction(flags.cells, limit=0.0), grid=mpc.Uniform(4), **settings)
    say(run)
    say(f"Without control the cost is {free.cost:.4g}.")
    run.plot(flags.results / "reaction.png")

    if MPI.COMM_WORLD.rank == 0:
        figure = Figure(figsize=(6, 4), layout="constrained")
        axes = figure.subplots()
        for result, label in ((free, "uncontrolled"), (run, "controlled")):
            sizes = np.sqrt(2 * result.steps["state_cost"] / np.diff(result.times))
            axes.stairs(sizes, result.times, baseline=None, label=label)
        axes.set(xlabel="t", ylabel="‖y‖", yscale="log", title="With and without control")
        axes.legend()
        figure.savefig(flags.results / "reaction_uncontrolled.png")
    say("Figures:", flags.results / "reaction*.png")
