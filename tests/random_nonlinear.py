"""Seeded random nonlinear problems on a rod, and the same discrete problems in plain NumPy.

Every number is a Constant, so that four compiled templates serve them all. A template gives, at
a point, the fluxes and the sources of y_t = flux_x + source and the cost, in UFL or in NumPy.
"""

from dataclasses import dataclass, replace
from types import SimpleNamespace

import numpy as np
import ufl
from cases import box, constant, facets, values
from dolfinx import fem
from references import minimum
from scipy import linalg, sparse

import mpc_fenicsx as mpc

# With the values Y at the stages: the stages, their weights, the matrix D of
# y_t = D (Y - y_before) / τ, and the matrix that gives the values at the interval's ends.
SCHEMES = {
    "euler": (np.ones(1), np.ones(1), np.eye(1), np.eye(1)),
    "dg1": (
        np.array([1 / 3, 1]),
        np.array([3, 1]) / 4,
        np.linalg.inv(np.array([[5, -1], [9, 3]]) / 12),
        np.array([[1.5, -0.5], [0, 1]]),
    ),
}


def _shapes(m, c, x):
    return [m.exp(-c.narrowness * (x - c.centres[j]) ** 2) for j in range(2)]


def _miss(m, c, x, y):
    return y[0] - c.level - c.wobble * m.cos(np.pi * x)


def _effort(m, c, u):
    return sum(
        c.penalty * w**2 / 2 + c.sparsity * m.sqrt(w**2 + c.smoothing) + c.peaks * w**4 for w in u
    )


def _reaction(m, c, x, y, slope, u):
    source = c.linear * y[0] + c.square * y[0] ** 2 + c.cubic * y[0] ** 3
    source -= c.convection * y[0] * slope[0]
    for j, shape in enumerate(_shapes(m, c, x)):
        source += shape * u[j] * (c.adding[j] + c.multiplying[j] * y[0] + c.squaring[j] * u[j])
    miss = _miss(m, c, x, y)
    cost = c.tracking * miss**2 / 2 + c.quartic * miss**4 + _effort(m, c, u)
    return [c.diffusion * (1 + c.thickening * y[0] ** 2) * slope[0]], [source], cost


def _thermal(m, c, x, y, slope, u):
    source = c.release * m.exp(y[0] / (1 + c.activation * y[0])) - c.release
    source -= c.radiation * ((1 + y[0]) ** 4 - 1)
    for j, shape in enumerate(_shapes(m, c, x)):
        power = u[j] / m.sqrt(1 + c.saturation * u[j] ** 2)
        source += shape * power * (c.adding[j] + c.multiplying[j] * y[0])
    cost = (_miss(m, c, x, y) ** 2 + c.penalty * (u[0] ** 2 + u[1] ** 2)) / 2
    return [c.diffusion * m.exp(c.thickening * y[0] / 4) * slope[0]], [source], cost


def _excitable(m, c, x, y, slope, u):
    source = c.linear * y[0] + c.square * y[0] ** 2 + c.cubic * y[0] ** 3 - y[1]
    source += sum(c.adding[j] * shape * u[j] for j, shape in enumerate(_shapes(m, c, x)))
    cost = (_miss(m, c, x, y) ** 2 + c.penalty * (u[0] ** 2 + u[1] ** 2)) / 2
    fluxes = [c.diffusion * slope[0], c.diffusion / 10 * slope[1]]
    return fluxes, [source, c.recovery * y[0] - y[1]], cost


def _field(m, c, x, y, slope, u):
    source = c.linear * y[0] + c.square * y[0] ** 2 + c.cubic * y[0] ** 3
    source += u[0] * (c.adding[0] + c.multiplying[0] * y[0]) - c.convection * y[0] * slope[0]
    miss = _miss(m, c, x, y)
    cost = c.tracking * miss**2 / 2 + c.quartic * miss**4 + _effort(m, c, u)
    return [c.diffusion * slope[0]], [source], cost


def _terminal(m, c, x, y):
    miss = _miss(m, c, x, y)
    return c.terminal * miss**2 / 2 + c.terminal_quartic * miss**4


TERMS = {"reaction": _reaction, "thermal": _thermal, "excitable": _excitable, "field": _field}
TEMPLATES = (*TERMS, "reaction")  # By seed, in turn.


