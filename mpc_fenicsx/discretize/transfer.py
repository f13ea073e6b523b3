"""Fields from one space into another, on the same mesh or not."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from dolfinx import fem, geometry, mesh

from mpc_fenicsx import compat
from mpc_fenicsx.linalg.layout import assign
from mpc_fenicsx.parallel import Array, anywhere, largest

COVERED = 1e-6  # A point is found if the constant 1 comes back to within this; else it gives 0.
# Two meshes of one curved domain differ at its boundary, by less than this share of a cell.
MOST_OUTSIDE = 0.5
TINY_CELL = 1e-4  # Well above the distance of 1e-10 at which DOLFINx takes a point to be in a cell.


def owned_values(function: fem.Function) -> Array:
    dofmap = function.function_space.dofmap
    return function.x.array[: dofmap.index_map.size_local * dofmap.index_map_bs].copy()


class Transfer:
    """Interpolates from `source` into `target`. The search for points is made once."""

    def __init__(self, name: str, source: fem.FunctionSpace, target: fem.FunctionSpace) -> None:
        shapes = [int(space.ufl_element().reference_value_size) for space in (source, target)]
        if shapes[0] != shapes[1]:
            raise ValueError(f"{name} must have {shapes[1]} components, but has {shapes[0]}.")
        if source.mesh.comm.size not in (1, target.mesh.comm.size):
            raise ValueError(
                f"The mesh of {name} is on {source.mesh.comm.size} ranks, but is needed on "
                f"{target.mesh.comm.size}. Use the same communicator, or MPI.COMM_SELF."
            )
        self.source, self._interpolation = source, _Interpolation(source, target)
        if source.mesh is not target.mesh:
            ones = self(np.ones(len(owned_values(fem.Function(source)))))
            is_outside = _depths(source.mesh, target.mesh) < -MOST_OUTSIDE
            if anywhere(target.mesh.comm, is_outside.any() or np.any(np.abs(ones - 1) > COVERED)):
                raise ValueError(
                    f"The mesh of {name} does not cover the mesh that it is needed on."
                )

    def __call__(self, owned: Array) -> Array:
        return self._interpolation(owned)


def _depths(source: mesh.Mesh, target: mesh.Mesh) -> Array:
    """The reference coordinates of the target's vertices in the source's cells, and their rests.

    One that is negative says how far a vertex lies beyond a face, in units of the cell's thickness.
    """
    dimension = source.topology.dim
    broken, nodal = (
        fem.functionspace(domain, (family, 1, (dimension,)))
        for domain, family in ((source, "Discontinuous Lagrange"), (target, "Lagrange"))
    )
    function = fem.Function(broken)
    function.x.array.reshape(-1, dimension)[broken.dofmap.list] = compat.interpolation_points(
        broken
    )
    coordinates = _Interpolation(broken, nodal)(owned_values(function)).reshape(-1, dimension)
    is_simplex = len(broken.dofmap.list.T) == dimension + 1
    rests = 1 - (coordinates.sum(axis=1, keepdims=True) if is_simplex else coordinates)
    return np.hstack([coordinates, rests])


class _Interpolation:
    """Evaluates at the target's nodes. A node beside the source's mesh takes the nearest cell."""

    def __init__(self, source: fem.FunctionSpace, target: fem.FunctionSpace) -> None:
        self._from, self._to = fem.Function(source), fem.Function(target)
        self._pairs = list(zip(unmixed(self._from), unmixed(self._to), strict=True))
        self._same_mesh = source.mesh is target.mesh
        if self._same_mesh:
            self._factor = 1.0
            return
        cells = target.mesh.topology.index_map(target.mesh.topology.dim)
        self._cells = np.arange(cells.size_local + cells.num_ghosts, dtype=np.int32)
        domain = source.mesh
        corners = domain.geometry.x[compat.geometry_dofmap(domain)]
        width = largest(target.mesh.comm, np.ptp(corners, axis=1))
        self._factor = 1.0 if width > TINY_CELL else 2.0 ** -int(np.log2(width))
        padding = MOST_OUTSIDE * width * self._factor
        self._replicated = domain.comm.size == 1 and target.mesh.comm.size > 1
        if not self._replicated:
            with self._magnified():
                self._searches = [
                    fem.create_interpolation_data(
                        to.function_space, of.function_space, self._cells, padding=padding
                    )
                    for of, to in self._pairs
                ]

    @contextmanager
    def _magnified(self) -> Iterator[None]:
        """DOLFINx searches with an absolute tolerance. A power of two is undone exactly."""
        functions = () if self._factor == 1 else (self._from, self._to)
        for function in functions:
            function.function_space.mesh.geometry.x[:] *= self._factor
        try:
            yield
        finally:
            for function in functions:
                function.function_space.mesh.geometry.x[:] /= self._factor

    def __call__(self, owned: Array) -> Array:
        assign(self._from, owned)
        with self._magnified():
            for number, (source, target) in enumerate(self._pairs):
                if self._same_mesh:
                    target.interpolate(source)
                elif self._replicated:
                    target.interpolate(lambda x, source=source: self._evaluate(source, x.T).T)
                else:
                    target.interpolate_nonmatching(source, self._cells, self._searches[number])
        return owned_values(self._to)

    def _evaluate(self, source: fem.Function, points: Array) -> Array:
        domain, points = source.function_space.mesh, np.ascontiguousarray(points)
        cells = np.arange(domain.topology.index_map(domain.topology.dim).size_local, dtype=np.int32)
        middles = geometry.create_midpoint_tree(domain, domain.topology.dim, cells)
        tree = geometry.bb_tree(domain, domain.topology.dim)
        nearest = geometry.compute_closest_entity(tree, middles, domain, points)
        return source.eval(points, nearest).reshape(
            len(points), source.function_space.ufl_element().reference_value_size
        )


def unmixed(function: fem.Function) -> list[fem.Function]:
    if not function.ufl_element().is_mixed:
        return [function]
    return [
        part
        for index in range(function.function_space.num_sub_spaces)
        for part in unmixed(function.sub(index))
    ]
