"""Numbers that tell one problem from another, whatever the number of ranks.

They come from evaluating the problem, not from its text, so they survive a new version of
UFL and notice a changed coefficient.
"""

from collections.abc import Callable, Iterable
from contextlib import closing
from typing import Any

import numpy as np

from mpc_fenicsx.discretize.assembled import AssembledProblem
from mpc_fenicsx.discretize.bound_series import BoundSeries
from mpc_fenicsx.discretize.remainder import NotFinite
from mpc_fenicsx.discretize.sampled_bounds import SampledBounds
from mpc_fenicsx.discretize.sampling import Sampling
from mpc_fenicsx.discretize.semidiscrete import Semidiscrete
from mpc_fenicsx.discretize.transcription import InitialState, Transcription
from mpc_fenicsx.linalg.operator import Operator
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.loop.disturbance import Disturbance, Schedule
from mpc_fenicsx.model.problem import Problem, derived
from mpc_fenicsx.model.quadrature import rules_of_format_1
from mpc_fenicsx.observe.gauges import Gauges
from mpc_fenicsx.observe.sensors import Sensor
from mpc_fenicsx.parallel import Array, total
from mpc_fenicsx.results.storage.keys import describe_element, mesh_key, node_keys
from mpc_fenicsx.timegrid.panels import DataError
from mpc_fenicsx.timegrid.schemes import SCHEMES, Grid

# These and the other numbers here are part of the stored format: a change refuses old runs.
PROBES = 7
KINDS = "always", "end", "total"


def fingerprint(
    problem: Problem,
    disturbances: Iterable[Disturbance],
    start: float,
    until: float,
    horizon: float,
    version: int,
) -> dict[str, Any]:
    """For each part of the problem, a text that must be equal or numbers that must be close.

    `version` is the stored format.
    """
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
    assembled = derived(problem, _as_in_format_1) if version == 1 else None
    with closing(Semidiscrete(problem, assembled)) as model:
        probe = _Probe(model, problem, Schedule(disturbances, problem, model))
        for time in _probe_times(start, until):
            model.move_to(time, horizon)
            for name, measure in probe.measures(time, horizon).items():
                try:
                    numbers = measure()
                except (DataError, NotFinite):  # The run itself will say so, if it gets that far.
                    numbers = [np.nan]
                parts.setdefault(name, []).extend(map(float, numbers))
    return parts


def sensors_fingerprint(
    problem: Problem, sensors: Iterable[Sensor], start: float, until: float
) -> dict[str, Any]:
    """The same for what each sensor reads."""
    gauges, assembled = Gauges(sensors, problem), derived(problem, AssembledProblem)
    assembled.discretizer.watch.look()
    initial, shares = (
        assembled.initial(),
        node_keys(problem.space, assembled.spaces.state) / 2.0**64,
    )
    states = initial, initial + (1 + np.abs(initial)) * shares / 10
    with np.errstate(all="ignore"):
        values = [gauges.values(t, state) for t in _probe_times(start, until) for state in states]
    return {f"sensors[{n}]": column.tolist() for n, column in enumerate(np.transpose(values))}


def _probe_times(start: float, until: float) -> Array:
    return start + (until - start) * (np.arange(PROBES) / (PROBES - 1.05)) ** 1.1


def _as_in_format_1(problem: Problem) -> AssembledProblem:
    return AssembledProblem(problem, rules_of_format_1)


def _tightest(band: BoundSeries, sampling: Sampling) -> SampledBounds:
    """About the narrowest that a band gets on a grid of one interval."""
    edges, nudge = sampling.edges, sampling.nudge
    times = np.sort(
        np.concatenate([edges[:-1] + nudge, edges[1:] - nudge, sampling.times[: sampling.size]])
    )
    limits, sides = band.at(times, sampling.clock.sample(times)), []
    for sign, values in ((-1, limits.lower), (1, limits.upper)):
        values = sign * np.where(np.isfinite(values), values, 0.0)
        ends = values[[0, -1]].min(axis=0, keepdims=True)
        sides.append(sign * (ends - 1.05 * (ends - values).max(axis=0)))
    return SampledBounds(sides[0], sides[1])


