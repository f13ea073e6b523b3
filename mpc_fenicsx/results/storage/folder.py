"""The files of a stored run. docs/output.md describes the format."""

import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from mpc_fenicsx.parallel import Array

FORMAT = 1
HEADER, JOURNAL, TABLE, FIELDS, PARAVIEW = (
    "run.json",
    "fields/journal.jsonl",
    "steps.csv",
    "fields",
    "paraview",
)
# Everything that a run writes, in the order in which it is safe to remove.
ENTRIES = (JOURNAL, FIELDS, PARAVIEW, TABLE, "state.pvd", "control.pvd", HEADER)


class FolderInUse(FileExistsError, ValueError):
    """The folder holds a run, or other files of the same names."""


def shard(folder: Path, part: int, rank: int) -> Path:
    """One rank's arrays, of the part of a run between two restarts."""
    return folder / FIELDS / f"part{part}-rank{rank}.bin"


def to_json(content: Any, **options: Any) -> str:
    return json.dumps(content, default=lambda value: value.tolist(), **options)


def replace_text(path: Path, text: str) -> None:
    """A reader finds the old text or the new one, never a part."""
    draft = path.with_name(f".{path.name}.draft")
    with draft.open("w", encoding="utf-8") as file:
        file.write(text)
        _persist(file)
    draft.replace(path)


def append_line(path: Path, line: str) -> None:
    with path.open("a", encoding="utf-8") as file:
        file.write(line + "\n")
        _persist(file)


def append_arrays(path: Path, arrays: list[Array]) -> int:
    """Returns the offset of the first."""
    with path.open("ab") as file:
        offset = file.tell()
        for array in arrays:
            np.lib.format.write_array(file, np.asarray(array), allow_pickle=False)
        _persist(file)
    return offset


def _persist(file: Any) -> None:
    file.flush()
    os.fsync(file.fileno())


def read_arrays(path: Path, offset: int, count: int) -> list[Array]:
    with path.open("rb") as file:
        file.seek(offset)
        try:
            return [np.lib.format.read_array(file, allow_pickle=False) for _ in range(count)]
        except (ValueError, EOFError) as error:
            raise ValueError(f"{path} is damaged at byte {offset}: {error}") from None


def read_header(folder: Path) -> dict[str, Any]:
    path = folder / HEADER
    if not path.is_file():
        raise FileNotFoundError(f"{folder} holds no run: it has no {HEADER}.")
    try:
        header = json.loads(path.read_text(encoding="utf-8"))
        version = header["format"]
    except (ValueError, KeyError, TypeError):
        raise ValueError(f"{path} is damaged, or was not written by mpc_fenicsx.") from None
    if version != FORMAT:
        raise ValueError(
            f"{folder} has format {version}, but this mpc_fenicsx reads format {FORMAT}. "
            "Upgrade it."
        )
    return header


def read_journal(folder: Path) -> Iterator[tuple[dict[str, Any], int]]:
    """Each whole line, and the offset of its end. A last line that was cut short does not count."""
    path = folder / JOURNAL
    if not path.exists():
        return
    with path.open("rb") as file:
        for number, line in enumerate(file, 1):
            if not line.endswith(b"\n"):
                return
            try:
                yield json.loads(line), file.tell()
            except ValueError:
                raise ValueError(f"{path} is damaged in line {number}.") from None
