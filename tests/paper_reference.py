"""The paper's two experiments with NumPy alone: Algorithm 1, and the exact law of Test 2.

With linear elements on an even mesh, the sines are eigenvectors of the mass and the stiffness
matrix. So every system here is scalar, and is solved densely in time.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from cases import BLOWS
from scipy import integrate, linalg

GAUSS = np.polynomial.legendre.leggauss(8)
WIDTH = 1e-3


def quadrature(edges):
    widths = np.diff(edges)[:, None]
    return (edges[:-1, None] + widths * (GAUSS[0] + 1) / 2).ravel(), (widths * GAUSS[1] / 2).ravel()


class Rod:
    """The modes of -νy'' - μy on `cells` cells, orthonormal in L2."""

    def __init__(self, cells, nu, mu):
        self.x, angles = np.linspace(0, 1, cells + 1), np.pi * np.arange(1, cells) / cells
        self.rates = nu * 6 * cells**2 * (1 - np.cos(angles)) / (2 + np.cos(angles)) - mu
        self._squares = (2 + np.cos(angles)) / 6
        self.modes = np.sin(np.outer(angles * cells, self.x)) / np.sqrt(self._squares)[:, None]

    def project(self, function):
        x, weights = quadrature(self.x)
        return np.array([np.interp(x, self.x, mode) for mode in self.modes]) @ (
            weights * function(x)
        )

    def interpolate(self, nodal):
        return 2 / (len(self.x) - 1) * self._squares * (self.modes @ nodal)


def sine(x):
    return np.sin(np.pi * x)


def front(t):
    return np.arctan((t - 0.5) / WIDTH)


@dataclass
class Experiment:
    """The data are source(t) shape(x) and target(t) shape(x)."""

    nu: float
    mu: float
    alpha: float
    until: float
    shape: Callable
    source: Callable
    target: Callable
    initial: float = 0.0
    blows: tuple = ()


TEST_1 = Experiment(
    nu=0.1,
    mu=5.0,
    alpha=1e-3,
    until=10.0,
    shape=lambda x: 10 - 10 * abs(x - 0.25) - 10 * abs(x - 0.75),
    source=lambda t: 0 * t,
    target=lambda t: 1 + 0 * t,
    blows=BLOWS,
)
TEST_2 = Experiment(
    nu=1.0,
    mu=0.0,
    alpha=1.0,
    until=1.0,
    shape=sine,
    source=lambda t: WIDTH / ((t - 0.5) ** 2 + WIDTH**2) + np.pi**2 * front(t) + sine(t),
    target=lambda t: front(t) + np.pi * np.cos(np.pi * t) - np.pi**2 * sine(t),
    initial=front(0.0),
)
NEAR_THE_FRONT = 0.5 + WIDTH * np.sinh(np.linspace(-8, 8, 65))


def resolving(times):
    """A rule on the grid's intervals that follows Test 2's front."""
    inside = NEAR_THE_FRONT[(times[0] < NEAR_THE_FRONT) & (times[-1] > NEAR_THE_FRONT)]
    return quadrature(np.union1d(times, inside))


def first_control(test, rod, shape, times, y):
    """Of implicit Euler's optimum, from the discrete Riccati recursion."""
    P = s = np.zeros(len(y))
    for step, t in zip(np.diff(times)[::-1], times[:0:-1], strict=True):
        # The next state is a (y + step (f + u)), and costs P y² / 2 + s y from there on.
        a, f = 1 / (1 + step * rod.rates), test.source(t) * shape
        P, s = a**2 * (P + step), a * (s - step * test.target(t) * shape)
        share = 1 / (1 + step * P / test.alpha)
        P, s = share * P, share * (s + step * P * f)
    return -(P * y + s) / test.alpha


