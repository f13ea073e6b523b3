"""The paper's residual estimators: "state" from the equation for y, "adjoint" from that for p."""

import numpy as np
from scipy import linalg, optimize

from mpc_fenicsx.adapt.hats import Hats, sampled_loads
from mpc_fenicsx.adapt.tridiagonal import Tridiagonal, modal_matrices, solve_from
from mpc_fenicsx.discretize.semidiscrete import Semidiscrete
from mpc_fenicsx.discretize.structure import coupling_of
from mpc_fenicsx.discretize.system import System
from mpc_fenicsx.linalg.matrix import Matrix
from mpc_fenicsx.optimize.common.factors import Factors
from mpc_fenicsx.optimize.surrogate import Eigenmodes
from mpc_fenicsx.parallel import Array, total
from mpc_fenicsx.timegrid.schemes import gauss_rule

# Modes count as fast above this many times the rate at which the control steers the state.
FAST_BESIDE_CONTROL = 20
# Semismooth Newton for the adjoint: it takes a few steps, and stops when the decrease is nil
# beside the energy. A step whose end rises by this share of the descent is shortened, roughly.
MOST_NEWTON_STEPS, NIL_DECREASE, OVERSHOOT, LINE_SEARCH_RTOL = 50, 1e-10, 0.5, 0.05


class _Modal:
    """A problem in the eigenmodes of A in a coarse space. `system` is the problem on any grid.

    A rich space holds modes far faster than any grid could follow. They would ask for all
    nodes at the start, so above the rate `cutoff` their residuals are damped.
    """

    def __init__(
        self, model: Semidiscrete, system: System, modes: Eigenmodes, cutoff: float
    ) -> None:
        self.model, self.system, self.modes, self.cutoff = model, system, modes, cutoff
        self.rates, self.initial = modes.rates, modes.initial
        self.tracking = float(system.objective.Q.shared[0][0][0])

    def damping(self, coupling: float) -> Array:
        fast = self.cutoff + FAST_BESIDE_CONTROL * np.sqrt(coupling)
        return 1 / (1 + (self.rates / fast) ** 2)

    def sample(self, times: Array) -> tuple[Hats, Array, Array]:
        hats, f, q = sampled_loads(self.model, self.system, times)
        return hats, self.modes.of_loads(f), self.modes.of_loads(q)


class StateEstimator(_Modal):
    """Computes η_i² = τ_i² ∫ ‖(y_d - y)/α - f_t + A f - A² y‖² over interval i."""

    def __init__(
        self, model: Semidiscrete, system: System, modes: Eigenmodes, cutoff: float
    ) -> None:
        super().__init__(model, system, modes, cutoff)
        self._control = coupling_of(system) or 0.0
        self._coupling = self._control * self.tracking

    def solve(self, times: Array) -> tuple[Array, Hats, Array, Array]:
        """The nodal values in the modes, and what the indicator needs besides."""
        hats, f, q = self.sample(times)
        density = self._control * q + self.rates * f
        matrices = modal_matrices(hats.steps, self.rates, self._coupling)
        return solve_from(matrices, hats.load(density, f), self.initial), hats, f, density

    def __call__(self, times: Array) -> Array:
        y, hats, f, density = self.solve(times)
        damping = self.damping(self._coupling)
        residual = density - (self.rates**2 + self._coupling) * hats.values(y)
        if (
            self.model.assembled.dynamics.load("").is_constant
            and self.model.lifting.values().is_constant
        ):
            return hats.steps**2 * hats.squares(damping * residual)
        jumps = hats.jump_terms(np.sum(hats.jumps(damping * f) ** 2, axis=1))
        return hats.steps**2 * hats.squares(damping * (residual - hats.derivative(f))) + jumps


