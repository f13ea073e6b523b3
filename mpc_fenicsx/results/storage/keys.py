"""Names for meshes, elements and nodes that do not depend on the partition or the numbering."""

from typing import Any

import basix
import basix.ufl
import numpy as np
from dolfinx import fem, mesh

from mpc_fenicsx import compat
from mpc_fenicsx.linalg.components import scalar_parts
from mpc_fenicsx.linalg.layout import Layout
from mpc_fenicsx.parallel import Array


def _mixed(values: Array) -> Array:
    """The SplitMix64 finaliser of Steele, Lea and Flood: any change alters all bits."""
    values = (values ^ (values >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    values = (values ^ (values >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return values ^ (values >> np.uint64(31))


def owned_cells(domain: mesh.Mesh) -> Array:
    return compat.geometry_dofmap(domain)[
        : domain.topology.index_map(domain.topology.dim).size_local
    ]


def _vertex_keys(domain: mesh.Mesh) -> Array:
    """For each owned cell, a hash of each vertex's coordinates."""
    # Rounded, since the last bits may differ from one machine to the next.
    scale = max(domain.comm.allgather(np.abs(domain.geometry.x).max(initial=0)))
    rounded = (
        np.round(domain.geometry.x / np.float32(scale) * (np.pi * 2**32))
        .astype(np.int64)
        .view(np.uint64)
    )
    keys = np.full(len(rounded), 1, dtype=np.uint64)
    for coordinate in rounded.T:
        keys = _mixed(keys + coordinate)
    return keys[owned_cells(domain)[:, : len(basix.geometry(domain.basix_cell()))]]


def mesh_key(domain: mesh.Mesh) -> str:
    cells = _mixed(_vertex_keys(domain).sum(axis=1))
    count, key = domain.comm.allreduce(len(cells)), domain.comm.allreduce(int(cells.sum())) % 2**64
    extent = max(domain.comm.allgather(np.abs(domain.geometry.x).max(initial=0)))
    return f"{count} {domain.topology.cell_name()} cells within {extent:.6g}, checksum {key:016x}"


def node_keys(space: fem.FunctionSpace, layout: Layout) -> Array:
    """A hash for each owned unknown, from its component, its cells and its place in them."""
    vertices = _vertex_keys(space.mesh)
    cells = _mixed(vertices.sum(axis=1, keepdims=True))
    linear = basix.create_element(basix.ElementFamily.P, space.mesh.basix_cell(), 1)
    halves = np.zeros((len(layout.indices), 2))
    for component, part in enumerate(scalar_parts(space)):
        shares = linear.tabulate(0, compat.interpolation_points(part))[0, :, :, 0]
        keys = _mixed(
            cells
            + vertices @ np.round(np.abs(shares.T) * 2**20).astype(np.uint64)
            + np.uint64(component)
        )
        # Sums of 32-bit halves are exact in floating point, so the ghost exchange can add them.
        for half, bits in enumerate((keys >> np.uint64(32), keys & np.uint64(2**32 - 1))):
            halves[:, half] += np.bincount(
                part.dofmap.list[: len(cells)].ravel(), bits.ravel().astype(float), len(halves)
            )
    high, low = layout.sum_ghosts(halves).astype(np.uint64)
    return (high << np.uint64(32)) + low


def describe_element(element: Any) -> dict[str, Any]:
    if element.is_mixed:
        return {"mixed": [describe_element(part) for part in element.sub_elements]}
    return {
        "cell": element.cell_type.name,
        "degree": element.degree,
        "variant": element.lagrange_variant.name,
        "discontinuous": element.discontinuous,
        "shape": list(element.reference_value_shape),
    }


def describe_geometry(domain: mesh.Mesh) -> dict[str, Any]:
    return describe_element(domain.ufl_domain().ufl_coordinate_element())


def element_from(description: dict[str, Any]) -> Any:
    if "mixed" in description:
        return basix.ufl.mixed_element([element_from(part) for part in description["mixed"]])
    return basix.ufl.element(
        basix.ElementFamily.P,
        getattr(basix.CellType, description["cell"]),
        description["degree"],
        getattr(basix.LagrangeVariant, description["variant"]),
        discontinuous=description["discontinuous"],
        shape=tuple(description["shape"]) or None,
    )
