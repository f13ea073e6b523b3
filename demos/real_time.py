"""A loop in real time, against a device in another process.

A copper foil is to be held at 40 °C, and after six seconds a fan begins to cool it. Samples come
at uneven times, and some lack a reading. For hardware of your own, replace `Link`.
"""

import subprocess
import sys
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from common import parse, say
from dolfinx import fem, mesh

import mpc_fenicsx as mpc

COMM = MPI.COMM_WORLD
TARGET, ROOM = 40.0, 20.0
PERIOD, DELAY = 0.25, 0.15  # Seconds: between samples, about; and from one to its new powers.


class Link:
    """YOUR I/O GOES HERE: a serial port, a field bus, a driver's calls. Only rank 0 has one."""

    def __init__(self, *options: str) -> None:
        self._device = subprocess.Popen(
            [sys.executable, Path(__file__).with_name("device.py"), *options],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            start_new_session=True,  # Ctrl-C is for the loop, which then closes the link.
        )

    def read(self) -> tuple[float, list[float]]:
        """Wait for a sample: its time by the device's clock, and readings with NaN for a gap."""
        t, *readings = self._ask("read")
        return t, readings

    def write(self, at: float, powers: np.ndarray) -> float:
        """Switch the heaters at that time, and return when they really were."""
        return self._ask("write", at, *powers)[0]

    def close(self) -> None:
        """Leave the device safe. This one stops when its input ends."""
        self._device.communicate()

    def _ask(self, *words: object) -> list[float]:
        print(*words, file=self._device.stdin, flush=True)
        if not (answer := self._device.stdout.readline()):
            raise ConnectionError("The device has stopped.")
        return [float(word) for word in answer.split()]


class Shared:
    """Rank 0 talks to the device. All ranks get its answers, and its errors."""

    def __init__(self, connect: Callable[[], Link]) -> None:
        self._call(lambda: setattr(self, "_link", connect()))

    def read(self) -> tuple[float, list[float]]:
        return self._call(lambda: self._link.read())

    def write(self, at: float, powers: np.ndarray) -> float:
        return self._call(lambda: self._link.write(at, powers))

    def close(self) -> None:
        if COMM.rank == 0:
            self._link.close()

    def _call(self, action: Callable[[], object]):
        try:
            answer = action() if COMM.rank == 0 else None
        except Exception as error:
            answer = error
        if isinstance(answer := COMM.bcast(answer), Exception):
            raise answer
        return answer


class Sample(NamedTuple):
    time: float
    readings: list[float]
    loss: float
    powers: np.ndarray
    switched: float
    status: str


def foil(cells: int) -> tuple[mpc.Problem, mpc.Observer]:
    domain = mesh.create_interval(COMM, cells, [0.0, 0.04])
    V = fem.functionspace(domain, ("Lagrange", 1))
    y, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)[0]
    power, loss = fem.Constant(domain, np.zeros(2)), fem.Constant(domain, 0.08)
    heating = sum(
        ufl.conditional(abs(x - middle) < 0.004, power[number] / (0.008 * 3.45), 0)
        for number, middle in enumerate((0.008, 0.032))
    )
    model = mpc.Problem(
        state=y,
        control=power,
        dynamics=(1.15e-4 * y.dx(0) * v.dx(0) + (loss * (y - ROOM) - heating) * v) * ufl.dx,
        cost=((y - TARGET) ** 2 + ufl.inner(power, power)) / 0.04 * ufl.dx,
        control_bounds=(0, 1),
        initial=ROOM,
    )
    sensors = [mpc.Sensor(y, at=place, noise=0.05) for place in (0.008, 0.02, 0.032)]
    unknowns = [mpc.Unknown(loss, spread=0.05, drift=0.02)]  # With a drift it follows the fan.
    return model, mpc.Observer(model, sensors, spread=5.0, drift=0.1, unknowns=unknowns)


def control(
    device: Shared, controller: mpc.Controller, observer: mpc.Observer, until: float
) -> list[Sample]:
    powers, samples = np.zeros(2), []
    while observer.time < until:
        t, readings = device.read()
        observer.update(t, readings, powers)
        plan = controller.step(t, observer.state, powers)  # It begins at t + DELAY.
        acting, powers = powers, plan.control(plan.apply_until)
        switched = device.write(t + DELAY, powers)
        # The observer is told what really acted, even if the new powers came late.
        observer.update(switched, np.full(len(readings), np.nan), acting)
        loss = float(observer.unknowns[0].constant.value)
        samples.append(Sample(t, readings, loss, powers, switched, plan.statistics.status))
    return samples


def draw(log: Sample, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 3), layout="constrained")
    readings, powers, loss = figure.subplots(1, 3)
    readings.plot(log.time, log.readings, ".-")
    readings.axhline(TARGET, color="grey", linestyle="--")
    readings.set(title="Readings, °C", xlabel="t, s")
    powers.step(log.switched, log.powers, where="post")
    powers.set(title="Heaters, W", xlabel="t, s")
    loss.plot(log.time, log.loss)
    loss.set(title="Estimated loss to the air, 1/s", xlabel="t, s")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    flags = parse(__doc__, cells=40, until=12.0, deadline=0.08, stepped=False)
    model, observer = foil(flags.cells)
    controller = mpc.Controller(
        model,
        horizon=3.0,
        grid=[0, PERIOD, 0.5, 1, 2, 3],
        apply=PERIOD,
        hold=True,
        delay=DELAY,
        deadline=flags.deadline,
        on_failure="continue",
    )
    with controller, observer:
        # The first calls compile forms, so make them before the device's clock runs.
        controller.step(0.0, observer.state)
        observer.update(PERIOD, [ROOM] * 3)
        observer.reset()
        with closing(Shared(lambda: Link(*["--stepped"] * flags.stepped))) as device:
            samples = control(device, controller, observer, flags.until)
    log = Sample(*map(np.array, zip(*samples, strict=True)))
    say(f"{len(samples)} samples, with {np.isnan(log.readings).sum()} readings missing")
    say(f"{np.sum(log.status != 'optimal')} plans were cut short")
    say(f"{np.sum(log.switched > log.time + DELAY)} switches came late")
    say(
        f"At the end: error {abs(np.nanmean(log.readings[-4:]) - TARGET):.2f} K in the mean reading"
    )
    if COMM.rank == 0:
        draw(log, flags.results / "real_time.png")
    say("Figure:", flags.results / "real_time.png")
