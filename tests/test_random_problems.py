"""Random problems keep their answer in any units, and that answer is right."""

import faulthandler
import logging
import warnings
from collections import Counter
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from cases import WORLD
from marks import long
from random_problems import Draw, Statement, Units
from references import quadratic_program

import mpc_fenicsx as mpc

TIMES = np.linspace(0, 1, 9) ** 1.3
BOUNDED = np.array([[-0.3, -0.2], [1.0, 0.8]])
# They share their compiled forms, which take longer than their solves.
SAMPLE = {
    "coupled actuators": (1, {"kind": "coupled", "has_field": False}),
    "both bounds": (6, {"kind": "coupled", "has_field": False, "state_bound": 0.5}),
    "wave": (2, {"kind": "wave", "has_field": False}),
    "nonlinear wave": (3, {"kind": "wave", "has_field": False, "cubic": 1.0}),
    "scalar field": (7, {"kind": "scalar", "has_field": True, "control_bounds": BOUNDED}),
}


def sampled(name):
    seed, fixed = SAMPLE[name]
    draw = Draw.of(seed, **{"dimension": 1, "cubic": 0, "cells": 8} | fixed)
    return draw.with_state_bound(WORLD, TIMES), seed


SOLVER_ON_TWO_RANKS = {"both bounds": "auto", "wave": "full", "scalar field": "auto"}


@pytest.mark.parametrize(
    ("name", "solver"),
    [
        (name, solver) if SOLVER_ON_TWO_RANKS.get(name) == solver else long(name, solver)
        for name in SAMPLE
        for solver in ("auto", "full")
    ],
)
def test_an_optimum_does_not_depend_on_its_statement(name, solver):
    draw, seed = sampled(name)
    plain = Statement(draw, WORLD)
    expected = plain.solve(TIMES)
    for number in range(2):
        units = replace(Units.drawn(10 * seed + number), reordered=bool(number) and seed < 3)
        other = Statement(draw, WORLD, units)
        found = other.solve(TIMES, solver=solver)
        assert other.errors(found, plain, expected).max() < 2e-5
        assert found.cost / units.cost == pytest.approx(expected.cost, rel=1e-5)


@pytest.mark.parametrize("name", ["coupled actuators", "nonlinear wave"])
@pytest.mark.long
def test_a_closed_loop_does_not_depend_on_its_statement(name):
    draw, seed = sampled(name)
    statements = (
        Statement(draw, WORLD),
        Statement(draw, WORLD, replace(Units.drawn(seed), reordered=False)),
    )
    expected, found = (
        mpc.simulate(s.problem, horizon=s.units.time, until=s.units.time / 4, grid=mpc.Uniform(9))
        for s in statements
    )
    assert statements[1].errors(found, statements[0], expected).max() < 5e-5


def error_beside_a_finer_grid(draw, units, tol, comm):
    """Of the worst component, in units of tol."""
    draw = draw.with_state_bound(comm, np.linspace(0, 1, 33))
    plain, other = Statement(draw, comm), Statement(draw, comm, units)
    found = other.solve(mpc.Adaptive(tol=tol))
    times = found.times / units.time
    finer = np.interp(np.arange(4 * len(times) - 3) / 4, np.arange(len(times)), times)
    return other.errors(found, plain, plain.solve(finer)).max() / tol


def error_beside_a_dense_solve(draw, units, scheme, solver, comm=MPI.COMM_SELF, times=TIMES):
    """Of the worst component at the nodes, and of the cost."""
    if scheme == "dg1":  # The reference takes constant data only.
        draw = replace(draw, frequency=0)
    draw = draw.with_state_bound(comm, times, scheme=scheme)
    other = Statement(draw, comm, units)
    found = other.solve(times, scheme=scheme, solver=solver)
    smooth = Statement(replace(draw, extras=replace(draw.extras, absolute=None)), MPI.COMM_SELF)
    cost, *fields = quadratic_program(smooth.problem, times, scheme, absolute=draw.extras.absolute)
    ours, errors = other.sample(found, times[1:]), [abs(found.cost / units.cost / cost - 1)]
    for field, parts in zip(fields, (ours[: draw.count], ours[draw.count :]), strict=True):
        for expected, part in zip(np.hsplit(field, len(parts)), parts, strict=True):
            errors.append(np.abs(part - expected).max() / max(np.abs(expected).max(), 0.1))
    return max(errors)


@pytest.mark.parametrize("name", ["coupled actuators", "wave", "scalar field"])
@pytest.mark.long
def test_each_component_meets_the_tolerance(name):
    draw, seed = sampled(name)
    units = replace(Units.drawn(seed), reordered=False)
    assert 0.05 < error_beside_a_finer_grid(draw, units, 1e-2, WORLD) < 2


@pytest.mark.long
def test_a_restated_problem_agrees_with_a_dense_solve():
    draw, units = Draw.of(6, kind="coupled", has_field=False, cubic=0), Units.drawn(5)
    assert error_beside_a_dense_solve(draw, replace(units, reordered=False), "dg1", "auto") < 3e-4


def verdict(seed):
    draw, units = Draw.of(seed), Units.drawn(seed)
    draw = draw.with_extras(seed) if seed // 8 % 2 else draw
    if seed % 4 and not (draw.cubic or draw.has_trace):
        scheme, solver = ("dg1", "euler")[seed // 4 % 2], ("auto", "auto", "full")[seed % 3]
        error = error_beside_a_dense_solve(draw, units, scheme, solver)
        return "dense", "right" if error < 1e-3 else "wrong", error
    is_slow = np.isfinite(draw.state_bound) or draw.has_field
    error = error_beside_a_finer_grid(draw, units, 1e-2 if is_slow else 1e-3, MPI.COMM_SELF)
    return "tol", "right" if error <= 2 else "loose" if error <= 5 else "wrong", error


@pytest.mark.thorough
def test_a_thousand_problems(capsys, caplog):
    """Each rank takes its own. One that hangs ends the process."""
    counts, failures = Counter(), []
    for seed in range(WORLD.rank, 1000, WORLD.size):
        faulthandler.dump_traceback_later(600, exit=True, file=2)
        caplog.clear()
        with warnings.catch_warnings(record=True) as caught, caplog.at_level(logging.WARNING):
            warnings.simplefilter("always")
            try:
                check, outcome, error = verdict(seed)
            except Exception as raised:
                check, outcome, error = "any", "raised", repr(raised)
        faulthandler.cancel_dump_traceback_later()
        if caught or caplog.records:
            outcome += ", with a warning"
        counts[check, outcome] += 1
        if outcome != "right":
            failures.append((seed, outcome, error, *(str(w.message) for w in caught[:1])))
    counts, failures = WORLD.allreduce(counts), sorted(WORLD.allreduce(failures))
    if WORLD.rank == 0:
        with capsys.disabled():
            print("", *sorted(counts.items()), *failures, sep="\n")
    assert not [seed for seed, outcome, *_ in failures if outcome == "wrong" or "raised" in outcome]
    with_tol = {outcome: count for (check, outcome), count in counts.items() if check == "tol"}
    within = sum(count for outcome, count in with_tol.items() if outcome.startswith("right"))
    assert within >= 0.99 * sum(with_tol.values())