def indicators(test, rod, shape, times, y):
    """η_i² of the paper, from its elliptic equation with hat functions in time."""
    (t, weights), steps, count = resolving(times), np.diff(times), len(times)
    interval = np.searchsorted(times[1:-1], t)
    hats = np.array([np.interp(t, times, unit) for unit in np.eye(count)])
    slopes = (np.diff(np.eye(count)) / steps)[:, interval]
    source, change = test.source(t), np.imag(test.source(t + 1e-20j)) / 1e-20
    squares = np.zeros(len(steps))
    for rate, size, start in zip(rod.rates, shape, y, strict=True):
        tests = slopes + rate * hats
        matrix = (tests * weights) @ tests.T + (hats * weights) @ hats.T / test.alpha
        load = size * (tests @ (weights * source) + hats @ (weights * test.target(t)) / test.alpha)
        later = np.linalg.solve(matrix[1:, 1:], load[1:] - matrix[1:, 0] * start)
        residual = size * (test.target(t) / test.alpha - change + rate * source)
        residual -= (rate**2 + 1 / test.alpha) * (np.append(start, later) @ hats)
        squares += np.bincount(interval, weights * residual**2)
    return steps**2 * squares


def adapted(estimate, start, horizon, nodes):
    """From three nodes, by Dörfler's marking of one half and bisection."""
    times = start + np.linspace(0, horizon, 3)
    while len(times) < nodes:
        squares = estimate(times)
        order = np.argsort(-squares)
        count = 1 + np.sum(np.cumsum(squares[order]) < squares.sum() / 2)
        marked = order[: min(count, nodes - len(times))]
        times = np.union1d(times, (times[marked] + times[marked + 1]) / 2)
    return times


def algorithm_1(test, horizon, nodes, adaptive):
    """The sampling instants, the cost, and the L2 distance from Test 2's optimum.

    The mesh has 100 cells, and the estimator's 4. The plant takes one Euler step in each window.
    """
    rod, coarse = Rod(100, test.nu, test.mu), Rod(4, test.nu, test.mu)
    shape, coarse_shape = rod.project(test.shape), coarse.project(test.shape)
    x, weights = quadrature(rod.x)
    outside = weights @ test.shape(x) ** 2 - shape @ shape
    peak, ones = rod.interpolate(sine(rod.x)), rod.project(np.ones_like)
    instants, states, cost = [0.0], [test.initial * peak], 0.0

    def estimate(times):
        nodal = (states[-1] @ rod.modes)[::25]
        return indicators(test, coarse, coarse_shape, times, coarse.interpolate(nodal))

    while instants[-1] < test.until:
        t, y = instants[-1], states[-1]
        times = (
            adapted(estimate, t, horizon, nodes) if adaptive else t + np.linspace(0, horizon, nodes)
        )
        u = first_control(test, rod, shape, times, y)
        end = test.until if times[1] > test.until - 1e-9 else times[1]
        load = test.source(end) * shape + u
        for at, source, jump in test.blows:
            if t + 1e-10 < at <= end + 1e-10:
                y, load = y - jump * peak, load - source * ones
        y, target = (y + (end - t) * load) / (1 + (end - t) * rod.rates), test.target(end)
        gap = np.sum((y - target * shape) ** 2) + target**2 * outside
        cost += (end - t) * (gap + test.alpha * u @ u) / 2
        instants.append(end)
        states.append(y)
    (t, weights), exact = resolving(np.array(instants)), rod.project(sine)
    y = np.array([np.interp(t, instants, mode) for mode in np.transpose(states)])
    squares = np.sum(y**2, axis=0) - 2 * front(t) * (exact @ y) + front(t) ** 2 / 2
    return np.array(instants), cost, np.sqrt(weights @ squares)


def error_of_the_exact_law(horizon):
    """Test 2's L2 error under the receding-horizon law, exact in space and time.

    The optimum has the adjoint p = sin(πt) sin(πx), and each horizon ends with p = 0 instead.
    The departures from the optimum solve the optimality system with no data.
    """
    rate = np.pi**2
    (_, _), (by_y, by_p) = linalg.expm(horizon * np.array([[-rate, -1], [-1, rate]]))

    def change(t, unknowns):
        y = unknowns[0]
        p = (-sine(t + horizon) - by_y * y) / by_p
        return -rate * y - p, y**2 / 2

    return np.sqrt(integrate.solve_ivp(change, (0, 1), [0, 0], rtol=1e-9, atol=1e-14).y[1, -1])
