"""An observer in a closed loop: whether it fits, and what is kept of each update."""

from typing import Any

import numpy as np
from dolfinx import fem

from mpc_fenicsx.discretize.transfer import owned_values
from mpc_fenicsx.errors import instance_of
from mpc_fenicsx.loop.plant import Plant
from mpc_fenicsx.model.expressions import contains
from mpc_fenicsx.model.problem import Problem
from mpc_fenicsx.observe.arguments import moves_the_state
from mpc_fenicsx.observe.observer import Observer
from mpc_fenicsx.observe.unknowns import Unknowns
from mpc_fenicsx.parallel import Array
from mpc_fenicsx.results.observations import Instruments, Observed, Update


def check_observer(observer: Any, problem: Problem, plant: Plant | None, start: float) -> None:
    instance_of("observer", observer, Observer, "an Observer")
    if observer.problem is not problem:
        raise ValueError(
            "observer is of another Problem than the controller's. Give both the same model, and "
            "the reality to plant=Plant(...)."
        )
    if (own := observer.settings["start"]) != start:
        raise ValueError(
            f"observer starts at t = {own:g}, but the run at {start:g}. Give both the same start."
        )
    for number, unknown in enumerate(observer.unknowns):
        name, constant = f"The observer's unknowns[{number}]", unknown.constant
        for index, sensor in enumerate(observer.sensors):
            if contains(sensor.quantity, constant):
                raise ValueError(
                    f"{name} is in sensors[{index}], so the plant would be read with the estimate. "
                    "Write the loop yourself, and give plant.measure sensors with the true value."
                )
        if plant is None or _holds(plant, constant):
            which = "the default plant" if plant is None else "plant"
            raise ValueError(
                f"{name} is a Constant that {which} shares with the model, so the plant would "
                "follow the estimate. Pass plant=Plant(real), where real is a Problem with "
                "Constants of its own."
            )


def _holds(plant: Plant, constant: fem.Constant) -> bool:
    """In anything that decides its path, its cost or its violations."""
    problem = plant.problem
    limits = [problem.control_bounds, problem.state_bounds, problem.rate_bounds]
    limits += [constraint.bounds for constraint in problem.constraints]
    sources = [
        problem.cost,
        problem.rate_cost,
        problem.initial_control,
        *(constraint.quantity for constraint in problem.constraints),
        *(bound.value for bounds in limits for bound in bounds or () if bound is not None),
        *plant.disturbing,
    ]
    return moves_the_state(problem, constant) or any(
        contains(source, constant) for source in sources if source is not None
    )


def instruments_of(observer: Observer | None) -> Instruments | None:
    if observer is None:
        return None
    sensors = observer.sensors
    points = [np.full(3, np.nan) if sensor.at is None else sensor.at for sensor in sensors]
    return Instruments(
        observer.problem.space, np.array(points), np.array([sensor.noise for sensor in sensors])
    )


def observed_by(observer: Observer, readings: Array) -> Observed:
    """Just after it has taken them in."""
    update = Update(
        readings,
        observer.fitted,
        np.array(observer.faults),
        Unknowns(observer.unknowns).values,
        observer.unknown_spreads,
    )
    return Observed(update, np.array([owned_values(observer.state), owned_values(observer.spread)]))
