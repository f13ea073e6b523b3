"""The estimate of the state and the unknowns, from a few noisy sensors."""

import copy
import functools
import logging
from collections.abc import Iterable, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np
from dolfinx import fem

from mpc_fenicsx import compat, errors
from mpc_fenicsx.discretize.semidiscrete import Semidiscrete
from mpc_fenicsx.linalg.layout import assign
from mpc_fenicsx.linalg.tensor import Tensor, Vectors
from mpc_fenicsx.model.boundary import Dirichlet
from mpc_fenicsx.model.expressions import contains
from mpc_fenicsx.model.problem import Problem
from mpc_fenicsx.observe import faults
from mpc_fenicsx.observe.belief import NOTABLE_LOSS, Belief, Measure
from mpc_fenicsx.observe.correction import Correction
from mpc_fenicsx.observe.faults import Track
from mpc_fenicsx.observe.gauges import Gauges
from mpc_fenicsx.observe.marched import LEAST_STEPS, MarchedForecast
from mpc_fenicsx.observe.prior import SmoothFields
from mpc_fenicsx.observe.projected import ProjectedForecast
from mpc_fenicsx.observe.sensors import Sensor
from mpc_fenicsx.observe.tangents import Tangents
from mpc_fenicsx.observe.unknowns import Unknown, Unknowns
from mpc_fenicsx.optimize.common.factors import Factors
from mpc_fenicsx.optimize.common.settings import MEMORY_BUDGET, Settings
from mpc_fenicsx.optimize.common.solution import Breakdown
from mpc_fenicsx.optimize.integrator import RTOL
from mpc_fenicsx.parallel import Array, anywhere, collectively, single_threaded
from mpc_fenicsx.results.acting import ActingReader
from mpc_fenicsx.results.trajectory import Trajectory
from mpc_fenicsx.timegrid.schemes import instant_after

log = logging.getLogger("mpc_fenicsx")

MAX_RANK = 400  # It holds all but 1e-7 of the default spread's variance in 3D.
SAME_INSTANT = 1000  # In last bits of the time: less cannot be cut into steps.
# The factors on the first spread that are tried when the estimate has lost the plant, and the
# standard deviations within which the readings must then lie.
WIDENINGS, PLAUSIBLE = 2.0 ** np.arange(-20, 21), 2.0
SHARES = 0.5 ** np.arange(40)  # Of a correction that would make the model ill posed.


class Checkpoint(NamedTuple):
    """What an observer needs to go on: rows that are distributed like the state, and the rest."""

    fields: Array
    numbers: dict[str, Any]


