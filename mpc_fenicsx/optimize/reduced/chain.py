"""The cure for a surprising initial state: its rational Krylov space.

A basis that takes such a state alone leaves a residual of high rank, which takes some fifty solves
to remove. But all that the state causes is a function of A applied to that one vector.
"""

import math

from mpc_fenicsx.discretize.system import System
from mpc_fenicsx.optimize.reduced.basis import Basis
from mpc_fenicsx.optimize.reduced.enrichment import NEW_IN_CHAIN, Enrichment

LINKS_PER_DIGIT = 2.5  # Diffusion needs two to four. A second round costs about three links.
# A chain that gains less than this share of what it should is not what the basis lacks.
LEAST_GAIN = 1 / 4
MOST_VECTORS = 24  # In one round.


class Chain:
    """Adds links to a basis for as long as they lower the residual."""

    def __init__(self, basis: Basis, system: System, enrichment: Enrichment) -> None:
        self._basis, self._system, self._enrichment = basis, system, enrichment
        self._own = basis.empty()  # Each link must be new beside the others, not the basis.
        self._links = self._handed = 0
        self._promised = math.inf  # The residual that the last links must have reached.

    def lengthen(self, residual: float, aim: float) -> bool:
        """By what this relative residual calls for. Returns False if that will not help."""
        system, own = self._system, self._own
        if not residual < self._promised:
            self._promised = 0.0
            return False
        if not self._links:
            own.extend(system.initial.dense(), 0.0)
        digits = math.log10(min(residual, 1.0) / aim)
        most = -(-MOST_VECTORS // len(own.parts) ** 2)  # Each component loads all the others.
        count = min(math.ceil(LINKS_PER_DIGIT * digits), most)
        self._promised = residual * 10 ** (-LEAST_GAIN * count / LINKS_PER_DIGIT)
        shifts = self._enrichment.shifts(system)[::-1]
        for _ in range(count if len(own) else 0):
            latest = dict(zip(own.labels, range(len(own)), strict=True))
            load = system.mass.apply(own.vectors.array[list(latest.values())])
            solver = self._enrichment.solver(system, shifts[self._links % len(shifts)])
            own.extend(solver.solve_all(load), NEW_IN_CHAIN)
            self._links += 1
        new, self._handed = own.vectors.array[self._handed :], len(own)
        return self._basis.extend(new, NEW_IN_CHAIN)
