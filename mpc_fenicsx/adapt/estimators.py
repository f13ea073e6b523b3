"""Which estimator serves a problem."""

import functools
from collections.abc import Callable

import numpy as np

from mpc_fenicsx.adapt.elliptic import AdjointEstimator, StateEstimator
from mpc_fenicsx.adapt.grids import Adaptive, node_cap
from mpc_fenicsx.adapt.mixed import MixedEstimator
from mpc_fenicsx.discretize.semidiscrete import Semidiscrete
from mpc_fenicsx.discretize.structure import structure_of
from mpc_fenicsx.discretize.transcription import Transcription
from mpc_fenicsx.optimize.common.factors import Factors
from mpc_fenicsx.optimize.common.settings import Settings
from mpc_fenicsx.optimize.surrogate import Surrogate
from mpc_fenicsx.parallel import Array

# A graded grid follows rates up to about this many times those of a uniform one with as many
# nodes. More nodes than the second go to the slow modes' accuracy, and not to faster ones.
GRADING_GAIN, NODES_FOR_FAST_MODES = 20, 100

# Takes the nodes, and returns the squared indicator of each interval.
ResidualEstimator = Callable[[Array], Array]


class Estimators:
    """Chooses the estimator, and builds those that need no optimum: the paper's."""

    def __init__(self, grid: Adaptive, factors: Factors, settings: Settings) -> None:
        self._grid, self._factors, self._settings = grid, factors, settings
        self._chosen: tuple[int | None, str] | None = None  # With the model's version.
        self._mixed: MixedEstimator | None = None

    def residual(
        self, transcription: Transcription, surrogate: Surrogate
    ) -> ResidualEstimator | None:
        """For this horizon. None if the choice is "goal"."""
        model, coarse = transcription.model, self._grid.coarse
        if self._chosen is None or self._chosen[0] != model.version:
            self._chosen = model.version, _choose(self._grid, transcription)
        name = self._chosen[1]
        if name == "goal":
            return None
        system = transcription.linear_system()
        if name == "mixed":
            if self._mixed is None or not self._mixed.serves(system):
                self._mixed = MixedEstimator(model, system, coarse, self._factors, self._settings)
            return functools.partial(self._mixed, system)
        nodes = min(node_cap(self._grid), NODES_FOR_FAST_MODES)
        cutoff = np.inf if coarse else GRADING_GAIN * nodes / transcription.grid.length
        modes = surrogate.eigenmodes(system)
        if name == "state":
            return StateEstimator(model, system, modes, cutoff)
        return AdjointEstimator(model, system, modes, cutoff, self._factors)


def takes_jumps(grid: Adaptive, model: Semidiscrete, is_loop: bool) -> bool:
    """Whether "auto" goes by the optimum's own jumps, since any other solve would cost as much."""
    if grid.tol is not None or (grid.estimator, grid.coarse, grid.theta) != (
        "auto",
        None,
        Adaptive.theta,
    ):
        return False
    is_bounded_field = model.assembled.has_bounds and not model.spaces.has_actuators
    is_costly = model.assembled.has_many_limited_actuators or model.assembled.is_nonlinear
    return is_loop or is_bounded_field or is_costly or model.states.has_multipliers


def _choose(grid: Adaptive, transcription: Transcription) -> str:
    structure = structure_of(transcription)
    if grid.estimator == "auto":
        if grid.tol is not None:
            return "goal"
        if structure.state is None:
            return "state"
        # For a bounded field "goal" would need many solves in the full space.
        return (
            "adjoint" if structure.adjoint is None and transcription.has_bounded_field else "goal"
        )
    obstacles = {"state": structure.state, "mixed": structure.state, "adjoint": structure.adjoint}
    if reason := obstacles.get(grid.estimator):
        raise ValueError(
            f'estimator="{grid.estimator}" is not valid for this problem, which {reason}. '
            'Use estimator="goal" or "auto".'
        )
    return grid.estimator
