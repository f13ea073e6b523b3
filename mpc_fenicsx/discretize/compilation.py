"""Compiling forms and expressions, whatever an interrupted process has left in the cache."""

import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dolfinx import jit

from mpc_fenicsx.parallel import anywhere

PATIENCE = 2  # Seconds to wait for another process that may be compiling the same form.
ABANDONED = 600  # Seconds after which no compiler is still at work on a file.


def compiled(comm: MPI.Comm, build: Callable[..., Any], /, *arguments: Any, **options: Any) -> Any:
    """`build` is `fem.form` or `fem.Expression`.

    FFCx marks a form as being compiled by creating its C file, which Ctrl-C or a kill leaves
    behind. Nothing tells that from a compiler at work, so the form then goes to a cache of its own.
    """
    result = None
    try:
        result = build(*arguments, **options, jit_options={"timeout": PATIENCE})
    except (TimeoutError, ImportError):
        pass
    except RuntimeError as error:  # On several ranks DOLFINx passes on no more than this.
        if (
            "JIT" not in str(error)
            and "just-in-time" not in str(error)
            and "Compilation" not in str(error)
        ):
            raise
    if not anywhere(comm, result is None):
        return result
    _remove_abandoned_files()
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        return build(*arguments, **options, jit_options={"cache_dir": folder})


def _remove_abandoned_files() -> None:
    for source in Path(jit.get_options()["cache_dir"]).glob("libffcx_*.c"):
        with suppress(OSError):
            is_done = source.with_suffix(".c.cached").exists()
            if not is_done and time.time() - source.stat().st_mtime > ABANDONED:
                source.unlink()
