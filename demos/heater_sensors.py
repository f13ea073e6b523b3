"""The part of heater.py, run from six noisy thermocouples, with two coefficients unknown.

The model starts with a conductivity that is 46% too high and a cooling that is 57% too low. An
observer finds both while the loop runs. For comparison the same part is run with those guesses
left as they are, and by a PI controller that was tuned on the real part.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from common import parse, say
from dolfinx import fem, mesh
from heater import CONDUCTIVITY, COOLING, heated_part
from part import read_part
from pi_control import NOISE, PERIOD, PI, PLACES, TUNED

import mpc_fenicsx as mpc

Part = tuple[mesh.Mesh, mesh.MeshTags]

GUESSES = 0.7, 0.1
SETTLED = 0.5  # The sawtooth is measured from this time on.


class Loop(NamedTuple):
    """`powers` has the start and the end of each period, and a column for each heater."""

    cost: float
    violation: float
    powers: np.ndarray


def thermocouples(problem: mpc.Problem) -> list[mpc.Sensor]:
    return [mpc.Sensor(problem.state, at=place, noise=NOISE) for place in PLACES]


def real_part(part: Part, seed: int) -> mpc.Plant:
    return mpc.Plant(heated_part(*part, CONDUCTIVITY, COOLING), tol=1e-4, seed=seed)


def predictive(
    part: Part, plant: mpc.Plant, nodes: int, until: float, learns: bool = True
) -> tuple[mpc.Run, mpc.Observer]:
    conductivity, cooling = (fem.Constant(part[0], guess) for guess in GUESSES)
    model = heated_part(*part, conductivity, cooling)
    if learns:
        unknowns = [mpc.Unknown(conductivity, spread=0.2), mpc.Unknown(cooling, spread=0.1)]
        observer = mpc.Observer(model, thermocouples(model), spread=0.05, unknowns=unknowns)
    else:  # All that the model gets wrong must then pass for a drift of the state.
        observer = mpc.Observer(model, thermocouples(model), spread=0.05, drift=0.5)
    run = mpc.simulate(
        model,
        horizon=1.0,
        until=until,
        grid=mpc.Adaptive(nodes),
        apply=PERIOD,
        plant=plant,
        observer=observer,
    )
    return run, observer


def summary(run: mpc.Run) -> Loop:
    powers = [[run.control(t + 1e-6 * PERIOD), run.control(t + PERIOD)] for t in run.times[:-1]]
    return Loop(run.cost, run.steps["plant_violation"].max(), np.array(powers))


def with_pi(plant: mpc.Plant, until: float) -> Loop:
    controller, sensors, powers, violation = PI(TUNED), thermocouples(plant.problem), [], 0.0
    for step in range(round(until / PERIOD)):
        power = controller.powers(plant.time, plant.measure(sensors))
        violation = max(violation, plant.advance(power, (step + 1) * PERIOD).violation)
        powers.append([power, power])
    return Loop(plant.cost, violation, np.array(powers))


def sawtooth(loop: Loop) -> float:
    """The mean jump of a heater's power, from the end of one period to the start of the next."""
    jumps = np.abs(loop.powers[1:, 0] - loop.powers[:-1, 1])
    return float(jumps[min(round(SETTLED / PERIOD), len(jumps)) - 1 :].mean())


def draw(loops: dict[str, Loop], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 2.8), layout="constrained")
    panels = figure.subplots(1, len(loops), sharey=True)
    for axes, (name, loop) in zip(panels, loops.items(), strict=True):
        times = PERIOD * np.add.outer(np.arange(len(loop.powers)), [0, 1])
        axes.plot(times.ravel(), loop.powers.reshape(-1, 4), linewidth=0.8)
        axes.set(title=f"{name}: cost {loop.cost:.4f}", xlabel="t")
    panels[0].set(ylabel="power of each heater")
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    flags = parse(__doc__, refinements=0, nodes=20, until=4.0, seed=1)
    part = read_part(flags.refinements)
    run, observer = predictive(part, real_part(part, flags.seed), flags.nodes, flags.until)
    truths = {"conductivity": CONDUCTIVITY, "cooling": COOLING}
    found = [float(unknown.constant.value) for unknown in observer.unknowns]
    for name, value, spread in zip(truths, found, observer.unknown_spreads, strict=True):
        say(f"{name:13} {value:.4f} ± {spread:.4f}, and in truth {truths[name]}")
    fixed, _ = predictive(part, real_part(part, flags.seed), flags.nodes, flags.until, learns=False)
    loops = {
        "MPC, estimated": summary(run),
        "MPC, guessed": summary(fixed),
        "Tuned PI": with_pi(real_part(part, flags.seed), flags.until),
    }
    for name, loop in loops.items():
        say(
            f"{name:15} cost {loop.cost:.5f}, above the limit by {loop.violation:.3f}, "
            f"mean jump of the power {sawtooth(loop):.3f}"
        )
    run.plot(flags.results / "heater_sensors.png")
    if part[0].comm.rank == 0:
        draw(loops, flags.results / "heater_powers.png")
    say("Figures:", flags.results / "heater_sensors.png", flags.results / "heater_powers.png")
