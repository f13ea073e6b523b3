"""The check, made on import, that a usable DOLFINx is installed."""

OLDEST_DOLFINX = (0, 9)
ADVICE = (
    "On Linux x86_64 with Python 3.12 or later, run `pip install '.[dolfinx]'` in a clone of "
    "mpc_fenicsx. Elsewhere install FEniCSx from conda-forge (fenics-dolfinx) or Debian 13 "
    "(python3-dolfinx), or use the image in docker/."
)


def require_dolfinx() -> None:
    try:
        # The wheel finds libmpi only once mpi4py has loaded it.
        from mpi4py import MPI  # noqa: F401

        import dolfinx
    except ImportError as error:
        raise ImportError(f"mpc_fenicsx needs DOLFINx ({error}). {ADVICE}") from error
    import numpy as np

    version = tuple(int(part) for part in dolfinx.__version__.split(".")[:2])
    if version < OLDEST_DOLFINX:
        raise ImportError(
            f"mpc_fenicsx needs DOLFINx 0.9 or later, but found {dolfinx.__version__}. {ADVICE}"
        )
    scalar = np.dtype(dolfinx.default_scalar_type)
    if scalar != np.float64:
        raise ImportError(
            f"mpc_fenicsx needs a DOLFINx with real float64 scalars, but this one uses {scalar}. "
            "Switch to the real build: `source dolfinx-real-mode` in the DOLFINx image, or "
            "`conda install 'petsc=*=real*'`."
        )
    try:
        import petsc4py.PETSc  # noqa: F401
    except ImportError as error:
        raise ImportError(f"mpc_fenicsx needs a DOLFINx with petsc4py. {ADVICE}") from error


require_dolfinx()