def _physics(random, template, growth):
    """The kind, and its coefficients. Up to |y| = 1 they give growth rates of about `growth`."""
    c = dict.fromkeys(("linear", "square", "cubic", "convection", "release", "radiation"), 0.0)
    kinds = {"thermal": ["radiation", "ignition", "both"], "excitable": ["bistable"]}
    kind = str(random.choice(kinds.get(template, ["bistable", "pitchfork", "runaway", "burgers"])))
    if kind == "bistable":  # k y (y - a) (1 - y)
        a = random.uniform(0.1, 0.5)
        k = 3 * growth / (1 - a + a**2)
        c |= {"linear": -k * a, "square": k * (1 + a), "cubic": -k}
    elif kind == "pitchfork":
        c |= {"linear": growth, "cubic": -growth * random.uniform(0.3, 2)}
    elif kind == "runaway":
        share = random.uniform(-0.3, 0.7)
        c |= {"linear": share * growth, "cubic": (1 - share) * growth / 3}
    elif kind == "burgers":
        c["convection"] = random.choice([-1, 1]) * min(growth / 3, 2)
    c["activation"] = random.uniform(0.2, 0.4)
    if kind in ("ignition", "both"):
        c["release"] = growth / 1.5
    if kind in ("radiation", "both"):
        c["radiation"] = 10 ** random.uniform(-1.5, 0.3)
    return kind, c | {
        "diffusion": max(10 ** random.uniform(-2, -0.5), abs(c["convection"]) / 25),
        "thickening": random.choice([0, 0, random.uniform(1, 8)]),
        "saturation": random.choice([0, random.uniform(0.05, 1)]),
        "recovery": random.uniform(1, 8),
    }


def _costs(random):
    penalty, quartic = 10 ** random.uniform(-4, 0), random.choice([0, 0, 1.0])
    return {
        "level": random.choice([random.uniform(0.3, 1), random.uniform(-0.5, 0.5)], p=[0.7, 0.3]),
        "wobble": random.uniform(-0.4, 0.4),
        "tracking": random.choice([0, 1.0]) if quartic else 1.0,
        "quartic": quartic,
        "penalty": penalty,
        "peaks": random.choice([0, 0, 0, penalty / 4]),
        "sparsity": random.choice([0, 0, 10 ** random.uniform(-3, -1)]),
        "smoothing": 10.0 ** random.integers(-6, -1),
        "terminal": random.choice([0, 10 ** random.uniform(-1, 1)]),
        "terminal_quartic": random.choice([0, 0, 0, 1.0]),
    }


