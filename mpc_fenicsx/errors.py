"""The package's own error, and checks of plain arguments."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

MOST_NODES = 100_000  # More are a slip: a horizon would take minutes and gigabytes.


class SolverError(RuntimeError):
    """A solve did not reach its tolerance. It is raised on every rank."""


def finite_number(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, but got {value!r}.")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, but got {value!r}.")
    return float(value)


def positive_number(name: str, value: object) -> float:
    number = finite_number(name, value)
    if number <= 0:
        raise ValueError(f"{name} must be positive, but got {value!r}.")
    return number


def tolerance(name: str, value: object, smallest: float) -> float:
    number = finite_number(name, value)
    if not smallest <= number < 1:
        raise ValueError(f"{name} must be at least {smallest:g} and below 1, but got {value!r}.")
    return number


def whole_number(name: str, value: object, low: int, high: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, but got {value!r}.")
    if not low <= int(value) <= high:
        raise ValueError(
            f"{name} must be at least {low} and at most the limit of {high}, but got {value!r}."
        )
    return int(value)


def increasing_times(name: str, value: Any, wanted: str = "a sequence of times") -> NDArray[Any]:
    try:
        times = np.array(value, dtype=float)
    except (TypeError, ValueError):
        times = np.zeros(())
    if times.ndim != 1:
        raise TypeError(f"{name} must be {wanted}, but got {value!r}.")
    whole_number(f"The number of times in {name}", len(times), 2, MOST_NODES)
    if not np.all(np.isfinite(times)) or np.any(np.diff(times) <= 0):
        raise ValueError(f"The entries of {name} must be finite and strictly increasing.")
    return times


def one_of(name: str, value: object, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(repr(choice) for choice in choices)
        raise ValueError(f"{name} must be one of {listed}, but got {value!r}.")
    return value


def instance_of(name: str, value: object, kind: Any, wanted: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be {wanted}, but got {type(value).__name__}.")
