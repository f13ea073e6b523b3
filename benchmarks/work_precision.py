"""The closed loop's error against the controller's time, for each way to choose grids."""

import math
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI  # noqa: F401

import classics
import heater
import numpy as np
import paper
import part
import problems
import ufl
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator
from report import report
from yardstick import nodal

import mpc_fenicsx as mpc

LEVELS = {"cost": 1e-5, "control": 1e-3}  # The errors at which times are compared.
TOLERANCES = 1e-1, 3e-2, 1e-2, 3e-3, 1e-3
NODES = 6, 11, 21, 41, 81, 161, 321, 641
GRADINGS = 0, 2, 4, 6  # Steps grow like exp(grading s), for s from 0 to 1.
OURS = "Adaptive(tol=...)"
ROUNDS, ENOUGH = 20, 15.0  # The finalists take so many turns, or go on for so many seconds.
MOST_STEPS = 400  # A grid whose first step asks for more has lost in any case.


@dataclass
class Point:
    """The errors of one loop. `replay` gives the seconds of its steps, for a new controller."""

    cost: float
    control: float
    replay: Callable[[], np.ndarray]
    steps: np.ndarray

    def time_again(self) -> None:
        self.steps = np.minimum(self.steps, self.replay())

    @property
    def seconds(self) -> float:
        return float(self.steps.sum())


class Loop:
    """Computes the time and the errors of one closed loop, with any grid."""

    def __init__(
        self, problem: mpc.Problem, plant: mpc.Plant, until: float, **times: float
    ) -> None:
        self._problem, self._plant, self._until, self.times = problem, plant, until, times
        self._exact = self._run(grid=mpc.Adaptive(tol=1e-4))
        self._length = np.ptp(self._exact.times)
        self._samples = np.linspace(*self._exact.times[[0, -1]], 1003)[1:-1]
        self._controls = self._sampled(self._exact)

    def _run(self, **method: object) -> mpc.Run:
        settings = self.times | method
        return mpc.simulate(self._problem, plant=self._plant, until=self._until, **settings)

    def _sampled(self, run: mpc.Run) -> np.ndarray:
        return np.array([nodal(run.control(t)) for t in self._samples])

    def point(self, **method: object) -> Point:
        run = self._run(**method)
        visited = [(t, run.state(t)) for t in run.times[:-1]]

        def replay() -> np.ndarray:
            clock = [time.perf_counter()]
            with mpc.Controller(self._problem, **self.times | method) as controller:
                for t, state in visited:
                    controller.step(t, state)
                    clock.append(time.perf_counter())
            return np.diff(clock)

        apart = np.linalg.norm(self._sampled(run) - self._controls) / np.linalg.norm(self._controls)
        return Point(abs(run.cost / self._exact.cost - 1), float(apart), replay, replay())

    def ladder(self, name: str, methods: Iterable[dict], patience: float = math.inf) -> list[Point]:
        """Ever finer, until both `LEVELS` are reached or it takes longer than `patience`."""
        points: list[Point] = []
        for method in methods:
            points.append(found := self.point(**method))
            is_there = all(getattr(found, error) <= level for error, level in LEVELS.items())
            if (is_there and not name.startswith(OURS)) or found.seconds > patience:
                break
        shown = (f"{p.cost:.0e}, {p.control:.0e} in {p.seconds:.3f} s;" for p in points)
        print(f"  {name:28}", *shown, flush=True)
        return points

    def graded(self, grading: float, nodes: Iterable[int], **method: object) -> Iterator[dict]:
        for count in nodes:
            places = np.expm1(np.linspace(0, grading, count)) if grading else np.arange(count)
            grid = self.times["horizon"] * places / places[-1]
            if (self.times | method).get("apply", grid[1]) * MOST_STEPS >= self._length:
                yield {"grid": grid} | method


def seconds_to(points: list[Point], error: str, level: float) -> float:
    """Between the two points around that error. A lucky one is no better than a finer one."""
    errors = np.maximum.accumulate([getattr(point, error) for point in points[::-1]])
    if errors[0] > level:
        return math.inf
    seconds = np.minimum.accumulate([point.seconds for point in points[::-1]])
    return float(np.exp(np.interp(np.log(level), np.log(errors), np.log(seconds))))


