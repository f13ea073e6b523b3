"""Random nonlinear problems end in a local minimum, by an independent reference."""

import faulthandler
from collections import Counter
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from cases import WORLD
from marks import long_but
from random_nonlinear import Draw, Reference

import mpc_fenicsx as mpc

GAIN = 1e-6  # Of the cost.
# They share one template, whose compilation takes longer than their solves.
SAMPLE = [0, 5, 10, 34, 59, 64, 69, 95]


def check(draw, plan):
    reference = Reference(draw)
    states, controls = reference.read(plan)
    (cost,), (simulated,) = reference.simulate(controls[None], states)
    assert plan.cost == pytest.approx(cost, rel=1e-5), f"it costs {cost}, not {plan.cost}"
    assert (error := abs(simulated - states).max()) < 1e-3, f"its state is off by {error:.1e}"
    if plan.violations:
        assert not draw.is_feasible, f"limits that can be met give way: {plan.violations}"
        assert {violation.limit for violation in plan.violations} == {"state_bounds"}
    # A field's supply is the one limit on the control that does not hold exactly.
    exact = Reference(replace(draw, supply=np.inf)) if draw.has_field else reference
    assert (excess := exact.excess(controls)) < 1e-9, f"it passes a limit by {excess:.1e}"
    assert (excess := reference.excess(controls)) < 1e-5, f"it passes the supply by {excess:.1e}"
    if not plan.violations:
        excess = reference.limited(states).max() - draw.state_bound
        assert excess < 1e-5, f"it passes the state's bound by {excess:.1e}"
        assert (gain := reference.gain(controls, states)) < GAIN, f"{gain:.1e} can be saved"


def verdict(seed, comm=MPI.COMM_SELF):
    """Either "optimal" or "raised". A wrong plan fails an assertion."""
    draw = Draw.of(seed)
    try:
        plan = draw.solve(comm)
    except mpc.SolverError as error:
        assert isinstance(error.best, mpc.Trajectory)
        return "raised"
    check(draw, plan)
    return "optimal"


@pytest.mark.parametrize("seed", long_but(SAMPLE, 10, 69, 95))
def test_a_plan_is_a_local_minimum(seed):
    assert verdict(seed, WORLD) == "optimal"


@pytest.mark.long
def test_the_reference_improves_a_plan_that_is_slightly_off():
    draw = Draw.of(SAMPLE[0])
    reference = Reference(draw)
    states, controls = reference.read(draw.solve(WORLD))
    assert reference.gain(0.995 * controls, states) > GAIN


@pytest.mark.long
def test_the_reference_leaves_a_saddle():
    """Actuators that enter as squares have no slope at zero."""
    reference = Reference(Draw.of(34))
    assert reference.c.squaring.all()
    assert reference.gain(np.zeros(reference.shape), None) > 10 * GAIN


@pytest.mark.thorough
def test_two_hundred_problems(capsys):
    """Each rank takes its own. One that hangs ends the process."""
    outcomes = []
    for seed in range(WORLD.rank, 200, WORLD.size):
        faulthandler.dump_traceback_later(600, exit=True, file=2)
        try:
            outcomes.append((seed, verdict(seed), ""))
        except Exception as error:
            outcomes.append((seed, "wrong", repr(error)))
        faulthandler.cancel_dump_traceback_later()
    outcomes = sorted(WORLD.allreduce(outcomes))
    counts = Counter(outcome for _, outcome, _ in outcomes)
    if WORLD.rank == 0:
        with capsys.disabled():
            print("", dict(counts), *(row for row in outcomes if row[1] != "optimal"), sep="\n")
    assert not counts["wrong"]
    assert counts["optimal"] >= 198
