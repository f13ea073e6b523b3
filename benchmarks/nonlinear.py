"""The classic nonlinear problems: the optimum, the choice of solver, speed and deadlines.

The arguments name parts and problems, as in `nonlinear.py steps burgers`. The default is all.
"""

import math
import sys
import time
from collections.abc import Callable

from mpi4py import MPI  # noqa: F401

import casadi as ca
import numpy as np
import ufl
from casadi_forms import Interpreter
from casadi_peer import Euler, Ipopt
from classics import CLASSICS, Classic
from dolfinx import fem
from report import report, require_agreement
from yardstick import nodal, nonlinear_simulation

import mpc_fenicsx as mpc

# The cells that give 1,000 unknowns or a few more.
LARGE = {"burgers": 1000, "schloegl": 1000, "chafee_infante": 1000, "reactor": 1000}
LARGE |= {"allen_cahn": 32, "reactor_2d": 22}
FEW_STEPS = 3
PLANT_TOL = 1e-3  # The plant is not timed, and would take most of the run.


def built(classic: Classic, cells: int | None = None) -> mpc.Problem:
    """Compiling is left out: this problem has been through a step with each estimator."""
    problem, short = classic.build(cells or classic.cells), 1e-3 * classic.horizon
    for grid in (mpc.Adaptive(4), mpc.Adaptive(tol=0.1)):
        mpc.simulate(problem, horizon=short, until=short / 4, grid=grid, on_failure="continue")
    return problem


def loop(classic: Classic, problem: mpc.Problem, **options) -> mpc.Run:
    settings = {"horizon": classic.horizon, "until": classic.until, "apply": classic.apply}
    settings |= {"grid": mpc.Adaptive(classic.nodes), "plant": mpc.Plant(problem, tol=PLANT_TOL)}
    return mpc.simulate(problem, **settings | options)


def rows(field: Callable[[float], fem.Function | np.ndarray], times: np.ndarray) -> np.ndarray:
    return np.array([nodal(field(t)) for t in times[1:]])


def optimum(classic: Classic) -> None:
    problem, uniform = built(classic), mpc.Uniform(classic.nodes)
    grids = {"Uniform(nodes)": uniform, "Adaptive(nodes)": mpc.Adaptive(classic.nodes)}
    for label, grid in (grids | {"Adaptive(tol=1e-3)": mpc.Adaptive(tol=1e-3)}).items():
        start = time.perf_counter()
        try:
            plan = mpc.solve(problem, horizon=classic.horizon, grid=grid)
            outcome = f"cost {plan.cost:.7g}, {len(plan.times)} nodes"
        except mpc.SolverError as error:
            outcome = f"MISSED: {error}"
        print(f"  {label:20} {time.perf_counter() - start:6.2f} s, {outcome}", flush=True)

    if problem.state.x.array.size * classic.nodes > 20_000:  # IPOPT would take many minutes.
        problem = classic.build(classic.few_cells)
    euler = Euler(problem, np.linspace(0, classic.horizon, classic.nodes))
    theirs = Ipopt(euler).solve()
    print(
        f"  IPOPT on {euler.n} unknowns: {theirs.seconds:.2f} s, cost {theirs.cost:.7g}, "
        f"{theirs.iterations} iterations",
        flush=True,
    )
    plan = mpc.solve(problem, horizon=classic.horizon, grid=uniform, scheme="euler")
    simulated = euler.simulate(rows(plan.control, plan.times))[0]
    report("our cost with Euler, over IPOPT's", plan.cost / theirs.cost, most=1.001)
    report("its distance from the peer's simulation", abs(plan.cost / simulated - 1), most=1e-4)


def solvers(classic: Classic) -> None:
    """The time is that of a cold step and a few warm ones, from the same states."""
    problem = built(classic)
    run = loop(classic, problem, until=FEW_STEPS * classic.apply)
    states = [(t, run.state(t)) for t in run.times]
    settings = {"horizon": classic.horizon, "apply": classic.apply}

    def timed(solver: str, limit: float | None = None) -> float:
        grid, start = mpc.Adaptive(classic.nodes), time.perf_counter()
        with mpc.Controller(problem, grid=grid, solver=solver, deadline=limit, **settings) as ours:
            for t, state in states:
                if ours.step(t, state).statistics.status != "optimal":
                    return math.inf
        return time.perf_counter() - start

    auto, forced = timed("auto"), {}
    for solver in ("full", "subspace"):
        try:
            forced[solver] = timed(solver, limit=1.5 * auto)
        except mpc.SolverError:
            forced[solver] = math.inf
    found = [
        f"{k} {v:.3g} s" if v < math.inf else f"{k} fails or is cut off" for k, v in forced.items()
    ]
    print(f"  auto {auto:.3g} s,", ", ".join(found))
    report("auto over the better of the two", auto / min(forced.values()), most=2)


def steps(classic: Classic) -> None:
    problem, plans = built(classic), []
    run = loop(classic, problem, on_step=lambda step: plans.append(step.plan))
    unit = nonlinear_simulation(problem, classic.horizon, classic.nodes - 1, plans[0])
    costs = run.steps["controller_seconds"] / unit
    print(f"  {len(costs)} steps, in units of {1e3 * unit:.3g} ms")
    report("a step, on average after the first", costs[1:].mean(), most=10)
    report("the worst of them", costs[1:].max())
    report("the first", costs[0])


