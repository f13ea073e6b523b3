"""Time-adaptive model predictive control of PDEs, on FEniCSx."""

import logging

from mpc_fenicsx import environment  # noqa: F401  (It must run before DOLFINx is imported.)
from mpc_fenicsx.adapt.grids import Adaptive, Uniform
from mpc_fenicsx.errors import SolverError
from mpc_fenicsx.loop.controller import Controller
from mpc_fenicsx.loop.disturbance import Disturbance
from mpc_fenicsx.loop.open_loop import solve
from mpc_fenicsx.loop.plant import Plant
from mpc_fenicsx.loop.simulate import Step, simulate
from mpc_fenicsx.model.boundary import Dirichlet
from mpc_fenicsx.model.constraints import Constraint
from mpc_fenicsx.model.heat import heat
from mpc_fenicsx.model.problem import Problem
from mpc_fenicsx.model.tables import tabulated
from mpc_fenicsx.observe.observer import Observer
from mpc_fenicsx.observe.sensors import Sensor
from mpc_fenicsx.observe.unknowns import Unknown
from mpc_fenicsx.results.reader import load
from mpc_fenicsx.results.run import Run
from mpc_fenicsx.results.trajectory import Trajectory
from mpc_fenicsx.spacetime.systems import space_time
from mpc_fenicsx.version import __version__

__all__ = [
    "Adaptive",
    "Constraint",
    "Controller",
    "Dirichlet",
    "Disturbance",
    "Observer",
    "Plant",
    "Problem",
    "Run",
    "Sensor",
    "SolverError",
    "Step",
    "Trajectory",
    "Uniform",
    "Unknown",
    "__version__",
    "heat",
    "load",
    "simulate",
    "solve",
    "space_time",
    "tabulated",
]

logging.getLogger(__name__).addHandler(logging.NullHandler())
