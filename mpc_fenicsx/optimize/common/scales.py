"""The scale of each component of a solution, and of its residuals. Both solvers use these.

A component is measured by its own spread, so neither its unit nor an offset matters.

A residual r leaves an error of about r / rate, where `rate` is the slowest at which the
controlled system forgets. So each equation's residual is compared with `rate` times the
solution, and not with the data, which a stiff boundary condition makes huge.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from mpc_fenicsx.discretize.system import Fields, System
from mpc_fenicsx.linalg.metric import Spread
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.optimize.common import rates
from mpc_fenicsx.optimize.common.settings import BOUND_TOLERANCE
from mpc_fenicsx.parallel import Array, anywhere, total

ROUND_OFF = 100 * float(np.finfo(float).eps)  # Of a sum of some dozen rounded products.
# Beside an offset no more is asked than these shares of it: of a solver, and of whatever
# compares two solutions, and so sees the solver's error.
FINEST_SOLVED, FINEST_COMPARED = 1e-11, 1e-9
# A component that vanishes, by symmetry or because the target is met, can have no relative
# accuracy. It is measured against at least this share of what the terms that drive it could give.
NIL = 1e-3
# The same for what other components drive. Their couplings are known only for the roughest fields.
NIL_BESIDE_OTHERS = 1e-5
USUAL_RATES = 10  # Rows of one mesh and one material differ by about so much.


class Sizes(NamedTuple):
    """For the state, the control and the adjoint, or their equations: one for each component."""

    y: Array
    u: Array
    p: Array

    @property
    def norm(self) -> float:
        return math.hypot(*np.concatenate(self))


class Scales:
    """Computes what errors of about `accuracy` in these fields are relative to.

    All are norms over the horizon. `fields` holds the interior part of the state.
    """

    def __init__(
        self, system: System, fields: Fields, accuracy: float, finest: float = FINEST_SOLVED
    ) -> None:
        self._system, self._fields, self._weights = system, fields, system.grid.weights
        self._noise, self._least_share = ROUND_OFF / accuracy, min(finest / accuracy, 1.0)
        self._whole, self._inertia = system.whole_state(*fields[:2]), rates.inertia(system)
        self._own, self._others = rates.cross_couplings(system)
        self.state_spread = spread = system.states.spread(self._whole, self._weights)
        sizes = np.maximum(spread.sizes, self._least_share * spread.magnitudes)
        self._rounding = self._from_round_off(spread.magnitudes)
        self.least_state = np.maximum(self._nil(sizes, self._others), self._rounding)
        self.state: Array = self._shared(np.maximum(sizes, self.least_state), self._others)

    def _from_round_off(self, magnitudes: Array) -> Array:
        """The scale beside which that of a balance is no error, as of pressure and gravity."""
        if self._system.states.algebraic is None:
            return 0 * magnitudes
        is_moved = ~self._system.states.algebraic.multipliers
        return is_moved * self._noise * (self._others @ magnitudes) / self._forgetting

    def _shared(self, sizes: Array, couplings: Array) -> Array:
        """What a constraint joins has one scale, and its multiplier at least that of its force."""
        if (algebraic := self._system.states.algebraic) is None:
            return sizes
        for multiplier in np.flatnonzero(algebraic.multipliers):
            gains = couplings[multiplier]
            sizes = np.maximum(sizes, ratios((gains > 0) * (gains * sizes).max(), gains))
        return np.maximum(sizes, self._fluxes(sizes, couplings) / self._forgetting)

    def _fluxes(self, sizes: Array, couplings: Array) -> Array:
        """The load that smooth fields put on each constraint; zero for the other equations."""
        if (algebraic := self._system.states.algebraic) is None:
            return 0 * sizes
        return algebraic.multipliers * algebraic.smoothness * (couplings * sizes).max(axis=1)

    @functools.cached_property
    def _forgetting(self) -> Array:
        return self._inertia * rates.forgetting_rate(self._system)

    def _allowed(self, sizes: Array, couplings: Array) -> Array:
        """The residual that would leave such errors. A constraint's shows in what it constrains."""
        fluxes = self._fluxes(sizes, couplings)
        return np.where(fluxes > 0, fluxes, self._forgetting * sizes)

    def _resistance(self, rate: float, without_mass: Array) -> Array:
        """That of the time derivative to a change at this rate."""
        is_algebraic = rates.algebraic_components(self._system)
        return np.where(is_algebraic, without_mass, self._inertia * rate)

    @property
    def detail(self) -> Array:
        """The share of each component of the state that is not its offset."""
        return np.minimum(ratios(self.state, self.state_spread.magnitudes, zero=1.0), 1.0)

    def _driven(self, sizes: Array, couplings: Array, rate: float, share: float) -> Array:
        """This share of what the others would make of a component that forgets at this rate."""
        driven = np.zeros(len(sizes))
        resistance = self._own + self._resistance(rate, self._forgetting)
        for _ in sizes[1:]:
            driven = share * couplings @ np.maximum(sizes, driven) / resistance
        return driven

    def _nil(self, sizes: Array, couplings: Array) -> Array:
        if len(sizes) == 1:
            return 0 * sizes
        return self._driven(
            sizes, couplings, self._fastest + 1 / self._system.grid.length, NIL_BESIDE_OTHERS
        )

    @functools.cached_property
    def _fastest(self) -> float:
        return rates.fastest_rate(self._system)

    @functools.cached_property
    def _stiff_rows(self) -> tuple[float, Array | None]:
        """The rate whose round-off all rows are allowed, and a discount for those that are faster.

        The round-off of a few stiff rows, as of a penalty on the boundary, must excuse no other.
        """
        system, noise = self._system, self._noise
        rate = rates.forgetting_rate(system)
        if noise * self._fastest < rate:
            return self._fastest, None
        nodal, comm = rates.nodal_rates(system), system.mass.comm
        logarithms, count = total(
            comm, np.array([np.log(np.maximum(nodal, rate)).sum(), len(nodal)])
        )
        usual = max(USUAL_RATES * math.exp(logarithms / count), rate / noise)
        if not anywhere(comm, nodal > usual):
            return self._fastest, None
        return usual, usual / np.maximum(nodal, usual)

    @property
    def discounts(self) -> Array | None:
        """Factors for the rows of the state's and the adjoint's residual; None if all are 1."""
        return self._stiff_rows[1]

    def discounted(self, residuals: Fields) -> Fields:
        if self.discounts is None:
            return residuals
        y, p = (Tensor.of(r.layout, r.dense() * self.discounts) for r in residuals[::2])
        return Fields(y, residuals.u, p)

    @functools.cached_property
    def _gains(self) -> Array:
        return rates.control_gains(self._system)

    @functools.cached_property
    def _tracking(self) -> Array:
        """The load that the state's spread puts on the adjoint equation."""
        y = self._system.states.centred(self._whole, self.state_spread.levels)
        return ratios(
            np.abs(self._weights @ y.dots(self._system.objective.Q.apply(y))), self.state, 0.0, 0.0
        )

    @property
    def stake(self) -> float:
        """About the size of the cost's squares. The control's metric makes its norms costs too."""
        return float(self._tracking @ self.state + self.control @ self.control)

    @functools.cached_property
    def adjoint(self) -> Array:
        return self._shared(
            self._system.states.norms(self._fields.p, self._weights), self._others.T
        )

    @functools.cached_property
    def control_spread(self) -> Spread:
        return self._system.controls.spread(self._fields.u, self._weights)

    @functools.cached_property
    def control(self) -> Array:
        """It is nil if it hardly moves the state, and is the small rest of a larger pull."""
        spread, time = self.control_spread, self._system.grid.length / self._inertia
        reach = time[:, None] * self._gains
        with_effect = (reach / np.where(self.state > 0, self.state, np.inf)[:, None]).max(axis=0)
        adjoint = self.adjoint + time * self._tracking
        driven = self._driven(adjoint, self._others.T, 1 / self._system.grid.length, 1.0)
        pull = np.maximum(adjoint, driven) @ self._gains
        nil = NIL * pull / np.maximum(pull * with_effect, 1.0)
        if self._rounding.any():
            moves = reach / np.where(self._rounding > 0, self._rounding, np.inf)[:, None]
            nil = np.maximum(nil, ratios(np.ones(len(nil)), moves.max(axis=0), unscaled=0.0))
        least = spread.magnitudes
        if self.state_spread.levels.any():  # What it does to the state may be lost in the offset.
            offsets = np.where(self.state_spread.levels != 0, self.state_spread.magnitudes, np.inf)
            least = np.maximum(
                least,
                ratios(np.ones(len(nil)), (reach / offsets[:, None]).max(axis=0), unscaled=0.0),
            )
        return np.maximum(np.maximum(spread.sizes, nil), self._least_share * least)

    @functools.cached_property
    def of_residuals(self) -> Sizes:
        """What each residual is divided by. None asks for less than round-off."""
        system, grid, noise = self._system, self._system.grid, self._noise
        fast = self._stiff_rows[0] + math.sqrt((1 / grid.steps).sum() / grid.length)
        rate, y = self._forgetting, self.state_spread.magnitudes
        own = self._resistance(fast, self._own)
        state = self._allowed(self.state, self._others) + noise * (own * y + self._others @ y)
        if system.cost is None:
            return Sizes(state, np.zeros(system.controls.components.count), 0 * state)
        u, p, gains = self.control_spread.magnitudes, self.adjoint, self._gains
        if self.discounts is not None:  # A control that acts on a stiff row is as stiff.
            gains = gains * self._stiff_rows[0] / self._fastest
        Q = system.states.couplings(system.typical(system.cost.Q), system.states)
        least = p + NIL * self._tracking / rate
        least = self._shared(np.maximum(least, self._nil(least, self._others.T)), self._others.T)
        adjoint = self._allowed(least, self._others.T) + noise * (
            own * p + p @ self._others + Q @ y
        )
        return Sizes(
            state + noise * gains @ (u + p @ gains),
            self.control + noise * (u + (adjoint / rate) @ gains),
            adjoint,
        )

    def relative(self, residuals: Fields) -> Sizes:
        metrics = self._system.states, self._system.controls, self._system.states
        return Sizes(
            *(
                ratios(metric.dual_bounds(residual, self._weights), scale)
                for metric, residual, scale in zip(
                    metrics, self.discounted(residuals), self.of_residuals, strict=True
                )
            )
        )


