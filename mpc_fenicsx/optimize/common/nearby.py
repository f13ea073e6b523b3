"""The operators that approximate solves use, which outlast a small change of a Constant."""

from dataclasses import replace

import numpy as np

from mpc_fenicsx.discretize.system import System
from mpc_fenicsx.linalg.matrix import Matrix
from mpc_fenicsx.linalg.operator import Operator, is_steady
from mpc_fenicsx.linalg.stand_in import StandIn

NEAR = 0.1  # A preconditioner hardly feels this share, as with the rounding of its shifts.


class Nearby:
    """Gives for a system's operators those of an earlier one, while they are within `share`."""

    def __init__(self, share: float = NEAR) -> None:
        self._share = share
        self._operator, self._mass, self._rate = (StandIn(share) for _ in range(3))

    def renew(self) -> None:
        for stand_in in (self._operator, self._mass, self._rate):
            stand_in.renew()

    def operator(self, system: System) -> Operator:
        """For A. Terms that vary in time are left as they are."""
        A = system.dynamics.A
        steady = [(float(c[0]), matrix) for c, matrix in A.shared if is_steady(c)]
        kept = self._operator(steady, (self._share / system.grid.length, system.mass))
        if kept == steady:
            return A
        terms = ((np.full(system.grid.count, c), matrix) for c, matrix in kept)
        shared = tuple(next(terms) if is_steady(term[0]) else term for term in A.shared)
        return replace(A, shared=shared)

    def mass(self, system: System) -> Matrix:
        return self._mass.matrix(system.mass)

    def rate(self, system: System, rate: float) -> float:
        """For a multiple of the mass that is added to A."""
        return self._rate([(rate, self.mass(system))])[0][0]