def take_turns(points: list[Point]) -> None:
    """So all meet the machine at its quietest."""
    end = time.perf_counter() + ENOUGH
    for number in range(ROUNDS):
        if number < 2 or time.perf_counter() < end:
            for point in points:
                point.time_again()


def ratio(ours: list[list[Point]], fixed: list[list[Point]], error: str, level: float) -> float:
    """Of the best ladder on each side, after the best two of each have been timed again."""

    def seconds(points: list[Point]) -> float:
        return seconds_to(points, error, level)

    finalists = []
    for points in (p for side in (ours, fixed) for p in sorted(side, key=seconds)[:2]):
        last = max((n for n, p in enumerate(points) if getattr(p, error) > level), default=0)
        finalists += points[last : last + 2] if seconds(points) < math.inf else []
    take_turns(finalists)
    return min(map(seconds, ours)) / min(map(seconds, fixed))


def loop(problem: mpc.Problem, real: mpc.Problem | None = None, **settings: float) -> Loop:
    plant = {name: settings.pop(name) for name in ("disturbances", "start") if name in settings}
    return Loop(problem, mpc.Plant(real or problem, tol=1e-6, **plant), **settings)


def disturbed() -> Loop:
    rod, blows = problems.unstable(1, 100), problems.blows()[:2]
    return loop(rod, disturbances=blows, start=3.0, until=5.5, horizon=0.5, apply=0.05)


def set_point() -> Loop:
    def target(t, x):
        return ufl.conditional(t < 0.613, 1, -0.5) * problems.plateau(t, x)

    return loop(problems.unstable(1, 100, target), until=1.0, horizon=0.5, max_window=0.125)


def heaters() -> Loop:
    mesh = part.read_part()
    real = heater.heated_part(*mesh, heater.CONDUCTIVITY, heater.COOLING)
    return loop(heater.heated_part(*mesh), real, until=2.0, horizon=1.0, apply=0.05)


def layer() -> Loop:
    return loop(paper.layer(100), until=1.0, horizon=0.2, apply=0.05)


def pulses() -> Loop:
    return loop(problems.pulsed_plate(16), until=1.0, horizon=0.5, apply=0.05)


# Where the error depends on when the state is measured, all get the same sampling instants.
CASES = {
    disturbed: ("Test 1, disturbed", {"most": 1.2}),
    set_point: ("A sharp change of set-point", {"most": 1.2}),
    heaters: ("The heater demo, coarse mesh", {"most": 1.2}),
    layer: ("Test 2", {"most": 1 / 3}),
    pulses: ("A pulsed load on bounded heaters", {"most": 1 / 3}),
}


def compare(run: Loop, target: dict[str, float]) -> dict[str, list[Point]]:
    """The curves of the figure. Without a fixed period, each side may also take the longest."""
    windows = [{}, {"apply": run.times["max_window"]}] if "max_window" in run.times else [{}]
    ours = [
        run.ladder(
            OURS + ", apply" * len(window),
            ({"grid": mpc.Adaptive(tol=tol)} | window for tol in TOLERANCES),
        )
        for window in windows
    ]
    patience, fixed = 2 * ours[0][-1].seconds, {}
    for grading in GRADINGS:
        for window in windows:
            name = f'"dg1", grading {grading}' + ", apply" * len(window)
            fixed[name] = run.ladder(name, run.graded(grading, NODES, **window), patience)
    for error, level in LEVELS.items():
        found = ratio(ours, list(fixed.values()), error, level)
        report(f"tol / the best fixed grid, to {level:g} in the {error}", found, **target)
    uniform, *graded = list(fixed.values())[len(windows) - 1 :: len(windows)]
    euler = run.graded(0, (11, 41, 161), scheme="euler", **windows[-1])
    return {
        "uniform, Euler": run.ladder("Euler, uniform", euler, patience),
        'uniform, "dg1"': uniform,
        'the best grading, "dg1"': min(graded, key=lambda p: seconds_to(p, "cost", LEVELS["cost"])),
        OURS: ours[-1],
    }


