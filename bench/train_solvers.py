"""Train the settings of the sparse search: python -m bench.train_solvers [NAME ...]

Each holds one value for all steps, so that it suits runs of any length. Backpropagation through
short runs comes first. How often a long run escapes is beyond a gradient's sight, so an evolution
strategy then adjusts the constants on whole runs from random starts.
"""

import sys
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxphase as jp
from jaxphase._core.pytree import map_schedules, schedules
from jaxphase._recipes import trained
from jaxphase.solvers._annealer import Annealer

LEVEL = Annealer(level=0.9, spread=0.1, exponent=0.3, noise=0.4, sparse_echo=0.2, odds=0.5)
WHOLE_LEVEL = Annealer(
    sparse_echo=0.28, data_echo=0.6, damping=0.45, momentum=0.18, heating=2.7, cooling=2.0,
    hottest=0.38, noise=0.33, exponent=0.44, hardness=0.82, odds=1.5, level=1.25, spread=0.04,
    steepness=1.0,
)  # fmt: skip
UPDATES, GENERATIONS, POPULATION, PARENTS = 150, 30, 24, 6


class Recipe(NamedTuple):
    start: Annealer
    family: str
    grid: tuple[int, ...]
    sparsity: int
    steps: int
    real: bool = True
    # The support is this share of each axis.
    share: float = 0.5
    # Problems, and runs on each, in one test of fitness. Rare successes need many.
    problems: int = 32
    restarts: int = 8


RECIPES = {
    "spread": Recipe(Annealer(), "gaussian", (128,), 28, 128),
    "level": Recipe(LEVEL, "paper", (128,), 24, 128),
    "thin-spread": Recipe(Annealer(sparse_echo=0.15), "gaussian", (256,), 36, 96),
    "thin-level": Recipe(LEVEL.replace(sparse_echo=0.1), "paper", (256,), 28, 96),
    "whole-spread": Recipe(Annealer(sparse_echo=0.2), "gaussian", (128,), 24, 128, share=1),
    "whole-level": Recipe(WHOLE_LEVEL, "paper", (128,), 20, 256, share=1, problems=96, restarts=16),
    "complex-spread": Recipe(Annealer(sparse_echo=0.2), "gaussian", (64,), 14, 64, real=False),
    "complex-level": Recipe(LEVEL, "paper", (64,), 12, 64, real=False),
    "image-spread": Recipe(Annealer(sparse_echo=0.15), "gaussian", (16, 16), 36, 48),
    "image-level": Recipe(LEVEL.replace(sparse_echo=0.1), "paper", (16, 16), 30, 48),
}


def sampler(recipe):
    ndim, support = len(recipe.grid), tuple(int(n * recipe.share) for n in recipe.grid)

    @jax.jit
    def sample(key):
        signal_key, phase_key = jax.random.split(key)
        x = jp.signals.sparse(
            signal_key,
            recipe.grid,
            recipe.sparsity,
            support=support,
            batch=recipe.problems,
            family=recipe.family,
        )
        if not recipe.real:
            x = x * jnp.exp(2j * np.pi * jax.random.uniform(phase_key, x.shape))
        known = {"support": support, "sparsity": recipe.sparsity, "real": recipe.real, "ndim": ndim}
        return jp.problem(amplitude=jp.signals.measure(x, ndim=ndim), **known), x

    return sample


def fitness(solver, recipe, problems, truth, key):
    """Credit for the best of a few runs finding the signal, and as much again for its accuracy."""
    options = {"restarts": recipe.restarts, "max_steps": recipe.steps, "tol": 0, "key": key}
    result = jp.solve(problems, solver, **options)
    errors = np.asarray(jp.metrics.relative_error(result.x, truth, ndim=problems.ndim), float)
    return np.mean(1 / (1 + (errors / 0.5) ** 6) + 1 / (1 + (errors / 0.08) ** 2))


def moved(solver, offsets):
    rows = iter(offsets)

    def move(_, value, nonnegative):
        return np.float32(value * np.exp(next(rows)) if nonnegative else value + 0.3 * next(rows))

    return map_schedules(move, solver)


def evolve(solver, recipe, sample):
    rng, size = np.random.default_rng(0), len(schedules(solver))
    mean, covariance = np.zeros(size), 0.2**2 * np.eye(size)
    weights = np.log(PARENTS + 0.5) - np.log(np.arange(1, PARENTS + 1))
    weights /= weights.sum()
    for generation in range(GENERATIONS):
        batch = sample(jax.random.key(10_000 + generation))
        tried = rng.multivariate_normal(mean, covariance, POPULATION)
        scores = [fitness(moved(solver, own), recipe, *batch, generation) for own in tried]
        parents = tried[np.argsort(scores)[::-1][:PARENTS]]
        covariance = 0.9 * covariance + 0.1 * ((parents - mean).T * weights) @ (parents - mean)
        mean = weights @ parents
    return moved(solver, mean)


def train(name):
    recipe = RECIPES[name]
    sample = sampler(recipe)
    batches = [sample(jax.random.key(20_000 + i)) for i in range(12)]

    def score(solver):
        return np.mean([fitness(solver, recipe, *batch, 0) for batch in batches])

    stages = {"start": moved(recipe.start, np.zeros(len(schedules(recipe.start))))}
    options = {"per_step": False, "method": "backprop", "restarts": 4, "progress": False}
    learned = jp.learn(recipe.start, sample, steps=48, updates=UPDATES, **options).solver
    stages["backpropagation"] = jax.tree.map(np.float32, learned)
    stages["evolution"] = evolve(max(stages.values(), key=score), recipe, sample)
    print(name, {stage: round(float(score(own)), 3) for stage, own in stages.items()}, flush=True)
    jp.save(Path(trained.__file__).with_name(f"{name}.npz"), max(stages.values(), key=score))


if __name__ == "__main__":
    for name in sys.argv[1:] or RECIPES:
        train(name)
