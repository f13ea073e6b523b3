"""Bounds on the state or the control, as the user gives them."""

import math
import warnings
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from dolfinx import mesh

from mpc_fenicsx.model.expressions import Expr, as_expression, shaped


class Bound(NamedTuple):
    """One side. `present` is 1 in the components that are bounded, and 0 in the others."""

    value: Expr
    present: Expr


Bounds = tuple[Bound | None, Bound | None]


def checked_bounds(
    name: str, bounds: Any, domain: mesh.Mesh, shape: tuple[int, ...], time: Expr
) -> Bounds | None:
    if bounds is None:
        return None
    if not isinstance(bounds, tuple | list | np.ndarray) or len(bounds) != 2:
        raise TypeError(f"{name} must be a pair (lower, upper), but got {bounds!r}.")
    count = math.prod(shape)
    sides = [_entries(name, side, count) for side in bounds]
    for lower, upper in zip(*sides, strict=True):
        if isinstance(lower, Real) and isinstance(upper, Real) and float(lower) > float(upper):
            raise ValueError(
                f"{name} are crossed: the lower bound {lower} is above the upper bound {upper}."
            )

    if count == 2 and _looks_like_two_ranges(*sides) and all(map(_is_sequence, bounds)):
        warnings.warn(
            f"{name} = {bounds} is read as (lower, upper), which fixes one component. It is not "
            "one range for each component, as in SciPy.",
            RuntimeWarning,
            stacklevel=3,
        )

    def side(given: Any, entries: list[Any], unbounded: float) -> Bound | None:
        absent = [
            entry is None or (isinstance(entry, Real) and entry == unbounded) for entry in entries
        ]
        if all(absent):
            return None
        if _is_sequence(given):
            values = [
                0.0 if missing else as_expression(name, entry, domain, (), time)
                for entry, missing in zip(entries, absent, strict=True)
            ]
            given = shaped(values, shape)
        present = shaped([float(not missing) for missing in absent], shape)
        return Bound(as_expression(name, given, domain, shape, time), present)

    result = side(bounds[0], sides[0], -math.inf), side(bounds[1], sides[1], math.inf)
    return None if result[0] is None and result[1] is None else result


def _looks_like_two_ranges(first: list[Any], second: list[Any]) -> bool:
    if not all(isinstance(entry, Real) for entry in first + second):
        return False
    return first[0] < first[1] and second[0] < second[1] and any(np.equal(first, second))


def _is_sequence(side: Any) -> bool:
    return isinstance(side, tuple | list) or (isinstance(side, np.ndarray) and side.ndim > 0)


def _entries(name: str, side: Any, count: int) -> list[Any]:
    if not _is_sequence(side):
        return [side] * count
    if len(side) != count:
        raise ValueError(
            f"{name} must give one value for each of the {count} components, but gives {len(side)}."
        )
    return list(side)
