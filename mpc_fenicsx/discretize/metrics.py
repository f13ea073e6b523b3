"""The metrics in which states and controls are measured."""

import numpy as np

from mpc_fenicsx.linalg.matrix import SAME, Matrix
from mpc_fenicsx.linalg.metric import Metric
from mpc_fenicsx.linalg.operator import Operator
from mpc_fenicsx.parallel import Array, anywhere

# A field's penalty below this share of its largest is the round-off beside a region of control.
NO_PENALTY = 1e-14
# The control acts at a node if its effect there is above this share of its largest effect.
NO_EFFECT = 1e-6


def state_metric(mass: Matrix, free: Array) -> Metric:
    """The mass of each component serves, as it is positive definite."""
    return Metric(mass.block_diagonal(), 1.0, free)


class ControlMetrics:
    """Computes the control's metric, as the same object for as long as its bases hold."""

    def __init__(self, free_states: Array, has_actuators: bool) -> None:
        self._free_states, self._has_actuators = free_states, has_actuators
        self._known: tuple[Metric, list[Matrix]] | None = None

    def __call__(self, R: Operator, B: Operator, weights: Array) -> Metric:
        metric = control_metric(R, B, weights, self._free_states, self._has_actuators)
        # A field's basis follows from B too.
        gains = [] if self._has_actuators else [matrix for _, matrix in B.shared]
        if self._known is None or not _are_alike(metric, gains, *self._known):
            self._known = metric, gains
        return self._known[0]


def _are_alike(metric: Metric, gains: list[Matrix], earlier: Metric, before: list[Matrix]) -> bool:
    factor = metric.matrix.multiple_of(earlier.matrix) or 0.0
    return (
        abs(factor * metric.scale - earlier.scale) <= SAME * earlier.scale
        and len(gains) == len(before)
        and all(one.multiple_of(other) for one, other in zip(gains, before, strict=True))
    )


def control_metric(
    R: Operator, B: Operator, weights: Array, free_states: Array, has_actuators: bool
) -> Metric:
    """The mean of R in each component, over stages with these weights.

    Where it vanishes, there is no control.
    """
    comm, terms = R.rows.comm, R.averaged(weights / weights.sum())
    diagonal = sum((c * matrix.diagonal for c, matrix in terms), np.zeros(R.rows.size))
    if R.local and anywhere(comm, diagonal < 0):  # A nonlinear cost may be concave at the start.
        diagonal = np.abs(diagonal)
        terms = [(1.0, Matrix.from_diagonal(R.rows, diagonal))]
    components = R.rows.components
    free = diagonal > NO_PENALTY * components.maxima(diagonal)[components.labels]
    if (
        not anywhere(comm, free)
        or anywhere(comm, diagonal < 0)
        or (anywhere(comm, ~free) if has_actuators else _acts_at(B, weights, free_states, ~free))
    ):
        raise ValueError(
            "cost does not penalise the control wherever it acts. It needs a term such "
            "as alpha / 2 * u**2 with alpha > 0, for each actuator or over the whole "
            "region of control."
        )
    single = len(terms) == 1 and terms[0][0] > 0
    scale, matrix = terms[0] if single else (1.0, Matrix.combination(terms))
    return Metric(matrix.block_diagonal(), scale, free)


def _acts_at(B: Operator, weights: Array, free_states: Array, nodes: Array) -> bool:
    noise = B.rows.noise(2) * B.rows.components.masks * free_states
    components = B.columns.components
    return any(
        np.any(components.maxima(effect * nodes) > NO_EFFECT * components.maxima(effect))
        for _, matrix in B.averaged(weights)
        for effect in np.abs(matrix.apply(noise, transposed=True))
    )
