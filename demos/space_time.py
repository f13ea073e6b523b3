"""The paper's mixed system as UFL forms, on a space-time mesh that is adapted to Test 2's layer.

One elliptic solve gives the optimal state at all times, with no adjoint and no control.
"""

from mpi4py import MPI

import dolfinx
import numpy as np
import paper
import ufl
from common import parse, say
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

import mpc_fenicsx as mpc

flags = parse(__doc__, cells=20, nodes=41)
MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
PREFIX = {} if dolfinx.__version__.startswith("0.9") else {"petsc_options_prefix": "demo_"}

problem = paper.layer(flags.cells)
grids = {
    "uniform": np.linspace(0, 1, flags.nodes),
    "adapted": mpc.solve(
        problem, horizon=1, grid=mpc.Adaptive(flags.nodes, estimator="mixed")
    ).times,
}
errors = {}
for name, times in grids.items():
    systems = mpc.space_time(problem, times)
    mixed = systems.mixed
    y, w = (
        LinearProblem(mixed.a, mixed.L, bcs=mixed.bcs, petsc_options=MUMPS, **PREFIX)
        .solve()
        .split()
    )

    x, t = ufl.SpatialCoordinate(systems.mesh)
    square = fem.form((y - ufl.sin(ufl.pi * x) * paper.front(t)) ** 2 * ufl.dx(degree=20))
    errors[name] = np.sqrt(MPI.COMM_WORLD.allreduce(fem.assemble_scalar(square)))
    say(f"{name:8} mesh: L2 error {errors[name]:.4f}")

places, title = (
    np.linspace(0, 1, flags.cells + 1),
    "The mixed system on the adapted space-time mesh",
)
with paper.panels(flags.results / "space_time.png", title, 1, 3) as (whole, close, second):
    for axes, label, field in (
        (whole, "y", y),
        (close, "y, near the layer", y),
        (second, "w = -Δy", w),
    ):
        paper.draw_field(
            axes, label, times, paper.profile(field.collapse()).reshape(len(times), -1)
        )
        axes.vlines(times, 0, 1, color="black", linewidth=0.3)
        axes.hlines(places, 0, 1, color="black", linewidth=0.3)
    close.set_xlim(0.48, 0.52)
