"""The overview figure and the animation. All ranks sample the fields, and rank 0 draws."""

from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from mpc_fenicsx.errors import whole_number
from mpc_fenicsx.parallel import collectively
from mpc_fenicsx.results.curve_plots import draw_controls, draw_curve, draw_grids, draw_tracking
from mpc_fenicsx.results.estimates import Estimates
from mpc_fenicsx.results.field_plots import Update, draw_evolution, draw_snapshot
from mpc_fenicsx.results.history import History
from mpc_fenicsx.results.samples import Samples
from mpc_fenicsx.results.sensor_plots import observer_rows
from mpc_fenicsx.results.tiles import Tiles

CURVES_IN_A_ROW, MOST_CURVES = 4, 12  # Of more constraints than fit on a page, the last are shown.
WIDTH, ROW = 13.0, 3.5  # Inches, of the overview and of a row of curves in it.
MOVIE = (10.0, 4.0)  # Inches, for a scalar problem.
STRIP = (5.0, 2.4)  # The least room for the actuators below a system's fields.


def overview(history: History, path: str | PathLike[str] | None) -> Any:
    samples, figure = Samples(history), None
    estimates = None if history.observations is None else Estimates(history, history.observations)
    with collectively(samples.section.comm):
        if samples.section.comm.rank == 0:
            figure = _draw_overview(samples, estimates, shown=path is None)
            if path is not None:
                Path(path).parent.mkdir(parents=True, exist_ok=True)
                figure.savefig(path, dpi=100)
    return figure


def animation(history: History, path: str | PathLike[str], frames: int) -> None:
    frames = whole_number("frames", frames, 2, 10_000)
    samples = Samples(history, np.linspace(history.times[0], history.times[-1], frames))
    with collectively(samples.section.comm):
        if samples.section.comm.rank != 0:
            return
        from matplotlib.animation import FuncAnimation

        figure, updates = _system_movie(samples) if samples.is_system else _scalar_movie(samples)
        movie = FuncAnimation(figure, lambda frame: [update(frame) for update in updates], frames)
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        movie.save(
            Path(path), writer="pillow" if Path(path).suffix == ".gif" else None, fps=10, dpi=80
        )


def _new_figure(size: tuple[float, float], shown: bool, layout: Any = "constrained") -> Any:
    from matplotlib.figure import Figure  # Importing it takes a third of a second.

    if not shown:
        return Figure(figsize=size, layout=layout)
    from matplotlib import pyplot

    return pyplot.figure(figsize=size, layout=layout)


def _draw_overview(samples: Samples, estimates: Estimates | None, shown: bool) -> Any:
    history = samples.history
    tiles = Tiles(samples.section, len(samples.quantities), 2) if samples.is_system else None
    width, height = tiles.size if tiles else (WIDTH, ROW)
    heights = [height] + [ROW] * (1 + -(-len(history.curves[:MOST_CURVES]) // CURVES_IN_A_ROW))
    observed = observer_rows(estimates) if estimates else []
    width, count = max(width, WIDTH, *(row.width for row in observed)), len(heights)
    heights += [row.height for row in observed]
    figure = _new_figure((width, sum(heights)), shown)
    rows = figure.subfigures(len(heights), height_ratios=heights)
    top, bottom, *below = rows[:count]
    for room, part in zip(rows[count:], observed, strict=True):
        part.draw(room)
    for number, row in enumerate(below):
        curves = history.curves[-MOST_CURVES:][CURVES_IN_A_ROW * number :][:CURVES_IN_A_ROW]
        for axes, curve in zip(row.subplots(1, len(curves), squeeze=False)[0], curves, strict=True):
            draw_curve(axes, curve, history)
    if tiles:
        _draw_system(top, samples, tiles)
    else:
        _draw_scalars(top, samples)
    tracking, controls, grids = bottom.subplots(1, 3)
    draw_tracking(tracking, history)
    draw_controls(controls, samples)
    draw_grids(grids, history)
    for axes in (axes for axes in figure.axes if axes.get_xlabel() == "t"):
        axes.ticklabel_format(axis="x", scilimits=(-3, 4))
    return figure


def _draw_scalars(figure: Any, samples: Samples) -> None:
    section, quantities = samples.section, samples.quantities
    if section.dimension > 1:
        shown = [(quantity, frame) for quantity in quantities for frame in (0, 1)]
        for axes, (quantity, frame) in zip(figure.subplots(1, len(shown)), shown, strict=True):
            draw_snapshot(axes, section, quantity, None, frame)
        return
    *panels, last = figure.subplots(1, len(quantities) + 1)
    for axes, quantity in zip(panels, quantities, strict=True):
        draw_evolution(axes, section, quantity, None)
    draw_snapshot(last, section, quantities[0], None, -1)


def _draw_system(figure: Any, samples: Samples, tiles: Tiles) -> None:
    for number, quantity in enumerate(samples.quantities):
        first, last = (tiles.axes(figure, 2 * number + side) for side in (0, 1))
        if samples.section.dimension == 1:
            draw_evolution(first, samples.section, quantity, tiles)
        else:
            draw_snapshot(first, samples.section, quantity, tiles, 0)
        draw_snapshot(last, samples.section, quantity, tiles, -1)


def _scalar_movie(samples: Samples) -> tuple[Any, list[Update]]:
    figure = _new_figure(MOVIE, shown=False)
    panels = figure.subplots(1, 2)
    updates = [
        draw_snapshot(axes, samples.section, quantity, None, 0)
        for axes, quantity in zip(panels, samples.quantities, strict=False)
    ]
    if samples.has_actuators:
        updates.append(_draw_actuators(panels[1], samples))
    return figure, updates


def _system_movie(samples: Samples) -> tuple[Any, list[Update]]:
    tiles, updates = Tiles(samples.section, len(samples.quantities), 1), []
    width, height = tiles.size
    if samples.has_actuators:
        figure = _new_figure((max(width, STRIP[0]), height + STRIP[1]), False, "none")
        top, strip = figure.subfigures(2, height_ratios=[height, STRIP[1]])
        updates.append(_draw_actuators(strip.add_axes((0.12, 0.22, 0.76, 0.62)), samples))
    else:
        figure = top = _new_figure(tiles.size, False, "none")
    for number, quantity in enumerate(samples.quantities):
        updates.append(draw_snapshot(tiles.axes(top, number), samples.section, quantity, tiles, 0))
    return figure, updates


def _draw_actuators(axes: Any, samples: Samples) -> Update:
    draw_controls(axes, samples)
    now = axes.axvline(samples.field_times[0], color="black")
    return lambda frame: now.set_xdata([samples.field_times[frame]] * 2)
