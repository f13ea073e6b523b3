"""The Galerkin solution of a system without limits. Every rank solves the same small problem."""

import numpy as np

from mpc_fenicsx.discretize.system import Fields, System
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.optimize.common.solution import Solution
from mpc_fenicsx.optimize.reduced.basis import Basis
from mpc_fenicsx.optimize.reduced.modal import modal_sensitivity, solve_modal
from mpc_fenicsx.optimize.reduced.riccati import Riccati
from mpc_fenicsx.optimize.reduced.stepping import StepMap, march
from mpc_fenicsx.parallel import Array


def is_modal(system: System) -> bool:
    return system.isotropy is not None and not system.is_bounded and system.has_modes


def solve_projected(
    system: System,
    states: Basis,
    controls: Basis | None,
    step_maps: dict[object, StepMap],
) -> Solution:
    """`controls` is None if the system is modal or has no cost."""
    zeros = system.zeros()
    if system.cost is None:
        return Solution(
            zeros._replace(y=Tensor.spanned(states.vectors, march(system, states))),
            lambda q, r: zeros,
            "subspace",
        )
    if controls is None:
        return Solution(
            solve_modal(system, states),
            lambda q, r: modal_sensitivity(system, states, q, r),
            "subspace",
        )

    riccati, rank = Riccati(system, states, controls, step_maps), len(states)
    # The bases may grow, or be replaced, before the sensitivity is asked for.
    V, Z, width = states.vectors, controls.vectors, len(controls)

    def loads(q: Tensor, r: Tensor) -> Array:
        return np.hstack([q.tested(V)[:, :rank], r.tested(Z)[:, :width]])

    def fields(solution: Array, load: Array) -> Fields:
        p = riccati.adjoint(solution, load)
        return Fields(
            Tensor.spanned(V, solution[:, :rank]),
            Tensor.spanned(Z, solution[:, rank:]),
            Tensor.spanned(V, p),
        )

    load = loads(system.cost.q, system.cost.r)
    optimum = riccati.primal((system.dynamics.f + system.inflow).tested(V), load)

    def sensitivity(q: Tensor, r: Tensor) -> Fields:
        change = loads(q, r)
        return fields(riccati.primal(np.zeros((len(change), rank)), change), change)

    return Solution(fields(optimum, load), sensitivity, "subspace")
