"""Reads the heater demo's Gmsh mesh. Unlike dolfinx.io.gmsh, meshio needs no Gmsh and no OpenGL."""

from pathlib import Path

from mpi4py import MPI

import basix.ufl
import meshio
import numpy as np
import ufl
from dolfinx import mesh

HEATERS, ZONE = (1, 2, 3, 4), 5


def read_part(refinements: int = 0) -> tuple[mesh.Mesh, mesh.MeshTags]:
    """The mesh, with each triangle split in four `refinements` times, and its cell tags."""
    stored = meshio.gmsh.read(Path(__file__).with_name("part.msh"))
    points, cells = stored.points[:, :2], stored.cells_dict["triangle"].astype(np.int64)
    regions = stored.cell_data_dict["gmsh:physical"]["triangle"]
    for _ in range(refinements):
        sides = np.sort(cells[:, [[1, 2], [0, 2], [0, 1]]].reshape(-1, 2))
        edges, numbers = np.unique(sides, axis=0, return_inverse=True)
        nodes = np.hstack([cells, len(points) + numbers.reshape(-1, 3)])
        cells = nodes[:, [[0, 5, 4], [1, 3, 5], [2, 4, 3], [3, 4, 5]]].reshape(-1, 3)
        points, regions = np.vstack([points, points[edges].mean(axis=1)]), np.repeat(regions, 4)
    given = slice(None if MPI.COMM_WORLD.rank == 0 else 0)
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    domain = mesh.create_mesh(MPI.COMM_WORLD, cells=cells[given], x=points[given], e=element)
    tags = regions[domain.topology.original_cell_index].astype(np.int32)
    return domain, mesh.meshtags(domain, 2, np.arange(len(tags), dtype=np.int32), tags)