class Observer:
    """A Kalman filter of low rank; for a nonlinear problem or an unknown coefficient, extended.

    Args:
        problem: The model. Its `initial` is the first guess, at the time `start`.
        sensors: `Sensor`s, written in the problem's state.
        spread: The standard deviation of the first guess: a number, or one for each component.
        drift: That of what the model misses in the state's change over unit time, likewise.
        unknowns: `Unknown`s. Their estimates are written into their Constants.
        correlation: The length over which those errors are alike: a number, or one for each
            axis. By default a quarter of the domain's longest side.
        max_rank: The most fields that the covariance may hold.

    The other arguments are those of `solve`. `close`, or a `with` block, frees the PETSc solvers.
    `settings`, `checkpoint` and `restore` serve stored runs, and are not public.

    Attributes:
        faults: For each sensor, "" if its last reading was taken in; else "missing", "wild" or
            "stuck".
    """

    def __init__(
        self,
        problem: Problem,
        sensors: Iterable[Sensor],
        *,
        spread: Any,
        drift: Any = 0,
        unknowns: Iterable[Unknown] = (),
        start: float = 0.0,
        correlation: Any = None,
        max_rank: int = MAX_RANK,
        memory_budget: float = MEMORY_BUDGET,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
    ) -> None:
        errors.instance_of("problem", problem, Problem, "a Problem")
        self._model = model = Semidiscrete(problem)
        count = model.spaces.state.components.count
        with collectively(model.comm):
            spread = errors.deviations("spread", spread, count, "components")
            drift = errors.deviations("drift", drift, count, "components")
            self._start = errors.finite_number("start", start)
            lengths = _checked_lengths(correlation, problem.space.mesh.geometry.dim)
            most = errors.whole_number("max_rank", max_rank, count, 25 * MAX_RANK)
            solver = Settings("auto", RTOL, memory_budget, petsc_options, petsc_options_prefix)
            self._unknowns = Unknowns(unknowns)
        self._gauges = gauges = Gauges(sensors, problem)
        _require_own_symbols(problem, gauges, self._unknowns)
        vars(self).update(problem=problem, sensors=gauges.sensors, unknowns=self._unknowns.listed)
        self._horizon = instant_after(self._start)  # The scale on which the data are resolved.
        model.move_to(self._start, self._horizon)
        wanted = (spread > 0) | (drift > 0)
        fields = SmoothFields(model.spaces, model.lifting.free, wanted, lengths, most)
        self._first_spread, self._drift = fields.scaled(spread), drift
        self._widening = fields.scaled(np.where(spread > 0, spread, drift))
        self._tangents = Tangents(model, self._unknowns, fields.scaled(drift))
        self._measure = Measure(model.states, most + len(self._unknowns))
        self._factors = Factors(solver, model.spaces.dimension)
        self._marched = MarchedForecast(self._tangents, self._measure, solver)
        self._projected = ProjectedForecast(self._tangents, self._measure, self._factors)
        self._correction = Correction(gauges, self._unknowns)
        self._reader = ActingReader("observer", ("control", "t"), model.spaces)
        self.settings = {
            "start": self._start,
            "spread": spread.tolist(),
            "drift": drift.tolist(),
            "correlation": [float(f"{length:.9g}") for length in fields.lengths],
            "max_rank": most,
            "unknowns' spread": self._unknowns.spread.tolist(),
            "unknowns' drift": self._unknowns.drift.tolist(),
        }
        self._updates, self._guesses = 0, self._unknowns.values
        self.reset()

    problem: Problem
    sensors: tuple[Sensor, ...]
    unknowns: tuple[Unknown, ...]

    def __setattr__(self, name: str, value: object) -> None:
        errors.refuse_new_option(self, Observer, name)
        super().__setattr__(name, value)

    @single_threaded
    def reset(self) -> None:
        """Go back to the start, with the first guesses of the state and the unknowns."""
        if self._updates:
            self._unknowns.values = self._guesses

        settled = functools.partial(self._marched.consistency.initial, self._start)
        self._belief = self._tangents.first(self._start, self._first_spread, settled)
        self._track, self._updates = Track.empty(len(self.sensors)), 0
        self.faults: tuple[str, ...] = ("missing",) * len(self.sensors)
        self._control: Any = None
        self._marched.steps, self._is_projected = LEAST_STEPS, True

    @property
    def time(self) -> float:
        return self._belief.time

    @property
    def state(self) -> fem.Function:
        """The estimate at `time`, as a new Function."""
        return assign(fem.Function(self.problem.space, name="estimate"), self._belief.mean)

    @property
    @single_threaded
    def spread(self) -> fem.Function:
        """The standard deviation of its error at each node, as a new Function."""
        return assign(fem.Function(self.problem.space, name="spread"), self._belief.spread)

    @property
    def unknown_spreads(self) -> Array:
        """The same for each entry of each unknown."""
        return self._belief.unknown_spreads

    @property
    def fitted(self) -> Array:
        """What the sensors would read of the estimate."""
        return self._gauges.values(self.time, self._belief.mean)

    @single_threaded
    def update(self, t: float, readings: Any, control: Any = None) -> None:
        """Move on to `t` under `control`, and take in one reading for each sensor; NaN is missing.

        `control` is a plan, or a constant as a number, an array or a Function. By default the last
        one goes on, and before the first the problem's `initial_control`. After an error the
        observer is as it was.
        """
        time, readings = self._checked(t, readings)
        control = self._control if control is None else control
        belief = replace(self._belief, time=time)
        if time - self.time > SAME_INSTANT * np.spacing(abs(time)):
            belief = self._forecast(time, control)
        given, before = ~np.isnan(readings), self._track
        belief, values, track, wild, is_lost = self._corrected(belief, readings)
        lost, drifted = self._measure.lost, self._drift * np.sqrt(max(time - self.time, 0))
        belief = self._measure.compressed(belief, drifted)
        if not self._updates:
            self._guesses = self._unknowns.values
        self._belief, self._unknowns.values, self._track = belief, values, track
        self._updates, self._control = self._updates + 1, _kept(control)
        self.faults = faults.named(given, track, wild)
        faults.report(time, readings, wild, before, track)
        if is_lost:
            faults.warn(
                f"The estimate had lost the plant at t = {time:g}: several sensors were far from "
                "it. Its spread was widened to take them in. The model lacks something: raise "
                "drift, or add an Unknown."
            )
        if lost <= NOTABLE_LOSS < self._measure.lost:
            faults.warn(
                f"max_rank drops {self._measure.lost:.0%} of the variance at t = {time:g}, so the "
                "spread is too small. Raise it."
            )

    def _checked(self, t: float, readings: Any) -> tuple[float, Array]:
        comm, count = self._model.comm, len(self.sensors)
        with collectively(comm):
            time = errors.finite_number("t", t)
            if time < self.time - SAME_INSTANT * np.spacing(abs(time)):
                raise ValueError(
                    f"t = {time:g} is before the observer's time, {self.time:g}. Readings must "
                    "come in the order in which they were taken."
                )
            wanted = f"one number for each of the {count} sensors, with NaN for a missing one"
            if isinstance(readings, str | Mapping) or not isinstance(readings, Iterable | Real):
                raise TypeError(f"readings must be {wanted}, but got {type(readings).__name__}.")
            if errors.is_array(readings) or isinstance(readings, Real):
                readings = np.atleast_1d(errors.plain_array("readings", readings)).tolist()
            values = np.array([errors.real_number("Each of readings", x) for x in readings])
            if len(values) != count:
                raise ValueError(f"readings must be {wanted}, but has {len(values)}.")
        stated = np.append(values, time).tobytes()
        if anywhere(comm, stated != comm.bcast(stated)):
            raise ValueError("t and readings must be the same on all ranks. Broadcast them.")
        return time, values

    def _forecast(self, time: float, control: Any) -> Belief:
        model, belief = self._model, self._belief
        if control is None:
            control = model.initial_control() if model.spaces.has_actuators else 0.0
        acting = self._reader(control, belief.time, time)
        self._horizon = acting.horizon
        model.move_to(belief.time, acting.horizon, belief.mean)
        if self._is_projected and self._projected.suits():
            try:
                return self._projected(belief, acting)
            except Breakdown as error:
                log.info("%s The observer goes on in the full space at t = %g.", error, time)
                self._is_projected = False
                self._projected.release()
                model.move_to(belief.time, acting.horizon, belief.mean)
        return self._marched(belief, acting)

    def _corrected(
        self, belief: Belief, readings: Array
    ) -> tuple[Belief, Array, Track, Array, bool]:
        """Also the unknowns, the sensors' track, the wild ones, and whether it was lost."""
        correction, given, track = (
            self._correction,
            ~np.isnan(readings),
            self._track.after(readings),
        )
        absurd = np.abs(readings) > faults.ABSURD * self._gauges.noise
        used = given & ~track.left_out & ~absurd
        tangent, weights, wild = correction.screened(belief, readings, used)
        wider = self._widened(belief, readings, *track.counted(given, wild).witnesses(used))
        if wider is not None:
            belief = wider
            tangent, weights, wild = correction.screened(belief, readings, used)
        change = weights @ belief.loadings
        share = self._allowed_share(belief, change)
        return (
            correction.applied(belief, tangent, weights, share),
            self._unknowns.values + share * change,
            track.counted(given, wild | absurd),
            wild | absurd,
            wider is not None,
        )

    def _widened(
        self, belief: Belief, readings: Array, alive: Array, wild: Array, too_many: int
    ) -> Belief | None:
        """With the least multiple of the first spread that explains the readings, if one is due.

        A minority of the sensors cannot widen it beyond the first spread.
        """
        if wild.sum() < too_many:
            return None
        fields, unknowns = self._widening, self._unknowns
        loadings = np.diag(np.where(unknowns.spread > 0, unknowns.spread, unknowns.drift))
        whole = belief.joined(fields, np.zeros((fields.count, len(unknowns))))
        whole = whole.joined(Tensor(fields.layout, len(unknowns)), loadings)
        tangent = self._correction.tangent(whole, readings, np.zeros(whole.rank)).only(alive)
        for factor in WIDENINGS if 2 * wild.sum() > alive.sum() else WIDENINGS[WIDENINGS <= 1]:
            factors = np.repeat(
                [1, factor, min(factor, 1)], [belief.rank, fields.count, len(unknowns)]
            )
            trial = tangent._replace(gains=factors[:, None] * tangent.gains)
            if trial.outliers(PLAUSIBLE).sum() < too_many:
                return whole.mixed(np.diag(factors))
        return None

    def _allowed_share(self, belief: Belief, change: Array) -> float:
        """Of a correction. If the model refuses it, it stays well short of what is refused."""
        for share in SHARES if change.any() else ():
            try:
                with self._unknowns.set_to(self._unknowns.values + share * change):
                    self._model.move_to(belief.time, self._horizon, belief.mean)
            except ValueError as error:
                log.info("The unknowns' correction at t = %g is cut short: %s", belief.time, error)
            else:
                return 1.0 if share == 1 else float(share / 2)
        return 0.0 if change.any() else 1.0

    def checkpoint(self) -> Checkpoint:
        belief = self._belief
        lifts = [] if belief.lifts is None else [belief.lifts.array]
        numbers = {
            "time": belief.time,
            "updates": self._updates,
            "unknowns": self._unknowns.values.tolist(),
            "guesses": self._guesses.tolist(),
            "loadings": belief.loadings.tolist(),
            "track": [part.tolist() for part in self._track],
            "faults": list(self.faults),
            "steps": self._marched.steps,
        }
        return Checkpoint(np.vstack([belief.mean, belief.interior.dense(), *lifts]), numbers)

    def restore(self, checkpoint: Checkpoint) -> None:
        (fields, numbers), layout = checkpoint, self._model.spaces.state
        rank = len(numbers["loadings"])
        mean, rows, lifts = np.split(fields, [1, 1 + rank])
        self._belief = Belief(
            numbers["time"],
            mean[0],
            Tensor.of(layout, rows),
            np.reshape(numbers["loadings"], (rank, len(self._unknowns))),
            Vectors(layout, lifts) if len(lifts) else None,
        )
        self._unknowns.values, self._guesses = map(
            np.array, (numbers["unknowns"], numbers["guesses"])
        )
        self._track = Track(*np.array(numbers["track"], dtype=float))
        self._updates, self.faults = numbers["updates"], tuple(numbers["faults"])
        self._marched.steps = numbers["steps"]

    def close(self) -> None:
        """Free the cached solvers, on all ranks at once. A further update builds them again."""
        self._marched.close()
        self._factors.close()
        self._projected.release()
        self._model.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _kept(control: Any) -> Any:
    """As it is now, whatever the user does to it later."""
    if isinstance(control, fem.Function):
        return control.copy()
    control = control.value if isinstance(control, fem.Constant) else control
    return control if isinstance(control, Trajectory) else copy.copy(control)


