"""Controllers for the heated plate from QP libraries. Each returns the first control."""

import casadi
import daqp
import numpy as np
import piqp
from condensed_models import STEPS, TruncatedModel
from problems import HOTTEST, MOST_POWER
from scipy import sparse

TOLERANCE = 2e-7  # Of the temperature limit: about what ours allows on this problem.


class Condensed:
    """Adds the limit's rows where it is passed, and keeps those that bind for the next step.

    Each round takes every `stride`-th of the `most` hottest nodes at each time.
    """

    def __init__(self, model, solver_type, most: int, stride: int) -> None:
        self._model, self._most, self._stride = model, most, stride
        self._units = np.diag(model.hessian) ** -0.5
        self._solver = solver_type(
            model.hessian * np.outer(self._units, self._units), MOST_POWER / self._units
        )
        self._hot = np.zeros((0, 2), dtype=int)
        self.touched: set[int] = set()

    def __call__(self, time: float, state: np.ndarray) -> np.ndarray:
        model, free = self._model, self._model.free(state)
        gradient, hot = self._units * model.gradient(time, free), self._hot
        self._solver.shift(model.count)
        forces = np.ones(len(hot))
        while True:
            rows, offsets = model.rows(free, *hot.T)
            found, forces = self._solver.solve(
                gradient, rows * self._units, HOTTEST - offsets, forces
            )
            states, more = model.states(free, self._units * found), []
            for step in np.flatnonzero(states.max(axis=1) > HOTTEST + TOLERANCE):
                nodes = np.flatnonzero(states[step] > HOTTEST + TOLERANCE)
                nodes = nodes[np.argsort(-states[step, nodes])[: self._most : self._stride]]
                more += [(step, node) for node in nodes]
            if not more:
                break
            hot, forces = np.vstack([hot, more]), np.pad(forces, (0, len(more)))
        hot = hot[forces > 1e-9]
        self.touched |= set(hot[:, 1])
        self._hot = hot[hot[:, 0] > 0] - [1, 0]
        return (self._units * found)[: model.count]


def _shifted(values: np.ndarray, count: int) -> np.ndarray:
    """One step on. The horizon's last steps keep their pattern, which belongs to its end."""
    return np.concatenate([values[count : -3 * count], values[-4 * count :]])


class WarmDaqp:
    """One workspace, which keeps its factors and its active set for as long as the rows stay."""

    def __init__(self, hessian: np.ndarray, most: np.ndarray) -> None:
        self._hessian, self._most, self._bounds = hessian, most, np.zeros(len(most))
        self._workspace = self._rows = None

    def shift(self, count: int) -> None:
        self._bounds = _shifted(self._bounds, count)

    def solve(self, gradient, rows, room, forces):
        upper, lower = np.r_[self._most, room], np.r_[0 * self._most, np.full(len(room), -1e30)]
        if self._workspace is not None and np.array_equal(rows, self._rows):
            self._workspace.update(f=gradient, bupper=upper, blower=lower)
        else:
            self._workspace, self._rows = daqp.Model(), rows
            self._workspace.setup(
                self._hessian, gradient, rows, upper, lower, dual_start=np.r_[self._bounds, forces]
            )
            self._workspace.settings = {"primal_tol": 1e-9, "iter_limit": 10**6}
        found, _, flag, info = self._workspace.solve()
        assert flag > 0, flag
        self._bounds, forces = np.split(np.array(info["lam"]), [len(self._most)])
        return np.array(found), forces


class LooseDaqp:
    """DAQP on the controls that are off their bounds, and on those that their bounds pull."""

    def __init__(self, hessian: np.ndarray, most: np.ndarray) -> None:
        self._hessian, self._most, self._shares = hessian, most, np.zeros(len(most))

    def shift(self, count: int) -> None:
        self._shares = _shifted(self._shares, count)

    def solve(self, gradient, rows, room, forces):
        hessian, most, controls = self._hessian, self._most, self._shares * self._most
        loose = (self._shares > 1e-9) & (self._shares < 1 - 1e-9)
        loose |= not loose.any()
        while True:
            held, count = controls * ~loose, loose.sum()
            found, _, flag, info = daqp.solve(
                hessian[np.ix_(loose, loose)],
                (gradient + hessian @ held)[loose],
                np.ascontiguousarray(rows[:, loose]),
                np.r_[most[loose], room - rows @ held],
                np.r_[np.zeros(count), np.full(len(room), -1e30)],
                primal_tol=1e-9,
                iter_limit=10**6,
            )
            if flag < 0:
                assert (held > 0).any(), flag
                loose |= held > 0
                continue
            controls[loose], forces = found, np.array(info["lam"][count:])
            pulls = (hessian @ controls + gradient + forces @ rows) * np.where(
                controls > most / 2, 1, -1
            )
            wrong = ~loose & (pulls > 1e-10 * np.abs(gradient).max())
            if not wrong.any():
                self._shares = controls / most
                return controls, forces
            loose |= wrong


