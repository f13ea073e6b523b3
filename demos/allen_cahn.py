"""A field carries a disc of one phase to another place, by a fixed time.

    y_t - Δy + (y³ - y) / ε² = u / ε,    ε = 0.05.

Left alone, the disc stays where it is and shrinks. Only the last state counts, so the horizon
shrinks as the loop goes on. The problem is `allen_cahn` in classics.py.
"""

from mpi4py import MPI

import numpy as np
from classics import allen_cahn
from common import gathered, parse, say
from matplotlib.figure import Figure
from matplotlib.patches import Circle

import mpc_fenicsx as mpc

END = 0.02

flags = parse(__doc__, cells=32, nodes=12, steps=4)
problem = allen_cahn(flags.cells)
free = mpc.solve(allen_cahn(flags.cells, gain=0.0), horizon=END, grid=mpc.Uniform(flags.nodes))

plant, times = mpc.Plant(problem), np.linspace(0, END, flags.steps + 1)
states, fields = [gathered(plant.state)], []
with mpc.Controller(problem, horizon=END, grid=mpc.Uniform(flags.nodes)) as controller:
    for until in times[1:]:
        controller.horizon = END - plant.time
        plan = controller.step(plant.time, plant.state)
        cost = plant.cost + plan.cost
        fields = fields or [gathered(plan.control(0.0))]
        plant.advance(plan, until)
        states.append(gathered(plant.state))
        fields.append(gathered(plan.control(until)))
say(f"With control:    cost {cost:.4g}\nWithout control: cost {free.cost:.4g}")

rows = {"uncontrolled": [gathered(free.state(t)) for t in times], "controlled": states}
if MPI.COMM_WORLD.rank == 0:
    shown = np.unique(np.linspace(0, flags.steps, 5).round().astype(int))
    figure = Figure(figsize=(2 * len(shown) + 1, 6), layout="constrained")
    panels = figure.subplots(3, len(shown), subplot_kw={"xticks": [], "yticks": [], "aspect": 1})
    for row, (label, frames) in zip(panels, (rows | {"control": fields}).items(), strict=True):
        top = max(abs(values).max() for _, values in frames)
        colours, name = ("PuOr_r", "u") if frames is fields else ("RdBu_r", "y")
        style = {"shading": "gouraud", "cmap": colours, "vmin": -top, "vmax": top}
        for axes, k in zip(row, shown, strict=True):
            points, values = frames[k]
            image = axes.tripcolor(points[:, 0], points[:, 1], values[:, 0], **style)
            axes.add_patch(Circle((0.6, 0.5), 0.25, fill=False, linestyle="--"))
            axes.margins(0)
        row[0].set_ylabel(label)
        figure.colorbar(image, ax=row, label=name)
    for axes, k in zip(panels[0], shown, strict=True):
        axes.set_title(f"t = {times[k]:.3g}")
    figure.suptitle("The disc is to end in the dashed circle")
    flags.results.mkdir(parents=True, exist_ok=True)
    figure.savefig(flags.results / "allen_cahn.png")
say("Figure:", flags.results / "allen_cahn.png")