def _signed(*arrays: Array) -> list[float]:
    """As roots, so that none is taken for the round-off of another. An infinite one is NaN."""
    values = np.concatenate([np.ravel(array) for array in arrays])
    return list(np.where(np.isfinite(values), np.sign(values) * np.abs(values) ** 0.25, np.nan))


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
        model, spaces, rates = self._model, self._model.spaces, self._model.assembled.rates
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

        def band(series: BoundSeries | None, read: Any, weights: Array) -> list[float]:
            if series is None:
                return []
            limits = read(series, model.sampling(grid))
            return self._size(limits.lower, weights) + self._size(limits.upper, weights)

        def mass() -> list[float]:
            if not model.assembled.masses.varies:
                return self._size(model.assembled.mass().apply(self._y[None]), self._y)
            probe = Tensor.of(spaces.state, self._y[None])
            tangents = [at(y).dynamics(*tensors(y, u)) for y, u in points[::2]]
            images = [tangent.M.apply(probe).dense() for tangent in tangents if tangent.M]
            return [number for image in images for number in self._size(image, self._y)]

        def constraints() -> list[float]:
            numbers = [KINDS.index(quantity.when) + 1.0 for quantity in model.assembled.quantities]
            for y, u in points if numbers else ():
                limits, fields = at(y).limits, tensors(y, u)
                for rows, offsets in limits.tangents(*fields):
                    parts = limits.values(rows, *fields), rows.lower, rows.upper
                    numbers += _signed(*((part + offsets)[-1] for part in parts))
            return numbers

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
            "mass": mass,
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
            "control_bounds": lambda: band(model.assembled.control_bounds, _tightest, self._u),
            "state_bounds": lambda: band(
                model.assembled.state_bounds, BoundSeries.at_stages, self._y
            ),
            "constraints": constraints,
            "rate_bounds": lambda: (
                _signed(*rates.bounds(model.sampling(grid))) if rates.band else []
            ),
            "rate_cost": lambda: _signed(rates.weights()) if rates.exist else [],
            "initial_control": lambda: _signed(rates.initial()) if rates.exist else [],
            "disturbances": disturbances,
            # What cancels in those two, which tells their round-off.
            "dynamics (terms)": lambda: self._largest_terms(model.sampling(grid))[:1],
            "cost (terms)": lambda: self._largest_terms(model.sampling(grid))[1:],
            "the data of a component": lambda: self._by_component(model.sampling(grid)),
        }

    def _largest_terms(self, sampling: Sampling) -> list[float]:
        assembled, sizes = self._model.assembled, np.abs(self._initial[None])

        def image(operator: Operator) -> Array:
            terms = (abs(c[0]) * matrix.absolute().apply(sizes) for c, matrix in operator.shared)
            return sum(terms, 0 * sizes)

        A, Q = assembled.dynamics.dynamics(sampling).A, assembled.cost.cost(sampling).Q
        local = np.array([image(A).sum(), sampling.grid.length * np.sum(sizes * image(Q))])
        return list(total(self._model.comm, local))

    def _by_component(self, sampling: Sampling) -> Array:
        """The size of the data and of each block of the linear terms, none hidden by another."""
        assembled, spaces = self._model.assembled, self._model.spaces
        dynamics, cost = assembled.dynamics.dynamics(sampling), assembled.cost.cost(sampling)
        blocks = [(spaces.state, self._initial[None])]
        stage = sampling.times[-1:], sampling.signals[-1:]
        for load in (assembled.dynamics.load(""), *map(assembled.cost.load, "yu")):
            blocks.append((load.layout, load.exactly(*stage).dense()))
        for operator in (dynamics.A, dynamics.B, cost.Q, cost.R):
            probes = operator.columns.components.masks * (
                self._y if operator.columns is spaces.state else self._u + 1
            )
            images = sum(
                (c[0] * matrix.apply(probes) for c, matrix in operator.shared),
                np.zeros((len(probes), operator.rows.size)),
            )
            if operator is cost.R and spaces.has_actuators:
                images = images.sum(axis=0)
            blocks.append((operator.rows, images))
        for series, layout in (
            (assembled.control_bounds, spaces.control),
            (assembled.state_bounds, spaces.state),
        ):
            if series is not None:
                limits = series.at_stages(sampling)
                blocks += [
                    (layout, np.where(np.isfinite(side), side, 0.0))
                    for side in (limits.lower, limits.upper)
                ]
        sizes = [layout.components.sums(np.abs(block)).ravel() for layout, block in blocks]
        # As roots, so that all stay above what is taken for the round-off of the largest.
        return np.concatenate(sizes) ** (1 / 8)
