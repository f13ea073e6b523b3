"""The functions of a coarse mesh inside the state's space."""

import functools

import basix.ufl
import numpy as np
from dolfinx import fem, mesh
from scipy import sparse

from mpc_fenicsx.discretize.spaces import Spaces
from mpc_fenicsx.discretize.transfer import Transfer, owned_values
from mpc_fenicsx.linalg.components import Components, scalar_parts
from mpc_fenicsx.linalg.layout import Layout
from mpc_fenicsx.linalg.matrix import Matrix
from mpc_fenicsx.parallel import Array, anywhere

ROUND_OFF = 1e-9  # In the value of a nodal function, whose peak is 1, at a point found by search.


class Prolongation:
    """The sparse matrix P whose columns are a coarse mesh's nodal functions at the fine nodes.

    On nested meshes PᵀAP is the form of A assembled on the coarse mesh, and the user need not
    state coefficients and tags twice.

    Attributes:
        layout: The coarse unknowns, spread over the ranks of the fine mesh.
        free: Those that are not on the Dirichlet boundary.
        peaks: The largest value of each at a fine node.
    """

    def __init__(self, coarse: mesh.Mesh, spaces: Spaces, free: Array) -> None:
        topology, fine = spaces.space.mesh.topology, spaces.state
        if coarse.topology.cell_type != topology.cell_type:
            raise ValueError(
                f"coarse must have the cells of the problem's mesh, {topology.cell_name()}s."
            )
        space = fem.functionspace(coarse, spaces.space.ufl_element())
        numbers, values = (
            fine.with_ghosts(block) for block in _entries(space, spaces.space, fine.size)
        )
        values = np.where(np.abs(values) > ROUND_OFF, values, 0.0)
        numbers = np.rint(numbers[values != 0]).astype(np.int64)
        rows, values = np.nonzero(values)[0], values[values != 0]
        self.layout, columns = _layout(space, fine, rows, numbers)
        is_free = fine.with_ghosts(free[None].astype(float))[rows, 0] > 0
        is_owned = rows < fine.size

        def matrix(entries: Array) -> sparse.csr_array:
            shape = len(fine.indices), len(self.layout.indices)
            return sparse.csr_array((entries, (rows, columns)), shape)

        self.peaks = self._largest(columns, np.abs(values))
        self.free = self._largest(columns, np.abs(values) * ~is_free) <= self.peaks / 2
        self.free &= self.peaks > 0
        if not anywhere(fine.comm, self.free):
            raise ValueError("coarse has no node off the Dirichlet boundary. Use a finer mesh.")
        self._with_ghost_rows = matrix(values * is_free)
        self.matrix = Matrix(fine, self.layout, matrix(values * is_free * is_owned))
        peaks = self.layout.with_ghosts(self.peaks[None])[columns, 0]
        at_peak = is_owned & (values >= (1 - ROUND_OFF) * peaks)
        self._peak_nodes = Matrix(fine, self.layout, matrix(at_peak.astype(float)))

    def _largest(self, columns: Array, values: Array) -> Array:
        local = np.zeros(len(self.layout.indices))
        np.maximum.at(local, columns, values)
        return self.layout.sum_ghosts(local[:, None], np.maximum)[0]

    def galerkin(self, matrix: Matrix) -> Matrix:
        """PᵀAP."""
        P = self._with_ghost_rows
        return Matrix(self.layout, self.layout, sparse.csr_array(P.T @ matrix.local @ P))

    @functools.cached_property
    def _peak_counts(self) -> Array:
        ones = np.ones((1, self._peak_nodes.rows.size))
        return np.maximum(self._peak_nodes.apply(ones, transposed=True), 1)

    def injected(self, block: Array) -> Array:
        """Fine vectors at each coarse node, read at the fine nodes where its function peaks."""
        return self._peak_nodes.apply(block, transposed=True) / self._peak_counts * self.free


def _entries(coarse: fem.FunctionSpace, fine: fem.FunctionSpace, size: int) -> tuple[Array, Array]:
    """For each fine node, the numbers and the values of the functions of its coarse cell.

    DOLFINx finds the cells: both are interpolated, as functions that jump between the cells.
    """
    indices, pairs = Layout.of_space(coarse).indices, []
    for source, target in zip(scalar_parts(coarse), scalar_parts(fine), strict=True):
        element = source.ufl_element()
        broken = fem.functionspace(
            coarse.mesh,
            basix.ufl.element(
                basix.ElementFamily.P,
                element.cell_type,
                element.degree,
                element.lagrange_variant,
                discontinuous=True,
            ),
        )
        alone = fem.functionspace(fine.mesh, element)
        places = np.zeros(len(fem.Function(alone).x.array), dtype=int)
        places[alone.dofmap.list] = target.dofmap.list
        pairs.append((source, broken, alone, places))
    width = max(source.dofmap.list.shape[1] for source, *_ in pairs)
    numbers, values = np.zeros((2, width, size))
    for source, broken, alone, places in pairs:
        transfer, function = Transfer("coarse", broken, alone), fem.Function(broken)
        for local, dofs in enumerate(source.dofmap.list.T):
            unit = np.arange(broken.dofmap.list.shape[1]) == local
            for found, on_cells in ((numbers, indices[dofs, None]), (values, unit)):
                function.x.array[broken.dofmap.list] = on_cells
                at_nodes = transfer(owned_values(function))
                found[local, places[: len(at_nodes)]] = at_nodes
    return numbers, values


def _layout(
    coarse: fem.FunctionSpace, fine: Layout, rows: Array, numbers: Array
) -> tuple[Layout, Array]:
    """An equal share of the coarse unknowns for each rank, and the local places of `numbers`.

    Each of those belongs to the component of its fine unknown in `rows`.
    """
    comm, dofmap = fine.comm, coarse.dofmap
    count = dofmap.index_map.size_global * dofmap.index_map_bs
    start, end = (count * rank // comm.size for rank in (comm.rank, comm.rank + 1))
    is_ghost = (numbers < start) | (numbers >= end)
    ghosts = np.unique(numbers[is_ghost])
    places = np.where(is_ghost, end - start + np.searchsorted(ghosts, numbers), numbers - start)
    unlabelled = Layout(Components.one(comm, end - start), ghosts)
    found = np.zeros((len(unlabelled.indices), 1))
    found[places, 0] = fine.labels[rows]
    labels = unlabelled.sum_ghosts(found, np.maximum)[0].astype(int)
    return Layout(Components(comm, labels, fine.components.count), ghosts), places
