"""Controls that have been sent, and act one after the other."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.parallel import Array
from mpc_fenicsx.timegrid.panels import SAME_TIME
from mpc_fenicsx.timegrid.piecewise import Piecewise, slack
from mpc_fenicsx.timegrid.schemes import lagrange


class Committed(NamedTuple):
    """A control over a stretch of time. Every rank holds all actuators.

    Each row of `rates` has a start, an end, and the rate of each actuator between the two.
    """

    control: Piecewise
    rates: Array

    @property
    def start(self) -> float:
        return float(self.control.times[0])


def spliced(parts: Sequence[Committed], start: float, end: float) -> Committed:
    """What acts from `start` to `end`, if each part acts until the next begins.

    After its own end, the last part holds its last value.
    """
    handovers = np.array([*(part.start for part in parts[1:]), np.inf])
    margin = SAME_TIME * (end - start) + slack(np.array([start, end]))
    nodes, rates = [], []
    for (control, own), handover in zip(parts, handovers, strict=True):
        times = control.times[control.times < handover]
        nodes += list(times[(times > start + margin) & (times < end - margin)])
        spans = np.clip(own[:, :2], start, min(end, handover))
        rates.append(np.hstack([spans, own[:, 2:]])[spans[:, 0] < spans[:, 1]])
    times, stages, rows = np.array([start, *nodes, end]), parts[-1].control.stages, []
    for left, right in zip(times, times[1:], strict=False):
        middle = (left + right) / 2
        control = parts[np.searchsorted(handovers, middle, side="right")].control
        rows.append(_polynomial_at(control, middle, left + (right - left) * stages))
    values = Tensor.of(parts[-1].control.values.layout, np.vstack(rows))
    return Committed(Piecewise(times, stages, values), np.vstack(rates))


def _polynomial_at(control: Piecewise, middle: float, times: Array) -> Array:
    """That of the interval around `middle`, so that round-off in `times` crosses no jump."""
    number = int(np.clip(np.searchsorted(control.times, middle) - 1, 0, len(control.times) - 2))
    (left, right), size = control.times[number : number + 2], len(control.stages)
    weights = lagrange(control.stages, np.clip((times - left) / (right - left), 0, 1))
    return weights @ control.values.rows(slice(number * size, (number + 1) * size)).dense()
