"""Takes one set of readings into a belief, but for those that are faulty."""

import logging
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.observe.belief import Belief
from mpc_fenicsx.observe.correction import Correction
from mpc_fenicsx.observe.faults import ABSURD, PERSISTENT, Track, too_many
from mpc_fenicsx.observe.gauges import Gauges
from mpc_fenicsx.observe.unknowns import Unknowns
from mpc_fenicsx.parallel import Array

log = logging.getLogger("mpc_fenicsx")

# The factors on the first spread that are tried when the estimate has lost the plant, and the
# standard deviations within which the readings must then lie.
WIDENINGS, PLAUSIBLE = 2.0 ** np.arange(-20, 21), 2.0
# The largest factor for a majority of sensors that repeat themselves, as a dead logger's zeros do;
# and for a minority.
IF_REPEATED, IF_FEW = 4.0, 1.0
SHARES = 0.5 ** np.arange(40)  # Of a correction that would make the model ill posed.


class Corrected(NamedTuple):
    """The belief after some readings. `was_lost` if its spread had to be widened for them."""

    belief: Belief
    unknowns: Array
    track: Track
    wild: Array
    was_lost: bool


class Intake:
    """Computes that, and changes nothing. A lost belief is widened by multiples of `widening`."""

    def __init__(self, gauges: Gauges, unknowns: Unknowns, widening: Tensor) -> None:
        self._gauges, self._unknowns, self._widening = gauges, unknowns, widening
        self._correction = Correction(gauges, unknowns)

    def __call__(
        self,
        last: Belief,
        belief: Belief,
        readings: Array,
        before: Track,
        check: Callable[[], None],
    ) -> Corrected:
        """`belief` is the forecast from the `last` one.

        `check` raises ValueError if the model refuses the present values of the unknowns.
        """
        correction, gauges = self._correction, self._gauges
        scaled = readings.clip(-ABSURD * gauges.noise, ABSURD * gauges.noise) / gauges.noise
        movements = gauges.values(belief.time, belief.mean) - gauges.values(last.time, last.mean)
        track = before.after(scaled, movements / gauges.noise)
        absurd = np.abs(readings) > ABSURD * gauges.noise
        used = ~np.isnan(readings) & (track.stuck == 0) & ~absurd
        tangent, weights, wild = correction.screened(belief, readings, used)
        wider = self._widened(belief, readings, used, track.counted(wild))
        if wider is not None:
            belief = wider
            tangent, weights, wild = correction.screened(belief, readings, used)
        change, wild = weights @ belief.loadings, wild | absurd
        share = self._allowed_share(change, check) if change.any() else 1.0
        return Corrected(
            correction.applied(belief, tangent, weights, share),
            self._unknowns.values + share * change,
            track.counted(wild),
            wild,
            wider is not None,
        )

    def _widened(self, belief: Belief, readings: Array, used: Array, track: Track) -> Belief | None:
        """With the least multiple of the first spread that explains the readings, if one is due."""
        accusers, count = track.accusers()
        if accusers.sum() < too_many(count) or not np.any(accusers & used):
            return None
        most = IF_REPEATED if 2 * accusers.sum() > count else IF_FEW
        most = np.inf if 2 * np.sum(accusers & (track.repeats == 1)) > count else most
        heard = used & (accusers | (track.streaks < PERSISTENT))
        fields, unknowns = self._widening, self._unknowns
        loadings = np.diag(np.where(unknowns.spread > 0, unknowns.spread, unknowns.drift))
        whole = belief.joined(fields, np.zeros((fields.count, len(unknowns))))
        whole = whole.joined(Tensor(fields.layout, len(unknowns)), loadings)
        tangent = self._correction.tangent(whole, readings, np.zeros(whole.rank)).only(heard)
        for factor in WIDENINGS[most >= WIDENINGS]:
            factors = np.repeat(
                [1, factor, min(factor, 1)], [belief.rank, fields.count, len(unknowns)]
            )
            trial = tangent._replace(gains=factors[:, None] * tangent.gains)
            if trial.outliers(PLAUSIBLE).sum() < min(too_many(count), np.sum(accusers & used)):
                return whole.mixed(np.diag(factors))
        return None

    def _allowed_share(self, change: Array, check: Callable[[], None]) -> float:
        """Of a correction. If the model refuses it, it stays well short of what is refused."""
        for share in SHARES:
            try:
                with self._unknowns.set_to(self._unknowns.values + share * change):
                    check()
            except ValueError as error:
                log.info("The unknowns' correction is cut short: %s", error)
            else:
                return 1.0 if share == 1 else float(share / 2)
        return 0.0
