"""The paper's two experiments, against values from independent prototypes and exact laws."""

import numpy as np
import pytest
from cases import blows, box, layer, layer_error, unstable
from references import exact_law_cost

import mpc_fenicsx as mpc


def as_in_the_paper(problem, disturbances=(), **settings):
    plant = mpc.Plant(problem, tol=None, scheme="euler", disturbances=disturbances)
    return mpc.simulate(problem, scheme="euler", plant=plant, **settings)


def coarsely(nodes, cells=4):
    return mpc.Adaptive(nodes, estimator="state", coarse=box(1, cells), warm_start=False)


def test_1_uniform():
    run = as_in_the_paper(
        unstable(), blows(whole_window=True), horizon=0.4, until=10, grid=mpc.Uniform(20)
    )
    assert run.cost == pytest.approx(22.33946, abs=1e-4)
    assert len(run.times) == 476
    assert run.times[-1] == 10


@pytest.mark.long
def test_1_adaptive():
    run = as_in_the_paper(
        unstable(), blows(whole_window=True), horizon=0.4, until=10, grid=coarsely(20)
    )
    assert run.cost == pytest.approx(11.3, rel=0.05)
    assert len(run.times) == pytest.approx(900, rel=0.1)


def test_1_with_the_defaults_follows_the_exact_law():
    exact = exact_law_cost(horizon=0.5, until=1.0)
    run = mpc.simulate(unstable(), horizon=0.5, until=1.0, grid=mpc.Adaptive(12))
    assert exact == pytest.approx(0.36553594, abs=1e-8)
    assert run.cost == pytest.approx(exact, rel=1e-4)


@pytest.mark.parametrize(("horizon", "nodes", "error"), [(0.2, 9, 3.200), (0.1, 40, 0.1113)])
@pytest.mark.long
def test_2_uniform(horizon, nodes, error):
    run = as_in_the_paper(layer(), horizon=horizon, until=1, grid=mpc.Uniform(nodes))
    assert float(f"{layer_error(run, linear=True):.4g}") == error


@pytest.mark.parametrize(("horizon", "nodes", "error"), [(0.2, 9, 0.25), (0.4, 40, 0.035)])
@pytest.mark.long
def test_2_adaptive(horizon, nodes, error):
    run = as_in_the_paper(layer(), horizon=horizon, until=1, grid=coarsely(nodes))
    assert layer_error(run, linear=True) == pytest.approx(error, rel=0.2)


@pytest.mark.parametrize(("horizon", "error"), [(0.1, 0.01786), (0.2, 0.006418), (0.4, None)])
@pytest.mark.long
def test_2_with_the_defaults_leaves_only_the_horizons_error(horizon, error):
    found = layer_error(mpc.simulate(layer(), horizon=horizon, until=1, grid=mpc.Adaptive(20)))
    assert found < 0.002 if error is None else found == pytest.approx(error, rel=0.1)


@pytest.mark.parametrize("at", [0.5, 0.137, 1 / 3, 0.61803, 0.9])
@pytest.mark.long
def test_adaptive_grid_finds_the_layer_wherever_it_is(at):
    uniform, adaptive = (
        layer_error(mpc.solve(layer(at=at), horizon=1, grid=grid), at)
        for grid in (mpc.Uniform(30), mpc.Adaptive(30))
    )
    assert adaptive < uniform / 10


def test_grids_from_a_coarse_and_a_fine_mesh_agree():
    coarse, fine = (
        mpc.solve(layer(), horizon=1, grid=coarsely(30, cells)).times for cells in (4, 100)
    )
    assert len(np.intersect1d(coarse, fine)) >= 28
