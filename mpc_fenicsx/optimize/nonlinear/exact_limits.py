"""The limits on the control alone, which every plan keeps, finished or not."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from mpc_fenicsx.discretize.conflicts import Conflict
from mpc_fenicsx.discretize.rows import TANGENTS, Rows
from mpc_fenicsx.discretize.system import Fields, System
from mpc_fenicsx.discretize.transcription import Transcription
from mpc_fenicsx.errors import SolverError
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.optimize.common.solution import Nearest
from mpc_fenicsx.optimize.nonlinear.optimum import (
    clipped,
    with_control,
)

Found = TypeVar("Found")

MOST_PROJECTIONS = 20  # Onto the tangents of curved limits, which converge like Newton's method.
MET = 1e-9  # Of the terms of an exact limit.


def within_limits(solve: Callable[[System], Found], system: System) -> tuple[System, Found]:
    """Where the actuators' limits contradict each other, those give way that may."""
    try:
        return system, solve(system)
    except Conflict as conflict:
        system = replace(system, rows=tuple(conflict.rows))
    try:
        return system, solve(system)
    except Conflict:
        raise SolverError(
            f"The actuators' limits leave too little room at t = {system.grid.times[0]:.6g}."
        ) from None


def allowed(
    transcription: Transcription, system: System, nearest: Nearest, point: Fields
) -> Fields:
    """The point with the nearest control that meets all exact limits. `system` gives the metric."""
    u = clipped(transcription, point.u.in_time(system.hold, point.u.count))
    for _ in range(MOST_PROJECTIONS):
        rows = transcription.limits.exact_rows(point.y, u)
        if all(_is_met(part, transcription, point.y, u) for part in rows):
            break
        u = clipped(transcription, _projected(nearest, replace(system, rows=tuple(rows)), u))
        if all(part.rank != TANGENTS for part in rows):
            break
    return with_control(transcription, point, u)


def passes_curved_limits(transcription: Transcription, point: Fields) -> bool:
    """From far outside them `allowed` does not get back: each projection only halves the way."""
    rows = [part for part in transcription.limits.exact_rows(*point[:2]) if part.rank == TANGENTS]
    return not all(_is_met(part, transcription, *point[:2]) for part in rows)


def _projected(nearest: Nearest, system: System, u: Tensor) -> Tensor:
    return within_limits(lambda limited: nearest(limited, u), system)[1]


def _is_met(rows: Rows, transcription: Transcription, y: Tensor, u: Tensor) -> bool:
    places, columns, factors = rows.actuators
    sizes = u.layout.components.maxima(np.abs(u.dense()))
    terms = np.bincount(places, np.abs(factors) * sizes[columns % len(sizes)], rows.count)
    return bool(np.all(rows.excess(transcription.limits.values(rows, y, u)).ravel() <= MET * terms))
