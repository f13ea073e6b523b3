"""A 1D step against SciPy, OSQP and do-mpc; a cold 2D solve against MUMPS and dolfinx-adjoint.

Every contender starts from a new problem whose forms are compiled, and ends with its controls on
the mesh. In a loop each gets the same states as Functions, none of which it has seen before.
"""

import functools
import itertools
import sys
import time
from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI  # noqa: F401

import numpy as np
import peers
from dolfinx import fem
from problems import HORIZON, unstable
from report import report, require_agreement
from yardstick import STEPS, seconds

import mpc_fenicsx as mpc

EULER = {"horizon": HORIZON, "grid": mpc.Uniform(STEPS + 1), "scheme": "euler"}
ACCURACY = 1e-4
RUNS = 3  # Of each cold solve, ours and the peers'. The best counts.
PASSES = 10  # Through the loop, likewise.
UNTIL = 4 * HORIZON

# Takes a time and a state, and returns the first control.
Step = Callable[[float, fem.Function], fem.Function]
Contender = Callable[[mpc.Problem], Step]


def distance(found: np.ndarray, reference: np.ndarray) -> float:
    return float(np.linalg.norm(found - reference) / np.linalg.norm(reference))


def controller(**options: object) -> Contender:
    def set_up(problem: mpc.Problem) -> Step:
        planner = mpc.Controller(problem, **options)

        def step(t: float, state: fem.Function) -> fem.Function:
            plan = planner.step(t, state)
            return plan.control(plan.apply_until)

        return step

    return set_up


def peer(make: Callable[..., peers.Law], **settings: object) -> Contender:
    def set_up(problem: mpc.Problem) -> Step:
        matrices = peers.Matrices(problem)
        law, free, space = make(matrices, **settings), matrices.free, problem.space

        def step(_: float, state: fem.Function) -> fem.Function:
            control = fem.Function(space)
            control.x.array[free] = law(state.x.array[free])
            return control

        return step

    return set_up


class Loop(NamedTuple):
    """The times and states of a closed loop, and its controls."""

    times: list[float]
    states: list[np.ndarray]
    controls: np.ndarray

    @classmethod
    def of(cls, plant_options: dict[str, object], **options: object) -> "Loop":
        problem = unstable(1, 100)
        plant, planner = mpc.Plant(problem, **plant_options), mpc.Controller(problem, **options)
        times, states, controls = [], [], []
        while plant.time < UNTIL - 1e-9:
            times.append(plant.time)
            states.append(plant.state.x.array.copy())
            plan = planner.step(plant.time, plant.state)
            controls.append(plan.control(plan.apply_until).x.array.copy())
            plant.advance(plan)
        return cls(times, states, np.array(controls))

    def replayed(self, contender: Contender, steps: int | None = None) -> tuple[np.ndarray, float]:
        """The seconds of each step, the first with the set-up, and the error of the controls."""
        problem, took, controls = unstable(1, 100), [], []
        state, step = fem.Function(problem.space), None
        for t, values in zip(self.times[:steps], self.states, strict=False):
            state.x.array[:], start = values, time.perf_counter()
            step = step or contender(problem)
            control = step(t, state)
            took.append(time.perf_counter() - start)
            controls.append(control.x.array.copy())
        return np.array(took), distance(np.array(controls), self.controls[:steps])

    def fastest(self, candidates: list[Contender]) -> Contender:
        """Of those that are accurate throughout. A few steps rank them."""
        trials = {candidate: self.replayed(candidate, 12) for candidate in candidates}
        ranked = sorted(trials, key=lambda candidate: np.median(trials[candidate][0]))
        accurate = (c for c in ranked if trials[c][1] <= ACCURACY >= self.replayed(c)[1])
        finalists = list(itertools.islice(accurate, 4))
        return min(finalists, key=lambda c: min(self.replayed(c)[0][1:].sum() for _ in range(3)))


def tuned(make: Callable[..., peers.Law], **choices: tuple[object, ...]) -> list[Contender]:
    products = itertools.product(*choices.values())
    return [peer(make, **dict(zip(choices, values, strict=True))) for values in products]


