"""The closed loop's cost error against the controller's time, for four ways to choose grids."""

import sys
from collections.abc import Callable, Iterator
from pathlib import Path

from mpi4py import MPI  # noqa: F401

import heater
import numpy as np
import part
import problems
import ufl
from matplotlib.figure import Figure
from report import report

import mpc_fenicsx as mpc

PAPERS, OURS = "the paper's adaptive Euler loop", "Adaptive(tol=...)"
Loop = Callable[..., mpc.Run]


def methods(horizon: float, coarse: object) -> dict[str, list[dict]]:
    def graded(nodes: int) -> np.ndarray:
        return horizon * np.expm1(np.linspace(0, 4, nodes)) / np.expm1(4)

    euler = {"scheme": "euler"}
    return {
        "the paper's uniform Euler loop": [euler | {"grid": mpc.Uniform(n)} for n in (11, 41, 161)],
        PAPERS: [
            euler | {"grid": mpc.Adaptive(n, coarse=coarse, warm_start=False)} for n in (10, 20, 40)
        ],
        'a graded grid, "dg1"': [{"grid": graded(n)} for n in (6, 11, 21, 41)],
        OURS: [{"grid": mpc.Adaptive(tol=tol)} for tol in (1e-1, 3e-2, 1e-2, 1e-3)],
    }


def loop(problem: mpc.Problem, real: mpc.Problem, disturbances: list, **times: float) -> Loop:
    def run(**method: object) -> mpc.Run:
        plant = mpc.Plant(real, tol=1e-6, disturbances=disturbances)
        return mpc.simulate(problem, plant=plant, **times, **method)

    run(grid=mpc.Adaptive(4))  # Compiles the forms.
    return run


def cases() -> Iterator[tuple[str, Loop, dict[str, list[dict]]]]:
    """Where the plant surprises the controller, the cost depends most on when that is noticed.
    There all methods get the same sampling instants, and not only the same longest window."""
    rod, coarse = problems.unstable(1, 100), problems.box(1, 4)
    run = loop(rod, rod, problems.blows()[:2], horizon=0.5, start=3.0, until=5.5, apply=0.05)
    yield "Test 1, disturbed", run, methods(0.5, coarse)
    rod = problems.unstable(
        1, 100, lambda t, x: ufl.conditional(t < 0.613, 1, -0.5) * problems.plateau(t, x)
    )
    run = loop(rod, rod, [], horizon=0.5, until=1.0, max_window=0.125)
    yield "A sharp change of set-point", run, methods(0.5, coarse)
    mesh = part.read_part()
    real = heater.heated_part(*mesh, conductivity=0.48, cooling=0.23)
    run = loop(heater.heated_part(*mesh), real, [], horizon=1.0, until=2.0, apply=0.05)
    yield "The heater demo, coarse mesh", run, methods(1.0, None)


def point(run: mpc.Run, exact: float) -> tuple[float, float]:
    return run.steps["controller_seconds"].sum(), abs(run.cost / exact - 1)


def diagram(path: Path) -> None:
    figure = Figure(figsize=(12, 4.2), layout="constrained")
    for axes, (title, run, ways) in zip(figure.subplots(1, 3, sharey=True), cases(), strict=True):
        exact = run(grid=mpc.Adaptive(tol=1e-4)).cost
        print(title)
        for name, settings in ways.items():
            points = [point(run(**setting), exact) for setting in settings]
            print(
                f"  {name:32}",
                *(f"{error:8.1e} in {took:5.2f} s" for took, error in points),
                flush=True,
            )
            axes.loglog(*zip(*points, strict=True), "o-", label=name)
        axes.set(title=title, xlabel="seconds in the controller")
        axes.tick_params(axis="x", which="minor", labelbottom=False)
    figure.axes[0].set_ylabel("relative error of the closed-loop cost")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=80)
    print("Figure:", path)


def race() -> None:
    print("Undisturbed Test 1: the time to a cost error of 1e-4")
    rod = problems.unstable(1, 100)
    run = loop(rod, rod, [], horizon=0.5, until=1.0, max_window=0.125)
    exact, coarse = run(grid=mpc.Adaptive(tol=1e-5)).cost, problems.box(1, 4)

    def first_to_arrive(settings: list[dict]) -> float:
        for setting in settings:
            took, error = point(run(**setting), exact)
            if error <= 1e-4:
                return min(took, point(run(**setting), exact)[0])
        return np.inf

    ours = first_to_arrive([{"grid": mpc.Adaptive(tol=tol)} for tol in (3e-2, 2e-2, 1e-2, 3e-3)])
    report(f"{OURS}, seconds", ours)
    rivals = {
        PAPERS: {"coarse": coarse, "warm_start": False},
        "the same with a warm start": {"coarse": coarse},
        "and with the default coarse space": {},
    }
    for name, options in rivals.items():
        grids = [mpc.Adaptive(nodes, **options) for nodes in (50, 60, 65, 70, 80, 120)]
        theirs = first_to_arrive([{"grid": grid, "scheme": "euler"} for grid in grids])
        report(f"{name}, as a multiple", theirs / ours, least=10)


if __name__ == "__main__":
    race()
    diagram(Path(sys.argv[1] if len(sys.argv) > 1 else "results/work_precision.png"))