def _checked_lengths(correlation: Any, dimension: int) -> Array | None:
    if correlation is None:
        return None
    given = [correlation] * dimension if isinstance(correlation, Real) else correlation
    wanted = f"a positive length, or one for each of the {dimension} axes"
    lengths = errors.finite_numbers("correlation", given, wanted)
    if len(lengths) != dimension or lengths.min() <= 0:
        raise ValueError(f"correlation must be {wanted}, but got {correlation!r}.")
    return lengths


def _require_own_symbols(problem: Problem, gauges: Gauges, unknowns: Unknowns) -> None:
    for number, state in enumerate(gauges.states):
        if state.function_space != problem.space:
            raise ValueError(
                f"sensors[{number}] is written on another space than the observer's problem. "
                "Write it in problem.state."
            )
    quantities = [sensor.quantity for sensor in gauges.sensors]
    for number, unknown in enumerate(unknowns.listed):
        constant = unknown.constant
        if constant is problem.control or constant is problem.time:
            raise ValueError(f"unknowns[{number}] is the problem's control or its time.")
        if not (
            moves_the_state(problem, constant) or any(contains(q, constant) for q in quantities)
        ):
            raise ValueError(
                f"unknowns[{number}] is a Constant that is not in the problem's dynamics, mass, "
                "bcs or initial, nor in a sensor, so no reading tells of it."
            )


def moves_the_state(problem: Problem, constant: fem.Constant) -> bool:
    sources = [problem.dynamics, problem.mass, problem.initial]
    sources += [condition.value for condition in problem.bcs if isinstance(condition, Dirichlet)]
    return any(contains(source, constant) for source in sources) or any(
        compat.takes_values_from(condition, constant)
        for condition in problem.bcs
        if not isinstance(condition, Dirichlet)
    )
