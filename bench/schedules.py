"""Learned lambda and momentum beside the best set by hand, by the paper's recovery."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxphase as jp
from bench.common import run_parts, sparse_batch, timed
from jaxphase.priors import L1

TUNING_KEY, TEST_KEY = 62_000, 63_000
PROBLEMS, LONG_PROBLEMS, LONG_STEPS = 4000, 1500, 200


def line(n, sparsity, **family):
    return lambda key, count=32: sparse_batch(key, n, sparsity, count, **family)


def image(key, count=32):
    x = jp.signals.sparse(key, (12, 12), 10, batch=count, family="gaussian")
    return jp.problem(amplitude=jp.signals.measure(x, ndim=2), support=6, sparsity=10, ndim=2), x


def complex_line(key, count=32):
    sizes, phases = jax.random.split(key)
    x = jp.signals.sparse(sizes, 64, 5, batch=count, family="uniform")
    x = x * jnp.exp(2j * np.pi * jax.random.uniform(phases, x.shape))
    known = {"support": 32, "sparsity": 5, "ndim": 1, "real": False}
    return jp.problem(amplitude=jp.signals.measure(x, ndim=1), **known), x


def hits(sample, solver, steps, count=PROBLEMS, key=TEST_KEY):
    """Which problems the best of 32 starts recovers."""
    problems, truth = sample(jax.random.key(key), count)
    x = jp.solve(problems, solver, restarts=32, max_steps=steps, tol=0).x
    return np.asarray(jp.metrics.recovered(x, truth, ndim=problems.ndim), float)


def by_hand(sample, steps):
    """The best of a grid whose lambda is constant, or falls from a third of the run on."""
    truth = sample(jax.random.key(TUNING_KEY))[1]
    entry, late = np.sqrt(np.mean(abs(truth[truth != 0]) ** 2)), np.linspace(-0.5, 1, steps).clip(0)
    grid = itertools.product((0.04, 0.06, 0.09, 0.13, 0.19), (1, 0.15, 0.02), (0.8, 0.9, 1, 1.08))
    solvers = [
        jp.FISTAPH(L1(entry * lam * end**late), momentum, trained_steps=steps)
        for lam, end, momentum in grid
    ]
    for count, survivors in ((200, 6), (1500, 1)):
        rates = [hits(sample, solver, steps, count, TUNING_KEY).mean() for solver in solvers]
        solvers = [solvers[place] for place in np.argsort(rates)[-survivors:]]
    return solvers[0]


def gain(better, worse):
    """The difference of two rates on the same problems, and half of its 95% interval."""
    return [
        float(np.mean(better - worse)),
        1.96 * float(np.std(better - worse)) / len(worse) ** 0.5,
    ]


def trained(sample, steps, cooling=0):
    """What `learn` returns, and its opening: the same with updates that do nothing."""
    start = jp.FISTAPH(L1(0.2), cooling=cooling)
    learn = functools.partial(jp.learn, start, jax.jit(sample), steps=steps, progress=False)
    solver, seconds = timed(lambda: learn().solver)
    opening = learn(updates=1, optimizer=optax.sgd(0.0)).solver
    found, opened = hits(sample, solver, steps), hits(sample, opening, steps)
    longer = hits(sample, solver, LONG_STEPS, LONG_PROBLEMS)
    figures = {"seconds": seconds, "opening": opened.mean(), "learned": found.mean()}
    return found, figures | {"gradient": gain(found, opened), "longer": longer.mean()}


def family(sample, steps=24):
    found, figures = trained(sample, steps)
    hand = by_hand(sample, steps)
    grid, longer = hits(sample, hand, steps), hits(sample, hand, LONG_STEPS, LONG_PROBLEMS)
    start = hits(sample, jp.FISTAPH(L1(0.2)), steps).mean()
    others = {"start": start, "by_hand": grid.mean(), "by_hand_longer": longer.mean()}
    return figures | others | {"over_hand": gain(found, grid)}


def developed():
    yield "n = 64, 7 Gaussian entries", family(line(64, 7, family="gaussian"))
    yield "n = 128, the paper's K = 14, 32 steps", family(line(128, 14), 32)
    yield "n = 64, 7 uniform entries, 30 dB", family(line(64, 7, family="uniform", snr=30))


def held_out():
    """These played no part in the design of `learn`."""
    yield "n = 96, 10 entries over two decades", family(line(96, 10, family="wide"))
    yield "12 x 12, 10 Gaussian entries", family(image)
    yield "n = 64, 5 complex entries", family(complex_line)


def cooled():
    yield "n = 64, 7 Gaussian entries", trained(line(64, 7, family="gaussian"), 24, cooling=1)[1]


if __name__ == "__main__":
    run_parts("schedules", __doc__, [developed, held_out, cooled])
