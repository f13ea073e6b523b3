"""A small space that holds solutions found elsewhere, by proper orthogonal decomposition."""

import numpy as np

from mpc_fenicsx.discretize.system import System
from mpc_fenicsx.linalg.metric import Metric
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.optimize.common.factors import Factors
from mpc_fenicsx.optimize.common.scales import FINEST_COMPARED, Scales, ratios
from mpc_fenicsx.optimize.common.solution import Solution
from mpc_fenicsx.optimize.reduced.basis import FIRST_PASS, Basis, leading_directions
from mpc_fenicsx.optimize.reduced.space import ReducedSpace
from mpc_fenicsx.parallel import Array
from mpc_fenicsx.timegrid.schemes import Grid

# The space is compressed once it passes LEAST_CAP and has gained HEADROOM vectors, to at most
# MOST_RANK: its solves are repeated in each round of refinement, and must stay cheap.
LEAST_CAP, HEADROOM, MOST_RANK = 40, 10, 80
MOST_DIRECTIONS = 24  # From one field, so that one solution cannot crowd out the others.
# In units of the accuracy: the smallest direction that is added, since several such are left
# out; the smallest that a compression keeps; and the tolerance for the initial state.
ADDED, KEPT, INITIAL = 0.2, 1e-2, 10


class PodSpace:
    """A space in which recent solutions have a relative projection error of `accuracy`."""

    def __init__(self, metric: Metric, factors: Factors, accuracy: float) -> None:
        self.space = ReducedSpace(Basis(metric), factors)
        self._accuracy, self._cap = accuracy, LEAST_CAP

    def add_initial_state(self, initial: Tensor, grid: Grid) -> None:
        self.space.add_initial_state(initial, grid, INITIAL * self._accuracy)

    def add_solution(self, system: System, solution: Solution) -> float:
        """Returns the relative projection error that it had before."""
        basis, roots = self.space.states, np.sqrt(system.grid.weights)
        scales = Scales(system, solution.fields, self._accuracy, FINEST_COMPARED)
        pairs = zip(solution.fields[::2], (scales.state, scales.adjoint), strict=True)
        fields = [(field.scaled(roots), sizes) for field, sizes in pairs if not field.is_zero]
        errors = [self._add(*field) for field in fields[: 1 if solution.rough_adjoint else 2]]
        basis.add_snapshots(*(basis.coordinates(field) for field, _ in fields))
        basis.detail = scales.detail
        if len(basis) > self._cap:
            self.space.compress(KEPT * self._accuracy, MOST_RANK)
            self._cap = max(LEAST_CAP, len(basis) + HEADROOM)
        return max(errors, default=0.0)

    def _add(self, field: Tensor, sizes: Array) -> float:
        basis, metric = self.space.states, self.space.states.metric
        inside = basis.coordinates(field)
        outside = metric.squares(field).sum(axis=0) - basis.by_component((inside**2).sum(axis=0))
        error = float(ratios(np.sqrt(np.maximum(outside, 0)), sizes, 0.0, 0.0).max())
        if error > self._accuracy:
            rest, units = (
                field - Tensor.spanned(basis.vectors, inside),
                np.where(sizes > 0, sizes, np.inf),
            )
            weights = (
                np.ones(field.count),
                metric.matrix.diagonal / units[metric.components.labels] ** 2,
            )
            floor = ADDED * self._accuracy
            directions = leading_directions(rest, *weights, FIRST_PASS, floor, MOST_DIRECTIONS)
            basis.extend(directions, FIRST_PASS)
        return error
