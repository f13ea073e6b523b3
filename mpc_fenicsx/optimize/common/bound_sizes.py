"""What the tolerance of a bound is relative to: the range of the component that it limits."""

import numpy as np

from mpc_fenicsx.discretize.sampled_bounds import SampledBounds
from mpc_fenicsx.discretize.system import System
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.parallel import Array

# A component that its bounds keep still is measured against these shares of the range that it
# would have without them, and of its value.
LEAST_OF_RANGE, LEAST_OF_VALUE = 1e-3, 1e-5


def state_sizes(system: System, y: Tensor, u: Tensor) -> Array:
    """For the interior part y. The initial state counts too."""
    assert system.state_limits is not None
    y, u = (field.in_time(system.grid.at_ends, field.count) for field in (y, u))
    varying = system.varying_state(y, u)
    whole = (
        varying
        if system.lift is None
        else varying + system.lift.in_time(system.grid.at_ends, y.count)
    )
    start = system.initial + (whole - y).rows([0])
    return _sizes(system.state_limits, varying, whole, start)


def control_sizes(system: System, u: Tensor) -> Array:
    assert system.control_limits is not None
    u = u.in_time(system.grid.at_ends, u.count)
    return _sizes(system.control_limits, u, u, None)


def _sizes(limits: SampledBounds, limited: Tensor, whole: Tensor, start: Tensor | None) -> Array:
    """The limits are those of `limited`, which differs from `whole` by the boundary values."""
    # The largest values and the negated smallest: within the limits, and as they are.
    extremes = np.full((2, 2, whole.layout.size), -np.inf)
    for entries, slab in limited.slabs():
        values, band = (
            slab if whole is limited else whole.dense(entries),
            limits.expanded(len(slab), entries),
        )
        for found, rows in zip(
            extremes, (values - slab + np.clip(slab, band.lower, band.upper), values), strict=True
        ):
            found[:, entries] = rows.max(axis=0), -rows.min(axis=0)
    if start is not None:
        extremes = np.maximum(extremes, [[1], [-1]] * start.dense())
    maxima = whole.layout.components.maxima
    within, free = (np.array([maxima(side, -np.inf) for side in kind]) for kind in extremes)
    least = np.maximum(LEAST_OF_RANGE * free.sum(axis=0), LEAST_OF_VALUE * within.max(axis=0))
    sizes = np.maximum(
        np.maximum(within.sum(axis=0), least), LEAST_OF_RANGE * np.abs(free - within).max(axis=0)
    )
    return np.where(sizes > 0, sizes, 1.0)
