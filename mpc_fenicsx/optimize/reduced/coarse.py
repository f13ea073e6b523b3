"""A coarse mesh of the user's, as a basis inside the state's space."""

import numpy as np
from dolfinx import mesh

from mpc_fenicsx.discretize.prolongation import Prolongation
from mpc_fenicsx.discretize.spaces import Spaces
from mpc_fenicsx.linalg.metric import Metric
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.optimize.reduced.basis import Basis
from mpc_fenicsx.optimize.reduced.space import NEW_DIRECTION
from mpc_fenicsx.parallel import Array, total

# Each coarse function is held as a whole fine vector, and the projected problem is dense.
MOST_UNKNOWNS, MOST_BYTES = 1500, 2e9


class CoarseBasis(Basis):
    """The span of the coarse mesh's nodal functions, less those on the Dirichlet boundary.

    Boundary values put `offsets` in it too: what is left of each component's constant 1 inside.
    """

    def __init__(self, coarse: mesh.Mesh, spaces: Spaces, states: Metric, offsets: Array) -> None:
        super().__init__(states)
        self._prolongation = P = Prolongation(coarse, spaces, states.free)
        fine, count = spaces.state, P.layout.global_size
        most = int(min(MOST_UNKNOWNS, MOST_BYTES * fine.comm.size / (8 * fine.global_size)))
        if count > most:
            raise ValueError(
                f"coarse has {count} unknowns, above the limit of {most} for this "
                "problem. Use a coarser mesh, or leave coarse out."
            )
        units = P.layout.identity()
        self._units = units[total(self._comm, units @ P.free.astype(float)) > 0]
        self.extend(P.matrix.apply(self._units), NEW_DIRECTION)
        self._has_offsets = len(offsets) > 0
        self.extend(offsets, NEW_DIRECTION)
        at_nodes = self._at_nodes(self.vectors.array)
        self._interpolation = np.zeros(at_nodes.T.shape)
        for label in np.unique(self.labels):
            members = self.labels == label
            self._interpolation[members] = np.linalg.pinv(at_nodes[:, members]) * at_nodes[
                :, members
            ].any(axis=1)

    def _at_nodes(self, block: Array) -> Array:
        return total(self._comm, self._units @ self._prolongation.injected(block).T)

    def initial_coordinates(self, initial: Tensor) -> Array:
        """As in the paper, the state is interpolated at the coarse nodes."""
        if self._has_offsets:
            return super().initial_coordinates(initial)
        return self._interpolation @ self._at_nodes(initial.dense())[:, 0]
