"""What is stored once for a run: run.json, and the meshes."""

import platform
from typing import Any

import dolfinx
import numpy as np
import scipy
from dolfinx import mesh
from petsc4py import PETSc

from mpc_fenicsx.parallel import Array
from mpc_fenicsx.results.observations import Instruments
from mpc_fenicsx.results.recorders import FieldSpaces
from mpc_fenicsx.results.storage import folder as files
from mpc_fenicsx.results.storage.identity import Identity
from mpc_fenicsx.results.storage.keys import (
    describe_element,
    describe_geometry,
    mesh_key,
    owned_cells,
)
from mpc_fenicsx.version import __version__


def header_of(
    spaces: FieldSpaces, instruments: Instruments | None, identity: Identity, until: float
) -> dict[str, Any]:
    state, control = spaces
    header: dict[str, Any] = {
        "format": files.FORMAT,
        "settings": identity.settings,
        "until": until,
        "versions": _versions(),
        "elements": {
            "geometry": describe_geometry(state.mesh),
            "state": describe_element(state.ufl_element()),
            "control": control and describe_element(control.ufl_element()),
        },
        "fingerprint": identity.fingerprint(until, files.FORMAT),
    }
    if instruments is not None:
        space, points, noise = instruments
        header["sensors"] = {"points": points, "noise": noise}
        header["elements"]["estimate"] = describe_element(space.ufl_element())
        ours, theirs = ((mesh_key(m), describe_geometry(m)) for m in (space.mesh, state.mesh))
        if ours != theirs:
            header["elements"]["model geometry"] = ours[1]
    return header


def mesh_arrays(domain: mesh.Mesh) -> list[Array]:
    geometry = domain.geometry
    numbers = geometry.index_map().local_to_global(np.arange(len(geometry.x), dtype=np.int32))
    return [numbers[owned_cells(domain)], numbers, geometry.x[:, : geometry.dim]]


def _versions() -> dict[str, str]:
    return {
        "mpc_fenicsx": __version__,
        "dolfinx": dolfinx.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "numpy": np.__version__,
        "scipy": scipy.__version__,
        "python": platform.python_version(),
    }
