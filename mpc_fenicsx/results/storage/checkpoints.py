"""What only a resume needs, and so only of the last step.

A step's checkpoint is written before its line in the journal, and the one before is removed after
that. So the last line has its own at every instant.
"""

import functools
import json
from pathlib import Path
from typing import Any

import numpy as np

from mpc_fenicsx.linalg.layout import Layout
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.parallel import collectively
from mpc_fenicsx.results.committed import Committed
from mpc_fenicsx.results.recorders import Carried
from mpc_fenicsx.results.storage import folder as files
from mpc_fenicsx.results.storage.shards import Shards
from mpc_fenicsx.timegrid.piecewise import Piecewise

NAME = "checkpoint"
NO_ROWS = np.zeros((0, 0))


class Checkpoints:
    """Writes and reads them. Their fields are distributed like those of the `model`'s shards."""

    def __init__(self, folder: Path, model: Shards) -> None:
        self._folder, self._model, self._comm = folder, model, model.comm

    def _shard(self, step: int, rank: int) -> Path:
        return files.shard(self._folder, step, rank, NAME)

    def _shared(self, step: int) -> Path:
        return self._folder / files.FIELDS / f"{NAME}{step}-shared.json"

    def write(self, step: int, carried: Carried) -> None:
        belief, numbers = carried.observer or (np.zeros((0, len(self._model.keys[0]))), None)
        shared: dict[str, Any] = {"observer": numbers, "committed": None}
        field = np.zeros((0, len(self._model.keys[1])))
        if carried.committed is not None:
            control, rates = carried.committed
            values, has_field = control.values.dense(), self._model.layouts[1] is not None
            field, actuators = (values, NO_ROWS) if has_field else (field, values)
            shared["committed"] = [control.times, control.stages, actuators, rates]
        with collectively(self._comm):
            path = self._shard(step, self._comm.rank)
            path.unlink(missing_ok=True)
            files.append_arrays(path, [belief, field])
            if self._comm.rank == 0:
                files.replace_text(self._shared(step), files.to_json(shared))

    def read(self, step: int, line: dict[str, Any]) -> Carried:
        with collectively(self._comm):
            shared = json.loads(self._shared(step).read_text(encoding="utf-8"))
        offsets, path_of = [0] * len(line["offsets"]), functools.partial(self._shard, step)
        belief, field = self._model.read(line["part"], offsets, [0, 1], path_of)
        committed, layout = None, self._model.layouts[1]
        if shared["committed"] is not None:
            times, stages, actuators, rates = map(np.array, shared["committed"])
            count = actuators.shape[-1]
            values = Tensor.of(layout or Layout.local(count), actuators if count else field)
            committed = Committed(Piecewise(times, stages, values), rates.reshape(-1, 2 + count))
        return Carried(shared["observer"] and (belief, shared["observer"]), committed)

    def keep_only(self, step: int) -> None:
        """On rank 0."""
        for path in (self._folder / files.FIELDS).glob(f"{NAME}*"):
            if not path.name.startswith(f"{NAME}{step}-"):
                path.unlink()
