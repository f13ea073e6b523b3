"""What sensors read, which readings are left out, and what is refused."""

import re

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from cases import box, constant, values
from dolfinx import fem, mesh
from marks import thorough
from test_observer import CASES, dense_rod, estimate_of, fresh_rod, observer_of

import mpc_fenicsx as mpc

DRIFTING = CASES["drift"]


@pytest.mark.parametrize(
    "dimension, cell",
    [(2, "triangle"), thorough(2, "quadrilateral"), thorough(3, "tetrahedron")],
)
def test_a_point_reads_values_and_slopes_of_a_mixed_state(dimension, cell):
    """Inside a cell, at a vertex and on the boundary, for fields that the elements hold exactly."""
    domain = box(dimension, 2, cell_type=mesh.CellType[cell])
    parts = [basix.ufl.element("P", cell, 2, shape=(2,)), basix.ufl.element("P", cell, 1)]
    W = fem.functionspace(domain, basix.ufl.mixed_element(parts))
    y, u, t = fem.Function(W), constant(domain, 0), constant(domain, 0)
    start, x = fem.Function(W), ufl.SpatialCoordinate(domain)
    start.sub(0).interpolate(lambda x: np.array([x[0] * x[1], x[1] ** 2]))
    start.sub(1).interpolate(lambda x: 1 + x[0] - x[dimension - 1])
    problem = mpc.Problem(
        state=y,
        control=u,
        time=t,
        dynamics=(ufl.inner(y, ufl.TestFunction(W)) - u * ufl.TestFunction(W)[0]) * ufl.dx,
        cost=(y[0] ** 2 + u**2) * ufl.dx,
        initial=start,
    )
    w, p = ufl.split(y)
    plant = mpc.Plant(problem, start=2.0)
    for at in np.array([[0.31, 0.62, 0.17], [0.5, 0.5, 0.5], [1.0, 0.3, 0.0]])[:, :dimension]:
        a, b, level = at[0], at[1], 1 + at[0] - at[-1]
        exact = {
            w[0]: a * b,
            w[1].dx(1) + w[0].dx(0): 3 * b,
            t * x[0] * ufl.exp(p): 2 * a * np.e**level,
        }
        sensors = [mpc.Sensor(quantity, at=at, noise=1e-12) for quantity in exact]
        assert plant.measure(sensors) == pytest.approx(list(exact.values()), abs=1e-9)


def follow(observer, dense, steps, spoil):
    """Feeds likely readings, but for those that `spoil` changes. The dense filter misses those."""
    random, faults = np.random.default_rng(1), []
    for step in range(steps):
        dense.update(t := 0.02 * (step + 1), np.full(3, np.nan), lambda _: 0.0)
        sound = dense.drawn(random)
        readings = spoil(step, sound.copy())
        observer.update(t, readings, 0.0)
        dense.update(t, np.where(np.array(observer.faults) == "", readings, np.nan), None)
        faults.append(observer.faults)
    assert estimate_of(observer)[0] == pytest.approx(dense.mean, abs=1e-3 * dense.spread.max())
    return [list(column) for column in zip(*faults, strict=True)]


@pytest.mark.parametrize("glitch", [3.0, -1e300, np.inf])
def test_a_wild_reading_is_left_out_and_logged(glitch, caplog):
    def spoil(step, readings):
        return readings + [0, glitch if step == 3 else 0, 0]

    with observer_of(*DRIFTING) as observer:
        faults = follow(observer, dense_rod(*DRIFTING), 5, spoil)
    assert faults == [[""] * 5, ["", "", "", "wild", ""], [""] * 5]
    assert "sensors[1] is wild at t = 0.08" in caplog.text


def test_a_sensor_that_stays_wild_is_warned_of():
    with observer_of(*DRIFTING) as observer, pytest.warns(RuntimeWarning, match=r"\[0\] has been"):
        faults = follow(observer, dense_rod(*DRIFTING), 8, lambda k, r: r + [5 * (k > 1), 0, 0])
    assert faults == [[""] * 2 + ["wild"] * 6, [""] * 8, [""] * 8]


def test_a_stuck_sensor_is_left_out_until_it_moves():
    held = []

    def spoil(step, readings):
        held.append(readings[1])
        readings[1] = held[1] if 1 <= step < 8 else readings[1]
        return readings

    with observer_of(*DRIFTING) as observer, pytest.warns(RuntimeWarning, match=r"\[1\] is stuck"):
        faults = follow(observer, dense_rod(*DRIFTING), 10, spoil)
    assert faults[1][5:] == ["stuck"] * 3 + [""] * 2
    assert faults[0] == faults[2] == [""] * 10


