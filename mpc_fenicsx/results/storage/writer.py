"""Writing a run as it goes. A step counts once its line is in the journal, which comes last."""

import json
import platform
import shutil
from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import dolfinx
import numpy as np
import scipy
from petsc4py import PETSc

from mpc_fenicsx.errors import instance_of
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.parallel import Array, collectively
from mpc_fenicsx.results.base import FilePath
from mpc_fenicsx.results.recorders import Entry, FieldSpaces
from mpc_fenicsx.results.run import COLUMNS, Record, Run
from mpc_fenicsx.results.storage import folder as files
from mpc_fenicsx.results.storage.keys import describe_element, owned_cells
from mpc_fenicsx.results.storage.paraview import Snapshots
from mpc_fenicsx.results.storage.shards import Reader, record_from
from mpc_fenicsx.version import __version__

TABLE_COLUMNS = [name for name in COLUMNS if name != "grid"]
DROPPED = 1e-13  # A singular value this far below the largest is round-off, and is not stored.
# Fingerprints agree if they do to more than the panels' error, or to round-off of their terms.
FINGERPRINT_RTOL, FINGERPRINT_NOISE = 1e-6, 1e-13
# A run whose fingerprint lacks these parts had none of them.
ABSENT_IF_EMPTY = "constraints", "rate_bounds", "rate_cost", "initial_control"


class LastStep(NamedTuple):
    """The last step of a stored run, from which a resumed one goes on."""

    record: Record
    state: Array
    next_horizon: float
    actuators: Array | None


