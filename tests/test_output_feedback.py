"""Unstable plants under a few noisy sensors and a wrong first guess, against the full state."""

import basix
import numpy as np
import pytest
from cases import box, bump, heaters, values
from dense_filter import DenseFilter, kernel
from dolfinx import fem
from launching import ROOT
from marks import long, thorough

import mpc_fenicsx as mpc


def late_cost(run, since):
    return run.steps["cost"][run.steps["start"] >= since - 1e-9].sum()


@pytest.mark.long
def test_an_unstable_rod_with_an_unknown_growth_rate():
    """Three heaters hold a profile. The model starts at zero, and with too low a growth rate."""
    domain = box(1, 40)
    real, model = heaters(domain, mu=5.0, initial=lambda x: 2 * bump(x)), heaters(domain, mu=4.0)
    mu = next(c for c in model.dynamics.constants() if np.all(c.value == 4.0))
    sensors = [mpc.Sensor(model.state, at=x, noise=0.01) for x in (0.2, 0.45, 0.8)]
    observer = mpc.Observer(model, sensors, spread=2.0, unknowns=[mpc.Unknown(mu, spread=1.0)])
    loop = {"horizon": 0.5, "until": 2.0, "grid": mpc.Uniform(11), "apply": 0.05}
    run = mpc.simulate(model, plant=mpc.Plant(real, seed=1), observer=observer, **loop)
    ideal = mpc.simulate(real, **loop)
    assert late_cost(run, 1.0) == pytest.approx(late_cost(ideal, 1.0), rel=0.05)
    assert mu.value == pytest.approx(5.0, abs=min(4 * observer.unknown_spreads[0], 0.05))
    assert values(run.estimate(2.0)) == pytest.approx(values(run.state(2.0)), abs=0.01)


def reaction_filter(cells, places, noise, spread, drift):
    """For the reaction demo, from its own triangles. Also which nodes are free."""
    x = np.indices((cells + 1, cells + 1)).reshape(2, -1).T / cells
    corners = np.flatnonzero((x < 1).all(axis=1))[:, None]
    triangles = np.vstack([corners + [0, cells + 1, cells + 2], corners + [0, 1, cells + 2]])
    points, weights = basix.make_quadrature(basix.CellType.triangle, 4)
    hats, nodes = np.column_stack([1 - points.sum(axis=1), points]), np.eye(len(x))[triangles]
    E, w = np.concatenate(hats @ nodes), np.tile(weights, len(triangles)) / cells**2
    slopes = np.linalg.solve(x[triangles[:, 1:]] - x[triangles[:, :1]], nodes[:, 1:] - nodes[:, :1])
    free = ((x > 0) & (x < 1)).all(axis=1)
    centres = np.array([(0.3, 0.3), (0.7, 0.3), (0.3, 0.7), (0.7, 0.7)])
    pushes = np.exp(-(((E @ x)[:, None] - centres) ** 2).sum(axis=2) / 0.03)
    E, slopes = E[:, free], np.concatenate(slopes)[:, free]
    inverse = np.linalg.inv(E.T * w @ E)
    projection, diffusion = inverse @ E.T * w, inverse @ slopes.T @ slopes / (2 * cells**2)
    H = np.array([np.isclose(x[free], place).all(axis=1) for place in places])

    def rate(_, y, u):
        inside = E @ y
        return projection @ (6 * (inside - inside**3) + (pushes @ u)[:, None]) - 0.1 * diffusion @ y

    C = kernel(x[free], 0.25)
    mean = np.zeros(len(C))
    return DenseFilter(rate, lambda _, y: H @ y, noise, mean, spread**2 * C, drift**2 * C), free


@pytest.mark.parametrize("seed", [long(0), thorough(1), thorough(2)])
def test_the_reaction_demo_against_a_loop_with_a_dense_filter(seed, monkeypatch):
    """It is held at zero, where noise alone sets the cost. The first guess is zero too."""
    monkeypatch.syspath_prepend(ROOT / "demos")
    from reaction import reaction

    real = reaction(cells := 8)
    shared = {name: getattr(real, name) for name in ("state", "control", "dynamics", "cost", "bcs")}
    model = mpc.Problem(**shared, control_bounds=(-3, 3))
    places = np.array([(2, 2), (6, 2), (2, 6), (6, 6), (4, 3), (3, 5)]) / 8
    sensors = [mpc.Sensor(model.state, at=place, noise=0.01) for place in places]
    loop = {"horizon": 0.5, "grid": mpc.Uniform(6), "apply": 0.05}
    plant = mpc.Plant(real, tol=1e-3, seed=seed)
    observer = mpc.Observer(model, sensors, spread=0.3, drift=0.01)
    run = mpc.simulate(model, until=1.0, plant=plant, observer=observer, **loop)

    dense, free = reaction_filter(cells, places, [0.01] * 6, 0.3, 0.01)
    estimate, costs, grid = fem.Function(model.space), [], np.zeros(len(free))
    order = np.rint(cells * model.space.tabulate_dof_coordinates() @ [cells + 1, 1, 0]).astype(int)
    plant.reset()
    dense.update(0.0, plant.measure(sensors), None)
    with mpc.Controller(model, **loop) as controller:
        for end in run.times[1:]:
            grid[free] = dense.mean
            estimate.x.array[:] = grid[order]
            plan = controller.step(plant.time, estimate)
            costs.append(plant.advance(plan, end).cost)
            dense.update(end, plant.measure(sensors), plan.control)
    plant.close()
    assert late_cost(run, 0.7) == pytest.approx(sum(costs[14:]), rel=0.05)
    assert np.abs(values(run.state(1.0))).max() < 0.03  # Left alone, it would be near one.
