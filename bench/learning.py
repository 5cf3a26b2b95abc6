"""What `learn` gains, on problems that training never saw."""

import functools
import itertools

import jax
import numpy as np

import jaxphase as jp
from bench.common import RESULTS, run_parts, sparse_batch, timed
from jaxphase._core.arrays import take
from jaxphase.priors import L0, L1

STEPS = 32
PAPER = jp.FISTAPH(L1(0.2))
# Tuning uses the first key, and every reported figure the second.
TUNING_KEY, TEST_KEY = 60_000, 61_000


def sampler(sparsity, supervised=False, **family):
    draw = jax.jit(lambda key: sparse_batch(key, 128, sparsity, 32, **family))
    return draw if supervised else lambda key: draw(key)[0]


@functools.partial(jax.jit, static_argnums=4)
def _hits(problems, truth, solver, key, steps):
    n = truth.shape[1]
    starts = jax.random.normal(key, (len(truth), 64, n)) * (np.arange(n) < n // 2)
    x = jp.unroll(problems, solver, starts, steps).x
    x = jax.vmap(jax.vmap(L0(problems.sparsity).prox))(x)
    return jp.metrics.recovered(x, truth[:, None], ndim=1).mean(1)


def success(solver, sparsity, count=2048, key=TEST_KEY, n=128, steps=STEPS, **family):
    """Each problem's share of 64 restarts that recover it, by the paper's metric."""
    batch = sparse_batch(key + sparsity, n, sparsity, count, **family)
    chunks = (take(batch, slice(i, i + 16)) for i in range(0, count, 16))
    return np.concatenate(
        [_hits(*chunk, solver, jax.random.key(i), steps) for i, chunk in enumerate(chunks)]
    )


def compare(rates, baseline):
    """Success per restart and its gain, with 95% bootstrap intervals over problems."""
    resampled = np.random.default_rng(0).integers(len(rates), size=(1000, len(rates)))
    means = rates[resampled].mean(1).astype(float)
    figures = {
        "success": float(rates.mean()),
        "interval": np.quantile(means, [0.025, 0.975]).tolist(),
    }
    # With few successes, resampling can leave the baseline with none.
    if np.count_nonzero(baseline) >= 10:
        gains = means / baseline[resampled].mean(1)
        figures |= {
            "gain": float(rates.mean() / baseline.mean()),
            "gain_interval": np.quantile(gains, [0.025, 0.975]).tolist(),
        }
    return figures | {"baseline": float(baseline.mean()), "problems": len(rates)}


def best_constants(sparsity):
    grid = itertools.product((0.1, 0.15, 0.2, 0.25, 0.3), (0.9, 1.0, 1.1, 1.2, 1.3, 1.5))
    solvers = (jp.FISTAPH(L1(lam), momentum) for lam, momentum in grid)
    return max(solvers, key=lambda s: success(s, sparsity, 256, TUNING_KEY).mean())


def evaluate(solvers):
    for sparsity in (12, 16):
        baseline = success(PAPER, sparsity)
        for name, solver in solvers.items():
            yield f"K = {sparsity}, {name}", compare(success(solver, sparsity), baseline)


def gains():
    solvers = {}
    for name, start, options in [
        ("FISTAPH, defaults", PAPER, {}),
        ("FISTAPH, backprop", PAPER, {"method": "backprop"}),
        ("FISTAPH, long", PAPER, {"updates": 1500}),
        ("LearnedFISTAPH, defaults", jp.LearnedFISTAPH(L1(0.2)), {}),
        ("LearnedFISTAPH, long", jp.LearnedFISTAPH(L1(0.2)), {"updates": 1500}),
    ]:
        sample = sampler(14, supervised=True) if "long" in name else sampler(12)
        learned, seconds = timed(functools.partial(jp.learn, start, sample, steps=STEPS, **options))
        solvers[name] = learned.solver
        yield f"{name}, training seconds", seconds
    jp.save(RESULTS / "learned-solvers.npz", solvers)
    yield from evaluate({"paper": PAPER} | solvers)


def constants():
    """The best constant lambda and momentum of a grid, which learning must be compared with."""
    best = best_constants(12)
    yield "best", {"lambda": float(best.prior.lam), "momentum": float(best.momentum)}
    yield from evaluate({"best": best})


def steps_per_solution():
    rich = jp.load(RESULTS / "learned-solvers.npz")["LearnedFISTAPH, long"]
    for sparsity in (12, 16):
        problems, truth = sparse_batch(TEST_KEY + sparsity, 128, sparsity, 512)
        starts = np.random.default_rng(0).normal(size=(512, 64, 128)) * (np.arange(128) < 64)
        runs = jp.solve(
            take(problems, np.repeat(np.arange(512), 64)), PAPER, x0=starts.reshape(-1, 128)
        )
        solutions = int(jp.metrics.recovered(runs.x, np.repeat(truth, 64, 0), ndim=1).sum())
        converged = int(np.asarray(runs.iterations).sum()) / solutions
        learned = STEPS / float(success(rich, sparsity, 512).mean())
        yield (
            f"K = {sparsity}",
            {
                "paper to convergence": converged,
                "its solutions": solutions,
                "learned": learned,
                "ratio": converged / learned,
            },
        )


def transfer():
    solvers = jp.load(RESULTS / "learned-solvers.npz")
    for sparsity, options in [
        (8, {}),
        (20, {}),
        (8, {"n": 64}),
        (20, {"n": 256}),
        (12, {"snr": 20}),
        (12, {"family": "gaussian"}),
        (12, {"family": "binary"}),
    ]:
        # Lambda is in the signal's units: these families have entries of size 1 rather than 3.5.
        scale = 1 / 3.5 if "family" in options else 1.0

        def rates(solver, sparsity=sparsity, options=options, scale=scale):
            scaled = solver.replace(prior=L1(np.asarray(solver.prior.lam) * scale))
            return success(scaled, sparsity, 512, **options)

        baseline = rates(PAPER)
        for name in ("FISTAPH, long", "LearnedFISTAPH, long"):
            yield f"K = {sparsity}, {options}, {name}", compare(rates(solvers[name]), baseline)


def other_families():
    """Default training, against the paper's momentum with lambda as given and as tuned."""
    for sparsity, family in [
        (12, {"family": "gaussian"}),
        (16, {"family": "uniform", "nonnegative": True}),
    ]:
        learned = jp.learn(PAPER, sampler(sparsity, **family), steps=STEPS, progress=False).solver
        options = (jp.FISTAPH(L1(0.2 / 2 ** (i / 2))) for i in range(12))
        tuned = max(options, key=lambda s: success(s, sparsity, 128, TUNING_KEY, **family).mean())
        rates, given, best = (success(s, sparsity, 512, **family) for s in (learned, PAPER, tuned))
        yield f"K = {sparsity}, {family}, against lambda 0.2", compare(rates, given)
        yield f"K = {sparsity}, {family}, against tuned lambda", compare(rates, best)


def memory():
    problem = take(sparse_batch(0, 128, 12, 1)[0], 0)
    for steps, checkpoint in itertools.product((100, 1000), (True, False)):

        def loss(solver, steps=steps, checkpoint=checkpoint):
            return jp.unroll(
                problem, solver, np.ones((256, 128)), steps, checkpoint=checkpoint
            ).x.sum()

        analysis = jax.jit(jax.grad(loss)).lower(PAPER).compile().memory_analysis()
        yield (
            f"{steps} steps, checkpoint={checkpoint}",
            {"megabytes": analysis.temp_size_in_bytes / 1e6},
        )


if __name__ == "__main__":
    run_parts(
        "learning",
        __doc__,
        [gains, constants, steps_per_solution, transfer, other_families, memory],
    )
