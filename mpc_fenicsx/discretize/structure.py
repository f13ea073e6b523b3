"""Whether a problem has the structure that the paper's elliptic equations need."""

from typing import NamedTuple

from mpc_fenicsx.discretize.semidiscrete import Semidiscrete
from mpc_fenicsx.discretize.system import System
from mpc_fenicsx.discretize.transcription import Transcription
from mpc_fenicsx.linalg.matrix import Matrix, agree, best_factor
from mpc_fenicsx.parallel import Array

UNEVEN_CONTROL = "has a control that does not act everywhere alike, with the weight of mass"


class Structure(NamedTuple):
    """Why the equation for the state, and that for the adjoint, do not hold; None if they do."""

    state: str | None
    adjoint: str | None


def structure_of(transcription: Transcription) -> Structure:
    model = transcription.model
    system = (
        transcription.linear_system()
        if model.assembled.remainder.is_empty
        and model.assembled.masses.are_plain
        and not model.assembled.has_rows
        else None
    )
    reason = _common_obstacle(model, system)
    if reason or system is None:
        return Structure(reason, reason)
    state = adjoint = None
    if model.assembled.control_bounds is not None:
        state = "has control bounds"
    elif coupling_of(system) is None:
        state = UNEVEN_CONTROL
    if system.has_actuators and model.assembled.control_bounds is not None:
        R = Matrix.combination(system.typical(system.objective.R))
        if R.block_diagonal() is not R:
            adjoint = "has bounded actuators whose costs are coupled"
    return Structure(state, adjoint)


def _common_obstacle(model: Semidiscrete, system: System | None) -> str | None:
    if model.assembled.is_nonlinear:
        return "is nonlinear"
    if not model.assembled.masses.are_plain:
        return "has a mass that is singular, unsymmetric or not constant"
    if model.assembled.has_rows:
        return "has constraints, limits on rates or absolute values"
    if system is None or not (
        model.assembled.dynamics.has_constant_operators
        and model.assembled.cost.has_constant_operators
    ):
        return "has coefficients that vary in time"
    tracking = system.mass_multiple(system.objective.Q)
    obstacles = {
        "has a cost with no curvature in an actuator": system.strokes is not None,
        "has state bounds": model.assembled.state_bounds is not None,
        "has a terminal cost": model.assembled.terminal is not None,
        "has Dirichlet control": system.gain is not None,
        "has an operator that is not symmetric, as with convection": not system.has_modes,
        "does not track the state everywhere alike, with the weight of mass": (
            tracking is None or tracking[0] <= 0
        ),
        "has a cost with a mixed or linear term in the control": not (
            system.objective.S.is_zero and model.assembled.cost.load("u").is_zero
        ),
    }
    return next((reason for reason, holds in obstacles.items() if holds), None)


def coupling_of(system: System) -> float | None:
    """g, if B R⁻¹ Bᵀ acts as g M on smooth functions. The control may have a space of its own."""
    if system.isotropy is not None:
        return float(system.isotropy.gain[0] ** 2 / system.isotropy.penalty[0])
    terms = system.typical(system.dynamics.B)
    if system.has_actuators or not terms:
        return None
    B, mass = Matrix.combination(terms), system.mass
    count = B.rows.components.count
    if B.columns.components.count != count:
        return None
    pull = B.apply(B.rows.components.masks.astype(float), transposed=True)
    gain = _proportion(B.sums_by_component, mass)
    response = _proportion(pull, Matrix.combination(system.typical(system.objective.R)))
    return gain * response if gain and response else None


def _proportion(sums: Array, matrix: Matrix) -> float:
    """The number c for which `sums` are c times the matrix's, by component; 0 if there is none."""
    theirs = matrix.sums_by_component
    factor = best_factor(matrix.comm, sums, theirs)
    sizes = abs(factor) * matrix.absolute().sums_by_component
    return factor if agree(matrix.comm, sums, factor * theirs, sizes) else 0.0
