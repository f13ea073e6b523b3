"""What a closed loop keeps of each step, and the recorder that keeps it in memory."""

from dataclasses import dataclass

from dolfinx import fem

from mpc_fenicsx.parallel import Array
from mpc_fenicsx.results.base import Course
from mpc_fenicsx.results.run import Record, Run

Spaces = tuple[fem.FunctionSpace, fem.FunctionSpace | None]


@dataclass(frozen=True, eq=False)
class Entry:
    record: Record
    course: Course
    bounds: Array
    # What the next step starts from. The state includes a disturbance at the window's end.
    state: Array
    next_horizon: float


class Memory:
    def __init__(self, spaces: Spaces, start: float, initial: Array) -> None:
        self._beginning = spaces, start, initial
        self._records: list[Record] = []
        self._bounds: list[Array] = []
        self._courses: list[Course] = []

    @property
    def count(self) -> int:
        return len(self._records)

    def add(self, entry: Entry) -> None:
        self._records.append(entry.record)
        self._bounds.append(entry.bounds)
        self._courses.append(entry.course)

    def result(self) -> Run:
        return Run(*self._beginning, self._records, self._bounds, self._courses.__getitem__)
