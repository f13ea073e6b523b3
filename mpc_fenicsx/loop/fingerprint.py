"""Numbers that tell one problem from another, whatever the number of ranks.

They come from evaluating the problem, not from its text, so they survive a new version of
UFL and notice a changed coefficient.
"""

from collections.abc import Callable, Iterable
from contextlib import closing
from typing import Any

import numpy as np

from mpc_fenicsx.discretize.remainder import NotFinite
from mpc_fenicsx.discretize.sampled_bounds import SampledBounds
from mpc_fenicsx.discretize.semidiscrete import Semidiscrete
from mpc_fenicsx.discretize.transcription import InitialState, Transcription
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.loop.disturbance import Disturbance, Schedule
from mpc_fenicsx.model.problem import Problem
from mpc_fenicsx.parallel import Array, total
from mpc_fenicsx.results.storage.keys import describe_element, mesh_key, node_keys
from mpc_fenicsx.timegrid.panels import DataError
from mpc_fenicsx.timegrid.schemes import SCHEMES, Grid

# These and the other numbers here are part of the stored format: a change refuses old runs.
PROBES = 7


def fingerprint(
    problem: Problem,
    disturbances: Iterable[Disturbance],
    start: float,
    until: float,
    horizon: float,
) -> dict[str, Any]:
    """For each part of the problem, a text that must be equal or numbers that must be close."""
    parts: dict[str, Any] = {
        "mesh": mesh_key(problem.space.mesh),
        "state space": str(describe_element(problem.space.ufl_element())),
        "control space": str(
            describe_element(problem.control_space.ufl_element())
            if problem.control_space
            else problem.control.ufl_shape
        ),
        "breakpoints": problem.breakpoints.tolist(),
    }
    with closing(Semidiscrete(problem)) as model:
        probe = _Probe(model, problem, Schedule(disturbances, problem, model))
        for time in start + (until - start) * (np.arange(PROBES) / (PROBES - 1.05)) ** 1.1:
            model.move_to(time, horizon)
            for name, measure in probe.measures(time, horizon).items():
                try:
                    numbers = measure()
                except (DataError, NotFinite):  # The run itself will say so, if it gets that far.
                    numbers = [np.nan]
                parts.setdefault(name, []).extend(map(float, numbers))
    return parts


class _Probe:
    """Computes a few numbers from each part of a problem, at arbitrary but fixed arguments."""

    def __init__(self, model: Semidiscrete, problem: Problem, schedule: Schedule) -> None:
        self._model, self._initial, self._schedule = model, model.initial_state(), schedule
        self._y = node_keys(problem.space, model.spaces.state) / 2.0**64
        if problem.control_space is None:
            self._u = np.cos(np.arange(model.spaces.control.size)) ** 2
        else:
            self._u = node_keys(problem.control_space, model.spaces.control) / 2.0**64

    def _size(self, rows: Array, weights: Array) -> list[float]:
        """Sums with no cancellation, which see the sign and the place of each entry."""
        rows = np.where(np.isfinite(rows), rows, 0.0)
        local = np.array(
            [np.sum(np.abs(rows) * weights), np.sum((2 * np.abs(rows) + rows) * (1 - weights))]
        )
        return list(total(self._model.comm, local))

    def measures(self, time: float, horizon: float) -> dict[str, Callable[[], Any]]:
        model, spaces = self._model, self._model.spaces
        grid = Grid(np.array([time, time + horizon / 64]), SCHEMES["euler"])
        points = [
            (self._initial, 0 * self._u),
            (self._initial, self._u / 10),
            (self._initial + self._y / 10, 0 * self._u),
        ]

        def at(state: Array) -> Transcription:
            return Transcription(model, grid, InitialState(model, state))

        def tensors(y: Array, u: Array) -> tuple[Tensor, Tensor]:
            return Tensor.of(spaces.state, y[None]), Tensor.of(spaces.control, u[None])

        def costs() -> Array:
            return np.array([np.hstack(at(y).costs(*tensors(y, u))) for y, u in points])

        def band(limits: SampledBounds | None, weights: Array) -> list[float]:
            return (
                []
                if limits is None
                else self._size(limits.lower, weights) + self._size(limits.upper, weights)
            )

        def disturbances() -> list[float]:
            numbers, sources = [], self._schedule.sources(time, horizon)
            for event in self._schedule.events:
                given = event.disturbance
                numbers += [
                    given.at,
                    given.duration or 0,
                    given.whole_window,
                    *self._size(event.jump() + 0 * self._y, self._y),
                ]
                if event in sources:
                    times = np.array([given.at + (given.duration or 0) / 3])
                    numbers += self._size(sources[event].exactly(times).dense(), self._y)
            return numbers

        return {
            "initial": lambda: self._size(self._initial, self._y),
            "mass": lambda: self._size(model.assembled.mass().apply(self._y[None]), self._y),
            "bcs": lambda: (
                self._size(~model.lifting.free, self._y)
                + self._size(
                    at(self._initial).boundary_part(tensors(*points[1])[1]).dense(), self._y
                )
            ),
            "dynamics": lambda: [
                n
                for y, u in points
                for n in self._size(at(y).forces(*tensors(y, u)).dense(), self._y)
            ],
            "cost": lambda: costs()[:, :2].ravel(),
            "terminal_cost": lambda: costs()[:, 2],
            "control_bounds": lambda: band(at(self._initial).control_limits, self._u),
            "state_bounds": lambda: band(at(self._initial).state_limits, self._y),
            "disturbances": disturbances,
        }