class Piqp:
    """The dense interior-point solver. It has no warm start."""

    def __init__(self, hessian: np.ndarray, most: np.ndarray) -> None:
        self._hessian, self._most = np.asfortranarray(hessian), most

    def shift(self, count: int) -> None:
        pass

    def solve(self, gradient, rows, room, forces):
        solver = piqp.DenseSolver()
        solver.settings.eps_duality_gap_abs = solver.settings.eps_duality_gap_rel = 1e-11
        limits = {"G": np.asfortranarray(rows), "h_u": room} if len(room) else {}
        solver.setup(self._hessian, gradient, x_l=0 * self._most, x_u=self._most, **limits)
        assert solver.solve() == piqp.PIQP_SOLVED
        return solver.result.x, np.array(solver.result.z_u)


class Hpipm:
    """Stage by stage on a truncated model. It is told the few `nodes` that ever touch the limit."""

    def __init__(self, model: TruncatedModel, nodes: list[int], mode: str) -> None:
        self._model, order, count = model, model.order, model.count
        outputs = model.lift[:, nodes].T
        stage = np.block([[model.A, model.B], [outputs @ model.A, outputs @ model.B]])
        arrival = np.zeros((len(stage), order + count))
        arrival[:order, :order] = -np.eye(order)
        size = STEPS * (order + count) + order
        rows = sparse.kron(sparse.eye(STEPS, STEPS + 1), stage) + sparse.kron(
            sparse.eye(STEPS, STEPS + 1, 1), arrival
        )
        rows = sparse.csc_matrix(rows)[:, :size]
        rows.eliminate_zeros()
        blocks = [model.Q, 1e-4 / count * np.eye(count)] * STEPS + [model.Q]
        self._data = {
            "a": casadi.DM(rows),
            "h": casadi.DM(
                sparse.csc_matrix(sparse.block_diag(list(map(sparse.coo_matrix, blocks))))
            ),
        }
        self._data["lba"] = np.tile(np.r_[np.zeros(order), np.full(len(nodes), -np.inf)], STEPS)
        self._data["uba"] = np.tile(np.r_[np.zeros(order), np.full(len(nodes), HOTTEST)], STEPS)
        self._sides = [
            np.tile(np.r_[np.full(order, free), np.full(count, bound)], STEPS + 1)[:size]
            for free, bound in ((-np.inf, 0.0), (np.inf, MOST_POWER))
        ]
        tolerances = {f"res_{name}_max": 1e-9 for name in "gbd"} | {"res_m_max": 1e-12}
        options = {
            "N": STEPS,
            "nx": [order] * (STEPS + 1),
            "nu": [count] * STEPS + [0],
            "ng": [len(nodes)] * STEPS + [0],
            "hpipm": {"mode": mode, "iter_max": 100} | tolerances,
            "inf": 1e4,
            "error_on_fail": False,
        }
        shapes = {name: self._data[name].sparsity() for name in "ah"}
        self._solver = casadi.conic("plate", "hpipm", shapes, options)

    def __call__(self, time: float, state: np.ndarray) -> np.ndarray:
        model, (lower, upper) = self._model, self._sides
        lower[: model.order] = upper[: model.order] = model.coordinates(state)
        gradient = np.pad(-model.pulls(time), [(1, 0), (0, model.count)]).ravel()[: len(lower)]
        found = self._solver(g=gradient, lbx=lower, ubx=upper, **self._data)["x"]
        return found.full().ravel()[model.order : model.order + model.count]
