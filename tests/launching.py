"""Running scripts in processes of their own."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent
LAUNCHER = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
ENVIRONMENT = os.environ | {
    "PYTHONPATH": os.pathsep.join([str(ROOT / "tests"), os.environ.get("PYTHONPATH", "")]),
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1",  # A rank of MPICH that waits leaves its core to others.
}


def command(ranks, *arguments):
    return [LAUNCHER, "-n", str(ranks)] * (ranks > 1) + [sys.executable, *map(str, arguments)]


def launch(ranks, *arguments, check=True, **options):
    done = subprocess.run(
        command(ranks, *arguments),
        capture_output=True,
        text=True,
        env=ENVIRONMENT,
        timeout=240,
        start_new_session=True,  # MPI launchers signal whole process groups.
        **options,
    )
    assert not check or done.returncode == 0, done.stdout + done.stderr
    return done
