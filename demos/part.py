"""Reads the heater demo's Gmsh mesh. Unlike dolfinx.io.gmsh, meshio needs no Gmsh and no OpenGL."""

from pathlib import Path

from mpi4py import MPI

import basix.ufl
import meshio
import numpy as np
import ufl
from dolfinx import mesh

HEATERS, ZONE = (1, 2, 3, 4), 5


def read_part(
    refinements: int = 0, comm: MPI.Comm = MPI.COMM_WORLD
) -> tuple[mesh.Mesh, mesh.MeshTags]:
    """The mesh, with each triangle split in four `refinements` times, and its cell tags."""
    stored = meshio.gmsh.read(Path(__file__).with_name("part.msh"))
    points, cells = stored.points[:, :2], stored.cells_dict["triangle"].astype(np.int64)
    given = slice(None if comm.rank == 0 else 0)
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    domain = mesh.create_mesh(comm, cells=cells[given], x=points[given], e=element)
    tags = stored.cell_data_dict["gmsh:physical"]["triangle"][domain.topology.original_cell_index]
    regions = mesh.meshtags(domain, 2, np.arange(len(tags), dtype=np.int32), tags.astype(np.int32))
    for _ in range(refinements):
        domain.topology.create_entities(1)
        domain, parents, _ = mesh.refine(
            domain, partitioner=None, option=mesh.RefinementOption.parent_cell
        )
        regions = mesh.transfer_meshtag(regions, domain, parents)
    return domain, regions
