"""The wake of a cylinder as a control problem: two slots blow and suck."""

import numpy as np
import ufl
from channel import (
    BOTTOM_SLOT,
    CENTRE,
    CYLINDER,
    INLET,
    RADIUS,
    TOP_SLOT,
    WALLS,
    inflow,
    navier_stokes,
)
from dolfinx import fem, mesh

import mpc_fenicsx as mpc

SLOT_ANGLE, SLOT_WIDTH = np.radians(80), np.radians(30)
STRONGEST = 0.06  # The limit of the jets, in m/s: 4% of the inflow's peak.
PENALTY = 1e-3


def wake(
    steady: fem.Function,
    tags: mesh.MeshTags,
    peak: float,
    *,
    linearised: bool = False,
    kick: float = 0.0,
) -> mpc.Problem:
    """Return to the `steady` flow, after a `kick` sideways just behind the cylinder."""
    V, x = steady.function_space, ufl.SpatialCoordinate(steady.function_space.mesh)
    y, test = fem.Function(V), ufl.TestFunction(V)
    jets = fem.Constant(V.mesh, np.zeros(2))  # The peak speed out of each slot.

    ray = (x - ufl.as_vector(CENTRE)) / RADIUS
    profile = ufl.cos(np.pi * (ufl.atan2(abs(ray[1]), ray[0]) - SLOT_ANGLE) / SLOT_WIDTH)
    velocities = {
        TOP_SLOT: jets[0] * profile * ray,
        BOTTOM_SLOT: jets[1] * profile * ray,
        INLET: inflow(x, fem.Constant(V.mesh, peak)),
        WALLS: 0.0,
        CYLINDER: 0.0,
    }

    deviation = ufl.split(y)[0] - ufl.split(steady)[0]
    spot = ufl.exp(-((x[0] - 0.32) ** 2 + (x[1] - 0.2) ** 2) / RADIUS**2)
    return mpc.Problem(
        state=y,
        control=jets,
        # The pressure has no time derivative.
        mass=ufl.dot(ufl.TrialFunctions(V)[0], ufl.TestFunctions(V)[0]) * ufl.dx,
        dynamics=navier_stokes(y, test, about=steady if linearised else None),
        cost=(ufl.dot(deviation, deviation) + PENALTY * ufl.dot(jets, jets)) / 2 * ufl.dx,
        bcs=[
            mpc.Dirichlet(value, tags.find(tag), space=V.sub(0))
            for tag, value in velocities.items()
        ],
        control_bounds=(-STRONGEST, STRONGEST),
        initial=steady + fem.Constant(V.mesh, [0.0, kick, 0.0]) * spot,
    )
