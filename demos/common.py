"""The flags that all demos share, and printing from one rank."""

import argparse
from pathlib import Path

from mpi4py import MPI


def parse(description: str | None, **defaults: float) -> argparse.Namespace:
    """One flag for each default, and --results for the folder of the figures."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    for name, value in defaults.items():
        if isinstance(value, bool):
            parser.add_argument(f"--{name}", action="store_true")
        else:
            parser.add_argument(f"--{name}", type=type(value), default=value, help=f"[{value}]")
    parser.add_argument("--results", type=Path, default=Path("results"), help="[results]")
    return parser.parse_args()


def say(*things: object) -> None:
    if MPI.COMM_WORLD.rank == 0:
        print(*things, flush=True)