@dataclass(frozen=True)
class Draw:
    """One problem on the unit interval, with a horizon of 1. Zero control meets its limits."""

    template: str
    kind: str
    cells: int
    nodes: int
    scheme: str
    is_pinned: bool  # At both ends.
    coefficients: dict
    start: np.ndarray  # The amplitudes of sin(πx) and sin(2πx) in the first component.
    control_bounds: tuple = (-np.inf, np.inf)
    rate: float = np.inf  # The most of |du/dt|.
    supply: float = np.inf  # The most of the actuators' sum, or of a field's integral.
    state_bound: float = np.inf  # An upper one, on the first component.
    is_feasible: bool = True  # Whether a control is known that meets the state's bound.

    @property
    def count(self):
        return 2 if self.template == "excitable" else 1

    @property
    def has_field(self):
        return self.template == "field"

    def initial(self, x):
        first = self.start[0] * np.sin(np.pi * x) + self.start[1] * np.sin(2 * np.pi * x)
        return np.array([first, 0 * x][: self.count])

    @classmethod
    def of(cls, seed):
        random, template = np.random.default_rng([seed, 3]), TEMPLATES[seed % len(TEMPLATES)]
        has_field = template == "field"
        nodes = int(random.integers(8, 15 if has_field else 21))
        growth = min(random.uniform(0.1, 0.55) * (nodes - 1), 8)
        kind, c = _physics(random, template, growth)
        c |= _costs(random)
        ways = {"reaction": [0, 0, 1, 2], "excitable": [0]}.get(template, [0, 0, 1])
        way = random.choice(ways, 2) if random.random() < 0.5 else np.full(2, random.choice(ways))
        gains = random.uniform(1, 4, 2)
        c |= {
            "adding": gains * (way == 0),
            "multiplying": gains * (way == 1) / 3,
            "squaring": gains * (way == 2),
            "centres": np.array([random.uniform(0.15, 0.4), random.uniform(0.6, 0.85)]),
            "narrowness": random.uniform(5, 30),
        }
        lower, upper = random.choice([0, -1, -1]) * random.uniform(0.5, 3), random.uniform(0.5, 3)
        limits = {
            "control_bounds": (lower, upper) if random.random() < 0.5 else (-np.inf, np.inf),
            "rate": 10 ** random.uniform(0.3, 1.3)
            if random.random() < 0.25 and not has_field
            else np.inf,
            "supply": random.uniform(0.3, 2) if random.random() < 0.2 else np.inf,
        }
        if 1 in way and np.isinf(limits["control_bounds"][1]):  # The control is a growth rate.
            c["penalty"] = max(c["penalty"], 1e-2)
        # Actuators that all multiply the state cannot move it from rest.
        rests = random.random() < 0.4 and (way[: 1 if has_field else 2] != 1).any()
        draw = cls(
            template=template,
            kind=kind,
            cells=int(random.integers(8, 11 if has_field else 13)),
            nodes=nodes,
            scheme=str(random.choice(list(SCHEMES))),
            is_pinned=bool(random.random() < 0.4),
            coefficients=c,
            start=random.uniform([-0.4, -0.3], [1, 0.3]) * (not rests),
            **limits,
        )
        while np.isinf(peak := Reference(draw).lowest_peak()):
            draw = replace(draw, start=0.7 * draw.start)
        if random.random() < 0.7:
            return draw
        first = draw.initial(np.linspace(0, 1, draw.cells + 1)).max()
        if first > 0.3 and random.random() < 0.4:
            return replace(draw, state_bound=first / 2, is_feasible=False)
        wanted = random.uniform(0.5, 0.9) * (c["level"] + abs(c["wobble"]))
        return replace(draw, state_bound=max(peak + 0.02, wanted, 0.05))

    def problem(self, comm):
        rod, count = box(1, self.cells, comm), self.count
        V = fem.functionspace(rod, ("Lagrange", 1, (2,) if count == 2 else None))
        state, initial, x = fem.Function(V), fem.Function(V), ufl.SpatialCoordinate(rod)[0]
        control = fem.Function(V) if self.has_field else constant(rod, [0, 0])
        initial.interpolate(lambda x: self.initial(x[0]))
        y, v, u = (
            [symbol[0], symbol[1]] if symbol.ufl_shape else [symbol]
            for symbol in (state, ufl.TestFunction(V), control)
        )
        c = SimpleNamespace(**{name: constant(rod, a) for name, a in self.coefficients.items()})
        fluxes, sources, cost = TERMS[self.template](ufl, c, x, y, [w.dx(0) for w in y], u)
        dx, limits = ufl.dx(rod, degree=5), {}
        if np.isfinite(self.control_bounds).any():
            limits["control_bounds"] = self.control_bounds
        if np.isfinite(self.rate):
            limits["rate_bounds"] = -self.rate, self.rate
        if np.isfinite(self.supply):
            total = u[0] * dx if self.has_field else u[0] + u[1]
            limits["constraints"] = [mpc.Constraint(total, upper=constant(rod, self.supply))]
        if np.isfinite(self.state_bound):
            upper = [self.state_bound, np.inf] if count == 2 else self.state_bound
            limits["state_bounds"] = None, upper
        zero = constant(rod, np.zeros(state.ufl_shape))
        return mpc.Problem(
            state=state,
            control=control,
            dynamics=sum(fluxes[i] * v[i].dx(0) - sources[i] * v[i] for i in range(count)) * dx,
            cost=cost * dx,
            terminal_cost=_terminal(ufl, c, x, y) * dx,
            bcs=[mpc.Dirichlet(zero, facets(rod))] if self.is_pinned else [],
            initial=initial,
            **limits,
        )

    def solve(self, comm):
        grid = mpc.Uniform(self.nodes)
        return mpc.solve(self.problem(comm), horizon=1.0, grid=grid, scheme=self.scheme)


def _slopes(function, points):
    """By complex steps. The variable is on the second axis of the result."""
    steps = 1e-30j * np.eye(len(points)).reshape(len(points), -1, *[1] * (points.ndim - 1))
    return function(points[:, None] + steps).imag * 1e30


