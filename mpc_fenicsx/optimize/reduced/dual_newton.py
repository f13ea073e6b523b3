"""A bounded field on the mesh, with the response of the state and the adjoint in a basis.

The control has kinks that move, and so no low rank. But it is the projection of the adjoint onto
its bounds, and the adjoint is smooth. Semismooth Newton runs on that, which maximises the dual
function. Its Jacobian is the projected system of the control's loose part, with lumped mass.
"""

import numpy as np

from mpc_fenicsx.discretize.system import Fields, System
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.optimize.common.scales import FINEST_SOLVED, NIL, ratios
from mpc_fenicsx.optimize.common.solution import Breakdown
from mpc_fenicsx.optimize.reduced.basis import Basis
from mpc_fenicsx.optimize.reduced.box import Box, Lumping
from mpc_fenicsx.optimize.reduced.propagation import Propagation
from mpc_fenicsx.parallel import Array, total

MOST_STEPS = 60  # From a cold start, a control that is nearly bang-bang takes about 20.
MOST_CG_STEPS = 2000  # They grow with the root of 1/α, and cost next to nothing.
FORCING = 1e-2  # The accuracy of a Newton step, which the lumping limits anyway.
# The projection is asked for this share of the error that is left, in at most so many steps.
PROJECTION_SHARE, PROJECTION_STEPS = 3e-2, 8
# A step is cut while the dual function falls at its end by this share of its rise at the start;
# to no less than the second share, and so many times at most.
OVERSHOOT, DEEPEST_CUT, MOST_CUTS = 0.5, 0.1, 8
SLOW = 0.1  # After a step that gains less, the Jacobian is made anew.


class _Tracking:
    """Computes the projected state and adjoint that a load leads to, in the frame's coordinates."""

    def __init__(self, system: System, states: Basis) -> None:
        self._grid, self._model = (
            system.grid,
            Propagation(system, states, Basis(system.controls), {}),
        )
        self.frame, V = self._model.frame.vectors, states.vectors
        self._f = (system.dynamics.f + system.inflow).tested(V) @ self.frame
        self._q = system.objective.q.tested(V) @ self.frame

    def state(self, loads: Array, with_data: bool = False) -> Array:
        grid, before = self._grid, np.zeros(self._model.rank)
        found = (
            grid.by_interval(loads + self._f if with_data else loads) * grid.steps[:, None, None]
        )
        for step, stages in zip(self._model.steps, found, strict=True):
            stages[:] = step.forced(stages + grid.scheme.inflow[:, None] * before)
            before = stages[-1]
        return found.reshape(loads.shape)

    def pulled(self, gradients: Array) -> Array:
        grid, future = self._grid, np.zeros(self._model.rank)
        found = grid.by_interval(grid.weights[:, None] * gradients)
        for step, stages in zip(self._model.steps[::-1], found[::-1], strict=True):
            stages[-1] += future
            stages[:] = step.forced(stages, transposed=True)
            future = grid.scheme.inflow @ stages
        return (found / grid.scheme.weights[:, None]).reshape(gradients.shape)

    def adjoint(self, loads: Array, with_data: bool = False) -> Array:
        gradients = self._model.Q.apply(self.state(loads, with_data))
        return self.pulled(gradients - self._q if with_data else gradients)


class _Jacobian:
    """Computes the load that the loose part of the control takes off for a change of the adjoint.

    `effects` has a row for each of this rank's nodes: its load on each mode, over the root of D.
    """

    def __init__(self, system: System, box: Box, effects: Array, gains: Array) -> None:
        self._grid, self._effects, self._gains = system.grid, effects, gains[:, None]
        self._comm, size = system.mass.comm, system.grid.scheme.size
        # By the ends that are loose: all of them, or with two the one or the other.
        self._patterns = np.array([[True] * size, *(np.eye(2, dtype=bool) if size > 1 else ())])
        self._inverses = np.zeros((len(self._patterns), *box.time_masses.shape))
        for inverses, ends in zip(self._inverses, self._patterns, strict=True):
            block = slice(None), *np.ix_(ends, ends)
            inverses[block] = np.linalg.inv(box.time_masses[block])
        rank, count = effects.shape[1], len(box.time_masses)
        self._masks = np.zeros((len(self._patterns), count, len(effects)), dtype=bool)
        self._local = self._sums = np.zeros((len(self._patterns), count, rank, rank))

    def renew(self, is_loose: Array) -> None:
        """Each sum follows from the last one, or from that of the interval before, by few nodes."""
        loose = self._grid.by_interval(is_loose)
        for masks, sums, ends in zip(self._masks, self._local, self._patterns, strict=True):
            for interval, mask in enumerate((loose == ends[:, None]).all(axis=1)):
                start = min(
                    {interval, max(interval - 1, 0)},
                    key=lambda i: np.count_nonzero(masks[i] != mask),
                )
                added, taken = (
                    self._effects[rows] for rows in (mask > masks[start], mask < masks[start])
                )
                sums[interval], masks[interval] = (
                    sums[start] + added.T @ added - taken.T @ taken,
                    mask,
                )
        self._sums = total(self._comm, self._local)

    def _pushes(self, adjoint: Array) -> Array:
        return self._inverses @ self._grid.by_interval(self._grid.by_ends(self._gains * adjoint))

    def __call__(self, adjoint: Array) -> Array:
        ends = (self._pushes(adjoint) @ self._sums).sum(axis=0).reshape(adjoint.shape)
        return self._gains * self._grid.at_stages(ends)

    def loose_control(self, pulls: Array) -> Array:
        """At the ends, for forces there that are divided by D."""
        pushes = self._inverses @ self._grid.by_interval(pulls)
        return (pushes * self._masks[:, :, None]).sum(axis=0).reshape(pulls.shape)


