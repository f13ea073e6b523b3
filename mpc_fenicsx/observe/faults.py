"""Which readings are not to be believed, and when the estimate is to blame instead."""

import logging
import warnings
from typing import Any, NamedTuple

import numpy as np

from mpc_fenicsx.parallel import Array

log = logging.getLogger("mpc_fenicsx")

STUCK = 5  # Equal readings in a row. With noise of one last digit that is rare, and harmless.
PERSISTENT = 3  # Wild readings in a row. Fewer are taken for a glitch.
# Sensors fail one by one. If this share of them is wild for long, and at least two, the estimate is
# the more likely to be wrong.
TOO_MANY = 1 / 3
ABSURD = 1e100  # In units of the noise. The square of more would overflow.


class Track(NamedTuple):
    """Each sensor's last reading, how often in a row it has given that one, and a wild one."""

    last: Array
    repeats: Array
    streaks: Array

    @classmethod
    def empty(cls, count: int) -> "Track":
        return cls(np.full(count, np.nan), np.zeros(count), np.zeros(count))

    def after(self, readings: Array) -> "Track":
        is_given = ~np.isnan(readings)
        repeats = np.where(readings == self.last, self.repeats + 1, 1)
        return self._replace(
            last=np.where(is_given, readings, self.last),
            repeats=np.where(is_given, repeats, self.repeats),
        )

    @property
    def stuck(self) -> Array:
        return self.repeats >= STUCK

    @property
    def left_out(self) -> Array:
        """If no sensor moves, the plant may be at rest and the readings coarse."""
        return self.stuck & np.any((self.repeats > 0) & ~self.stuck)

    def counted(self, given: Array, wild: Array) -> "Track":
        return self._replace(streaks=np.where(given, (self.streaks + 1) * wild, self.streaks))

    def witnesses(self, used: Array) -> tuple[Array, Array, int]:
        """The sensors that move, those of them that stay wild, and how many would be too many."""
        alive = used & (self.repeats == 1)
        most = min(max(2, int(np.ceil(TOO_MANY * alive.sum()))), max(alive.sum(), 1))
        return alive, alive & (self.streaks >= PERSISTENT), int(most)


def named(given: Array, track: Track, wild: Array) -> tuple[str, ...]:
    stuck = track.left_out | (track.stuck & wild)
    return tuple(map(str, np.select([~given, stuck, wild], ["missing", "stuck", "wild"], "")))


def report(time: float, readings: Array, wild: Array, before: Track, after: Track) -> None:
    """A glitch is logged. A fault that lasts is also warned of, when it begins."""
    for number in np.flatnonzero(wild & (after.streaks == 1)):
        log.warning(
            "sensors[%d] is wild at t = %g: its reading %g is left out.",
            *(number, time, readings[number]),
        )
    for number in np.flatnonzero(after.stuck & ~before.stuck):
        action = "It is left out until it moves." if after.left_out[number] else "No sensor moves."
        warn(
            f"sensors[{number}] is stuck at t = {time:g}: it has read {readings[number]:g} "
            f"{STUCK} times in a row. {action}"
        )
    lasting = (after.streaks == PERSISTENT) & (before.streaks < PERSISTENT)
    for number in np.flatnonzero(lasting & (after.repeats == 1)):
        warn(
            f"sensors[{number}] has been wild {PERSISTENT} times in a row at t = {time:g}, and is "
            "left out while it is. If it is sound, the model lacks something: raise drift."
        )


def warn(message: Any) -> None:
    log.warning(message)
    warnings.warn(message, RuntimeWarning, stacklevel=5)
