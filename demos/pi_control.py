"""A PI controller for the heated part. `pi_tuning.py` finds its gains.

Each heater follows the thermocouple in its zone, with gains of its own. It also has what a good
engineer would add: anti-windup, feedforward, a set point that ramps ahead of the schedule, and an
override that cuts the power as the heater's own thermocouple nears the limit.
"""

from typing import Any, NamedTuple

import numpy as np
from heater import MOST_POWER, SWITCHES, TARGETS

PERIOD = 0.05
# One thermocouple on each heater, and one amid each zone.
PLACES = [(0.28, 0.23), (0.28, 0.77), (1.67, 0.22), (1.73, 0.76), (0.66, 0.5), (1.365, 0.625)]
NOISE = 0.005  # Half a kelvin, if the first target is 100 K above the room.
ON_HEATERS, IN_THEIR_ZONES = [0, 1, 2, 3], [4, 4, 5, 5]


class Gains(NamedTuple):
    """Each has one number for each heater."""

    proportional: Any
    integral: Any
    feedforward: Any
    override: Any  # The most power, for each degree below the ceiling.
    ceiling: Any
    unwinding: Any  # The share of the clipped power that leaves the integral in one period.
    lead: Any  # How long before the schedule the set point is half way.
    ramp: Any  # How long it takes for the whole way.


TUNED = Gains(
    proportional=np.array([42.72, 38.11, 32.25, 35.99]),
    integral=np.array([120.5, 96.46, 32.57, 99.48]),
    feedforward=np.array([-8.487, -9.427, -5.116, 0.7805]),
    override=np.array([117.5, 110.9, 181.3, 75.05]),
    ceiling=np.array([1.499, 1.504, 1.607, 1.409]),
    unwinding=np.array([0.7804, 0.5963, 0.03531, 0.9106]),
    lead=np.array([0.1643, 0.209, 0.2643, 0.1431]),
    ramp=np.array([0.6034, 0.5506, 0.4936, 0.5227]),
)


class PI:
    def __init__(self, gains: Gains) -> None:
        self.gains, self.integrals = gains, 0.0

    def powers(self, t: float, readings: np.ndarray) -> np.ndarray:
        gains, target = self.gains, TARGETS[0]
        for switch, change in zip(SWITCHES[1:], np.diff(TARGETS), strict=True):
            target = target + change * np.clip((t + gains.lead - switch) / gains.ramp + 0.5, 0, 1)
        errors = target - readings[..., IN_THEIR_ZONES]
        wanted = gains.feedforward * target + gains.proportional * errors + self.integrals
        allowed = gains.override * (gains.ceiling - readings[..., ON_HEATERS])
        powers = np.clip(np.minimum(wanted, allowed), 0, MOST_POWER)
        self.integrals += PERIOD * gains.integral * errors + gains.unwinding * (powers - wanted)
        return powers
