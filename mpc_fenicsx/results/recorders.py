"""What a closed loop keeps of each step, and the recorder that keeps it in memory."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem

from mpc_fenicsx.parallel import Array
from mpc_fenicsx.results.base import Segment
from mpc_fenicsx.results.committed import Committed
from mpc_fenicsx.results.history import Curve
from mpc_fenicsx.results.observations import Instruments, Observed, observations_of
from mpc_fenicsx.results.run import Record, Run

FieldSpaces = tuple[fem.FunctionSpace, fem.FunctionSpace | None]


class Carried(NamedTuple):
    """What a resume needs of an observer, as its fields and its numbers, and of a delay."""

    observer: tuple[Array, dict[str, Any]] | None = None
    committed: Committed | None = None


@dataclass(frozen=True, eq=False)
class Entry:
    """All that is kept of one step."""

    record: Record
    segment: Segment
    bounds: Array
    curves: list[Curve]
    # What the next step starts from. The state includes a disturbance at the window's end.
    state: Array
    next_horizon: float
    observed: Observed | None  # At the window's end.
    carried: Callable[[], Carried]


class MemoryRecorder:
    """Collects the steps of a loop that has no `output`, and makes a `Run` of them."""

    def __init__(
        self,
        spaces: FieldSpaces,
        start: float,
        initial: Array,
        instruments: Instruments | None,
        observed: Observed | None,
    ) -> None:
        self._beginning, self._instruments = (spaces, start, initial), instruments
        self._observed = [observed] if observed else []
        self._records: list[Record] = []
        self._bounds: list[Array] = []
        self._curves: list[list[Curve]] = []
        self._segments: list[Segment] = []

    @property
    def count(self) -> int:
        return len(self._records)

    def add(self, entry: Entry) -> None:
        self._records.append(entry.record)
        self._bounds.append(entry.bounds)
        self._curves.append(entry.curves)
        self._segments.append(entry.segment)
        self._observed += [entry.observed] if entry.observed else []

    def result(self) -> Run:
        observations = None
        if self._instruments is not None:
            times = np.array([self._beginning[1], *(record.end for record in self._records)])
            updates, fields = zip(*self._observed, strict=True)
            observations = observations_of(self._instruments, times, updates, fields.__getitem__)
        steps = self._records, self._bounds, self._curves
        return Run(*self._beginning, *steps, self._segments.__getitem__, observations)
