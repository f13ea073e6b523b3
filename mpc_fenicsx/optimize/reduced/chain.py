"""The cure for a surprising initial state: its rational Krylov space.

A basis that takes such a state alone leaves a residual of high rank, which takes some fifty solves
to remove. But all that the state causes is a function of A applied to that one vector.
"""

import functools
import math

import numpy as np

from mpc_fenicsx.discretize.system import System
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.linalg.vectors import Vectors
from mpc_fenicsx.optimize.reduced.basis import Basis
from mpc_fenicsx.optimize.reduced.enrichment import NEW_IN_CHAIN, Enrichment, Lack
from mpc_fenicsx.parallel import Array, total

LINKS_PER_DIGIT = 2.5  # Diffusion needs two to four. A second round costs about three links.
# A chain that gains less than this share of what it should is not what the basis lacks.
LEAST_GAIN = 1 / 4
MOST_VECTORS = 24  # In one round.


class Chain:
    """Adds links to a basis for as long as they lower the residual."""

    def __init__(self, basis: Basis, system: System, enrichment: Enrichment) -> None:
        self._basis, self._system, self._enrichment = basis, system, enrichment
        # Each link must be new beside the others, and not beside the basis.
        self._own = Vectors(system.mass.rows)
        self.links = self._handed = 0
        self._promised = math.inf  # The residual that the last links must have reached.

    @functools.cached_property
    def _weights(self) -> Array:
        """Each component counts in the unit of its initial size; one that starts from zero, not."""
        metric = self._system.states
        weights = metric.free * metric.matrix.diagonal
        squares = metric.components.sums(self._system.initial.dense()[0] ** 2 * weights)
        return weights / np.where(squares > 0, squares, np.inf)[metric.components.labels]

    def lengthen(self, residual: float, aim: float) -> bool:
        """By what this relative residual calls for. Returns False if that will not help."""
        if not residual < self._promised:
            self._promised = 0.0
            return False
        most = -(-MOST_VECTORS // len(self._basis.parts))  # A link adds to every component.
        count = min(math.ceil(LINKS_PER_DIGIT * math.log10(min(residual, 1.0) / aim)), most)
        self._promised = residual * 10 ** (-LEAST_GAIN * count / LINKS_PER_DIGIT)
        return self.add(count)

    def add(self, count: int, is_fast: bool = False) -> bool:
        """So many more links, after the state itself. Returns whether the basis grew.

        Those that are fast take the upper half of the shifts.
        """
        system, own = self._system, self._own
        if not len(own):
            self._append(system.initial.dense())
        shifts = self._enrichment.shifts(system)[::-1]
        shifts = shifts[: -(-len(shifts) // 2)] if is_fast else shifts
        for _ in range(count if len(own) else 0):
            solver = self._enrichment.solver(system, shifts[self.links % len(shifts)])
            if not self._append(solver.solve_all(system.mass.apply(own.array[-1:]))):
                break
            self.links += 1
        new, self._handed = own.array[self._handed :], len(own)
        return self._basis.extend(new, NEW_IN_CHAIN)

    def _append(self, link: Array) -> bool:
        """Arnoldi's step. Only its round-off depends on the product, so a diagonal one serves."""
        known, comm = self._own.array, self._system.mass.comm

        def products(block: Array) -> Array:
            return total(comm, block @ (link[0] * self._weights))

        before = products(link)[0]
        for _ in range(2):
            link = link - products(known) @ known
        if not (after := products(link)[0]) > NEW_IN_CHAIN**2 * before:
            return False
        self._own.append(link / math.sqrt(after))
        return True


def comes_early(system: System, residual: Tensor, sizes: Array) -> bool:
    """Whether most of it lies in the first half of the horizon. That of new data comes last."""
    grid = system.grid
    squares = Lack.of(residual, system.states, sizes, grid.weights).squares
    is_early = np.repeat(grid.times[:-1] < grid.times[0] + grid.length / 2, grid.scheme.size)
    return bool(squares[is_early].sum() > squares.sum() / 2)
