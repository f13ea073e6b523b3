"""What a comparison with the bisected grid says about later optima on the same horizon.

The error in the window has two parts. One arises there, and the optimum's jumps show it. The
other comes from later intervals: each passes on some share of its own error. A comparison measures
their sum, and so bounds the share of each. The bounds hold for as long as the operators do.
"""

from dataclasses import dataclass

import numpy as np

from mpc_fenicsx.adapt.goal import Comparison
from mpc_fenicsx.adapt.trial import Trial
from mpc_fenicsx.parallel import Array
from mpc_fenicsx.timegrid.panels import SAME_TIME

# Errors can cancel, or pass to other modes. So an interval whose error has grown by this factor is
# compared again, however little it seemed to pass on.
MOST_GROWTH = 30


@dataclass(frozen=True)
class Certificate:
    """Computes the error in the window from a later optimum's jumps.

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
        trial: Trial,
        comparison: Comparison,
        longest: float,
        tol: float,
        earlier: "Certificate | None",
    ) -> "Certificate":
        """For windows up to `longest`. It adds to an `earlier` one for the same operators."""
        passed_on, each = comparison.passed_on(longest), trial.each
        if not trial.is_steady:
            passed_on = max(passed_on, comparison.estimate)
        influences = passed_on / np.maximum(each, max(passed_on, np.finfo(float).tiny))
        trusted = np.maximum(MOST_GROWTH * each, tol)
        if earlier is not None and trial.is_steady:
            known, believed = earlier.on(trial.offsets, tol)
            is_better = (known < influences) & (believed > trusted)
            influences = np.where(is_better, known, influences)
            trusted = np.where(is_better, believed, trusted)
        factor = comparison.estimate / max(trial.inside, tol / MOST_GROWTH)
        return cls(max(factor, 1.0), trial.offsets, influences, trusted)

    def estimate(self, trial: Trial, tol: float) -> float:
        """Infinite where it cannot tell."""
        if not trial.is_steady and not np.array_equal(trial.offsets, self.offsets):
            return np.inf
        (influences, trusted), sources = self.on(trial.offsets, tol), trial.sources
        if (sources > trusted).any():
            return np.inf
        passed_on = (influences * sources).max()
        return float(max(self.factor * trial.inside, trial.inside, passed_on))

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
