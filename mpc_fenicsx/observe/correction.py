"""The measurement update, in the few coordinates of a belief.

Nonlinear readings are fitted by Gauss-Newton steps, which makes it the iterated Kalman filter.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mpc_fenicsx.errors import SolverError
from mpc_fenicsx.model.expressions import contains
from mpc_fenicsx.observe.belief import Belief
from mpc_fenicsx.observe.gauges import Gauges
from mpc_fenicsx.observe.unknowns import Unknowns
from mpc_fenicsx.parallel import Array

# A reading is wild if it is so many standard deviations from what the forecast and the other
# sensors give. By chance that is one in two million.
GATE = 5.0
SETTLED = 1e-4  # Of the noise: a Gauss-Newton step that changes the readings by less is the last.
MOST_STEPS, MOST_HALVINGS = 30, 30


class Tangent(NamedTuple):
    """In units of the noise: reading k less the model's is about misfits[k] - ξ @ gains[:, k]."""

    misfits: Array
    gains: Array

    def only(self, used: Array) -> "Tangent":
        return Tangent(self.misfits[used], self.gains[:, used])

    def weights(self) -> Array:
        """The most likely ξ."""
        left, sizes, right = np.linalg.svd(self.gains, full_matrices=False)
        return left @ (sizes / (1 + sizes**2) * (right @ self.misfits))

    def remaining(self, share: float) -> Callable[[Array], Array]:
        """The map of a belief's rows, if this share of Kalman's gain is applied."""
        left, sizes, _ = np.linalg.svd(self.gains, full_matrices=False)
        kept = np.sqrt((1 + (1 - share) ** 2 * sizes**2) / (1 + sizes**2))
        return lambda rows: rows - (left * (1 - kept)) @ (left.T @ rows)

    def outliers(self, gate: float = GATE) -> Array:
        """The readings that pass the gate, dropped one by one with the worst first."""
        count = len(self.misfits)
        padded = np.pad(self.gains, ((0, max(count - len(self.gains), 0)), (0, 0)))
        _, sizes, right = np.linalg.svd(padded, full_matrices=False)
        # With the inverse covariance as root @ root.T, dropping a reading is a projection.
        root, found = right.T / np.hypot(1, sizes), np.full(count, False)
        while not found.all():
            rows = root[~found]
            scores = np.abs(rows @ (self.misfits[~found] @ rows)) / np.linalg.norm(rows, axis=1)
            if scores.max() <= gate:
                break
            worst = np.flatnonzero(~found)[scores.argmax()]
            found[worst], unit = True, root[worst] / np.linalg.norm(root[worst])
            root = root - np.outer(root @ unit, unit)
        return found


class Correction:
    """Computes how some readings change a belief."""

    def __init__(self, gauges: Gauges, unknowns: Unknowns) -> None:
        self._gauges, self._unknowns = gauges, unknowns
        self._reads_unknowns = any(
            contains(sensor.quantity, unknown.constant)
            for sensor in gauges.sensors
            for unknown in unknowns.listed
        )
        self._is_linear = gauges.are_linear and not self._reads_unknowns

    def moved(self, belief: Belief, weights: Array) -> tuple[Array, Array]:
        """The state and the unknowns for ξ = weights."""
        if not weights.any():
            return belief.mean, self._unknowns.values
        change = belief.deviations.in_time(lambda rows: weights[None] @ rows, 1).dense()[0]
        return belief.mean + change, self._unknowns.values + weights @ belief.loadings

    def tangent(self, belief: Belief, readings: Array, weights: Array) -> Tangent:
        gauges, unknowns = self._gauges, self._unknowns
        state, values = self.moved(belief, weights)
        with unknowns.set_to(values):
            expected = gauges.values(belief.time, state)
            gains = belief.deviations.tested(gauges.gradients(belief.time, state))
            nudges = unknowns.nudges(belief.unknown_spreads) if self._reads_unknowns else ()
            for nudge, loadings in zip(nudges, belief.loadings.T, strict=False):
                with unknowns.set_to(values + nudge):
                    change = gauges.values(belief.time, state) - expected
                gains += np.outer(loadings, change / nudge.sum())
        with np.errstate(invalid="ignore", over="ignore"):
            return Tangent(
                (readings - expected + weights @ gains) / gauges.noise, gains / gauges.noise
            )

    def screened(
        self, belief: Belief, readings: Array, used: Array
    ) -> tuple[Tangent, Array, Array]:
        """The tangent of the readings that are taken in, the fitted ξ, and those that are wild."""
        wild = np.full(len(used), False)
        while True:
            kept = used & ~wild
            tangent, weights = self._fitted(belief, readings, kept)
            found = tangent.outliers()
            if not found.any():
                return tangent, weights, wild
            wild[np.flatnonzero(kept)[found]] = True

    def _fitted(self, belief: Belief, readings: Array, used: Array) -> tuple[Tangent, Array]:
        def at(weights: Array) -> tuple[Tangent, float]:
            tangent = self.tangent(belief, readings, weights).only(used)
            if not all(np.isfinite(part).all() for part in tangent):
                return tangent, np.inf
            rest = tangent.misfits - weights @ tangent.gains
            return tangent, float(np.linalg.norm(np.append(rest, weights)))

        weights = np.zeros(belief.rank)
        tangent, cost = at(weights)
        if cost == np.inf:
            broken = ~np.isfinite(tangent.misfits + tangent.gains.sum(axis=0))
            raise SolverError(
                f"sensors[{np.flatnonzero(used)[broken.argmax()]}] or its derivative is not finite "
                f"for the estimate at t = {belief.time:g}."
            )
        for _ in range(MOST_STEPS):
            step = tangent.weights() - weights
            if self._is_linear or np.linalg.norm(step @ tangent.gains) <= SETTLED:
                return tangent, weights + step
            for length in 0.5 ** np.arange(MOST_HALVINGS):
                trial, lower = at(weights + length * step)
                if lower < cost:
                    weights, tangent, cost = weights + length * step, trial, lower
                    break
            else:
                break
        return tangent, weights

    def applied(self, belief: Belief, tangent: Tangent, weights: Array, share: float) -> Belief:
        """With this share of the correction. The unknowns' is left to the caller."""
        mean = self.moved(belief, share * weights)[0]
        shrunk = tangent.remaining(share)
        interior = belief.interior.in_time(shrunk, belief.rank)
        return replace(belief, mean=mean, interior=interior, loadings=shrunk(belief.loadings))
