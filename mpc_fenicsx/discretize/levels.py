"""Components whose level no equation fixes, such as the pressure of an enclosed flow.

One unknown of each is pinned, and its equation dropped. That is right if nothing else reads the
level, and if the other equations imply the dropped one.
"""

import numpy as np

from mpc_fenicsx.discretize.system import System
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.parallel import Array, anywhere, total

# Interpolated boundary values, and quadrature, leave a net source below this share of the gross.
IMBALANCE = 1e-2
UNFELT = 1e-9  # Of the terms of a sum over the whole mesh.


def _floating(system: System) -> list[tuple[int, Array]]:
    algebraic, masks = system.states.algebraic, system.states.components.masks
    numbers = [] if algebraic is None else np.flatnonzero(algebraic.floating).tolist()
    return [(number, masks[number]) for number in numbers]


def require_free_levels(system: System) -> None:
    for number, mask in _floating(system):
        if reader := _reader(system, number, mask):
            raise ValueError(
                f"{reader} depends on the level of component {number} of the state, which no "
                "equation fixes, as for the pressure of an enclosed flow. Use its differences or "
                "its gradient, or fix it at one node with a dirichletbc."
            )


def _reader(system: System, number: int, mask: Array) -> str | None:
    cost, limits, comm = system.objective, system.state_limits, system.mass.comm
    if limits and anywhere(comm, limits.is_finite & mask):
        return "state_bounds"
    level = Tensor.of(system.mass.rows, np.tile(1.0 * mask, (system.grid.count, 1)))
    for rows in system.rows:
        if rows.state and np.any(
            np.abs(rows.state.values(level)) > UNFELT * rows.state.gains[:, number]
        ):
            return rows.name
    net, gross = _sums(cost.q, mask)
    is_felt = any(m.feels(1.0 * mask, transposed=True) for m in cost.Q.matrices + cost.S.matrices)
    if is_felt or np.any(np.abs(net) > UNFELT * gross):
        return "cost"
    return None


def _sums(load: Tensor, mask: Array) -> Array:
    """At each stage, of the entries and of their sizes."""
    values = load.dense(np.flatnonzero(mask))
    return total(load.layout.comm, np.array([values.sum(axis=1), np.abs(values).sum(axis=1)]))


def require_balance(system: System, y: Tensor, u: Tensor) -> None:
    """Of a solution. The pinned node takes up whatever net source there is."""
    A, B, f = system.dynamics.A, system.dynamics.B, system.dynamics.f
    for number, mask in _floating(system):
        terms, values = [f.scaled(-1.0), B.apply(u).scaled(-1.0), system.inertia(y)], y.dense()
        terms += [
            A.apply(Tensor.of(y.layout, values * other)) for other in system.states.components.masks
        ]
        net, gross = np.sum([_sums(term, mask) for term in terms], axis=0)
        if np.abs(net).max() > IMBALANCE * gross.max():
            raise ValueError(
                f"The equation of component {number} of the state has no solution at t = "
                f"{system.grid.stage_times[np.abs(net).argmax()]:.6g}: its sources add up to "
                f"{np.abs(net).max():.3g}, and nothing takes that up. In an enclosed flow the "
                "boundary values, and each actuator by itself, must let out as much as they let in."
            )
