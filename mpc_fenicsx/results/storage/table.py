"""The lines of steps.csv, from those of the journal."""

from typing import Any

from mpc_fenicsx.results.run import COLUMNS
from mpc_fenicsx.results.storage.shards import update_from


def _cells(line: dict[str, Any]) -> dict[str, Any]:
    cells = {name: line["step"][name] for name in COLUMNS if name != "grid"}
    numbered = {"u": line["actuators"]}
    if "observed" in line:
        update = update_from(line)
        numbered |= {
            "reading": update.readings,
            "fault": update.faults,
            "unknown": update.unknowns,
            "unknown_spread": update.unknown_spreads,
        }
    for name, values in numbered.items():
        cells |= {f"{name}{number}": value for number, value in enumerate(values)}
    return cells


def heading(line: dict[str, Any]) -> str:
    return ",".join(_cells(line))


def row(line: dict[str, Any]) -> str:
    return ",".join(map(str, _cells(line).values()))
