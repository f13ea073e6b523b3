"""Seeded random problems, each of which can be stated in any units.

Every number is a Constant, so that a few compiled forms serve them all.
"""

from dataclasses import dataclass, field, replace

import numpy as np
import ufl
from cases import box, constant, facets, gauss_points, left
from dolfinx import fem
from ufl import dx, grad, inner

import mpc_fenicsx as mpc
from mpc_fenicsx.model.expressions import is_uniform

KINDS = "scalar", "coupled", "wave"
ACTUATORS = 2


@dataclass(frozen=True)
class Units:
    """A statement's numbers are offset + unit * those of the plain statement."""

    time: float = 1.0
    length: float = 1.0
    cost: float = 1.0
    state: np.ndarray = field(default_factory=lambda: np.ones(2))
    equation: np.ndarray = field(default_factory=lambda: np.ones(2))
    control: np.ndarray = field(default_factory=lambda: np.ones(2))
    state_offset: np.ndarray = field(default_factory=lambda: np.zeros(2))
    control_offset: np.ndarray = field(default_factory=lambda: np.zeros(2))
    reordered: bool = False
    idle_bound: float = np.inf  # Stands where the plain statement has none.

    @classmethod
    def drawn(cls, seed):
        random = np.random.default_rng([seed, 1])
        time, length, cost = 10 ** random.uniform(-9, 9, 3)
        state, equation, control = 10 ** random.uniform(-9, 9, (3, 2))
        offsets = random.choice([0, 20, 273.15, -1e3], (2, 2))
        return cls(
            time,
            length,
            cost,
            state,
            equation,
            control,
            offsets[0] * state,
            offsets[1] * control,
            bool(random.integers(2)),
            random.choice([np.inf, 1e4, 1e9, 1e20]),
        )


@dataclass(frozen=True)
class Extras:
    """Limits and costs besides the bounds. Zero control meets those on the control alone."""

    rate_bounds: np.ndarray | None = None
    rate_cost: np.ndarray | None = None
    initial_control: np.ndarray = field(default_factory=lambda: np.zeros(2))
    supply: float | None = None  # The most of the controls' sum, which a field takes over space.
    budget: float | None = None  # The same in total.
    output: float | None = None  # The most of the first component's mean, weighted with x.
    output_when: str = "always"
    prices: np.ndarray | None = None  # They take the place of the penalties.
    absolute: np.ndarray | None = None

    @classmethod
    def drawn(cls, seed, draw):
        random = np.random.default_rng([seed, 2])
        values = {
            "supply": random.uniform(0.2, 2),
            "budget": random.uniform(0.1, 1),
            "output": random.uniform(0.3, 0.8),
        }
        if not draw.has_field:
            rates = 10 ** random.uniform(0, 1.3, (2, 2)) * [[-1], [1]]
            values |= {
                "rate_bounds": rates * np.where(random.random((2, 2)) < 0.2, np.inf, 1),
                "rate_cost": draw.penalties
                * 10 ** random.uniform(-3, 0, 2)
                * [1, random.integers(2)],
                "absolute": draw.penalties * random.uniform(0.1, 3, 2),
            }
            if np.isfinite(draw.control_bounds).all():
                values["prices"] = draw.penalties * random.uniform(-0.5, 3, 2)
        values = {name: value for name, value in values.items() if random.random() < 0.35}
        if np.isinf(draw.state_bound) and not {"output", "budget"} & set(values):
            values["initial_control"] = random.uniform(0, 0.1, 2)
        return cls(**values, output_when=random.choice(["always", "always", "end", "total"]).item())


