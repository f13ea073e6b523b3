"""Rough rates and gains of a system. None of them depends on the units of its components."""

import numpy as np

from mpc_fenicsx.discretize.system import System
from mpc_fenicsx.linalg.algebraic import eliminated_rate
from mpc_fenicsx.linalg.components import spectral_radius
from mpc_fenicsx.linalg.matrix import Matrix
from mpc_fenicsx.parallel import Array

NO_GROWTH = 1e-10  # Beside the fastest rate, this is the round-off in a Laplacian's row sums.
# Some nodes of higher-order elements have no volume: their row sum is below this share of the
# diagonal, and nothing may be divided by it.
LEAST_VOLUME = 0.1


def inertia(system: System) -> Array:
    """The mass of each component, in the state's metric; a stand-in where there is none."""
    states = system.states
    if states.matrix is system.mass:
        return np.full(states.components.count, 1 / states.scale)
    diagonal = sum(c * matrix.diagonal for c, matrix in system.typical(system.masses))
    masses = states.components.sums(np.abs(diagonal + np.zeros(len(states.free)))) / states.traces
    missing = 1.0 if states.algebraic is None else states.algebraic.inertia(system.grid.length)
    return np.where(masses > 0, masses, missing)


def algebraic_components(system: System) -> Array:
    states = system.states
    if states.algebraic is None:
        return np.full(states.components.count, False)
    return states.algebraic.components


def cross_couplings(system: System) -> tuple[Array, Array]:
    """About the norms of A's blocks: those on the diagonal, and a table of the others."""
    states = system.states
    if states.components.count == 1:
        return np.zeros(1), np.zeros((1, 1))
    table = states.couplings(system.typical(system.dynamics.A), states)
    return np.diag(table), table - np.diag(np.diag(table))


def control_gains(system: System) -> Array:
    """About the norms of B's blocks, from each component of the control to each of the state."""
    return system.states.couplings(system.typical(system.dynamics.B), system.controls)


def fastest_rate(system: System) -> float:
    """About the largest eigenvalue of M⁻¹A."""
    mass, terms = system.definite_mass, system.typical(system.dynamics.A)
    rate = sum(abs(c) * matrix.largest_ratio(mass) for c, matrix in terms)
    if (is_algebraic := algebraic_components(system)).any():
        table = system.states.couplings(terms, system.states)
        rate = max(rate, eliminated_rate(table, inertia(system), is_algebraic))
    return max(rate, fastest_wave(system))


def fastest_wave(system: System) -> float:
    """About the highest frequency at which components feed each other."""
    if system.mass.rows.components.count == 1:
        return 0.0
    kept = ~algebraic_components(system)
    return spectral_radius((cross_couplings(system)[1] / inertia(system)[:, None])[kept][:, kept])


def nodal_rates(system: System) -> Array:
    """About the fastest rate of each row of A by itself."""
    terms = system.typical(system.dynamics.A)
    return (
        sum(
            (abs(c) * np.abs(matrix.diagonal) for c, matrix in terms),
            np.zeros(system.mass.rows.size),
        )
        / system.definite_mass.diagonal
    )


def nodes_with_volume(mass: Matrix) -> Array:
    return mass.row_sums > LEAST_VOLUME * mass.diagonal


def growth_rate(system: System) -> float:
    """About how fast the uncontrolled state can grow, judged by the terms with no derivative."""
    mass, components = system.definite_mass, system.mass.rows.components
    kept = ~algebraic_components(system)
    terms = system.typical(system.dynamics.A)
    if not terms:
        return 0.0
    usable = nodes_with_volume(mass)
    growth = np.maximum(-sum(c * matrix.row_sums for c, matrix in terms), 0) * usable
    amounts, volumes = components.sums(np.array([growth, mass.row_sums * usable]))
    peaks = components.maxima(growth / np.where(usable, mass.row_sums, 1.0))
    rate = np.minimum(2 * amounts / volumes, peaks)[kept].max()
    if components.count > 1:
        reactions = components.sums(
            np.sum([c * matrix.sums_by_component for c, matrix in terms], axis=0)
        )
        rate = max(rate, -np.linalg.eigvals((reactions / volumes)[kept][:, kept]).real.min())
    return float(rate) if rate > NO_GROWTH * fastest_rate(system) else 0.0


def forgetting_rate(system: System) -> float:
    """The slowest rate at which the controlled system forgets."""
    rate = 1 / system.grid.length
    if system.isotropy is None or system.is_bounded:
        return rate
    tracking, gain, penalty = system.isotropy
    return rate + float(np.min(np.abs(gain) * np.sqrt(tracking / penalty)))


def state_stiffness(system: System) -> Array:
    """About the cost of moving each component of the state by one, in its metric."""
    states, time = system.states, system.grid.length / inertia(system)
    sums = sum(
        (c * matrix.row_sums for c, matrix in system.typical(system.objective.Q)),
        np.zeros(len(states.free)),
    )
    reach, (_, others) = (
        time * np.linalg.norm(control_gains(system), axis=1),
        cross_couplings(system),
    )
    for _ in reach[1:]:  # Where no control acts, it takes the way through other components.
        reach = np.where(reach > 0, reach, time * (others @ reach))
    stiffness = np.abs(states.components.sums(sums)) / states.volumes
    stiffness += np.where(reach > 0, reach, np.inf) ** -2.0
    return np.where(stiffness > 0, stiffness, 1.0)
