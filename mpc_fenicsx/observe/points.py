"""Values and derivatives of fields at a point, as weights for their unknowns."""

from typing import Any, NamedTuple

import basix
import numpy as np
from dolfinx import fem, mesh

from mpc_fenicsx import compat
from mpc_fenicsx.linalg.components import scalar_parts
from mpc_fenicsx.linalg.layout import Layout
from mpc_fenicsx.parallel import Array, largest

# In cells' thicknesses. A point on a curved wall may lie so far outside the mesh's flat faces, and
# one on a face is in the cells on both sides.
MOST_OUTSIDE, ON_A_FACE = 0.25, 1e-9
NEWTON_STEPS = 12  # For a curved cell's reference coordinates; a flat one's take one.


class _Place(NamedTuple):
    """A point in one cell. `to_axes` turns reference derivatives into those by x."""

    cell: int
    reference: Array
    to_axes: Array
    depth: float


class Point:
    """Finds the cells at a point. Where several meet, a reading is their mean on any partition."""

    def __init__(self, domain: mesh.Mesh, at: Array) -> None:
        count = domain.topology.index_map(domain.topology.dim).size_local
        nodes = compat.geometry_dofmap(domain)[:count]
        near = np.arange(count)
        for axis in range(3):
            along = domain.geometry.x[nodes[near], axis] - at[axis]
            margin = np.ptp(along, axis=1) if axis < domain.topology.dim else np.inf
            near = near[(along.min(axis=1) <= margin) & (along.max(axis=1) >= -margin)]
        places = [_place(domain, cell, domain.geometry.x[nodes[cell]] - at) for cell in near]
        deepest = largest(domain.comm, np.array([place.depth for place in places]), -np.inf)
        if deepest < -MOST_OUTSIDE:
            shown = ", ".join(f"{x:g}" for x in at[: domain.geometry.dim])
            raise ValueError(f"The sensor at = ({shown}) lies outside the mesh.")
        self._places = [place for place in places if place.depth >= min(deepest, 0) - ON_A_FACE]
        self._count = domain.comm.allreduce(len(self._places))

    def weights(
        self, space: fem.FunctionSpace, layout: Layout, component: int, axis: int | None
    ) -> Array:
        """For one component's value, or for its derivative along an axis."""
        part, local = scalar_parts(space)[component], np.zeros(len(layout.indices))
        for cell, reference, to_axes, _ in self._places:
            table = part.element.basix_element.tabulate(1, reference[None])[:, 0, :, 0]
            local[part.dofmap.list[cell]] += table[0] if axis is None else to_axes[axis] @ table[1:]
        return layout.sum_ghosts(local[:, None])[0] / self._count


def _place(domain: mesh.Mesh, cell: int, offsets: Array) -> _Place:
    """`offsets` lead from the point to the cell's nodes."""
    element: Any = domain.ufl_domain().ufl_coordinate_element().basix_element
    kind = domain.basix_cell()
    vertices = basix.geometry(kind)
    reference = vertices.mean(axis=0)
    for _ in range(NEWTON_STEPS):
        mapped = element.tabulate(1, reference[None])[:, 0, :, 0] @ offsets
        to_axes = np.linalg.pinv(mapped[1:])
        reference = reference - mapped[0] @ to_axes
    # What is left is the distance from a surface, or the failure to converge.
    rest = np.linalg.norm(element.tabulate(0, reference[None])[0, 0, :, 0] @ offsets)
    rest /= np.ptp(offsets, axis=0).max()
    corners = vertices[[facet[0] for facet in basix.topology(kind)[-2]]]
    normals = basix.cell.facet_outward_normals(kind) if len(reference) > 1 else 2 * corners - 1
    depth = np.einsum("fd,fd->f", corners - reference, normals).min()
    return _Place(int(cell), reference, to_axes, float(min(depth, 0) - rest))
