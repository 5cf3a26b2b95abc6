"""What `learn` gains, on problems that training never saw."""

import functools
import itertools

import jax
import numpy as np

import jaxphase as jp
from bench import train
from bench.common import RESULTS, proportion, race, run_parts, sparse_batch, timed
from jaxphase._util.arrays import take
from jaxphase.priors import L0, L1

STEPS = 32
PAPER = jp.FISTAPH(L1(0.2))
# Tuning uses the first key, and every reported figure the second.
TUNING_KEY, TEST_KEY = 60_000, 61_000


def sampler(sparsity, **family):
    return jax.jit(lambda key: sparse_batch(key, 128, sparsity, 32, **family))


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
    grid = itertools.product((0.15, 0.2, 0.25, 0.3), (0.9, 1.0, 1.1, 1.2, 1.3))
    solvers = (jp.FISTAPH(L1(lam), momentum) for lam, momentum in grid)
    return max(solvers, key=lambda s: success(s, sparsity, 256, TUNING_KEY).mean())


def evaluate(solvers):
    for sparsity in (12, 16):
        baseline = success(PAPER, sparsity)
        for name, solver in solvers.items():
            yield f"K = {sparsity}, {name}", compare(success(solver, sparsity), baseline)


def gains():
    """Default training at K = 14."""
    solvers = {"SmoothFISTAPH, untrained": jp.SmoothFISTAPH(), "best constants": best_constants(12)}
    best = solvers["best constants"]
    yield "best constants", {"lambda": float(best.prior.lam), "momentum": float(best.momentum)}
    for name, start in [("FISTAPH", PAPER), ("SmoothFISTAPH", jp.SmoothFISTAPH())]:
        learn = functools.partial(jp.learn, start, sampler(14), steps=STEPS)
        learned, seconds = timed(learn)
        solvers[name] = learned.solver
        yield f"{name}, training seconds", seconds
    jp.save(RESULTS / "learned-solvers.npz", solvers)
    yield from evaluate(solvers)


def trained(name="SmoothFISTAPH"):
    return jp.load(RESULTS / "learned-solvers.npz")[name]


def time_per_solution():
    """A smooth step costs more, so success is weighed against the time of a run."""
    problem = sparse_batch(TEST_KEY, 128, 16, 1)[0][0]
    solvers = {"paper": PAPER, "best constants": trained("best constants")}
    solvers["SmoothFISTAPH"] = trained()
    run = functools.partial(jp.solve, problem, restarts=8192, max_steps=STEPS, tol=0)
    times = race({name: functools.partial(run, solver) for name, solver in solvers.items()})
    each = {
        name: times[name] / 8192 / success(solver, 16).mean() * 1e3
        for name, solver in solvers.items()
    }
    yield "K = 16, ms a solution", {name: float(ms) for name, ms in each.items()}


def annealer():
    """What its recipe owes to each method, and whether training the shipped one further helps."""

    def rate(solver):
        problems, truth = sparse_batch(TEST_KEY, 128, 28, 1024, family="gaussian")
        x = jp.solve(problems, solver, restarts=4, max_steps=128, tol=0).x
        return proportion(jp.metrics.relative_error(x, truth, ndim=1) < 0.1)

    recipe, shipped = train.RECIPES["spread"], jp.solvers.pretrained("spread")
    further = functools.partial(train.spikes, shipped, *train.SPIKES["spread"][1:])
    yield "start", rate(jp.Annealer())
    yield "backpropagation", rate(recipe(generations=0).solver)
    yield "and evolution", rate(recipe().solver)
    yield "shipped", rate(shipped)
    yield "shipped, 25 more updates", rate(further(updates=25, generations=0).solver)


def easy_family():
    def sample(key):
        return sparse_batch(key, 32, 3, 32)

    start = jp.Fienup(L1(0.2))
    learned = jp.learn(start, jax.jit(sample), steps=8).solver
    yield (
        "Fienup",
        compare(*(success(solver, 3, 512, n=32, steps=8) for solver in (learned, start))),
    )


def sparse_search():
    """`LearnedDynamics`, trained on the paper's own problem, beside the shipped `Annealer`s."""
    solver = jp.learn(jp.LearnedDynamics(), sampler(24, family="gaussian")).solver
    problems, truth = sparse_batch(TEST_KEY, 128, 24, 100, family="gaussian")
    for name, trained in (("Annealer", None), ("LearnedDynamics", solver)):
        solve = functools.partial(jp.solve, problems, trained, search=True, max_steps=100_000)
        solve(tol=1.0)  # Compile.
        result, seconds = timed(solve)
        right = int(np.sum(jp.metrics.relative_error(result.x, truth, ndim=1) < 0.01))
        each = {"steps": int(result.iterations.sum()) / right, "seconds": seconds / right}
        yield name, {"right": right, "of": 100} | each


if __name__ == "__main__":
    parts = [gains, time_per_solution, annealer, easy_family, sparse_search]
    run_parts("learning", __doc__, parts)
