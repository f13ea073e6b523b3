"""The product of a mesh and a time grid, and functions on it."""

from collections.abc import Callable
from typing import Any

import basix.ufl
import numpy as np
from dolfinx import fem, mesh

from mpc_fenicsx import compat
from mpc_fenicsx.linalg.components import scalar_parts
from mpc_fenicsx.linalg.layout import Layout
from mpc_fenicsx.parallel import Array
from mpc_fenicsx.spacetime.numbering import numbered_along_time

PRODUCT_CELLS = {"interval": "quadrilateral", "triangle": "prism", "quadrilateral": "hexahedron"}

# Takes the nodes of the reference interval in time. Returns the owned spatial values there, in
# shape (intervals, nodes, unknowns) or one that broadcasts to it.
InTime = Callable[[Array], Array]


class Extrusion:
    """Builds the space-time `mesh`, with time as its last coordinate, and spaces and fields on it.

    Each rank owns a slab of time.
    """

    def __init__(self, base: mesh.Mesh, times: Array) -> None:
        self.base, self.times, self.axis = base, times, base.geometry.dim
        comm, geometry, intervals = base.comm, base.geometry, len(times) - 1
        flat = base.ufl_domain().ufl_coordinate_element().sub_elements[0]
        element = self.element(flat)
        places, levels, nodes = _factors(flat, element)
        heights = np.append(times[:-1, None] + np.diff(times)[:, None] * nodes[:-1], times[-1])
        numbering = geometry.index_map()
        numbers = numbering.local_to_global(np.arange(len(geometry.x), dtype=np.int32))
        count = base.topology.index_map(base.topology.dim).size_local
        columns = numbers[compat.geometry_dofmap(base)[:count, places]] * len(heights)
        layers = (len(nodes) - 1) * np.arange(intervals)[:, None] + levels
        cells = (columns[:, None] + layers).reshape(-1, len(places))
        owned = geometry.x[: numbering.size_local, : self.axis]
        points = np.column_stack([owned.repeat(len(heights), axis=0), np.tile(heights, len(owned))])
        blocked = basix.ufl.blocked_element(element, shape=(self.axis + 1,))
        # Both are for the cells that this rank gives: its spatial ones, at all times.
        self._base_cells, self._intervals = np.divmod(np.arange(len(cells)), intervals)
        spatial = base.topology.index_map(base.topology.dim)
        ranking = self._intervals * spatial.size_global + spatial.local_range[0] + self._base_cells
        self._owners = ranking * comm.size // (intervals * spatial.size_global)
        self.mesh = compat.create_mesh(comm, cells, points, blocked, self._owners)
        self._arrival = np.argsort(np.argsort(self.mesh.topology.original_cell_index))

    def _to_owners(self, rows: Array) -> Array:
        """A row for each cell of `mesh` on this rank, from one for each cell that it gave."""
        comm = self.base.comm
        parts = comm.alltoall([rows[self._owners == rank] for rank in range(comm.size)])
        return np.concatenate(parts)[self._arrival]

    def element(self, flat: Any, discontinuous: bool = False) -> Any:
        """The product of a Lagrange element with that of the same degree in time."""
        if flat.is_mixed:
            parts = [self.element(part, discontinuous) for part in flat.sub_elements]
            return basix.ufl.mixed_element(parts)
        cell, discontinuous = (
            PRODUCT_CELLS[flat.cell_type.name],
            discontinuous or flat.discontinuous,
        )
        if cell == "prism" and not discontinuous and flat.degree > compat.MOST_PRISM_DEGREE:
            raise ValueError(
                f"space_time does not support elements of degree {flat.degree} on triangles, "
                "since this DOLFINx has none on prisms. Use quadrilaterals, or a degree of at most "
                f"{compat.MOST_PRISM_DEGREE}."
            )
        shape = tuple(flat.reference_value_shape) or None
        return basix.ufl.element(
            "P", cell, flat.degree, flat.lagrange_variant, discontinuous=discontinuous, shape=shape
        )

    def space(self, element: Any) -> fem.FunctionSpace:
        return numbered_along_time(fem.functionspace(self.mesh, element))

    def broken_space(self, flat: fem.FunctionSpace) -> fem.FunctionSpace:
        """The product space whose functions may jump from cell to cell."""
        return fem.functionspace(self.mesh, self.element(flat.ufl_element(), discontinuous=True))

    def interval_ends(self, later: bool) -> fem.Function:
        """In each cell, the time at which its interval ends, or else begins."""
        ends = fem.Function(fem.functionspace(self.mesh, ("DG", 0)))
        cells = ends.function_space.dofmap.list[:, 0]
        ends.x.array[cells] = self._to_owners(self.times[self._intervals + later])
        return ends

    def field(
        self, space: fem.FunctionSpace, flat: fem.FunctionSpace, values: InTime
    ) -> fem.Function:
        """A Function on `space`, from values on the spatial space `flat`."""
        function = fem.Function(space)
        self.fill(function, space, flat, values)
        return function

    def fill(
        self,
        function: fem.Function,
        part: fem.FunctionSpace,
        flat: fem.FunctionSpace,
        values: InTime,
    ) -> None:
        """The same for `part`, a part of the Function's space."""
        layout = Layout.of_space(flat)
        for target, source in zip(scalar_parts(part), scalar_parts(flat), strict=True):
            places, levels, nodes = _factors(source.ufl_element(), target.ufl_element())
            shape = len(self.times) - 1, len(nodes), layout.size
            rows = np.broadcast_to(values(nodes), shape).reshape(shape[0] * shape[1], layout.size)
            dofs = source.dofmap.list[self._base_cells][:, places]
            when = self._intervals[:, None] * len(nodes) + levels
            function.x.array[target.dofmap.list] = self._to_owners(
                layout.with_ghosts(rows)[dofs, when]
            )
        function.x.scatter_forward()


def _factors(flat: Any, element: Any) -> tuple[Array, Array, Array]:
    """For each node of a product element, its node in space and in time; and those in time."""
    points = element.basix_element.points
    distances = np.linalg.norm(points[:, None, :-1] - flat.basix_element.points, axis=2)
    places = distances.argmin(axis=1)
    nodes = np.sort(points[places == 0, -1])
    return places, np.abs(points[:, -1:] - nodes).argmin(axis=1), nodes
