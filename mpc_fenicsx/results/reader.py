"""Opening a stored run, on any number of ranks."""

from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from mpc_fenicsx import compat
from mpc_fenicsx.parallel import Array, collectively
from mpc_fenicsx.results.base import FilePath
from mpc_fenicsx.results.run import Run
from mpc_fenicsx.results.storage import folder as files
from mpc_fenicsx.results.storage.keys import element_from
from mpc_fenicsx.results.storage.shards import Reader


def load(folder: FilePath, comm: MPI.Comm = MPI.COMM_WORLD) -> Run:
    """The run that `simulate(..., output=folder)` wrote, as far as it got.

    The mesh is built anew on `comm`. Fields are read when they are asked for.
    """
    path = Path(folder).absolute()
    with collectively(comm):
        header = files.read_header(path)
        first = next(files.read_journal(path), None)
        if first is None:
            raise ValueError(f"The run in {folder} was stopped before it saved its initial state.")
        cells, points = _stored_mesh(path, first, comm.rank == 0)
    domain = compat.create_mesh(comm, cells, points, element_from(header["elements"]["geometry"]))
    state, control = (
        description and fem.functionspace(domain, element_from(description))
        for description in (header["elements"]["state"], header["elements"]["control"])
    )
    return Reader(path, (state, control)).run()


def _stored_mesh(folder: Path, line: dict[str, Any], whole: bool) -> tuple[Array, Array]:
    """One rank reads the cells, and DOLFINx distributes them."""
    shards = [
        files.read_arrays(files.shard(folder, 0, rank), offset, 4)[1:]
        for rank, offset in enumerate(line["offsets"] if whole else line["offsets"][:1])
    ]
    cells, numbers, points = map(np.concatenate, zip(*shards, strict=True))
    if not whole:
        return cells[:0], points[:0]
    numbers, first = np.unique(numbers, return_index=True)
    return np.searchsorted(numbers, cells), points[first]
