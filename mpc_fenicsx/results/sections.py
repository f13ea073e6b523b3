"""Fields as lines and triangles on rank 0, for drawing. A 3D field is cut through its middle."""

from typing import Any

import basix
import numpy as np
from dolfinx import fem, mesh

from mpc_fenicsx.parallel import Array, largest

OFF_CENTRE = 1e-7  # The cut is shifted by this share of the height, to miss a layer of nodes.
SLIVER = 1e-4  # Triangles below this share of their cell's extent are what that shift cuts off.


class Section:
    """Pieces with corners `points`, in shape (pieces, corners, 1 or 2). Only rank 0 has any."""

    def __init__(self, domain: mesh.Mesh) -> None:
        self.comm, self.dimension = domain.comm, domain.topology.dim
        self._linear = fem.Function(fem.functionspace(domain, ("Discontinuous Lagrange", 1)))
        space = self._linear.function_space
        dofs = space.dofmap.list[: domain.topology.index_map(self.dimension).size_local]
        coordinates = space.tabulate_dof_coordinates()
        # Each corner lies between two nodes.
        if self.dimension == 3:
            self._ends, self._shares = self._cut(dofs, coordinates[:, 2], domain.basix_cell())
        else:
            if dofs.shape[1] == 4:
                dofs = np.vstack([dofs[:, :3], dofs[:, 1:]])
            self._ends, self._shares = np.array([dofs, dofs]), np.zeros(dofs.shape)
        axes = range(min(self.dimension, 2))
        if self.dimension == 3:
            self._drop_slivers(coordinates[:, :2])
        self.points = np.stack([self._gathered(coordinates[:, axis]) for axis in axes], axis=-1)

    def _cut(self, dofs: Array, heights: Array, cell: Any) -> tuple[Array, Array]:
        top, bottom = largest(self.comm, heights, -np.inf), -largest(self.comm, -heights, -np.inf)
        heights = heights - (top + bottom) / 2 - OFF_CENTRE * (top - bottom)
        simplices = dofs
        if cell == basix.CellType.hexahedron:
            paths = [[0, a, a + b, 7] for a in (1, 2, 4) for b in (1, 2, 4) if a != b]
            simplices = dofs[:, paths].reshape(-1, 4)
        simplices = np.take_along_axis(simplices, np.argsort(heights[simplices], axis=1), axis=1)
        below = np.sum(heights[simplices] < 0, axis=1)
        # The edges that the plane meets, by the number of corners below it.
        triangles = [
            (1, [0, 0, 0], [1, 2, 3]),
            (3, [0, 1, 2], [3, 3, 3]),
            (2, [0, 0, 1], [2, 3, 2]),
            (2, [0, 1, 1], [3, 2, 3]),
        ]
        ends = np.concatenate(
            [
                [simplices[below == n][:, low], simplices[below == n][:, high]]
                for n, low, high in triangles
            ],
            axis=1,
        )
        return ends, heights[ends[0]] / (heights[ends[0]] - heights[ends[1]])

    def _drop_slivers(self, coordinates: Array) -> None:
        """A plane that grazes a layer of nodes cuts them, and they would show as streaks."""
        corners = np.stack([self._at_corners(axis) for axis in coordinates.T], axis=-1)
        sides = corners[:, 1:] - corners[:, :1]
        cell_sizes = np.ptp(coordinates[np.hstack(list(self._ends))], axis=1).prod(axis=1)
        kept = np.abs(np.linalg.det(sides)) > SLIVER * cell_sizes
        self._ends, self._shares = self._ends[:, kept], self._shares[kept]

    def _at_corners(self, nodal: Array) -> Array:
        return (1 - self._shares) * nodal[self._ends[0]] + self._shares * nodal[self._ends[1]]

    def _gathered(self, nodal: Array) -> Array:
        values = self._at_corners(nodal)
        return np.concatenate(self.comm.gather(values) or [values[:0]])

    def values(self, function: fem.Function) -> Array:
        """The first component at the corners."""
        while function.function_space.num_sub_spaces:
            function = function.sub(0)
        self._linear.interpolate(function)
        return self._gathered(self._linear.x.array)
