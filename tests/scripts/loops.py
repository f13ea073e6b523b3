"""Prints the cost and all grids of some closed loops: those named, or else all."""

import json
import sys

import numpy as np
from cases import WORLD, box, bump, heaters, layer, unstable
from test_nonlinear import reacting

import mpc_fenicsx as mpc

FIXED, ACCURATE = mpc.Adaptive(12), mpc.Adaptive(tol=3e-3)
LOOPS = {
    "rod": lambda: (unstable(), FIXED, 0.5),
    "layer": lambda: (layer(), FIXED, 0.55),
    "plate": lambda: (unstable(box(2, 12)), ACCURATE, 0.2),
    "block": lambda: (unstable(box(3, 4)), FIXED, 0.1),
    "coarse mesh": lambda: (unstable(), mpc.Adaptive(12, coarse=box(1, 4)), 0.1),
    "mixed": lambda: (unstable(box(2, 6)), mpc.Adaptive(8, estimator="mixed"), 0.06),
    "mixed, coarse": lambda: (layer(), mpc.Adaptive(8, estimator="mixed", coarse=box(1, 2)), 0.2),
    "bounded field": lambda: (unstable(box(1, 12), control_bounds=(-20, 60)), FIXED, 0.1),
    "actuators": lambda: (
        heaters(box(2, 8), control_bounds=(0, 9), state_bounds=(None, 0.8)),
        FIXED,
        0.15,
    ),
    "nonlinear": lambda: (reacting(box(1, 10), control_bounds=(-30, 30)), FIXED, 0.04),
    "fewer cells than ranks": lambda: (unstable(box(1, 2)), FIXED, 0.1),
    "fewer cells, bounded": lambda: (unstable(box(1, 2), control_bounds=(0, 40)), FIXED, 0.1),
    "fewer cells, actuators": lambda: (heaters(box(1, 2), state_bounds=(None, 0.8)), FIXED, 0.1),
}
found = {}
for name in sys.argv[1:] or LOOPS:
    problem, grid, until = LOOPS[name]()
    plant = mpc.Plant(
        problem, disturbances=[mpc.Disturbance(until / 3, state=lambda x: -bump(x) / 9)]
    )
    run = mpc.simulate(problem, horizon=0.4, until=until, grid=grid, plant=plant)
    found[name] = run.cost, np.concatenate(run.steps["grid"]).tolist()
if WORLD.rank == 0:
    print(json.dumps(found))
