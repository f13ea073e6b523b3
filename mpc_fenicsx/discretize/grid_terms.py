"""A model's terms at the stages of a grid, as far as they are the same for any state."""

import functools
from collections.abc import Sequence
from dataclasses import replace

from mpc_fenicsx.discretize.assembled import AssembledProblem
from mpc_fenicsx.discretize.expansion import QuadraticCost
from mpc_fenicsx.discretize.lifting import Lifting
from mpc_fenicsx.discretize.sampling import Sampling
from mpc_fenicsx.discretize.sources import Source
from mpc_fenicsx.discretize.system import System
from mpc_fenicsx.parallel import Array


class GridTerms:
    """If nothing depends on the time, they serve for all grids with as many stages.

    Attributes:
        systems: Those that serve for all such grids too, by their number of held stages.
    """

    def __init__(
        self,
        assembled: AssembledProblem,
        lifting: Lifting,
        sampling: Sampling,
        sources: Sequence[Source],
    ) -> None:
        self._cost, self._sampling = assembled.cost, sampling
        dynamics = assembled.dynamics.dynamics(sampling)
        f = sum((source.load(sampling) for source in sources), dynamics.f)
        self.dynamics = replace(dynamics, f=f, M=assembled.masses.fixed_terms(sampling))
        self.lift, self.gain = sampling.boundary_values(lifting.values()), lifting.gain()
        self.systems: dict[int, System] = {}

    @functools.cached_property
    def running_cost(self) -> QuadraticCost:
        return self._cost.cost(self._sampling)

    @functools.cached_property
    def constant_cost(self) -> Array:
        """The running cost of a zero state and a zero control."""
        return self._sampling.load(self._cost.load("")).dense()[:, 0]
