"""The solvers that ship with the library. `python -m bench.train` trains them.

`spectrogram` learned from a LibriSpeech recording read by Heather Barnett (CC BY 4.0) and from
Kevin MacLeod's "Vibe Ace" (CC BY 3.0).
"""

import functools
import importlib.resources

import jax
import numpy as np

from jaxphase._saving.archive import load
from jaxphase.solvers import _griffin_lim  # noqa: F401 - a shipped file names its class
from jaxphase.solvers._base import Solver


def pretrained(name: str) -> Solver:
    """A shipped solver, to run, inspect or train further.

    Args:
        name: "atoms" and "molecules" are `LearnedDynamics`, for 2-D and 3-D crystals. "spread" and
            "level" are `Annealer`s, for spikes of any size and of like size; they also come with
            the prefixes "thin-", "whole-" (no support), "complex-" and "image-". "spectrogram" is
            a Griffin-Lim for `STFT` problems.

    >>> import jaxphase as jp
    >>> type(jp.solvers.pretrained("atoms")).__name__
    'LearnedDynamics'
    """
    # The copy is the caller's to change.
    return jax.tree.map(np.array, _loaded(name if isinstance(name, str) else repr(name)))


@functools.cache
def _loaded(name: str) -> Solver:
    folder = importlib.resources.files(__name__)
    names = sorted(file.name[:-4] for file in folder.iterdir() if file.name.endswith(".npz"))
    if name not in names:
        raise ValueError(f"no solver is called {name!r}; choose from {', '.join(names)}.")
    with importlib.resources.as_file(folder / f"{name}.npz") as path:  # noqa: SIM117
        with jax.ensure_compile_time_eval():
            return jax.tree.map(np.asarray, load(path))
