"""The heated plate with implicit Euler, condensed by hand: on the mesh, and balanced-truncated."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem
from scipy import linalg
from yardstick import CHOLESKY, assembled, seconds, solver_for

import mpc_fenicsx as mpc

STEPS, STEP = 20, 0.05


def hessian_of(gram: np.ndarray, count: int) -> np.ndarray:
    """From the products of all impulse responses. The cost is divided by the step."""
    gram, hessian = gram.reshape(STEPS, count, STEPS, count), np.zeros((STEPS, count) * 2)
    for step in range(STEPS):
        hessian[: step + 1, :, : step + 1] += gram[step::-1, :, step::-1]
    return hessian.reshape(STEPS * count, -1) + 1e-4 / count * np.eye(STEPS * count)


class FullModel:
    """Its gradient and its states come from sweeps or from the stored responses: the faster."""

    def __init__(self, problem: mpc.Problem) -> None:
        u, self.count = problem.control, problem.control.value.size
        operator = ufl.derivative(problem.dynamics, problem.state)
        self.mass, self.operator = (
            fem.assemble_matrix(fem.form(f)).to_scipy() for f in (problem.mass, operator)
        )
        matrix = assembled(problem.mass + STEP * operator, [])
        self._ksp, (self._out, self._in) = solver_for(matrix, CHOLESKY), matrix.createVecs()
        self.x = problem.space.tabulate_dof_coordinates()[:, 0]
        self.loads = STEP * np.array(list(_heater_loads(problem)))
        u.value[:] = 0
        responses = [np.array([self.solve(load) for load in self.loads])]
        for _ in range(STEPS - 1):
            responses.append(np.array([self.solve(self.mass @ row) for row in responses[-1]]))
        self.responses = np.concatenate(responses)
        self.hessian = hessian_of(self.responses @ (self.mass @ self.responses.T), self.count)
        self._sweeps = False

    def tune(self) -> None:
        controls, free, timings = np.ones(STEPS * self.count), self.free(self.x), {}
        for self._sweeps in (False, True):
            timings[self._sweeps] = seconds(lambda: self.states(free, controls), 3)
        self._sweeps = min(timings, key=timings.get)

    def solve(self, load: np.ndarray) -> np.ndarray:
        self._in.array[:] = load
        self._ksp.solve(self._in, self._out)
        return self._out.array_r.copy()

    def free(self, state: np.ndarray) -> np.ndarray:
        return self._swept(state, np.zeros((STEPS, 1)))

    def _swept(self, state: np.ndarray, loads: np.ndarray) -> np.ndarray:
        return np.array([state := self.solve(self.mass @ state + load) for load in loads])

    def gradient(self, time: float, free: np.ndarray) -> np.ndarray:
        errors = free - 1 - np.outer(swings(time), self.x)
        if self._sweeps:
            adjoints = self._swept(0 * self.x, (self.mass @ errors[::-1].T).T)[::-1]
            return (adjoints @ self.loads.T).ravel()
        return _gathered((self.mass @ errors.T).T @ self.responses.T)

    def states(self, free: np.ndarray, controls: np.ndarray) -> np.ndarray:
        if self._sweeps:
            return free + self._swept(0 * self.x, controls.reshape(STEPS, -1) @ self.loads)
        return free + _delayed(controls) @ self.responses

    def rows(self, free: np.ndarray, steps: np.ndarray, nodes: np.ndarray) -> tuple:
        """Of the state at some nodes and steps, and its values without control."""
        return _rows(self.responses[:, nodes].T, steps), free[steps, nodes]


class TruncatedModel:
    """x⁺ = A x + B u, balanced for the whole state in L2 as the output. That is x @ `lift`."""

    def __init__(self, full: FullModel, order: int) -> None:
        self.count, self.order = full.count, order
        # The Gramians are taken in the span of the responses, where the operator is diagonal.
        squares, rotation = np.linalg.eigh(full.responses @ (full.mass @ full.responses.T))
        span = rotation[:, squares > 1e-15 * squares[-1]].T @ full.responses
        rates, modes = linalg.eigh(span @ (full.operator @ span.T), span @ (full.mass @ span.T))
        span, decay = modes.T @ span, 1 / (1 + STEP * rates)
        inputs, root = decay[:, None] * (span @ full.loads.T), (1 - decay**2) ** -0.5
        reachable = inputs @ inputs.T / (1 - np.outer(decay, decay))
        directions = np.linalg.eigh(root[:, None] * reachable * root)[1][:, -order:]
        left, right = root[:, None] * directions, directions / root[:, None]
        self.A, self.B = left.T @ (decay[:, None] * right), left.T @ inputs
        self.lift, self._restrict = right.T @ span, (full.mass @ (span.T @ left)).T.copy()
        self.Q, self.targets = (
            right.T @ right,
            self.lift @ (full.mass @ np.array([0 * full.x + 1, full.x]).T),
        )
        responses = [self.B.T]
        for _ in range(STEPS - 1):
            responses.append(responses[-1] @ self.A.T)
        self.responses = np.concatenate(responses)
        self.hessian = hessian_of(self.responses @ self.Q @ self.responses.T, self.count)

    def coordinates(self, state: np.ndarray) -> np.ndarray:
        return self._restrict @ state

    def free(self, state: np.ndarray) -> np.ndarray:
        state = self.coordinates(state)
        return np.array([state := self.A @ state for _ in range(STEPS)])

    def pulls(self, time: float) -> np.ndarray:
        return self.targets[:, 0] + np.outer(swings(time), self.targets[:, 1])

    def gradient(self, time: float, free: np.ndarray) -> np.ndarray:
        return _gathered((free @ self.Q - self.pulls(time)) @ self.responses.T)

    def states(self, free: np.ndarray, controls: np.ndarray) -> np.ndarray:
        return (free + _delayed(controls) @ self.responses) @ self.lift

    def rows(self, free: np.ndarray, steps: np.ndarray, nodes: np.ndarray) -> tuple:
        outputs = self.lift[:, nodes].T
        return _rows(outputs @ self.responses.T, steps), (outputs * free[steps]).sum(axis=1)


def swings(time: float) -> np.ndarray:
    return 0.3 * np.sin(4 * (time + STEP * np.arange(1, STEPS + 1)))


def _heater_loads(problem: mpc.Problem):
    """One small form for all, which is far quicker than the problem's own."""
    side, domain = round(problem.control.value.size**0.5), problem.space.mesh
    centre, x = fem.Constant(domain, np.zeros(2)), ufl.SpatialCoordinate(domain)
    shape = ufl.exp(-8 * ufl.inner(side * x - centre, side * x - centre))
    form = fem.form(shape * ufl.TestFunction(problem.space) * ufl.dx(degree=3))
    for place in np.ndindex(side, side):
        centre.value = np.add(place, 0.5)
        yield fem.assemble_vector(form).array.copy()


def _delayed(controls: np.ndarray) -> np.ndarray:
    """For each step, the factor of each impulse response."""
    return _rows(np.tile(controls, (STEPS, 1)), np.arange(STEPS))


def _rows(lines: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Each line reversed in time up to its step, and zero beyond."""
    lines, delays = (
        lines.reshape(len(steps), STEPS, lines.shape[1] // STEPS),
        steps[:, None] - np.arange(STEPS),
    )
    rows = lines[np.arange(len(steps))[:, None], delays] * (delays >= 0)[:, :, None]
    return rows.reshape(len(steps), STEPS * lines.shape[2])


def _gathered(products: np.ndarray) -> np.ndarray:
    return _rows(products, np.arange(STEPS)).sum(axis=0)
