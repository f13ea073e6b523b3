"""Test 2 of Alla, Gräßle and Hinze: the optimal state has a sharp layer at t = 0.5.

It is run as in the paper, and in a fair set-up. In the paper most of the error is that of the
plant, which takes one Euler step through a spike in the source.
--quick takes fewer nodes and horizons.
"""

import itertools

import numpy as np
import paper
from common import parse, say
from paper import WIDTH

import mpc_fenicsx as mpc

flags = parse(__doc__, cells=100, quick=False)
HORIZONS, NODES = ((0.2,), (5, 9)) if flags.quick else ((0.1, 0.2, 0.4), (5, 9, 20, 30))

problem = paper.layer(flags.cells)
times = 0.5 + WIDTH * np.sinh(np.linspace(-1, 1, 400) * np.arcsinh(0.5 / WIDTH))
x = np.linspace(0, 1, flags.cells + 1)
optimum = np.outer(np.arctan((times - 0.5) / WIDTH), np.sin(np.pi * x))


def states(run, set_up):
    """The paper's plant knows the state at the sampling instants only. Lines join them."""
    if set_up == "fair":
        return np.array([paper.profile(run.state(t)) for t in times])
    nodal = np.array([paper.profile(run.state(t)) for t in run.times])
    return np.column_stack([np.interp(times, run.times, column) for column in nodal.T])


def error(run, set_up):
    return np.sqrt(np.gradient(times) @ paper.norms(states(run, set_up) - optimum) ** 2)


open_loop = {"uniform": np.linspace(0, 1, 21)}
for cells in (4, flags.cells):
    grid = paper.papers_grid(21, cells)
    open_loop[f"Δx = 1/{cells}"] = mpc.solve(problem, horizon=1, grid=grid, scheme="euler").times

for set_up, title in paper.SET_UPS.items():
    runs, errors = {}, {}
    say(title)
    for kind, horizon, nodes in itertools.product(paper.KINDS, HORIZONS, NODES):
        run = paper.closed_loop(problem, set_up, kind, nodes, horizon=horizon, until=1.0)
        runs[kind, horizon, nodes], errors[run] = run, error(run, set_up)
        say(
            f"  {kind:8} horizon {horizon} N {nodes:2}: "
            f"error {errors[run]:.4f}, {len(run.times) - 1} steps"
        )

    with paper.panels(flags.results / f"test2_{set_up}.png", title, 3, 3) as (top, middle, bottom):
        paper.draw_field(top[0], "Optimal state", times, optimum)
        paper.draw_grids(middle[0], "Open-loop grids, by the estimator's mesh", open_loop)
        for column, kind in enumerate(paper.KINDS, 1):
            run = runs[kind, 0.2, 9]
            paper.draw_field(
                top[column], f"{kind.capitalize()}, horizon 0.2, N = 9", times, states(run, set_up)
            )
            steps = np.searchsorted(run.times, [0.2, 0.35, 0.45, 0.495, 0.6]) - 1
            grids = {f"step {step}": run.steps["grid"][step] for step in steps}
            paper.draw_grids(middle[column], f"{kind.capitalize()} prediction grids", grids)
        paper.draw_study(bottom, runs, "L2 error", errors.get)