@dataclass(frozen=True)
class Draw:
    """One problem on the unit interval or square, with a horizon of 1."""

    kind: str
    has_field: bool
    dimension: int
    cells: int
    is_pinned: bool  # On the left side.
    diffusion: np.ndarray
    reaction: np.ndarray
    flow: float
    cubic: float
    gains: np.ndarray
    centres: np.ndarray
    tracking: np.ndarray
    penalties: np.ndarray
    target: np.ndarray  # For each component: its level, its slope, and a wobble in time.
    frequency: float
    start: np.ndarray
    control_bounds: np.ndarray
    state_bound: float  # An upper one, on the first component.
    extras: Extras = field(default_factory=Extras)

    @property
    def count(self):
        return 1 if self.kind == "scalar" else 2

    @property
    def has_trace(self):
        return 0 < self.tracking[1] < 0.1

    @classmethod
    def of(cls, seed, **fixed):
        """`fixed` replaces what would be drawn. The state's bound comes from `with_state_bound`."""
        random = np.random.default_rng(seed)
        kind = fixed.get("kind", KINDS[random.integers(3)])
        dimension = fixed.get("dimension", 1 + (random.random() < 0.15))
        diffusion, reaction = np.diag(10 ** random.uniform(-2, 0, 2)), random.uniform(-2, 3, (2, 2))
        reaction *= (random.random((2, 2)) < 0.7) | np.eye(2, dtype=bool)
        gains, tracking = random.uniform(1, 3, (2, 2)), np.array([1, random.choice([0, 0.3, 1])])
        penalties = 10 ** random.uniform(-3, -0.5, 2)
        if kind == "wave":
            diffusion = np.array([[0, 0], [random.uniform(0.2, 1), random.choice([0, 0.01])]])
            reaction, gains[0] = np.array([[0, -1], random.uniform(0, 1, 2)]), 0
        elif kind == "coupled" and random.random() < 0.4:  # A trace species, which hardly costs.
            share = 10 ** random.uniform(-10, 0)
            reaction[0, 1], gains = 0, np.diag(np.diag(gains))
            tracking[1], penalties[1] = share, share * penalties[1]
        sides = np.array([-random.uniform(0, 1.5, 2), random.uniform(0.3, 3, 2)])
        drawn = cls(
            kind=kind,
            has_field=random.random() < 0.4,
            dimension=dimension,
            cells=int(random.integers(6, 20) if dimension == 1 else random.integers(3, 6)),
            is_pinned=random.random() < 0.5,
            diffusion=diffusion,
            reaction=reaction,
            flow=random.choice([0, random.uniform(0, 0.5)]) * (kind != "wave"),
            cubic=random.choice([0, 0, random.uniform(0.2, 2)]),
            gains=gains,
            centres=np.array([random.uniform(0.15, 0.45), random.uniform(0.55, 0.9)]),
            tracking=tracking,
            penalties=penalties,
            target=random.uniform([0.5, -1, -1], [1.5, 1, 1], (2, 3)),
            frequency=random.choice([0, random.uniform(2, 12)]),
            start=random.uniform(-0.5, 0.3, 2),
            control_bounds=sides
            if random.random() < 0.5
            else np.inf * np.array([[-1, -1], [1, 1]]),
            state_bound=random.uniform(0.3, 0.8) if random.random() < 0.25 else np.inf,
        )
        if drawn.has_field:  # With bounds it needs a factorisation over space and time.
            drawn = replace(drawn, cells=drawn.cells // 2 + 1)
        return replace(drawn, **fixed)

    def with_extras(self, seed):
        return replace(self, extras=Extras.drawn(seed, self))

    def with_state_bound(self, comm, times, **options):
        """Read `state_bound` and `output` as shares of the way from free decay to optimum."""
        extras = self.extras
        if np.isinf(self.state_bound) and extras.output is None:
            return self
        peaks, outputs = [], []
        for bounds in (np.zeros((2, 2)), self.control_bounds):
            free = replace(self, state_bound=np.inf, control_bounds=bounds, extras=Extras())
            plain = Statement(free, comm)
            plan = plain.solve(times, **options)
            peaks.append(plain.sample(plan, np.union1d(times, times[:-1] + 1e-9))[0].max())
            outputs.append(plain.output(plan, times, extras.output_when) if extras.output else 0)

        def between(share, values):
            return values[0] + max(share * (values[1] - values[0]), 0.05)

        return replace(
            self,
            state_bound=between(self.state_bound, peaks) if self.state_bound < np.inf else np.inf,
            extras=replace(extras, output=extras.output and between(extras.output, outputs)),
        )


class Statement:
    """A draw in some units. Its methods take and return the numbers of the plain statement."""

    def __init__(self, draw, comm, units=None):
        self.draw, self.units = draw, units or Units()
        self.problem = _stated(draw, self.units, comm)

    def solve(self, grid, **options):
        time = self.units.time
        grid = grid * time if isinstance(grid, np.ndarray) else grid
        return mpc.solve(self.problem, horizon=time, grid=grid, **options)

    def sample(self, result, times):
        """For each component of the state and then of the control, its values at these times."""
        units, count, found = self.units, self.draw.count, []
        parts = count if self.draw.has_field else ACTUATORS
        for read, size, offsets, factors in (
            (result.state, count, units.state_offset, units.state),
            (result.control, parts, units.control_offset, units.control),
        ):
            rows = np.array([_nodal(read(t * units.time), size) for t in times])
            found += [(rows[:, i] - offsets[i]) / factors[i] for i in range(size)]
        return found

    def output(self, result, times, when):
        """What `Extras.output` limits, for a plain statement. A total is rather overestimated."""
        probe = fem.Function(self.problem.space)
        x = ufl.SpatialCoordinate(probe.function_space.mesh)
        form, means = fem.form(2 * x[0] * (probe[0] if probe.ufl_shape else probe) * dx), []
        for t in np.union1d(times, times[:-1] + 1e-9):
            probe.x.array[:] = result.state(t).x.array
            means.append(probe.function_space.mesh.comm.allreduce(fem.assemble_scalar(form)))
        return means[-1] if when == "end" else max(means)

    def errors(self, result, other, reference):
        """Each component's relative L2 error, beside a result of the `other` statement."""
        points, weights = gauss_points(reference.times / other.units.time)
        pairs = zip(self.sample(result, points), other.sample(reference, points), strict=True)
        squares = np.array(
            [[weights @ np.mean(rows**2, axis=1) for rows in (a - b, b)] for a, b in pairs]
        )
        # All data are of order one, so a component that is far smaller is as good as zero.
        return np.sqrt(squares[:, 0] / np.maximum(squares[:, 1], 1e-6))


def _nodal(field, count):
    """One row for each component, in the order of the coordinates."""
    if not isinstance(field, fem.Function):
        return field[:, None]
    space = field.function_space
    if not hasattr(space, "node_order"):
        owned = space.dofmap.index_map.size_local
        points = np.vstack(space.mesh.comm.allgather(space.tabulate_dof_coordinates()[:owned]))
        space.node_order = owned, np.lexsort(np.round(points / points.max(), 9).T[::-1])
    owned, order = space.node_order
    return np.vstack(space.mesh.comm.allgather(field.x.array.reshape(-1, count)[:owned]))[order].T


def _stated(draw, units, comm):
    domain, count = box(draw.dimension, draw.cells, comm), draw.count
    wall = facets(domain, left)
    domain.geometry.x[:] *= units.length

    def c(value):
        return constant(domain, value)

    def entries(symbol):
        return [symbol[i] for i in range(symbol.ufl_shape[0])] if symbol.ufl_shape else [symbol]

    def shaped(rows):
        return ufl.as_vector(rows) if len(rows) > 1 else rows[0]

    def total(terms):
        return sum(terms[::-1] if units.reordered else terms)

    V = fem.functionspace(domain, ("Lagrange", 1, (2,) if count == 2 else None))
    state, test, time = fem.Function(V), ufl.TestFunction(V), c(0)
    control = fem.Function(V) if draw.has_field else c(np.zeros(ACTUATORS))
    length, t = c(units.length), time / c(units.time)
    x = ufl.SpatialCoordinate(domain) / length
    y, u = (
        [(entry - c(offsets[i])) / c(factors[i]) for i, entry in enumerate(entries(symbol))]
        for symbol, offsets, factors in (
            (state, units.state_offset, units.state),
            (control, units.control_offset, units.control),
        )
    )
    v = [
        c(units.equation[i] * units.state[i] / units.time) * w for i, w in enumerate(entries(test))
    ]
    shapes = [
        1
        if draw.has_field
        else ufl.exp(-30 * (x[0] - c(centre)) ** 2) * (1 + x[draw.dimension - 1])
        for centre in draw.centres
    ]
    extras = draw.extras
    terms, costs = [], [c(draw.penalties[j]) * u[j] ** 2 for j in range(len(u))]
    if extras.prices is not None:
        costs = [c(2 * extras.prices[j]) * u[j] for j in range(len(u))]
    if extras.absolute is not None:
        costs += [c(2 * extras.absolute[j]) * abs(u[j]) for j in range(len(u))]
    for i in range(count):
        for j in range(count):
            terms.append(c(draw.diffusion[i, j] * units.length**2) * inner(grad(y[j]), grad(v[i])))
            terms.append(c(draw.reaction[i, j]) * y[j] * v[i])
        terms.append(c(draw.flow * units.length) * y[i].dx(0) * v[i])
        terms += [-c(draw.gains[i, j]) * shapes[j] * u[j] * v[i] for j in range(len(u))]
        level, slope, wobble = map(c, draw.target[i])
        target = (
            level + slope * x[draw.dimension - 1] + wobble * ufl.sin(c(draw.frequency) * t) * x[0]
        )
        costs.append(c(draw.tracking[i]) * (y[i] - target) ** 2)
    if draw.cubic:
        terms.append(c(draw.cubic) * y[0] ** 3 * v[-1 if draw.kind == "wave" else 0])
    price = c(units.cost / units.time / units.length**draw.dimension)
    trial = entries(ufl.TrialFunction(V))
    rest = [c(offset) for offset in units.state_offset[:count]]

    def bounds(sides, offsets, factors, size):
        sides = offsets + factors * np.clip(sides, -units.idle_bound, units.idle_bound)
        return tuple(list(side[:size]) if size > 1 else side[0] for side in sides)

    def constraint(quantity, most, when):
        """In a unit and with an offset of its own."""
        unit, span = units.equation[0], units.time if when == "total" else 1.0
        quantity = c(unit) * (quantity + c(7.0 * units.reordered))
        if not is_uniform(quantity):
            quantity = quantity / c(units.length**draw.dimension) * dx
        return mpc.Constraint(
            quantity, upper=c(unit * span * (most + 7.0 * units.reordered)), when=when
        )

    limited = (
        (total(u), extras.supply, "always"),
        (total(u), extras.budget, "total"),
        (2 * x[0] * y[0], extras.output, extras.output_when),
    )
    rates = {}
    if not draw.has_field:
        rates["initial_control"] = c(units.control_offset + units.control * extras.initial_control)
    if extras.rate_bounds is not None:
        rates["rate_bounds"] = tuple(extras.rate_bounds * units.control / units.time)
    if extras.rate_cost is not None:
        rates["rate_cost"] = c(extras.rate_cost * units.cost * units.time / units.control**2)
    return mpc.Problem(
        constraints=[constraint(*entry) for entry in limited if entry[1] is not None],
        **rates,
        state=state,
        control=control,
        time=time,
        dynamics=total(terms) * dx,
        cost=price * total(costs) / 2 * dx,
        mass=sum(c(units.equation[i]) * trial[i] * w for i, w in enumerate(entries(test))) * dx,
        bcs=[mpc.Dirichlet(shaped(rest), wall)] if draw.is_pinned else [],
        initial=shaped(
            [
                rest[i] + c(units.state[i] * draw.start[i]) * ufl.sin(ufl.pi * x[0] / 2)
                for i in range(count)
            ]
        ),
        control_bounds=bounds(draw.control_bounds, units.control_offset, units.control, len(u)),
        state_bounds=bounds(
            np.array([[-np.inf, -np.inf], [draw.state_bound, np.inf]]),
            units.state_offset,
            units.state,
            count,
        ),
    )
