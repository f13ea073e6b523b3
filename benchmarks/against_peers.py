"""A 1D step against SciPy, OSQP and do-mpc; a cold 2D solve against MUMPS and dolfinx-adjoint."""

import functools
import itertools
import time

import numpy as np
import peers
from problems import HORIZON, unstable
from report import report, require_agreement
from yardstick import STEPS, seconds

import mpc_fenicsx as mpc

EULER = {"horizon": HORIZON, "grid": mpc.Uniform(STEPS + 1), "scheme": "euler"}
ACCURACY = 1e-4
RUNS = 3  # Of each cold solve, ours and the peers'. The best counts.


def distance(found: np.ndarray, reference: np.ndarray) -> float:
    return float(np.linalg.norm(found - reference) / np.linalg.norm(reference))


def mean_step(function, arguments: list) -> tuple[float, list]:
    """The mean time after the first call, and the results."""
    results, start = [function(*arguments[0])], time.perf_counter()
    results += [function(*argument) for argument in arguments[1:]]
    return (time.perf_counter() - start) / (len(arguments) - 1), results


def rod() -> None:
    print("1D Test 1, one step")
    problem = unstable(1, 100)
    matrices, plant = peers.Matrices(problem), mpc.Plant(problem, tol=None, scheme="euler")
    controller, visited = mpc.Controller(problem, **EULER), []
    for _ in range(20):
        visited.append((plant.time, plant.state))
        plant.advance(controller.step(*visited[-1]))
    _, plans = mean_step(controller.step, visited)
    reference = np.array([plan.control(plan.apply_until).x.array[matrices.free] for plan in plans])
    states = [(state.x.array[matrices.free],) for _, state in visited]

    def error(law: peers.Law) -> float:
        return distance(np.array(mean_step(law, states)[1]), reference)

    laws = {"OSQP": peers.osqp_law(matrices), "do-mpc": peers.do_mpc_law(matrices)}
    for name, law in laws.items():
        require_agreement(name, error(law), ACCURACY)
    tuned = [
        peers.osqp_law(matrices, rho=rho, alpha=alpha, scaling=scaling, check_termination=2)
        for rho, alpha, scaling in itertools.product((0.1, 10, 1000), (1.0, 1.6), (0, 10))
    ]
    factors = [
        peers.scipy_law(matrices, permc_spec=ordering, diag_pivot_thresh=pivoting)
        for ordering, pivoting in itertools.product(("COLAMD", "MMD_AT_PLUS_A"), (0.0, 1.0))
    ]
    fastest = [
        min(
            (law for law in candidates if error(law) <= ACCURACY),
            key=lambda law: min(mean_step(law, states)[0] for _ in range(3)),
        )
        for candidates in (factors, tuned)
    ]

    def one_round() -> list[float]:
        run = mpc.simulate(problem, horizon=HORIZON, until=1.0, grid=mpc.Adaptive(20))
        return [
            mean_step(controller.step, visited)[0],
            run.steps["controller_seconds"][1:].mean(),
            *(mean_step(law, states)[0] for law in (*fastest, *laws.values())),
        ]

    # Taking turns lets all of them meet the machine at its quietest.
    ours, adaptive, scipy, osqp, default, do_mpc = np.min([one_round() for _ in range(10)], axis=0)
    report("Euler step, ms", 1e3 * ours)
    report("a cached SciPy factor, at the best of 4 settings / ours", scipy / ours, least=1)
    report("OSQP with its default rho, alpha and checks / ours", default / ours, least=10)
    report("OSQP at the best of 12 settings / ours", osqp / ours, least=10)
    report("do-mpc / ours", do_mpc / ours, least=20)
    report('adaptive "dg1" step, ms', 1e3 * adaptive)
    report("SciPy's Euler step / that", scipy / adaptive)
    report("OSQP's Euler step, with its defaults / that", default / adaptive, least=1)
    report("OSQP's Euler step, at its best / that", osqp / adaptive, least=1)
    report("do-mpc's Euler step / that", do_mpc / adaptive, least=1)


def square() -> None:
    print("2D Test 1 on 64 × 64, one open-loop solve from cold")
    fresh = functools.partial(unstable, 2, 64)
    problem = fresh()
    result = mpc.solve(problem, **EULER, rtol=1e-9)
    reference = np.array([result.control(t).x.array for t in result.times[1:]])
    result = mpc.solve(problem, **EULER)
    found = np.array([result.control(t).x.array for t in result.times[1:]])
    require_agreement("mpc_fenicsx", distance(found, reference), 1e-6)
    # Like the peers, each timed solve derives and assembles its forms: its problem is new.
    ours = min(seconds(functools.partial(mpc.solve, fresh(), **EULER)) for _ in range(RUNS))
    report("from the UFL forms, ms", 1e3 * ours)
    report(
        "with the matrices assembled, ms", 1e3 * seconds(lambda: mpc.solve(problem, **EULER), RUNS)
    )

    def timed(name: str, solve, allowed: float) -> float:
        found = []
        took = seconds(lambda: found.append(solve()), RUNS)
        require_agreement(name, distance(found[-1], reference), allowed)
        return took

    peers.Matrices(problem)  # Compiles its forms.
    mumps = min(
        timed("MUMPS", functools.partial(peers.monolithic, problem, {"pc_type": kind}), 1e-6)
        for kind in ("lu", "cholesky")
    )
    report("MUMPS, the faster of LU and LDLᵀ / ours", mumps / ours, least=100)
    peers.by_dolfinx_adjoint(problem, lambda _: True)  # Compiles its forms.
    by_adjoint = timed(
        "dolfinx-adjoint",
        lambda: peers.by_dolfinx_adjoint(problem, lambda u: distance(u, reference) < ACCURACY),
        ACCURACY,
    )
    report(
        f"dolfinx-adjoint, stopped at an error of {ACCURACY:g} / ours", by_adjoint / ours, least=100
    )


if __name__ == "__main__":
    rod()
    square()
