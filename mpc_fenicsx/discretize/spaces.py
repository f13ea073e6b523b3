"""The unknowns of the state and of the control, and how they are spread over the ranks."""

import functools
import math

import numpy as np
from dolfinx import fem

from mpc_fenicsx.linalg.components import scalar_parts
from mpc_fenicsx.linalg.layout import Layout
from mpc_fenicsx.model.problem import Problem
from mpc_fenicsx.parallel import Array, anywhere


class Spaces:
    """The layouts of the `state`, the `control` and a plain `number`.

    `actuators` counts those, and is 0 if the control is a field.
    """

    def __init__(self, problem: Problem) -> None:
        self.space, self.control_space = problem.space, problem.control_space
        self.comm, self.dimension = self.space.mesh.comm, self.space.mesh.topology.dim
        self.state, self.number = Layout.of_space(self.space), Layout.local(1)
        self.has_actuators = self.control_space is None
        self.actuators = math.prod(problem.control.ufl_shape) if self.has_actuators else 0
        if self.control_space is None:
            self.control = Layout.of_actuators(self.comm, self.actuators)
        elif _numbered_alike(self.space, self.control_space):
            self.control = self.state
        else:
            self.control = Layout.of_space(self.control_space)

    @functools.cached_property
    def coordinates(self) -> Array:
        """Of each of this rank's unknowns of the state. The first use is collective."""
        points = np.zeros((len(self.state.indices), 3))
        for part in scalar_parts(self.space):
            space, dofs = (part, None) if part is self.space else part.collapse()
            dofs = np.arange(len(points)) if dofs is None else np.ravel(dofs)
            points[dofs] = space.tabulate_dof_coordinates()
        return points[: self.state.size, : self.space.mesh.geometry.dim]

    def layouts(self, variables: str) -> tuple[Layout, ...]:
        return tuple(self.control if variable == "u" else self.state for variable in variables)


def _numbered_alike(one: fem.FunctionSpace, other: fem.FunctionSpace) -> bool:
    maps = one.dofmap.index_map, other.dofmap.index_map
    alike = (
        one.ufl_element() == other.ufl_element()
        and np.array_equal(one.dofmap.list, other.dofmap.list)
        and maps[0].size_local == maps[1].size_local
        and np.array_equal(maps[0].ghosts, maps[1].ghosts)
    )
    return not anywhere(one.mesh.comm, not alike)
