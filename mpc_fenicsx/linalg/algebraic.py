"""What is known of a system M y_t + A y = f whose M is singular."""

from dataclasses import dataclass

import numpy as np

from mpc_fenicsx.linalg.components import spectral_radius
from mpc_fenicsx.linalg.matrix import Matrix
from mpc_fenicsx.parallel import Array


@dataclass(frozen=True, eq=False)
class Algebraic:
    """The equations and the unknowns that have no time derivative.

    Attributes:
        rows, columns: For each owned unknown, whether its row or its column of M is zero.
        is_hidden: Whether M is singular beyond those, as with the rate of a difference.
        components: Those that have no mass of their own.
        multipliers: Those of them that are absent from their own equation, as a pressure is.
        constrained: The components that those equations constrain, as the velocity.
        floating: The components whose level no equation fixes. One unknown of each is pinned.
        couplings: The blocks of A between the multipliers and what they constrain.
        smoothness: About the ratio of a first derivative's least gain to its largest.
        time: The horizon for which the metric can stand in for the missing mass.
    """

    rows: Array
    columns: Array
    is_hidden: bool
    components: Array
    multipliers: Array
    constrained: Array
    floating: Array
    couplings: Matrix
    smoothness: float
    time: float

    @property
    def pushed(self) -> Array:
        """The unknowns that follow from the others' acceleration, as a pressure does."""
        labels = self.couplings.rows.components.labels
        return self.multipliers[labels] | (self.columns & ~self.rows)

    def pooled(self, sizes: Array) -> Array:
        """What a time step's errors are relative to.

        One part of a velocity may vanish, and a multiplier follows from the others.
        """
        shared = np.where(self.constrained, sizes[self.constrained].max(initial=0), sizes)
        return np.where(self.multipliers, np.inf, shared)

    def inertia(self, horizon: float) -> Array:
        """The mass, in the metric, that would resist a load over the horizon as these do."""
        share = horizon / self.time
        return np.where(self.multipliers, share**2 / (1 + share), share)


def eliminated_rate(table: Array, masses: Array, is_algebraic: Array) -> float:
    """About the fastest rate that passes through algebraic components, as that of Cahn-Hilliard.

    `table` has the norms of A's blocks.
    """
    own = np.diag(table)
    through, kept = is_algebraic & (own > 0), ~is_algebraic
    detour = table[np.ix_(kept, through)] / own[through] @ table[np.ix_(through, kept)]
    return spectral_radius(detour / masses[kept, None])
