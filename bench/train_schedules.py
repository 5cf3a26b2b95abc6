"""Train the settings that the untuned search ships: python -m bench.train_schedules [NAME ...]

Both start from RRR with a hard threshold, and hold one value for all steps, so that they suit runs
of any length. `spread` is for entries of any sizes, and `level` for entries of like size.
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import optax

import jaxphase as jp
from jaxphase._search.sparse import Explorer

FOLDER = Path(jp.__file__).parent / "_schedules"
# (families, [(sparsity, steps, updates), ...]): a curriculum from easier to harder.
RECIPES = {
    "spread": (("gaussian", "uniform", "gaussian", "paper"), [(20, 96, 400), (24, 192, 500)]),
    "level": (("binary", "paper", "paper", "paper"), [(20, 96, 400), (26, 256, 500)]),
}


def sampler(families, sparsity):
    @jax.jit
    def sample(key):
        noise_key, *keys = jax.random.split(key, len(families) + 1)
        x = jnp.concatenate(
            [
                jp.signals.sparse(own, 128, sparsity, batch=12, family=family)
                for own, family in zip(keys, families, strict=True)
            ]
        )
        x *= jnp.sqrt(sparsity) / jnp.linalg.norm(x, axis=1, keepdims=True)
        amplitude = jp.signals.measure(x, snr=30, key=noise_key, ndim=1)
        return jp.problem(amplitude=amplitude, support=64, sparsity=sparsity, ndim=1)

    return sample


def train(name):
    families, curriculum = RECIPES[name]
    solver = Explorer(
        jp.priors.L1(0.45), momentum=0.0, reflection=0.8, memory=1.0, relaxation=0.3, jump=1.0,
        width=0.2, knee=1.2,
    )
    for stage, (sparsity, steps, updates) in enumerate(curriculum):
        solver = jp.learn(
            solver, sampler(families, sparsity), steps=steps, key=stage, updates=updates,
            restarts=16, per_step=False, validate_every=50,
            optimizer=optax.adam(optax.cosine_decay_schedule(0.015, updates, 0.05)),
        ).solver
        print(name, solver, flush=True)
    jp.save(FOLDER / f"{name}.npz", solver)


if __name__ == "__main__":
    for name in sys.argv[1:] or RECIPES:
        train(name)
