"""Snapshots for ParaView. Each has its own files, so a kill can spoil none but the last."""

from pathlib import Path

from dolfinx import fem, io

from mpc_fenicsx.discretize.transfer import unmixed
from mpc_fenicsx.linalg.layout import assign
from mpc_fenicsx.parallel import Array, collectively
from mpc_fenicsx.results.storage import folder as files

OPENING = '<?xml version="1.0"?>\n<VTKFile type="Collection" version="1.0">\n<Collection>\n'
CLOSING = "</Collection>\n</VTKFile>\n"


class Snapshots:
    """One field's series, listed in `<name>.pvd`."""

    def __init__(self, folder: Path, name: str, space: fem.FunctionSpace) -> None:
        self._folder, self._name, self._comm = folder, name, space.mesh.comm
        self._function = fem.Function(space, name=name)
        self._index = folder / f"{name}.pvd"

    def _line(self, number: int, time: float) -> str:
        file = f"{files.PARAVIEW}/{self._name}{number}_000000.pvtu"
        return f'<DataSet timestep="{time!r}" file="{file}"/>\n'

    def list_only(self, snapshots: list[tuple[int, float]]) -> None:
        """On rank 0, when a run starts or resumes."""
        files.replace_text(
            self._index, OPENING + "".join(self._line(*entry) for entry in snapshots) + CLOSING
        )

    def announce(self, number: int, time: float) -> None:
        """On rank 0. One small write replaces the closing tags."""
        with self._index.open("r+b", buffering=0) as file:
            file.seek(-len(CLOSING), 2)
            file.write((self._line(number, time) + CLOSING).encode())

    def write(self, number: int, time: float, values: Array) -> None:
        path = self._folder / files.PARAVIEW / f"{self._name}{number}_.pvd"
        parts = _parts(assign(self._function, values), self._name)
        with collectively(self._comm), io.VTKFile(self._comm, path, "w") as file:
            file.write_function(parts, time)
        with collectively(self._comm):
            # DOLFINx does not report a failed write, as on a full disk.
            written = [path.with_name(f"{path.stem}_p{self._comm.rank}_000000.vtu")]
            if self._comm.rank == 0:
                path.unlink(missing_ok=True)
                written.append(path.with_name(f"{path.stem}000000.pvtu"))
            for piece in written:
                _require_whole(piece)


def _require_whole(path: Path) -> None:
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - 20, 0))
        if b"</VTKFile>" not in file.read():
            raise OSError(f"{path} could not be written in full. Is the disk full?")


def _parts(function: fem.Function, name: str) -> list[fem.Function]:
    """VTK takes no mixed element, so each part goes into one Lagrange space that holds them all."""
    element = function.ufl_element()
    if not element.is_mixed:
        return [function]
    family = (
        "Discontinuous Lagrange"
        if any(part.ufl_element().discontinuous for part in unmixed(function))
        else "Lagrange"
    )
    parts = []
    for number, source in enumerate(unmixed(function)):
        shape = source.ufl_element().reference_value_shape
        space = fem.functionspace(
            function.function_space.mesh,
            (family, max(element.embedded_superdegree, 1), shape or None),
        )
        parts.append(fem.Function(space, name=f"{name}_{number}"))
        parts[-1].interpolate(source)
    return parts
