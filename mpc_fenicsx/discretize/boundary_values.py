"""Dirichlet conditions as values at the fixed unknowns."""

import functools
from collections.abc import Callable

import numpy as np
from dolfinx import fem

from mpc_fenicsx.discretize.assembly import unit_values
from mpc_fenicsx.discretize.discretizer import Discretizer, Piece
from mpc_fenicsx.discretize.watch import Cached, Input
from mpc_fenicsx.model.boundary import Dirichlet
from mpc_fenicsx.model.separation import Kind
from mpc_fenicsx.parallel import Array, anywhere


class BoundaryValues:
    """Computes y = values(t) + u @ gain at the unknowns that are not `free`.

    Both are zero at the free ones. `gain` has a row for each actuator, or is None.
    """

    def __init__(
        self, discretizer: Discretizer, conditions: tuple[fem.DirichletBC | Dirichlet, ...]
    ) -> None:
        layout, actuators = discretizer.spaces.state, discretizer.splitter.control
        holder = np.full(len(layout.indices), -1)
        for number, condition in enumerate(conditions):
            holder[_dofs(condition)] = number
        holder = holder[: layout.size]
        self.free = holder < 0

        inputs: list[Input] = []
        by_kind: dict[Kind, list[tuple[Array, Callable[[], Array]]]] = {}
        for number, condition in enumerate(conditions):
            pieces: list[Piece]
            if isinstance(condition, Dirichlet):
                pieces, used = discretizer.nodal_pieces(condition.value, layout, condition.space)
            else:
                read = functools.partial(_values, condition, len(layout.indices), layout.size)
                pieces, used = [(Kind(), read)], [discretizer.watch.add(id(condition), read)]
            inputs += used
            for kind, compute in pieces:
                by_kind.setdefault(kind, []).append((holder == number, compute))

        def joined(kind: Kind) -> Array:
            return np.sum(
                [np.where(mask, compute(), 0.0) for mask, compute in by_kind[kind]], axis=0
            )

        controlled = [kind for kind in by_kind if kind.control]
        if controlled not in ([], [Kind(control=1)]):
            raise ValueError(
                "A Dirichlet value must be affine in the actuators, with factors that are "
                "constant in time. Other dependence on the control is not supported."
            )
        data: list[Piece] = [
            (kind, functools.partial(joined, kind)) for kind in by_kind if not kind.control
        ]
        self.values = discretizer.series(layout, data, inputs)

        def gain() -> Array | None:
            if not controlled:
                return None
            return np.array([joined(controlled[0]) for _ in unit_values(actuators)])

        self.gain = Cached(inputs, gain)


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
