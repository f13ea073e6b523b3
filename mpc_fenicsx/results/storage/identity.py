"""Whether a run may go on from a stored one."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mpc_fenicsx.results.storage import folder as files

# Fingerprints agree if they do to more than the panels' error, or to round-off of their terms.
FINGERPRINT_RTOL, FINGERPRINT_NOISE = 1e-6, 1e-13
# A run whose fingerprint lacks these parts had none of them.
ABSENT_IF_EMPTY = "constraints", "rate_bounds", "rate_cost", "initial_control"
ABSENT_SETTINGS = {"delay": 0.0, "observer": False}  # Before format 3.


class Identity(NamedTuple):
    """What the two must share. `fingerprint(until, format)` looks at the times up to `until`."""

    settings: dict[str, Any]
    fingerprint: Callable[[float, int], dict[str, Any]]

    def require_same(self, header: dict[str, Any], folder: Path) -> None:
        settings = json.loads(files.to_json(self.settings))
        stored = ABSENT_SETTINGS | header["settings"]
        differences = [
            f"{name} was {stored[name]!r} and is now {value!r}"
            for name, value in settings.items()
            if stored.get(name, value) != value
        ]
        found = self.fingerprint(header["until"], header["format"])
        changed = [
            name
            for name, value in found.items()
            if not name.endswith("(terms)")
            and not _close(
                header["fingerprint"].get(name, [] if name.endswith(ABSENT_IF_EMPTY) else value),
                value,
                found.get(f"{name} (terms)", []),
            )
        ]
        # On another mesh or space everything else differs too, and so does the plant's copy.
        changed = [name for name in changed if name.endswith(("mesh", "space"))] or changed
        changed = [
            name
            for name in changed
            if name.removeprefix("the plant's ") == name
            or name.removeprefix("the plant's ") not in changed
        ]
        changed = [name for name in changed if not name.endswith("a component")] or changed
        # The fingerprint is taken on the first horizon's scale, so it follows those settings.
        if not differences:
            differences = [f"{name} differs" for name in changed]
        if differences:
            raise ValueError(
                f"Cannot resume: {folder} holds a run of another problem. {'; '.join(differences)}."
            )


def _close(stored: Any, found: Any, terms: list[float]) -> bool:
    if isinstance(found, str):
        return bool(stored == found)
    stored, found = (np.array(files.nulled(side), dtype=float) for side in (stored, found))
    noise = FINGERPRINT_NOISE * np.abs(np.nan_to_num([*found, *terms])).max(initial=0)
    return len(stored) == len(found) and np.allclose(
        stored, found, rtol=FINGERPRINT_RTOL, atol=noise, equal_nan=True
    )
