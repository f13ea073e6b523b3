"""The start-up of a tubular reactor with Arrhenius kinetics, in SI units.

Four jackets are to convert as much as they can, and to keep the hot spot at or below 400 K.
If they stay at their nominal 380 K, the first charge ignites and passes that limit.
The problem is `reactor` in classics.py.
"""

from mpi4py import MPI

import numpy as np
from classics import HOT_SPOT, reactor
from common import gathered, parse, say
from matplotlib.figure import Figure

import mpc_fenicsx as mpc

flags = parse(__doc__, cells=100, nodes=20, until=10.0)
grid = mpc.Adaptive(flags.nodes)
run = mpc.simulate(reactor(flags.cells), horizon=5.0, until=flags.until, grid=grid, apply=0.5)
free = mpc.solve(reactor(flags.cells, cooled=False), horizon=flags.until, grid=mpc.Uniform(60))
say(run)

times, temperatures = np.linspace(0, flags.until, 201), {}
x = gathered(run.state(0.0))[0][:, 0]
for label, result in (("uncontrolled", free), ("controlled", run)):
    temperatures[label] = np.array([gathered(result.state(t))[1][:, 0] for t in times])
    say(f"The {label} hot spot reaches {temperatures[label].max():.1f} K.")
jackets = np.array([run.control(t) for t in times])

if MPI.COMM_WORLD.rank == 0:
    figure = Figure(figsize=(10, 7), layout="constrained")
    maps, (peaks, controls) = figure.subplots(2, 2, sharex=True)
    colours = {"vmin": 340, "vmax": temperatures["uncontrolled"].max(), "cmap": "inferno"}
    for axes, (label, values) in zip(maps, temperatures.items(), strict=True):
        image = axes.pcolormesh(times, x, values.T, shading="gouraud", **colours)
        axes.set(title=label.capitalize(), ylabel="x in m")
        peaks.plot(times, values.max(axis=1), label=label)
    figure.colorbar(image, ax=maps, label="temperature in K")
    peaks.axhline(HOT_SPOT, color="black", linestyle="--", linewidth=1, label="limit")
    peaks.set(title="Hot spot", xlabel="t in s", ylabel="K")
    peaks.legend()
    controls.plot(times, jackets, label=[f"{k / 4:g} to {(k + 1) / 4:g} m" for k in range(4)])
    controls.set(title="Jackets", xlabel="t in s", ylabel="K")
    controls.legend()
    flags.results.mkdir(parents=True, exist_ok=True)
    figure.savefig(flags.results / "reactor.png")
say("Figure:", flags.results / "reactor.png")
