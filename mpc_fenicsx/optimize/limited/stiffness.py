"""How stiff the soft limits are. Every solver comes to the same stiffness, and so the same plan.

A soft limit costs the square of its violation. It is stiffened until it is met. One that cannot be
met is left where its force far outweighs the cost, but does not drown that in round-off.
Stiffnesses are powers of ten, relative to the cost of moving the state; violations are relative
to the size of what is limited.
"""

import numpy as np

from mpc_fenicsx.optimize.common.settings import BOUND_TOLERANCE
from mpc_fenicsx.parallel import Array

USUAL, HARDEST = 1e8, 1e14  # What meets most limits, and what any solver can still take.
# A violation is given up once both its force and its price are so many times the cost's.
HOPELESS_FORCE, HOPELESS_PRICE = 1e6, 1e4
UNMET = 0.5 * BOUND_TOLERANCE  # Leaves room for the solver's own error.
MARGIN = 30  # Stiffening aims this far below the tolerance, so that once is enough.


def _power_below(values: Array) -> Array:
    return 10.0 ** np.floor(np.log10(values))


def _affordable(violations: Array) -> Array:
    violations = np.maximum(violations, UNMET)
    most = np.maximum(HOPELESS_FORCE / violations, HOPELESS_PRICE / violations**2)
    return _power_below(np.minimum(most, HARDEST))


class Stiffness:
    """The `values` of one limit's components during one solve."""

    def __init__(self, values: Array) -> None:
        self.values, self._most = values, np.full(len(values), HARDEST)

    def soften(self, violations: Array) -> bool:
        """As if those could not be removed. Returns whether that changes anything."""
        before, self.values = self.values, np.minimum(self.values, _affordable(violations))
        return bool(np.any(self.values < before))

    def adjust(self, violations: Array) -> bool:
        """To the violations at an optimum. Returns whether that changes anything."""
        before, affordable = self.values, _affordable(violations)
        self._most = np.where(affordable < before, affordable, self._most)
        needed = _power_below(
            before * np.where(violations > UNMET, MARGIN * violations / UNMET, 1.01)
        )
        self.values = np.minimum(np.minimum(needed, affordable), self._most)
        return bool(np.any(self.values != before))