def diagram(names: list[str], path: Path = Path("results/work_precision.png")) -> None:
    figure = Figure(figsize=(12, 7), layout="constrained")
    cases = [case for case in CASES if case.__name__ in names or not names]
    for number, case in enumerate(cases, 1):
        axes, (title, target) = figure.add_subplot(2, 3, number), CASES[case]
        print(title)
        curves = compare(case(), target)
        take_turns([point for points in curves.values() for point in points])
        for name, points in curves.items():
            axes.loglog([p.seconds for p in points], [p.cost for p in points], "o-", label=name)
        axes.set(title=title, xlabel="seconds in the controller", ylabel="error of the cost")
        axes.tick_params(axis="x", which="minor", labelbottom=False)
        axes.xaxis.set(major_locator=LogLocator(subs=(1, 2, 3, 5)), major_formatter="{x:g}")
    figure.legend(*axes.get_legend_handles_labels(), loc=(0.74, 0.2))
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=80)
    print("Figure:", path)


def race() -> None:
    """Each grid applies its first step, as in the paper, and gets the fewest nodes that will do."""
    print("Undisturbed Test 1: the time to a cost error of 1e-4, over that of tol")
    run = loop(problems.unstable(1, 100), until=1.0, horizon=0.5, max_window=0.125)

    def first_to_arrive(methods: Iterable[dict]) -> Point:
        points = (run.point(**method) for method in methods)
        return next(point for point in points if point.cost <= 1e-4)

    def adaptive(nodes: Iterable[int], scheme: str, **options: object) -> Iterator[dict]:
        return ({"grid": mpc.Adaptive(count, **options), "scheme": scheme} for count in nodes)

    ours = first_to_arrive({"grid": mpc.Adaptive(tol=tol)} for tol in TOLERANCES)
    few, many, coarse = (
        (6, 8, 11, 16, 21, 31, 41, 61),
        (50, 60, 65, 70, 80, 120),
        problems.box(1, 4),
    )
    papers = {"coarse": coarse, "warm_start": False}
    rivals = {
        "Euler, the paper's adaptive grid": adaptive(many, "euler", **papers),
        "Euler, that with a warm start": adaptive(many, "euler", coarse=coarse),
        "Euler, Adaptive(nodes)": adaptive((*few, *many[2:]), "euler"),
        "Euler, uniform": ({"grid": mpc.Uniform(n), "scheme": "euler"} for n in (321, 641, 1281)),
        '"dg1", uniform': run.graded(0, few),
        '"dg1", the paper\'s adaptive grid': adaptive(few, "dg1", **papers),
        '"dg1", Adaptive(nodes)': adaptive(few, "dg1"),
    }
    points = {name: first_to_arrive(methods) for name, methods in rivals.items()}
    take_turns([ours, *points.values()])
    report(f"{OURS}, seconds", ours.seconds)
    for name, point in points.items():
        least = 10 if name == "Euler, the paper's adaptive grid" else None
        report(name, point.seconds / ours.seconds, least=least)


def windows() -> None:
    print("Chafee-Infante with Dirichlet control and tol = 1e-3, without apply / with 0.025")
    problem = classics.chafee_infante(200)
    settings = {"horizon": 0.5, "until": 0.5, "grid": mpc.Adaptive(tol=1e-3)}
    _, free, fixed = (mpc.simulate(problem, **settings, apply=a) for a in (0.25, None, 0.025))
    report("steps", len(free.times) - 1)
    seconds = [run.steps["controller_seconds"].sum() for run in (free, fixed)]
    report("time", seconds[0] / seconds[1])


if __name__ == "__main__":
    chosen = sys.argv[1:]
    for extra in (race, windows):
        if extra.__name__ in chosen or not chosen:
            extra()
    if not chosen or set(chosen) - {"race", "windows"}:
        diagram(chosen)
