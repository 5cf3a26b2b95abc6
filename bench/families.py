"""When training pays: `LearnedDynamics` and the untuned search on structured families."""

import functools

import jax
import numpy as np

import jaxphase as jp
from bench.common import run_parts, timed

PROBLEMS, TEST_SEED, BUDGET = 32, 80_000, 100_000


def bursts(rng):
    """Four bursts of eight spikes, each ringing down."""
    x = np.zeros(128)
    for start in np.sort(rng.choice(33, 4)) + 8 * np.arange(4):
        x[start : start + 8] = rng.normal(size=8) * 0.85 ** np.arange(8)
    return x


def binary_image(rng):
    return np.pad(rng.random((16, 16)) < 0.5, (0, 8)).astype(float)


def plateaus(rng):
    """A piecewise-constant signal, which its magnitudes alone do not determine."""
    edges = np.sort(rng.choice(np.arange(1, 16), 5, replace=False)) * 4 + rng.integers(-1, 2, 5)
    return np.pad(np.repeat(rng.normal(size=6), np.diff([0, *edges, 64])), (0, 64))


def signs(rng):
    """Nor do they determine this one."""
    return np.pad(rng.choice([-1.0, 1.0], 48), (0, 48))


FAMILIES = {
    "bursts": (bursts, {"support": 64, "sparsity": 32}),
    "binary images": (binary_image, {"support": 16, "nonnegative": True}),
    "signs": (signs, {"support": 48}),
    "plateaus": (plateaus, {"support": 64}),
}


def examples(name, seed, count=32):
    draw, known = FAMILIES[name]
    rng = np.random.default_rng(seed)
    x = np.float32([draw(rng) for _ in range(count)])
    amplitude = abs(np.fft.fftn(x, axes=range(1, x.ndim)))
    return jp.problem(amplitude=amplitude, ndim=x.ndim - 1, **known), x


def trained(name, **options):
    def sample(key):
        return examples(name, np.asarray(jax.random.key_data(key)))

    return jp.learn(jp.LearnedDynamics(), sample, **options).solver


def cost(name, solver, budget=BUDGET, seed=TEST_SEED, count=PROBLEMS):
    """All steps and seconds, the failures' too, over the right answers: those within 5%."""
    problems, x = examples(name, seed, count)
    solve = functools.partial(jp.solve, problems, solver, search=solver is not None)
    solve(max_steps=2000)  # Compile every stage.
    result, seconds = timed(lambda: solve(max_steps=budget))
    right = np.asarray(jp.metrics.relative_error(result.x, x, ndim=x.ndim - 1) < 0.05)
    figures = {"right": int(right.sum()), "of": count, "SOLVED": int(result.solved.sum())}
    figures["wrong but SOLVED"] = int(np.sum(np.asarray(result.solved) & ~right))
    totals = {"steps": int(np.sum(np.asarray(result.iterations, np.int64))), "seconds": seconds}
    return figures | {what: total / max(figures["right"], 1) for what, total in totals.items()}


def per_solution():
    for name in FAMILIES:
        solver, seconds = timed(functools.partial(trained, name))
        yield f"{name}, training seconds", seconds
        for label, method in (
            ("untuned", None),
            ("untrained", jp.LearnedDynamics()),
            ("trained", solver),
        ):
            yield f"{name}, {label}", cost(name, method)
        yield f"{name}, untuned at its default budget", cost(name, None, None)


if __name__ == "__main__":
    run_parts("families", __doc__, [per_solution])
