"""Dirichlet values, as y = z + lift(t) + gain u with z zero on the boundary.

The lift is orthogonal to all such z in the mass product. The state equation then holds no
time derivative of the boundary values, and Dirichlet control is ordinary control.
"""

import functools
from collections.abc import Callable

import numpy as np
from dolfinx import fem

from mpc_fenicsx.discretize.assembly import unit_values
from mpc_fenicsx.discretize.spaces import Piece, Spaces
from mpc_fenicsx.discretize.watch import Cached
from mpc_fenicsx.linalg.ksp import SpatialSolver
from mpc_fenicsx.linalg.matrix import Matrix
from mpc_fenicsx.model.boundary import Dirichlet
from mpc_fenicsx.model.separation import Kind
from mpc_fenicsx.parallel import Array, anywhere


class Projector:
    """The mass-orthogonal projection onto the functions that are zero where not `free`."""

    def __init__(self, mass: Cached[Matrix], free: Array, dimension: int) -> None:
        self._mass, self._free, self._dimension = mass, free, dimension
        self._solver: tuple[Matrix, SpatialSolver] | None = None

    def lift(self, vector: Array) -> Array:
        """What the projection takes away. It depends on the boundary values alone."""
        mass, values = self._mass(), np.where(self._free, 0.0, vector)
        if not anywhere(mass.comm, values != 0) or anywhere(mass.comm, ~np.isfinite(values)):
            return values
        if self._solver is None or self._solver[0] is not mass:
            self.close()
            self._solver = (
                mass,
                SpatialSolver(mass, self._free, self._dimension, condition=1.0),
            )
        return values - self._solver[1].solve(mass.apply(values[None])[0])

    def close(self) -> None:
        if self._solver is not None:
            self._solver[1].close()
            self._solver = None


class Lifting:
    def __init__(self, spaces: Spaces, conditions: tuple[fem.DirichletBC | Dirichlet, ...]) -> None:
        layout = spaces.state
        holder = np.full(len(layout.indices), -1)
        for number, condition in enumerate(conditions):
            holder[_dofs(condition)] = number
        holder = holder[: layout.size]
        self.free = holder < 0
        self.projector = projector = Projector(spaces.mass, self.free, spaces.dimension)

        sources = list(spaces.mass.sources)
        by_kind: dict[Kind, list[tuple[Array, Callable[[], Array]]]] = {}
        for number, condition in enumerate(conditions):
            pieces: list[Piece]
            if isinstance(condition, Dirichlet):
                pieces, used = spaces.nodal_pieces(condition.value, layout, condition.space)
            else:
                read = functools.partial(_values, condition, len(layout.indices), layout.size)
                pieces, used = [(Kind(), read)], [spaces.watch.add(id(condition), read)]
            sources += used
            for kind, compute in pieces:
                by_kind.setdefault(kind, []).append((holder == number, compute))

        def lifted(kind: Kind) -> Array:
            return projector.lift(
                np.sum([np.where(mask, compute(), 0.0) for mask, compute in by_kind[kind]], axis=0)
            )

        controlled = [kind for kind in by_kind if kind.control]
        if controlled not in ([], [Kind(control=1)]):
            raise ValueError(
                "A Dirichlet value must be affine in the actuators, with factors that are "
                "constant in time. Other dependence on the control is not supported."
            )
        data: list[Piece] = [
            (kind, functools.partial(lifted, kind)) for kind in by_kind if not kind.control
        ]
        self.values = spaces.series(layout, data, sources)

        def gain() -> Matrix | None:
            if not controlled:
                return None
            block = np.array([lifted(controlled[0]) for _ in unit_values(spaces.forms.control)])
            return Matrix.from_columns(layout, spaces.control, block)

        self.gain = Cached(sources, gain)


def _dofs(condition: fem.DirichletBC | Dirichlet) -> Array:
    if not isinstance(condition, Dirichlet):
        return condition.dof_indices()[0]
    space = condition.space
    assert space is not None
    topology = space.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    facets = topology.index_map(topology.dim - 1)
    outside = (condition.facets < 0) | (condition.facets >= facets.size_local + facets.num_ghosts)
    if anywhere(space.mesh.comm, outside):
        raise ValueError("facets of a Dirichlet condition must be local facet indices of the mesh.")
    blocks, size = (
        fem.locate_dofs_topological(space, topology.dim - 1, condition.facets),
        space.dofmap.bs,
    )
    if not anywhere(space.mesh.comm, len(blocks) > 0):
        raise ValueError(
            "A Dirichlet condition fixes no unknown: its facets are empty on every rank, or "
            "the state's space is discontinuous."
        )
    return (blocks[:, None] * size + np.arange(size)).ravel()


def _values(condition: fem.DirichletBC, with_ghosts: int, owned: int) -> Array:
    values = np.zeros(with_ghosts)
    condition.set(values)
    return values[:owned]
