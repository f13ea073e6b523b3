"""What a comparison with the bisected grid says about later optima on the same horizon.

The error in the window has two parts. One arises there, and the optimum's jumps show it. The
other comes from later intervals: each passes on some share of its own error. A comparison measures
their sum, and so bounds the share of each. The bounds hold for as long as the operators do.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mpc_fenicsx.adapt.goal import Comparison
from mpc_fenicsx.parallel import Array
from mpc_fenicsx.timegrid.panels import SAME_TIME

# Errors can cancel, or pass to other modes. So an interval whose error has grown by the first
# factor is compared again, however little it seemed to pass on. The second is for a problem that is
# not steady: there a growing error may come with other active limits, and pass on far more.
MOST_GROWTH, MOST_GROWTH_IF_UNSTEADY = 30, 3


class Signs(NamedTuple):
    """The relative errors that an optimum's jumps show, on the grid `offsets`."""

    offsets: Array
    window: float
    inside: float  # Over the window.
    each: Array  # The root mean square on each interval.
    is_steady: bool  # Whether the optimum is the same linear function of the data in every step.

    @property
    def beyond(self) -> Array:
        return self.each * (self.offsets[1:] > self.window * (1 + SAME_TIME))


@dataclass(frozen=True)
class Certificate:
    """Computes the error in the window from `Signs`.

    `factor` is that from the jumps in the window to the whole error there. `influences` are the
    shares that the intervals of `offsets` pass on at most, and `trusted` the errors up to which
    that is believed.
    """

    factor: float
    offsets: Array
    influences: Array
    trusted: Array

    @classmethod
    def of(
        cls,
        signs: Signs,
        comparison: Comparison,
        longest: float,
        tol: float,
        earlier: "Certificate | None",
    ) -> "Certificate":
        """For windows up to `longest`. It adds to an `earlier` one for the same operators."""
        passed_on, each = comparison.passed_on(longest), signs.each
        influences = passed_on / np.maximum(each, max(passed_on, np.finfo(float).tiny))
        trusted = np.maximum(each * (MOST_GROWTH if signs.is_steady else MOST_GROWTH_IF_UNSTEADY), tol)
        if earlier is not None and signs.is_steady:
            known, believed = earlier.on(signs.offsets, tol)
            is_better = (known < influences) & (believed > trusted)
            influences = np.where(is_better, known, influences)
            trusted = np.where(is_better, believed, trusted)
        factor = comparison.estimate / max(signs.inside, tol / MOST_GROWTH)
        return cls(max(factor, 1.0), signs.offsets, influences, trusted)

    def estimate(self, signs: Signs, tol: float) -> float:
        """Infinite where it cannot tell."""
        if not signs.is_steady and not np.array_equal(signs.offsets, self.offsets):
            return np.inf
        (influences, trusted), beyond = self.on(signs.offsets, tol), signs.beyond
        if ((beyond if signs.is_steady else signs.each) > trusted).any():
            return np.inf
        passed_on = (influences * beyond).max()
        return float(max(self.factor * signs.inside, np.hypot(signs.inside, passed_on)))

    def on(self, offsets: Array, tol: float) -> tuple[Array, Array]:
        """A part of an interval passes on no more than the whole; a longer one, perhaps all."""
        if offsets is self.offsets:
            return self.influences, self.trusted
        margin = SAME_TIME * np.diff(offsets)
        first, last = (
            self.offsets[1:-1].searchsorted(ends)
            for ends in (offsets[:-1] + margin, offsets[1:] - margin)
        )
        is_part = first == last
        return np.where(is_part, self.influences[first], 1), np.where(
            is_part, self.trusted[first], tol
        )
