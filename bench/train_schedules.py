"""Train the settings that the untuned search ships: python -m bench.train_schedules [NAME ...]

Both start from RRR with a hard threshold, and hold one value for all steps, so that they suit runs
of any length. `spread` is for entries of any sizes, and `level` for entries of like size.
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxphase as jp
from jaxphase._recipes.sparse import Explorer

FOLDER = Path(jp.__file__).parent / "_recipes" / "trained"
STEPS, UPDATES = 256, 300
# The families to train on, their sparsity, and the slope beyond the knee to start from.
RECIPES = {
    "spread": (("gaussian", "uniform", "uniform", "uniform"), 30, 1.0),
    "level": (("binary", "paper", "paper", "paper"), 23, 0.0),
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
        return jp.problem(amplitude=amplitude, support=64, sparsity=sparsity, ndim=1), x

    return sample


def failure(x, problem, truth):
    # All wrong answers count alike: a low residual would reward resting in false minima.
    return jnp.clip(jp.metrics.relative_error(x, truth), 0.3, 0.6)


def train(name):
    families, sparsity, tail = RECIPES[name]
    rrr = Explorer(
        jp.priors.L1(0.5),
        momentum=0.0,
        reflection=0.9,
        memory=1.0,
        relaxation=0.4,
        jump=1.0,
        width=0.1,
        knee=1.2,
        tail=tail,
    )
    learned = jp.learn(
        rrr,
        sampler(families, sparsity),
        steps=STEPS,
        updates=UPDATES,
        restarts=16,
        loss=failure,
        temperature=0.12,
        per_step=False,
        validate_every=30,
        optimizer=optax.adam(optax.cosine_decay_schedule(0.02, UPDATES, 0.05)),
    )
    print(name, learned, learned.history["validation"])
    jp.save(FOLDER / f"{name}.npz", jax.tree.map(np.asarray, learned.solver))


if __name__ == "__main__":
    for name in sys.argv[1:] or RECIPES:
        train(name)
