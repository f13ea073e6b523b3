"""The overview figure and the animation. All ranks sample the fields, and rank 0 draws."""

from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem

from mpc_fenicsx.errors import whole_number
from mpc_fenicsx.parallel import Array, collectively, largest
from mpc_fenicsx.results.history import Curve, History
from mpc_fenicsx.results.sections import Section

SAMPLES = 300
CURVES_IN_A_ROW, MOST_CURVES = 4, 12  # Of more constraints than fit on a page, the last are shown.
COLOURS = {"state": "viridis", "control": "coolwarm"}


class _Samples:
    """Fields at `field_times`, and the control's curves at more times than those."""

    def __init__(self, history: History, field_times: Array | None = None) -> None:
        self.history, (start, end) = history, history.times[[0, -1]]
        self.section = section = Section(history.state(start).function_space.mesh)
        nodes = history.times[:: len(history.times) // SAMPLES + 1]
        self.times = np.unique(
            np.concatenate(
                [nodes, nodes[:-1] + 1e-6 * np.diff(nodes), np.linspace(start, end, SAMPLES // 3)]
            )
        )
        if field_times is None:
            field_times = (
                self.times if section.dimension == 1 else np.array([(start + end) / 2, end])
            )
        self.field_times = field_times
        self.fields = {"state": np.array([section.values(history.state(t)) for t in field_times])}
        self.has_actuators = not isinstance(history.control(start), fem.Function)
        if not self.has_actuators:
            self.fields["control"] = np.array(
                [section.values(history.control(t)) for t in field_times]
            )
        self.curves = np.array([self._curve(history.control(t)) for t in self.times])

    def _curve(self, control: Any) -> Array:
        if self.has_actuators:
            return control
        comm, values = self.section.comm, control.x.array
        return np.array([-largest(comm, -values, -np.inf), largest(comm, values, -np.inf)])

    def label(self, name: str, frame: int) -> str:
        cut = "\n(middle section)" if self.section.dimension == 3 else ""
        return f"{name.capitalize()} at t = {self.field_times[frame]:.3g}{cut}"

    def limits(self, name: str) -> tuple[float, float]:
        low, high = self.fields[name].min(), self.fields[name].max()
        if name == "control":
            # A brief peak, as at the start, would wash out all the rest.
            high = np.quantile(np.abs(self.fields[name]), 0.995) or max(-low, high)
            low = -high
        return (low, high) if high > low else (low - 1, low + 1)


def overview(history: History, path: str | PathLike[str] | None) -> Any:
    samples, figure = _Samples(history), None
    with collectively(samples.section.comm):
        if samples.section.comm.rank == 0:
            rows = 2 + -(-len(history.curves[:MOST_CURVES]) // CURVES_IN_A_ROW)
            figure = _new_figure((13, 3.5 * rows), shown=path is None)
            top, bottom, *below = figure.subfigures(rows)
            for number, row in enumerate(below):
                curves = history.curves[-MOST_CURVES:][CURVES_IN_A_ROW * number :][:CURVES_IN_A_ROW]
                for axes, curve in zip(
                    row.subplots(1, len(curves), squeeze=False)[0], curves, strict=True
                ):
                    _draw_curve(axes, curve, history)
            _draw_fields(top, samples)
            tracking, controls, grids = bottom.subplots(1, 3)
            _draw_tracking(tracking, history)
            _draw_controls(controls, samples)
            _draw_grids(grids, history)
            for axes in (axes for axes in figure.axes if axes.get_xlabel() == "t"):
                axes.ticklabel_format(axis="x", scilimits=(-3, 4))
            if path is not None:
                Path(path).parent.mkdir(parents=True, exist_ok=True)
                figure.savefig(path, dpi=100)
    return figure


def animation(history: History, path: str | PathLike[str], frames: int) -> None:
    frames = whole_number("frames", frames, 2, 10_000)
    samples = _Samples(history, np.linspace(history.times[0], history.times[-1], frames))
    with collectively(samples.section.comm):
        if samples.section.comm.rank != 0:
            return
        figure = _new_figure((10, 4), shown=False)
        from matplotlib.animation import FuncAnimation

        panels = figure.subplots(1, 2)
        updates = [
            _draw_snapshot(axes, samples, name, 0)
            for axes, name in zip(panels, samples.fields, strict=False)
        ]
        if samples.has_actuators:
            _draw_controls(panels[1], samples)
            now = panels[1].axvline(history.times[0], color="black")
            updates.append(lambda frame: now.set_xdata([samples.field_times[frame]] * 2))
        movie = FuncAnimation(figure, lambda frame: [update(frame) for update in updates], frames)
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        movie.save(
            Path(path), writer="pillow" if Path(path).suffix == ".gif" else None, fps=10, dpi=80
        )


def _new_figure(size: tuple[float, float], shown: bool) -> Any:
    from matplotlib.figure import Figure  # Importing it takes a third of a second.

    if not shown:
        return Figure(figsize=size, layout="constrained")
    from matplotlib import pyplot

    return pyplot.figure(figsize=size, layout="constrained")


def _draw_fields(figure: Any, samples: _Samples) -> None:
    if samples.section.dimension > 1:
        shown = [(name, frame) for name in samples.fields for frame in (0, 1)]
        for axes, (name, frame) in zip(figure.subplots(1, len(shown)), shown, strict=True):
            _draw_snapshot(axes, samples, name, frame)
        return
    *panels, last = figure.subplots(1, len(samples.fields) + 1)
    x = samples.section.points.ravel()
    order = np.argsort(x)
    for axes, name in zip(panels, samples.fields, strict=True):
        values, (low, high) = (
            samples.fields[name].reshape(len(samples.times), -1),
            samples.limits(name),
        )
        image = axes.pcolormesh(
            samples.times,
            x[order],
            values[:, order].T,
            shading="gouraud",
            cmap=COLOURS[name],
            vmin=low,
            vmax=high,
            rasterized=True,
        )
        figure.colorbar(image, ax=axes)
        axes.set(title=name.capitalize(), xlabel="t", ylabel="x")
    _draw_snapshot(last, samples, "state", -1)


def _draw_snapshot(axes: Any, samples: _Samples, name: str, frame: int) -> Any:
    """Returns a function that shows another frame."""
    points, values, (low, high) = samples.section.points, samples.fields[name], samples.limits(name)
    x = points[..., 0].ravel()
    order = np.argsort(x) if samples.section.dimension == 1 else np.arange(len(x))
    if samples.section.dimension == 1:
        show = axes.plot(x[order], x)[0].set_ydata
        axes.set(xlabel="x", ylim=(low - 0.05 * (high - low), high + 0.05 * (high - low)))
    else:
        triangles = order.reshape(-1, 3)
        image = axes.tripcolor(
            x,
            points[..., 1].ravel(),
            x,
            triangles=triangles,
            shading="gouraud",
            cmap=COLOURS[name],
            vmin=low,
            vmax=high,
            rasterized=True,
        )
        axes.figure.colorbar(image, ax=axes, shrink=0.6)
        axes.set(aspect="equal", xlabel="x", ylabel="y")
        axes.margins(0)
        show = image.set_array

    def update(frame: int) -> None:
        show(values[frame].ravel()[order])
        axes.set_title(samples.label(name, frame))

    update(frame)
    return update


def _draw_tracking(axes: Any, history: History) -> None:
    if not history.state_costs.any():  # As where only a price is paid.
        axes.stairs(history.costs / np.diff(history.times), history.times, baseline=None)
        axes.set(title="Cost for a unit of time", xlabel="t")
        return
    rates = history.state_costs / np.diff(history.times)
    # A cost that is no sum of squares has no root.
    is_error = rates.min() > -1e-9 * np.abs(rates).max()
    values = np.sqrt(2 * np.maximum(rates, 0)) if is_error else rates
    axes.stairs(values, history.times, baseline=None)
    axes.set(title="Tracking error, √(2 × state cost)" if is_error else "State cost", xlabel="t")
    if values.min() > 0 and values.max() > 20 * values.min():
        axes.set_yscale("log")


def _draw_controls(axes: Any, samples: _Samples) -> None:
    history, count = samples.history, samples.curves.shape[1]
    labels = (
        [f"u[{number}]" for number in range(count)]
        if samples.has_actuators
        else ["smallest", "largest"]
    )
    for curve, label in zip(samples.curves.T, labels, strict=True):
        axes.plot(samples.times, curve, label=label)
    bounds = np.unique(history.bounds.reshape(len(history.bounds), -1), axis=1).T
    for number, bound in enumerate(bound for bound in bounds if np.isfinite(bound).all()):
        axes.stairs(
            bound,
            history.times,
            baseline=None,
            color="grey",
            linestyle="--",
            label=None if number else "bounds",
        )
    axes.set(title="Actuators" if samples.has_actuators else "Range of the control", xlabel="t")
    if count <= 8:
        axes.legend(fontsize="x-small", ncols=3, loc="upper right")
        axes.set_ylim(top=axes.get_ylim()[1] + 0.15 * np.ptp(axes.get_ylim()))


def _draw_curve(axes: Any, curve: Curve, history: History) -> None:
    is_single = len(curve.times) == 1
    axes.plot(curve.times, curve.values, marker="o" if is_single else None)
    bounds = np.unique(np.hstack([curve.lower, curve.upper]), axis=1).T
    for number, bound in enumerate(bound for bound in bounds if np.isfinite(bound).any()):
        times = history.times[[0, -1]] if is_single else curve.times
        values = np.resize(np.where(np.isfinite(bound), bound, np.nan), len(times))
        axes.plot(times, values, "--", color="grey", label=None if number else "bounds")
    axes.set(
        title=f"{curve.name.capitalize()}, as planned"
        if history.grids
        else curve.name.capitalize(),
        xlabel="t",
    )


def _draw_grids(axes: Any, history: History) -> None:
    if not history.grids:
        axes.stairs(np.diff(history.times), history.times, baseline=None)
        axes.set(title="Time steps", xlabel="t", yscale="log")
        return
    every = len(history.grids) // 60 + 1
    for step in range(0, len(history.grids), every):
        grid = history.grids[step]
        axes.plot(grid, np.full(len(grid), step), "|-", color="C0", markersize=3, linewidth=0.3)
    axes.plot(
        history.times[1:],
        np.arange(len(history.grids)),
        color="C3",
        linewidth=1,
        label="applied until",
    )
    axes.set(title="Prediction grids", xlabel="t", ylabel="step")
    axes.yaxis.get_major_locator().set_params(integer=True)
    axes.legend(fontsize="small", loc="lower right")