class DualNewton:
    """Computes the control. The adjoint follows from given loads, which its own must match.

    A guess that `is_exact` has the adjoint of its control. `scale` is the size of the control.
    `lacked` is what the adjoint's part beyond the basis adds to the control without bounds.
    """

    def __init__(
        self,
        system: System,
        states: Basis,
        lumping: Lumping,
        guess: Fields | None,
        lacked: Array | None = None,
        is_exact: bool = False,
    ) -> None:
        assert system.control_limits is not None
        grid, cost, (_, u, p) = system.grid, system.objective, guess or system.zeros()
        self._system, self._grid, self._vectors, self._lumping = (
            system,
            grid,
            states.vectors,
            lumping,
        )
        (self._gains, self._B), self._penalties = system.dynamics.B.shared[0], cost.R.shared[0][0]
        self._tracking = _Tracking(system, states)
        self._frame, self._images = self._tracking.frame, states.vectors.image(self._B, True).array
        self._box = Box(
            grid, lumping, self._penalties, system.control_limits, grid.at_ends(u.dense())
        )
        effects = self._images.T @ self._frame
        effects *= (lumping.free / np.sqrt(lumping.diagonal))[:, None]
        self._everywhere = total(system.mass.comm, effects.T @ effects)
        self._jacobian = _Jacobian(system, self._box, effects, self._gains)
        self.lacked = np.zeros(1) if lacked is None else lacked
        wish = grid.at_ends(cost.r.scaled(1 / self._penalties).dense()) if not cost.r.is_zero else 0
        self._wish = wish / lumping.diagonal
        self._own = self._given = np.zeros((grid.count, len(states)))
        self._roughness, self.steps = np.inf, 0
        if is_exact:
            self._own = self._given = self._loads(self._box.values)
            self.lacked = self._exactly_wanted(p) - self._wanted(self._adjoint_of(self._own))
            self._jacobian.renew(self._box.loose())
        else:  # A step from the guess, or else to the optimum without bounds.
            first = states.coordinates(p) @ np.linalg.inv(self._frame).T
            if guess is not None:
                self._respond(first, FORCING * self._size(first))
            self._jacobian.renew(self._box.loose() | (guess is None))
            excess = self._jacobian(first - self._adjoint_of(self._own))
            self._given = self._own + self._newton(excess, FORCING**2)[0]
        self._adjoint = self._adjoint_of(self._given)
        self._respond(self._adjoint, FORCING**2 * self._size(self._adjoint))
        spread = system.controls.spread(self._control(self._box.values), grid.weights)
        self.scale = float(max(spread.sizes[0], NIL * self._size(self._adjoint)))
        self._offset = float(spread.magnitudes[0])

    def _adjoint_of(self, loads: Array) -> Array:
        return self._tracking.adjoint(loads, with_data=True)

    def _dot(self, one: Array, other: Array) -> float:
        return float(self._grid.weights @ (one * other).sum(axis=1))

    def _size(self, adjoint: Array) -> float:
        """Of the control that it asks for, in the penalty's norm."""
        scaled = (self._gains / np.sqrt(self._penalties))[:, None] * adjoint
        return np.sqrt(max(self._dot(scaled, scaled @ self._everywhere), 0.0))

    def _loads(self, at_ends: Array) -> Array:
        products = total(self._system.mass.comm, at_ends @ self._images.T)
        return self._gains[:, None] * self._grid.at_stages(products @ self._frame)

    def _wanted(self, adjoint: Array) -> Array:
        scaled = -(self._gains / self._penalties)[:, None] * adjoint
        wanted = self._grid.at_ends(scaled @ self._frame.T) @ self._images
        wanted /= self._lumping.diagonal
        return wanted

    def _respond(self, adjoint: Array, allowed: float) -> None:
        """Find the control for this adjoint, and its loads."""
        self._seen = wanted = self._wanted(adjoint)
        wanted += self.lacked
        self._roughness = self._box.project(
            wanted + self._wish if self._wish.ndim > 1 else wanted, allowed, PROJECTION_STEPS
        )
        self._own = self._loads(self._box.values)

    def _exactly_wanted(self, adjoint: Tensor) -> Array:
        pulls = adjoint.image(self._B, True).scaled(-self._gains / self._penalties)
        wanted = self._grid.at_ends(pulls.dense())
        return wanted / self._lumping.diagonal

    def error(self, adjoint: Tensor, rtol: float) -> float:
        """The relative one of the control, whose exact adjoint this is."""
        self._exact = self._exactly_wanted(adjoint)
        change, weights = self._grid.at_stages(self._exact - self._seen), self._lumping.diagonal
        squares = np.einsum("kn,kn,n->k", change, change, weights * self._lumping.free)
        square = total(self._system.mass.comm, squares) @ (self._grid.weights * self._penalties)
        error = np.hypot(np.sqrt(square), self._roughness)
        return float(ratios(np.array([error]), np.array([self._allowed(rtol) / rtol]))[0])

    def _allowed(self, rtol: float) -> float:
        return max(rtol * self.scale, FINEST_SOLVED * self._offset)

    def correct(self, rtol: float) -> None:
        """From now on, add what the basis lacked of the last adjoint that `error` was given."""
        self.lacked = self._exact - self._wanted(self._adjoint_of(self._own))
        self._respond(self._adjoint, self._allowed(rtol) / 2)

    def _newton(self, excess: Array, rtol: float) -> tuple[Array, Array]:
        """The changes of the loads and the adjoint, by CG in the product that the cost gives."""
        adjoint_of = self._tracking.adjoint
        step, image, residual, gradient = 0 * excess, 0 * excess, excess, adjoint_of(excess)
        direction, turned = residual, gradient
        first = energy = self._dot(residual, gradient)
        for _ in range(MOST_CG_STEPS):
            if energy < -rtol * abs(first) or first < 0:
                raise Breakdown("The projected cost is not convex in the state.")
            if energy <= rtol**2 * first:
                break
            pushed = direction + self._jacobian(turned)
            length = energy / self._dot(pushed, turned)
            step, image, residual = (
                step + length * direction,
                image + length * turned,
                residual - length * pushed,
            )
            gradient = adjoint_of(residual)
            energy, before = self._dot(residual, gradient), energy
            direction, turned = (
                residual + energy / before * direction,
                gradient + energy / before * turned,
            )
        return step, image

    def run(self, rtol: float) -> Tensor:
        """The control, to this share of its size."""
        allowed, before = self._allowed(rtol), np.inf if self.steps else 0.0
        for _ in range(MOST_STEPS):
            error = self._size(self._tracking.adjoint(self._own - self._given))
            if max(error, self._roughness) <= allowed:
                return self._control(self._box.values.copy())
            if error > SLOW * before:
                self._jacobian.renew(self._box.loose())
            self._step(allowed)
            before, self.steps = error, self.steps + 1
        raise Breakdown(f"The bounded field did not settle in {MOST_STEPS} steps.")

    def _step(self, allowed: float) -> None:
        excess = self._own - self._given
        step, change = self._newton(excess, FORCING)
        slope, length, size = self._dot(change, excess), 1.0, self._size(change)
        for cuts in range(MOST_CUTS + 1):
            self._respond(
                self._adjoint + length * change, max(PROJECTION_SHARE * length * size, allowed / 2)
            )
            there = self._dot(change, self._own - self._given - length * step)
            if there >= -OVERSHOOT * slope or length * size < self._roughness or cuts == MOST_CUTS:
                break
            length *= max(slope / (slope - there), DEEPEST_CUT)
        self._given, self._adjoint = self._given + length * step, self._adjoint + length * change

    def _control(self, at_ends: Array) -> Tensor:
        return Tensor.of(self._lumping.matrix.rows, self._grid.at_stages(at_ends))

    def _spanned(self, coordinates: Array) -> Tensor:
        return Tensor.spanned(self._vectors, coordinates @ self._frame.T)

    def forces(self) -> Tensor:
        pulls = self._box.pulls * ~self._box.loose() * (self._lumping.free * self._lumping.diagonal)
        return Tensor.of(self._lumping.matrix.rows, self._grid.from_ends(pulls))

    def sensitivity(self, q: Tensor, r: Tensor) -> Fields:
        grid, jacobian, tracking = self._grid, self._jacobian, self._tracking
        jacobian.renew(self._box.loose())
        pulls = grid.by_ends(r.dense()) / self._lumping.diagonal
        direct = self._loads(jacobian.loose_control(pulls))
        given = tracking.pulled(-q.tested(self._vectors)[:, : len(self._frame)] @ self._frame)
        loads = direct + self._newton(-jacobian(tracking.adjoint(direct) + given), FORCING**2)[0]
        adjoint = tracking.adjoint(loads) + given
        pulls -= (
            grid.by_ends(self._gains[:, None] * adjoint @ self._frame.T)
            @ self._images
            / self._lumping.diagonal
        )
        u = self._control(jacobian.loose_control(pulls))
        return Fields(self._spanned(tracking.state(loads)), u, self._spanned(adjoint))