class AdjointEstimator(_Modal):
    """Computes η_i² from the residual of -p_tt + A² p - B P(-R⁻¹ Bᵀ p) = f - A y_d - (y_d)_t.

    P projects onto the bounds. The target's derivative enters as its oscillation, so that it
    may jump.
    """

    POINTS, WEIGHTS = gauss_rule(2)

    def __init__(
        self,
        model: Semidiscrete,
        system: System,
        modes: Eigenmodes,
        cutoff: float,
        factors: Factors,
    ) -> None:
        super().__init__(model, system, modes, cutoff)
        controls, self._comm = system.controls, model.comm
        pulls = Matrix.combination(system.typical(system.dynamics.B)).apply(modes.functions(), True)
        # The control before the projection is p @ responses. Its cost is lumped.
        terms = system.typical(system.objective.R)
        scale, R = terms[0] if len(terms) == 1 else (1.0, Matrix.combination(terms))
        self._responses = -factors.mass_like(R, controls.free).solve_all(pulls) / scale
        diagonal = controls.matrix.diagonal * controls.free
        self._lumped = self.tracking * controls.scale * diagonal * controls.lumping
        self._strongest = float(np.linalg.norm(self._gram(np.ones(len(diagonal), dtype=bool)), 2))
        self._last: tuple[Array, Array] | None = None

    def _gram(self, free: Array) -> Array:
        responses = self._responses[:, free]
        return total(self._comm, (responses * self._lumped[free]) @ responses.T)

    def __call__(self, times: Array) -> Array:
        hats, f, q = self.sample(times)
        density = self.tracking * f - self.rates * q
        load = hats.load(density, q)
        load[0] += self.tracking * self.initial
        p, steering = self._solve(hats, load)
        slope = (steering[1::2] - steering[::2]) / (self.POINTS[1] - self.POINTS[0])
        intervals, positions = hats.sampling.intervals, hats.sampling.positions[:, None]
        steering = steering[::2][intervals] + (positions - self.POINTS[0]) * slope[intervals]
        damping = self.damping(self._strongest)
        residual = damping * (density - steering - self.rates**2 * hats.values(p))
        squares, target = hats.squares(residual), hats.oscillation(damping * q)
        if self.system.grid.scheme.order > 1:
            # "dg1" follows a constant p_tt and a linear target, so only what is left counts.
            squares = hats.oscillation(residual) + (hats.steps / hats.steps.sum()) ** 2 * squares
            target = hats.oscillation(damping * q, linear=True)
        return (hats.steps / np.pi * np.sqrt(squares) + np.sqrt(target)) ** 2

    def _solve(self, hats: Hats, load: Array) -> tuple[Array, Array]:
        """Semismooth Newton on a convex functional. Returns p, and -B u at the Gauss points."""
        steps, times = hats.steps, hats.sampling.grid.times
        matrices = modal_matrices(steps, -self.rates, 0.0)
        band = self.model.assembled.control_bounds
        limits = band.of_control(hats.sampling) if band else None
        basis = np.column_stack([1 - self.POINTS, self.POINTS])

        def evaluate(p: Array) -> tuple[Array, Array, Array]:
            at_points = np.einsum("gh,him->igm", basis, [p[:-1], p[1:]]).reshape(-1, p.shape[1])
            wanted = at_points @ self._responses
            u = wanted if limits is None else np.clip(wanted, limits.lower, limits.upper)
            steering = total(self._comm, (u * self._lumped) @ self._responses.T)
            moments = np.einsum(
                "g,gh,i,igm->him", self.WEIGHTS, basis, steps, steering.reshape(len(steps), 2, -1)
            )
            gradient = matrices.apply(p) - load
            gradient[:-1] += moments[0]
            gradient[1:] += moments[1]
            return gradient[:-1], steering, u == wanted

        p = np.zeros_like(load)
        if self._last is not None:
            p = np.column_stack([np.interp(times, self._last[0], mode) for mode in self._last[1].T])
        gradient, steering, free = evaluate(p)
        for _ in range(MOST_NEWTON_STEPS):
            grams = np.array([self._gram(row) for row in (free[:1] if limits is None else free)])
            grams = np.broadcast_to(grams, (len(free), *grams.shape[1:])).reshape(
                len(steps), 2, *grams.shape[1:]
            )
            blocks = np.einsum(
                "g,gh,gk,i,igmn->hkimn", self.WEIGHTS, basis, basis, steps, grams, optimize=True
            )
            step = np.vstack([_solve_blocks(matrices, blocks, -gradient), 0 * p[0]])

            def slope(length: float, p: Array = p, step: Array = step) -> float:
                return float(np.vdot(evaluate(p + length * step)[0], step[:-1]))

            descent = -np.vdot(gradient, step[:-1])
            overshoots = descent > 0 and slope(1.0) > OVERSHOOT * descent
            p = p + step * (
                optimize.brentq(slope, 0, 1, rtol=LINE_SEARCH_RTOL) if overshoots else 1.0
            )
            gradient, steering, free = evaluate(p)
            if limits is None or descent <= NIL_DECREASE * np.vdot(p, matrices.apply(p)):
                break
        self._last = times, p
        return p, steering


def _solve_blocks(matrices: Tridiagonal, blocks: Array, load: Array) -> Array:
    """Solve with the modal matrices plus each interval's 2 by 2 dense blocks, for p(T) = 0."""
    nodes, modes = load.shape
    columns = np.zeros((nodes, 3 * modes, modes))
    columns[:, :modes] = blocks[0, 0]
    columns[1:, :modes] += blocks[1, 1, :-1]
    columns[:-1, modes : 2 * modes] = blocks[1, 0, :-1]
    mode = np.arange(modes)
    columns[:, mode, mode] += matrices.diagonal[:-1]
    columns[:-1, modes + mode, mode] += matrices.beside[:-1]
    band = (
        columns[:, np.arange(2 * modes)[:, None] + mode, mode]
        .transpose(1, 0, 2)
        .reshape(2 * modes, -1)
    )
    return linalg.solveh_banded(band[: nodes * modes], load.ravel(), lower=True).reshape(load.shape)
