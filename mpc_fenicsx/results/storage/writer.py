"""Writing a run as it goes. A step counts once its line is in the journal, which comes last."""

import shutil
from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mpc_fenicsx.errors import instance_of
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.parallel import Array, collectively
from mpc_fenicsx.results.base import FilePath
from mpc_fenicsx.results.observations import FIELDS, Instruments, Observed
from mpc_fenicsx.results.recorders import Carried, Entry, FieldSpaces
from mpc_fenicsx.results.run import Record, Run
from mpc_fenicsx.results.storage import folder as files
from mpc_fenicsx.results.storage import table
from mpc_fenicsx.results.storage.checkpoints import Checkpoints
from mpc_fenicsx.results.storage.header import header_of, mesh_arrays
from mpc_fenicsx.results.storage.identity import Identity
from mpc_fenicsx.results.storage.paraview import Snapshots
from mpc_fenicsx.results.storage.shards import Reader, record_from

DROPPED = 1e-13  # A singular value this far below the largest is round-off, and is not stored.


class Stored(NamedTuple):
    """A run's header, and its journal."""

    header: dict[str, Any]
    lines: list[dict[str, Any]] | None


class LastStep(NamedTuple):
    """The last step of a stored run, from which a resumed one goes on."""

    record: Record
    state: Array
    next_horizon: float
    actuators: Array | None
    carried: Carried