def state_sizes(system: System, y: Tensor, u: Tensor) -> Array:
    """What the tolerance of a state bound is relative to, for each component.

    That is the root mean square of its spread, at the time when that is largest. It depends on
    no bound, and needs no pass over the mesh.
    """
    states, weights = system.states, system.grid.weights
    spread = states.spread(system.whole_state(y, u), weights)
    least = FINEST_SOLVED / BOUND_TOLERANCE * spread.magnitudes / np.sqrt(weights.sum())
    return np.maximum(np.sqrt(spread.squares.max(axis=0)), least) / np.sqrt(states.volumes)


def least_sizes(system: System, y: Tensor, accuracy: float) -> Array:
    """The root mean square below which each component of a state equation's solution is nil."""
    scales = Scales(system, system.zeros()._replace(y=y), accuracy)
    return scales.least_state / np.sqrt(system.states.volumes * system.grid.length)


def ratios(sizes: Array, scales: Array, zero: float = 0.0, unscaled: float = np.inf) -> Array:
    """Where a scale is zero they are `unscaled`, or `zero` if the size is too. NaN is infinite."""
    if scales.all():
        found = sizes / scales
    else:
        found = np.where(
            scales != 0,
            sizes / np.where(scales != 0, scales, 1),
            np.where(sizes == 0, zero, unscaled),
        )
    return np.where(found == found, found, np.inf)
