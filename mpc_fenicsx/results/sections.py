"""Fields as lines and triangles on rank 0, for drawing. A 3D field is cut through its middle."""

import numpy as np
from dolfinx import fem, mesh

from mpc_fenicsx.parallel import Array, largest

OFF_CENTRE = 1e-7  # The cut is shifted by this share of the height, to miss a layer of nodes.
SLIVER = 1e-4  # Triangles below this share of their cell's extent are what that shift cuts off.
FINE = 5000  # With so many cells each is a few pixels wide, and looks straight anyway.
# A cell as lines, triangles or tetrahedra, by the numbers of its corners.
SIMPLICES = {
    "interval": [[0, 1]],
    "triangle": [[0, 1, 2]],
    "quadrilateral": [[0, 1, 2], [1, 2, 3]],
    "tetrahedron": [[0, 1, 2, 3]],
    "hexahedron": [[0, a, a + b, 7] for a in (1, 2, 4) for b in (1, 2, 4) if a != b],
    "prism": [[0, 1, 2, 3], [1, 2, 3, 4], [2, 3, 4, 5]],
    "pyramid": [[0, 1, 2, 4], [1, 2, 3, 4]],
}
# A cell as smaller ones of its kind, by the numbers of a quadratic element's nodes.
HALVED = {
    "interval": [[0, 2], [2, 1]],
    "triangle": [[0, 5, 4], [1, 3, 5], [2, 4, 3], [3, 4, 5]],
    "quadrilateral": [[0, 4, 5, 8], [4, 1, 8, 6], [5, 8, 2, 7], [8, 6, 7, 3]],
}


class Section:
    """Pieces with corners `points`, in shape (pieces, corners, 1 or 2). Only rank 0 has any.

    If the cells or the fields are curved, a coarse mesh in 1D or 2D has its edges halved.
    """

    def __init__(self, domain: mesh.Mesh, is_curved: bool = False) -> None:
        self.comm, self.dimension = domain.comm, domain.topology.dim
        cell, cells = domain.basix_cell().name, domain.topology.index_map(self.dimension)
        is_halved = is_curved and cell in HALVED and cells.size_global < FINE
        space = fem.functionspace(domain, ("Discontinuous Lagrange", 2 if is_halved else 1))
        self._nodal = fem.Function(space)
        dofs = space.dofmap.list[: cells.size_local]
        if is_halved:
            dofs = np.vstack([dofs[:, nodes] for nodes in HALVED[cell]])
        dofs = np.vstack([dofs[:, corners] for corners in SIMPLICES[cell]])
        coordinates = space.tabulate_dof_coordinates()
        # Each corner lies between two nodes.
        if self.dimension == 3:
            self._ends, self._shares = self._cut(dofs, coordinates[:, 2])
        else:
            self._ends, self._shares = np.array([dofs, dofs]), np.zeros(dofs.shape)
        axes = range(min(self.dimension, 2))
        if self.dimension == 3:
            self._drop_slivers(coordinates[:, :2])
        self.points = np.stack([self._gathered(coordinates[:, axis]) for axis in axes], axis=-1)

    def _cut(self, simplices: Array, heights: Array) -> tuple[Array, Array]:
        top, bottom = largest(self.comm, heights, -np.inf), -largest(self.comm, -heights, -np.inf)
        heights = heights - (top + bottom) / 2 - OFF_CENTRE * (top - bottom)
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
        """At the corners, with the components along a last axis."""
        count = function.function_space.num_sub_spaces
        if count:
            return np.concatenate([self.values(function.sub(i)) for i in range(count)], axis=-1)
        self._nodal.interpolate(function)
        return self._gathered(self._nodal.x.array)[..., None]
