"""The recycled subspace: solve in a small basis, check in the full space, enrich, repeat."""

import weakref
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mpc_fenicsx.deadline import interrupt_if_late
from mpc_fenicsx.discretize.assembled import FEW_ACTUATORS
from mpc_fenicsx.discretize.system import Fields, System
from mpc_fenicsx.linalg.metric import Metric
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.optimize.common.factors import Factors
from mpc_fenicsx.optimize.common.scales import Scales, Sizes
from mpc_fenicsx.optimize.common.solution import ActiveSet, Breakdown, Solution
from mpc_fenicsx.optimize.reduced.basis import FADING
from mpc_fenicsx.optimize.reduced.chain import Chain, comes_early
from mpc_fenicsx.optimize.reduced.constrained import basis_for
from mpc_fenicsx.optimize.reduced.enrichment import LEFT_OVER, Enrichment
from mpc_fenicsx.optimize.reduced.projected import is_modal
from mpc_fenicsx.optimize.reduced.response import ResponseProbe
from mpc_fenicsx.optimize.reduced.space import ReducedSpace
from mpc_fenicsx.timegrid.schemes import Grid

MOST_RANK = 300  # Above this the projected problem, which is cubic in it, costs more than sweeps.
ONE_ROUND = 40  # About the most vectors that a round adds.
MOST_ROUNDS = 40  # A round gains about a digit, so more means that it has stalled.
ROUNDS_PER_OPERATOR = 6  # If that many do not converge, the shifted solves have an outdated A.
# As shares of MOST_RANK: what a compression keeps at most, and the rank after one in the middle of
# a solve that shows the solution not to be of low rank. So do more than MOST_RESTARTS of those.
COMPRESSED, HIGH_RANK, MOST_RESTARTS = 0.75, 0.6, 2
NEARLY_WHOLE = 0.7  # A basis that spans this share of the space is better completed.
# The basis is compressed once it has grown by this factor since the last time, and never below
# LEAST_CAP, where a compression costs more than it saves. Chains from new initial states fill
# it faster, and would have it compressed in every other step.
LEAST_CAP, GROWTH, GROWTH_WITH_CHAINS = 40, 1.4, 2.1
# A plant solves a dozen times in each window, for a few stages each, and the same loads come back.
# So its past fades as slowly, and where A has modes a large rank costs it next to nothing.
PLANT_FADING, LEAST_CAP_OF_A_PLANT = 0.95, 150
# Compression keeps what solutions hold by more than this times rtol, since the operator amplifies
# what is dropped in the residual.
KEPT_OF_STATE, KEPT_OF_CONTROL = 5e-4, 1e-4
MOST_DENSE_ENTRIES = 4e6  # Residuals up to this size are formed once, for the norm and the cure.


class _Check(NamedTuple):
    """The full-space residuals of a projected solution, and their relative sizes."""

    fields: Fields
    scales: Scales
    sizes: Sizes
    residuals: Fields
    rough_adjoint: bool


