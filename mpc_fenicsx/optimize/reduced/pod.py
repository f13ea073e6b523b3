"""A small space that holds solutions found elsewhere, by proper orthogonal decomposition."""

import numpy as np

from mpc_fenicsx.discretize.system import System
from mpc_fenicsx.linalg.metric import Metric
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.optimize.common.factors import Factors
from mpc_fenicsx.optimize.common.solution import Solution
from mpc_fenicsx.optimize.reduced.basis import FIRST_PASS, Basis, leading_directions
from mpc_fenicsx.optimize.reduced.space import ReducedSpace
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
        fields = [field.scaled(roots) for field in solution.fields[::2] if not field.is_zero]
        errors = [self._add(field) for field in fields[: 1 if solution.rough_adjoint else 2]]
        basis.add_snapshots(*map(basis.coordinates, fields))
        if len(basis) > self._cap:
            self.space.compress(KEPT * self._accuracy, MOST_RANK)
            self._cap = max(LEAST_CAP, len(basis) + HEADROOM)
        return max(errors, default=0.0)

    def _add(self, field: Tensor) -> float:
        basis = self.space.states
        whole, inside = basis.metric.squares(field).sum(), basis.coordinates(field)
        error = float(np.sqrt(max(1 - np.sum(inside**2) / whole, 0.0))) if whole else 0.0
        if error > self._accuracy:
            rest = field - Tensor.spanned(basis.vectors, inside)
            weights = np.ones(field.count), basis.metric.matrix.diagonal
            floor = ADDED * self._accuracy * np.sqrt(whole)
            directions = leading_directions(rest, *weights, FIRST_PASS, floor, MOST_DIRECTIONS)
            basis.extend(directions, FIRST_PASS)
        return error
