"""Resume a training run only under the settings that it began with."""

import os
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxphase._core.archive import load
from jaxphase._core.atomic import PathLike


def saved_state(checkpoint: PathLike | None, like: Any) -> dict[str, Any] | None:
    """The state in the file, or None if there is none yet."""
    if checkpoint is None:
        return None
    if not os.path.exists(checkpoint):
        if not os.path.isdir(os.path.dirname(os.path.abspath(checkpoint))):
            raise FileNotFoundError(f"checkpoint {checkpoint} is in a folder that does not exist.")
        return None
    state = load(checkpoint, {"start": like, "best": like})
    if not isinstance(state, dict) or "settings" not in state:
        raise ValueError(f"checkpoint {checkpoint} holds something else; choose another path.")
    return state


def is_first_format(state: dict[str, Any]) -> bool:
    """Whether this state is from before runs had fingerprints and counted successes."""
    return "fingerprints" not in state


def require_same_run(
    checkpoint: PathLike | None,
    state: dict[str, Any],
    settings: dict[str, Any],
    fingerprints: dict[str, list[float]],
    is_repeatable: Callable[[], bool],
) -> None:
    """Raise unless the saved state is from a run with these settings."""
    before, now = dict(state["settings"]), dict(settings)
    if is_first_format(state):
        for own in (before, now):  # A schedule was then shown by its ends, not by its range.
            own["solver"] = re.sub(r"values: [^>]*", "", own["solver"])
        now["trained"] = tuple(name for name in now["trained"] if name in before["trained"])
    changed = [name for name in now if before.get(name) != now[name]]
    for name, old in state.get("fingerprints", {}).items():
        new = fingerprints[name]
        same = len(old) == len(new) and np.allclose(old, new, 1e-4, 0, equal_nan=True)
        # A sampler that ignores its key never gives the same data twice.
        if not same and (name not in ("data set", "loss") or is_repeatable()):
            changed.append(name)
    if changed:
        raise ValueError(
            f"checkpoint {checkpoint} is from a run with another {' and '.join(changed)}; "
            "repeat that run's arguments, or choose another path."
        )
