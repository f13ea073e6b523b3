"""PETSc's flexible GMRES, for an operator and a preconditioner that are Python functions."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from mpc_fenicsx.deadline import interrupt_if_late
from mpc_fenicsx.linalg.petsc_options import PetscOptions
from mpc_fenicsx.parallel import Array

LinearMap = Callable[[Array], Array]

# A restart loses the Krylov space, so it comes only when memory runs out, within these limits.
RESTART_RANGE = 10, 150


class Iterate(NamedTuple):
    """Where PETSc stopped. `reason` is its code, which is positive if it converged."""

    vector: Array
    iterations: int
    reason: int


class Fgmres(NamedTuple):
    """Solves matrix-free systems from a zero start. Its PETSc options begin with `group`."""

    comm: MPI.Comm
    options: PetscOptions
    group: str
    memory_budget: float

    def solve(
        self,
        multiply: LinearMap,
        precondition: LinearMap,
        right_side: Array,
        stopping: Mapping[str, Any],
    ) -> Iterate:
        """Vectors are this rank's entries. `stopping` holds options such as "ksp_rtol"."""
        shell = _Shell(multiply, precondition)
        matrix = PETSc.Mat().createPython(((len(right_side), None),) * 2, shell, comm=self.comm)
        matrix.setUp()
        solution, load = matrix.createVecs()
        load.array[:] = right_side
        ksp = PETSc.KSP().create(self.comm)
        ksp.setOperators(matrix)
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(shell)
        bytes_per_iteration = 2 * 8 * load.getSize() / self.comm.size
        defaults = {
            "ksp_type": "fgmres",
            "ksp_gmres_restart": int(
                np.clip(self.memory_budget / bytes_per_iteration, *RESTART_RANGE)
            ),
            "ksp_gmres_cgs_refinement_type": "refine_ifneeded",
            "ksp_divtol": 1e300,
            **stopping,
        }
        if defaults["ksp_type"] != "fgmres":
            defaults = {key: value for key, value in defaults.items() if "gmres" not in key}
        try:
            self.options.configure(ksp, defaults, self.group)
            ksp.solve(load, solution)
            if shell.error is not None:
                raise shell.error
            return Iterate(
                solution.array_r.copy(), ksp.getIterationNumber(), ksp.getConvergedReason()
            )
        finally:
            for item in (ksp, solution, load, matrix):
                item.destroy()


class _Shell:
    """PETSc's callbacks. An error is kept for later: it must not unwind through PETSc."""

    def __init__(self, multiply: LinearMap, precondition: LinearMap) -> None:
        self._multiply, self._precondition = multiply, precondition
        self.error: BaseException | None = None

    def mult(self, _: Any, x: Any, y: Any) -> None:
        self._call(self._multiply, x, y)

    def apply(self, _: Any, x: Any, y: Any) -> None:
        self._call(self._precondition, x, y)

    def _call(self, function: LinearMap, x: Any, y: Any) -> None:
        try:
            interrupt_if_late()
            y.array[:] = function(x.array_r) if self.error is None else np.nan
        except BaseException as error:
            self.error = error
            y.array[:] = np.nan
