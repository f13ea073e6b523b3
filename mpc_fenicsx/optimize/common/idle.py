"""Components that nothing drives, such as the adjoint of a species that has no effect on the cost.

They are zero. Pivoting leaves round-off in them, which has no scale to be small beside.
"""

from collections.abc import Callable

import numpy as np

from mpc_fenicsx.discretize.system import Fields, System
from mpc_fenicsx.linalg.matrix import Terms
from mpc_fenicsx.linalg.metric import Metric
from mpc_fenicsx.linalg.operator import Operator
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.optimize.common.scales import Sizes
from mpc_fenicsx.parallel import Array


def driven_components(system: System, forces: tuple[Tensor, Tensor] | None = None) -> Sizes | None:
    """Whether the data or the bounds' forces reach each component; None if they reach all."""
    states, controls = system.states, system.controls
    if states.components.count == 1:
        return None
    y = _loaded(states, system.initial) | _loaded(states, system.dynamics.f)
    u, p = (
        np.full(controls.components.count, system.cost is None),
        np.full(len(y), system.cost is None),
    )
    if system.cost is not None:
        p, u = _loaded(states, system.cost.q), _loaded(controls, system.cost.r)
    if forces is not None:
        p, u = p | _loaded(states, forces[0]), u | _loaded(controls, forces[1])
    # One stage mostly shows that all are reached. Only all stages can show that one is not.
    for terms in (system.typical, _all_terms):
        reached = _reached(system, Sizes(y, u, p), terms)
        if np.concatenate(reached).all():
            return None
    return reached


def without_idle(fields: Fields, driven: Sizes | None) -> Fields:
    """Each vector of a field that is in a basis must lie in one component."""
    if driven is None:
        return fields
    return Fields(*map(_masked, fields, driven))


def _masked(field: Tensor, driven: Array) -> Tensor:
    if driven.all():
        return field
    components = field.layout.components
    parts = {
        vectors: rows * (components.sums(np.abs(vectors.array[: rows.shape[1]])) @ driven > 0)
        for vectors, rows in field.parts.items()
    }
    full = None if field.full is None else field.full * driven[components.labels]
    return Tensor(field.layout, field.count, parts, full)


def _loaded(metric: Metric, load: Tensor) -> Array:
    used = np.zeros(load.layout.size, dtype=bool) if load.full is None else load.full.any(axis=0)
    for vectors, rows in load.parts.items():
        used = used | vectors.array[np.flatnonzero(rows.any(axis=0))].any(axis=0)
    return metric.components.sums(1.0 * (used & metric.free)) > 0


def _all_terms(operator: Operator) -> Terms:
    return [(1.0, matrix) for matrix in operator.matrices]


def _reached(system: System, loaded: Sizes, terms: Callable[[Operator], Terms]) -> Sizes:
    states, controls, cost, (y, u, _) = system.states, system.controls, system.cost, loaded

    def pattern(operator: Operator, rows: Metric, columns: Metric) -> Array:
        return rows.couplings(terms(operator), columns) > 0

    A = pattern(system.dynamics.A, states, states) | pattern(system.masses, states, states)
    graph = A
    if cost is not None:
        B, S = (pattern(operator, states, controls) for operator in (system.dynamics.B, cost.S))
        Q, R = pattern(cost.Q, states, states), pattern(cost.R, controls, controls)
        graph = np.block([[A, B, A & False], [S.T, R, B.T], [Q, S, A.T]])
    reached = np.concatenate(loaded)
    inside = reached[: len(graph)]
    while (graph @ inside > inside).any():
        inside |= graph @ inside
    return Sizes(*np.split(reached, [len(y), len(y) + len(u)]))
