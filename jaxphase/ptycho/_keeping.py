"""Where a run stands between its rounds: for an interrupted result, and for a checkpoint."""

import os
import time
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxphase._backend import parallel
from jaxphase._saving.archive import load, save
from jaxphase._saving.outputs import PathLike
from jaxphase.ptycho._canvas import Canvas
from jaxphase.ptycho._rounds import Rounds
from jaxphase.ptycho._source import FrameSource

# A checkpoint is written at most this often.
_SECONDS = 10.0


class Footing(NamedTuple):
    """What a run is given before its first round, and keeps."""

    canvas: Canvas
    matrix: np.ndarray
    optics: str
    sign: str
    held_out: np.ndarray
    # That of the result which it goes on from.
    history: np.ndarray
    # Whether that was the coarse part of the same run.
    is_fine: bool = False


class Keeper:
    """Holds the `latest` standing of a run, whose `name` is a digest of its input."""

    def __init__(self, name: str, checkpoint: PathLike | None, unfinished: Any) -> None:
        self._name, self._path, self._written = name, checkpoint, time.monotonic()
        self.latest: Any = unfinished if unfinished and unfinished["scan run"] == name else None
        if checkpoint is None:
            return
        if not os.path.isdir(os.path.dirname(os.path.abspath(checkpoint))):
            raise FileNotFoundError(f"checkpoint {checkpoint} is in a folder that does not exist.")
        if os.path.exists(checkpoint):
            self.latest = load(checkpoint)
            if not isinstance(self.latest, dict) or self.latest.get("scan run") != name:
                raise ValueError(
                    f"checkpoint {checkpoint} is of other frames or settings; repeat those, or "
                    "delete it."
                )

    @property
    def footing(self) -> Footing:
        """That of the latest standing."""
        stored = self.latest["footing"]
        return Footing(**stored | {"canvas": Canvas(**stored["canvas"])})

    def standing(self, source: FrameSource) -> dict[str, Any] | None:
        """That of the rounds, if the latest is of frames of this size."""
        is_alike = self.latest and self.latest["frame"] == source.scan.frame_shape
        return self.latest["rounds"] if is_alike else None

    def keep(self, source: FrameSource, footing: Footing, rounds: Rounds) -> None:
        """Take the run's standing."""
        stored = footing._asdict() | {"canvas": footing.canvas._asdict()}
        self.latest = {
            "scan run": self._name,
            "footing": stored,
            "rounds": rounds.standing(),
            "frame": source.scan.frame_shape,
        }
        if time.monotonic() > self._written + _SECONDS:
            self.write()

    def write(self) -> None:
        """Put the latest standing into the checkpoint, if there are both."""
        if self._path is not None and self.latest is not None and jax.process_index() == 0:
            save(self._path, self.on_host())
            self._written = time.monotonic()

    def on_host(self) -> Any:
        """The latest standing, with no array on a device."""
        return jax.tree.map(
            lambda leaf: parallel.to_host(leaf) if isinstance(leaf, jax.Array) else leaf,
            self.latest,
        )
