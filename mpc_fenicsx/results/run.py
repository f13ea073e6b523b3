"""The result of a closed loop."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from dolfinx import fem

from mpc_fenicsx.parallel import Array
from mpc_fenicsx.results.base import Result, Segment
from mpc_fenicsx.results.history import Curve, History, joined
from mpc_fenicsx.results.trajectory import Statistics, remarks
from mpc_fenicsx.timegrid.piecewise import slack


@dataclass(frozen=True)
class Record(Statistics):
    """One step of a closed loop in numbers: the plan's `Statistics`, and the following.

    Attributes:
        index: Counts from 0.
        start, end: The window in which the plan was applied.
        cost: The plant's cost over the window.
        state_cost: The part of `cost` from the terms without the control.
        plant_violation: By how much the plant passes its own problem's limits on the state.
        predicted_cost: The plan's cost over its whole horizon.
        horizon, nodes, grid: The prediction grid's length, size and times.
        controller_seconds, plant_seconds: Wall time, on the slowest rank.
    """

    index: int
    start: float
    end: float
    cost: float
    state_cost: float
    plant_violation: float
    predicted_cost: float
    horizon: float
    nodes: int
    controller_seconds: float
    plant_seconds: float
    grid: Array


COLUMNS = [field.name for field in fields(Record)]
COLUMNS = COLUMNS[COLUMNS.index("index") :] + COLUMNS[: COLUMNS.index("index")]


class Run(Result):
    """A closed loop, from `simulate` or `load`. State and control are the plant's.

    Attributes:
        steps: One array for each field of `Record`, as `pandas.DataFrame` accepts.
    """

    def __init__(
        self,
        spaces: tuple[fem.FunctionSpace, fem.FunctionSpace | None],
        start: float,
        initial: Array,
        records: Sequence[Record],
        bounds: Sequence[Array],
        curves: list[list[Curve]],
        segment_of: Callable[[int], Segment],
    ) -> None:
        super().__init__(*spaces, initial)
        self.steps: dict[str, Array] = {name: _column(name, records) for name in COLUMNS}
        self.times = np.concatenate([[start], self.steps["end"]])
        self.cost = float(self.steps["cost"].sum())
        self._bounds, self._curves, self._segment_of = np.array(bounds), curves, segment_of

    def _segment(self, time: float) -> Segment:
        if len(self.times) == 1:
            raise ValueError("This run was stopped before its first step, so it holds no control.")
        step = np.searchsorted(self.times, time - slack(self.times)) - 1
        return self._segment_of(int(np.clip(step, 0, len(self.times) - 2)))

    def _history(self) -> History:
        steps = self.steps
        return History(
            self.times,
            self.state,
            self.control,
            steps["state_cost"],
            steps["cost"],
            self._bounds,
            list(steps["grid"]),
            joined(self._curves),
        )

    def __repr__(self) -> str:
        steps, windows = self.steps, np.diff(self.times)
        title = f"Closed loop on [{self.times[0]:g}, {self.times[-1]:g}]"
        if not len(windows):
            return f"{title}, with no step yet"
        lines = [
            title,
            f"  cost        {self.cost:.8g}",
            f"  steps       {len(windows)}, from {windows.min():.3g} to {windows.max():.3g} long",
            f"  horizon     {_span(steps['horizon'])}, with {_span(steps['nodes'])} nodes",
            f"  time        {steps['controller_seconds'].sum():.3g} s in the controller, "
            f"{steps['plant_seconds'].sum():.3g} s in the plant",
        ]
        lines += remarks(steps["estimate"].max(), any(steps["capped"]), steps["violation"].max())
        counts = {status: np.sum(steps["status"] == status) for status in ("late", "stalled")}
        if any(counts.values()):
            listed = " and ".join(f"{n} {status}" for status, n in counts.items() if n)
            lines.append(f"  plans       {listed}, of {len(windows)}")
        if excess := steps["plant_violation"].max():
            lines.append(f"  plant       its state passes the bounds by up to {excess:.2g}")
        return "\n".join(lines)


def _column(name: str, records: Sequence[Record]) -> Array:
    values: list[Any] = [getattr(record, name) for record in records]
    if name != "grid":
        return np.array(values)
    column = np.empty(len(values), dtype=object)
    for index, grid in enumerate(values):
        column[index] = grid
    return column


def _span(values: Array) -> str:
    low, high = f"{values.min():g}", f"{values.max():g}"
    return low if low == high else f"{low} to {high}"
