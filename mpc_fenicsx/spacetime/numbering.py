"""A numbering of the space-time unknowns in which DOLFINx's default solver works.

That solver is GMRES with an incomplete factor on each rank. The systems are sums of tensor
products, so this factor is close to the exact one if the unknowns above one place have
consecutive numbers, and no level of time is split between ranks. In DOLFINx's own numbering it
fails on all but tiny meshes.
"""

import numpy as np
from dolfinx import fem

from mpc_fenicsx import compat
from mpc_fenicsx.linalg.components import Components, scalar_parts
from mpc_fenicsx.linalg.layout import Layout
from mpc_fenicsx.parallel import Array

DIGITS = 10  # Nodes above one another agree to so many. A miss only costs speed.


def numbered_along_time(space: fem.FunctionSpace) -> fem.FunctionSpace:
    """The same space. A node that ranks share goes to the last of them."""
    comm, old, axis = space.mesh.comm, space.dofmap.index_map, space.mesh.geometry.dim - 1
    layout = Layout(Components.one(comm, old.size_local), old.ghosts)
    points = _node_coordinates(space)

    def largest_on_any_rank(values: Array) -> Array:
        return layout.with_ghosts(layout.sum_ghosts(values[:, None].astype(float), np.maximum))[
            :, 0
        ]

    owners = largest_on_any_rank(np.full(len(points), comm.rank))
    is_ghost, extent = owners != comm.rank, np.abs(points[:, :axis]).max(initial=0) or 1.0
    order = np.lexsort([points[:, axis], *np.round(points[:, :axis] / extent, DIGITS).T, is_ghost])
    places, size = np.argsort(order), int(np.sum(~is_ghost))
    first = comm.scan(size) - size
    numbers = largest_on_any_rank(np.where(is_ghost, -1, first + places))
    return compat.renumbered(space, places, numbers[order[size:]], owners[order[size:]])


def _node_coordinates(space: fem.FunctionSpace) -> Array:
    if not space.ufl_element().is_mixed:
        return space.tabulate_dof_coordinates()
    numbering = space.dofmap.index_map
    points = np.zeros((numbering.size_local + numbering.num_ghosts, 3))
    for part in scalar_parts(space):
        alone = fem.functionspace(space.mesh, part.ufl_element())
        points[part.dofmap.list] = alone.tabulate_dof_coordinates()[alone.dofmap.list]
    return points