class Writer:
    """Keeps the steps of a loop in a folder, and makes a `Run` of them.

    `identify(until, format)` gives the problem's fingerprint, from times up to `until`.
    """

    def __init__(
        self,
        folder: FilePath,
        spaces: FieldSpaces,
        settings: dict[str, Any],
        until: float,
        identify: Callable[[float, int], dict[str, Any]],
        paraview_every: int | None,
    ) -> None:
        instance_of("output", folder, str | PathLike, "the path of a folder")
        self._folder, self._spaces, self._comm = (
            Path(folder).absolute(),
            spaces,
            spaces[0].mesh.comm,
        )
        self._settings, self._until, self._identify = settings, until, identify
        self._reader, self._every = Reader(self._folder, spaces), paraview_every
        named = zip(("state", "control"), spaces, strict=True)
        self._snapshots = [
            Snapshots(self._folder, name, space) for name, space in named if space is not None
        ]
        self._part = self.count = 0

    def open(self, initial: Array, resume: bool, overwrite: bool) -> LastStep | None:
        """Start afresh, or return the last stored step."""
        lines: list[dict[str, Any]] = []
        with collectively(self._comm):
            taken = [name for name in files.ENTRIES if (self._folder / name).exists()]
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
                lines = files.whole_steps(self._folder) if resume else []
        if len(lines) < 2:
            if is_run and resume:
                self._require_same(header)
            self._begin(initial)
            return None
        self._require_same(header)
        return self._go_on(header, lines)

    def _require_same(self, header: dict[str, Any]) -> None:
        settings = json.loads(files.to_json(self._settings))
        differences = [
            f"{name} was {header['settings'][name]!r} and is now {value!r}"
            for name, value in settings.items()
            if header["settings"].get(name, value) != value
        ]
        found = self._identify(header["until"], header["format"])
        changed = [
            name
            for name, value in found.items()
            if not name.endswith("(terms)")
            and not _close(
                header["fingerprint"].get(name, [] if name.endswith(ABSENT_IF_EMPTY) else value),
                value,
                found.get(f"{name} (terms)", []),
            )
        ]
        # On another mesh or space everything else differs too, and so does the plant's copy.
        changed = [name for name in changed if name.endswith(("mesh", "space"))] or changed
        changed = [
            name
            for name in changed
            if name.removeprefix("the plant's ") == name
            or name.removeprefix("the plant's ") not in changed
        ]
        changed = [name for name in changed if not name.endswith("a component")] or changed
        # The fingerprint is taken on the first horizon's scale, so it follows those settings.
        if not differences:
            differences = [f"{name} differs" for name in changed]
        if differences:
            raise ValueError(
                f"Cannot resume: {self._folder} holds a run of another problem. "
                f"{'; '.join(differences)}."
            )

    def _begin(self, initial: Array) -> None:
        domain, (state, control) = self._spaces[0].mesh, self._spaces
        header = {
            "format": files.FORMAT,
            "settings": self._settings,
            "until": self._until,
            "versions": _versions(),
            "elements": {
                "geometry": describe_element(domain.ufl_domain().ufl_coordinate_element()),
                "state": describe_element(state.ufl_element()),
                "control": control and describe_element(control.ufl_element()),
            },
            "fingerprint": self._identify(self._until, files.FORMAT),
        }
        with collectively(self._comm):
            if self._comm.rank == 0:
                self._folder.mkdir(parents=True, exist_ok=True)
                for path in (self._folder / name for name in files.ENTRIES[:-1]):
                    shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)
                self._write_header(header)
                (self._folder / files.FIELDS).mkdir()
        self._open_part([])
        geometry = domain.geometry
        numbers = geometry.index_map().local_to_global(np.arange(len(geometry.x), dtype=np.int32))
        offsets = self._append(
            [initial[None], numbers[owned_cells(domain)], numbers, geometry.x[:, : geometry.dim]]
        )
        start, shown = self._settings["start"], self._every is not None
        if shown:
            self._snapshots[0].write(0, start, initial)
        with collectively(self._comm):
            if self._comm.rank == 0:
                line = {"part": 0, "offsets": offsets, "time": start, "snapshot": shown}
                files.append_line(self._folder / files.JOURNAL, files.to_json(line))
                if shown:
                    self._snapshots[0].announce(0, start)

    def _write_header(self, header: dict[str, Any]) -> None:
        files.replace_text(self._folder / files.HEADER, files.to_json(header, indent=1) + "\n")

    def _go_on(self, header: dict[str, Any], lines: list[dict[str, Any]]) -> LastStep:
        last = lines[-1]
        if last["time"] > self._until:
            raise ValueError(
                f"Cannot resume: the run has reached t = {last['time']:g}, past until = "
                f"{self._until:g}."
            )
        actuators = np.array(last["actuators"]) if last["actuators"] else None
        step = LastStep(
            record_from(last), self._reader.state(last), last["next_horizon"], actuators
        )
        self._part, self.count = last["part"] + 1, len(lines) - 1
        is_old = header["format"] < files.FORMAT
        if is_old:
            header |= {
                "format": files.FORMAT,
                "fingerprint": self._identify(header["until"], files.FORMAT),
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
            path = files.shard(self._folder, self._part, self._comm.rank)
            path.unlink(missing_ok=True)
            files.append_arrays(path, self._reader.keys)
            if self._comm.rank == 0:
                rows = [_row(line) for line in lines[1:]]
                if rows:
                    files.replace_text(
                        self._folder / files.TABLE, "\n".join([_heading(lines[1]), *rows, ""])
                    )
                shown = [
                    (number, line["time"]) for number, line in enumerate(lines) if line["snapshot"]
                ]
                if shown or self._every is not None:
                    (self._folder / files.PARAVIEW).mkdir(exist_ok=True)
                    for field, snapshots in enumerate(self._snapshots):
                        snapshots.list_only([entry for entry in shown if entry[0] or not field])

    def _append(self, arrays: list[Array]) -> list[int]:
        with collectively(self._comm):
            offset = files.append_arrays(
                files.shard(self._folder, self._part, self._comm.rank), arrays
            )
        return self._comm.allgather(offset)

    def add(self, entry: Entry) -> None:
        record, state, control = entry.record, entry.segment.state, entry.segment.control
        has_field, number = self._spaces[1] is not None, self.count + 1
        state_time, state_space = _factors(state.values)
        control_time, control_space = (
            _factors(control.values) if has_field else (control.values.dense(), np.zeros((0, 0)))
        )
        offsets = self._append([entry.state[None], state_space, control_space])
        shown = self._every is not None and (number % self._every == 0 or record.end == self._until)
        for snapshots, field in zip(
            self._snapshots if shown else (), (state, control), strict=False
        ):
            snapshots.write(number, record.end, field.vector(record.end))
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
                    "shared": files.append_arrays(files.shard(self._folder, self._part, 0), shared),
                    "time": record.end,
                    "snapshot": shown,
                    "next_horizon": entry.next_horizon,
                    "bounds": entry.bounds,
                    "curves": entry.curves,
                    "actuators": [] if has_field else control.vector(record.end).tolist(),
                    "step": vars(record),
                }
                files.append_line(self._folder / files.JOURNAL, files.to_json(line))
                with (self._folder / files.TABLE).open("a", encoding="utf-8") as table:
                    table.write(
                        f"{_row(line)}\n" if self.count else f"{_heading(line)}\n{_row(line)}\n"
                    )
                for snapshots in self._snapshots if shown else ():
                    snapshots.announce(number, record.end)
        self.count = number

    def result(self) -> Run:
        return self._reader.run()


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


def _heading(line: dict[str, Any]) -> str:
    return ",".join(TABLE_COLUMNS + [f"u{number}" for number in range(len(line["actuators"]))])


def _row(line: dict[str, Any]) -> str:
    return ",".join(
        str(value) for value in [line["step"][name] for name in TABLE_COLUMNS] + line["actuators"]
    )


def _close(stored: Any, found: Any, terms: list[float]) -> bool:
    if isinstance(found, str):
        return bool(stored == found)
    stored, found = (np.array(files.nulled(side), dtype=float) for side in (stored, found))
    noise = FINGERPRINT_NOISE * np.abs(np.nan_to_num([*found, *terms])).max(initial=0)
    return len(stored) == len(found) and np.allclose(
        stored, found, rtol=FINGERPRINT_RTOL, atol=noise, equal_nan=True
    )


def _versions() -> dict[str, str]:
    return {
        "mpc_fenicsx": __version__,
        "dolfinx": dolfinx.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "numpy": np.__version__,
        "scipy": scipy.__version__,
        "python": platform.python_version(),
    }
