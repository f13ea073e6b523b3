"""Which readings are not to be believed, and when the estimate is to blame instead."""

import logging
import warnings
from typing import Any, NamedTuple

import numpy as np

from mpc_fenicsx.parallel import Array

log = logging.getLogger("mpc_fenicsx")

STUCK = 5  # Equal readings in a row. Fewer may be chance.
PERSISTENT = 3  # Wild readings in a row. Fewer are taken for a glitch.
# Sensors fail one by one. If this share of them is wild for long, and at least two, the estimate is
# the more likely to be wrong.
TOO_MANY = 1 / 3
ABSURD = 1e100  # In units of the noise. The square of more would overflow.
OVERDUE = 3  # A sensor that is silent for so many of its last intervals counts as gone.
KEPT_VALUES = 8  # Of each sensor, to tell whether it rounds.
# A sensor rounds if its values lie on a lattice to within this share of its step, and the step is
# at least that share of the noise. The closest two values may be so many steps apart.
OFF_LATTICE, COARSE, MOST_STEPS_APART = 0.1, 0.3, 8
# Movements, in units of the noise, that are neither noise nor the dither of a rounded reading.
DUE, STIR = 5, 10


class Track(NamedTuple):
    """What is known of each sensor. Values are in units of its noise, and times in updates.

    Attributes:
        values: Its latest, without repeats and with the newest last.
        repeats, streaks: How often in a row it has given the newest one, and a wild one.
        stuck: It is left out until its value changes.
        ages, intervals: The time since its last reading, and between its last two.
        due: How far the forecasts have moved it since its value last changed.
        stirred: Whether another sensor has clearly moved since then.
        anchors: Its value when it last did so itself.
    """

    values: Array
    repeats: Array
    streaks: Array
    stuck: Array
    ages: Array
    intervals: Array
    due: Array
    stirred: Array
    anchors: Array

    @classmethod
    def empty(cls, count: int) -> "Track":
        zeros = {name: np.zeros(count) for name in cls._fields}
        values = np.full((count, KEPT_VALUES), np.nan)
        return cls(**zeros | {"values": values, "anchors": values[:, 0]})

    @property
    def steps(self) -> Array:
        """To which each one rounds: 0 if it does not, and NaN if that is not known yet."""
        return np.array([_step(row) for row in self.values])

    @property
    def never_repeat(self) -> Array:
        """Those that do not round. One of which that is not known is taken to be like most."""
        steps = self.steps
        return (steps == 0) | (np.isnan(steps) & (2 * np.sum(steps == 0) >= len(steps)))

    def after(self, readings: Array, movements: Array) -> "Track":
        """Before the readings are screened. The forecast has moved each by its `movements`."""
        given = ~np.isnan(readings)
        is_new = given & (readings != self.values[:, -1])
        values = np.column_stack([self.values[:, 1:], readings])
        track = self._replace(
            values=np.where(is_new[:, None], values, self.values),
            repeats=self.repeats * ~is_new + given,
            stuck=self.stuck * ~is_new,
            ages=(self.ages + 1) * ~given,
            intervals=np.where(given & (self.repeats > 0), self.ages + 1, self.intervals),
            due=np.where(is_new, 0, self.due + np.nan_to_num(movements)),
            stirred=self.stirred * ~is_new,
        )
        if track.repeats.max() < STUCK:
            return track
        # One that rounds repeats itself for as long as the plant rests.
        is_late = (track.stirred > 0) & (np.abs(track.due) > DUE + 2 * np.nan_to_num(track.steps))
        is_stuck = (track.repeats >= STUCK) & (track.never_repeat | is_late)
        return track._replace(stuck=np.maximum(track.stuck, is_stuck))

    def counted(self, wild: Array) -> "Track":
        """Once it is known which of the readings are wild."""
        given, values = self.ages == 0, self.values[:, -1]
        streaks = np.where(given, (self.streaks + 1) * wild, self.streaks)
        distances = np.abs(values - self.anchors) * ~wild
        stirs = distances > STIR
        stirs[stirs] = distances[stirs] > STIR + 2 * np.nan_to_num(
            list(map(_step, self.values[stirs]))
        )
        return self._replace(
            streaks=streaks,
            stuck=np.maximum(self.stuck, (self.repeats >= STUCK) & (streaks >= PERSISTENT)),
            stirred=np.maximum(self.stirred, stirs.sum() > stirs),
            anchors=np.where(stirs | np.isnan(self.anchors), values, self.anchors),
        )

    def accusers(self) -> tuple[Array, int]:
        """The sensors that stay wild and yet seem sound, and the number of all that seem so."""
        is_gone = (self.intervals > 0) & (self.ages > OVERDUE * self.intervals)
        is_sound = (self.repeats > 0) & (self.stuck == 0) & ~is_gone
        wild = is_sound & (self.streaks >= PERSISTENT)
        if np.any(wild & (self.repeats > 1)):
            # One that froze before it went wild tells nothing of the plant.
            is_fresh = (self.repeats == 1) | ((self.repeats <= self.streaks) & ~self.never_repeat)
            is_sound, wild = is_sound & (is_fresh | ~wild), wild & is_fresh
        return wild, int(is_sound.sum())


def _step(values: Array) -> float:
    values = values[~np.isnan(values)]
    if len(values) < 3:  # Any two lie on a lattice.
        return np.nan
    distinct = np.unique(values)
    offsets, closest = distinct[1:] - distinct[0], np.diff(distinct).min()
    counts = np.round(np.outer(np.arange(1, MOST_STEPS_APART + 1), offsets / closest))
    steps = offsets[-1] / counts[:, -1]
    # Rounding adds a noise of step / √12, so a far larger step is a smooth ramp's.
    allowed = OFF_LATTICE * np.minimum(steps, np.sqrt(12))
    fits = np.abs(offsets - steps[:, None] * counts).max(axis=1) <= allowed
    return float(steps[fits & (steps >= COARSE)].max(initial=0))


def too_many(count: int) -> int:
    """Of so many sensors."""
    return min(max(2, int(np.ceil(TOO_MANY * count))), max(count, 1))


def named(track: Track, wild: Array) -> tuple[str, ...]:
    kinds = [track.ages > 0, track.stuck > 0, wild]
    return tuple(map(str, np.select(kinds, ["missing", "stuck", "wild"], "")))


def report(time: float, readings: Array, wild: Array, before: Track, after: Track) -> None:
    """A glitch is logged. A fault that lasts is also warned of, when it begins."""
    for number in np.flatnonzero(wild & (after.streaks == 1)):
        log.warning(
            "sensors[%d] is wild at t = %g: its reading %g is left out.",
            *(number, time, readings[number]),
        )
    for number in np.flatnonzero(after.stuck > before.stuck):
        warn(
            f"sensors[{number}] is stuck at t = {time:g}: it has given one reading "
            f"{after.repeats[number]:g} times in a row. It is left out until it moves."
        )
    lasting = (after.streaks == PERSISTENT) & (before.streaks < PERSISTENT)
    for number in np.flatnonzero(lasting & (after.stuck == 0)):
        warn(
            f"sensors[{number}] has been wild {PERSISTENT} times in a row at t = {time:g}, and is "
            "left out while it is. If it is sound, the estimate is wrong there: raise drift."
        )


def warn(message: Any) -> None:
    log.warning(message)
    warnings.warn(message, RuntimeWarning, stacklevel=5)
