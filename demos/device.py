"""Stands in for the hardware of real_time.py: a copper foil with two heaters and three sensors.

It has its own clock, and knows nothing of the toolkit or its model. It answers each line on its
input with a line of numbers, and ends when the input is closed.

    read                The time of the next sample, and three temperatures; nan for a lost one.
    write TIME P0 P1    Switch the heaters to these watts at TIME, or at once if that has passed.
                        The answer is the time at which they were switched.

With --stepped its clock moves only while it waits, as if the controller took no time.
"""

import sys
import time

import numpy as np

CELLS, LENGTH = 80, 0.04  # Finite volumes, and metres.
DIFFUSIVITY, CAPACITY = 1.15e-4, 3.45  # m²/s, and J/(m K).
ROOM, NOISE = 20.0, 0.05  # °C, and K.
FAN_STARTS, LOSSES = 6.0, (0.12, 0.2)  # Seconds; and 1/s, without the fan and with it.
HEATERS, SENSORS = [(0.004, 0.012), (0.028, 0.036)], [0.008, 0.02, 0.032]
SAMPLING, LOST = (0.2, 0.3), 7  # Seconds between samples; one in so many lacks a reading.


class Foil:
    def __init__(self) -> None:
        width = LENGTH / CELLS
        self.x = width * (np.arange(CELLS) + 0.5)
        slopes = np.diff(np.eye(CELLS), axis=0) / width
        self.rates, self.modes = np.linalg.eigh(DIFFUSIVITY * slopes.T @ slopes)
        self.heating = np.array([((a < self.x) & (self.x < b)) / (b - a) for a, b in HEATERS])
        self.time, self.warmth, self.powers = 0.0, np.full(CELLS, 3.0), np.zeros(2)

    def advance(self, until: float) -> None:
        if self.time < FAN_STARTS < until:
            self.advance(FAN_STARTS)
        rates = self.rates + LOSSES[int(self.time >= FAN_STARTS)]
        steady = self.powers @ self.heating / CAPACITY @ self.modes / rates
        rest = (self.warmth @ self.modes - steady) * np.exp(-rates * (until - self.time))
        self.time, self.warmth = until, self.modes @ (steady + rest)


def serve(is_stepped: bool) -> None:
    foil, random, start = Foil(), np.random.default_rng(0), time.monotonic()
    samples, due = 0, 0.0

    def wait(until: float) -> None:
        if not is_stepped:
            now = time.monotonic() - start
            time.sleep(max(until - now, 0))
            until = max(until, now)
        foil.advance(max(until, foil.time))

    for line in sys.stdin:
        match line.split():
            case ["read"]:
                wait(0)
                while due <= foil.time:  # Samples that nobody asked for in time are gone.
                    due += random.uniform(*SAMPLING)
                wait(due)
                readings = ROOM + np.interp(SENSORS, foil.x, foil.warmth)
                readings += NOISE * random.standard_normal(3)
                if (samples := samples + 1) % LOST == 0:
                    readings[random.integers(3)] = np.nan
                print(foil.time, *readings, flush=True)
            case ["write", at, *powers]:
                wait(float(at))
                foil.powers = np.clip(np.array(powers, dtype=float), 0, 1)
                print(foil.time, flush=True)
            case _:
                sys.exit(f"The device does not know {line!r}.")


if __name__ == "__main__":
    serve("--stepped" in sys.argv)
