"""The fields of a stored run, read into any partition of its mesh."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from mpc_fenicsx.linalg.layout import Layout
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.linalg.vectors import Vectors
from mpc_fenicsx.parallel import Array, collectively
from mpc_fenicsx.results.base import Segment
from mpc_fenicsx.results.history import Curve
from mpc_fenicsx.results.observations import Instruments, Observations, Update, observations_of
from mpc_fenicsx.results.recorders import FieldSpaces
from mpc_fenicsx.results.run import Record, Run
from mpc_fenicsx.results.storage import folder as files
from mpc_fenicsx.results.storage.keys import node_keys
from mpc_fenicsx.timegrid.piecewise import Piecewise


def record_from(line: dict[str, Any]) -> Record:
    return Record(**line["step"] | {"grid": np.array(line["step"]["grid"])})


def update_from(line: dict[str, Any]) -> Update:
    observed = line["observed"]
    return Update(
        *(
            np.array(observed[name], dtype=str if name == "faults" else float)
            for name in Update._fields
        )
    )


class Shards:
    """The files of one `kind`, one for each rank and part, for the fields of two spaces."""

    def __init__(self, folder: Path, kind: str, spaces: FieldSpaces) -> None:
        self._folder, self._kind, self.comm = folder, kind, spaces[0].mesh.comm
        self.layouts = [space and Layout.of_space(space) for space in spaces]
        self.keys = [
            np.zeros(0, dtype=np.uint64)
            if space is None or layout is None
            else node_keys(space, layout)
            for space, layout in zip(spaces, self.layouts, strict=True)
        ]
        self._places: dict[tuple[int, int], list[tuple[Array, Array]]] = {}

    def path(self, part: int, rank: int) -> Path:
        return files.shard(self._folder, part, rank, self._kind)

    def begin(self, part: int) -> None:
        self.path(part, self.comm.rank).unlink(missing_ok=True)
        files.append_arrays(self.path(part, self.comm.rank), self.keys)

    def append(self, part: int, arrays: list[Array]) -> list[int]:
        """Returns each rank's offset."""
        with collectively(self.comm):
            offset = files.append_arrays(self.path(part, self.comm.rank), arrays)
        return self.comm.allgather(offset)

    def _matches(self, part: int, ranks: int, field: int) -> list[tuple[Array, Array]]:
        """For each stored rank, which of our unknowns it holds, and where."""
        if (part, field) not in self._places:
            places = []
            for rank in range(ranks):
                stored = files.read_arrays(self.path(part, rank), 0, 2)[field]
                places.append(
                    np.intersect1d(self.keys[field], stored, True, return_indices=True)[1:]
                )
            if sum(len(ours) for ours, _ in places) != len(self.keys[field]):
                raise ValueError(f"The fields in {self._folder} do not fit the mesh.")
            self._places[part, field] = places
        return self._places[part, field]

    def read(
        self,
        part: int,
        offsets: list[int],
        fields: list[int],
        path_of: Callable[[int], Path] | None = None,
    ) -> list[Array]:
        """The first arrays there. Each is distributed like the state (0) or the control (1).

        They may be in other files that the part's ranks wrote.
        """
        path_of = path_of or functools.partial(self.path, part)
        blocks: list[Array] = []
        with collectively(self.comm):
            for rank, offset in enumerate(offsets):
                arrays = files.read_arrays(path_of(rank), offset, len(fields))
                blocks = blocks or [
                    np.empty((len(a), len(self.keys[f])))
                    for a, f in zip(arrays, fields, strict=True)
                ]
                for block, array, field in zip(blocks, arrays, fields, strict=True):
                    ours, theirs = self._matches(part, len(offsets), field)[rank]
                    block[:, ours] = array[:, theirs]
        return blocks


class Reader:
    """Reads the fields that the lines of a run's journal point to.

    The `model`'s spaces are those of an observer and of a delay.
    """

    def __init__(
        self,
        folder: Path,
        spaces: FieldSpaces,
        model: FieldSpaces | None,
        instruments: Instruments | None,
    ) -> None:
        self._folder, self._spaces, self._comm = folder, spaces, spaces[0].mesh.comm
        self.plant, self._instruments = Shards(folder, "part", spaces), instruments
        self.model = None if model is None else Shards(folder, "model", model)

    def state(self, line: dict[str, Any]) -> Array:
        return self.plant.read(line["part"], line["offsets"], [0])[0][0]

    def segment(self, line: dict[str, Any]) -> Segment:
        _, *blocks = self.plant.read(line["part"], line["offsets"], [0, 0, 1])
        with collectively(self._comm):
            shared = files.read_arrays(self.plant.path(line["part"], 0), line["shared"], 6)
        pieces = []
        for block, layout, (times, stages, coefficients) in zip(
            blocks, self.plant.layouts, (shared[:3], shared[3:]), strict=True
        ):
            if layout is None:
                values = Tensor.of(Layout.local(coefficients.shape[1]), coefficients)
            elif coefficients.size:
                values = Tensor.spanned(Vectors(layout, block), coefficients)
            else:
                values = Tensor.of(layout, block)
            pieces.append(Piecewise(times, stages, values))
        return Segment(*pieces)

    def _observations(self, lines: list[dict[str, Any]]) -> Observations | None:
        if self._instruments is None or (model := self.model) is None:
            return None
        places = [(line["part"], line["observed"]["offsets"]) for line in lines]
        fields_of = functools.lru_cache(maxsize=2)(lambda at: model.read(*places[at], [0])[0])
        times, updates = np.array([line["time"] for line in lines]), list(map(update_from, lines))
        return observations_of(self._instruments, times, updates, fields_of)

    def run(self) -> Run:
        with collectively(self._comm):
            lines = files.whole_steps(self._folder)
        # A run that is still being written may have grown while the ranks read.
        first, *steps = lines[: self._comm.allreduce(len(lines), op=MPI.MIN)]
        records = [record_from(line) for line in steps]
        bounds = [np.array(line["bounds"]) for line in steps]
        curves = [[Curve(*parts) for parts in line["curves"]] for line in steps]
        places = [{name: line[name] for name in ("part", "offsets", "shared")} for line in steps]
        segment_of = functools.lru_cache(maxsize=1)(lambda step: self.segment(places[step]))
        return Run(
            self._spaces,
            first["time"],
            self.state(first),
            records,
            bounds,
            curves,
            segment_of,
            self._observations([first, *steps]),
        )
