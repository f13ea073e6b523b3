"""A coarse mesh of the user's, as a basis inside the state's space."""

import numpy as np
from dolfinx import fem, mesh
from scipy import sparse

from mpc_fenicsx.discretize.system import Metric
from mpc_fenicsx.discretize.transfer import Transfer
from mpc_fenicsx.linalg.layout import Layout
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.optimize.reduced.basis import Basis
from mpc_fenicsx.parallel import Array, largest, total

MOST_UNKNOWNS = 1500
MOST_BYTES = 2e9


class CoarseBasis(Basis):
    """The coarse mesh's nodal functions, less those on the Dirichlet boundary.

    On nested meshes the projected operators equal those assembled on the coarse mesh, and
    the user need not state coefficients and tags twice.
    """

    def __init__(self, coarse: mesh.Mesh, space: fem.FunctionSpace, states: Metric) -> None:
        super().__init__(states)
        functions = _nodal_functions(coarse, space, states)
        self.extend(functions, 1e-8)
        if not len(self):
            raise ValueError("coarse has no node off the Dirichlet boundary. Use a finer mesh.")
        # Each coarse node is represented by the fine nodes at which its function peaks.
        peaks = np.array([largest(self._comm, function) for function in functions])
        self._nodes = sparse.csr_array(functions >= (1 - 1e-9) * peaks[:, None], dtype=float)
        self._interpolation = np.linalg.pinv(total(self._comm, self._nodes @ self.vectors.array.T))

    def initial_coordinates(self, initial: Tensor) -> Array:
        """As in the paper, the state is interpolated at the coarse nodes."""
        return self._interpolation @ total(self._comm, self._nodes @ initial.dense()[0])


def _nodal_functions(coarse: mesh.Mesh, space: fem.FunctionSpace, states: Metric) -> Array:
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
    return np.reshape(block, (len(block), fine.size))