def resting(read, steps, control=0.0, drift=0.01):
    """The faults of four sensors on a rod that rests at 20, and what is fitted in the end."""
    problem, _, _ = fresh_rod(wall=20.0, mu=0.0, load=0.0)
    sensors = [mpc.Sensor(problem.state, at=x, noise=0.1) for x in (0.25, 0.5, 0.75, 1.0)]
    random, faults = np.random.default_rng(0), []
    with mpc.Observer(problem, sensors, spread=3.0, drift=drift) as observer:
        for step in range(steps):
            observer.update(0.05 * step, read(step, 20 + 0.03 * random.normal(size=4)), control)
            faults.append([(fault or ".")[0] for fault in observer.faults])
    return ["".join(column) for column in zip(*faults, strict=True)], observer.fitted


def rounded(readings):
    return np.round(4 * readings) / 4


def test_sensors_that_round_are_believed_while_the_plant_rests():
    """Though the model is heated, and one sensor does not round."""
    faults, fitted = resting(lambda _, z: np.append(z[0], rounded(z[1:])), 40, 2.0, 1.0)
    assert faults == ["." * 40] * 4
    assert fitted == pytest.approx(20, abs=0.1)


def test_sensors_that_round_bring_a_lost_estimate_back():
    with pytest.warns(RuntimeWarning, match="had lost the plant"):
        faults, fitted = resting(lambda k, z: rounded(z + 8 * (k >= 10)), 13)
    assert faults == ["." * 10 + "ww."] * 4
    assert fitted == pytest.approx(28, abs=0.2)


def test_a_sensor_that_rounds_is_stuck_if_it_rests_while_the_plant_moves():
    """The drift is so large that it is never wild."""

    def read(step, readings):
        return rounded(readings + np.minimum(step, [99, 99, 3, 99]) * [0.1, 0.25, 0.35, 0.4])

    with pytest.warns(RuntimeWarning, match=r"\[2\] is stuck"):
        faults, _ = resting(read, 16, 10.0, 3.0)
    assert faults[0] == faults[1] == faults[3] == "." * 16
    assert re.fullmatch(r"\.{7,12}s+", faults[2])


def test_sensors_that_are_read_in_turn_outvote_a_wild_one():
    def read(step, readings):
        return np.where(np.arange(4) == step % 4, readings + [30 * (step > 10), 0, 0, 0], np.nan)

    with pytest.warns(RuntimeWarning, match=r"\[0\] has been wild"):
        faults, fitted = resting(read, 40)
    assert [column.replace("m", "") for column in faults] == ["..." + "w" * 7] + ["." * 10] * 3
    assert fitted == pytest.approx(20, abs=0.1)


def test_a_frozen_logger_is_never_believed():
    """The model is heated meanwhile, and its spread grows."""
    log = []

    def read(step, readings):
        log.append(readings)
        return log[min(step, 7)]

    with pytest.warns(RuntimeWarning, match="is stuck"):
        faults, fitted = resting(read, 40, 2.0, 1.0)
    assert [column[11:] for column in faults] == ["s" * 29] * 4
    assert fitted[-1] > 21


def test_a_reset_takes_back_estimates_but_not_a_new_guess():
    with observer_of(*CASES["loads"]) as observer:
        load, wall, _ = (unknown.constant for unknown in observer.unknowns)
        observer.update(0.1, [0.8, 0.9, 0.7], 1.0)
        assert wall.value != 0.5
        with pytest.raises(ValueError, match=r"sensors\[1\] holds an Unknown"):
            mpc.Plant(observer.problem).measure(observer.sensors)
        load.value = 7.0
        observer.reset()
        assert (load.value, wall.value) == (7.0, 0.5)
        for described in (observer.sensors[0], "noise"), (observer.unknowns[0], "spread"):
            with pytest.raises(AttributeError, match="cannot be changed"):
                setattr(*described, 1.0)


def test_an_estimate_that_has_lost_the_plant_finds_it_again():
    """The plant takes a blow of which the model knows nothing, and there is no drift."""
    observer = observer_of("plain", {}, 0.1, 0.0, {})
    blow = mpc.Disturbance(0.1, state=lambda x: 3 * x[0])
    plant = mpc.Plant(observer.problem, disturbances=[blow])
    with observer, pytest.warns(RuntimeWarning) as caught:
        for t in 0.02 * np.arange(1, 20):
            plant.advance(0.0, t)
            observer.update(t, plant.measure(observer.sensors), 0.0)
    assert any("had lost the plant" in str(warning.message) for warning in caught)
    assert observer.faults == ("", "", "")
    errors = np.abs(values(observer.state) - values(plant.state))
    assert np.all(errors <= 4 * values(observer.spread) + 1e-9)
    assert values(observer.spread).max() < 0.1 * values(plant.state).max()


