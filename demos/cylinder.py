"""Vortex shedding behind a cylinder at Re = 100, suppressed by bounded blowing and suction.

The plant follows the Navier-Stokes equations. The controller's model is their tangent about the
steady flow, which is unstable. A small kick starts the shedding, with and without control.
"""

from mpi4py import MPI  # noqa: F401

import numpy as np
from channel import Forces, read_channel, steady_flow, taylor_hood
from common import parse, say
from wake import wake
from wake_pictures import Record, animate, draw

import mpc_fenicsx as mpc

PEAK = 1.5  # Of the inflow, in m/s. A vortex is shed every sixth of a second.
SAMPLING = 0.02

if __name__ == "__main__":
    flags = parse(__doc__, refinements=0, until=4.0, kick=0.1, frames=100)
    domain, tags = read_channel(flags.refinements)
    V = taylor_hood(domain)
    steady, forces = steady_flow(V, tags, PEAK), Forces(V, tags, PEAK)
    real = wake(steady, tags, PEAK, kick=flags.kick)
    controlled, free = Record("With control", forces), Record("Without control", forces)

    # One step of third order for each sample. With a `tol` the plant would choose its own.
    run = mpc.simulate(
        wake(steady, tags, PEAK, linearised=True),
        horizon=0.6,
        until=flags.until,
        grid=mpc.Uniform(16),
        apply=SAMPLING,
        plant=mpc.Plant(real, tol=None),
        on_step=lambda step: controlled.add(step.end, step.state, step.state_cost),
    )
    say(run)

    plant = mpc.Plant(real, tol=None)
    for time in run.times[1:]:
        outcome = plant.advance(0.0, until=time)
        free.add(time, plant.state, outcome.state_cost)
    plant.close()

    for record in (free, controlled):
        first, last = record.energies[[0, -1]]
        say(f"{record.name}, the perturbation's energy goes from {first:.2g} to {last:.2g}.")
    jets = np.array([run.control(time) for time in run.times[1:]])
    draw([free, controlled], jets, flags.results / "cylinder.png")
    animate([free, controlled], flags.results / "cylinder.gif", flags.frames)
    say("Figures:", flags.results / "cylinder.png", flags.results / "cylinder.gif")
