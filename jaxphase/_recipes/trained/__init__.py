"""The solvers that the untuned search ships. The `bench.train_*` programs train them.

`spectrogram` learned from a LibriSpeech recording read by Heather Barnett (CC BY 4.0) and from
Kevin MacLeod's "Vibe Ace" (CC BY 3.0).
"""

import functools
import importlib.resources
from typing import Any

import jax

from jaxphase._core.archive import load
from jaxphase._engine.parallel import to_host


@functools.cache
def shipped(name: str) -> Any:
    """One of them, with NumPy leaves."""
    file = importlib.resources.files(__name__) / f"{name}.npz"
    with importlib.resources.as_file(file) as path, jax.ensure_compile_time_eval():
        return to_host(load(path))