class Writer:
    """Keeps the steps of a loop in a folder, and makes a `Run` of them.

    `spaces` are the plant's. The `model`'s are given if there is an observer or a delay.
    """

    def __init__(
        self,
        folder: FilePath,
        spaces: FieldSpaces,
        model: FieldSpaces | None,
        instruments: Instruments | None,
        until: float,
        paraview_every: int | None,
    ) -> None:
        instance_of("output", folder, str | PathLike, "the path of a folder")
        self._folder, self._spaces, self._comm = (
            Path(folder).absolute(),
            spaces,
            spaces[0].mesh.comm,
        )
        self._instruments, self._until, self._every = instruments, until, paraview_every
        self._reader = reader = Reader(self._folder, spaces, model, instruments)
        self._checkpoints = (
            None if reader.model is None else Checkpoints(self._folder, reader.model)
        )
        named = dict(zip(("state", "control"), spaces, strict=True))
        named |= dict.fromkeys(FIELDS, instruments.space if instruments else None)
        self._snapshots = {
            name: Snapshots(self._folder, name, space)
            for name, space in named.items()
            if space is not None
        }
        self._part = self.count = 0

    def find(self, resume: bool, overwrite: bool) -> Stored | None:
        """The run that the folder holds. It has lines only for a resume."""
        stored = None
        with collectively(self._comm):
            taken = [
                name for name in _entries(bool(self._instruments)) if (self._folder / name).exists()
            ]
            is_run = files.HEADER in taken
            if taken and not (is_run and (resume or overwrite)):
                advice = (
                    "Pass resume=True to go on with it, overwrite=True to replace it, or"
                    if is_run
                    else "Please"
                )
                held = "another run" if is_run else f"{taken[-1]}, which is not part of a run"
                raise files.FolderInUse(
                    f"output = {self._folder} already holds {held}. {advice} choose another folder."
                )
            if is_run:
                header = files.read_header(self._folder)
                stored = Stored(header, files.whole_steps(self._folder) if resume else None)
        return stored

    def open(
        self,
        stored: Stored | None,
        identity: Identity,
        initial: Array,
        observe: Callable[[], Observed | None],
    ) -> LastStep | None:
        """Return the last stored step; or else start afresh, and `observe` for the first time."""
        if stored is not None and stored.lines is not None:
            identity.require_same(stored.header, self._folder)
            if len(stored.lines) > 1:
                return self._go_on(stored.header, stored.lines, identity)
        header = header_of(self._spaces, self._instruments, identity, self._until)
        was_observed = stored is not None and "sensors" in stored.header
        self._begin(header, initial, observe(), _entries(was_observed or bool(self._instruments)))
        return None

    def _begin(
        self, header: dict[str, Any], initial: Array, observed: Observed | None, entries: list[str]
    ) -> None:
        with collectively(self._comm):
            if self._comm.rank == 0:
                self._folder.mkdir(parents=True, exist_ok=True)
                for path in (self._folder / name for name in entries[:-1]):
                    shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)
                self._write_header(header)
                (self._folder / files.FIELDS).mkdir()
        self._open_part([])
        offsets = self._reader.plant.append(0, [initial[None], *mesh_arrays(self._spaces[0].mesh)])
        own_mesh = []
        if self._instruments is not None and "model geometry" in header["elements"]:
            own_mesh = mesh_arrays(self._instruments.space.mesh)
        more = self._append_observed(observed, own_mesh)
        start, shown = header["settings"]["start"], self._every is not None
        names = self._show(0, start, {"state": initial}, observed) if shown else []
        with collectively(self._comm):
            if self._comm.rank == 0:
                line = {"part": 0, "offsets": offsets, "time": start, "snapshot": shown, **more}
                files.append_line(self._folder / files.JOURNAL, files.to_json(line))
                for name in names:
                    self._snapshots[name].announce(0, start)

    def _append_observed(self, observed: Observed | None, arrays: list[Array]) -> dict[str, Any]:
        """Returns what the journal's line says of it."""
        if observed is None or self._reader.model is None:
            return {}
        offsets = self._reader.model.append(self._part, [observed.fields, *arrays])
        return {"observed": {"offsets": offsets, **observed.update._asdict()}}

    def _show(
        self, number: int, time: float, fields: dict[str, Array], observed: Observed | None
    ) -> list[str]:
        """Write the snapshots, and return their names."""
        if observed is not None:
            fields = fields | dict(zip(FIELDS, observed.fields, strict=True))
        names = [name for name in fields if name in self._snapshots]
        for name in names:
            self._snapshots[name].write(number, time, fields[name])
        return names

    def _write_header(self, header: dict[str, Any]) -> None:
        files.replace_text(self._folder / files.HEADER, files.to_json(header, indent=1) + "\n")

    def _go_on(
        self, header: dict[str, Any], lines: list[dict[str, Any]], identity: Identity
    ) -> LastStep:
        last = lines[-1]
        if last["time"] > self._until:
            raise ValueError(
                f"Cannot resume: the run has reached t = {last['time']:g}, past until = "
                f"{self._until:g}."
            )
        actuators = np.array(last["actuators"]) if last["actuators"] else None
        self._part, self.count = last["part"] + 1, len(lines) - 1
        carried = self._checkpoints.read(self.count, last) if self._checkpoints else Carried()
        step = LastStep(
            record_from(last), self._reader.state(last), last["next_horizon"], actuators, carried
        )
        is_old = header["format"] < files.FORMAT
        if is_old:
            header |= {
                "format": files.FORMAT,
                "fingerprint": identity.fingerprint(header["until"], files.FORMAT),
            }
        with collectively(self._comm):
            if self._comm.rank == 0:
                # The journal comes first: either format's header can stand beside it.
                files.replace_text(
                    self._folder / files.JOURNAL,
                    "".join(f"{files.to_json(line)}\n" for line in lines),
                )
                if is_old:
                    self._write_header(header)
        self._open_part(lines)
        return step

    def _open_part(self, lines: list[dict[str, Any]]) -> None:
        """Begin new shards, and bring the files that follow from the journal in line with it."""
        with collectively(self._comm):
            for shards in filter(None, (self._reader.plant, self._reader.model)):
                shards.begin(self._part)
            if self._comm.rank == 0:
                if self._checkpoints is not None:
                    self._checkpoints.keep_only(self.count)
                rows = [table.row(line) for line in lines[1:]]
                if rows:
                    files.replace_text(
                        self._folder / files.TABLE, "\n".join([table.heading(lines[1]), *rows, ""])
                    )
                shown = [
                    (number, line["time"]) for number, line in enumerate(lines) if line["snapshot"]
                ]
                if shown or self._every is not None:
                    (self._folder / files.PARAVIEW).mkdir(exist_ok=True)
                    for name, snapshots in self._snapshots.items():
                        snapshots.list_only([at for at in shown if at[0] or name != "control"])

    def add(self, entry: Entry) -> None:
        record, state, control = entry.record, entry.segment.state, entry.segment.control
        has_field, number = self._spaces[1] is not None, self.count + 1
        state_time, state_space = _factors(state.values)
        control_time, control_space = (
            _factors(control.values) if has_field else (control.values.dense(), np.zeros((0, 0)))
        )
        offsets = self._reader.plant.append(
            self._part, [entry.state[None], state_space, control_space]
        )
        more = self._append_observed(entry.observed, [])
        if self._checkpoints is not None:
            self._checkpoints.write(number, entry.carried())
        shown = self._every is not None and (number % self._every == 0 or record.end == self._until)
        names = []
        if shown:
            ends = {"state": state.vector(record.end), "control": control.vector(record.end)}
            names = self._show(number, record.end, ends, entry.observed)
        with collectively(self._comm):
            if self._comm.rank == 0:
                shared = [
                    state.times,
                    state.stages,
                    state_time,
                    control.times,
                    control.stages,
                    control_time,
                ]
                line = {
                    "part": self._part,
                    "offsets": offsets,
                    "shared": files.append_arrays(self._reader.plant.path(self._part, 0), shared),
                    "time": record.end,
                    "snapshot": shown,
                    "next_horizon": entry.next_horizon,
                    "bounds": entry.bounds,
                    "curves": entry.curves,
                    "actuators": [] if has_field else control.vector(record.end).tolist(),
                    "step": vars(record),
                    **more,
                }
                files.append_line(self._folder / files.JOURNAL, files.to_json(line))
                with (self._folder / files.TABLE).open("a", encoding="utf-8") as file:
                    heading = "" if self.count else f"{table.heading(line)}\n"
                    file.write(f"{heading}{table.row(line)}\n")
                for name in names:
                    self._snapshots[name].announce(number, record.end)
                if self._checkpoints is not None:
                    self._checkpoints.keep_only(number)
        self.count = number

    def result(self) -> Run:
        return self._reader.run()


def _entries(is_observed: bool) -> list[str]:
    *others, header = files.ENTRIES
    return [*others, *(files.OBSERVED_ENTRIES if is_observed else ()), header]


def _factors(values: Tensor) -> tuple[Array, Array]:
    """Time and space factors with few vectors; the first is empty if the second is all rows."""
    in_time, in_space = [], []
    for vectors, rows in values.parts.items():
        if values.layout.components.count > 1:  # What is round-off in one is all of another.
            in_time.append(rows)
            in_space.append(vectors.array[: rows.shape[1]])
            continue
        left, sizes, right = np.linalg.svd(rows, full_matrices=False)
        kept = sizes > DROPPED * sizes.max(initial=0)
        in_time.append(left[:, kept] * sizes[kept])
        in_space.append(right[kept] @ vectors.array[: rows.shape[1]])
    if values.full is None and 0 < sum(map(len, in_space)) < values.count:
        return np.hstack(in_time), np.vstack(in_space)
    return np.zeros((0, 0)), values.dense()
