"""Checks of what an observer is given."""

from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from mpc_fenicsx import compat, errors
from mpc_fenicsx.model.boundary import Dirichlet
from mpc_fenicsx.model.expressions import contains
from mpc_fenicsx.model.problem import Problem
from mpc_fenicsx.observe.gauges import Gauges
from mpc_fenicsx.observe.unknowns import Unknowns
from mpc_fenicsx.parallel import Array, anywhere, collectively

SAME_INSTANT = 1000  # In last bits of the time: less cannot be cut into steps.


def is_later(time: float, other: float) -> bool:
    return bool(time - other > SAME_INSTANT * np.spacing(abs(time)))


def checked_update(
    comm: MPI.Comm, t: float, last: float, readings: Any, count: int
) -> tuple[float, Array]:
    with collectively(comm):
        time = errors.finite_number("t", t)
        if is_later(last, time):
            raise ValueError(
                f"t = {time:g} is before the observer's time, {last:g}. Readings must "
                "come in the order in which they were taken."
            )
        wanted = f"one number for each of the {count} sensors, with NaN for a missing one"
        if isinstance(readings, str | Mapping) or not isinstance(readings, Iterable | Real):
            raise TypeError(f"readings must be {wanted}, but got {type(readings).__name__}.")
        if np.ma.is_masked(readings) or (
            isinstance(readings, list | tuple) and any(x is None for x in readings)
        ):
            raise ValueError(f"readings must be {wanted}, but has None or a masked entry.")
        if errors.is_array(readings) or isinstance(readings, Real):
            readings = np.atleast_1d(errors.plain_array("readings", readings)).tolist()
        values = np.array([errors.real_number("Each of readings", x) for x in readings])
        if len(values) != count:
            raise ValueError(f"readings must be {wanted}, but has {len(values)}.")
    stated = np.append(values, time).tobytes()
    if anywhere(comm, stated != comm.bcast(stated)):
        raise ValueError("t and readings must be the same on all ranks. Broadcast them.")
    return time, values


def checked_lengths(correlation: Any, dimension: int) -> Array | None:
    if correlation is None:
        return None
    given = [correlation] * dimension if isinstance(correlation, Real) else correlation
    wanted = f"a positive length, or one for each of the {dimension} axes"
    lengths = errors.finite_numbers("correlation", given, wanted)
    if len(lengths) != dimension or lengths.min() <= 0:
        raise ValueError(f"correlation must be {wanted}, but got {correlation!r}.")
    return lengths


def require_own_symbols(problem: Problem, gauges: Gauges, unknowns: Unknowns) -> None:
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
