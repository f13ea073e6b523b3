"""Progress: a bar on a terminal, and the `logging` module otherwise. On rank 0 only."""

import logging
import sys

from mpi4py import MPI

from tqdm import tqdm

from mpc_fenicsx.results.run import Record

log = logging.getLogger("mpc_fenicsx")
LAYOUT = "{percentage:3.0f}%|{bar}| [{elapsed}<{remaining}{postfix}]"


class Progress:
    """Shows how far a loop has come."""

    def __init__(self, comm: MPI.Comm, now: float, until: float, wanted: bool | None) -> None:
        self._speaks = comm.rank == 0
        shown = sys.stderr is not None and sys.stderr.isatty() if wanted is None else wanted
        self._start = now
        self._bar = (
            tqdm(total=until - now, bar_format=LAYOUT, leave=False)
            if shown and self._speaks
            else None
        )

    def report(self, record: Record) -> None:
        if self._bar is not None:
            self._bar.set_postfix_str(
                f"t = {record.end:.4g}, step {record.index + 1}", refresh=False
            )
            self._bar.update(min(record.end - self._start, self._bar.total) - self._bar.n)
        elif self._speaks:
            log.info(
                "Step %d: t = %g to %g, cost %.6g, residual %.1e.",
                record.index,
                record.start,
                record.end,
                record.cost,
                record.residual,
            )

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
