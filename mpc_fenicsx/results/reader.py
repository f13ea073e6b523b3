"""Reading a stored run, on any number of ranks."""

import functools
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from mpc_fenicsx import compat
from mpc_fenicsx.linalg.layout import Layout
from mpc_fenicsx.linalg.tensor import Tensor, Vectors
from mpc_fenicsx.parallel import Array, collectively
from mpc_fenicsx.results.base import Course, FilePath
from mpc_fenicsx.results.recorders import Spaces
from mpc_fenicsx.results.run import Record, Run
from mpc_fenicsx.results.storage import folder as files
from mpc_fenicsx.results.storage.keys import element_from, node_keys
from mpc_fenicsx.timegrid.piecewise import Piecewise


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
        cells, points = _stored_mesh(path, first[0], comm.rank == 0)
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


def record_from(line: dict[str, Any]) -> Record:
    return Record(**line["step"] | {"grid": np.array(line["step"]["grid"])})


class Reader:
    def __init__(self, folder: Path, spaces: Spaces) -> None:
        self._folder, self._spaces, self._comm = folder, spaces, spaces[0].mesh.comm
        self._layouts = [space and Layout.of_space(space) for space in spaces]
        self.keys = [
            np.zeros(0, dtype=np.uint64)
            if space is None or layout is None
            else node_keys(space, layout)
            for space, layout in zip(spaces, self._layouts, strict=True)
        ]
        self._places: dict[tuple[int, int], list[tuple[Array, Array]]] = {}

    def _matches(self, part: int, ranks: int, field: int) -> list[tuple[Array, Array]]:
        """For each stored rank, which of our unknowns it holds, and where."""
        if (part, field) not in self._places:
            places = []
            for rank in range(ranks):
                stored = files.read_arrays(files.shard(self._folder, part, rank), 0, 2)[field]
                places.append(
                    np.intersect1d(self.keys[field], stored, True, return_indices=True)[1:]
                )
            if sum(len(ours) for ours, _ in places) != len(self.keys[field]):
                raise ValueError(f"The fields in {self._folder} do not fit the mesh.")
            self._places[part, field] = places
        return self._places[part, field]

    def _read(self, line: dict[str, Any], fields: list[int]) -> list[Array]:
        """The line's first arrays. Each is distributed like the state (0) or the control (1)."""
        part, offsets = line["part"], line["offsets"]
        blocks: list[Array] = []
        with collectively(self._comm):
            for rank, offset in enumerate(offsets):
                arrays = files.read_arrays(
                    files.shard(self._folder, part, rank), offset, len(fields)
                )
                blocks = blocks or [
                    np.empty((len(a), len(self.keys[f])))
                    for a, f in zip(arrays, fields, strict=True)
                ]
                for block, array, field in zip(blocks, arrays, fields, strict=True):
                    ours, theirs = self._matches(part, len(offsets), field)[rank]
                    block[:, ours] = array[:, theirs]
        return blocks

    def state(self, line: dict[str, Any]) -> Array:
        return self._read(line, [0])[0][0]

    def course(self, line: dict[str, Any]) -> Course:
        _, *blocks = self._read(line, [0, 0, 1])
        with collectively(self._comm):
            shared = files.read_arrays(
                files.shard(self._folder, line["part"], 0), line["shared"], 6
            )
        pieces = []
        for block, layout, (times, stages, coefficients) in zip(
            blocks, self._layouts, (shared[:3], shared[3:]), strict=True
        ):
            if layout is None:
                values = Tensor.of(Layout.local(coefficients.shape[1]), coefficients)
            elif coefficients.size:
                values = Tensor.spanned(Vectors(layout, block), coefficients)
            else:
                values = Tensor.of(layout, block)
            pieces.append(Piecewise(times, stages, values))
        return Course(*pieces)

    def run(self) -> Run:
        with collectively(self._comm):
            lines = [line for line, _ in files.read_journal(self._folder)]
        # A run that is still being written may have grown while the ranks read.
        first, *steps = lines[: self._comm.allreduce(len(lines), op=MPI.MIN)]
        records = [record_from(line) for line in steps]
        bounds = [np.array(line["bounds"]) for line in steps]
        places = [{name: line[name] for name in ("part", "offsets", "shared")} for line in steps]
        course_of = functools.lru_cache(maxsize=1)(lambda step: self.course(places[step]))
        return Run(self._spaces, first["time"], self.state(first), records, bounds, course_of)
