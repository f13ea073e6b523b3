"""Test 1 of Alla, Gräßle and Hinze: an unstable rod that is hit four times.

It is run as in the paper, and in a fair set-up. In the paper a disturbance lasts one window,
so a short window also gets a weak blow. In the fair set-up each lasts 0.02.
--quick takes fewer nodes and horizons.
"""

import itertools

import numpy as np
import paper
import ufl
from common import parse, say
from dolfinx import mesh

import mpc_fenicsx as mpc

flags = parse(__doc__, cells=100, until=10.0, quick=False)
HORIZONS, NODES = ((0.3,), (6, 12)) if flags.quick else ((0.2, 0.3, 0.4), (6, 12, 20))
# Time, size of the source, size of the jump.
BLOWS = [(3.51, 75.85, 6.78), (4.73, 380.44, 7.57), (5.85, 567.82, 7.43), (8.30, 753.72, 3.92)]


def target(x):
    return 10 - 10 * abs(x[0] - 0.25) - 10 * abs(x[0] - 0.75)


rod = mesh.create_unit_interval(paper.WORLD, flags.cells)
problem = mpc.heat(rod, nu=0.1, mu=5.0, alpha=1e-3, target=target)
wanted = target([np.linspace(0, 1, flags.cells + 1)])

for set_up, title in paper.SET_UPS.items():
    lasting = {"whole_window": True} if set_up == "paper" else {"duration": 0.02}
    blows = [
        mpc.Disturbance(at, source=-a, state=lambda x, b=b: -b * ufl.sin(ufl.pi * x[0]), **lasting)
        for at, a, b in BLOWS
    ]
    runs = {}
    say(title)
    for kind, horizon, nodes in itertools.product(paper.KINDS, HORIZONS, NODES):
        run = runs[kind, horizon, nodes] = paper.closed_loop(
            problem, set_up, kind, nodes, blows, horizon=horizon, until=flags.until
        )
        say(
            f"  {kind:8} horizon {horizon} N {nodes:2}: "
            f"cost {run.cost:8.4f}, {len(run.times) - 1} steps"
        )

    with paper.panels(flags.results / f"test1_{set_up}.png", title, 3, 3) as (top, middle, bottom):
        run = runs["adaptive", 0.3, 12]
        paper.draw_field(top[0], "Target", run.times[[0, -1]], [wanted, wanted])
        states = [paper.profile(run.state(t)) for t in run.times]
        paper.draw_field(top[1], "State (adaptive, horizon 0.3, N = 12)", run.times, states)
        grids, starts = run.steps["grid"], run.steps["start"]
        shown = {0, len(starts) // 10, min(np.searchsorted(starts, BLOWS[0][0]), len(starts) - 1)}
        offsets = {f"t = {starts[i]:.2f}": grids[i] - starts[i] for i in sorted(shown)}
        paper.draw_grids(top[2], "Prediction grids, from their start", offsets)

        for kind in paper.KINDS:
            run = runs[kind, 0.3, 12]
            states, controls = (
                np.array([paper.profile(field(t)) for t in run.times])
                for field in (run.state, run.control)
            )
            middle[0].semilogy(run.times, paper.norms(states - wanted), label=kind)
            middle[1].semilogy(run.times, paper.norms(controls) ** 2)
            middle[2].semilogy(run.times[:-2], np.diff(run.times)[:-1], ".", markersize=2)
        for axes, name in zip(middle, ("‖y - target‖", "‖u‖²", "Window"), strict=True):
            axes.set(title=name, xlabel="t")
        middle[0].legend()
        paper.draw_study(bottom, runs, "Cost", lambda run: run.cost)
