"""Where a training run stands, and its checkpoint."""

import dataclasses
import os
import re
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxphase._learn.migration import migrated
from jaxphase._saving.archive import load, save
from jaxphase._saving.outputs import PathLike
from jaxphase.solvers import Solver

_HISTORY = ("loss", "gradient_norm", "validation", "success", "solved", "validated_at")


@dataclasses.dataclass
class TrainingState:
    """A checkpoint is a dict of these fields."""

    # What a call must repeat in order to go on: its arguments, and traces of those that have no
    # text.
    settings: dict[str, Any]
    fingerprints: dict[str, list[float]]
    # The solver that offsets are measured from, and the best one so far.
    start: Solver
    best: Solver
    offsets: Any
    optimizer: list[Any]
    # The best solver's offsets, and the share of the optimiser's step that is taken.
    anchor: Any
    pace: float
    # For each sampler, how much of the truth is mixed into a run.
    help: list[float]
    loss: list[float]
    gradient_norm: list[float]
    validated_at: list[int]
    validation: list[float]
    success: list[float]
    solved: list[float]
    # Of the evolution that follows the updates.
    generation: int = 0
    covariance: np.ndarray | None = None
    # Choices that the run keeps, whatever a new one would make: its starts for each validation
    # problem, and the weights on whose training it may differ from the call.
    validation_runs: int | None = None
    optional: Sequence[str] = ()
    # Which validation is that of `best`. Not every checkpoint says.
    kept: int | None = None
    # The figures that a solver must beat to be kept. With None, `best` is validated anew.
    standing: list[float] | None = None
    # The most problems that a sampler gives for validation.
    validation_problems: int = 512
    # Whether the opening solved so few problems that the first updates are hinted.
    needs_hints: bool = True

    def record(self, loss: float, success: float, solved: float) -> None:
        """Add a validation to the history."""
        self.validated_at.append(len(self.loss) + self.generation)
        self.validation.append(loss)
        self.success.append(success)
        self.solved.append(solved)

    def history(self) -> dict[str, np.ndarray]:
        """What `Learned.history` holds."""
        history = {name: np.array(getattr(self, name)) for name in _HISTORY}
        if self.kept is not None:
            history["kept"] = np.arange(len(self.validation)) == self.kept
        return history

    def write(self, checkpoint: PathLike | None) -> None:
        """Save it, from one process alone."""
        if checkpoint is not None and jax.process_index() == 0:
            save(checkpoint, vars(self))


def read_state(checkpoint: PathLike | None, like: Solver) -> TrainingState | None:
    """The state in the file, or None if there is none yet."""
    if checkpoint is None:
        return None
    if not os.path.exists(checkpoint):
        if not os.path.isdir(os.path.dirname(os.path.abspath(checkpoint))):
            raise FileNotFoundError(f"checkpoint {checkpoint} is in a folder that does not exist.")
        return None
    saved = load(checkpoint, {"start": like, "best": like})
    if not isinstance(saved, dict) or "settings" not in saved:
        raise ValueError(f"checkpoint {checkpoint} holds something else; choose another path.")
    return TrainingState(**migrated(saved))


def require_same_run(
    checkpoint: PathLike | None,
    state: TrainingState,
    settings: dict[str, Any],
    fingerprints: dict[str, list[float]],
    is_repeatable: Callable[[], bool],
) -> None:
    """Raise unless the saved state is from a run with these settings."""
    before, now = dict(state.settings), dict(settings)
    for described in (before, now):  # The values of schedules are among the fingerprints.
        described["solver"] = re.sub(r"values: [^>]*", "", described["solver"])
    changed = [name for name in before | now if before.get(name) != now.get(name)]
    for name, old in state.fingerprints.items():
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
