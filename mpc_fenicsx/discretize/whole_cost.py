"""The cost as the user wrote it. Multiplied out, (p - 101325)² loses ten of its sixteen digits."""

import functools

import numpy as np
import ufl
from dolfinx import fem

from mpc_fenicsx.discretize.assembly import Assembler
from mpc_fenicsx.discretize.discretizer import Discretizer
from mpc_fenicsx.discretize.sampling import Sampling
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.model.forms import split_by_control
from mpc_fenicsx.model.problem import Problem
from mpc_fenicsx.parallel import Array
from mpc_fenicsx.timegrid.piecewise import Piecewise


class WholeCost:
    """Computes the cost by one assembly for each point in time. It is compiled on first use."""

    def __init__(self, problem: Problem, discretizer: Discretizer) -> None:
        self._discretizer, splitter = discretizer, discretizer.splitter
        self._cost, self._terminal, self._control = (
            problem.cost,
            problem.terminal_cost,
            problem.control,
        )
        self._time = fem.Constant(splitter.domain, 0.0)
        self._stand_ins = {
            problem.state: splitter.state,
            problem.control: splitter.control,
            problem.time: self._time,
        }

    @functools.cached_property
    def _assemblers(self) -> list[Assembler | None]:
        """For the terms without the control, those with it, and the terminal cost."""
        splitter = self._discretizer.splitter
        forms = (
            *split_by_control(splitter.with_rules(self._cost), self._control),
            self._terminal and splitter.with_rules(self._terminal),
        )
        return [form and Assembler(ufl.replace(form, self._stand_ins), (), []) for form in forms]

    def integrals(
        self, sampling: Sampling, y: Tensor, u: Tensor, with_terminal: bool
    ) -> tuple[Array, Array, float]:
        """In the order of `CostIntegrals`."""
        grid, (*running, terminal) = sampling.grid, self._assemblers
        fields = Piecewise.on(grid, y), Piecewise.on(grid, u)

        def values(time: float, assemblers: list[Assembler | None]) -> list[float]:
            self._time.value = time
            self._discretizer.show(*(field.vector(time) for field in fields))
            return [assembler.number() if assembler else 0.0 for assembler in assemblers]

        if grid.scheme.averages_data:
            parts = sampling.integrals(
                np.array([values(t, running) for t in sampling.times[: sampling.size]])
            )
        else:
            parts = grid.steps[:, None] * [
                values(t, running) for t in sampling.times[sampling.size :]
            ]
        return (
            parts[:, 0],
            parts[:, 1],
            values(sampling.times[-1], [terminal])[0] if with_terminal else 0.0,
        )
