"""A coarse mesh of the user's, as a basis inside the state's space."""

import numpy as np
from dolfinx import fem, mesh

from mpc_fenicsx.discretize.layout import Layout
from mpc_fenicsx.discretize.system import Metric
from mpc_fenicsx.discretize.transfer import Transfer
from mpc_fenicsx.optimize.basis import Basis
from mpc_fenicsx.parallel import largest

MOST_UNKNOWNS = 1500
MOST_BYTES = 2e9


def coarse_basis(coarse: mesh.Mesh, space: fem.FunctionSpace, states: Metric) -> Basis:
    """The coarse mesh's nodal functions, less those on the Dirichlet boundary.

    On nested meshes the projected operators equal those assembled on the coarse mesh, and
    the user need not state coefficients and tags twice.
    """
    if coarse.topology.cell_type != space.mesh.topology.cell_type:
        raise ValueError(
            f"coarse must have the cells of the problem's mesh, {space.mesh.topology.cell_name()}s."
        )
    coarse_space = fem.functionspace(coarse, space.ufl_element())
    layout, fine = Layout.of_space(coarse_space), states.matrix.rows
    most = int(min(MOST_UNKNOWNS, MOST_BYTES * fine.comm.size / (8 * fine.global_size)))
    if layout.global_size > most:
        raise ValueError(
            f"coarse has {layout.global_size} unknowns, above the limit of {most} for this "
            "problem. Use a coarser mesh, or leave coarse out."
        )
    transfer, block = Transfer("coarse", coarse_space, space), []
    for unknown in range(layout.global_size):
        values = transfer((layout.indices[: layout.size] == unknown).astype(float))
        if largest(fine.comm, np.abs(values[~states.free])) <= 0.5 * largest(
            fine.comm, np.abs(values)
        ):
            block.append(values)
    basis = Basis(states)
    basis.extend(np.reshape(block, (len(block), fine.size)), 1e-8)
    if not len(basis):
        raise ValueError("coarse has no node off the Dirichlet boundary. Use a finer mesh.")
    return basis
