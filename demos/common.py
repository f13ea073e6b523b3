"""The flags that all demos share, and printing and drawing from one rank."""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem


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


def gathered(field: fem.Function) -> tuple[np.ndarray, np.ndarray]:
    """The nodes of all ranks in the order of x, and a row of values for each."""
    space = field.function_space
    table = np.hstack(
        [space.tabulate_dof_coordinates(), field.x.array.reshape(-1, space.dofmap.bs)]
    )
    table = np.vstack(space.mesh.comm.allgather(table[: space.dofmap.index_map.size_local]))
    table = table[np.argsort(table[:, 0])]
    return table[:, :3], table[:, 3:]
