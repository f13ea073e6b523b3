"""The Galerkin solution of a system without limits. Every rank solves the same small problem."""

import weakref
from typing import NamedTuple

import numpy as np

from mpc_fenicsx.discretize.system import Fields, System
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.optimize.common.solution import Solution
from mpc_fenicsx.optimize.reduced.basis import Basis
from mpc_fenicsx.optimize.reduced.modal import modal_sensitivity, solve_modal
from mpc_fenicsx.optimize.reduced.riccati import Riccati
from mpc_fenicsx.optimize.reduced.stepping import StepMap, march
from mpc_fenicsx.parallel import Array

SAME = 1e-10  # The same offsets give steps that differ by the round-off of the time, below this.
# Entries of the stages' Hessians, in all recursions that are kept beside the latest: some 30 MB.
MOST_KEPT_ENTRIES, MOST_KEPT = 5e5, 3


class _Recursion(NamedTuple):
    """`spaces` names its bases and matrices, and `numbers` are its steps and coefficients."""

    spaces: object
    kind: object
    stages: int
    numbers: Array
    riccati: Riccati

    def serves(self, kind: object, numbers: Array) -> bool:
        allowed = SAME * np.abs(numbers)
        return self.kind == kind and bool((np.abs(self.numbers - numbers) <= allowed).all())


_recursions: weakref.WeakKeyDictionary[Basis, list[_Recursion]] = weakref.WeakKeyDictionary()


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

    riccati, rank = _riccati(system, states, controls, step_maps), len(states)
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


def _riccati(
    system: System, states: Basis, controls: Basis, step_maps: dict[object, StepMap]
) -> Riccati:
    """That of an earlier solve, if only the state and the data have changed since."""
    grid, cost = system.grid, system.objective
    operators = system.masses, system.dynamics.A, system.dynamics.B, cost.Q, cost.S, cost.R
    spaces = (
        [(weakref.ref(basis.vectors), len(basis)) for basis in (states, controls)],
        [([matrix.key for _, matrix in part.shared], part.local_key) for part in operators],
    )
    kind = grid.scheme, grid.count, system.held, system.is_plain
    numbers = np.concatenate([grid.steps, *(c for part in operators for c, _ in part.shared)])
    known = [kept for kept in _recursions.pop(states, []) if kept.spaces == spaces]
    _recursions[states] = known
    if found := [kept.riccati for kept in known if kept.serves(kind, numbers)]:
        return found[0]
    entries = np.cumsum([kept.riccati.width**2 * kept.stages for kept in known[:MOST_KEPT]])
    del known[np.sum(entries <= MOST_KEPT_ENTRIES) :]
    riccati = Riccati(system, states, controls, step_maps)
    known.insert(0, _Recursion(spaces, kind, grid.count, numbers, riccati))
    return riccati
