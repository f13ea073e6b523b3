"""What the demos of the paper's experiments share: the set-ups, and drawing."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from common import say
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from ufl import atan, cos, pi, sin

import mpc_fenicsx as mpc

WORLD = MPI.COMM_WORLD
SET_UPS = {
    "paper": "As in the paper: Euler, one plant step for each window",
    "fair": "Fair: the default scheme, an accurate plant",
}
KINDS = ("adaptive", "uniform")
WIDTH = 1e-3  # Of the layer in Test 2.


def front(t: Any) -> Any:
    return atan((t - 0.5) / WIDTH)


def layer(cells: int) -> mpc.Problem:
    """Test 2. With these data the optimal state on [0, 1] is sin(πx) front(t)."""
    return mpc.heat(
        mesh.create_unit_interval(WORLD, cells),
        alpha=1.0,
        source=lambda t, x: (
            sin(pi * x[0]) * (WIDTH / ((t - 0.5) ** 2 + WIDTH**2) + pi**2 * front(t) + sin(pi * t))
        ),
        target=lambda t, x: sin(pi * x[0]) * (front(t) + pi * cos(pi * t) - pi**2 * sin(pi * t)),
        initial=lambda x: sin(pi * x[0]) * front(0.0),
    )


def closed_loop(
    problem: mpc.Problem, set_up: str, kind: str, nodes: int, disturbances: Any = (), **times: float
) -> mpc.Run:
    if set_up == "fair":
        grid = mpc.Adaptive(nodes) if kind == "adaptive" else mpc.Uniform(nodes)
        plant = mpc.Plant(problem, disturbances=disturbances)
        return mpc.simulate(problem, grid=grid, plant=plant, **times)
    grid = papers_grid(nodes) if kind == "adaptive" else mpc.Uniform(nodes)
    plant = mpc.Plant(problem, tol=None, scheme="euler", disturbances=disturbances)
    # The paper sets no limit on the window.
    return mpc.simulate(
        problem, grid=grid, scheme="euler", plant=plant, max_window=times["horizon"], **times
    )


def papers_grid(nodes: int, cells: int = 4) -> mpc.Adaptive:
    """Refined from three nodes in each step, with the mixed system on a coarse mesh."""
    coarse = mesh.create_unit_interval(WORLD, cells)
    return mpc.Adaptive(nodes, estimator="mixed", coarse=coarse, warm_start=False)


def profile(function: fem.Function) -> np.ndarray:
    """The nodal values from left to right, on every rank. In space-time, one time after another."""
    space = function.function_space
    owned = space.dofmap.index_map.size_local
    rows = np.column_stack([space.tabulate_dof_coordinates()[:owned, :2], function.x.array[:owned]])
    rows = np.vstack(WORLD.allgather(rows))
    return rows[np.lexsort(rows[:, :2].round(12).T), 2]


def norms(profiles: np.ndarray) -> np.ndarray:
    """The L2 norm on [0, 1] of each piecewise linear profile."""
    left, right = profiles[..., :-1], profiles[..., 1:]
    return np.sqrt(np.mean(left**2 + left * right + right**2, axis=-1) / 3)


@contextmanager
def panels(path: Path, title: str, rows: int, columns: int, **options: Any) -> Iterator[Any]:
    figure = Figure(figsize=(4.3 * columns, 3.2 * rows + 0.4), layout="constrained")
    figure.suptitle(title)
    yield figure.subplots(rows, columns, **options)
    if WORLD.rank == 0:
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=90)
    say("Figure:", path)


def draw_field(axes: Any, title: str, times: np.ndarray, profiles: Any, **options: Any) -> None:
    values = np.transpose(profiles)
    x = np.linspace(0, 1, len(values))
    image = axes.pcolormesh(times, x, values, shading="gouraud", rasterized=True, **options)
    axes.figure.colorbar(image, ax=axes)
    axes.set(title=title, xlabel="t", ylabel="x")


def draw_grids(axes: Any, title: str, grids: dict[str, np.ndarray]) -> None:
    axes.eventplot(list(grids.values()), linelengths=0.7, linewidths=0.7)
    axes.set(title=title, xlabel="t", yticks=range(len(grids)), yticklabels=list(grids))


def draw_study(
    row: Any, runs: dict[tuple[str, float, int], mpc.Run], name: str, measure: Callable[..., float]
) -> None:
    """`measure` against the nodes and against the time taken, and the time against the nodes."""
    for colour, horizon in enumerate(sorted({key[1] for key in runs})):
        for kind, style in zip(KINDS, ("o-", "x--"), strict=True):
            chosen = {key[2]: run for key, run in runs.items() if key[:2] == (kind, horizon)}
            values = [measure(run) for run in chosen.values()]
            seconds = [run.steps["controller_seconds"].sum() for run in chosen.values()]
            look = {"color": f"C{colour}", "label": f"{kind}, horizon {horizon}"}
            row[0].semilogy(list(chosen), values, style, **look)
            row[1].semilogy(list(chosen), seconds, style, **look)
            row[2].loglog(seconds, values, style, **look)
    row[0].set(xlabel="nodes N", title=name)
    row[1].set(xlabel="nodes N", title="Seconds in the controller")
    row[2].set(xlabel="seconds in the controller", title=f"{name} for the time taken")
    row[2].tick_params(axis="x", which="minor", labelbottom=False)
    row[1].legend(fontsize="x-small")
