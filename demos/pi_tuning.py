"""Tunes the PI controller of heater_sensors.py, by differential evolution. Run it on one rank.

The search knows the real part, its cost, its limit and its sensors' noise. To try so many gains
it projects the part onto a few dozen fields. It prints the cost, to compare with the plant's.
"""

from mpi4py import MPI

import numpy as np
import ufl
from common import parse
from dolfinx import fem
from heater import CONDUCTIVITY, COOLING, HOTTEST, POWER_PRICE, SWITCHES, TARGETS, heated_part
from part import HEATERS, ZONE, read_part
from pi_control import NOISE, PERIOD, PI, PLACES, Gains
from scipy import linalg, optimize

import mpc_fenicsx as mpc

RANGES = Gains((0, 300), (0, 300), (-10, 20), (10, 400), (1.4, 2.4), (0, 1), (0, 0.5), (0.01, 1))
DRAWS = 4  # Of the noise. Each set of gains meets the same ones.
FINE = 0.1  # Added to the cost for each degree above the limit: more than any gain from it.
SHIFTS = [0, 3, 10, 30, 100, 300, 1000]  # The rates at which the fields hold the part's response.
SIMPSON = {0: 1 / 6, 0.5: 4 / 6, 1: 1 / 6}


class QuickPart:
    """The real part in modes, which a constant power moves by a formula."""

    def __init__(self) -> None:
        domain, regions = read_part(comm=MPI.COMM_SELF)
        real = heated_part(domain, regions, CONDUCTIVITY, COOLING)
        y, v = ufl.TrialFunction(real.space), ufl.TestFunction(real.space)
        dx = ufl.Measure("dx", domain, subdomain_data=regions)
        forms = ufl.derivative(real.dynamics, real.state), y * v * dx, y * v * dx(ZONE)
        A, M, zone = (fem.assemble_matrix(fem.form(form)).to_dense() for form in forms)
        B = np.array([fem.assemble_vector(fem.form(v * dx(tag))).array.copy() for tag in HEATERS])
        fields = linalg.orth(np.hstack([linalg.solve(A + shift * M, B.T) for shift in SHIFTS]))
        self.rates, modes = linalg.eigh(fields.T @ A @ fields, fields.T @ M @ fields)
        fields = fields @ modes
        self.steady, self.on_heaters = B @ fields / self.rates, fields[B.any(axis=0)].T
        self.zone = fields.T @ zone @ fields, zone.sum(axis=0) @ fields, zone.sum()
        self.price = POWER_PRICE * M.sum()
        plant, state = mpc.Plant(real), fem.Function(real.space)
        exact, readings = [mpc.Sensor(real.state, at=at, noise=1e-15) for at in PLACES], []
        for field in fields.T:
            state.x.array[:] = field
            plant.reset(state=state)
            readings.append(plant.measure(exact))
        self.readings = np.array(readings)

    def tried(self, gains: Gains, noises: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cost and the highest temperature. `noises` has the periods along its first axis."""
        controller, (squares, sums, area) = PI(gains), self.zone
        modes, cost, hottest = np.zeros(len(self.rates)), 0.0, 0.0
        for step, noise in enumerate(noises):
            powers = controller.powers(step * PERIOD, modes @ self.readings + noise)
            target = TARGETS[np.searchsorted(SWITCHES, (step + 0.5) * PERIOD) - 1]
            start, steady = modes, powers @ self.steady
            for share, weight in SIMPSON.items():
                modes = steady + (start - steady) * np.exp(-self.rates * share * PERIOD)
                misses = ((modes @ squares - 2 * target * sums) * modes).sum(-1) + target**2 * area
                cost += PERIOD * weight * (misses + self.price * (powers**2).sum(-1)) / 2
            hottest = np.maximum(hottest, (modes @ self.on_heaters).max(axis=-1))
        return cost, hottest


def tuned(part: QuickPart, until: float, generations: int, seed: int) -> tuple[Gains, float]:
    noises = np.random.default_rng(seed).normal(0, NOISE, (round(until / PERIOD), DRAWS, 1, 6))

    def fined(candidates: np.ndarray) -> np.ndarray:
        cost, hottest = part.tried(
            Gains(*candidates.reshape(-1, 4, len(candidates.T)).swapaxes(1, 2)), noises
        )
        return (cost + FINE * np.maximum(hottest - HOTTEST, 0)).mean(axis=0)

    best = optimize.differential_evolution(
        fined,
        np.repeat(RANGES, 4, axis=0),
        maxiter=generations,
        popsize=3,
        recombination=0.9,
        tol=0,
        seed=seed,
        polish=False,
        updating="deferred",
        vectorized=True,
    )
    return Gains(*best.x.reshape(-1, 4)), best.fun


if __name__ == "__main__":
    flags = parse(__doc__, until=4.0, generations=1000, seed=0)
    gains, cost = tuned(QuickPart(), flags.until, flags.generations, flags.seed)
    print(f"cost {cost:.5f} with")
    for name, values in gains._asdict().items():
        print(f"    {name}=np.array([{', '.join(f'{value:.4g}' for value in values)}]),")
