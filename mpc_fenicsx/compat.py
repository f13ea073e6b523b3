"""What differs between the supported versions of DOLFINx, UFL and Python."""

import functools
import gc
import itertools
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import cpp, fem, graph, mesh

from mpc_fenicsx.parallel import Array

# A collection is slow, and MPICH has communicators for some hundred dropped meshes.
PROBLEMS_PER_COLLECTION = 32
_problems_seen = itertools.count(1)
VERSION = tuple(int(part) for part in dolfinx.__version__.split(".")[:2])
# DOLFINx cannot number more unknowns on the two kinds of a prism's faces. 0.9 crashes on any.
MOST_PRISM_DEGREE = 2 if VERSION >= (0, 11) else 1


def interpolation_points(space: fem.FunctionSpace) -> Array:
    points: Any = space.element.interpolation_points
    return points() if callable(points) else points


def geometry_dofmap(domain: mesh.Mesh) -> Array:
    geometry: Any = domain.geometry
    return geometry.dofmaps[0] if hasattr(geometry, "dofmaps") else geometry.dofmap


def create_mesh(
    comm: MPI.Comm, cells: Array, points: Array, element: Any, owners: Array | None = None
) -> mesh.Mesh:
    """`owners` may name the rank of each cell that this one gives. There are no ghost cells.

    The order of the arguments changed in 0.10; their names did not.
    """

    def as_given(*_: object) -> Any:
        return _adjacency(np.asarray(owners)[:, None])

    partitioner = as_given if owners is not None and comm.size > 1 else None
    return mesh.create_mesh(
        comm, cells=cells, x=points, e=ufl.Mesh(element), partitioner=partitioner
    )


def renumbered(
    space: fem.FunctionSpace, places: Array, ghosts: Array, owners: Array
) -> fem.FunctionSpace:
    """The same space with its nodes at new local `places`. The last are `ghosts` of `owners`.

    DOLFINx offers this through its C++ classes alone.
    """
    old, domain, size = space.dofmap, space.mesh, len(places) - len(ghosts)
    arguments = domain.comm, size, ghosts.astype(np.int64), owners.astype(np.int32)
    try:
        index_map = cpp.common.IndexMap(*arguments)
    except TypeError:  # Later versions take a tag for its messages.
        index_map = cpp.common.IndexMap(*arguments, 1)
    cells = _adjacency(places[old.list])
    dofmap = cpp.fem.DofMap(old.dof_layout, index_map, old.index_map_bs, cells, old.bs)
    parts = domain._cpp_object, space._cpp_object.element, dofmap
    try:
        inner = cpp.fem.FunctionSpace_float64(*parts)
    except TypeError:  # In 0.9 the space, and not its element, holds the shape.
        inner = cpp.fem.FunctionSpace_float64(*parts, space.value_shape)
    return fem.FunctionSpace(domain, space.ufl_element(), inner)


def _adjacency(rows: Array) -> Any:
    links = graph.adjacencylist(np.ascontiguousarray(rows, dtype=np.int32))
    return getattr(links, "_cpp_object", links)


def acts_on(condition: fem.DirichletBC, space: fem.FunctionSpace) -> bool:
    return bool(space._cpp_object.contains(condition._cpp_object.function_space))


def takes_values_from(condition: fem.DirichletBC, symbol: fem.Function | fem.Constant) -> bool:
    given: Any = condition.g
    one, other = (item.x.array if hasattr(item, "x") else item.value for item in (given, symbol))
    return bool(np.may_share_memory(one, other))


def collect_forms_if_due() -> None:
    """Free the spaces and meshes, and so the communicators, that only UFL's leftovers hold.

    Its algorithms leave cycles. Early Python 3.13 also keeps them alive for good, in the cache
    of each `singledispatchmethod`.
    """
    if next(_problems_seen) % PROBLEMS_PER_COLLECTION:
        return
    traversers = getattr(ufl.corealg, "dag_traverser", None)
    classes = [traversers.DAGTraverser] if traversers else []
    for kind in classes:
        classes += kind.__subclasses__()
        for method in vars(kind).values():
            if isinstance(method, functools.singledispatchmethod):
                getattr(method, "_method_cache", {}).clear()
    gc.collect()
