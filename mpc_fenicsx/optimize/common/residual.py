"""The relative residual: one measure, which both solvers must meet.

A residual r leaves an error of about r / rate, where `rate` is the slowest at which the
controlled system forgets. So each equation's residual is compared with `rate` times the
solution, and not with the data, which a stiff boundary condition makes huge.
"""

import math
from typing import NamedTuple

import numpy as np

from mpc_fenicsx.discretize.system import Fields, System
from mpc_fenicsx.linalg.matrix import Matrix
from mpc_fenicsx.linalg.metric import Metric
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.parallel import Array, largest, total

ROUND_OFF = 100 * float(np.finfo(float).eps)  # Of a sum of some dozen rounded products.
NO_GROWTH = 1e-10  # Beside the fastest rate, this is the round-off in a Laplacian's row sums.
# An adjoint that vanishes, because the target is met, needs no relative accuracy. It is measured
# against at least this share of the tracking term.
LEAST_ADJOINT = 1e-3
# Some nodes of higher-order elements have no volume: their row sum is below this share of the
# diagonal, and nothing may be divided by it.
LEAST_VOLUME = 0.1


class Sizes(NamedTuple):
    """One number for the state, the control and the adjoint equation."""

    y: float
    u: float
    p: float


def fastest_rate(system: System) -> float:
    """About the largest eigenvalue of M⁻¹A."""
    mass = system.mass
    return sum(
        abs(c) * matrix.largest_ratio(mass) for c, matrix in system.typical(system.dynamics.A)
    )


def nodes_with_volume(mass: Matrix) -> Array:
    return mass.row_sums > LEAST_VOLUME * mass.diagonal


def growth_rate(system: System) -> float:
    """About how fast the uncontrolled state can grow, judged by the terms with no derivative."""
    mass = system.mass
    sums = sum(
        (c * matrix.row_sums for c, matrix in system.typical(system.dynamics.A)),
        np.zeros(mass.rows.size),
    )
    usable = nodes_with_volume(mass)
    growth, volumes = np.maximum(-sums[usable], 0), mass.row_sums[usable]
    amount, volume = total(mass.comm, np.array([growth.sum(), volumes.sum()]))
    rate = min(2 * amount / volume, largest(mass.comm, growth / volumes))
    return float(rate) if rate > NO_GROWTH * fastest_rate(system) else 0.0


def forgetting_rate(system: System) -> float:
    rate = 1 / system.grid.length
    if system.isotropy is None or system.is_bounded:
        return rate
    tracking, gain, penalty = system.isotropy
    return rate + float(np.min(np.abs(gain) * np.sqrt(tracking / penalty)))


def control_gain(system: System) -> float:
    """About the norm of B, from the control's metric to the state's."""
    controls, comm = system.controls, system.mass.comm
    if system.isotropy is not None:
        return float(np.abs(system.isotropy.gain).max() / np.sqrt(controls.scale))
    effect = sum(
        (c * matrix.row_sums for c, matrix in system.typical(system.dynamics.B)),
        np.zeros(len(system.states.free)),
    )
    squares = total(
        comm,
        np.array(
            [
                effect**2 @ system.states.dual_weights,
                controls.scale * controls.matrix.diagonal.sum(),
            ]
        ),
    )
    return float(np.sqrt(squares[0] / squares[1]))


def norm(system: System, metric: Metric, tensor: Tensor) -> float:
    return math.sqrt(system.grid.weights @ metric.squares(tensor))


def dual_norm(weights: Array, metric: Metric, residual: Tensor) -> float:
    return 0.0 if residual.is_zero else math.sqrt(weights @ metric.dual_squares(residual))


def scales(system: System, fields: Fields, rtol: float) -> Sizes:
    """What each residual is divided by. No scale asks for less than round-off."""
    grid, noise = system.grid, ROUND_OFF / rtol
    stiffness = fastest_rate(system) + math.sqrt((1 / grid.steps).sum() / grid.length)
    rate = forgetting_rate(system) + noise * stiffness
    y = norm(system, system.states, fields.y)
    if system.cost is None:
        return Sizes(rate * y, 0.0, 0.0)
    u, p = norm(system, system.controls, fields.u), norm(system, system.states, fields.p)
    gain = control_gain(system)
    tracked = float(grid.weights @ fields.y.dot(system.cost.Q.apply(fields.y)))
    tracking = abs(tracked) / y if y else 0.0
    p_scale = rate * p + max(LEAST_ADJOINT, noise) * tracking
    return Sizes(
        rate * y + noise * gain * (u + gain * p), u + noise * gain * p_scale / rate, p_scale
    )


def relative_residuals(system: System, fields: Fields, residuals: Fields, rtol: float) -> Sizes:
    metrics = system.states, system.controls, system.states
    norms = [
        dual_norm(system.grid.weights, metric, residual)
        for metric, residual in zip(metrics, residuals, strict=True)
    ]
    return Sizes(*map(ratio, norms, scales(system, fields, rtol)))


def ratio(size: float, scale: float) -> float:
    if math.isnan(size):
        return np.inf
    return 0.0 if size == 0 else size / scale if scale > 0 else np.inf


def state_stiffness(system: System) -> float:
    """About the cost of moving the state by one, in a unit of time and volume."""
    metric = system.states.matrix
    tracking = sum(c * matrix.row_sums.sum() for c, matrix in system.typical(system.objective.Q))
    tracking, volume = total(metric.comm, np.array([tracking, metric.row_sums.sum()]))
    gain = control_gain(system) * system.grid.length
    return float(abs(tracking) / volume + (1 / gain**2 if gain else 0)) or 1.0
