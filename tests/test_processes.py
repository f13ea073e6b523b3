"""What needs processes of its own: other numbers of ranks, kills, and broken installations."""

import contextlib
import json
import os
import signal
import subprocess
import time

import numpy as np
import pytest
from launching import ENVIRONMENT, ROOT, command, launch

import mpc_fenicsx as mpc

pytestmark = pytest.mark.launches
SCRIPTS = ROOT / "tests/scripts"


def loops(ranks, *names):
    return json.loads(launch(ranks, SCRIPTS / "loops.py", *names).stdout)


def assert_same_steps(found, expected):
    for name, (cost, grids) in found.items():
        assert cost == pytest.approx(expected[name][0], rel=1e-6), name
        assert grids == pytest.approx(expected[name][1], abs=1e-12), name


def test_one_two_and_three_ranks_take_the_same_steps():
    """Three ranks are slow on two cores, so they take one loop that leaves a rank without cells."""
    some = "rod", "plate", "mixed", "bounded field", "actuators", "nonlinear"
    few = "fewer cells than ranks"
    one = loops(1, *some, few)
    assert_same_steps(loops(2, *some), one)
    assert_same_steps(loops(3, few), one)


@pytest.mark.thorough
@pytest.mark.parametrize("ranks", [2, 3])
def test_more_ranks_take_the_same_steps_in_every_loop(ranks):
    assert_same_steps(loops(ranks), loops(1))


@pytest.mark.thorough
def test_runs_killed_at_random_moments_resume(tmp_path):
    """Each start is killed while it works, by a signal or in the middle of a write."""
    script, random = SCRIPTS / "long_run.py", np.random.default_rng(7)
    folder, done = tmp_path / "killed", 0
    for kill in range(20):
        torn = random.integers(3, 12) if kill % 2 else 0
        with subprocess.Popen(
            command(1 + kill % 3 % 2, script, folder, torn),
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=ENVIRONMENT,
            text=True,
            start_new_session=True,
        ) as process:
            first = process.stdout.readline().split()
            assert int(first[0]) >= done  # No step that on_step has seen is lost.
            if not torn:
                time.sleep(random.uniform(0, 0.04))
                for rank in map(int, first[1:]):
                    # The launcher may have ended this rank already, after the first one died.
                    with contextlib.suppress(ProcessLookupError):
                        os.kill(rank, signal.SIGKILL)
            lines = [first, *map(str.split, process.stdout)]
        assert process.returncode != 0
        done = 1 + max(int(line[0]) for line in lines if line and line[0].isdigit())
        assert done <= len(mpc.load(folder).times) - 1 <= done + 1
    launch(3, script, folder, 0)
    launch(1, script, tmp_path / "unbroken", 0)
    killed, unbroken = mpc.load(folder), mpc.load(tmp_path / "unbroken")
    assert killed.times == pytest.approx(unbroken.times)
    assert killed.cost == pytest.approx(unbroken.cost, rel=1e-6)
    assert len((folder / "steps.csv").read_text().splitlines()) == len(killed.times)


@pytest.mark.parametrize("ranks", [1, 2])
def test_an_interrupted_compilation_does_not_block_the_next_start(ranks, tmp_path, monkeypatch):
    monkeypatch.setitem(ENVIRONMENT, "XDG_CACHE_HOME", str(tmp_path))
    script, cache = SCRIPTS / "one_form.py", tmp_path / "fenics"
    assert "KeyboardInterrupt" in launch(1, script, "interrupt", check=False).stderr
    [source] = cache.glob("*.c")
    assert not list(cache.glob("*.cached"))
    if ranks == 1:
        os.utime(source, (0, 0))
    assert float(launch(ranks, script).stdout) == pytest.approx(0.5)
    assert source.exists() == (ranks > 1)  # It is removed once no compiler can be at work on it.


def test_a_rank_that_fails_alone_aborts_a_job_that_is_stuck():
    done = launch(2, SCRIPTS / "stuck.py", check=False)
    assert done.returncode != 0
    assert "KeyError: 'only on the last rank'" in done.stderr
    assert "went on" not in done.stdout


@pytest.mark.parametrize(
    ("sabotage", "advice"),
    [
        ("sys.modules['dolfinx'] = None", "needs DOLFINx (import of dolfinx halted"),
        ("import dolfinx; dolfinx.__version__ = '0.5.2'", "0.9 or later, but found 0.5.2"),
        ("import dolfinx; dolfinx.default_scalar_type = complex", "Switch to the real build"),
    ],
)
def test_import_says_what_to_do(sabotage, advice):
    code = f"import sys; from mpi4py import MPI; {sabotage}; import mpc_fenicsx"
    assert advice in launch(1, "-c", code, check=False).stderr
