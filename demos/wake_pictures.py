"""The pictures of the cylinder demo: two flows beside each other, and their forces over time."""

import functools
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from channel import Forces
from dolfinx import fem
from matplotlib.animation import FuncAnimation
from matplotlib.figure import Figure
from wake import STRONGEST

STRONGEST_VORTEX = 30  # In 1/s. The boundary layers have ten times that.
COLOURS = "C3", "C0"
# Each triangle is drawn as four, by its corners and the middles of its edges.
NODES = np.array([[0, 0], [1, 0], [0, 1], [0.5, 0.5], [0, 0.5], [0.5, 0]])
QUARTERS = np.array([[0, 5, 4], [5, 1, 3], [4, 3, 2], [3, 4, 5]])


class Record:
    """The forces, the energy and the vorticity of one flow. Rank 0 keeps the vorticity."""

    def __init__(self, name: str, forces: Forces) -> None:
        self.name, self._forces, self._costs = name, forces, []
        self.times, self.coefficients, self.vorticities = [], [], []
        self._state: fem.Function | None = None

    def add(self, time: float, state: fem.Function, cost: float) -> None:
        """`cost` is the integral of the perturbation's energy since the last time."""
        self._state = self._state or state.copy()
        self._state.x.array[:] = state.x.array
        self.times.append(time)
        self._costs.append(cost)
        self.coefficients.append(self._forces(state))
        self.vorticities.append(self._at_nodes(self._vorticity))

    @property
    def energies(self) -> np.ndarray:
        return np.array(self._costs) / np.diff(self.times, prepend=0)

    @functools.cached_property
    def _vorticity(self) -> fem.Expression:
        return fem.Expression(ufl.curl(ufl.split(self._state)[0]), NODES)

    @functools.cached_property
    def points(self) -> np.ndarray:
        x = ufl.SpatialCoordinate(self._state.function_space.mesh)
        return self._at_nodes(fem.Expression(x, NODES)).reshape(-1, 2)

    def _at_nodes(self, expression: fem.Expression) -> np.ndarray:
        domain = self._state.function_space.mesh
        cells = np.arange(domain.topology.index_map(2).size_local, dtype=np.int32)
        return np.concatenate(domain.comm.gather(expression.eval(domain, cells).ravel()) or [[]])


def _flow(axes, record: Record, points: np.ndarray):
    """Returns a function that shows the flow at one of its times."""
    triangles = (
        len(NODES) * np.arange(len(points) // len(NODES))[:, None, None] + QUARTERS
    ).reshape(-1, 3)
    _, shared = np.unique(points.round(9), axis=0, return_inverse=True)
    shared = shared.ravel()
    image = axes.tripcolor(
        *points.T,
        0 * points[:, 0],
        triangles=triangles,
        shading="gouraud",
        cmap="RdBu_r",
        vmin=-STRONGEST_VORTEX,
        vmax=STRONGEST_VORTEX,
    )
    axes.set(aspect="equal", xticks=[], yticks=[], facecolor="0.25")
    axes.margins(0)

    def show(index: int) -> None:
        # The vorticity jumps a little from cell to cell.
        image.set_array(
            (np.bincount(shared, record.vorticities[index]) / np.bincount(shared))[shared]
        )
        axes.set_title(f"{record.name}: the vorticity at t = {record.times[index]:.2f} s")

    show(-1)
    return show


def _forces(lift, drag, records: list[Record]) -> None:
    for record, colour in zip(records, COLOURS, strict=True):
        for axes, values in zip((drag, lift), np.transpose(record.coefficients), strict=True):
            axes.plot(record.times, values, colour, label=record.name)
    lift.set(title="Lift coefficient", xlabel="t in s")
    drag.set(title="Drag coefficient", xlabel="t in s")
    drag.legend(fontsize="small")


def _figure(records: list[Record], rows: list[list[str]]):
    """The two flows above some further panels. Only rank 0 gets it."""
    points = [record.points for record in records]
    if MPI.COMM_WORLD.rank:
        return None
    figure = Figure(figsize=(9, 4 + 2.2 * len(rows)), layout="constrained")
    panels = figure.subplot_mosaic([[0, 0], [1, 1], *rows])
    shows = [_flow(panels[n], record, points[n]) for n, record in enumerate(records)]
    _forces(panels["lift"], panels["drag"], records)
    return figure, panels, shows


def draw(records: list[Record], jets: np.ndarray, path: Path) -> None:
    if made := _figure(records, [["lift", "drag"], ["energy", "jets"]]):
        figure, panels, _ = made
        for record, colour in zip(records, COLOURS, strict=True):
            panels["energy"].semilogy(record.times, record.energies, colour)
        panels["energy"].set(title="Energy of the perturbation", xlabel="t in s")
        for speeds, name, colour in zip(jets.T, ("Top", "Bottom"), ("C2", "C1"), strict=True):
            panels["jets"].plot(records[0].times, speeds, colour, label=name)
        for bound in (-STRONGEST, STRONGEST):
            panels["jets"].axhline(bound, color="grey", linestyle="--")
        panels["jets"].set(title="Blowing, in m/s", xlabel="t in s")
        panels["jets"].legend(fontsize="small", loc="center right")
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=100)


def animate(records: list[Record], path: Path, frames: int) -> None:
    if made := _figure(records, [["lift", "drag"]]):
        (figure, panels, shows), times = made, records[0].times
        cursors = [panels[name].axvline(times[0], color="black") for name in ("lift", "drag")]

        def show(index: int) -> None:
            for flow, cursor in zip(shows, cursors, strict=True):
                flow(index)
                cursor.set_xdata([times[index]] * 2)

        figure.draw_without_rendering()
        figure.set_layout_engine("none")  # Or the panels would move with their titles.
        indices = np.unique(np.linspace(0, len(times) - 1, frames).round().astype(int))
        FuncAnimation(figure, show, indices).save(path, writer="pillow", fps=12, dpi=80)
