"""Trains the schedules that `jaxphase.ptycho` ships, on simulated scans alone.

python -m bench.scan_schedules [far] [near] [fourier]
"""

import sys
from pathlib import Path

import jax
import numpy as np
import optax

import jaxphase as jp
from jaxphase.ptycho._solver import TRAINED_EPOCHS

FOLDER = Path(jp.ptycho.__file__).parent / "_pretrained"
OPTICS = {"far": ("lens", "zone plate", "pinhole"), "near": ("near field",)}
OPTICS["fourier"] = ("microscope",)
UPDATES = {"far": 80, "near": 40, "fourier": 40}
# For each family: the frames, the modes, and the error of the positions.
FAMILIES = {
    "far": ((130, 1, 0.0), (81, 2, 0.6)),
    "near": ((81, 1, 0.4),),
    "fourier": ((81, 1, 0.0),),
}
# A pupil must move more gently than a probe, since a spectrum lights it so unevenly.
STARTS = {
    "fourier": {
        "probe_step": np.minimum(0.1 + 0.2 * np.arange(TRAINED_EPOCHS), 0.5),
        "probe_damping": 2.0,
        "probe_momentum": 0.3,
        "probe_steadiness": 3.0,
        "object_steadiness": 0.5,
        "position_step": 0.3,
        "bound": 1.5,
    }
}
POOL, BATCH = 120, 3


def sampler(kind, frames, modes, jitter):
    rng = np.random.default_rng(frames)
    scans = [
        jp.ptycho.simulate(
            10**6 + 1000 * frames + number,
            optics=OPTICS[kind][number % len(OPTICS[kind])],
            size=32,
            frames=frames,
            counts=10 ** rng.uniform(0.5 if kind == "far" else 1.5, 4),
            modes=modes,
            jitter=jitter * rng.random(),
        )
        for number in range(POOL)
    ]
    pool = jp.ptycho.lessons(scans, positions=jitter > 0)

    def sample(key):
        rows = np.random.default_rng(np.asarray(jax.random.key_data(key))).choice(POOL, BATCH)
        return jax.tree.map(lambda leaf: leaf[rows], pool)

    return sample


def train(kind):
    rate = optax.cosine_decay_schedule(0.06, UPDATES[kind], 0.1)
    learned = jp.learn(
        jp.ptycho.ScanSolver(**STARTS.get(kind, {})),
        [sampler(kind, *family) for family in FAMILIES[kind]],
        steps=TRAINED_EPOCHS,
        restarts=1,
        updates=UPDATES[kind],
        optimizer=optax.chain(optax.clip_by_global_norm(3.0), optax.adam(rate, 0.8)),
        validate_every=20,
    )
    jp.save(FOLDER / f"{kind}.npz", learned.solver)


if __name__ == "__main__":
    for kind in sys.argv[1:] or OPTICS:
        train(kind)
