"""Snapshots for ParaView. Each has its own files, so a kill can spoil none but the last."""

import functools
from pathlib import Path

from dolfinx import fem, io

from mpc_fenicsx.linalg.layout import assign
from mpc_fenicsx.parallel import Array, collectively
from mpc_fenicsx.results.parts import named_parts
from mpc_fenicsx.results.storage import folder as files

OPENING = '<?xml version="1.0"?>\n<VTKFile type="Collection" version="1.0">\n<Collection>\n'
CLOSING = "</Collection>\n</VTKFile>\n"


class Snapshots:
    """One field's series, listed in `<name>.pvd`."""

    def __init__(self, folder: Path, name: str, space: fem.FunctionSpace) -> None:
        self._folder, self._name, self._comm = folder, name, space.mesh.comm
        self._function = fem.Function(space, name=name)
        self._index = folder / f"{name}.pvd"

    @functools.cached_property
    def _copies(self) -> list[tuple[fem.Function, fem.Function]]:
        """Made at the first snapshot, since a run may write none."""
        return _copies(self._function, self._name)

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
        assign(self._function, values)
        for part, copy in self._copies:
            copy.interpolate(part)
        parts = [copy for _, copy in self._copies] or [self._function]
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


def _copies(function: fem.Function, name: str) -> list[tuple[fem.Function, fem.Function]]:
    """Each part of a mixed function, and the function that is written in its place.

    VTK takes no mixed element, and one set of nodes for a file. So all parts go into a Lagrange
    element that holds each of them, and the shape of the cells.
    """
    element, domain = function.ufl_element(), function.function_space.mesh
    if not element.is_mixed:
        return []
    parts = named_parts(function, name)
    has_jumps = any(part.ufl_element().discontinuous for part in parts.values())
    family = "Discontinuous Lagrange" if has_jumps else "Lagrange"
    geometry = domain.ufl_domain().ufl_coordinate_element()
    degree = max(element.embedded_superdegree, geometry.embedded_superdegree)
    shapes = [tuple(part.ufl_element().reference_value_shape) for part in parts.values()]
    # In a fixed order, as making a space is collective.
    spaces = {
        shape: fem.functionspace(domain, (family, degree, shape or None))
        for shape in sorted(set(shapes))
    }
    return [
        (part, fem.Function(spaces[shape], name=title))
        for (title, part), shape in zip(parts.items(), shapes, strict=True)
    ]