def test_an_unstable_mode_at_whose_node_the_only_sensor_is_gets_a_warning():
    """sin(2πx) grows at the rate 5 - 0.4π², and vanishes in the middle."""
    problem = mpc.heat(box(1, 40), nu=0.1, mu=5.0, alpha=1e-3)
    with pytest.warns(RuntimeWarning, match=r"cannot see an unstable mode with growth rate 1\.0"):
        mpc.Observer(problem, [mpc.Sensor(problem.state, at=0.5, noise=0.1)], spread=1.0).close()
    mpc.Observer(problem, [mpc.Sensor(problem.state, at=0.3, noise=0.1)], spread=1.0).close()


def observer(problem, sensors, **options):
    return mpc.Observer(problem, sensors, **{"spread": 1.0} | options)


def sensor(problem, quantity, **options):
    return observer(problem, [mpc.Sensor(quantity, **{"noise": 1.0} | options)])


def unknown(problem, sensors, *constants, **options):
    listed = [mpc.Unknown(c, **{"spread": 1.0} | options) for c in constants]
    return observer(problem, sensors, unknowns=listed)


REFUSED = {
    "needs a point": lambda p, s, c: sensor(p, p.state),
    "Leave one out": lambda p, s, c: sensor(p, p.state * ufl.dx, at=0.5),
    "noise": lambda p, s, c: sensor(p, p.state, at=0.5, noise=0),
    "must be a scalar": lambda p, s, c: sensor(p, ufl.grad(p.state), at=0.5),
    "outside the mesh": lambda p, s, c: sensor(p, p.state, at=1.5),
    "1 coordinates": lambda p, s, c: sensor(p, p.state, at=[0.5, 0.5]),
    "control": lambda p, s, c: sensor(p, p.state * p.control, at=0.5),
    "state of one Problem": lambda p, s, c: sensor(p, fem.Function(p.space), at=0.5),
    "test or trial": lambda p, s, c: sensor(p, p.state * ufl.TestFunction(p.space) * ufl.dx),
    "second derivative": lambda p, s, c: sensor(p, p.state.dx(0).dx(0), at=0.5),
    "at least one Sensor": lambda p, s, c: observer(p, []),
    "a list of Sensors": lambda p, s, c: observer(p, s[0]),
    "spread": lambda p, s, c: observer(p, s, spread=-1),
    "drift": lambda p, s, c: observer(p, s, drift=[1, 2]),
    "correlation": lambda p, s, c: observer(p, s, correlation=0),
    "max_rank": lambda p, s, c: observer(p, s, max_rank=0),
    "an Unknown": lambda p, s, c: observer(p, s, unknowns=[c.nu]),
    "fem.Constant": lambda p, s, c: unknown(p, s, 1.0),
    "twice": lambda p, s, c: unknown(p, s, c.nu, c.nu),
    "would be known": lambda p, s, c: unknown(p, s, c.nu, spread=0),
    "its time": lambda p, s, c: unknown(p, s, p.time),
    "no reading tells": lambda p, s, c: unknown(p, s, constant(p.space.mesh, 1)),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_arguments_are_refused_by_name(message):
    with pytest.raises((ValueError, TypeError), match=message):
        REFUSED[message](*fresh_rod())


def test_a_refused_update_changes_nothing():
    fine, rank = [0.8, 0.9, 0.7], MPI.COMM_WORLD.rank
    refused = {
        "before the observer's time": (0.05, fine),
        "each of the 3 sensors": (0.2, fine[:2]),
        "readings": (0.2, ["a", "b", "c"]),
        "NaN for a missing one, but has None": (0.2, [0.8, None, 0.7]),
        "t must": (np.nan, fine),
        "control must give one value": (0.2, fine, [1.0, 2.0]),
    }
    if MPI.COMM_WORLD.size > 1:
        refused["the same on all ranks"] = (0.2, np.add(fine, rank))
    with observer_of(*CASES["loads"]) as observer:
        observer.update(0.1, fine, 1.0)
        before = estimate_of(observer)
        for message, arguments in refused.items():
            with pytest.raises((ValueError, TypeError), match=message):
                observer.update(*arguments)
        assert observer.time == 0.1
        np.testing.assert_array_equal(estimate_of(observer), before)
