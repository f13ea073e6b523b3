"""The user's PETSc options, over the toolkit's own."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from petsc4py import PETSc

from mpc_fenicsx.errors import SolverError

# For a preconditioner of the user's, of which nothing is known.
CAUTIOUS_ITERATION = {"ksp_type": "gmres", "ksp_rtol": 1e-10, "ksp_max_it": 10_000}
DEFAULT_PREFIX = "mpc_fenicsx_"


@dataclass(frozen=True)
class PetscOptions:
    """The user's options, which override the toolkit's choices."""

    values: Mapping[str, Any] = field(default_factory=dict)
    prefix: str | None = None

    @property
    def _prefix(self) -> str:
        return DEFAULT_PREFIX if self.prefix is None else self.prefix

    @property
    def advice(self) -> str:
        """A sentence for the error of a solver that failed, if the user has set any option."""
        is_set = self.values or any(
            key.startswith(self._prefix) for key in PETSc.Options().getAll()
        )
        return " Check petsc_options." if is_set else ""

    def names(self, option: str, group: str = "") -> bool:
        is_given = not group and any(key.lstrip("-") == option for key in self.values)
        return is_given or PETSc.Options(self._prefix).hasName(group + option)

    def configure(
        self,
        ksp: Any,
        defaults: Mapping[str, Any],
        group: str = "",
        complete: Callable[[Any], None] | None = None,
    ) -> None:
        """Set the solver up, and leave the options database as it was.

        `complete` gives the preconditioner what options cannot.
        """
        database = PETSc.Options(self._prefix)
        given = {key.lstrip("-"): value for key, value in self.values.items()}
        if self.names("pc_type", group):
            defaults = CAUTIOUS_ITERATION
        chosen = {
            group + key: value
            for key, value in defaults.items()
            if not database.hasName(group + key)
        }
        chosen |= given
        before = {key: database.getString(key) for key in chosen if database.hasName(key)}
        try:
            for key, value in chosen.items():
                database[key] = value
            ksp.setOptionsPrefix(self._prefix + group)
            ksp.setFromOptions()
            if complete:
                complete(ksp.getPC())
            ksp.setUp()
        except PETSc.Error as error:
            raise SolverError(f"PETSc could not set up a solver with {chosen}: {error}") from error
        finally:
            for key in chosen:
                del database[key]
            for key, value in before.items():
                database[key] = value


NO_OPTIONS = PetscOptions()
