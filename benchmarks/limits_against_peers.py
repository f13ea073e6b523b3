"""The heated plate with implicit Euler and active limits, beside QP libraries.

All contenders plan from the same twenty states, those of our own closed loop.
"""

import functools
import sys
import time
from collections.abc import Callable

from mpi4py import MPI  # noqa: F401

import numpy as np
from condensed_models import STEP, STEPS, FullModel, TruncatedModel
from condensed_peers import Condensed, Hpipm, LooseDaqp, Piqp, WarmDaqp
from dolfinx import fem
from problems import MOST_POWER, heated_plate
from report import report, require_agreement

import mpc_fenicsx as mpc

CELLS = 128
AGREEMENT = {"full": 1e-4, "truncated": 1e-3}  # Of the first control, over its range.
HOPELESS = 4  # A setting is dropped once it has taken this many times the best one's time.
Law = Callable[[float, np.ndarray], np.ndarray]


def ours(side: int) -> Law:
    problem = heated_plate(side, CELLS)
    controller = mpc.Controller(problem, horizon=1.0, grid=mpc.Uniform(STEPS + 1), scheme="euler")
    measured = fem.Function(problem.space)

    def law(now: float, state: np.ndarray) -> np.ndarray:
        measured.x.array[:] = state
        return controller.step(now, measured).control(now + STEP)

    return law


def closed_loop(side: int, model: FullModel) -> tuple[list[np.ndarray], np.ndarray]:
    law, states, controls = ours(side), [0 * model.x], []
    for step in range(STEPS):
        controls.append(law(step * STEP, states[-1]))
        states.append(model.solve(model.mass @ states[-1] + controls[-1] @ model.loads))
    return states[:-1], np.array(controls)


def timed(build: Callable[[], Law], states: list[np.ndarray], patience: float = np.inf) -> tuple:
    """The seconds of each step, with the set-up in the first, and the controls."""
    ends, controls = [time.perf_counter()], []
    law = build()
    for step, state in enumerate(states):
        controls.append(law(step * STEP, state))
        ends.append(time.perf_counter())
        if ends[-1] - ends[1] > patience:
            return np.full(len(states), np.inf), None
    return np.diff(ends), np.array(controls)


def fastest(title: str, builds: list, loop: tuple, allowed: float, set_up: float = 0.0) -> float:
    """Reports the best of some settings, each of which must agree. Returns its mean step."""
    (states, expected), best = loop, np.full(STEPS, np.inf)
    for build in builds:
        steps, controls = timed(build, states, HOPELESS * best[1:].sum())
        if steps[1:].sum() < best[1:].sum():
            best, distance = steps, np.abs(controls - expected).max() / MOST_POWER
    require_agreement(title, distance, allowed)
    first, mean, worst = 1e3 * (set_up + best[0]), 1e3 * best[1:].mean(), 1e3 * best[1:].max()
    print(f"  {title:34} {first:9.0f} {mean:9.1f} {worst:9.1f} {distance:9.0e}", flush=True)
    return mean


def condensed(name: str, model, loop: tuple, set_up: float) -> list[float]:
    count = model.count
    choices = [(6 * count, 3), (10**6, 7), (10**6, 40), (count, 1)]
    solvers = {"warm DAQP": WarmDaqp, "DAQP on the loose": LooseDaqp, "PIQP": Piqp}
    return [
        fastest(
            f"{name} model, {title}",
            [functools.partial(Condensed, model, solver, *choice) for choice in choices],
            loop,
            AGREEMENT[name],
            set_up,
        )
        for title, solver in solvers.items()
    ]


def truncated(full: FullModel, loop: tuple) -> tuple[TruncatedModel, float, list[int]]:
    """The smallest that agrees, its set-up, and the nodes that touch the limit."""
    for order in range(2 * full.count, STEPS * full.count, full.count):
        start = time.perf_counter()
        model = TruncatedModel(full, order)
        set_up, law = time.perf_counter() - start, Condensed(model, LooseDaqp, 10**6, 7)
        controls = timed(lambda law=law: law, loop[0])[1]
        if np.abs(controls - loop[1]).max() < AGREEMENT["truncated"] * MOST_POWER / 2:
            break
    return model, set_up, sorted(law.touched)


def compare(side: int) -> None:
    problem = heated_plate(side, CELLS)
    FullModel(heated_plate(side, 4))  # Compiling is left out, on both sides.
    start = time.perf_counter()
    full = FullModel(problem)
    set_up = time.perf_counter() - start
    full.tune()
    loop = closed_loop(side, full)
    print(f"{side**2} heaters: ms to the first control, mean and worst later step; distance")
    mean = fastest("mpc_fenicsx", [functools.partial(ours, side)] * 3, loop, 1e-6)
    on_the_mesh = condensed("full", full, loop, set_up)
    model, more, nodes = truncated(full, loop)
    small = condensed("truncated", model, loop, set_up + more)
    builds = [functools.partial(Hpipm, model, nodes, mode) for mode in ("speed", "balance")]
    small.append(
        fastest("truncated model, HPIPM", builds, loop, AGREEMENT["truncated"], set_up + more)
    )
    report("the fastest full-model peer's mean step over ours", min(on_the_mesh) / mean, least=1)
    report(f"that of the fastest with {model.order} balanced states", min(small) / mean)


if __name__ == "__main__":
    for side in sys.argv[1:] or (2, 4, 8):
        compare(int(side))
