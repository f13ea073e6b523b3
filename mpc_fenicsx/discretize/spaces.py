"""The unknowns of the state and of the control, and how they are spread over the ranks."""

import math

import numpy as np
from dolfinx import fem

from mpc_fenicsx.linalg.layout import Layout
from mpc_fenicsx.model.problem import Problem
from mpc_fenicsx.parallel import anywhere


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

    def layouts(self, variables: str) -> tuple[Layout, ...]:
        return tuple(self.state if variable == "y" else self.control for variable in variables)


def _numbered_alike(one: fem.FunctionSpace, other: fem.FunctionSpace) -> bool:
    maps = one.dofmap.index_map, other.dofmap.index_map
    alike = (
        one.ufl_element() == other.ufl_element()
        and np.array_equal(one.dofmap.list, other.dofmap.list)
        and maps[0].size_local == maps[1].size_local
        and np.array_equal(maps[0].ghosts, maps[1].ghosts)
    )
    return not anywhere(one.mesh.comm, not alike)