class Reference:
    """Linear elements with three Gauss points, and Radau IIA collocation in time.

    States have the axes (interval, stage, free node), and controls (interval, end, entry).
    """

    def __init__(self, draw):
        self.draw, self.c = draw, SimpleNamespace(**draw.coefficients)
        self.stages, weights, derivative, self.to_ends = SCHEMES[draw.scheme]
        self.to_stages, self.size = np.linalg.inv(self.to_ends), len(self.stages)
        self.steps, cells, count = draw.nodes - 1, draw.cells, draw.count
        self.weights = weights / self.steps
        points, shares = np.polynomial.legendre.leggauss(3)
        self.x = ((np.arange(cells)[:, None] + (points + 1) / 2) / cells).ravel()
        self.dx = np.tile(shares / 2 / cells, cells)
        offsets = cells * self.x[:, None] - np.arange(cells + 1)
        hats = np.maximum(1 - abs(offsets), 0)
        inner = slice(1, -1) if draw.is_pinned else slice(None)
        self.free = np.arange(count * (cells + 1)).reshape(count, -1)[:, inner].ravel()
        self.tests = np.vstack(
            [
                np.kron(np.eye(count), basis)[:, self.free]
                for basis in (hats, -cells * np.sign(offsets) * (hats > 0))
            ]
        )
        inputs = hats if draw.has_field else np.repeat(np.eye(2), len(self.x), axis=0)
        self.n, self.m = len(self.free), inputs.shape[1]
        # From the unknowns (y, u) to (y, y_x, u) at the Gauss points.
        self.trials = linalg.block_diag(self.tests, inputs).reshape(
            -1, len(self.x), self.n + self.m
        )
        mass = np.kron(np.eye(count), hats.T * self.dx @ hats)[np.ix_(self.free, self.free)]
        self.inertia = self.steps * np.kron(derivative, mass)
        self.inflow = self.steps * np.kron(derivative.sum(axis=1)[:, None], mass)
        self.start = draw.initial(np.linspace(0, 1, cells + 1)).ravel()[self.free]
        self.shares = self.dx @ hats if draw.has_field else np.ones(2)
        self.durations = np.tile(np.eye(self.size)[-1], self.steps) / self.steps
        self.shape = self.steps, self.size, self.m

    def read(self, plan):
        """Its states and its controls."""
        ends = plan.times[1:, None] - np.diff(plan.times)[:, None] * (1 - self.stages)
        y, u = (
            np.array([[values(read(t)) for t in row] for row in ends])
            for read in (plan.state, plan.control)
        )
        return y[..., self.free], self.to_ends @ u

    def _points(self, y, u):
        return np.moveaxis(np.tensordot(np.concatenate([y, u], -1), self.trials, (-1, -1)), -2, 0)

    def _terms(self, points):
        """Times the Gauss weights: what multiplies each v and v_x, the cost, the terminal cost."""
        y, slope, u = np.split(points, [self.draw.count, 2 * self.draw.count])
        fluxes, sources, cost = TERMS[self.draw.template](np, self.c, self.x, y, slope, u)
        terms = [*(-source for source in sources), *fluxes, cost, _terminal(np, self.c, self.x, y)]
        return np.array(terms) * self.dx

    def _tangents(self, slopes):
        """The dynamics' derivatives by (y, u)."""
        rows = np.moveaxis(slopes[:-2], (0, 1), (-3, -1))[..., None, :] @ self.trials.swapaxes(0, 1)
        return self.tests.T @ rows.reshape(*rows.shape[:-4], len(self.tests), -1)

    def _step_matrices(self, tangents):
        blocks = np.einsum("bsij,st->bsitj", tangents[..., : self.n], np.eye(self.size))
        return self.inertia + blocks.reshape(-1, *self.inertia.shape)

    @np.errstate(all="ignore")
    def simulate(self, controls, guess=None):
        """The costs and the states of many controls. Where Newton's method fails they are NaN."""
        u, before = self.to_stages @ controls, np.tile(self.start, (len(controls), 1))
        states = np.empty((*controls.shape[:-1], self.n))
        for k in range(self.steps):
            y = states[:, k]
            y[:] = before[:, None] if guess is None else guess[k]
            going = np.arange(len(y))
            for _ in range(12):
                points = self._points(y[going], u[going, k])
                terms = np.concatenate(self._terms(points)[:-2], axis=-1)
                residuals = (terms @ self.tests).reshape(len(going), -1)
                residuals += y[going].reshape(len(going), -1) @ self.inertia.T
                residuals -= before[going] @ self.inflow.T
                matrices = self._step_matrices(self._tangents(_slopes(self._terms, points)))
                matrices[~(abs(matrices).max(axis=(1, 2)) < 1e9)] = np.nan
                change = np.linalg.solve(matrices, residuals[..., None])
                y[going] -= change.reshape(-1, self.size, self.n)
                going = going[abs(change).max(axis=(1, 2)) > 1e-7]  # It leaves the square of that.
                if not len(going):
                    break
            y[going] = np.nan
            before = y[:, -1]
        running, terminal = self._terms(self._points(states, u))[-2:].sum(axis=-1)
        return running.sum(axis=1) @ self.weights + terminal[:, -1, -1], states

    def limited(self, states):
        """The values that the state's bound applies to, in a row."""
        first = (self.to_ends @ states)[..., : self.n // self.draw.count]
        return first.reshape(*states.shape[:-3], -1)

    def admissible(self, controls):
        """Nearby controls that meet the bounds, the rates and the supply."""
        draw, rows = self.draw, controls.reshape(len(controls), -1, self.m).copy()
        before = np.zeros_like(rows[:, 0])
        for k, duration in enumerate(self.durations):
            u = np.clip(rows[:, k], *draw.control_bounds)
            if np.isfinite(draw.rate):
                u = np.clip(u, before - draw.rate * duration, before + draw.rate * duration)
                floor = np.maximum(before - draw.rate * duration, draw.control_bounds[0])
            else:
                floor = np.maximum(np.minimum(u, 0), draw.control_bounds[0])
            excess = np.maximum(u @ self.shares - draw.supply, 0)
            share = excess / np.maximum((u - floor) @ self.shares, np.maximum(excess, 1e-300))
            rows[:, k] = before = u - share[:, None] * (u - floor)
        return rows.reshape(controls.shape)

    def lowest_peak(self):
        """Of the steady controls under which the state stays moderate; without any, infinity."""
        levels = np.array([0, -0.1, -0.2, -0.4, -0.7, -1, -1.5, -2, -3, 0.1, 0.3, 1])
        _, states = self.simulate(self.admissible(np.multiply.outer(levels, np.ones(self.shape))))
        most = 1.5 if self.draw.kind == "runaway" else np.inf
        moderate = abs(states).max(axis=(1, 2, 3)) < most
        return self.limited(states).max(axis=1)[moderate].min(initial=np.inf)

    def _control_rows(self):
        """The limits on the controls, as rows @ controls <= limits."""
        draw, count = self.draw, self.steps * self.size
        each = np.eye(count * self.m)
        changes = each - np.eye(count * self.m, k=-self.m)
        blocks = [(-each, -draw.control_bounds[0]), (each, draw.control_bounds[1])]
        blocks.append((np.kron(np.eye(count), self.shares), draw.supply))
        if np.isfinite(draw.rate):
            most = draw.rate * np.repeat(self.durations, self.m)
            blocks += [(changes, most), (-changes, most)]
        limits = np.concatenate([np.broadcast_to(limit, len(rows)) for rows, limit in blocks])
        return np.vstack([rows for rows, _ in blocks])[limits < np.inf], limits[limits < np.inf]

    def excess(self, controls):
        """By how much they pass their limits."""
        rows, limits = self._control_rows()
        return (rows @ controls.ravel() - limits).max(initial=0)

    def _expansion(self, states, controls):
        """By the controls: the cost's gradient, the derivative of `limited`, and a function.

        That gives the Hessian of the Lagrangian for multipliers of `limited`.
        """
        n, total = self.n, controls.size
        points = self._points(states, self.to_stages @ controls)
        slopes = _slopes(self._terms, points)
        tangents = self._tangents(slopes)
        matrices = self._step_matrices(tangents)
        moves, before = np.zeros((self.steps, self.size, n + self.m, total)), np.zeros((n, total))
        moves[:, :, n:] = np.moveaxis(
            self.to_stages @ np.eye(total).reshape(-1, *self.shape), 0, -1
        )
        for k in range(self.steps):
            loads = self.inflow @ before - (tangents[k] @ moves[k]).reshape(-1, total)
            moves[k, :, :n] = np.linalg.solve(matrices[k], loads).reshape(-1, n, total)
            before = moves[k, -1, :n]
        factors = np.zeros((2, self.steps, self.size))
        factors[0], factors[1, -1, -1] = self.weights, 1
        pulls = np.einsum("cks,cvksq,vqi->ksi", factors, slopes[-2:], self.trials, optimize=True)

        def hessian(multipliers):
            forces, adjoint, after = pulls[..., :n].copy(), np.zeros(states.shape), np.zeros(n)
            forces[..., : n // self.draw.count] += self.to_ends.T @ multipliers.reshape(
                self.steps, self.size, -1
            )
            for k in reversed(range(self.steps)):
                forces[k, -1] += after
                adjoint[k].flat = np.linalg.solve(matrices[k].T, forces[k].ravel())
                after = adjoint[k].ravel() @ self.inflow
            tested = np.split(-adjoint @ self.tests.T, 2 * self.draw.count, axis=-1)
            weights = np.array([*tested, *factors[..., None] * np.ones(len(self.x))])
            bends = [
                _slopes(self._terms, points + e) - _slopes(self._terms, points - e)
                for e in 1e-6 * np.eye(len(points))[..., None, None, None]
            ]
            bends = np.einsum("cksq,wcvksq->wvksq", weights, bends) / 2e-6
            local = np.einsum("wvksq,vqj->kswqj", bends, self.trials)
            local = np.tensordot(local, self.trials, ([2, 3], [0, 1]))
            whole = moves.reshape(-1, total).T @ (local @ moves).reshape(-1, total)
            return (whole + whole.T) / 2

        gradient = np.tensordot(pulls, moves, 3)
        return gradient, self.limited(np.moveaxis(moves[:, :, :n], -1, 0)).T, hessian

    def gain(self, controls, guess):
        """The largest share of the cost that a small change within all limits is found to save.

        It searches along Newton's step, along the directions of least curvature that keep the
        binding limits, and along random ones; each time only as far as the cost does not rise.
        """
        draw, total = self.draw, controls.size
        controls = self.admissible(controls[None])[0]
        (cost,), (states,) = self.simulate(controls[None], guess)
        span = np.ptp(draw.control_bounds)
        radius = 1e-2 * (span if span < np.inf else max(np.ptp(controls), 1))
        gradient, responses, hessian = self._expansion(states, controls)
        ceiling = np.maximum(draw.state_bound, self.limited(states))
        room = ceiling - self.limited(states)
        watched = np.flatnonzero(room < np.minimum(radius * abs(responses).sum(axis=1), 0.1))
        rows, limits = self._control_rows()
        slack = np.append(room[watched], np.maximum(limits - rows @ controls.ravel(), 0))
        rows = np.vstack([responses[watched], rows])

        multipliers = np.zeros(len(room))
        curvatures, axes = np.linalg.eigh(hessian(multipliers))
        convex = (axes * abs(curvatures)) @ axes.T
        near = slack < radius * abs(rows).sum(axis=1)
        newton = minimum(  # In units of the radius and of the cost.
            convex * radius**2 / cost,
            gradient * radius / cost,
            sparse.vstack([sparse.coo_array(rows[near]), sparse.eye(total), -sparse.eye(total)]),
            np.append(slack[near] / radius, np.ones(2 * total)),
        )
        forces = np.zeros(len(rows))
        forces[near] = np.array(newton.z)[: near.sum()] * cost / radius
        multipliers[watched] = forces[: len(watched)]
        binding = (forces * radius > 1e-8 * cost) & (slack < 1e-5)
        free = linalg.null_space(rows[binding]) if binding.any() else np.eye(total)
        flattest = free @ np.linalg.eigh(free.T @ hessian(multipliers) @ free)[1][:, :2]
        noise = np.random.default_rng(0).normal(size=(2, total))
        others = np.vstack([flattest.T, noise[0], np.tile(noise[1, : self.m], total // self.m)])
        others /= abs(others).max(axis=1, keepdims=True)
        rays = radius * np.vstack([newton.x, others, -others])
        lengths = 4.0 ** np.arange(-3, 1)
        tried = controls + (rays[:, None] * lengths[:, None]).reshape(-1, *self.shape)

        # A binding state bound is curved, so what passes it is projected back.
        held = watched[binding[: len(watched)]]
        back = np.linalg.pinv(rows[binding], 1e-8)[:, : len(held)]
        for _ in range(2 if len(held) else 1):
            tried = self.admissible(tried)
            costs, found = self.simulate(tried, states)
            passed = np.nan_to_num(self.limited(found) - ceiling)
            tried = tried - (np.maximum(passed[:, held], 0) @ back.T).reshape(tried.shape)
        passed = np.maximum(passed.max(axis=1), 0)
        gains = 1 - (costs + 2 * multipliers.sum() * passed) / cost
        counts = (passed < 1e-6) & (abs(found - states).max(axis=(1, 2, 3)) < 0.1)
        gains = np.where(counts, gains, 0).reshape(len(rays), -1)
        return gains[np.minimum.accumulate(gains, axis=1) > -1e-8].max(initial=0)