def rod() -> None:
    adaptive = {"horizon": HORIZON, "grid": mpc.Adaptive(20)}
    loop = Loop.of({"tol": None, "scheme": "euler"}, **EULER, rtol=1e-9)
    orderings = ("COLAMD", "MMD_AT_PLUS_A")
    factors = tuned(
        peers.superlu_law, permc_spec=orderings, diag_pivot_thresh=(0.0,), relax=(1, 10), trans="NT"
    )
    programs = tuned(
        peers.osqp_law,
        rho=(0.1, 10, 1000),
        alpha=(1.0, 1.6),
        scaling=(0, 10),
        eps=(1e-7, 1e-5, 1e-3),
        check_termination=(1,),
    )
    rivals = {
        "SciPy's splu as it comes": peer(peers.superlu_law),
        f"SciPy's factor, best of {len(factors) + 1}": loop.fastest(
            [*factors, peer(peers.banded_law)]
        ),
        "OSQP's defaults": peer(peers.osqp_law),
        f"OSQP, best of {len(programs)}": loop.fastest(programs),
        "do-mpc": peer(peers.do_mpc_law),
    }
    entries = {name: (loop, contender) for name, contender in rivals.items()}
    entries["our Euler step"] = loop, controller(**EULER)
    entries['our adaptive "dg1" step'] = Loop.of({}, **adaptive), controller(**adaptive)
    best: dict[str, np.ndarray] = {}
    # Taking turns lets all of them meet the machine at its quietest.
    for number, (name, (own, contender)) in itertools.product(range(PASSES), entries.items()):
        if number < 2 or best[name].sum() < 0.5:  # The slow ones need no more.
            took, error = own.replayed(contender)
            require_agreement(name, error, ACCURACY)
            best[name] = np.minimum(best.get(name, took), took)

    print(f"1D Test 1, {len(loop.times)} steps. In ms: the first with the set-up, mean, median")
    for name, took in best.items():
        figures = took[0], took[1:].mean(), np.median(took[1:])
        print(f"  {name:38}", *(f"{1e3 * figure:10.3g}" for figure in figures))
    *theirs, euler, dg1 = (took[1:].mean() for took in best.values())
    for name, mean, least in zip(rivals, theirs, (1, 1, 10, 10, 20), strict=True):
        report(f"{name} / our Euler step", mean / euler, least=least)
    for name, mean, least in zip(rivals, theirs, (None, None, 1, 1, 1), strict=True):
        report(f"{name} / our adaptive step", mean / dg1, least=least)


def square() -> None:
    print("2D Test 1 on 64 × 64, one open-loop solve from cold")
    fresh = functools.partial(unstable, 2, 64)
    problem = fresh()

    def by_us(problem: mpc.Problem, **options: float) -> np.ndarray:
        result = mpc.solve(problem, **EULER, **options)
        return np.array([result.control(t).x.array for t in result.times[1:]])

    def timed(name: str, solve: Callable[[mpc.Problem], np.ndarray], allowed: float) -> float:
        took = []
        for _ in range(RUNS):
            new, start = fresh(), time.perf_counter()
            found = solve(new)
            took.append(time.perf_counter() - start)
            require_agreement(name, distance(found, reference), allowed)
        return min(took)

    reference = by_us(problem, rtol=1e-9)
    ours = timed("mpc_fenicsx", by_us, 1e-6)
    report("from the UFL forms, ms", 1e3 * ours)
    report("with the matrices assembled, ms", 1e3 * seconds(lambda: by_us(problem), RUNS))
    peers.Matrices(problem)  # Compiles its forms.
    mumps = min(
        timed("MUMPS", functools.partial(peers.monolithic, options={"pc_type": kind}), 1e-6)
        for kind in ("lu", "cholesky")
    )
    report("MUMPS, the faster of LU and LDLᵀ / ours", mumps / ours, least=100)
    peers.by_dolfinx_adjoint(problem, lambda _: True)  # Compiles its forms.
    by_adjoint = timed(
        "dolfinx-adjoint",
        lambda new: peers.by_dolfinx_adjoint(new, lambda u: distance(u, reference) < ACCURACY),
        ACCURACY,
    )
    report(
        f"dolfinx-adjoint, stopped at an error of {ACCURACY:g} / ours", by_adjoint / ours, least=100
    )


if __name__ == "__main__":
    for name in sys.argv[1:] or ("rod", "square"):
        globals()[name]()