class SubspaceSolver:
    """Solves systems to a full-space residual, in a basis that it recycles from one to the next.

    The control feels only the product of the adjoint's residual and the error in the state's
    response to the actuators. With a few actuators that response is resolved, and not the
    adjoint, which active state bounds load at single nodes.
    """

    def __init__(self, factors: Factors) -> None:
        self._factors, self._enrichment = factors, Enrichment(factors)
        self._space: ReducedSpace | None = None
        self._cap, self._growth, self._response = LEAST_CAP, GROWTH, ResponseProbe()
        self._is_growing = False  # Whether the last solve had to enrich the basis.
        self._lacked_initial_state = False
        self._initial: Callable[[], Tensor | None] = lambda: None

    @property
    def rank(self) -> int:
        return 0 if self._space is None else len(self._space.states)

    @property
    def space(self) -> ReducedSpace | None:
        return self._space

    def serves(self, metric: Metric) -> bool:
        return self._space is not None and self._space.serves(metric)

    def space_with(self, metric: Metric, initial: Tensor, grid: Grid, rtol: float) -> ReducedSpace:
        """The recycled space, with room made and the initial state added."""
        if self._space is None or not self._space.serves(metric):
            self._space = ReducedSpace(basis_for(metric, self._factors), self._factors)
        if self._initial() is not initial:
            if self.rank > self._cap:
                self._compress(self._space, rtol)
            self._lacked_initial_state = self._space.add_initial_state(initial, grid, rtol)
            self._initial = weakref.ref(initial)
        return self._space

    def solve(
        self, system: System, rtol: float, warm: ActiveSet | None, most: int = MOST_RANK
    ) -> Solution:
        """Raises `Breakdown` if it needs a rank above `most`, or a projection has no solution."""
        is_linear_plant = system.cost is None and system.dynamics.is_constant
        if is_linear_plant and system.has_modes:
            self._cap = max(self._cap, LEAST_CAP_OF_A_PLANT)
        space = self.space_with(system.states, system.initial, system.grid, rtol)
        space.states.fading = PLANT_FADING if is_linear_plant else FADING
        if space.states.suit(system):
            self._response = ResponseProbe()  # What it has passed no longer counts.
        chain = None
        if self._lacked_initial_state and _follows_from_the_start(system):
            chain = Chain(space.states, system, self._enrichment)
        history: list[float] = []
        restarts = steps = 0
        for rounds in range(MOST_ROUNDS):
            interrupt_if_late()
            solution = space.solve(system, warm)
            warm, fields = solution.active_set, solution.fields
            steps += solution.active_set_iterations
            check = self._check(space, system, solution, rtol, self._is_growing or rounds > 0)
            scales = check.scales
            history.append(check.sizes.norm)
            converged, is_full = history[-1] <= rtol, self.rank > MOST_RANK - ONE_ROUND
            if converged or is_full:
                kept = fields._replace(p=system.zeros().p) if check.rough_adjoint else fields
                space.add_snapshots(system.grid, kept, scales.detail)
            if converged:
                self._is_growing = rounds > 0
                return replace(
                    solution,
                    fields=check.fields,
                    residual=history[-1],
                    first_residual=history[0],
                    iterations=rounds,
                    active_set_iterations=steps,
                    rough_adjoint=check.rough_adjoint,
                )
            if most < MOST_RANK and self.rank > most:
                self._compress(space, rtol)
                break
            if is_full and self.rank < NEARLY_WHOLE * system.mass.rows.global_size:
                restarts += 1
                self._compress(space, rtol)
                if restarts > MOST_RESTARTS or self.rank > HIGH_RANK * MOST_RANK:
                    break
            if (rounds + 1) % ROUNDS_PER_OPERATOR == 0:
                self._enrichment.renew_operator()
            residuals, sizes = scales.discounted(check.residuals), check.sizes
            own = float(np.linalg.norm(sizes.y)) if check.rough_adjoint else sizes.norm
            if (
                chain is not None
                and own > history[-1] / 2
                and comes_early(system, residuals.y, sizes.y)
                and chain.lengthen(own, LEFT_OVER * rtol)
            ):
                self._growth = GROWTH_WITH_CHAINS
            elif not self._enrichment.enrich(
                space, system, residuals, sizes, rtol, not check.rough_adjoint
            ):
                break
        raise Breakdown(
            f"The subspace reached a residual of {min(history):.2g}, not {rtol:g}, within a "
            f"rank of {most}: the solution is not of low rank."
        )

    def _check(
        self,
        space: ReducedSpace,
        system: System,
        solution: Solution,
        rtol: float,
        may_fail: bool,
    ) -> _Check:
        fields = solution.fields
        # The basis holds all actuators, and so meets their equations.
        is_met = is_modal(system) or (system.has_actuators and system.is_bounded)
        residuals = system.residuals(fields, solution.forces, with_control=not is_met)
        basis, zero = space.states, system.zeros().p
        is_rough, error, missing = (
            _has_few_actuators(system) or solution.touches_state_bounds,
            np.zeros(1),
            zero,
        )
        if is_rough:
            error, missing = self._response.check(system, basis, rtol)
        y, of_state = basis.completed(fields.y, residuals.y)
        p, of_adjoint = fields.p, zero
        if system.cost is not None and not (is_rough and np.linalg.norm(error) <= rtol / 2):
            p, of_adjoint = basis.completed(p, residuals.p, is_adjoint=True)
        fields, residuals = Fields(y, fields.u, p), Fields(of_state, residuals.u, of_adjoint)
        scales = Scales(system, fields, rtol)
        if is_rough:
            sizes = scales.relative(residuals)
            sizes = sizes._replace(
                p=error * (1.0 if of_adjoint is zero else min(sizes.p.max(), 1.0))
            )
            return _Check(fields, scales, sizes, residuals._replace(p=missing), True)
        if may_fail and system.grid.count * fields.y.layout.global_size < MOST_DENSE_ENTRIES:
            metrics = system.states, system.controls, system.states
            residuals = Fields(
                *(
                    r if r.is_zero or metric.sketch_for(r) else Tensor.of(r.layout, r.dense())
                    for r, metric in zip(residuals, metrics, strict=True)
                )
            )
        return _Check(fields, scales, scales.relative(residuals), residuals, False)

    def _compress(self, space: ReducedSpace, rtol: float) -> None:
        self._response.add_snapshots_to(space.states)
        space.compress(KEPT_OF_STATE * rtol, int(COMPRESSED * MOST_RANK), KEPT_OF_CONTROL * rtol)
        self._cap = max(LEAST_CAP, int(self._growth * self.rank))

    def release(self) -> None:
        if self._space is not None:
            self._space.release()


def _follows_from_the_start(system: System) -> bool:
    """Whether what the initial state causes is a function of one operator."""
    return system.dynamics.is_constant and (
        system.cost is None or is_modal(system) or _has_few_actuators(system)
    )


def _has_few_actuators(system: System) -> bool:
    return (
        system.cost is not None
        and 0 < system.actuators <= FEW_ACTUATORS
        and system.dynamics.is_constant
    )
