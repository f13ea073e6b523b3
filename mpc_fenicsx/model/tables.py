"""Forecasts and schedules."""

import weakref
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from mpc_fenicsx.errors import finite_number, instance_of
from mpc_fenicsx.model.expressions import Expr, terminals

# Constants that served as the time of a table, so that a missing `time=` can be told.
_TIMES: "weakref.WeakValueDictionary[int, fem.Constant]" = weakref.WeakValueDictionary()


def tabulated(t: Expr, times: Any, values: Any, hold: bool = False) -> Expr:
    """A table as a UFL expression in `t`. Outside `times` it keeps its first or last value.

    Args:
        t: The problem's time.
        times: Strictly increasing numbers.
        values: One entry for each time: numbers, rows of numbers or UFL expressions. A vector
            `Constant` gives a forecast that can be replaced between two steps.
        hold: Keep each value until the next time. The default is linear in between.
    """
    instance_of("t", t, ufl.core.expr.Expr, "the problem's time, a Constant")
    knots = [finite_number("each of times", time) for time in times]
    if not knots or np.any(np.diff(knots) <= 0):
        raise ValueError("times must be strictly increasing, and hold at least one time.")
    entries = [_entry(values[index], index) for index in range(_length(values))]
    if len(entries) != len(knots):
        raise ValueError(
            f"values must have one entry for each of the {len(knots)} times, but has "
            f"{len(entries)}."
        )
    constants = [leaf for leaf in terminals(t) if isinstance(leaf, fem.Constant)]
    if len(constants) == 1:
        _TIMES[id(constants[0])] = constants[0]
    if hold:
        return _search(t, knots[1:], entries)
    lines = [
        entries[i] + (t - knots[i]) / (knots[i + 1] - knots[i]) * (entries[i + 1] - entries[i])
        for i in range(len(knots) - 1)
    ]
    return _search(t, knots, [entries[0], *lines, entries[-1]])


def is_time_of_a_table(leaf: Expr) -> bool:
    return id(leaf) in _TIMES


def _length(values: Any) -> int:
    return values.ufl_shape[0] if getattr(values, "ufl_shape", ()) else len(values)


def _entry(value: Any, index: int) -> Expr:
    if isinstance(value, ufl.core.expr.Expr):
        return value
    if isinstance(value, list | tuple | np.ndarray):
        return ufl.as_tensor([_entry(part, index) for part in value])
    return ufl.as_ufl(finite_number(f"values[{index}]", value))


def _search(t: Expr, knots: list[float], pieces: list[Expr]) -> Expr:
    """A balanced tree of conditionals: a chain would pass Python's recursion limit."""
    if not knots:
        return pieces[0]
    middle = len(knots) // 2
    return ufl.conditional(
        ufl.lt(t, knots[middle]),
        _search(t, knots[:middle], pieces[: middle + 1]),
        _search(t, knots[middle + 1 :], pieces[middle + 1 :]),
    )