def peer(classic: Classic) -> None:
    problem, grid = built(classic, LARGE[classic.build.__name__]), mpc.Uniform(classic.nodes)
    plans: list[mpc.Trajectory] = []
    options = {"grid": grid, "scheme": "euler", "until": (FEW_STEPS + 1) * classic.apply}
    run = loop(classic, problem, on_step=lambda step: plans.append(step.plan), **options)
    ipopt = Ipopt(Euler(problem, plans[0].times))
    # Our first plan spares IPOPT its cold start, and puts both at the same local minimum.
    first = [rows(field, plans[0].times) for field in (plans[0].state, plans[0].control)]
    ipopt.solve(guess=np.hstack(first))
    theirs = [ipopt.solve(t, run.state(t).x.array) for t in run.steps["start"][1:]]
    for plan, other in zip(plans[1:], theirs, strict=True):
        require_agreement("IPOPT", abs(other.cost / plan.cost - 1), 1e-3)
    ours, seconds = run.steps["controller_seconds"][1:].mean(), np.mean([o.seconds for o in theirs])
    print(
        f"  {ipopt.euler.n} unknowns: {ours:.3g} s a step; IPOPT {seconds:.3g} s in "
        f"{np.mean([o.iterations for o in theirs]):.1f} iterations, "
        f"{np.mean([o.evaluating for o in theirs]) / seconds:.0%} of it in CasADi's functions"
    )
    report("times as fast as warm-started IPOPT", seconds / ours, least=10)


def blows(problem: mpc.Problem, plan: mpc.Trajectory, until: float) -> list[mpc.Disturbance]:
    """Two waves, each a tenth as high as the range of the plan's components."""
    domain = problem.space.mesh
    ranges = np.ptp(rows(plan.state, plan.times).reshape(-1, problem.space.dofmap.bs), axis=0)
    height = fem.Constant(domain, 0.1 * ranges.reshape(problem.state.ufl_shape))
    wave = ufl.sin(2 * ufl.pi * ufl.SpatialCoordinate(domain)[0] / np.ptp(domain.geometry.x[:, 0]))
    return [mpc.Disturbance(at * until, state=s * wave * height) for at, s in ((0.3, 1), (0.7, -1))]


def excess(problem: mpc.Problem, run: mpc.Run) -> float:
    """By how much the applied control passes its bounds, relative to its size."""
    times = np.interp(np.arange(0, len(run.times) - 1, 0.0999), range(len(run.times)), run.times)
    controls, forms, worst = rows(run.control, times), Interpreter(problem), 0.0
    for sign, bound in zip((-1, 1), problem.control_bounds, strict=True):
        limit = ca.evalf(forms.nodal(bound.value, problem.control_space)).full().ravel()
        worst = max(worst, (sign * (controls - limit)).max())
    return worst / abs(controls).max()


def deadline(classic: Classic) -> np.ndarray:
    """Returns the steps' times in deadlines. There are 21 after the first, so 210 in the suite."""
    problem, until = built(classic), 22 * classic.apply
    plan = mpc.solve(problem, horizon=classic.horizon, grid=mpc.Uniform(classic.nodes))
    hits = blows(problem, plan, until)

    def disturbed(**options) -> mpc.Run:
        plant = mpc.Plant(problem, tol=PLANT_TOL, disturbances=hits)
        return loop(classic, problem, until=until, plant=plant, on_failure="continue", **options)

    free = disturbed()
    limit = 2 * float(np.median(free.steps["controller_seconds"]))
    run = disturbed(deadline=limit)
    times, status = run.steps["controller_seconds"][1:] / limit, run.steps["status"][1:]
    print(
        f"  deadline {limit:.3g} s: {sum(status == 'late')} late, {sum(status == 'stalled')} "
        f"stalled; without it {sum(free.steps['status'] == 'stalled')} stalled, and the longest "
        f"takes {free.steps['controller_seconds'][1:].max() / limit:.3g} deadlines"
    )
    report("the longest step after the first, in deadlines", times.max())
    report("the loop's cost, over that without a deadline", run.cost / free.cost, most=1.05)
    if problem.control_bounds:
        report("the controls pass their limits by", excess(problem, run), most=1e-12)
    return times


PARTS = {part.__name__: part for part in (optimum, solvers, steps, peer, deadline)}

if __name__ == "__main__":
    words = sys.argv[1:]
    if unknown := set(words) - set(PARTS) - set(CLASSICS):
        raise SystemExit(f"Unknown: {sorted(unknown)}. Choose from {[*PARTS, *CLASSICS]}.")
    names = [word for word in words if word in CLASSICS] or list(CLASSICS)
    for part in [word for word in words if word in PARTS] or PARTS:
        results = []
        for name in names if part != "peer" else [name for name in names if name in LARGE]:
            print(f"{name}, {part}", flush=True)
            try:
                results.append(PARTS[part](CLASSICS[name]))
            except (mpc.SolverError, RuntimeError) as error:
                print(f"  MISSED: {error}", flush=True)
        if part == "deadline" and results:
            pooled = np.concatenate(results)
            print(f"All {len(pooled)} steps after the first")
            report("within 1.2 deadlines, in percent", 100 * np.mean(pooled <= 1.2), least=99)
