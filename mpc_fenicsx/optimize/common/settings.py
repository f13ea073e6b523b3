"""The solver settings that `solve`, `Controller` and `Plant` share."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from mpc_fenicsx.errors import instance_of, one_of, positive_number, tolerance
from mpc_fenicsx.linalg.petsc_options import PetscOptions

RTOL = 1e-6  # Well below the error in time of any grid that a loop can afford.
SMALLEST_RTOL = 1e-12  # The residual's own round-off.
MEMORY_BUDGET = 2e9
# State bounds are met to this fraction of the spread of the component that they limit.
BOUND_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Settings:
    """The solver options, checked. `solve` describes them."""

    solver: str = "auto"
    rtol: float = RTOL
    memory_budget: float = MEMORY_BUDGET
    petsc_options: Mapping[str, Any] | None = None
    petsc_options_prefix: str | None = None

    def __post_init__(self) -> None:
        one_of("solver", self.solver, ("auto", "subspace", "full"))
        vars(self)["rtol"] = tolerance("rtol", self.rtol, SMALLEST_RTOL)
        vars(self)["memory_budget"] = positive_number("memory_budget", self.memory_budget)
        if self.petsc_options is not None:
            instance_of("petsc_options", self.petsc_options, Mapping, "a dictionary")
        if self.petsc_options_prefix is not None:
            instance_of("petsc_options_prefix", self.petsc_options_prefix, str, "a string")

    @property
    def petsc(self) -> PetscOptions:
        return PetscOptions(dict(self.petsc_options or {}), self.petsc_options_prefix)
