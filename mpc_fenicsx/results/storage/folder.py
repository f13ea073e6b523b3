"""The files of a stored run. docs/output.md describes the format."""

import io
import json
import math
import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from mpc_fenicsx.parallel import Array

FORMAT = 3
HEADER, JOURNAL, TABLE, FIELDS, PARAVIEW = (
    "run.json",
    "fields/journal.jsonl",
    "steps.csv",
    "fields",
    "paraview",
)
# Everything that a run writes, in the order in which it is safe to remove.
ENTRIES = (JOURNAL, FIELDS, PARAVIEW, TABLE, "state.pvd", "control.pvd", HEADER)
OBSERVED_ENTRIES = ("estimate.pvd", "spread.pvd")  # Without an observer these are the user's.
# For the columns that earlier versions did not write.
STEP_DEFAULTS = {"status": "optimal", "observer_seconds": 0.0}


class FolderInUse(FileExistsError, ValueError):
    """The folder holds a run, or other files of the same names."""


def shard(folder: Path, part: int, rank: int, kind: str = "part") -> Path:
    """One rank's arrays, of the part of a run between two restarts."""
    return folder / FIELDS / f"{kind}{part}-rank{rank}.bin"


def to_json(content: Any, **options: Any) -> str:
    """JSON has no NaN and no infinity, so null stands for them."""
    return json.dumps(nulled(content), allow_nan=False, **options)


def nulled(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: nulled(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [nulled(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _filled(bounds: list[Any], sign: float) -> Array:
    return np.nan_to_num(np.array(bounds, dtype=float), nan=sign * math.inf)


def _without_nulls(line: dict[str, Any]) -> dict[str, Any]:
    """Format 1 has none: it holds NaN and Infinity, which Python reads."""
    if "step" not in line:
        return line
    lower, upper = line["bounds"]
    return line | {
        "step": STEP_DEFAULTS
        | {name: math.nan if value is None else value for name, value in line["step"].items()},
        "bounds": [
            [absent if bound is None else bound for bound in side]
            for side, absent in ((lower, -math.inf), (upper, math.inf))
        ],
        "curves": [
            (
                name,
                np.array(times),
                np.array(values, dtype=float),
                _filled(low, -1),
                _filled(high, 1),
            )
            for name, times, values, low, high in line.get("curves", [])
        ],
    }


def replace_text(path: Path, text: str) -> None:
    """A reader finds the old text or the new one, never a part."""
    draft = path.with_name(f".{path.name}.draft")
    with draft.open("w", encoding="utf-8") as file:
        file.write(text)
        _persist(file)
    draft.replace(path)


def append_line(path: Path, line: str) -> None:
    _append(path, [f"{line}\n".encode()])


def append_arrays(path: Path, arrays: list[Array]) -> int:
    """Returns the offset of the first."""
    return _append(path, map(_encoded, arrays))


def _encoded(array: Array) -> bytes:
    """NumPy writes to a real file through C, and misses an error in the last buffer."""
    buffer = io.BytesIO()
    np.lib.format.write_array(buffer, np.asarray(array), allow_pickle=False)
    return buffer.getvalue()


def _append(path: Path, pieces: Iterable[bytes]) -> int:
    """All pieces or none. Returns the offset of the first."""
    offset = path.stat().st_size if path.exists() else 0
    try:
        with path.open("ab") as file:
            file.writelines(pieces)
            _persist(file)
    except OSError as error:
        with suppress(OSError):
            os.truncate(path, offset)
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None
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
    if version not in range(1, FORMAT + 1):
        raise ValueError(
            f"{folder} has format {version}, but this mpc_fenicsx reads formats up to {FORMAT}. "
            "Upgrade it."
        )
    return header


def read_journal(folder: Path) -> Iterator[dict[str, Any]]:
    """Each whole line. A last line that was cut short does not count."""
    path = folder / JOURNAL
    if not path.exists():
        return
    with path.open("rb") as file:
        for number, line in enumerate(file, 1):
            if not line.endswith(b"\n"):
                return
            try:
                yield _without_nulls(json.loads(line))
            except (ValueError, TypeError, KeyError):
                raise ValueError(f"{path} is damaged in line {number}.") from None


def whole_steps(folder: Path) -> list[dict[str, Any]]:
    """The journal's lines, less a last step whose arrays a full disk cut short.

    The writer of format 1 could miss that error.
    """
    lines = list(read_journal(folder))
    if len(lines) > 1 and read_header(folder)["format"] == 1:
        last = lines[-1]
        places = [(rank, offset, 3) for rank, offset in enumerate(last["offsets"])]
        try:
            for rank, offset, count in [*places, (0, last["shared"], 6)]:
                read_arrays(shard(folder, last["part"], rank), offset, count)
        except ValueError:
            return lines[:-1]
    return lines
