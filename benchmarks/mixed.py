"""The "mixed" estimator: its Krylov iterations, and its time beside that of "state"."""

import functools
import logging
import logging.handlers

import problems
from problems import HORIZON
from report import report
from yardstick import seconds

import mpc_fenicsx as mpc

MESHES = {1: (100, 1000, 10_000), 2: (16, 48, 144), 3: (8, 16, 32)}
ALPHAS = (1, 1e-2, 1e-4, 1e-6)


def solve(problem: mpc.Problem, estimator: str) -> None:
    mpc.solve(problem, horizon=HORIZON, grid=mpc.Adaptive(20, estimator=estimator))


def iterations() -> None:
    print("The most iterations in any round of refinement, for α =", *ALPHAS)
    log, seen = logging.getLogger("mpc_fenicsx"), logging.handlers.BufferingHandler(1000)
    log.setLevel(logging.DEBUG)
    log.addHandler(seen)
    for dimension, sizes in MESHES.items():
        for cells in sizes:
            domain, counts = problems.box(dimension, cells), []
            for alpha in ALPHAS:
                seen.flush()
                solve(mpc.heat(domain, nu=0.1, mu=5, alpha=alpha, target=problems.plateau), "mixed")
                counts.append(max(r.args[1] for r in seen.buffer if "mixed system" in r.msg))
            print(f"  {dimension}D, {cells:5} cells a side:", *counts, flush=True)
    log.removeHandler(seen)


def price() -> None:
    print('An open-loop solve with "mixed" on the problem\'s own mesh / with "state"')
    for dimension, cells in ((1, 100), (2, 64)):
        problem = problems.unstable(dimension, cells)
        mixed, state = (
            seconds(functools.partial(solve, problem, e), 3) for e in ("mixed", "state")
        )
        report(f"{dimension}D, {cells} cells a side", mixed / state)


if __name__ == "__main__":
    price()
    iterations()
